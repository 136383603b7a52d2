"""Linear systems with a band matrix, by Gaussian elimination with row pivoting.

The sweeps are serial: over single columns here, and over panels of them in `band_panels`.
Parallel reductions mix large rows into small ones, and so lose every digit on matrices as graded
as a power of the derivative.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend import platforms
from jaxmt.backend.deferred import lapack
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.loops import scan, vary_like
from jaxmt.backend.shards import may_be_sharded
from jaxmt.kernels import band_panels
from jaxmt.kernels.arrays import (
    epsilon,
    first_largest,
    matmul,
    pad,
    quotient,
    scrambled_signs,
    squared,
)
from jaxmt.kernels.band_panels import Panels
from jaxmt.kernels.bands import Bands, apply, dense, stack, transpose

_NARROWEST = 16  # Panels of this width take about as much memory as the sweep.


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
    lower = max(0, -min(bands))
    upper = max(0, max(bands))
    rows = jnp.pad(stack(bands, -lower, upper).rows.T, ((0, lower), (0, 0)))
    # Each row that is waiting starts at the column to eliminate.
    first = jax.vmap(jnp.roll)(rows[:lower], jnp.arange(-lower, 0, dtype=jnp.int32))

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        waiting, removed = carry  # `removed` sums the sizes of all that was subtracted from them
        work = jnp.vstack([waiting, row])
        choice = first_largest(abs(work[:, 0].real) + abs(work[:, 0].imag))
        pivot, rest = _swap(work, choice)
        cancelled, removed = _swap(jnp.pad(removed, ((0, 1), (0, 0))), choice)
        multipliers = rest[:, 0] / pivot[0]
        change = multipliers[:, None] * pivot
        carry = pad(rest - change, -1, 1), pad(removed + abs(change), -1, 1)
        lost = abs(pivot[0]) <= 4 * epsilon(row.dtype) * cancelled[0]
        row_of_u = jnp.where(lost, jnp.nan, pivot)
        # One output, since three make the loop several times as slow on a CPU with jaxlib 0.12.
        return carry, jnp.concatenate([choice.astype(row.dtype)[None], multipliers, row_of_u])

    _, packed = scan(step, (first, jnp.zeros_like(first.real)), rows[lower:])
    swaps = packed[:, 0].real.astype(jnp.int32)
    return Factors(swaps, multipliers=packed[:, 1 : lower + 1], upper=packed[:, lower + 1 :])


@jax.jit
def substitute(factors: Factors, rhs: Array) -> Array:
    """Solve along the last axis with the result of `factorise`."""
    lower = factors.multipliers.shape[1]
    width = factors.upper.shape[1]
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


AnyFactors = Factors | Panels | None
"""A diagonal matrix needs none."""


def _solve(bands: Bands, factors: AnyFactors, rhs: Array) -> Array:
    if factors is None:
        return rhs / bands[0]
    if isinstance(factors, Panels):
        return band_panels.substitute(factors, rhs)
    if not set(bands) <= {-1, 0, 1}:
        return substitute(factors, rhs)

    def tridiagonal(rhs: Array) -> Array:
        diagonals = [bands.get(k, 0) + jnp.zeros(rhs.shape[-1], rhs.dtype) for k in (-1, 0, 1)]
        if may_be_sharded(rhs):  # JAX's solver can share out a batch, but not its columns
            return substitute(factors, rhs)
        columns = rhs.reshape(math.prod(rhs.shape[:-1]), rhs.shape[-1]).T
        diagonals = vary_like(diagonals, lambda: rhs)
        (solved,) = lapack(
            lambda d, b: lax.linalg.tridiagonal_solve(d[0], d[1], d[2], b), diagonals, columns
        )
        return solved.T.reshape(rhs.shape)

    # On a TPU, JAX's solver does not pivot.
    return platforms.branch(tridiagonal, lambda rhs: substitute(factors, rhs), rhs)


def _solve_roughly(bands: Bands, factors: AnyFactors, rhs: Array) -> Array:
    """`_solve`, for a correction or an estimate."""
    if isinstance(factors, Panels) and factors.inverse is not None:
        return matmul(rhs, factors.inverse.T)
    return _solve(bands, factors, rhs)


def _three_steps(bands: Bands, factors: AnyFactors, rhs: Array) -> tuple[Array, Array, Array]:
    """The first solution, the refined one, and the largest entry of each step to that."""
    if isinstance(factors, Panels) and factors.inverse is not None:  # small, so all are products
        matrix = dense(bands)
        solution = _solve(bands, factors, rhs)
        steps = [solution]
        for _ in range(2):
            steps.append(_solve_roughly(bands, factors, rhs - matmul(solution, matrix.T)))
            solution += steps[-1]
        return steps[0], solution, jnp.stack([abs(step).max(-1) for step in steps])

    def improve(x: Array, first: Array) -> tuple[Array, Array]:
        step = _solve(bands, factors, rhs - jnp.where(first, 0, apply(bands, x)))
        return x + step, step

    refined, stacked = scan(improve, jnp.zeros_like(rhs), np.arange(3) == 0)
    return stacked[0], refined, abs(stacked).max(-1)


def _refine(bands: Bands, factors: AnyFactors, rhs: Array) -> tuple[Array, Array]:
    """The solution after two steps of refinement, and the relative error that they show."""
    unrefined, refined, sizes = _three_steps(bands, factors, rhs)
    peak, first, second = sizes[..., None]
    # Refinement mends badly scaled rows. Where it does not converge, it only adds noise.
    solution = jnp.where(second < first / 64, refined, unrefined)
    return solution, quotient(jnp.minimum(first, second), peak)


def panel_width(bands: Bands, context: LoweringContext) -> int | None:
    """The widest panel that all the matrices of a batch have room for, or None for the sweep."""
    if context.matrices >= context.forms.sweep_batch:
        return None
    size = len(bands[min(bands)])
    reach = max(bands) - min(bands)
    if size <= context.forms.dense_solve and context.has_room_for(size * size):
        return size
    width = platforms.PANEL
    while width > _NARROWEST and not context.has_room_for(size * (width + reach)):
        width //= 2
    return width


class Solver(NamedTuple):
    """A matrix, and the frozen factors of it and of its transpose, for a loop to share."""

    bands: Bands
    direct: tuple[Bands, AnyFactors]
    adjoint: tuple[Bands, AnyFactors]

    @classmethod
    def of(cls, bands: Bands, panel: int | None = None) -> "Solver":
        """Factor the matrix, by panels of this width or else by a sweep."""

        def factors(matrix: Bands) -> AnyFactors:
            if set(matrix) == {0}:
                return None
            return factorise(matrix) if panel is None else band_panels.factorise(matrix, panel)

        matrix = lax.stop_gradient(bands)
        transposed = transpose(matrix)
        direct = factors(matrix)
        adjoint = factors(transposed)
        if (
            isinstance(direct, Panels)
            and isinstance(adjoint, Panels)
            and direct.inverse is not None
        ):
            adjoint = adjoint._replace(inverse=direct.inverse.T)  # so only a gradient factors twice
        return cls(bands, (matrix, direct), (transposed, adjoint))

    def _for(self, rhs: Array) -> tuple["Solver", Array]:
        """Both, with the type that the solution will have."""
        rhs = rhs + jnp.zeros_like(apply(self.direct[0], rhs))
        return vary_like(self, lambda: rhs), rhs

    def __call__(self, rhs: Array, refine: bool = False) -> Array:
        """Solve along the last axis in O(n). Derivatives and the transpose are solves too."""
        (bands, direct, adjoint), rhs = self._for(rhs)
        method: Callable[..., Array] = (lambda *args: _refine(*args)[0]) if refine else _solve
        return lax.custom_linear_solve(
            lambda x: apply(bands, x),
            rhs,
            lambda _, b: method(*direct, b),
            lambda _, b: method(*adjoint, b),
        )

    def with_error(self, rhs: Array) -> tuple[Array, Array]:
        """The refined solution, with no derivatives, and the relative error of each row."""
        solver, rhs = self._for(rhs)
        return _refine(*solver.direct, rhs)

    def is_regular(self) -> Array:
        """False for a singular matrix, even if rounding has kept its pivots from zero.

        Rounding the entries could then change a solution by its whole size. A graded matrix
        does that only to a right side that is large in its large rows, so this one is not.
        """
        frozen = lax.stop_gradient(self)
        sizes = jax.tree.map(jnp.abs, frozen.bands)
        rows = apply(sizes, jnp.ones_like(sizes[min(sizes)]))
        signs = scrambled_signs(len(rows), rows.dtype)
        frozen, rhs = frozen._for(signs * quotient(rows.min(), rows) ** 2 * rows.min())
        x = _solve_roughly(*frozen.direct, rhs)
        x /= abs(x).max()
        # x·conj x changes by this times ΔA·x.
        influence = abs(_solve_roughly(*frozen.adjoint, x.conj()))
        changes = epsilon(x.dtype) * influence * apply(sizes, abs(x))  # one for each row
        return (changes**2).sum() ** 0.5 <= squared(x).sum()
