"""From a table of measurements to a function, with every choice made by the data."""

import functools
from collections.abc import Callable
from typing import Literal

import jax
import numpy as np

from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.conversion import Data, describe, integer, is_concrete
from jaxmt.backend.progress import reporter
from jaxmt.backend.settings import default_settings
from jaxmt.bases.multi_pole import MAX_POLES, MultiPole
from jaxmt.fitting.diagnose.of_table import check_lines
from jaxmt.fitting.finish.assemble import assemble
from jaxmt.fitting.minimise.lines.chosen import ChosenLines, choose_lines
from jaxmt.fitting.minimise.lines.noise import with_estimated_weights
from jaxmt.fitting.prepare.arguments import (
    check_degree,
    check_samples,
    distinct_points,
    require_one_row,
)
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.fitting.prepare.scaling import prepare_each_row
from jaxmt.fitting.result import Fit
from jaxmt.kernels.arrays import in_numpy

_PARITIES = {None: 0, "even": 1, "odd": -1}

_WELL_EXPLAINED = 0.02
"""Data count as causal if a causal fit leaves less than this fraction of their norm."""

_PLAINLY_NOT_CAUSAL = 0.25
"""Data are refused beyond this relative distance from a causal function. Real data are at 0.71."""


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
    heights. The basis is a `MultiPole` which is real if `y` is. It has three times the
    size that the lines need, so that their products fit in it. Where there is only noise, the
    function is 0 and `converged` is false. The size depends on the data, so this does not work
    under `jit`.

    Args:
        x: Points of shape (points,), in any order, spacing and units, repeated or not.
        y: Data of shape (..., points). Rows share the poles, and may differ in size and noise.
        weights: Proportional to 1/variance, of the shape of `x` or of `y`. A point of weight 0
            is ignored, even if it is NaN. With neither these nor `sigma`, the data show whether
            their noise is equal, or grows like the signal or like its root.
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

    Returns:
        A `Fit` whose coefficients have the shape of `y`, with `basis.size` in place of the points.

    >>> w = jnp.linspace(0.5, 6, 200)
    >>> result = jaxmt.from_samples(w, (10 / (9 - w**2 - 0.5j * w)).imag, parity="odd")
    >>> dispersion = -jaxmt.evaluate(result.basis, jaxmt.hilbert(result.basis, result.coeffs), 0.0)
    >>> print(f"{dispersion:.3f}")  # 10/9
    1.111
    """
    if not is_concrete(x, y, weights, sigma):
        raise TypeError("`from_samples` chooses the size, so it cannot be traced. Use `fit`.")
    if not isinstance(parity, str | None) or parity not in _PARITIES:
        raise ValueError(f'`parity` must be "even", "odd" or None, but got {describe(parity)}.')
    sign = _PARITIES[parity]
    poles_per_line = 2 if sign else 1
    max_lines = integer(max_poles, "max_poles", poles_per_line, MAX_POLES) // poles_per_line
    any_basis = MultiPole(2, [1j], causal=causal)
    data = check_samples(any_basis, x, y, weights, axis=axis, sigma=sigma).data
    degree = check_degree(background, data)
    require_one_row(errors, data)
    _check_table(data, causal, sign, degree)
    dtype = data.x.dtype
    report = reporter(bool(progress), "from_samples")

    def search(data: Samples, side: int | None, max_lines: int = max_lines) -> ChosenLines:
        prepared = prepare_each_row(data, degree, side is not None, sign)
        return choose_lines(prepared, side, sign, max_lines, dtype, report)

    lines = _on_causal_side(search, data, max_lines) if causal else search(data, None)
    if weights is None and sigma is None:
        lines = with_estimated_weights(functools.partial(search, side=lines.side), lines)
        data = data._replace(weights=in_numpy(lines.prepared.given.weights, dtype))
    if causal and lines.unexplained >= _WELL_EXPLAINED:
        _check_causal(lines, search(data, None))
    report(1.0)

    axis_from_end = (axis + 1) % data.y.ndim - 1
    with np.errstate(over="ignore"):
        result = assemble(lines.minimum(bool(errors), dtype), lines.prepared, axis_from_end)
        result = in_numpy(result, dtype)
    converged = result.converged & check_lines(lines, bool(errors))
    return jax.device_put(result._replace(converged=converged)).with_extras(data=data.observations)


def _check_table(data: Samples, causal: bool, parity: int, degree: int | None) -> None:
    """Refuse what `fit` would take, but a search for the number of lines cannot."""
    if causal and data.parts == 1:
        raise ValueError(
            "`causal=True` needs complex `y`, since no real function is causal. For one part of a "
            "response, leave `causal` out and take `hilbert` of the result."
        )
    x = np.asarray(data.x)[np.asarray(data.is_used)]
    if np.isinf(x).any():
        raise ValueError("`x` must be finite wherever the weight is not 0.")
    if parity and (x < 0).any():
        raise ValueError(f"`parity` needs a table on x ≥ 0, but `x` reaches {x.min():g}.")
    # One line has four parameters, and some points must remain to show the noise.
    needed = 6 + (degree or 0)
    points = distinct_points(data) if data.y.size else 0
    if points < needed:
        raise ValueError(
            f"`from_samples` needs at least {needed} distinct points whose weight is not 0, "
            f"but got {points}."
        )


def _on_causal_side(
    search: Callable[..., ChosenLines], data: Samples, max_lines: int
) -> ChosenLines:
    """The lines on the side of the axis for which the data are nearer to causal."""
    # A few lines mostly tell the sides apart.
    side = min((1, -1), key=lambda side: search(data, side, min(max_lines, 3)).found.score)
    lines = search(data, side)
    if lines.unexplained < _WELL_EXPLAINED:
        return lines
    return min(lines, search(data, -side), key=lambda lines: lines.found.score)


def _check_causal(causal: ChosenLines, free: ChosenLines) -> None:
    """What a fit with no such constraint leaves too is only noise."""
    left_by_causal = causal.unexplained
    left_by_free = free.unexplained
    if left_by_causal > max(_WELL_EXPLAINED, 1.5 * left_by_free):
        facts = (
            f"a causal fit leaves {left_by_causal:.1%} of it, and a free one {left_by_free:.1%}. "
            "Check the real and imaginary parts, or leave `causal` out."
        )
        if left_by_causal**2 - left_by_free**2 > _PLAINLY_NOT_CAUSAL**2:
            raise ValueError(f"`y` is causal on neither side: {facts}")
        warn(f"`y` is not quite causal: {facts}")
