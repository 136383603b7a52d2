"""Newton's method for a collocated equation whose solution may be free to slide."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.loops import while_loop
from jaxmt.backend.tracing import without_derivatives
from jaxmt.equations.collocation import Collocation
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import epsilon, matmul, quotient
from jaxmt.kernels.powers import change

_LENGTHS = 0.5 ** np.arange(8)
_EXACT = 1e-14  # A residual below this share of the solution needs no further step.


def norm(values: Array) -> Array:
    """The sum of all sizes, which cannot underflow as squares would."""
    return abs(values).sum()


class _Linearised(NamedTuple):
    """The Jacobian, with each row times `scales`, above a multiple of the identity."""

    damped: Array
    scales: Array

    def step(self, residual: Array) -> Array:
        """Newton's, or the shortest of those that serve equally."""
        size = residual.size
        column = jnp.pad(residual.ravel() * self.scales, (0, size))[:, None]
        return -factorisations.least_squares(jnp.hstack([self.damped, column])).reshape(
            residual.shape
        )


def _linearised(problem: Collocation, unknowns: Array, tail: Array) -> _Linearised:
    """Rows are scaled, since coefficients may grow.

    A solution that can slide makes the Jacobian singular, as far as the basis resolves it. The
    damping is above that level, and far below the singular values that belong to the equation.
    """
    jacobian = problem.jacobian(unknowns)
    peaks = abs(jacobian).max(-1)
    scales = 1 / jnp.where(peaks > 0, peaks, 1)
    damping = jnp.maximum(jnp.minimum(100 * tail, 1e-4), epsilon(tail.dtype) ** (2 / 3))
    ridge = damping * np.eye(len(scales), dtype=bool)
    return _Linearised(jnp.vstack([jacobian * scales[:, None], ridge]), scales)


def tail_of(unknowns: Array, outermost: Array) -> Array:
    """The share of the norm that the outermost modes hold."""
    return quotient(norm(unknowns * outermost), norm(unknowns))


def correction(problem: Collocation, unknowns: Array, tail: Array) -> Array:
    """One full step."""
    return _linearised(problem, unknowns, tail).step(problem.residual(unknowns))


def has_vanished(unknowns: Array, start: Array) -> Array:
    """Whether a start that was not 0 has fallen there."""
    return norm(unknowns) < epsilon(start.dtype) ** 0.75 * norm(start)


class _State(NamedTuple):
    taken: Array
    unknowns: Array
    solved: Array
    done: Array


def _iterate(problem: Collocation, start: Array, outermost: Array, steps: int) -> _State:
    lengths = np.append(0, _LENGTHS).astype(start.dtype).reshape(-1, 1, 1, 1)

    def advance(state: _State) -> _State:
        residual, tail = problem.residual(state.unknowns), tail_of(state.unknowns, outermost)
        model = _linearised(problem, state.unknowns, tail)
        trials = state.unknowns + jnp.where(lengths == 0, 0, lengths * model.step(residual))
        misses = jax.vmap(problem.residual)(trials).reshape(len(trials), -1) * model.scales
        misses = jnp.nan_to_num(abs(misses).sum(-1), nan=jnp.inf, posinf=jnp.inf)
        least, index = misses.min(), np.arange(len(trials), dtype=np.int32)
        best = trials[jnp.where(misses == least, index, len(trials)).min()]

        # What is left along a direction in which the solution slides is of the size of its tail.
        size, stalled = norm(best) * start.shape[-1] ** 0.5, 2 * least >= misses[0]
        rounding = 64 * epsilon(start.dtype) * size
        floor = jnp.maximum(rounding, jnp.minimum(tail, 1e-4) / 16 * size)
        # Residuals at rounding cannot rank the steps, but a full one still mends smooth errors.
        best = jnp.where(misses[1] <= rounding, trials[1], best)
        solved = (least <= _EXACT * size) | (stalled & (least <= floor))
        done = solved | (least >= misses[0]) | has_vanished(best, start)
        undefined = jnp.where(jnp.isfinite(residual).all(), 1, jnp.nan)
        new = _State(state.taken + 1, best * undefined, solved, done | (state.taken + 1 >= steps))
        return jax.tree.map(lambda a, b: jnp.where(state.done, a, b), state, new)

    first = _State(jnp.zeros((), jnp.int32), start, jnp.array(False), jnp.array(steps == 0))
    return while_loop(lambda state: ~state.done, advance, first)


def newton(
    problem: Collocation,
    start: Array,
    outermost: Array,
    steps: int,
    anchor: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """The solution, with the derivatives that the equation implies, and whether it is one.

    Where the equation leaves it free, its derivatives are those of `anchor(solution)`.
    """
    _, found, solved, _ = without_derivatives(lambda: _iterate(problem, start, outermost, steps))
    tail = tail_of(found, outermost)

    def invert(jacobian: Callable[[Array], Array], misses: Array) -> Array:
        damped, scales = without_derivatives(lambda: _linearised(problem, found, tail))
        inverse = factorisations.left_inverse(damped)[:, : found.size] * scales

        def refined(matrix: Array, operator: Callable[[Array], Array], target: Array) -> Array:
            answer = matmul(matrix, target.ravel())
            for _ in range(2):  # which takes out the bias of the damping
                answer += matmul(matrix, (target - operator(answer.reshape(found.shape))).ravel())
            return answer.reshape(found.shape)

        solves = (functools.partial(refined, matrix) for matrix in (inverse, inverse.T))
        return lax.custom_linear_solve(jacobian, misses, *solves)

    still = change(anchor(found))

    def residual(rest: Array) -> Array:
        return problem.residual(rest + still)

    return lax.custom_root(residual, found, lambda _, known: known, invert) + still, solved
