"""The design matrix of a fit: whole, row by row, block by block, and as a triangle."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.backend.loops import CHUNK_ENTRIES, cut, scan
from jaxmt.bases.basis import Basis
from jaxmt.kernels import bands, factorisations
from jaxmt.kernels.arrays import cast, epsilon, matmul, pad_to, squared
from jaxmt.measurements.samples import Samples, beyond, extent_of


def by_row(function: Callable[..., Any], basis: Basis, data: Samples, *more: Array) -> Any:
    """Apply `function` to the rows that share their weights and their penalty, and to `more`."""
    own: Any = 0 if data.weights.ndim > 1 else None
    if own is None and (data.ridge is None or data.ridge.ndim == 1):
        return function(basis, data._replace(y=basis.in_form(data.y)), *more)
    axes = jax.tree.map(lambda _: own, data)._replace(x=None, y=0, smoothing=None)
    axes = axes._replace(ridge=0, noise=None)
    return jax.vmap(functools.partial(by_row, function, basis), (axes, *[0] * len(more)))(
        data, *more
    )


def _penalty(basis: Basis, data: Samples) -> tuple[Array, Array] | None:
    """A matrix S and weights w for the penalty Σ w·|coeffs·S|²."""
    units = jnp.eye(basis.size, dtype=basis.dtype)
    if data.ridge is not None:
        middle, radius = extent_of(data)
        far = basis.functions(middle + radius * cast(beyond(basis.size), basis.dtype)).T
        return jnp.hstack([basis.in_form(units), far]), data.ridge
    if data.smoothing is None:
        return None
    wide, units = basis.resize(units, basis.widened(1).size)  # f′ reaches beyond the span
    return bands.apply(wide.derivative(1), units), jnp.full(wide.size, data.smoothing)


def without_background(rows: Array, data: Samples) -> Array:
    """Values at the points, less what the background can take over."""
    return rows if data.background is None else data.background.remove(rows)


def design(basis: Basis, data: Samples) -> Array:
    """The whole weighted design matrix, of shape (size, points and terms of the penalty)."""
    matrix = without_background(basis.functions(data.x).T, data) * jnp.sqrt(data.weights)
    if (penalty := _penalty(basis, data)) is None:
        return matrix
    return jnp.concatenate([matrix, penalty[0] * jnp.sqrt(penalty[1])], 1)


def _block_length(basis: Basis) -> int:
    return max(CHUNK_ENTRIES // basis.workspace, 4 * basis.size)


def is_one_block(basis: Basis, data: Samples) -> bool:
    """Whether `fold` takes all points of a device at once."""
    if data.background is not None:
        return True
    return not jax.export.is_symbolic_dim(data.x.size) and data.x.size <= _block_length(basis)


def fold(
    step: Callable[[Any, Array, Array, Array], Any],
    start: Any,
    basis: Basis,
    data: Samples,
    merge: Callable[[Any], Any] | None = None,
) -> Any:
    """Run `step(total, matrix, y, weights)` over blocks of the design matrix, (size, points).

    The totals of several devices are added up, unless `merge` is there to join them.
    """
    adds = data.across.axes and merge is None
    total = jax.tree.map(jnp.zeros_like, start) if adds else start
    if is_one_block(basis, data):
        matrix = without_background(basis.functions(data.x).T, data)
        total = step(total, matrix, data.y, data.weights)
    else:
        pieces, length = cut(data.x.size, _block_length(basis))
        blocks = [
            jnp.moveaxis(pad_to(a, pieces * length).reshape(*a.shape[:-1], pieces, length), -2, 0)
            for a in data[:3]
        ]

        @jax.checkpoint
        def advance(total: Any, block: list[Array]) -> tuple[Any, None]:
            return step(total, basis.functions(block[0]).T, *block[1:]), None

        total = scan(advance, total, blocks)[0]
    if data.across.axes:
        total = merge(total) if merge else jax.tree.map(jnp.add, start, data.across.sum(total))
    if (penalty := _penalty(basis, data)) is None:
        return total
    return step(total, penalty[0], data.zeros(len(penalty[1])), penalty[1])


def rounding_ridge(matrix: Array) -> Array:
    """The root of a penalty on |coeffs|² at the level of rounding. It stands in for an SVD."""
    norm = jnp.sqrt(squared(matrix).sum())
    return 8 * epsilon(matrix.dtype) * jnp.where(norm == 0, 1, norm)


def compress(
    basis: Basis, data: Samples, arrange: Callable[[Array], Array] = lambda matrix: matrix
) -> tuple[Array, Array, Array]:
    """R and Qᴴy of the weighted design matrix QR, and the squared norm of the rest of y.

    `arrange` may reorder the functions of each block, and add points at which y is 0.
    """
    size, batch = basis.size, data.y.shape[:-1]
    rows = math.prod(batch)

    def absorb(total: tuple[Array, ...], matrix: Array, y: Array) -> tuple[Array, ...]:
        y = jnp.concatenate([total[1], pad_to(y, matrix.shape[1])], -1)
        matrix = jnp.hstack([total[0].T, matrix])
        if jax.export.is_symbolic_dim(rows) or rows > size:
            q, r = factorisations.qr(matrix.T)
            rotated = matmul(y, q.conj())
            return r, rotated, total[2] + squared(y - matmul(rotated, q.T)).sum(-1)
        # A few rows of data ride along as further columns, which spares forming Q.
        r = factorisations.triangle(jnp.vstack([matrix, y.reshape(rows, y.shape[-1])]).T)
        rotated, rest = r[:size, size:].T, squared(r[size:, size:]).sum(0)
        return r[:size, :size], rotated.reshape(*batch, size), total[2] + rest.reshape(batch)

    def step(total: tuple[Array, ...], matrix: Array, y: Array, weights: Array) -> Any:
        root = jnp.sqrt(weights)
        return absorb(total, arrange(matrix * root), y * root)

    def merge(total: tuple[Array, ...]) -> Any:
        triangles, rotated = data.across.join(total[0], 0), data.across.join(total[1], -1)
        return absorb((*empty, data.across.sum(total[2])), triangles.T, rotated)

    # Rows of zeros make the triangle square from the start, where the first block would not.
    tall = not jax.export.is_symbolic_dim(data.x.size) and data.x.size >= size
    spare = 0 if tall and is_one_block(basis, data) else size
    empty = jnp.zeros((spare, size), data.y.dtype), data.zeros(spare)
    return fold(step, (*empty, data.zeros(0).real.sum(-1)), basis, data, merge)


def objective(basis: Basis, data: Samples, coeffs: Array) -> Array:
    """Σ weights·|f(x) − y|² and the penalty, over all rows."""

    def add(total: Array, matrix: Array, y: Array, weights: Array) -> Array:
        return total + (squared(matmul(coeffs, matrix) - y) * weights).sum()

    return fold(add, jnp.zeros((), basis.dtype), basis, data)
