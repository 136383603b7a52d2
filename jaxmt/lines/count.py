"""As many lines as a table supports. On the host, so that no count of poles needs compiling."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmt.backend.progress import Report
from jaxmt.kernels.descent import descend
from jaxmt.lines import model
from jaxmt.lines.model import Remains, Terms
from jaxmt.lines.search import best_addition, resolvable
from jaxmt.lines.table import Table

_PATIENCE = 3  # Lines to try past the best count so far.


class Found(NamedTuple):
    """Lines in the units of the table's rows, each row's squared residual, and their score."""

    poles: Any
    heights: Any
    squares: Any
    misfit: Any
    """The squares, and those of the data's rounding."""
    score: float


def search(table: Table, limit: int, noise: float, report: Report) -> Found:
    """Add lines while the information criterion falls. `noise` is the data's relative rounding."""
    counts = (1 + table.causal) * table.used.sum(-1, keepdims=True) - table.background.shape[1]
    total, rows = (table.rows**2).sum(-1), math.prod(table.rows.shape[:2])
    floor = max(noise, 1e-13) ** 2 * total + np.finfo(float).tiny ** 0.5
    numbers = counts.sum() * table.rows.shape[1]
    peaks = abs(
        table.rows / table.root[:, None] * np.tile(table.used, 1 + table.causal)[:, None]
    ).max(-1)

    def judge(poles: Any, remains: Remains, unit: Any) -> Found:
        squares, count = ((remains.residual * unit) ** 2).sum(-1), poles.shape[1]
        free = count * (2 + 2 * rows)
        # Beyond Schwarz's price: the search tries many places, and few data flatter a fit.
        price = (free * math.log(numbers) + 6 * count) * numbers / (numbers - free / 2)
        score = (counts * np.log(squares + floor)).sum() + price
        return Found(poles, remains.heights * unit, squares, squares + floor, score)

    def levelled(poles: Any, misfit: Any) -> tuple[Table, Terms, Any]:
        """Rows over their noise, a ridge that expects heights like the peak, and that noise."""
        unit = np.sqrt(misfit / counts)
        ridge, used = 1 / max((peaks / unit).max() ** 2, 1e-300), np.ones(poles.shape, bool)
        return (
            table.over(unit[..., None]),
            Terms(False, used, used[0], ridge),
            unit[..., None],
        )

    def refined(poles: Any, misfit: Any, gain: float) -> Found:
        """Descend until a step gains little beside the noise, or beside the earlier steps."""
        level, terms, unit = levelled(poles, misfit)
        first = model.linearise(level, terms, poles).loss

        def enough(_: Any, loss: Any) -> Any:
            return gain / numbers * loss + 0.02 * (first - loss)

        problem = resolvable(model.problem(level, terms, enough), level)
        poles, outcome, _ = descend(problem, poles[None], 40, damping=1e-2)
        found = judge(poles, outcome.extra, unit)
        biased = np.log(misfit / found.misfit).mean() > 1  # by a ridge for the larger misfit
        return refined(found.poles, found.misfit, gain) if biased else found

    best = now = judge(np.zeros((2, 0)), model.no_lines(table, 0), 1)
    limit = min(limit, int(counts.min() - 1) // 4) if total.any() else 0
    while now.poles.shape[1] < min(limit, best.poles.shape[1] + _PATIENCE):
        report(now.poles.shape[1] / limit)
        level, terms, _ = levelled(now.poles, now.misfit)
        lines = now.poles.size
        remains = (
            model.linearise(level, terms, now.poles).extra if lines else model.no_lines(level, 0)
        )
        new = best_addition(level, terms, now.poles, remains, 8)
        now = refined(np.column_stack([now.poles, new]), now.misfit, 0.5)
        best = min(best, now, key=lambda found: found.score)
    return refined(best.poles, best.misfit, 1e-3) if best.poles.size else best
