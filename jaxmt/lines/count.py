"""As many lines as a table supports. In NumPy, so that no count of poles needs compiling."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmt.lines import model as line_search
from jaxmt.lines.model import Lines, Table

_PATIENCE = 3  # Lines to try past the best count so far.


class Found(NamedTuple):
    """Lines in the units of the table's rows, each row's squared residual, and their score."""

    centers: np.ndarray
    widths: np.ndarray
    heights: np.ndarray
    misfit: np.ndarray
    score: float


def _descend(
    table: Table, center: np.ndarray, scale: np.ndarray, ridge: float, gain: float
) -> Lines:
    """Levenberg–Marquardt, until a step gains less than the share `gain` of the loss.

    It also stops once a step gains little beside the earlier ones: more lines will follow.
    """
    used, damping = np.ones_like(scale), 1e-2
    lines = line_search.evaluate(table, center, scale, used, ridge)
    first = lines.loss
    for _ in range(40):
        trial = line_search.evaluate(table, *line_search.step(table, lines, damping), used, ridge)
        if trial.loss < lines.loss:
            enough = gain * trial.loss + 0.02 * (first - trial.loss)
            done = lines.loss - trial.loss < enough and damping < 1e-2
            lines, damping = trial, damping / 5
        else:
            done, damping = damping > 1e3, damping * 10
        if done:
            break
    return lines


def search(table: Table, limit: int, noise: float, report: Callable[[float], None]) -> Found:
    """Add lines while the information criterion falls. `noise` is the data's relative rounding."""
    counts = (table.root > 0).sum(-1, keepdims=True) - table.background.shape[1]
    total, rows = (table.rows**2).sum(-1), math.prod(table.rows.shape[:2])
    floor = max(noise, 1e-13) ** 2 * total + np.finfo(float).tiny ** 0.5
    numbers, plain = counts.sum() * table.rows.shape[1], np.where(table.root > 0, table.root, 1)

    def judge(
        center: np.ndarray, scale: np.ndarray, heights: np.ndarray, residual: np.ndarray
    ) -> Found:
        misfit, free = (residual**2).sum(-1) + floor, len(center) * (2 + 2 * rows)
        # Beyond Schwarz's price: the search tries many places, and few data flatter a fit.
        price = (free * math.log(numbers) + 6 * len(center)) * numbers / (numbers - free / 2)
        return Found(center, scale, heights, misfit, (counts * np.log(misfit)).sum() + price)

    def levelled(misfit: np.ndarray) -> tuple[Table, np.ndarray, float]:
        """Rows over their noise, that noise, and a ridge that expects heights like the peak."""
        unit = np.sqrt(misfit / counts)[..., None]
        level = table._replace(rows=table.rows / unit)
        return level, unit, 1 / max(abs(level.rows / plain[:, None]).max() ** 2, 1e-300)

    def refined(center: np.ndarray, scale: np.ndarray, misfit: np.ndarray, gain: float) -> Found:
        """Descend again while the ridge, which follows the misfit down, would still bias it."""
        while True:
            level, unit, ridge = levelled(misfit)
            lines = _descend(level, center, scale, ridge, gain / numbers)
            found = judge(lines.centers, lines.widths, lines.heights * unit, lines.residual * unit)
            if not np.log(misfit / found.misfit).mean() > 1:
                return found
            center, scale, misfit = found.centers, found.widths, found.misfit

    best = now = judge(np.zeros(0), np.zeros(0), table.rows[..., :0], table.rows)
    limit = min(limit, (counts.min() - 1) // 4) if total.any() else 0
    while len(now.centers) < min(limit, len(best.centers) + _PATIENCE):
        report(len(now.centers) / limit)
        (level, _, ridge), used = levelled(now.misfit), np.ones_like(now.widths)
        lines = line_search.evaluate(level, now.centers, now.widths, used, ridge)
        center, scale = line_search.candidates(level, lines.residual, 8)
        k = line_search.gains(level, lines, used, center, scale, ridge).argmax()
        now = refined(
            np.append(now.centers, center[k]), np.append(now.widths, scale[k]), now.misfit, 0.5
        )
        best = min(best, now, key=lambda found: found.score)
    return refined(best.centers, best.widths, best.misfit, 1e-3) if len(best.centers) else best
