"""Lines that rest on a single sample, in NumPy or in JAX."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmt.arguments.accuracy import warn
from jaxmt.backend.shards import Devices
from jaxmt.bases.basis import Basis
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.kernels.array_backends import backend_for
from jaxmt.kernels.arrays import epsilon, namespace, quotient
from jaxmt.kernels.residues import Poles

_CONFIRMING_DEVIATIONS = 5


def has_few_modes(basis: Basis) -> bool:
    """Whether each pole is used once, so that it stands for a line of the user's model."""
    coeffs_per_line = 1 if basis.causal else 2
    return basis.size <= coeffs_per_line * math.prod(basis.leaf_shape("scale"))


def _nearest_and_gap(x: Array, center: Array, devices: Devices) -> tuple[Array, Array, Array]:
    """The sample nearest each centre, the distance of every x from it, and the least above 0."""
    xp = namespace(x, center)

    def least(values: Array) -> Array:
        return -devices.max(-values.min(-1, initial=np.inf))

    to_center = abs(x - center[:, None])
    nearest = least(xp.where(to_center == least(to_center)[:, None], x, np.inf))
    distances = abs(x - xp.where(nearest < np.inf, nearest, 0)[:, None])
    return nearest, distances, least(xp.where(distances > 0, distances, np.inf))


class Spikes(NamedTuple):
    """For each line, whether it is a spike, its nearest sample, and the gap to the next one."""

    is_spike: Array
    nearest: Array
    gap: Array


def find_spikes(
    poles: Poles, data: Samples, is_learnt: np.ndarray, variance: Array | float
) -> Spikes:
    """A spike is narrower than the sampling, and no neighbour shows its width above the noise.

    Args:
        poles: The lines.
        data: The data, without their background.
        is_learnt: Which widths were learnt. Only those can be spikes.
        variance: That of the noise at a point of weight 1.
    """
    backend = backend_for(poles, data.observations)
    xp = backend.xp
    devices = data.point_devices
    poles, (x, y, weights), variance = backend.stop_gradient((poles, data.observations, variance))
    x = xp.where(data.is_used, x, np.inf)
    nearest, distances, gap = _nearest_and_gap(x, poles.center, devices)
    is_narrow = is_learnt.ravel() & (2 * abs(poles.scale) < gap)

    def means_over(is_included: Array) -> tuple[Array, Array]:
        """For each row and line, the weighted mean of y at these points, and their mean weight."""
        indicators = is_included.T.astype(weights.dtype)
        weighted_y = xp.atleast_2d(xp.where(weights > 0, y, 0) * weights)
        moment = devices.sum(backend.matmul(weighted_y, indicators))
        total = devices.sum(backend.matmul(xp.atleast_2d(weights), indicators))
        return quotient(moment, total), quotient(total, devices.sum(indicators.sum(0)))

    at_sample, _ = means_over(distances == 0)
    at_neighbours, weight = means_over((distances > 0) & (distances < 2.5 * gap[:, None]))
    # A line of no width can fit two samples. So its width shows first at the third nearest, which
    # is at most 1.5 gaps from its centre.
    t = quotient(1.5 * gap, poles.scale).clip(-1e15, 1e15)
    at_third_sample = abs(at_sample - at_neighbours) / (1 + t**2)
    is_confirmed = at_third_sample**2 * weight > _CONFIRMING_DEVIATIONS**2 * variance
    confirming_rows = data.row_devices.sum(is_confirmed.reshape(-1, poles.line_count).sum(0))
    return Spikes(is_narrow & (confirming_rows == 0), nearest, gap)


def warn_of_spike(
    poles: Poles,
    data: Samples,
    is_learnt: np.ndarray,
    variance: float = np.inf,
    dtype: DTypeLike = float,
) -> bool:
    """Warn of the first spike, naming its sample, and return whether there is one."""
    is_spike, nearest, gap = find_spikes(poles, data, is_learnt, variance)
    # Where `dtype` hardly tells neighbouring points apart, it is at fault, and not a sample.
    is_spike &= gap > 4 * epsilon(dtype) * abs(nearest)
    if not is_spike.any():
        return False
    x = nearest[is_spike][0]
    width = abs(poles.scale[is_spike][0])
    warn(
        f"A line of half-width {width:.2g} is narrower than the sampling, so the fit has not "
        f"converged. It sits on point {np.flatnonzero(data.x == x)[0]}, at x = {x:.8g}. If "
        "that is an outlier, give it weight 0. Otherwise fit fewer lines, or sample finer."
    )
    return True
