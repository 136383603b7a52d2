"""Whether a fit has converged. A traced call runs this too, and reports it in `converged`."""

import math

import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import PRECISION_ADVICE, warn_if
from jaxmt.bases.basis import Basis
from jaxmt.fitting.diagnose.spikes import find_spikes, has_few_modes
from jaxmt.fitting.minimise.minimum import Minimum
from jaxmt.fitting.prepare.options import Options
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.fitting.prepare.scaling import Prepared
from jaxmt.kernels.arrays import epsilon, namespace, quotient, squared


def _loss_of_constants(data: Samples) -> Array:
    """The loss of the best constant for each row."""
    weights = data.backend.xp.broadcast_to(data.weights, data.y.shape)
    total = data.point_devices.sum(weights.sum(-1, keepdims=True))
    moment = data.point_devices.sum((weights * data.y).sum(-1, keepdims=True))
    means = quotient(moment, total)
    return data.all_devices.sum((weights * squared(data.y - means)).sum())


def _has_found_something(basis: Basis, loss: Array, prepared: Prepared, options: Options) -> Array:
    """Whether the fit explains more than noise would, with lines that the data resolve."""
    data = prepared.scaled
    xp = data.backend.xp
    used = xp.broadcast_to(data.weights > 0, data.y.shape).sum(dtype=loss.dtype)
    numbers = xp.maximum(data.parts * data.all_devices.sum(used), 1)
    rows = xp.asarray(math.prod(data.y.shape[:-1]) * data.row_devices.count, loss.dtype)
    unknowns = data.parts * basis.size * rows + int(options.free.sum())
    # This is what rounding leaves of data that the background explains entirely.
    rounding = (16 * epsilon(options.dtype)) ** 2 * prepared.full_loss

    # On pure noise, the fit would gain a χ² with one degree of freedom for each unknown. Allow
    # its mean and three deviations, and what a search gains by picking the best of all points.
    by_chance = unknowns + 3 * xp.sqrt(2 * unknowns) + 2 * xp.log(numbers)
    chance_factor = xp.exp(xp.minimum(by_chance / numbers, 1))
    beats_noise = loss * chance_factor + rounding < _loss_of_constants(data)
    if not (has_few_modes(basis) and "scale" in options.names):
        return beats_noise
    variance = (loss + rounding) / xp.maximum(numbers - unknowns, 1)
    spikes = find_spikes(basis.named_poles(), data, options.learnt(basis, "scale"), variance)
    return beats_noise & (data.row_devices.sum(spikes.is_spike.sum()) == 0)


def has_converged(minimum: Minimum, prepared: Prepared, options: Options) -> Array:
    """`Fit.converged`."""
    basis = minimum.basis
    # The loss may overflow for valid data, so the coefficients show whether the data were valid.
    invalid = (~namespace(minimum.coeffs).isfinite(minimum.coeffs)).sum()
    converged = minimum.is_minimum & (prepared.scaled.row_devices.sum(invalid) == 0)
    if minimum.scaled_loss is None:
        return converged
    for name in options.names:
        converged &= ~basis.leaf_fields[name].at_bound(basis.leaves[name]).any()
    return converged & _has_found_something(basis, minimum.scaled_loss, prepared, options)


def is_blurred(basis: Basis, x_rounding: float) -> Array | np.bool_:
    """Whether single precision moved x by much of the functions' width."""
    if not x_rounding:
        return np.False_
    single = basis.on_host(np.float32) or basis.cast(np.float32)
    return single.blurred_by(x_rounding)


def warn_if_blurred(basis: Basis, x_rounding: float) -> None:
    """Warn if a concrete basis `is_blurred`."""
    cause = "Single precision moves `x` by much of the width of the basis functions."
    warn_if(is_blurred(basis, x_rounding), f"{cause} {PRECISION_ADVICE}")
