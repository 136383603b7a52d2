"""Steady differential equations on the plane and in space."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import Data, integer
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.settings import default_settings, under_users_settings
from jaxmt.backend.tracing import run_around, without_derivatives
from jaxmt.bases.capabilities import Refinable
from jaxmt.equations import pointwise, steady
from jaxmt.equations.grids import RESOLVED, following
from jaxmt.equations.steady import Solution
from jaxmt.kernels.arrays import is_readable, matmul
from jaxmt.kernels.powers import change
from jaxmt.tensor import arguments, axiswise, collocation, newton, symmetries, unseen_sources
from jaxmt.tensor.arguments import Bases
from jaxmt.tensor.collocation import Collocation, Equation, Term, joined, parts
from jaxmt.tensor.frequencies import Transform
from jaxmt.tensor.grids import MAX_UNKNOWNS, larger, on_larger, require_grids
from jaxmt.tensor.multipliers import Multiplier, multiplier

_MOST_FUNCTIONS = 8


class _Frequencies(NamedTuple):
    """The transform of some bases, and the symbol with a field for each function, or None."""

    transform: Transform
    rates: Array | None


@for_tuples(steady.solve)
@default_settings
def solve(
    basis: Bases,
    equation: Callable[..., Any],
    start: Data | None = None,
    *,
    order: int = 2,
    symbol: Callable[..., Any] | None = None,
    steps: int = 50,
) -> Solution:
    """A decaying u with `equation(x, y, u, grad, hess)` + symbol(−i∇)·u = 0."""
    given = require_grids(basis, "solve")
    order = integer(order, "order", 0)
    if order > 2:
        raise ValueError(
            f"With a tuple of bases, `order` is at most 2, but got {order}. Put higher derivatives "
            "in `symbol`."
        )
    steps = integer(steps, "steps", 0)
    names = [*arguments.COORDINATES[: len(given)], *["u", "grad", "hess"][: order + 1]]
    pointwise.require_arguments(equation, order, names)
    shape = arguments.sizes(given)
    (first,) = arguments.converted(given, start=np.zeros(shape, int) if start is None else start)
    if first.ndim > len(shape) + 1 or not 0 < first.size <= _MOST_FUNCTIONS * np.prod(shape):
        raise ValueError(
            f"`start` must have the shape {shape}, or a first axis for up to {_MOST_FUNCTIONS} "
            f"coupled functions, but has shape {first.shape}. For a batch, use `jax.vmap`."
        )
    arguments.require_total(first.shape, MAX_UNKNOWNS, "solve")
    bases, fields = _in_one_precision(given, first)

    own, other = (_frequencies(each, symbol, fields) for each in (given, larger(given)))
    allowed: Array | bool = True
    if symbol is not None and own.rates is not None:
        allowed = symmetries.allowed_by_symbol(symbol, Multiplier(own.rates, own.transform))

    terms = collocation.terms_of(len(bases), order)
    at_a_point = functools.partial(_at_a_point, bases, equation, terms)
    function = functools.partial(at_a_point, first.ndim > len(shape))
    example: Any = (
        *[np.zeros(1, bases[0].dtype)] * len(bases),
        *[np.zeros((len(fields), 1), fields.dtype)] * len(terms),
    )
    if start is None:
        pointwise.require_one_function(at_a_point, example, shape)
    pointwise.require_pointwise(function, example)

    static = order, steps, first.shape
    data = bases, fields, own, other, allowed
    result, solved, model = run_around(
        _solve, function, example, static, *data, differentiates=True
    )
    if not is_readable(result, solved, fields):
        return result
    if np.isnan(np.asarray(result.coeffs)).any():
        _require_finite(Collocation.of(function, order, bases, own.transform), fields)
    elif solved and result.error <= RESOLVED:
        linear = None if own.rates is None else Multiplier(own.rates, own.transform)
        coeffs = result.coeffs.reshape(fields.shape)
        unseen = unseen_sources.largest(function, example, order, bases, coeffs, linear, model)
        if steady.is_notable(unseen.error, result):
            return steady.with_unseen(result, unseen.error, arguments.named_point(unseen.point))
    steady.warn_of_solution(result, bool(solved), bool(np.asarray(fields).any()))
    return result


@jax.jit
def _in_one_precision(
    bases: Sequence[Refinable], start: Array
) -> tuple[Sequence[Refinable], Array]:
    fields = arguments.coefficients(bases, start, arguments.last_axes(bases), "start")
    fields = bases[0].in_form(fields).reshape(-1, *arguments.sizes(bases))
    return arguments.cast_all(bases, start.dtype), fields


def _frequencies(bases: Bases, symbol: Callable[..., Any] | None, fields: Array) -> _Frequencies:
    if symbol is None:
        return _Frequencies(Transform.of(bases, fields.dtype), None)
    rates, transform = multiplier(bases, fields, symbol)
    leading = rates.shape[: -len(bases)]
    if leading not in ((), (1,), (len(fields),)):
        raise ValueError(
            f"`symbol` must return one field, or one for each of the {len(fields)} functions in "
            f"`start`, but its leading axes are {leading}."
        )
    grid_shape = rates.shape[-len(bases) :]
    return _Frequencies(transform, jnp.broadcast_to(rates, (len(fields), *grid_shape)))


def _at_a_point(
    bases: Bases, equation: Callable[..., Any], terms: list[Term], coupled: bool, *values: Array
) -> Array:
    """The user's equation as an `Equation`. Unless `coupled`, its u has no axis of functions."""
    point, jet = values[: len(bases)], values[len(bases) :]
    entries = jet if coupled else [entry[0] for entry in jet]
    result = under_users_settings(equation, *point, *collocation.as_arguments(terms, entries))
    return pointwise.checked_result(bases[0], result, entries[0]).reshape(jet[0].shape)


def _require_finite(problem: Collocation, fields: Array) -> None:
    if not np.isfinite(np.asarray(fields)).all():
        raise ValueError("`start` must be finite.")
    residual = problem.residual(parts(problem.nodal.from_coefficients(fields)))
    arguments.require_finite_samples(joined(residual), problem.nodal.grid, "equation")


def _following_at_nodes(basis: Refinable, unitary: Array) -> Array:
    """`following` for nodal values, which `unitary` makes from coefficients."""
    moved = unitary + matmul(following(basis), unitary)
    return change(matmul(jax.lax.stop_gradient(unitary).conj().T, moved))


def _solve(
    equation: Equation,
    order: int,
    steps: int,
    shape: tuple[int, ...],
    bases: Sequence[Refinable],
    fields: Array,
    own: _Frequencies,
    other: _Frequencies,
    allowed: Array,
) -> tuple[Solution, Array, newton.Model]:
    """The solution, whether it solves the equation at the nodes, and the other grid's model."""
    problem = Collocation.of(equation, order, bases, *own, allowed)
    corrections = list(map(_following_at_nodes, bases, problem.nodal.unitaries))

    def same_function(unknowns: Array) -> Array:
        values = joined(unknowns)
        for k in range(len(bases)):
            values += axiswise.contract_one(values, corrections, k)
        return parts(values)

    start = parts(problem.nodal.from_coefficients(fields))
    outcome = newton.newton(problem, start, steps, same_function)
    found = problem.nodal.to_coefficients(joined(outcome.unknowns))

    def on_the_other_grid() -> tuple[Array, newton.Model]:
        wide, coeffs = on_larger(bases, found)
        check = Collocation.of(equation, order, wide, *other, allowed)
        return newton.remaining_error(check, parts(check.nodal.from_coefficients(coeffs)))

    error, model = without_derivatives(on_the_other_grid)
    error = jnp.maximum(error + outcome.push, ~outcome.solved)
    error = jnp.where(outcome.vanished, 0, error)
    coeffs = jnp.where(outcome.vanished, change(found), found).reshape(shape)
    converged = outcome.solved & ~outcome.vanished & (error <= RESOLVED)
    return Solution(coeffs, error, converged), outcome.solved, model
