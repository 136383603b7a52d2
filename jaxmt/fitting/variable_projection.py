"""Variable projection: the least-squares loss as a function of a basis's leaves alone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.bases.capabilities import FastGram, PoleSlopes, WiderSlopes
from jaxmt.fitting import toeplitz
from jaxmt.fitting.design import by_row, compress, design, rounding_ridge, without_background
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import matmul, pad_to, real_inner
from jaxmt.kernels.descent import Model, Problem
from jaxmt.measurements.options import Names, Options
from jaxmt.measurements.quality import resolution
from jaxmt.measurements.samples import Samples


def no_step(basis: Basis, names: Names) -> Array:
    """Zeros, one for each number in the named leaves."""
    return jnp.zeros(sum(math.prod(basis.leaf_shape(name)) for name in names), basis.dtype)


def move(basis: AnyBasis, names: Names, step: Array) -> AnyBasis:
    """Change the named leaves by a step that is free of the units of x."""
    leaves, start = {}, 0
    for name in names:
        old = basis.leaves[name]
        change = step[start : (start := start + old.size)].reshape(old.shape)
        leaves[name] = basis.leaf_fields[name].moved(old, change * basis.step_unit(name))
    return basis.with_fields(**leaves)


def follows_from_wider(basis: Basis, names: Names) -> bool:
    """Whether the slopes in these leaves are series in a wider basis."""
    return isinstance(basis, WiderSlopes) and {*names} <= {"center", "scale"}


def works_in_blocks(basis: Basis, names: Names, data: Samples) -> bool:
    """Whether the model is built that way, which needs no whole design matrix."""
    return follows_from_wider(basis, names) and data.ridge is None


def keeps_coeffs(basis: Basis, names: Names, data: Samples) -> bool:
    """Whether the model's `extra` is the coefficients, as `least_squares` would find them."""
    one_row = data._replace(y=data.y[(0,) * (data.weights.ndim - 1)]) if data.y.size else data
    return works_in_blocks(basis, names, data) and toeplitz.suits(basis, one_row)


def problem(basis: AnyBasis, options: Options, data: Samples) -> Problem[AnyBasis]:
    """The loss over what is learnt, for data of norm 1."""
    names, free = options.names, options.free

    def model(basis: Basis) -> Model:
        loss, gradient, curvature, extra = linearise(basis.cast(basis.dtype), names, data)
        return Model(loss, gradient * free, curvature * np.outer(free, free), extra)

    def units(basis: Basis) -> Array:
        return jnp.concatenate([basis.step_unit(name).ravel() for name in names])

    return Problem(
        zero=no_step(basis, names),
        model=model,
        move=lambda basis, step: move(basis, names, step * free),
        units=units,
        floor=lambda basis, loss: resolution(loss, basis.size, basis.remoteness(), data.points),
        extra=basis.in_form(data.zeros(basis.size)) if keeps_coeffs(basis, names, data) else (),
    )


def linearise(basis: Basis, names: Names, data: Samples) -> Model:
    """The Gauss–Newton model with Kaufman's Jacobian. Its gradient is exact."""

    def rows(basis: Basis, data: Samples) -> Model:
        if not (isinstance(basis, WiderSlopes) and works_in_blocks(basis, names, data)):
            return _by_design(basis, names, data)
        if not (isinstance(basis, FastGram) and toeplitz.suits(basis, data)):
            return _by_triangle(basis, names, data)._replace(extra=())
        fast = toeplitz.model(basis, names, data)
        return toeplitz.or_else(fast, lambda: _by_triangle(basis, names, data))

    *parts, coeffs = by_row(rows, basis, data)
    batch = tuple(range(parts[0].ndim))
    loss, gradient, curvature = data.along.sum([part.sum(batch) for part in parts])
    return Model(loss, gradient, curvature, coeffs)


def _from_columns(columns: Array, rest: Array, coeffs: Any = ()) -> Model:
    """The model from the residual and the slopes, all orthogonal to the functions."""
    products = real_inner(columns, columns)
    return Model(products[0, 0] + rest, -products[1:, 0], products[1:, 1:], coeffs)


def _by_triangle(basis: WiderSlopes, names: Names, data: Samples) -> Model:
    """One R factor holds the model: that of the functions, and then the few wider ones."""
    wide, size = basis.widened(1), basis.size
    before = basis.modes.start - wide.modes.start

    def own_first(rows: Array, axis: int = -1) -> Array:
        return jnp.roll(rows, -before, axis) if before else rows

    def with_ridge(matrix: Array) -> Array:
        ridge = rounding_ridge(matrix) * np.eye(wide.size, dtype=bool)
        return jnp.hstack([own_first(matrix, 0), ridge])

    r, rotated, rest = compress(wide, data, with_ridge)
    coeffs = factorisations.solve_upper(r[:size, :size], rotated[..., :size])
    known = basis.wider_slopes(coeffs)
    outward = own_first(jnp.stack([known[name] for name in names]))[..., size:]
    columns = jnp.concatenate([rotated[None, ..., size:], matmul(outward, r[size:, size:].T)])
    return _from_columns(columns, rest.sum(), coeffs)


def _by_design(basis: Basis, names: Names, data: Samples) -> Model:
    """From the whole design matrix, and slopes that are known or come from differentiating it."""
    root, zero = jnp.sqrt(data.weights), no_step(basis, names)
    if data.smoothing is None and data.ridge is None and basis.supports(PoleSlopes):
        matrix = design(basis, data)

        def slopes(coeffs: Array) -> Array:
            known = PoleSlopes.require(basis, "fit").pole_slopes(coeffs, data.x)
            return without_background(jnp.concatenate([known[name] for name in names]), data) * root
    else:
        matrix, change = jax.linearize(lambda step: design(move(basis, names, step), data), zero)

        def slopes(coeffs: Array) -> Array:  # one at a time, so as never to hold all the changes
            return lax.map(lambda unit: matmul(coeffs, change(unit)), jnp.diag(zero + 1))

    (size, points), y = matrix.shape, pad_to(data.y * root, matrix.shape[1])
    ridge = rounding_ridge(matrix) * np.eye(size, dtype=bool)
    q, r = factorisations.qr(jnp.hstack([matrix, ridge]).T)
    coeffs = factorisations.solve_upper(r, matmul(y, q[:points].conj()))
    columns = jnp.concatenate([y[None], slopes(coeffs)])
    columns = pad_to(columns, q.shape[0]) - matmul(matmul(columns, q[:points].conj()), q.T)
    return _from_columns(columns, 0 * r[0, 0].real)  # NaN for an invalid basis
