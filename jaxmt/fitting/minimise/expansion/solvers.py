"""The coefficients that minimise the loss for a fixed basis, with their derivatives.

A factorisation with no derivatives gives axes along which the design matrix is nearly orthonormal.
The normal equations along those axes lose no digits and are linear in the data. They also have
derivatives of any order, whereas those of an SVD blow up at repeated or zero singular values.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.loops import vary_like
from jaxmt.backend.settings import deferred_rule
from jaxmt.backend.vmap_batch import any_in_batch
from jaxmt.bases.capabilities import FastGram
from jaxmt.fitting.minimise.expansion import toeplitz
from jaxmt.fitting.minimise.expansion.design import Block, Functions, fold
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import dot, epsilon, matmul, quotient
from jaxmt.kernels.graded_rows import LeadingRows, leading_rows, without_rounding
from jaxmt.kernels.powers import change

Result = TypeVar("Result")


class _Axes(NamedTuple):
    """Axes in the space of coefficients.

    Attributes:
        directions: Orthonormal columns.
        inverse_sizes: 1 over the size of the design matrix along each. It is 0 along a direction
            that the data do not determine.
        graded: Whether the weights are graded. None if they are known not to be.
    """

    directions: Array
    inverse_sizes: Array
    graded: Array | None

    def to_coeffs(self, coordinates: Array) -> Array:
        return matmul(coordinates * self.inverse_sizes, self.directions.T)


def solve(basis: Functions, data: Samples) -> Array:
    """The least-squares coefficients, for rows that share their weights."""
    if isinstance(basis, FastGram) and toeplitz.suits(basis, data):
        return toeplitz.solve_or(_solve_by_axes, basis, data)
    return _solve_by_axes(basis, data)


def _solve_by_axes(basis: Functions, data: Samples) -> Array:
    graded = None if data.graded is None else any_in_batch(data.graded)
    data = data._replace(graded=None)
    axes = _find_axes(*lax.stop_gradient((basis, data)), graded)
    return _solution(basis, data, axes)


def _find_axes(basis: Functions, data: Samples, graded: Array | None) -> _Axes:
    """The singular vectors. For graded weights, the directions that the heaviest points add."""
    dtype = data.y.dtype
    zero_matrix = jnp.zeros((basis.size, basis.size), dtype)
    empty = LeadingRows(zero_matrix, zero_matrix, jnp.zeros(basis.size, basis.dtype))

    def branch(if_graded: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
        return otherwise() if graded is None else lax.cond(graded, if_graded, otherwise)

    def reduce(equations: Array) -> LeadingRows:
        """As many equations as unknowns, which stand for all of them."""

        def by_triangle() -> LeadingRows:
            blank = vary_like(empty, lambda: equations)
            return blank._replace(rows=factorisations.triangle(equations))

        return branch(lambda: leading_rows(equations), by_triangle)

    def add(total: LeadingRows, block: Block) -> LeadingRows:
        return reduce(jnp.hstack([total.rows.T, block.matrix * jnp.sqrt(block.weights)]).T)

    def merge(own: LeadingRows) -> LeadingRows:
        return reduce(data.point_devices.join(own.rows, 0))

    reduced = fold(add, empty, basis, data, merge)

    def by_svd() -> tuple[Array, Array]:
        _, singular, right = factorisations.svd(reduced.rows)
        is_rounding = singular <= 32 * epsilon(dtype) * singular[0]
        return right, jnp.where(is_rounding, 0, singular)

    directions, sizes = branch(lambda: (reduced.directions, reduced.sizes), by_svd)
    return _Axes(directions.conj().T, quotient(1, sizes), graded)


def _normal_equations(
    basis: Functions, data: Samples, axes: _Axes, targets: Callable[[Array, Array], list[Array]]
) -> list[Array]:
    """The Gram matrix of the design matrix along the axes, and its products with some rows.

    `targets(matrix, y)` makes those rows from each block.
    """

    def add(totals: list[Array], block: Block) -> list[Array]:
        along = matmul(axes.directions.T, block.matrix)
        if axes.graded is not None:  # A heavy point's rounding must not pass for a light direction.
            sizes = abs(lax.stop_gradient(block.matrix)).max(0) * basis.size**0.5
            along = without_rounding(along, sizes * axes.graded)
        along *= axes.inverse_sizes[:, None]
        weighted = along.conj() * block.weights
        sums = [dot(rows, weighted) for rows in [along, *targets(block.matrix, block.y)]]
        return [total + part for total, part in zip(totals, sums, strict=True)]

    # An axis that the data do not determine gets a 1, which keeps the Gram matrix invertible.
    diagonal = (axes.inverse_sizes == 0) + epsilon(basis.dtype)
    gram = jnp.diag(diagonal).astype(data.y.dtype)
    zeros = [jnp.zeros_like(rows) for rows in targets(gram, data.zeros(basis.size))]
    return fold(add, [gram, *zeros], basis, data)


def _plain_solution(basis: Functions, data: Samples, axes: _Axes) -> tuple[Array, Array]:
    """The coefficients, and the inverse of the Gram matrix."""
    gram, right_sides = _normal_equations(basis, data, axes, lambda _, y: [y])
    factor = factorisations.inverse_cholesky(gram)
    inverse = matmul(factor.conj().T, factor)
    return axes.to_coeffs(matmul(right_sides, inverse)), inverse


@jax.custom_jvp
def _solution(basis: Functions, data: Samples, axes: _Axes) -> Array:
    coeffs, _ = _plain_solution(basis, data, axes)
    return coeffs


def _smooth_solution(axes: _Axes, basis: Functions, data: Samples) -> Array:
    """The same value, written as one correction that carries all dependence on the arguments."""
    fixed_coeffs, fixed_inverse = _plain_solution(*lax.stop_gradient((basis, data)), axes)

    def targets(matrix: Array, y: Array) -> list[Array]:
        residual = y - matmul(fixed_coeffs, matrix)
        if axes.graded is not None:
            sizes = matmul(abs(fixed_coeffs), abs(lax.stop_gradient(matrix))) / 8
            residual = without_rounding(residual, sizes * axes.graded)
        return [residual, change(matrix)]

    gram, of_residual, of_matrix_change = _normal_equations(basis, data, axes, targets)
    inverse = _inverse(gram, fixed_inverse)
    coeffs = fixed_coeffs + axes.to_coeffs(matmul(of_residual, inverse))

    # The smallest solution has no part in the null space, which turns as the basis changes.
    determined = matmul(axes.directions.conj() * (axes.inverse_sizes != 0), axes.directions.T)
    identity = jnp.eye(basis.size, dtype=determined.dtype)
    undetermined = identity - determined
    turn = axes.to_coeffs(matmul(matmul(undetermined, of_matrix_change), inverse))
    null_space = undetermined - change(turn)
    inverse_null_gram = _inverse(matmul(null_space, null_space.conj().T) + determined, identity)
    null_part = matmul(matmul(coeffs, null_space.conj().T), inverse_null_gram)
    return coeffs - matmul(null_part, null_space)


_Arguments = tuple[Functions, Samples, _Axes]


@_solution.defjvp
@deferred_rule
def _solution_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[Array, Array]:
    basis, data, axes = primals
    basis_tangent, data_tangent, _ = tangents
    smooth = functools.partial(_smooth_solution, axes)
    _, tangent = jax.jvp(smooth, (basis, data), (basis_tangent, data_tangent))
    return _solution(basis, data, axes), tangent


def _inverse(matrix: Array, known: Array) -> Array:
    """The inverse of a matrix, whose value is known, with its derivatives."""
    # Under `vmap`, the value must have a batch axis if the matrix has one. This zero gives it that.
    batched_zero = change(lax.stop_gradient(matrix))
    return _known_inverse(matrix, known + batched_zero)


@jax.custom_jvp
def _known_inverse(matrix: Array, known: Array) -> Array:
    return known


@_known_inverse.defjvp
@deferred_rule
def _known_inverse_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    inverse = _known_inverse(*primals)
    matrix_tangent, _ = tangents
    return inverse, -matmul(matmul(inverse, matrix_tangent), inverse)
