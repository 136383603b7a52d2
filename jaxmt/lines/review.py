"""What `from_samples` says of the lines that it found."""

from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from jaxmt.arguments.accuracy import warn
from jaxmt.kernels.arrays import in_numpy
from jaxmt.lines.count import Found, has_structure
from jaxmt.lines.measured import Measurements
from jaxmt.measurements import doubts
from jaxmt.measurements.doubts import LITTLE
from jaxmt.measurements.samples import Samples


def warn_of_doubts(
    measured: Measurements, found: Found, side: int | None, errors: bool, given: Samples
) -> bool:
    """Warn of each, and return whether the data resolve every line that matters."""
    if has_structure(found):
        if (left := measured.unexplained(found)) > LITTLE:
            warn(
                f"The lines leave {left:.0%} of `y`, and that is not noise. Raise `max_poles` if "
                "it stopped them, or pass a `background`. Otherwise the table is too coarse."
            )
            return True
        if errors:
            warn(doubts.MISFIT)
    if not found.poles.size:
        return True
    y = abs(measured.lines(found, side, measured.x))
    if side is None and _rises_inwards(measured, found, y):
        warn(
            f"`y` is large at the inner end of the table, x = {measured.x[0]:.3g}, and still "
            "rising there, as in a metal. So the function between there and 0 is a guess, and so "
            "is its Hilbert transform. Pass both parts of the response, with `causal=True`."
        )
    elif (share := _weight_beyond(measured, found, side, y)) > _allowed(measured, side, y):
        warn(
            "`y` does not decay towards the ends of `x`, or has a gap: the function has "
            f"{share:.2g} times as much weight off the data as on them. So its integral and its "
            "Hilbert transform are a guess. Pass `background=0`, or a higher degree."
        )
    # Narrow lines may also stand in for a sharp edge. A spike stands out from both neighbours.
    center = abs(found.poles[0]) if measured.mirror else found.poles[0]
    spikes = (abs(y - median_filter(y, (1, 5), mode="nearest")) > LITTLE * y.max()).any(0)
    on_spike = spikes[abs(measured.x - center[:, None]).argmin(1)]
    return not doubts.warn_if_narrow((center, found.poles[1]), in_numpy(given), on_spike)


def _rises_inwards(measured: Measurements, found: Found, y: Any) -> bool:
    """Whether much may lie between a table and its mirror image, where no line could show."""
    x = measured.x
    if not measured.mirror:
        return False
    rises = abs(measured.lines(found, None, x[:1] * 0.999))[:, 0] > y[:, 0]
    return (rises * y[:, 0] * min(x[0], x[-1] - x[0]) > LITTLE * np.trapezoid(y, x)).any()


def _weight_beyond(measured: Measurements, found: Found, side: int | None, y: Any) -> float:
    x, poles = measured.x, found.poles
    if measured.mirror:
        x, y = np.append(-x[::-1], x), np.hstack([y[:, ::-1], y])
        poles = np.hstack([poles, poles * np.c_[[-1, 1]]])
    rule = doubts.rule_for_lines(poles)
    return doubts.weight_off_data(x, y, rule, measured.lines(found, side, rule[0])).max()


def _allowed(measured: Measurements, side: int | None, y: Any) -> float:
    """The weight off the data that is no cause for a warning.

    A wide line may do the work of a background's next degree. A causal response needs no Hilbert
    transform, and is rightly large near a pole off the table, so only an offset matters there.
    """
    if side is None:
        return LITTLE if measured.degree is None else 1
    x = measured.x
    inner = np.searchsorted(x, x[0] + np.array([0.2, 0.8]) * (x[-1] - x[0]))
    stays = (y[:, [0, -1]] > 0.8 * y[:, inner])[:, abs(measured.mirror) :].all(1).any()
    return LITTLE if stays and measured.degree is None else np.inf
