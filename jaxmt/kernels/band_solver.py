"""Linear systems with a band matrix, by Gaussian elimination with row pivoting.

The sweeps are serial. Parallel reductions mix large rows into small ones, and so lose every
digit on matrices as graded as a power of the derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.loops import scan, vary_like
from jaxmt.kernels.arrays import epsilon, pad, squared
from jaxmt.kernels.bands import Bands, apply, stack, transpose


class Factors(NamedTuple):
    """For each column: the row swapped into it, the multipliers below, and the row of U."""

    swaps: Array
    multipliers: Array
    upper: Array


def _swap(rows: Array, choice: Array) -> tuple[Array, Array]:
    """The chosen one of the rows, and the others with the first in its place."""
    chosen = (jnp.arange(len(rows), dtype=jnp.int32) == choice).reshape(-1, *[1] * (rows.ndim - 1))
    return jnp.where(chosen, rows, 0).sum(0), jnp.where(chosen, rows[:1], rows)[1:]


@jax.jit
def factorise(bands: Bands) -> Factors:
    """The LU factors. A pivot that is zero to within its own rounding becomes NaN."""
    lower, upper = max(0, -min(bands)), max(0, max(bands))
    rows = jnp.pad(stack(bands, -lower, upper).rows.T, ((0, lower), (0, 0)))
    # Each row that is waiting starts at the column to eliminate.
    first = jax.vmap(jnp.roll)(rows[:lower], jnp.arange(-lower, 0, dtype=jnp.int32))

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Factors]:
        work, removed = jnp.vstack([carry[0], row]), jnp.pad(carry[1], ((0, 1), (0, 0)))
        choice = (abs(work[:, 0].real) + abs(work[:, 0].imag)).argmax().astype(jnp.int32)
        (pivot, rest), (cancelled, removed) = _swap(work, choice), _swap(removed, choice)
        multipliers = rest[:, 0] / pivot[0]
        change = multipliers[:, None] * pivot
        carry = pad(rest - change, -1, 1), pad(removed + abs(change), -1, 1)
        lost = abs(pivot[0]) <= 4 * epsilon(row.dtype) * cancelled[0]
        return carry, Factors(choice, multipliers, jnp.where(lost, jnp.nan, pivot))

    return scan(step, (first, jnp.zeros_like(first.real)), rows[lower:])[1]


@jax.jit
def substitute(factors: Factors, rhs: Array) -> Array:
    """Solve along the last axis with the result of `factorise`."""
    lower, width = factors.multipliers.shape[1], factors.upper.shape[1]
    rhs = jnp.moveaxis(pad(rhs.astype(jnp.result_type(rhs, factors.upper)), 0, lower), -1, 0)
    batch = (slice(None), *[None] * (rhs.ndim - 1))

    def down(waiting: Array, terms: tuple[Array, ...]) -> tuple[Array, Array]:
        choice, multipliers, entry = terms
        pivot, rest = _swap(jnp.concatenate([waiting, entry[None]]), choice)
        return rest - multipliers[batch] * pivot, pivot

    def up(known: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        row, entry = terms
        unknown = (entry - (row[1:][batch] * known).sum(0)) / row[0]
        return jnp.concatenate([unknown[None], known])[:-1], unknown

    reduced = scan(down, rhs[:lower], (factors.swaps, factors.multipliers, rhs[lower:]))[1]
    beyond = jnp.repeat(jnp.zeros_like(reduced[:1]), width - 1, 0)
    return jnp.moveaxis(scan(up, beyond, (factors.upper, reduced), reverse=True)[1], 0, -1)


def _solve(bands: Bands, factors: Factors | None, rhs: Array) -> Array:
    if factors is None:
        return rhs / bands[0]
    if not set(bands) <= {-1, 0, 1}:
        return substitute(factors, rhs)

    def lapack(rhs: Array) -> Array:
        dl, d, du = (bands.get(offset, 0) + jnp.zeros_like(rhs) for offset in (-1, 0, 1))
        return lax.linalg.tridiagonal_solve(dl, d, du, rhs[..., None])[..., 0]

    # On a TPU, JAX's solver does not pivot.
    return lax.platform_dependent(rhs, cpu=lapack, default=lambda rhs: substitute(factors, rhs))


def solver(bands: Bands) -> Callable[[Array], Array]:
    """A function that solves along the last axis in O(n), differentiated by the adjoint solve.

    The factorisation happens here, so that a loop which calls the function shares it.
    """
    frozen = lax.stop_gradient(bands)
    factored = [(m, None if set(m) == {0} else factorise(m)) for m in (frozen, transpose(frozen))]

    def solve(rhs: Array) -> Array:
        rhs = rhs + jnp.zeros_like(apply(frozen, rhs))  # the type that the solution will have
        live, (direct, adjoint) = vary_like((bands, factored), lambda: rhs)
        return lax.custom_linear_solve(
            lambda x: apply(live, x),
            rhs,
            lambda _, b: _solve(*direct, b),
            lambda _, b: _solve(*adjoint, b),
        )

    return solve


def solve_and_judge(bands: Bands, rhs: Array) -> tuple[Array, Array]:
    """The solution, and an estimate of the relative error of each row.

    A row is NaN if rounding the entries could change it by its whole size, which is how a
    singular matrix shows when rounding has kept its pivots from zero.
    """
    solution = solver(bands)(rhs)
    frozen, rhs, x = lax.stop_gradient((bands, rhs, solution))
    solve, peak = solver(frozen), abs(x).max(-1, keepdims=True)
    peak = jnp.where(peak == 0, 1, peak)

    def refine(x: Array, _: Array) -> tuple[Array, Array]:
        step = solve(rhs - apply(frozen, x))
        return x + step, step

    # Refinement mends badly scaled rows. Where it does not converge, it only adds noise.
    steps = scan(refine, x, jnp.arange(2, dtype=jnp.int32))[1]
    first, second = abs(steps).max(-1, keepdims=True) / peak
    converges = second < first / 64
    solution += jnp.where(converges, steps.sum(0), 0)

    x = x / peak  # To first order, x·conj(x) changes by influence·(ΔA·x).
    influence = abs(solver(transpose(frozen))(x.conj()))
    worst = (influence * apply(jax.tree.map(jnp.abs, frozen), abs(x))).sum(-1)
    regular = epsilon(x.dtype) * worst <= squared(x).sum(-1) / 2
    return solution * jnp.where(regular[..., None], 1, jnp.nan), jnp.minimum(first, second)
