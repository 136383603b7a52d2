"""The coefficients that minimise the loss for a fixed basis, with their derivatives.

A frozen factorisation gives axes along which the design matrix is nearly orthonormal. The normal
equations along those lose no digits, are linear in the data, and have derivatives of any order,
where those of an SVD blow up at repeated or zero singular values.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.lanes import in_any_lane
from jaxmt.backend.settings import late_rule
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import FastGram
from jaxmt.fitting import toeplitz
from jaxmt.fitting.design import compress, fold
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import epsilon, matmul, quotient
from jaxmt.kernels.graded_rows import leading_rows, without_rounding
from jaxmt.measurements.samples import Samples


class _Axes(NamedTuple):
    """Orthonormal columns, and 1 over the size of the design matrix along each, or 0 if none."""

    directions: Array
    inverse: Array
    graded: Array | None
    """If the weights may be graded, 1 where they are, and else 0."""


def solve(basis: Basis, data: Samples) -> Array:
    """The least-squares coefficients, for rows that share their weights."""
    if isinstance(basis, FastGram) and toeplitz.suits(basis, data):
        return toeplitz.solve_or(_by_axes, basis, data)
    return _by_axes(basis, data)


def _by_axes(basis: Basis, data: Samples) -> Array:
    no_rows = jnp.zeros_like(data.x, data.y.dtype, shape=(0, data.x.size))
    frozen = lax.stop_gradient((basis, data._replace(y=no_rows)))
    if data.graded is None:
        return _solution(basis, data, _Axes(*_singular_axes(*frozen), None))
    graded = in_any_lane(data.graded)
    axes = lax.cond(graded, _leading_axes, _singular_axes, *frozen)
    return _solution(basis, data._replace(graded=None), _Axes(*axes, graded.astype(basis.dtype)))


def _singular_axes(basis: Basis, data: Samples) -> tuple[Array, Array]:
    _, singular, right = factorisations.svd(compress(basis, data)[0])
    lost = singular <= 32 * epsilon(basis.dtype) * singular[0]
    return right.conj().T, quotient(1, jnp.where(lost, 0, singular))


def _leading_axes(basis: Basis, data: Samples) -> tuple[Array, Array]:
    """For weights of any range: the directions that the heaviest rows add, one by one."""

    def lead(total: tuple[Array, ...], matrix: Array, _: Array, weights: Array) -> Any:
        return leading_rows(jnp.concatenate([total[0], matrix * jnp.sqrt(weights)[:, None]]))

    def merge(total: tuple[Array, ...]) -> Any:
        return leading_rows(data.across.join(total[0], 0))

    square = jnp.zeros((basis.size,) * 2, data.y.dtype)
    _, rows, added = fold(lead, (square, square, square[0].real), basis, data, merge)
    return rows.conj().T, quotient(1, added)


def _fits(
    basis: Basis, data: Samples, axes: _Axes, targets: Callable[[Array, Array], list[Array]]
) -> list[Array]:
    """The coefficients along the axes that fit each of `targets(matrix, y)`."""

    def add(totals: list[Array], matrix: Array, y: Array, weights: Array) -> list[Array]:
        columns = matmul(matrix, axes.directions)
        if axes.graded is not None:  # A heavy row's rounding must not pass for a light direction.
            sizes = abs(lax.stop_gradient(matrix)).max(-1, keepdims=True) * basis.size**0.5
            columns = without_rounding(columns, sizes * axes.graded)
        columns *= axes.inverse
        adjoint = columns.conj() * weights[:, None]
        sums = [matmul(rows, adjoint) for rows in [columns.T, *targets(matrix, y)]]
        return [a + b for a, b in zip(totals, sums, strict=True)]

    spare = jnp.diag((axes.inverse == 0) + epsilon(basis.dtype)).astype(data.y.dtype)
    zeros = [jnp.zeros_like(rows) for rows in targets(spare, data.zeros(basis.size))]
    gram, *sums = fold(add, [spare, *zeros], basis, data)
    root = factorisations.inverse_cholesky(gram)
    along = [matmul(matmul(rows, root.conj().T), root) * axes.inverse for rows in sums]
    return [matmul(rows, axes.directions.T) for rows in along]


@jax.custom_jvp
def _solution(basis: Basis, data: Samples, axes: _Axes) -> Array:
    return _fits(basis, data, axes, lambda _, y: [y])[0]


def _smooth_solution(axes: _Axes, basis: Basis, data: Samples) -> Array:
    """The same value, as one correction that carries all dependence on the arguments."""
    first = _solution(*lax.stop_gradient((basis, data)), axes)
    seen = matmul(axes.directions * (axes.inverse != 0), axes.directions.conj().T).T
    unseen = jnp.eye(basis.size, dtype=seen.dtype) - seen

    def targets(matrix: Array, y: Array) -> list[Array]:
        still, residual = lax.stop_gradient(matrix), y - matmul(first, matrix.T)
        if axes.graded is not None:
            residual = without_rounding(
                residual, matmul(abs(first), abs(still).T) * axes.graded / 8
            )
        return [residual, matmul(unseen, (matrix - still).T)]

    step, drift = _fits(basis, data, axes, targets)
    # The smallest solution has no part in the null space, which turns as the basis changes.
    coeffs, null = first + step, unseen - drift
    null = matmul(factorisations.inverse_cholesky(matmul(null, null.conj().T) + seen), null)
    return coeffs - matmul(matmul(coeffs, null.conj().T), null)


@_solution.defjvp
@late_rule
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_smooth_solution, primals[2]), primals[:2], tangents[:2])
