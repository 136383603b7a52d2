"""Linear systems with a band matrix."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.kernels.arrays import pad_to, squared
from jaxmt.kernels.bands import Bands, apply, transpose
from jaxmt.kernels.loops import scan, vary_like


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


def _solve(bands: Bands, factors: Any, rhs: Array) -> Array:
    if factors is None:
        return rhs / bands[0]

    def parallel(rhs: Array) -> Array:
        lower = max(0, -min(bands))
        first = substitute(factors, rhs, lower)
        return first + substitute(factors, rhs - apply(bands, first), lower)

    if not set(bands) <= {-1, 0, 1}:
        return parallel(rhs)

    def lapack(rhs: Array) -> Array:
        dl, d, du = (bands.get(offset, 0) + jnp.zeros_like(rhs) for offset in (-1, 0, 1))
        return lax.linalg.tridiagonal_solve(dl, d, du, rhs[..., None])[..., 0]

    # On a TPU, JAX's solver is a serial loop with no pivoting.
    return lax.platform_dependent(rhs, cpu=lapack, default=parallel)


def _eliminate(columns: Array) -> Array:
    """For a stack (m, w, count) of tall matrices C, the T (m, m, count) with T·C = [I; 0].

    Its last m − w rows are orthonormal, which is what makes the reduction stable.
    """
    height, width, count = columns.shape
    identity = jnp.broadcast_to(
        jnp.eye(height, dtype=columns.dtype)[..., None], (height,) * 2 + (count,)
    )
    row = jnp.arange(height, dtype=jnp.int32)[:, None]

    def step(work: Array, j: Array) -> tuple[Array, None]:
        column = work[:, j]
        below, head = jnp.where(row >= j, column, 0), column[j]
        norm = jnp.sqrt(squared(below).sum(0))
        pivot = -jnp.where(head == 0, 1, jnp.sign(head)) * norm
        v = below - jnp.where(row == j, pivot, 0)
        work = work - v[:, None] * ((v.conj()[:, None] * work).sum(0) / (norm * (norm + abs(head))))
        unit = work[j] / pivot
        work = work - jnp.where(row < j, column, 0)[:, None] * unit
        return jnp.where((row == j)[:, None], unit, work), None

    work = jnp.concatenate([columns, identity], 1)
    return scan(step, work, jnp.arange(width, dtype=jnp.int32))[0][:, width:]


def _times_stack(matrices: Array, vectors: Array) -> Array:
    """(m, n, count) times (..., n, count), for each of the last axis."""
    return (matrices * vectors[..., None, :, :]).sum(-2)


def _pair_up(stack: Array) -> tuple[Array, Array]:
    return stack[..., 0::2], stack[..., 1::2]


@jax.jit
def factorise(bands: Bands) -> Any:
    """Cyclic reduction by orthogonal transformations: O(n) work in O(log n) depth.

    In blocks y of w = bandwidth unknowns, the rows read Aₖyₖ + Bₖyₖ₊₁ = fₖ. Each level
    joins neighbouring relations and eliminates the block that they share.
    """
    lower, upper = max(0, -min(bands)), max(0, max(bands))
    width, size = lower + upper, len(next(iter(bands.values())))
    count = -(-size // width)
    rows = jnp.stack([bands.get(k, jnp.zeros(size, bool)) for k in range(-lower, upper + 1)])
    scales = 1 / abs(rows).max(0)
    filler = (np.arange(width + 1) == lower)[:, None] & (jnp.arange(count * width) >= size)
    rows = (pad_to(rows * scales, count * width) + filler).reshape(width + 1, count, width)
    stairs = jnp.stack([jnp.pad(rows[..., r], ((r, width - 1 - r), (0, 0))) for r in range(width)])

    levels = []
    while stairs.shape[-1] > 1:
        if stairs.shape[-1] % 2:  # one more relation: yₖ₊₁ = yₖ
            eye = jnp.eye(width, dtype=stairs.dtype)
            stairs = jnp.concatenate([stairs, jnp.hstack([eye, -eye])[..., None]], -1)
        early, late = _pair_up(stairs)
        mix = _eliminate(jnp.concatenate([early[:, width:], late[:, :width]]))
        left = (mix[:, :width, None] * early[:, :width]).sum(1)
        right = (mix[:, width:, None] * late[:, width:]).sum(1)
        outer = jnp.concatenate([left, right], 1)
        levels.append((mix, outer[:width]))
        stairs = outer[width:]
    # The first `lower` and last `upper` of the remaining unknowns lie outside the matrix.
    inverse = _eliminate(stairs[:, lower : lower + width])
    ends = jnp.pad(inverse, ((lower, upper), (0, 0), (0, 0)))
    return scales, levels, ends


@functools.partial(jax.jit, static_argnums=2)
def substitute(factors: Any, rhs: Array, lower: int) -> Array:
    """Solve with the result of `factorise`, for a matrix with `lower` subdiagonals."""
    scales, levels, ends = factors
    width, size, batch = ends.shape[1], rhs.shape[-1], rhs.shape[:-1]
    count = -(-size // width)
    f = pad_to(rhs * scales, count * width).reshape(*batch, count, width).swapaxes(-1, -2)
    kept = []
    for mix, _ in levels:
        mixed = _times_stack(mix, jnp.concatenate(_pair_up(pad_to(f, 2 * mix.shape[-1])), -2))
        kept.append(mixed[..., :width, :])
        f = mixed[..., width:, :]
    spans = _times_stack(ends, f)  # both end blocks of each relation
    for (_, outer), known in zip(reversed(levels), reversed(kept), strict=True):
        spans = pad_to(spans, outer.shape[-1])
        middle = known - _times_stack(outer, spans)
        early = jnp.concatenate([spans[..., :width, :], middle], -2)
        late = jnp.concatenate([middle, spans[..., width:, :]], -2)
        spans = jnp.stack([early, late], -1).reshape(*batch, 2 * width, 2 * outer.shape[-1])
    blocks = jnp.concatenate(
        [spans[..., :width, :count], spans[..., width:, count - 1 : count]], -1
    )
    unknowns = blocks.swapaxes(-1, -2).reshape(*batch, (count + 1) * width)
    return unknowns[..., lower : lower + size]
