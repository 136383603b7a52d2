"""The least-squares loss as a function of a basis's leaves alone, and its Gauss–Newton model.

The Jacobian is that of Kaufman (1975): the derivative of the series at fixed coefficients,
projected out of the span of the functions. The gradient that it gives is exact.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.bases.capabilities import FastGram, PoleSlopes, WiderSlopes
from jaxmt.fitting.minimise.descent import Problem, QuadraticModel, rounding_in_loss
from jaxmt.fitting.minimise.expansion import toeplitz
from jaxmt.fitting.minimise.expansion.design import (
    by_row,
    compress,
    rounding_ridge,
    weighted_design,
    without_background,
)
from jaxmt.fitting.prepare.options import Names, Options
from jaxmt.fitting.prepare.samples import Prior, Samples
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import matmul, pad_to, real_inner


def zero_step(basis: Basis, names: Names) -> Array:
    """Zeros, one for each number in the named leaves."""
    return jnp.zeros(sum(math.prod(basis.leaf_shape(name)) for name in names), basis.dtype)


def move(basis: AnyBasis, names: Names, step: Array) -> AnyBasis:
    """Change the named leaves by a step that is free of the units of x."""
    leaves = {}
    for name in names:
        old = basis.leaves[name]
        own, step = jnp.split(step, [old.size])
        change = own.reshape(old.shape) * basis.step_unit(name)
        leaves[name] = basis.leaf_fields[name].moved(old, change)
    return basis.with_fields(**leaves)


def has_wider_derivatives(basis: Basis, names: Names) -> bool:
    """Whether the derivatives of a series in these leaves are series in a wider basis."""
    return isinstance(basis, WiderSlopes) and set(names) <= {"center", "scale"}


def works_in_blocks(basis: Basis, names: Names, data: Samples) -> bool:
    """Whether the model is built from such series, and so needs no whole design matrix."""
    return has_wider_derivatives(basis, names) and data.prior is not Prior.ALWAYS


def keeps_coeffs(basis: Basis, names: Names, data: Samples) -> bool:
    """Whether the model's `extra` is the coefficients, as `least_squares` would find them."""
    if data.y.size:  # What matters is how many rows share one set of weights.
        first_group = (0,) * (data.weights.ndim - 1)
        data = data._replace(y=data.y[first_group])
    return works_in_blocks(basis, names, data) and toeplitz.suits(basis, data)


def problem(basis: AnyBasis, options: Options, data: Samples) -> Problem[AnyBasis]:
    """The loss over what is learnt, for data of norm 1."""
    names = options.names
    free = options.free

    def model(basis: Basis) -> QuadraticModel:
        full = quadratic_model(basis.cast(basis.dtype), names, data)
        curvature = full.curvature * np.outer(free, free)
        return full._replace(gradient=full.gradient * free, curvature=curvature)

    def step_units(basis: Basis) -> Array:
        return jnp.concatenate([basis.step_unit(name).ravel() for name in names])

    def least_gain(basis: Basis, loss: Array) -> Array:
        return rounding_in_loss(loss, basis.size, basis.remoteness(), data.point_count)

    return Problem(
        zero_step=zero_step(basis, names),
        model=model,
        move=lambda basis, step: move(basis, names, step * free),
        step_units=step_units,
        least_gain=least_gain,
        extra=basis.in_form(data.zeros(basis.size)) if keeps_coeffs(basis, names, data) else (),
    )


def quadratic_model(basis: Basis, names: Names, data: Samples) -> QuadraticModel:
    """The model of all rows, by the fastest of three methods that suits the problem."""

    def of_rows(basis: Basis, data: Samples) -> QuadraticModel:
        if not (isinstance(basis, WiderSlopes) and works_in_blocks(basis, names, data)):
            return _from_design(basis, names, data)
        if not (isinstance(basis, FastGram) and toeplitz.suits(basis, data)):
            return _from_triangle(basis, names, data)._replace(extra=())
        model, is_trusted = toeplitz.quadratic_model(basis, names, data)
        return toeplitz.or_else(model, is_trusted, lambda: _from_triangle(basis, names, data))

    models = by_row(of_rows, basis, data)
    batch_axes = tuple(range(models.loss.ndim))
    own_sums = [part.sum(batch_axes) for part in (models.loss, models.gradient, models.curvature)]
    loss, gradient, curvature = data.row_devices.sum(own_sums)
    return QuadraticModel(loss, gradient, curvature, models.extra)


def _from_projections(projected: Array, further_loss: Array, coeffs: Any = ()) -> QuadraticModel:
    """The model from y and then each derivative, all projected out of the span."""
    products = real_inner(projected, projected)
    return QuadraticModel(products[0, 0] + further_loss, -products[1:, 0], products[1:, 1:], coeffs)


def _from_triangle(basis: WiderSlopes, names: Names, data: Samples) -> QuadraticModel:
    """From one R factor: that of the basis's own functions, followed by the few wider ones."""
    size = basis.size
    wide = basis.widened(1)
    added_in_front = basis.modes.start - wide.modes.start

    def own_first(rows: Array, axis: int = -1) -> Array:
        return jnp.roll(rows, -added_in_front, axis) if added_in_front else rows

    def with_ridge(matrix: Array) -> Array:
        ridge = rounding_ridge(matrix) * np.eye(wide.size, dtype=bool)
        return jnp.hstack([own_first(matrix, 0), ridge])

    triangle, y, rest = compress(wide, data, with_ridge)
    coeffs = factorisations.solve_upper(triangle[:size, :size], y[..., :size])
    # The trailing block of the triangle holds what the wider functions have outside the span.
    derivatives = basis.wider_slopes(coeffs)
    on_wider = own_first(jnp.stack([derivatives[name] for name in names]))[..., size:]
    jacobian = matmul(on_wider, triangle[size:, size:].T)
    projected = jnp.concatenate([y[None, ..., size:], jacobian])
    return _from_projections(projected, (rest**2).sum(), coeffs)


def _from_design(basis: Basis, names: Names, data: Samples) -> QuadraticModel:
    """From the whole design matrix, with derivatives in closed form or by differentiating it."""
    root_weights = jnp.sqrt(data.weights)
    if data.smoothing is None and data.ridge is None and basis.supports(PoleSlopes):
        matrix = weighted_design(basis, data)

        def jacobian_at(coeffs: Array) -> Array:
            derivatives = PoleSlopes.require(basis, "fit").pole_slopes(coeffs, data.x)
            rows = jnp.concatenate([derivatives[name] for name in names])
            return without_background(rows, data) * root_weights
    else:
        zero = zero_step(basis, names)
        matrix, matrix_change = jax.linearize(
            lambda step: weighted_design(move(basis, names, step), data), zero
        )

        def jacobian_at(coeffs: Array) -> Array:
            # One parameter at a time, so that only one derivative of the matrix exists at once.
            unit_steps = jnp.diag(zero + 1)
            return lax.map(lambda step: matmul(coeffs, matrix_change(step)), unit_steps)

    size, columns = matrix.shape
    y = pad_to(data.y * root_weights, columns)
    ridge = rounding_ridge(matrix) * np.eye(size, dtype=bool)
    q, triangle = factorisations.qr(jnp.hstack([matrix, ridge]).T)
    to_coordinates = q[:columns].conj()
    coeffs = factorisations.solve_upper(triangle, matmul(y, to_coordinates))

    rows = jnp.concatenate([y[None], jacobian_at(coeffs)])
    projected = pad_to(rows, len(q)) - matmul(matmul(rows, to_coordinates), q.T)
    nan_if_invalid = 0 * triangle[0, 0].real
    return _from_projections(projected, nan_if_invalid)
