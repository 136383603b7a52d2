"""How the noise of a table grows with its signal, for data that came with no weights. In NumPy.

The variance is taken as (|f|² + floor²) to a power: 0 for equal noise, ½ for counts, and 1 for a
relative error. The fit and that law are found in turn, for as long as the data grow more likely.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmt.fitting.minimise.lines.chosen import ChosenLines
from jaxmt.fitting.prepare.samples import Samples

_POWERS = 0.5, 1.0
_FLOORS = np.geomspace(1e-8, 1, 17)  # over the peak of f
_MOST_ROUNDS = 4

_PRICE = 30
"""What other weights must gain in −2·log likelihood. Equal noise very rarely gains that."""


def with_estimated_weights(
    search: Callable[[Samples], ChosenLines], lines: ChosenLines
) -> ChosenLines:
    """The lines under the likeliest law of the noise, from those under equal weights."""
    given = lines.prepared.given
    back = np.argsort(np.argsort(given.x, kind="stable"))  # from ascending x to the given order
    for _ in range(_MOST_ROUNDS):
        weights = _better_weights(lines)
        if weights is None:
            break
        other = search(given._replace(weights=weights[..., back].reshape(given.y.shape)))
        if not other.found.line_count or _score(other) > _score(lines) - _PRICE:
            break
        lines = other
    return lines


def _score(lines: ChosenLines) -> float:
    """The information criterion, in a form that compares fits with different weights."""
    data = lines.prepared.scaled
    logarithms = np.broadcast_to(np.log(data.weights), data.y.shape)
    return lines.found.score - data.parts * float(logarithms.sum())


def _better_weights(lines: ChosenLines) -> Any:
    """Weights for each row in ascending order of x, or None if the present ones will do."""
    prepared = lines.prepared
    residual = lines.residual
    order = np.argsort(prepared.given.x, kind="stable")
    y = np.reshape(prepared.given.y[..., order] / prepared.units.y, residual.shape)
    signal = abs(y - residual) ** 2
    # Differences of neighbours show the noise, whatever smooth misfit remains.
    squares = abs(np.diff(residual)) ** 2 + np.finfo(float).tiny ** 0.5

    def deviance(variances: np.ndarray) -> np.ndarray:
        of_pairs = variances[:, 1:] + variances[:, :-1]
        level = (squares / of_pairs).mean(-1, keepdims=True)
        return prepared.scaled.parts * np.log(level * of_pairs).sum(-1, keepdims=True)

    best = present = np.ones(y.shape) / np.reshape(prepared.scaled.weights, (-1, len(order)))
    least = deviance(present) - _PRICE
    for power, floor in itertools.product(_POWERS, _FLOORS):
        variances = (signal + floor**2) ** power
        found = deviance(variances)
        best = np.where(found < least, variances, best)
        least = np.minimum(found, least)
    # In this unit, the loss is about the plain sum of squares.
    return None if np.array_equal(best, present) else best.mean(-1, keepdims=True) / best
