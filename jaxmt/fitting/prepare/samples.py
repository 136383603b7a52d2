"""The checked data of a fit, and where they lie."""

import enum
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxmt.backend.loops import extent
from jaxmt.backend.shards import ONE_DEVICE, Devices
from jaxmt.bases.basis import Basis
from jaxmt.fitting.prepare.polynomials import Projector
from jaxmt.fitting.records import Observations
from jaxmt.kernels.array_backends import NUMPY, ArrayBackend, backend_for
from jaxmt.kernels.arrays import namespace, pad_to, quotient

MAX_FACTORED = 4096
"""The largest size whose design matrix is factored."""

MAX_SIZE = 16384
"""The largest size for a basis that has a fast Gram matrix."""


@jax.tree_util.register_static
class Prior(enum.Enum):
    """When a fit takes a prior. The value is the `smoothing` that asks for it."""

    WHERE_NEEDED = None
    ALWAYS = "auto"


class Samples(NamedTuple):
    """Checked data, with the points along the last axis. Small concrete arrays stay in NumPy.

    Attributes:
        x: Of shape (points,). In several dimensions, it has a row for each axis.
        y: Of shape (..., points).
        weights: Of the shape of x if all rows share them, and else of the shape of y.
        smoothing: The weight of the penalty ‖f′‖², or None.
        graded: For each row of weights, whether they span too wide a range for an SVD. None if
            they are known not to.
        prior: When the fit takes a prior, or None for never.
        ridge: Each row's weight for each column of that prior, once they are chosen.
        background: The projector for a background, which is already out of y.
        noise: The standard deviation at a point of weight 1, if it is known.
        point_devices: Inside `shard_map`, the devices that hold other points.
        row_devices: Inside `shard_map`, the devices that hold other rows.
    """

    x: Array
    y: Array
    weights: Array
    smoothing: Array | None = None
    graded: Array | None = None
    prior: Prior | None = None
    ridge: Array | None = None
    background: Projector | None = None
    noise: Array | None = None
    point_devices: Devices = ONE_DEVICE
    row_devices: Devices = ONE_DEVICE

    @property
    def observations(self) -> Observations:
        """x, y and the weights alone."""
        return Observations(self.x, self.y, self.weights)

    @property
    def backend(self) -> ArrayBackend:
        """The array backend that those belong to."""
        return backend_for(self.observations)

    @property
    def all_devices(self) -> Devices:
        """The devices that hold other points or other rows."""
        return Devices(self.point_devices.axes + self.row_devices.axes)

    @property
    def is_used(self) -> Array:
        """For each point, whether it has a weight in some row."""
        return (self.weights > 0).any(tuple(range(self.weights.ndim - 1)))

    @property
    def point_count(self) -> int:
        """About how many points there are on all devices."""
        return extent(self.x.shape[-1]) * self.point_devices.count

    @property
    def parts(self) -> int:
        """How many measured numbers each entry of y holds: 2 if it is complex, and else 1."""
        return 2 if self.y.dtype.kind == "c" else 1

    def zeros(self, length: int) -> Array:
        """A row of zeros for each row of y.

        Inside `shard_map` its type varies over the devices of the rows, but not over those of the
        points, just as that of coefficients does.
        """
        empty_rows = lax.stop_gradient(self.y[..., :0])
        return pad_to(self.point_devices.sum(empty_rows), length)


def masked(data: Samples) -> Samples:
    """The same data, with NaN at ignored points replaced by harmless numbers."""
    xp = namespace(data)
    is_ignored = data.weights == 0
    is_always_ignored = is_ignored.all(tuple(range(is_ignored.ndim - 1)))
    x = xp.where(is_always_ignored & xp.isnan(data.x), xp.inf, data.x)  # where all functions are 0
    y = xp.where(is_ignored & ~xp.isfinite(data.y), 0, data.y)
    return data._replace(x=x, y=y)


def padded(data: Samples) -> Samples:
    """NumPy data with ignored points added, so that a few compiled programs serve all lengths."""
    count = data.x.shape[-1]
    if data.backend is not NUMPY or not count:
        return data
    # A short table grows to a power of two. A long one grows by at most a quarter.
    power_of_two = 1 << (count - 1).bit_length()
    multiple = max(power_of_two, 256) if count <= 2048 else 1 << (count.bit_length() - 3)

    def extend(values: Array) -> Array:
        widths = [(0, 0)] * (values.ndim - 1) + [(0, -count % multiple)]
        return NUMPY.xp.pad(values, widths)

    return data._replace(x=extend(data.x), y=extend(data.y), weights=extend(data.weights))


def _ends(x: Array, is_used: Array, devices: Devices) -> tuple[Array, Array]:
    """The lowest and the highest finite point in use. If there is none, they are ∞ and −∞."""
    is_used = is_used & namespace(x, is_used).isfinite(x)
    high = devices.max(x.max(where=is_used, initial=-np.inf))
    low = -devices.max((-x).max(where=is_used, initial=-np.inf))
    return low, high


def middle_and_radius(data: Samples) -> tuple[Array, Array]:
    """Those of the range of the finite points in use, with no derivative."""
    backend = data.backend
    low, high = _ends(backend.stop_gradient(data.x), data.is_used, data.point_devices)
    middle = backend.xp.where(high >= low, low / 2 + high / 2, 0)
    radius = backend.xp.where(high > low, high / 2 - low / 2, 1)
    return middle, radius


def nearby_origin(x: Array, is_used: Array, devices: Devices = ONE_DEVICE) -> Array:
    """The point of the data's range that is nearest to 0.

    A search measures x from there, so that a centre has digits left for small steps. The middle
    of the range would not do, since subtracting it would round the small x of a logarithmic table.
    """
    xp = namespace(x, is_used)
    low, high = _ends(x, is_used, devices)
    return xp.where(low <= high, xp.minimum(xp.maximum(low, 0), high), 0)


def slowest_decay(basis: Basis) -> Array | float:
    """The lowest power of 1/x with which a tail in this basis may fall."""
    alpha = basis.leaves.get("alpha")
    return 1.0 if alpha is None else 1 + alpha.clip(-1, 0).min() / 2


def single_line_guess(x: Array, power: Array, devices: Devices = ONE_DEVICE) -> tuple[Array, Array]:
    """The centre and the half-width of a single line whose squared height at x is `power`."""
    xp = namespace(x, power)
    is_finite = xp.isfinite(x)
    power = xp.where(is_finite, power, 0)
    x = xp.where(is_finite, x, 0)
    # Weighting by |y|⁴ keeps a wide, noisy baseline from pulling on the estimates.
    weight = quotient(power, devices.max(power.max(initial=0))) ** 2
    total, moment = devices.sum(xp.stack([weight, weight * x]).sum(-1))
    center = quotient(moment, total)
    # Under that weight, the mean distance from a Lorentzian's centre is a third of its half-width.
    mean_distance = quotient(devices.sum((weight * abs(x - center)).sum()), total)
    return center, 3 * mean_distance
