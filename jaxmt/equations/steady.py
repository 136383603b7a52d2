"""Steady differential equations on the whole line."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.conversion import Data, integer
from jaxmt.arguments.functions import require_finite_samples
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.backend.tracing import run_around, without_derivatives
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Refinable
from jaxmt.calculus.multipliers import Multiplier, multiplier
from jaxmt.equations import newton, pointwise, unseen_sources
from jaxmt.equations.collocation import Collocation, Equation, collocate, joined, parts
from jaxmt.equations.grids import MAX_SIZE, RESOLVED, following, other_grid, require_grid
from jaxmt.kernels.arrays import complex_dtype, is_readable, matmul
from jaxmt.kernels.powers import change
from jaxmt.operation import coefficients, convert

_MAX_ORDER = 8


class Solution(NamedTuple):
    """The result of `solve`.

    Attributes:
        coeffs: Of the shape of `start`.
        error: An estimate of the relative L² error: the change at a size larger by a quarter,
            of the function that changes most. It is at least 1 if the iteration found no solution.
            In the far corners of the plane or of space, the change is measured against the peak.
        converged: Whether the iteration ended at a solution, that error is at most 1e-3, and a
            start that was not 0 did not fall to 0.
    """

    coeffs: Array
    error: Array
    converged: Array


jax.export.register_namedtuple_serialization(Solution, serialized_name="jaxmt.Solution")


@takes_tuples
@default_settings
def solve(
    basis: Basis,
    equation: Callable[..., Any],
    start: Data | None = None,
    *,
    order: int = 2,
    symbol: Callable[[Array], Any] | None = None,
    steps: int = 50,
) -> Solution:
    """A decaying u with `equation(x, u, u′, …)` + symbol(−i∂ₓ)·u = 0, by Newton's method.

    A step takes O((functions × size)³) time, and a linear equation needs one or two. Derivatives
    reach the basis and all that the functions close over, and hold if `converged`. A solution
    that is free to slide or to turn its phase stays near its start, and its derivatives leave
    that freedom out. An eager call issues `AccuracyWarning` unless it converges to a u that is
    not 0. It also tries the equation between and beyond the nodes, which a traced call does not.

    With a tuple of bases, the call is `equation(x, y, u, grad, hess)`, cut off after `order` ≤ 2.
    `grad[i]` and `hess[i][j]` are partial derivatives. Each step is then solved by GMRES.

    Args:
        basis: `MalmquistTakenaka`, `MultiPole` or `Hermite`. A complex equation needs the complex
            form.
        equation: Acts point by point, linear or not, and returns an array like u.
        start: Coefficients of shape (size,), or (functions, size) for coupled unknowns, whose
            rows are then those of u. It is 0 by default. For independent problems, use `jax.vmap`.
        order: How many derivatives `equation` gets, up to 8.
        symbol: A Fourier multiplier, as for `evolve`. It may have a row for each function.
        steps: At most this many.

    Returns:
        The coefficients, an estimate of their error, and whether they can be trusted.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=3j, real=True)
    >>> start = jaxmt.expand(basis, lambda x: 1.5 * jnp.exp(-(x**2) / 2))
    >>> soliton = jaxmt.solve(basis, lambda x, u, ux, uxx: uxx - u + u**3, start)
    >>> print(jaxmt.evaluate(basis, soliton.coeffs, 0.0).round(4), soliton.converged)  # √2
    1.4142 True
    """
    grid = require_grid(basis, "solve")
    order = integer(order, "order", 0, _MAX_ORDER)
    steps = integer(steps, "steps", 0)
    pointwise.require_arguments(equation, order, ["x", *("u" + "x" * k for k in range(order + 1))])
    (given,) = convert(basis, start=np.zeros(basis.size, int) if start is None else start)
    if given.ndim > 2 or not 0 < given.size <= 4 * MAX_SIZE:
        raise ValueError(
            f"`start` must have the shape (size,) or (functions, size), with at most "
            f"{4 * MAX_SIZE} numbers, but has shape {given.shape}. For a batch, use `jax.vmap`."
        )
    sizes = grid, other_grid(grid, 0.25)
    grid, rows = _in_one_precision(grid, given)
    symbols = [_multiplier(each, symbol, rows) for each in sizes]
    at_a_point = functools.partial(pointwise.at_a_point, grid, equation)
    function = functools.partial(at_a_point, given.ndim == 2)
    kind = grid.dtype if grid.real else complex_dtype(grid.dtype)
    example: Any = np.zeros(1, grid.dtype), np.zeros((order + 1, len(rows), 1), kind)
    if start is None:
        pointwise.require_one_function(at_a_point, example, (basis.size,))
    pointwise.require_pointwise(function, example)

    static = order, steps, given.shape
    result, solved, magnitudes = run_around(
        _solve, function, example, static, grid, rows, symbols, differentiates=True
    )
    if not is_readable(result, solved, rows):
        return result
    if np.isnan(np.asarray(result.coeffs)).any():
        _require_finite(collocate(function, [grid], order, [None])[0], rows)
    elif solved and result.error <= RESOLVED:
        data = grid, result.coeffs.reshape(rows.shape), symbols[0], magnitudes
        unseen = unseen_sources.largest(function, example, *data)
        if is_notable(unseen.value, result):
            return with_unseen(result, unseen.value, f"x = {unseen.x:.4g}")
    warn_of_solution(result, bool(solved), bool(np.asarray(rows).any()))
    return result


def is_notable(unseen: float, result: Solution) -> bool:
    """Whether the error that a survey found counts. It is rough, so it must say far more."""
    return unseen > max(RESOLVED, 10 * float(result.error))


def with_unseen(result: Solution, unseen: float, where: str) -> Solution:
    """Warn of the error that a survey found, and put it in the result."""
    warn(
        f"The solution fails the equation near {where}, where the nodes miss a feature of it. Use "
        "a larger size, move λ, or give a `MultiPole` a pole there."
    )
    error = jnp.full_like(result.error, min(unseen, 1))
    return Solution(result.coeffs, error, jnp.zeros_like(result.converged))


@jax.jit
def _in_one_precision(basis: Refinable, start: Array) -> tuple[Refinable, Array]:
    rows = basis.in_form(coefficients(basis, start, -1, "start"))
    return basis.cast(start.dtype), rows.reshape(-1, basis.size)


def _multiplier(
    basis: Basis, symbol: Callable[[Array], Any] | None, rows: Array
) -> Multiplier | None:
    if symbol is None:
        return None
    linear = multiplier(basis, rows.dtype, symbol)
    functions = len(rows)
    if linear.rates.shape[:-1] not in ((), (1,), (functions,)):
        raise ValueError(
            f"`symbol` must return one row, or one for each of the {functions} functions in "
            f"`start`, but its leading axes are {linear.rates.shape[:-1]}."
        )
    return linear


def _require_finite(problem: Collocation, rows: Array) -> None:
    if not np.isfinite(np.asarray(rows)).all():
        raise ValueError("`start` must be finite.")
    require_finite_samples(joined(problem.residual(parts(rows))), problem.x, "equation")


def warn_of_solution(result: Solution, solved: bool, started: bool) -> None:
    """Warn unless the result has converged to a u that is not 0."""
    if not np.asarray(result.coeffs).any() and solved:
        warn(
            f"`solve` {'fell to' if started else 'stayed at'} u = 0, which solves this equation. "
            "For another solution, pass a `start` that is nearer to it, and often larger."
        )
    elif not solved:
        warn(
            "Newton's method did not reach a solution. There may be none that decays. Otherwise "
            "pass a better `start`, more `steps`, or a basis that resolves it."
        )
    elif not result.converged:
        warn(
            f"The solution changes by {float(result.error):.1g} of its norm at another size. "
            "Either the equation has none that decays, or the basis is too small or badly placed."
        )


def _solve(
    equation: Equation,
    order: int,
    steps: int,
    shape: tuple[int, ...],
    basis: Refinable,
    rows: Array,
    symbols: list[Multiplier | None],
) -> tuple[Solution, Array, Array]:
    """The solution, whether it solves the equation at the nodes, and its functions' magnitudes."""
    other = other_grid(basis, 0.25)
    problem, check = collocate(equation, [basis, other], order, symbols)

    correction = following(basis)

    def same_function(unknowns: Array) -> Array:
        return unknowns + parts(matmul(joined(unknowns), correction))

    outcome = newton.newton(problem, parts(rows), steps, same_function)
    found = outcome.unknowns
    solved = outcome.solved
    vanished = outcome.vanished

    def on_the_other_grid() -> tuple[Array, Array]:
        unknowns, softest = (basis.resize(a, other.size)[1] for a in (found, outcome.softest))
        return newton.remaining_error(check, unknowns, softest, outcome.is_free)

    error, magnitudes = without_derivatives(on_the_other_grid)
    error = jnp.where(vanished, 0, jnp.maximum(error, ~solved))
    coeffs = jnp.where(vanished, change(joined(found)), joined(found)).reshape(shape)
    converged = solved & ~vanished & (error <= RESOLVED)
    return Solution(coeffs, error, converged), solved, magnitudes
