"""Newton's method for a collocated equation whose solution may be free to slide."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.loops import while_loop
from jaxmt.backend.overflow import call_safely
from jaxmt.backend.tracing import without_derivatives
from jaxmt.equations.collocation import Collocation
from jaxmt.equations.linearised import Linearised, first_guess, linearise
from jaxmt.kernels.arrays import epsilon, quotient, row_norms, scrambled_signs
from jaxmt.kernels.powers import change

_LENGTHS = np.array([0, *0.5 ** np.arange(8), np.inf])
"""The line search tries all of these at once. The last stands for the longest that is trusted."""

# Along a soft direction the solution lies in a curved valley, where any useful step raises the
# residual for a while. So once that is below this fraction of its terms, ...
_NEAR = 1e-3
# ... a step is taken whatever it does to the residual, up to this fraction of the solution.
_TRUSTED = 0.1

# An iterate's error blurs the stiffness of a direction by about this multiple of itself. Only
# directions that are far softer than ordinary ones are left out for that.
_BLUR = 30
_MOST_BLUR = 1e-2

_FAST = 0.1  # A second step with the same Jacobian is taken if it is this much shorter.


def _norms(values: Array) -> Array:
    """That of each function, from the shape (..., functions, parts, size).

    It is the sum of all sizes, which cannot underflow as squares would.
    """
    return abs(values).sum((-2, -1))


def _outermost(problem: Collocation, unknowns: Array) -> Array:
    return jnp.broadcast_to(problem.outermost, unknowns.shape).ravel()


def _linearised(problem: Collocation, unknowns: Array, softest: Array) -> Linearised:
    guess = softest.reshape(len(softest), -1)
    return linearise(
        problem.jacobian(unknowns), len(unknowns), _outermost(problem, unknowns), guess
    )


def _solved_for(model: Linearised, residuals: Array) -> Array:
    """`model.solve`, for arrays of the shape (..., functions, parts, size)."""
    return model.solve(residuals.reshape(*residuals.shape[:-3], -1)).reshape(residuals.shape)


def _relative_sizes(model: Linearised, unknowns: Array) -> Array:
    """For each function, its terms over the largest function's, in the equation where it has most.

    A function with a small relative size is mostly the others' error. So its own errors count
    against its norm over that size.
    """
    functions = len(unknowns)
    if functions == 1:
        return jnp.ones(1, unknowns.dtype)
    entries = model.sizes * abs(unknowns).ravel() * model.row_scales[:, None]
    terms = entries.reshape(functions, -1, functions, unknowns[0].size).sum((1, 3))
    return quotient(terms, terms.max(1, keepdims=True)).max(0)


def remaining_error(
    problem: Collocation, unknowns: Array, softest: Array, is_free: Array
) -> tuple[Array, Array]:
    """The largest relative L² change of any function in one more step, and the norms for that.

    This is for the `Outcome` on another grid, which also tells the directions that may be free.
    """
    model = _linearised(problem, unknowns, softest)._replace(is_free=is_free)
    residual = problem.residual(unknowns)

    def lengths(values: Array) -> Array:
        return row_norms(values.reshape(len(values), -1))[:, 0]

    def error(model: Linearised) -> Array:
        moved = lengths(_solved_for(model, residual))
        return quotient(moved, jnp.where(magnitudes > 0, magnitudes, moved)).max()

    # A direction that is stiffer than the error can explain is only soft, and so it counts.
    magnitudes = quotient(lengths(unknowns), _relative_sizes(model, unknowns))
    is_free &= model.loosened(_BLUR * error(model)).is_free
    return error(model._replace(is_free=is_free)), magnitudes


class Outcome(NamedTuple):
    """The state of the iteration.

    Attributes:
        unknowns: The iterate.
        solved: Whether it is a solution, to rounding.
        vanished: Whether it has fallen from a start that was not 0 to the solution u = 0.
        softest: The softest directions of the Jacobian, each shaped like the iterate.
        is_free: Which of those it can slide in.
        error: An estimate of its relative distance from a solution.
        streak: For how many steps in a row that has been rounding.
        taken: The number of steps.
        done: Whether to stop.
    """

    unknowns: Array
    solved: Array
    vanished: Array
    softest: Array
    is_free: Array
    error: Array
    streak: Array
    taken: Array
    done: Array


class _Trial(NamedTuple):
    """The result of a line search."""

    length: Array
    residual: Array
    zero_solves: Array
    """Whether u = 0 is a solution. It is tried here so that the equation compiles only once."""


def _line_search(problem: Collocation, model: Linearised, unknowns: Array, step: Array) -> _Trial:
    """The length that leaves the least residual, or near a solution the longest that is trusted."""
    size, stride = abs(jnp.stack([unknowns, step]).reshape(2, -1) / model.units).sum(-1)
    trusted = jnp.minimum(quotient(_TRUSTED * size, stride), 1)
    # Under `vmap` along an explicit mesh axis, JAX could not append it to a constant.
    lengths = jnp.where(np.isinf(_LENGTHS), trusted, _LENGTHS.astype(step.dtype))
    factors = lengths.reshape(-1, 1, 1, 1)
    trials = unknowns + jnp.where(factors > 0, factors * step, 0)
    residuals = jax.vmap(problem.residual)(jnp.pad(trials, [(0, 1)] + [(0, 0)] * 3))
    stacked = residuals[:-1]
    at_zero = residuals[-1]

    merits = abs(stacked.reshape(len(lengths), -1) * model.row_scales).sum(-1)
    merits = jnp.nan_to_num(merits, nan=jnp.inf, posinf=jnp.inf)
    best = jnp.where(merits == merits.min(), lengths, 0).max()
    is_near = merits[0] <= _NEAR * (model.terms(unknowns.ravel()) * model.row_scales).sum()
    length = jnp.where(is_near & (merits[-1] < jnp.inf), jnp.maximum(best, trusted), best)
    residual = jnp.where(factors == length, stacked, -jnp.inf).max(0)  # those of one length agree
    return _Trial(length, residual, ~at_zero.any())


def _advance(problem: Collocation, start: Array, steps: int, state: Outcome) -> Outcome:
    """One step of Newton's method, and a second with the same Jacobian."""
    eps = epsilon(start.dtype)
    before = problem.residual(state.unknowns)
    exact = _linearised(problem, state.unknowns, state.softest)
    model = exact.loosened(jnp.minimum(_BLUR * state.error, _MOST_BLUR))
    step = -_solved_for(model, before)
    length, after, zero_solves = _line_search(problem, model, state.unknowns, step)
    moved = state.unknowns + jnp.where(length > 0, length * step, 0)

    # The iterate has settled if the next step is one that rounding alone could cause.
    rounding = eps * scrambled_signs(start.size, start.dtype) * model.terms(moved.ravel())
    correction, noise = _solved_for(model, jnp.stack([-after, rounding.reshape(moved.shape)]))
    left, floor, stride = _norms(jnp.stack([correction, noise, step]))
    size = quotient(_norms(moved), _relative_sizes(model, moved))
    # The equation's own rounding may be larger, and then the steps cease to shrink.
    has_stalled = (2 * left >= stride) & (left <= eps**0.5 * size)
    settled = ((left <= 8 * jnp.maximum(floor, eps * size)) | has_stalled).all()
    solved = settled & model.is_consistent(after.ravel(), moved.ravel(), _outermost(problem, start))
    contraction = quotient(left, stride)
    unknowns = moved + jnp.where(settled | (contraction < _FAST).all(), correction, 0)
    unknowns *= jnp.where(jnp.isfinite(before).all(), 1, jnp.nan)

    # Newton's method nears 0 faster and faster, but a small solution at a steady rate.
    now, last, first = _norms(jnp.stack([moved, state.unknowns, start])).sum(-1)
    vanished = zero_solves & (now < eps**0.75 * first) & (100 * now < last)

    # A slide shows only in the Jacobian at a solution, and this one may still hide it. Or it may
    # have passed a soft direction for one. Either takes one more step to polish the iterate, and
    # at most a last one with no allowance for its error.
    blur = jnp.minimum(contraction, quotient(stride, size)).max()
    is_clear = (exact.loosened(_BLUR * blur).is_free <= model.is_free).all()
    is_exact = (model.is_free == exact.is_free).all()
    streak = jnp.where(settled, state.streak + 1, 0)
    error = jnp.where((streak == 2) | ~(length > 0), 0, quotient(left, size).max())

    is_final = (settled & is_clear & (solved | is_exact)) | (streak == 3)
    is_stuck = (~settled & ~(length > 0) & is_exact) | ~jnp.isfinite(unknowns).all()
    return Outcome(
        unknowns=unknowns,
        solved=solved | vanished,
        vanished=vanished,
        softest=model.right.reshape(state.softest.shape),
        is_free=model.is_free,
        error=error,
        streak=streak,
        taken=state.taken + 1,
        done=is_final | is_stuck | vanished | (state.taken + 1 >= steps),
    )


def _iterate(problem: Collocation, start: Array, steps: int) -> Outcome:
    # This adds 0, but gives a shared start any `vmap` axis that the equation has. Along an explicit
    # mesh axis, JAX could not otherwise stack it with the steps.
    start = start + change(problem.residual(start))

    def advance(state: Outcome) -> Outcome:
        new = _advance(problem, start, steps, state)
        return jax.tree.map(lambda old, value: jnp.where(state.done, old, value), state, new)

    softest = first_guess(start.shape, problem.poles, start.dtype)
    initial = Outcome(
        unknowns=start,
        solved=jnp.array(False),
        vanished=jnp.array(False),
        softest=softest,
        is_free=jnp.zeros(len(softest), bool),
        error=jnp.ones((), start.dtype),
        streak=jnp.zeros((), jnp.int32),
        taken=jnp.zeros((), jnp.int32),
        done=jnp.array(steps == 0),
    )
    return while_loop(lambda state: ~state.done, advance, initial)


def implicit(
    problem: Any,
    found: Array,
    invert: Callable[..., Array],
    same_function: Callable[[Array], Array],
) -> Array:
    """A solution of either kind of collocation, with the derivatives that its equation implies.

    `invert` leaves out the slides, which it holds fixed. So that they do not move with the basis,
    the root is sought in the basis as it is now. `same_function` takes it to the one that moves.
    """
    safe = problem._replace(equation=functools.partial(call_safely, problem.equation))

    def residual(unknowns: Array) -> Array:
        return safe.residual(same_function(unknowns))

    return same_function(lax.custom_root(residual, found, lambda _, known: known, invert))


def newton(
    problem: Collocation, start: Array, steps: int, same_function: Callable[[Array], Array]
) -> Outcome:
    """The iteration's outcome, whose unknowns have the derivatives that the equation implies."""
    outcome = without_derivatives(lambda: _iterate(problem, start, steps))
    found = outcome.unknowns

    def invert(jacobian: Callable[[Array], Array], residual: Array) -> Array:
        model = without_derivatives(lambda: _linearised(problem, found, outcome.softest))

        def refined(solve: Callable[[Array], Array]) -> Callable[..., Array]:
            def run(operator: Callable[[Array], Array], target: Array) -> Array:
                answer = solve(target.ravel()).reshape(found.shape)
                return answer + solve((target - operator(answer)).ravel()).reshape(found.shape)

            return run

        solves = refined(model.solve), refined(model.solve_transposed)
        return lax.custom_linear_solve(jacobian, residual, *solves)

    return outcome._replace(unknowns=implicit(problem, found, invert, same_function))
