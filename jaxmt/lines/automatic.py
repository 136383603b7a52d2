"""From a table of measurements to a function, with every choice made by the data."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp

from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.conversion import Data, describe, integer, is_concrete
from jaxmt.backend.progress import reporter
from jaxmt.backend.settings import default_settings
from jaxmt.bases.multi_pole import MAX_POLES, MultiPole
from jaxmt.kernels.arrays import epsilon
from jaxmt.lines import count
from jaxmt.lines.count import Found
from jaxmt.lines.measured import Measurements
from jaxmt.lines.review import warn_of_doubts
from jaxmt.measurements.checks import check_degree, check_samples, require_one_row
from jaxmt.measurements.result import Fit

_MIRROR = {None: 0, "even": 1, "odd": -1}
_PLAINLY_NOT_CAUSAL = 0.25  # A real function is 0.71 away.


@default_settings
def from_samples(
    x: Data,
    y: Data,
    *,
    weights: Data | None = None,
    sigma: Data | None = None,
    parity: Literal["even", "odd"] | None = None,
    causal: bool = False,
    background: int | None = None,
    errors: bool = False,
    max_poles: int = 64,
    progress: bool = False,
    axis: int = -1,
) -> Fit[MultiPole]:
    """A function on the whole line from noisy samples, with poles, size and penalty all chosen.

    It adds lines one by one while the data support them, under a light penalty on their
    heights. The basis is a `MultiPole` with two spare rounds, real if `y` is. Where there is
    only noise, the function is 0 and `converged` is false. The size depends on the data, so
    this does not work under `jit`.

    Args:
        x: Points of shape (points,), in any order, spacing and units, repeated or not.
        y: Data of shape (..., points). Rows share the poles, and may differ in size and noise.
        weights: Proportional to 1/variance, of the shape of `x` or of `y`. A point of weight 0
            is ignored, even if it is NaN.
        sigma: Known standard deviations in place of `weights`, as for `fit`.
        parity: The symmetry of a table on x ≥ 0. Each line then has a mirror image. For causal
            data it is that of the real part, and the imaginary part has the other.
        causal: The data are a complex response that is analytic on one side of the axis. It
            finds which, so both sign conventions work.
        background: The degree of a polynomial that is fitted too. It has the same parity.
        errors: Keep the covariance, for `standard_error`. It holds for the count of lines that
            was chosen. `y` must be one row.
        max_poles: At most this many, mirror images included.
        progress: Show a progress bar. Needs tqdm.
        axis: The axis of `y` that holds the points.

    >>> w = jnp.linspace(0.5, 6, 200)
    >>> result = jaxmt.from_samples(w, (10 / (9 - w**2 - 0.5j * w)).imag, parity="odd")
    >>> dispersion = -jaxmt.evaluate(result.basis, jaxmt.hilbert(result.basis, result.coeffs), 0.0)
    >>> print(f"{dispersion:.3f}")  # 10/9
    1.111
    """
    if not is_concrete(x, y, weights, sigma):
        raise TypeError("`from_samples` chooses the size, so it cannot be traced. Use `fit`.")
    if not isinstance(parity, str | None) or parity not in _MIRROR:
        raise ValueError(f'`parity` must be "even", "odd" or None, but got {describe(parity)}.')
    mirror, template = _MIRROR[parity], MultiPole(2, [1j], causal=causal)
    limit = integer(max_poles, "max_poles", 1 + abs(mirror), MAX_POLES) // (1 + abs(mirror))
    data, _ = check_samples(template, x, y, weights, 0, axis, sigma)
    degree, dtype = check_degree(background, data), data.x.dtype
    axis = (axis + 1) % data.y.ndim - 1
    if causal and not jnp.iscomplexobj(data.y):
        raise ValueError(
            "`causal=True` needs complex `y`, since no real function is causal. For one part of a "
            "response, leave `causal` out and take `hilbert` of the result."
        )
    require_one_row(errors, data)
    measured = Measurements(data, mirror, degree)
    report, noise = reporter(bool(progress), "from_samples"), 4 * epsilon(dtype)

    def search(side: int | None, limit: int) -> Found:
        return count.search(measured.table(side)[0], limit, noise, report)

    side, found = _causal_side(measured, search, limit) if causal else (None, search(None, limit))
    report(1.0)
    result = measured.result(found, side, bool(errors), dtype, axis)
    resolved = warn_of_doubts(measured, found, side, bool(errors), data)
    result = jax.device_put(result._replace(converged=result.converged & resolved))
    return result.with_extras(data=data[:3])


def _causal_side(
    measured: Measurements, search: Callable[[int | None, int], Found], limit: int
) -> tuple[int, Found]:
    """The sign of σ for which the data are causal, and the lines there."""
    side = min((1, -1), key=lambda side: search(side, min(limit, 3)).score)
    found = search(side, limit)
    if measured.unexplained(found) < 0.02:
        return side, found
    if (other := search(-side, limit)).score < found.score:
        side, found = -side, other
    causal, free = measured.unexplained(found), measured.unexplained(search(None, limit))
    if causal > max(0.02, 1.5 * free):
        facts = (
            f"a causal fit leaves {causal:.1%} of it, and a free one {free:.1%}. Check the real "
            "and imaginary parts, or leave `causal` out."
        )
        if causal**2 - free**2 > _PLAINLY_NOT_CAUSAL**2:
            raise ValueError(f"`y` is causal on neither side: {facts}")
        warn(f"`y` is not quite causal: {facts}")
    return side, found
