"""The loss of a sum of lines as a function of the poles alone, with the heights eliminated.

Heights are real numbers: the real parts, any imaginary parts, then the background's shares.
They come from normal equations, corrected once by the true residual.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmt.kernels.arrays import AnyArray, squared
from jaxmt.kernels.descent import Model, Problem
from jaxmt.kernels.drivers import driver
from jaxmt.lines import shapes
from jaxmt.lines.table import Table


class Terms(NamedTuple):
    """Which sum is fitted.

    Attributes:
        chained: Whether the lines are.
        free: A mask of what may move, for the first rows of the poles.
        used: Which lines take part.
        ridge: The weight of a penalty on |heights|². It stops lines from cancelling on the data
            and exploding off them.
    """

    chained: bool
    free: AnyArray
    used: AnyArray
    ridge: Array | float = 0.0


class Remains(NamedTuple):
    """The linear fit behind a model."""

    heights: Array
    residual: Array
    whitener: AnyArray
    """That of the Gram matrix of the functions, with its ridge."""


def complex_heights(table: Table, heights: Array, count: int) -> Array:
    """Those of the lines."""
    real = heights[..., :count]
    return driver(real).complex(real, heights[..., count : 2 * count] if table.phase else 0 * real)


def linearise(table: Table, terms: Terms, poles: Array) -> Model:
    """The Gauss–Newton model with Kaufman's Jacobian.

    Its gradient is exact, but for the part that chained lines have in a ridge.
    """
    run, (kinds, count) = driver(table, poles), terms.free.shape
    functions, beyond = shapes.weighted(table, poles, terms.chained, terms.used, kinds == 3)
    gram, targets, cross, outer = run.dots(
        [(functions, functions), (table.rows, functions), (beyond, functions), (beyond, beyond)]
    )
    size = gram.shape[-1]
    ridge = (np.arange(size) < table.parts * count).astype(gram.dtype) * terms.ridge
    whitener = run.whitener(gram + np.eye(size, dtype=gram.dtype) * ridge)
    heights = run.matmul(run.dot(targets, whitener), whitener)

    residual = table.rows - run.matmul(heights, functions)
    flat = residual.reshape(len(residual), 1, -1)
    inside, outside, misfit = run.dots([(residual, functions), (residual, beyond), (flat, flat)])
    missed, within = run.dot(inside - ridge * heights, whitener), run.dot(cross, whitener)
    loss = misfit.sum() + (ridge * heights**2 - missed**2).sum()
    heights, outside = heights + run.matmul(missed, whitener), outside - run.dot(missed, within)

    lines = complex_heights(table, heights, count)
    factors = shapes.leverage(poles, lines, terms.used, terms.chained)[..., :kinds, :]
    gradient, curvature = _in_steps(factors, outside, outer - run.dot(within, within))
    if not terms.chained:  # the part of a stretch that stays in the span
        stretch = terms.ridge * squared(lines).sum((0, 1))
        gradient = gradient - run.xp.concatenate([0 * stretch, stretch])
    free, remains = terms.free.ravel(), Remains(heights, residual, whitener)
    return Model(abs(loss), gradient * free, curvature * (free & free[:, None]), remains)


def _in_steps(factors: Array, overlaps: Array, gram: Array) -> tuple[Array, Array]:
    """The gradient and the curvature, from the products of what is beyond the span.

    Those are with the residual, and with itself. μ and σ share their first 2K rows.
    """
    xp, (groups, rows, kinds, count) = driver(factors).xp, factors.shape
    factors = xp.stack([factors.real, factors.imag], -2)

    def for_each_kind(products: Array, axis: int) -> Array:
        return xp.concatenate([xp.split(products, kinds - 1, axis)[0], products], axis)

    overlaps = for_each_kind(overlaps, -1).reshape(factors.shape)
    flat = factors.reshape(groups, rows, -1)
    pairs = driver(factors).matmul(flat.mT, flat) * for_each_kind(for_each_kind(gram, -1), -2)
    curvature = pairs.reshape(groups, kinds, 2, count, kinds, 2, count).sum((0, 2, 5))
    return -(factors * overlaps).sum((0, 1, 3)).ravel(), curvature.reshape(kinds * count, -1)


def problem(table: Table, terms: Terms, floor: Callable[[Array, Array], Array]) -> Problem[Array]:
    """The loss over the poles."""
    xp, (kinds, count), dtype = driver(table).xp, terms.free.shape, table.rows.dtype
    return Problem(
        zero=np.zeros(terms.free.size, dtype),
        model=functools.partial(linearise, table, terms),
        move=shapes.moved,
        units=lambda poles: xp.append(poles[1], np.ones((kinds - 1) * count, dtype)),
        floor=floor,
        extra=no_lines(table, count),
        evenness=1e-6,
    )


def no_lines(table: Table, count: int) -> Remains:
    """What remains while none of so many lines is used."""
    size = table.parts * count + table.background.shape[1]
    heights = driver(table).xp.zeros((*table.rows.shape[:2], size), table.rows.dtype)
    eye = np.broadcast_to(np.eye(size, dtype=heights.dtype), (len(heights), size, size))
    return Remains(heights, table.rows, eye)


def solve(table: Table, functions: Array, eased: Array | None) -> tuple[Array, Array, Array]:
    """The heights of these weighted functions, the true loss, and that in the table's weights.

    The table's weights may be `eased` times the true ones. Each correction then moves the data
    by the residual, until those points pull as hard as they should.
    """
    run = driver(table, functions)
    whitener = run.whitener(run.dots([(functions, functions)])[0])

    def correct(both: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        heights, residual = both
        change = run.matmul(run.dot(run.dots([(residual, functions)])[0], whitener), whitener)
        heights, residual = heights + change, residual - run.matmul(change, functions)
        if eased is not None:
            residual = table.rows - run.matmul(heights, functions) + (1 - eased) * residual
        return (heights, residual), None

    zeros = run.xp.zeros((*table.rows.shape[:2], functions.shape[1]), functions.dtype)
    steps = np.zeros(2 if eased is None else 4, bool)
    heights, residual = run.scan(correct, (zeros, table.rows), steps)[0]
    return heights, (residual**2 * (1 if eased is None else eased)).sum(), (residual**2).sum()
