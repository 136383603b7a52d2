"""Variable projection: the least-squares loss as a function of a basis's leaves alone."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxmt.backend import steering
from jaxmt.backend.loops import CHUNK_ENTRIES, vary_like
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.bases.capabilities import FastGram, PoleSlopes, WiderSlopes
from jaxmt.fitting import toeplitz
from jaxmt.fitting.solvers import compress, objective, solve
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import epsilon, gram, matmul, pad_to, quotient, real_inner, squared
from jaxmt.measurements.samples import Samples, by_row, design, is_one_block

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
        plain = data.smoothing is None and data.ridge is None and not data.across.axes
        if plain and isinstance(basis, PoleSlopes) and basis.supports(PoleSlopes):
            return _of_poles(basis, names, data)
        if isinstance(basis, WiderSlopes) and works_in_blocks(basis, names, data):
            return _of_frame(basis, names, data)
        matrix, change = jax.linearize(lambda step: design(move(basis, names, step), data), zero)
        y = pad_to(data.y * root, matrix.shape[1])
        if len(zero) > 4:  # Never hold all the changes.
            units = jnp.diag(zero + 1)
            return _model(matrix, lambda c: lax.map(lambda u: matmul(c, change(u)), units), y)
        changes = [change(unit) for unit in np.eye(len(zero), dtype=root.dtype)]
        if basis.size > 2 or y.ndim > 1:
            return by_qr(matrix, changes, y)
        return by_sums(matrix, lambda c: [_series(c, change) for change in changes], y)

    model = by_row(rows, basis, data)
    return data.along.sum(Model(*(part.sum(tuple(range(model.loss.ndim))) for part in model)))


def follows_from_wider(basis: Basis, names: Names) -> bool:
    """Whether the slopes in these leaves are series in a wider basis."""
    return isinstance(basis, WiderSlopes) and {*names} <= {"center", "scale"}


def works_in_blocks(basis: Basis, names: Names, data: Samples) -> bool:
    """Whether the model is built that way, which needs no whole design matrix."""
    large = basis.size > 2 or data.points > CHUNK_ENTRIES or bool(data.across.axes)
    return follows_from_wider(basis, names) and data.ridge is None and large


def _of_frame(basis: WiderSlopes, names: Names, data: Samples) -> Model:
    def fast(basis: FastGram, data: Samples) -> tuple[Model, Array]:
        parts, trusted = toeplitz.model(basis, names, data)
        return Model(*parts), trusted

    return toeplitz.first(fast, functools.partial(_by_triangle, names), basis, data)


def _by_triangle(names: Names, basis: Any, data: Samples) -> Model:
    """One R factor holds the model: that of the functions, the wider ones and y, side by side.

    Many rows or points are first reduced to the triangle of the wider functions.
    """
    wide, size, rows = basis.widened(1), basis.size, math.prod(data.y.shape[:-1])
    before, outer = basis.modes.start - wide.modes.start, slice(size, wide.size)

    def in_order(rows: Array, axis: int) -> Array:
        return jnp.roll(rows, -before, axis) if before else rows

    def slopes(coeffs: Array) -> Array:
        known = basis.wider_slopes(coeffs)
        return in_order(jnp.stack([known[name] for name in names]), -1)

    few = not (data.across.axes or jax.export.is_symbolic_dim(rows)) and rows <= size
    if not (few and is_one_block(wide, data)):
        triangle, y, rest = compress(wide, data)
        matrix = in_order(triangle.T, 0)
        model = _model(matrix[:size], lambda coeffs: matmul(slopes(coeffs), matrix), y)
        return model._replace(loss=model.loss + rest.sum())
    matrix = in_order(design(wide, data), 0)
    y = pad_to(data.y * jnp.sqrt(data.weights), matrix.shape[1]).reshape(rows, matrix.shape[1])
    columns = jnp.concatenate([matrix, y])
    r = factorisations.triangle(_with_ridge(columns, _ridge(matrix), wide.size))
    changes = slopes(solve_triangular(r[:size, :size], r[:size, wide.size :]).T)[..., outer]
    columns = jnp.concatenate([r[outer, wide.size :].T[None], matmul(changes, r[outer, outer].T)])
    return _from_columns(columns, squared(r[wide.size :, wide.size :]).sum())


def _ridge(matrix: Array) -> Array:
    """The root of a penalty on |coeffs|² at the level of rounding. It stands in for an SVD."""
    norm = jnp.sqrt(squared(matrix).sum())
    return jnp.where(norm == 0, 1, 8 * epsilon(matrix.dtype) * norm)


def _with_ridge(columns: Array, ridge: Array, count: int) -> Array:
    return jnp.concatenate([columns, ridge * np.eye(len(columns), count, dtype=bool)], 1).T


def _from_columns(columns: Array, rest: Array | float = 0.0) -> Model:
    """The model from the residual and the slopes, all orthogonal to the functions."""
    products = real_inner(columns, columns)
    return Model(products[0, 0] + rest, -products[1:, 0], products[1:, 1:])


def _of_poles(basis: PoleSlopes, names: Names, data: Samples) -> Model:
    """The model of a basis that knows its own slopes, with the background as more functions."""
    root = jnp.sqrt(data.weights)
    fixed = [] if data.background is None else [data.background.functions]
    matrix = jnp.concatenate([basis.functions(data.x).T, *fixed]) * root

    def each(coeffs: Array) -> list[Array]:
        known = basis.pole_slopes(coeffs[..., : basis.size], data.x)
        return [known[name] * root for name in names]

    def slopes(coeffs: Array) -> Array:
        return jnp.concatenate(each(coeffs))

    if len(matrix) <= 2 and basis.bandwidth == 1 and data.y.ndim == 1:
        return by_sums(matrix, lambda coeffs: [rows[0] for rows in each(coeffs)], data.y * root)

    # Only in double precision do normal equations leave enough digits to tell lines apart.
    lines = not basis.rounds().any() and basis.dtype == np.float64
    return (by_products if lines else _model)(matrix, slopes, data.y * root)


def by_products(matrix: Array, slopes: Callable[[Array], Array], y: Array) -> Model:
    """`by_qr` by the normal equations and one correction, with no tall factorisation."""
    products = matmul(matrix.conj(), matrix.T)
    norms = jnp.sqrt(products.diagonal().real)
    units = quotient(1, norms)
    inverse = _inverse(products * units * units[:, None]) * units * units[:, None]
    coeffs = matmul(matmul(y, matrix.conj().T), inverse.T)
    columns = jnp.concatenate([(y - matmul(coeffs, matrix))[None], slopes(coeffs)])
    overlap = matmul(columns, matrix.conj().T)
    within = matmul(overlap, inverse.T)

    rest = real_inner(columns, columns) - real_inner(overlap, within)
    return Model(abs(rest[0, 0]), -rest[1:, 0], rest[1:, 1:])


def _inverse(products: Array) -> Array:
    """The inverse of a Gram matrix, without the directions that are lost in rounding."""
    least = 32 * epsilon(products.dtype)
    if len(products) > 2:
        values, vectors = factorisations.eigh(products)
        inverse = quotient(1, jnp.where(values <= least * values[-1], 0, values))
        return matmul(vectors * inverse, vectors.conj().T)
    # A call to LAPACK costs more than the whole closed form.
    trace = sum(products[k, k].real for k in range(len(products)))
    unit = 1 / jnp.where(trace == 0, 1, trace)
    if len(products) == 1:
        return products * unit * unit
    products *= unit
    determinant = (products[0, 0] * products[1, 1]).real - squared(products[0, 1])
    adjugate = jnp.eye(2, dtype=bool) - products
    return jnp.where(determinant <= least, products, quotient(adjugate, determinant)) * unit


def by_qr(matrix: Array, changes: list[Array], y: Array) -> Model:
    """The model from a design matrix (size, points), its derivatives, and rows of data."""
    return _model(matrix, lambda coeffs: jnp.stack([matmul(coeffs, a) for a in changes]), y)


def _model(matrix: Array, slopes: Callable[[Array], Array], y: Array) -> Model:
    size, points = matrix.shape
    q, r = factorisations.qr(_with_ridge(matrix, _ridge(matrix), size))
    rotated = matmul(y, q[:points].conj())
    coeffs = solve_triangular(r, rotated.reshape(-1, size).T).T.reshape(rotated.shape)
    columns = jnp.concatenate([y[None], slopes(coeffs)])
    columns = pad_to(columns, q.shape[0]) - matmul(matmul(columns, q[:points].conj()), q.T)
    return _from_columns(columns, 0 * r[0, 0].real)  # NaN for an invalid basis


def by_sums(matrix: Array, slopes: Callable[[Array], list[Array]], y: Array) -> Model:
    """`by_qr` for a single line shape, in two fused passes over the points.

    The first solves the tiny normal equations. The second measures the true residual, and
    takes out what is left of it in the span.
    """
    size, functions = len(matrix), list(matrix)
    first = gram([*functions, y])
    inverse = _inverse(first[:size, :size])
    coeffs = matmul(inverse, first[:size, size])
    second = gram([*functions, y - _series(coeffs, matrix), *slopes(coeffs)], size)
    overlap = second[:size]
    rest = (second[size:] - matmul(overlap.conj().T, matmul(inverse, overlap))).real
    return Model(abs(rest[0, 0]), -rest[1:, 0], rest[1:, 1:])


def _series(coeffs: Array, rows: Array) -> Array:
    """coeffs @ rows, in a form that fuses."""
    return functools.reduce(jnp.add, map(jnp.multiply, coeffs, rows))


def loss(basis: Basis, names: Names, data: Samples, step: Array) -> Array:
    """The loss after `move`, with its first derivative in the step."""
    moved = move(basis, names, lax.stop_gradient(step))
    model = linearise(moved, names, data)
    # The gradient is in the units of the moved basis, and the step in those of the given one.
    ratios = units(basis, names) / units(moved, names)
    return model.loss + 2 * (model.gradient * ratios * (step - lax.stop_gradient(step))).sum()


def resolution(basis: Basis, loss: Array, points: int) -> Array:
    """The least fall in the loss that rounding cannot explain, for data of norm 1."""
    eps = epsilon(loss.dtype)
    noise = eps * (8 + basis.size + 2 * basis.remoteness())
    return noise**2 + 4 * noise * jnp.sqrt(loss / max(points, 1)) + 16 * eps * loss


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
            own = vary_like(step, lambda: coeffs)  # so that no device adds another's slope to it
            return jax.grad(lambda s: objective(move(basis, names, s), data, coeffs))(own)

        gradient = by_row(rows, move(basis, names, step), data)
        return data.along.sum(gradient.sum(tuple(range(gradient.ndim - 1))))

    @minimum.defjvp
    @default_settings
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
