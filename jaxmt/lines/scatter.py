"""How a fit of lines scatters with the noise, to first order."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmt.bases.fourier_laguerre import ALPHA
from jaxmt.kernels.drivers import driver
from jaxmt.lines import model, shapes
from jaxmt.lines.model import Terms
from jaxmt.lines.table import Table
from jaxmt.measurements.quality import deviations
from jaxmt.measurements.samples import Samples

Noise = tuple[Array, Array | None]


class Changes(NamedTuple):
    """Along a first axis: independent changes of the poles, and of each row's heights."""

    poles: Array
    heights: Array


def scatter(
    table: Table, terms: Terms, poles: Array, heights: Array, data: Samples, noise: Noise
) -> Changes:
    """Those of one standard deviation each, for one group of rows.

    Args:
        table: The rows.
        terms: The model. With a ridge, a step of 1 in the poles costs as much as the noise does
            at one point, so that a line which adds nothing leaves the errors finite.
        poles: Those of the fit.
        heights: Its real heights, of shape (rows, functions).
        data: What the rows were made from.
        noise: The squared residual, and the size of the noise or None.
    """
    run, (rows, size), lines = driver(table), heights.shape, poles.shape[1]
    xp, chosen = run.xp, np.flatnonzero(terms.free)
    functions = shapes.weighted(table, poles, terms.chained, terms.used)[0][0]
    by_poles = [
        shapes.slopes(table, poles, row, terms.chained)[chosen]
        for row in model.complex_heights(table, heights, lines)
    ]
    by_heights = functions if rows == 1 else xp.kron(np.eye(rows), functions)
    slopes = xp.concatenate([xp.hstack(by_poles), by_heights])
    kinds = 1 + (data.y.dtype.kind == "c")  # The imaginary part of real data has no noise.
    noisy, count = kinds * len(data.x), kinds * (data.weights > 0).sum()
    if terms.ridge:
        ridge = np.tile(np.arange(size) < table.parts * lines, rows) * terms.ridge
        slopes = xp.hstack([slopes, np.diag(np.append(np.ones(len(chosen)), ridge) ** 0.5)])
    changes, level = deviations(slopes, noisy, count, noise[0], noise[1])

    steps, parts = xp.split(changes * level, [len(chosen)], 1)
    places = np.zeros(poles.size, np.int32)
    places[chosen] = 1 + np.arange(len(chosen))
    steps = xp.pad(steps, [(0, 0), (1, 0)])[:, places.reshape(poles.shape)]  # 0 if not learnt
    units = xp.stack([poles[1], poles[1], *map(ALPHA.rate, poles[2:])])
    return Changes(steps * units, parts.reshape(len(parts), rows, size))
