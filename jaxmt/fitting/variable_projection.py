"""Variable projection: the least-squares loss as a function of a basis's leaves alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.bases.capabilities import FastGram, PoleSlopes, WiderSlopes
from jaxmt.fitting import toeplitz
from jaxmt.fitting.samples import Samples, by_row, design, pieces_of
from jaxmt.fitting.solvers import compress, objective, solve
from jaxmt.kernels import factorisations, steering
from jaxmt.kernels.arrays import epsilon, gram, matmul, pad_to
from jaxmt.kernels.graded_rows import row_norms
from jaxmt.kernels.loops import CHUNK_ENTRIES, extent, vary_like

Names = tuple[str, ...]


class Model(NamedTuple):
    """The loss near a basis: loss + 2·gradient·step + step·curvature·step."""

    loss: Array
    gradient: Array
    curvature: Array


def no_step(basis: Basis, names: Names) -> Array:
    """Zeros, one for each number in the named leaves."""
    return jnp.zeros(sum(math.prod(basis.leaf_shape(name)) for name in names), basis.dtype)


def units(basis: Basis, names: Names) -> Array:
    """What a step of 1 adds to each of their free numbers."""
    return jnp.concatenate([basis.step_unit(name).ravel() for name in names])


def move(basis: AnyBasis, names: Names, step: Array) -> AnyBasis:
    """Change the named leaves by a step that is free of the units of x."""
    leaves, start = {}, 0
    for name in names:
        old = basis.leaves[name]
        change = step[start : (start := start + old.size)].reshape(old.shape)
        leaves[name] = basis.leaf_fields[name].moved(old, change * basis.step_unit(name))
    return basis.with_fields(**leaves)


def linearise(basis: Basis, names: Names, data: Samples) -> Model:
    """The Gauss–Newton model with Kaufman's Jacobian. Its gradient is exact."""

    def rows(basis: Basis, data: Samples) -> Model:
        root, zero = jnp.sqrt(data.weights), no_step(basis, names)
        if isinstance(basis, PoleSlopes) and data.smoothing is None and data.ridge is None:
            return _of_poles(basis, names, data)
        if isinstance(basis, WiderSlopes) and works_in_blocks(basis, names, data):
            return _of_frame(basis, names, data)
        matrix, change = jax.linearize(lambda step: design(move(basis, names, step), data), zero)
        y = pad_to(data.y * root, matrix.shape[1])
        if len(zero) > 4:  # Never hold all the changes.
            units = jnp.diag(zero + 1)
            return _model(matrix, lambda c: lax.map(lambda u: matmul(c, change(u)), units), y)
        changes = [change(unit) for unit in np.eye(len(zero), dtype=root.dtype)]
        return (by_sums if basis.size <= 2 and y.ndim == 1 else by_qr)(matrix, changes, y)

    model = by_row(rows, basis, data)
    return Model(*(part.sum(tuple(range(model.loss.ndim))) for part in model))


def works_in_blocks(basis: Basis, names: Names, data: Samples) -> bool:
    """Whether the model follows from a wider basis, and so needs no whole design matrix."""
    framed = isinstance(basis, WiderSlopes) and {*names} <= {"center", "scale"}
    return framed and data.ridge is None and (basis.size > 2 or extent(len(data.x)) > CHUNK_ENTRIES)


def _of_frame(basis: WiderSlopes, names: Names, data: Samples) -> Model:
    def fast(basis: FastGram, data: Samples) -> tuple[Model, Array]:
        parts, trusted = toeplitz.model(basis, names, data)
        return Model(*parts), trusted

    def stable(basis: Any, data: Samples) -> Model:
        wide = basis.widened(1)
        if pieces_of(wide, data) == 1:
            matrix, rest = design(wide, data).T, jnp.zeros((), basis.dtype)
            y = pad_to(data.y * jnp.sqrt(data.weights), len(matrix))
        else:
            matrix, y, rest = compress(wide, data)

        def slopes(coeffs: Array) -> Array:
            known = basis.wider_slopes(coeffs)
            return matmul(jnp.stack([known[name] for name in names]), matrix.T)

        model = _model(wide.resize(matrix, basis.size)[1].T, slopes, y)
        return model._replace(loss=model.loss + rest.sum())

    return toeplitz.first(fast, stable, basis, data)


def _of_poles(basis: PoleSlopes, names: Names, data: Samples) -> Model:
    """The model of a basis that knows its own slopes, with the background as more functions."""
    root = jnp.sqrt(data.weights)
    fixed = [] if data.background is None else [data.background.functions]
    matrix = steering.stored(jnp.concatenate([basis.functions(data.x).T, *fixed]) * root)

    def slopes(coeffs: Array) -> Array:
        known = basis.pole_slopes(coeffs[..., : basis.size], data.x)
        return jnp.concatenate([known[name] for name in names]) * root

    # Only in double precision do normal equations leave enough digits to tell lines apart.
    lines = not basis.rounds().any() and basis.dtype == np.float64
    return (by_products if lines else _model)(matrix, slopes, data.y * root)


def by_products(matrix: Array, slopes: Callable[[Array], Array], y: Array) -> Model:
    """`by_qr` by the normal equations and one correction, with no tall factorisation."""
    products = matmul(matrix.conj(), matrix.T)
    norms = jnp.sqrt(products.diagonal().real)
    units = jnp.where(norms > 0, 1 / norms, 0 * norms)
    inverse = _inverse(products * units * units[:, None]) * units * units[:, None]
    coeffs = matmul(matmul(y, matrix.conj().T), inverse.T)
    columns = steering.stored(jnp.concatenate([(y - matmul(coeffs, matrix))[None], slopes(coeffs)]))
    overlap = matmul(columns, matrix.conj().T)
    within = matmul(overlap, inverse.T)

    def inner(a: Array, b: Array) -> Array:
        return matmul(a.reshape(len(a), -1).conj(), b.reshape(len(b), -1).T).real

    rest = inner(columns, columns) - inner(overlap, within)
    return Model(abs(rest[0, 0]), -rest[1:, 0], rest[1:, 1:])


def _inverse(products: Array) -> Array:
    """The inverse of a Gram matrix, without the directions that are lost in rounding."""
    values, vectors = factorisations.eigh(products)
    inverse = jnp.where(values > 32 * epsilon(products.dtype) * values[-1], 1 / values, 0)
    return matmul(vectors * inverse, vectors.conj().T)


def by_qr(matrix: Array, changes: list[Array], y: Array) -> Model:
    """The model from a design matrix (size, points), its derivatives, and rows of data."""
    return _model(matrix, lambda coeffs: jnp.stack([matmul(coeffs, a) for a in changes]), y)


def _model(matrix: Array, slopes: Callable[[Array], Array], y: Array) -> Model:
    """A ridge at the level of rounding stands in for an SVD, which costs far more."""
    size, points = matrix.shape
    norm = row_norms(matrix.ravel())[0]
    ridge = jnp.where(norm == 0, 1, 8 * epsilon(matrix.dtype) * norm)
    q, r = factorisations.qr(jnp.concatenate([matrix.T, ridge * jnp.eye(size, dtype=matrix.dtype)]))
    rotated = matmul(y, q[:points].conj())
    coeffs = solve_triangular(r, rotated.reshape(-1, size).T).T.reshape(rotated.shape)
    columns = jnp.concatenate([y[None], slopes(coeffs)])
    columns = pad_to(columns, len(q)) - matmul(matmul(columns, q[:points].conj()), q.T)
    columns = columns.reshape(len(columns), -1)
    products = matmul(columns.conj(), columns.T).real
    return Model(products[0, 0], -products[1:, 0], products[1:, 1:])


def by_sums(matrix: Array, changes: list[Array], y: Array) -> Model:
    """`by_qr` for a single line shape, in two fused passes over the points.

    The first solves the tiny normal equations. The second measures the true residual, and
    takes out what is left of it in the span.
    """
    size, functions = len(matrix), list(matrix)
    first = gram([*functions, y])
    inverse = _inverse(first[:size, :size])
    coeffs = matmul(inverse, first[:size, size])

    def series(rows: Array) -> Array:
        return sum(
            (c * row for c, row in zip(coeffs[1:], rows[1:], strict=True)), coeffs[0] * rows[0]
        )

    second = gram([*functions, y - series(matrix), *map(series, changes)])
    overlap = second[:size, size:]
    rest = (second[size:, size:] - matmul(overlap.conj().T, matmul(inverse, overlap))).real
    return Model(abs(rest[0, 0]), -rest[1:, 0], rest[1:, 1:])


def loss(basis: Basis, names: Names, data: Samples, step: Array) -> Array:
    """The loss after `move`, with its first derivative in the step."""
    moved = move(basis, names, lax.stop_gradient(step))
    model = linearise(moved, names, data)
    # The gradient is in the units of the moved basis, and the step in those of the given one.
    ratios = units(basis, names) / units(moved, names)
    return model.loss + 2 * (model.gradient * ratios * (step - lax.stop_gradient(step))).sum()


def resolution(basis: Basis, model: Model, points: int) -> Array:
    """The least fall in the loss that rounding cannot explain, for data of norm 1."""
    eps = epsilon(model.loss.dtype)
    noise = eps * (8 + basis.size + 2 * basis.remoteness())
    return noise**2 + 4 * noise * jnp.sqrt(model.loss / max(points, 1)) + 16 * eps * model.loss


def stationary(basis: AnyBasis, names: Names, data: Samples) -> AnyBasis:
    """`basis`, a minimum of the loss, with the derivatives that this implies."""

    # The other leaves stay outside. Under `vmap` they have no batch axis, and a rule that
    # gave them one would disagree with its function.
    def learnt(basis: Basis) -> dict[str, Array]:
        return {name: basis.leaves[name] for name in names}

    @jax.custom_jvp
    def minimum(basis: Basis, data: Samples) -> dict[str, Array]:
        return learnt(basis)

    def slope(step: Array, basis: Basis, data: Samples) -> Array:
        def rows(moved: Basis, data: Samples) -> Array:
            coeffs = solve(moved, data)
            return jax.grad(lambda s: objective(move(basis, names, s), data, coeffs))(step)

        gradient = by_row(rows, move(basis, names, step), data)
        return gradient.sum(tuple(range(gradient.ndim - 1)))

    @minimum.defjvp
    def minimum_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
        basis, data = primals[0].with_fields(**minimum(*primals)), primals[1]
        zero = vary_like(no_step(basis, names), lambda: basis)
        _, change = jax.linearize(slope, zero, basis, data)
        still = jax.tree.map(jnp.zeros_like, (basis, data))
        hessian = lax.map(lambda unit: change(unit, *still), jnp.diag(zero + 1))
        inverse = factorisations.guarded(jnp.linalg.pinv, hessian)
        step = -matmul(inverse, change(zero, *tangents))
        basis = steering.wait_for(basis, inverse)
        moved = jax.jvp(lambda b, s: move(b, names, s), (basis, zero), (tangents[0], step))[1]
        return learnt(basis), learnt(moved)

    return basis.with_fields(**minimum(basis, data))
