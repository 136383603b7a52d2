"""The warnings of `from_samples`, and whether it has converged."""

import numpy as np
from scipy.ndimage import median_filter

from jaxmt.arguments.accuracy import warn
from jaxmt.fitting.diagnose.of_fit import MISFIT
from jaxmt.fitting.diagnose.off_data import SMALL_FRACTION, quadrature_for_lines, weight_off_data
from jaxmt.fitting.diagnose.spikes import warn_of_spike
from jaxmt.fitting.minimise.lines.chosen import ChosenLines


def check_lines(lines: ChosenLines, errors: bool) -> bool:
    """Warn of what is unreliable, and return whether the lines are free of spikes."""
    if lines.found.has_structure():
        if lines.unexplained > SMALL_FRACTION:
            warn(
                f"The lines leave {lines.unexplained:.0%} of `y`, and that is not noise. If "
                "the search stopped at `max_poles`, raise that limit. Otherwise pass a "
                "`background`, or sample the function more finely."
            )
            return True
        if errors:
            warn(MISFIT)
    if not lines.found.line_count:
        return True

    # The sizes of the fitted lines stand for the data from here on, since they hold no noise.
    x = np.asarray(lines.table.x)
    sizes = abs(lines.values(x))
    if _rises_towards_zero(lines, x, sizes):
        warn(
            f"`y` is large at the inner end of the table, x = {x[0]:.3g}, and still "
            "rising there, as in a metal. So the function between there and 0 is a guess, and so "
            "is its Hilbert transform. Pass both parts of the response, with `causal=True`."
        )
    elif (fraction := _fraction_off_data(lines, x, sizes)) > _allowed_off_data(lines, x, sizes):
        warn(
            "`y` does not decay towards the ends of `x`, or has a gap: the function has "
            f"{fraction:.2g} times as much weight off the data as on them. So its integral and its "
            "Hilbert transform are a guess. Pass `background=0`, or a higher degree."
        )
    return not _warn_of_spike(lines, x, sizes)


def _rises_towards_zero(lines: ChosenLines, x: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether much may lie between a table and its mirror image, where no line could show."""
    if lines.side is not None or not lines.table.parity:
        return False
    at_inner_end = sizes[:, 0]
    is_rising = abs(lines.values(0.999 * x[:1]))[:, 0] > at_inner_end
    gap = min(x[0], x[-1] - x[0])
    return bool((is_rising & (at_inner_end * gap > SMALL_FRACTION * np.trapezoid(sizes, x))).any())


def _fraction_off_data(lines: ChosenLines, x: np.ndarray, sizes: np.ndarray) -> float:
    if lines.table.parity:
        x = np.append(-x[::-1], x)
        sizes = np.hstack([sizes[:, ::-1], sizes])
    quadrature = quadrature_for_lines(lines.all_poles)
    return weight_off_data(x, sizes, quadrature, lines.values(quadrature.nodes)).max()


def _allowed_off_data(lines: ChosenLines, x: np.ndarray, sizes: np.ndarray) -> float:
    """The weight off the data that is no cause for a warning."""
    has_background = lines.prepared.background is not None
    if lines.side is None:
        # A wide line may rightly do the work of the background's next degree.
        return 1 if has_background else SMALL_FRACTION
    # A causal response needs no Hilbert transform, and it is rightly large near a pole off the
    # table. So only an offset matters: a size that hardly falls over the outer fifths of the range.
    inner = np.searchsorted(x, x[0] + np.array([0.2, 0.8]) * (x[-1] - x[0]))
    stays_level = sizes[:, [0, -1]] > 0.8 * sizes[:, inner]
    at_outer_ends = stays_level[:, 1:] if lines.table.parity else stays_level
    has_offset = at_outer_ends.all(1).any()
    return SMALL_FRACTION if has_offset and not has_background else np.inf


def _warn_of_spike(lines: ChosenLines, x: np.ndarray, sizes: np.ndarray) -> bool:
    poles = lines.found.poles
    if lines.table.parity:
        poles = poles._replace(center=abs(poles.center))
    # Narrow lines may also stand in for a sharp edge. A spike stands out from both neighbours.
    smoothed = median_filter(sizes, (1, 5), mode="nearest")
    stands_out = (abs(sizes - smoothed) > SMALL_FRACTION * sizes.max()).any(0)
    nearest = abs(x - poles.center[:, None]).argmin(1)
    return warn_of_spike(poles, lines.prepared.given, stands_out[nearest])
