"""The warnings of an eager `fit`."""

import numpy as np

from jaxmt.arguments.accuracy import warn
from jaxmt.bases.basis import Basis
from jaxmt.fitting.diagnose import off_data
from jaxmt.fitting.diagnose.convergence import warn_if_blurred
from jaxmt.fitting.diagnose.spikes import has_few_modes, warn_of_spike
from jaxmt.fitting.prepare.options import Options
from jaxmt.fitting.prepare.polynomials import best_polynomials
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.fitting.records import Observations
from jaxmt.fitting.report.lines import is_sum_of_lines
from jaxmt.fitting.report.residuals import is_misfit, rounding_level
from jaxmt.fitting.report.values import background_at, expansion_at, residual_of
from jaxmt.fitting.result import Fit
from jaxmt.kernels.arrays import in_numpy, is_readable, namespace

MISFIT = (
    "The residual is not independent noise: neighbouring points miss in the same direction. So the "
    "errors are too hopeful, and the values may be biased. A line is missing, the lines or the "
    "background have another shape, or the noise is correlated."
)


def warn_of_fit(fit: Fit, given: Observations, options: Options, x_rounding: float) -> None:
    """Warn of what is unreliable in a concrete fit. The most basic cause comes first."""
    if not (is_readable(fit, given) and given.y.size and np.isfinite(np.asarray(fit.coeffs)).all()):
        return
    basis = in_numpy(fit.basis)
    data = in_numpy(given)
    rounding_of_y = rounding_level(fit.basis, data, with_points=False)
    if _size_beyond_background(data, options.degree) <= rounding_of_y:
        return  # There was nothing to fit, and `converged` says so.
    signal = data._replace(y=data.y - background_at(fit, data.x))
    if _warn_of_bound(basis, options):
        return
    if has_few_modes(basis) and not fit.converged:
        rounding = rounding_level(fit.basis, data)
        variance = (data.weights * (abs(residual_of(fit, data)) ** 2 + rounding**2)).mean()
        is_learnt = options.learnt(basis, "scale")
        if warn_of_spike(basis.named_poles(), Samples(*signal), is_learnt, variance, options.dtype):
            return
    warn_if_blurred(fit.basis, x_rounding)  # This comes later, since a spike may be blurred too.

    if is_sum_of_lines(fit):
        quadrature = off_data.quadrature_for_lines(basis.named_poles())
        off_data.warn_if_off_data(basis, signal, quadrature, expansion_at(fit, quadrature.nodes))
    else:
        off_data.check_expansion(fit.basis, fit.coeffs, signal, fit.axis)
    if fit.covariance is not None and is_misfit(fit.basis, data, residual_of(fit, data)):
        warn(MISFIT)


def _size_beyond_background(data: Observations, degree: int | None) -> float:
    """The largest value that remains once the best polynomial is taken out of the data."""
    xp = namespace(data)
    is_used = data.weights > 0
    y = xp.where(is_used, data.y, 0)
    if degree is not None:
        projector, _ = best_polynomials(data.x, y, is_used.astype(float), degree, causal=False)
        y = xp.where(is_used, projector.remove(y), 0)
    return float(abs(y).max())


def _warn_of_bound(basis: Basis, options: Options) -> bool:
    """Warn if a learnt leaf has ended at a bound of its range, and return whether one has."""
    for name in options.names:
        field = basis.leaf_fields[name]
        value = basis.leaves[name]
        if not field.at_bound(value).any():
            continue
        message = (
            f"The fit has not converged: `{name}` ended at {value:.3g}, which is a bound of its "
            f"range {field.rule(name)}. The data need a value beyond that, so the other "
            "parameters are wrong too."
        )
        if name == "alpha" and value < 0:
            message += " A tail that falls like |x|^(−β) has α = 2β − 2, and so needs β > ½."
        warn(message)
        return True
    return False
