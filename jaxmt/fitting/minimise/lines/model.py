"""The loss of a sum of lines as a function of the poles alone, with the heights eliminated.

The linear unknowns of a row are real numbers: the real parts of the heights, any imaginary parts,
and then the components of the background. They come from the normal equations, with a step of
iterative refinement against the true residual.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmt.fitting.minimise.descent import Problem, QuadraticModel
from jaxmt.fitting.minimise.lines import functions
from jaxmt.fitting.minimise.lines.table import Table
from jaxmt.kernels.array_backends import backend_for
from jaxmt.kernels.arrays import AnyArray, namespace, squared
from jaxmt.kernels.residues import Poles

LeastGain = Callable[[Poles, Array], Array]


class Settings(NamedTuple):
    """Which sum of lines is fitted.

    Attributes:
        chained: Whether the functions are the orthogonal combinations of the lines, which stay
            independent when poles merge. Lines with real heights cannot be combined so.
        free: Masks of the parameters that may move. That of α is None unless α is learnt.
        is_active: Which lines take part.
        ridge: The weight of a penalty on |heights|². It stops lines from cancelling on the data
            and exploding away from them.
    """

    chained: bool
    free: Poles
    is_active: AnyArray
    ridge: Array | float = 0.0


class LinearFit(NamedTuple):
    """The best linear unknowns for some poles.

    Attributes:
        unknowns: Of shape (groups, rows, functions).
        residual: Of the shape of the table's rows.
        inverse_cholesky: That of the Gram matrix of the functions, with its ridge.
    """

    unknowns: Array
    residual: Array
    inverse_cholesky: AnyArray


def heights_in(table: Table, unknowns: Array, line_count: int) -> Array:
    """The complex heights of the lines, among the linear unknowns."""
    real = unknowns[..., :line_count]
    imag = unknowns[..., line_count : 2 * line_count] if table.phase else 0 * real
    return backend_for(unknowns).complex(real, imag)


def components_in(table: Table, unknowns: Array) -> Array:
    """The components of the background, among the linear unknowns."""
    return unknowns[..., unknowns.shape[-1] - table.background_terms :]


def ridge_weights(table: Table, settings: Settings, size: int) -> Array:
    """The weight of the penalty on each linear unknown. The background has none."""
    is_height = np.arange(size) < size - table.background_terms
    return is_height.astype(table.rows.dtype) * settings.ridge  # type: ignore[return-value]


def quadratic_model(table: Table, settings: Settings, poles: Poles) -> QuadraticModel:
    """The Gauss–Newton model, whose `extra` is the `LinearFit`.

    The Jacobian is that of Kaufman (1975): the derivative of the sum of lines at fixed heights,
    projected out of the span of the functions. The gradient that it gives is exact, but for the
    small effect of a ridge on chained lines.
    """
    backend = backend_for(table, poles)
    dot, matmul = backend.dot, backend.matmul
    learns_alpha = settings.free.alpha is not None
    design, outside = functions.weighted_rows(
        table, poles, settings.chained, settings.is_active, learns_alpha
    )

    # The first pass over the points solves the normal equations.
    gram, right_sides, outside_on_design, outside_gram = backend.dots(
        [(design, design), (table.rows, design), (outside, design), (outside, outside)]
    )
    size = gram.shape[-1]
    ridge = ridge_weights(table, settings, size)
    factor = backend.inverse_cholesky(gram + np.eye(size, dtype=gram.dtype) * ridge)
    unknowns = matmul(dot(right_sides, factor), factor)

    # The second pass takes the true residual, and corrects everything for what the first missed.
    residual = table.rows - matmul(unknowns, design)
    all_rows = residual.reshape(len(residual), 1, -1)
    on_design, on_outside, squares = backend.dots(
        [(residual, design), (residual, outside), (all_rows, all_rows)]
    )
    # A product with the factor gives coordinates along an orthonormal basis of the span.
    missed = dot(on_design - ridge * unknowns, factor)
    outside_in_span = dot(outside_on_design, factor)
    loss = squares.sum() + (ridge * unknowns**2 - missed**2).sum()
    unknowns = unknowns + matmul(missed, factor)
    on_outside = on_outside - dot(missed, outside_in_span)
    outside_gram = outside_gram - dot(outside_in_span, outside_in_span)

    heights = heights_in(table, unknowns, poles.line_count)
    moves = functions.outside_heights(poles, heights, settings.is_active, settings.chained)
    if not learns_alpha:
        moves = moves._replace(alpha=None)
    gradient, curvature = _in_steps(moves, on_outside, outside_gram)
    if not settings.chained:
        # A stretch also adds L itself, which stays in the span. Only the ridge feels that.
        by_scale = settings.ridge * squared(heights).sum((0, 1))
        gradient = gradient - Poles(0 * by_scale, by_scale).flatten()

    free = settings.free.flatten()
    linear_fit = LinearFit(unknowns, residual, factor)
    return QuadraticModel(
        abs(loss), gradient * free, curvature * (free & free[:, None]), linear_fit
    )


def _in_steps(moves: Poles, on_outside: Array, outside_gram: Array) -> tuple[Array, Array]:
    """Jᵀr and JᵀJ, where each column of J is a complex multiple of an outside direction.

    Args:
        moves: Those multiples, each of shape (groups, rows, lines).
        on_outside: The products of the residual with the outside directions.
        outside_gram: The products of those directions with each other.
    """
    backend = backend_for(moves)
    xp = backend.xp
    multiples = xp.stack([move for move in moves if move is not None], -2)
    groups, rows, parameters, lines = multiples.shape
    multiples = xp.stack([multiples.real, multiples.imag], -2)

    def for_each_parameter(products: Array, axis: int) -> Array:
        """μ and σ share the first block of directions, so repeat that block."""
        shared, *_ = xp.split(products, parameters - 1, axis)
        return xp.concatenate([shared, products], axis)

    on_outside = for_each_parameter(on_outside, -1).reshape(multiples.shape)
    gradient = -(multiples * on_outside).sum((0, 1, 3)).ravel()

    flat = multiples.reshape(groups, rows, -1)
    outside_gram = for_each_parameter(for_each_parameter(outside_gram, -1), -2)
    terms = backend.matmul(flat.mT, flat) * outside_gram
    curvature = terms.reshape(groups, parameters, 2, lines, parameters, 2, lines).sum((0, 2, 5))
    return gradient, curvature.reshape(parameters * lines, -1)


def problem(table: Table, settings: Settings, least_gain: LeastGain) -> Problem[Poles]:
    """The loss over the poles."""
    step_size = settings.free.flatten().size
    dtype = table.rows.dtype

    def step_units(poles: Poles) -> Array:
        ones = np.ones(step_size - poles.line_count, dtype)
        return namespace(table).append(poles.scale, ones)

    return Problem(
        zero_step=np.zeros(step_size, dtype),
        model=functools.partial(quadratic_model, table, settings),
        move=functions.moved,
        step_units=step_units,
        least_gain=least_gain,
        extra=without_lines(table, settings.free.line_count),
        # The curvature in α vanishes towards its bounds. Damped in proportion to that, α would
        # run onto a bound and stay there. Only a single line has an α, so no weak line suffers.
        evenness=1e-6 if settings.free.alpha is None else 1.0,
    )


def without_lines(table: Table, line_count: int) -> LinearFit:
    """The linear fit while none of so many lines is active."""
    size = table.height_parts * line_count + table.background_terms
    groups, rows, _ = table.rows.shape
    unknowns = namespace(table).zeros((groups, rows, size), table.rows.dtype)
    identity = np.broadcast_to(np.eye(size, dtype=unknowns.dtype), (groups, size, size))
    return LinearFit(unknowns, table.rows, identity)


class Solution(NamedTuple):
    """The linear unknowns, the loss under the true weights, and that under the table's."""

    unknowns: Array
    loss: Array
    table_loss: Array


def solve(table: Table, design: Array, easing: Array | None) -> Solution:
    """The best linear unknowns, by iterative refinement of the normal equations.

    The table's weights may be the true ones times `easing`. Each refinement then also moves the
    data at the eased points by their residual, until they pull as hard as they should. This is
    the method of multipliers.
    """
    backend = backend_for(table, design)
    (gram,) = backend.dots([(design, design)])
    factor = backend.inverse_cholesky(gram)

    def refine(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        unknowns, residual = state
        (on_design,) = backend.dots([(residual, design)])
        change = backend.matmul(backend.dot(on_design, factor), factor)
        unknowns = unknowns + change
        residual = residual - backend.matmul(change, design)
        if easing is not None:
            residual = table.rows - backend.matmul(unknowns, design) + (1 - easing) * residual
        return (unknowns, residual), None

    groups, rows, _ = table.rows.shape
    zeros = backend.xp.zeros((groups, rows, design.shape[1]), design.dtype)
    # Each pass gains a factor eps^(1/3) at an eased point, so four of them reach rounding.
    passes = np.zeros(2 if easing is None else 4, bool)
    (unknowns, residual), _ = backend.scan(refine, (zeros, table.rows), passes)
    squares = residual**2
    loss = squares.sum() if easing is None else (squares * easing).sum()
    return Solution(unknowns, loss, squares.sum())
