"""The coefficients that minimise the loss for a fixed basis, with their derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.lanes import in_any_lane
from jaxmt.backend.loops import scan
from jaxmt.backend.settings import default_settings
from jaxmt.backend.steering import wait_for
from jaxmt.bases.basis import Basis
from jaxmt.fitting import toeplitz
from jaxmt.kernels.arrays import matmul, squared
from jaxmt.kernels.factorisations import inv, qr, truncated_svd
from jaxmt.kernels.graded_rows import leading_rows, row_norms, without_rounding
from jaxmt.measurements.samples import Samples, fold, is_one_block


def compress(basis: Basis, data: Samples) -> tuple[Array, Array, Array]:
    """R and Qᴴy of the weighted design matrix QR, and the squared norm of the rest of y."""

    def absorb(total: tuple[Array, ...], matrix: Array, y: Array, weights: Array) -> Any:
        root = jnp.sqrt(weights)
        q, r = qr(jnp.concatenate([matrix * root[:, None], total[0]]))
        rotated = matmul(y := jnp.concatenate([y * root, total[1]], -1), q.conj())
        return r, rotated, total[2] + squared(y - matmul(rotated, q.T)).sum(-1)

    def merge(total: tuple[Array, ...]) -> Any:
        triangles, rotated = data.across.join(total[0], 0), data.across.join(total[1], -1)
        ones = jnp.ones(len(triangles), basis.dtype)
        return absorb((*empty, data.across.sum(total[2])), triangles, rotated, ones)

    # Rows of zeros make the triangle square from the start, where the first block would not.
    tall = not jax.export.is_symbolic_dim(data.x.size) and data.x.size >= basis.size
    spare = 0 if tall and is_one_block(basis, data) else basis.size
    empty = jnp.zeros((spare, basis.size), data.y.dtype), data.zeros(spare)
    return fold(absorb, (*empty, data.zeros(0).real.sum(-1)), basis, data, merge)


def _factorise(basis: Basis, data: Samples) -> tuple[Array, Array, Array]:
    """Uᴴy, 1/S and V of the weighted design matrix."""
    triangle, rotated, _ = compress(basis, data)
    left, inverse, right = truncated_svd(triangle)
    return matmul(rotated, left.conj()) * (inverse != 0), inverse, right


def solve(basis: Basis, data: Samples) -> Array:
    """The least-squares coefficients, for rows that share their weights."""
    return toeplitz.first(toeplitz.solve, _by_factors, basis, data)


def _by_factors(basis: Basis, data: Samples) -> Array:
    if data.graded is None:
        return _by_svd(basis, data)
    return lax.cond(in_any_lane(data.graded), _by_graded_rows, _by_svd, basis, data)


class _Solution(NamedTuple):
    """The coefficients, and matrices that act on rows from the right."""

    coeffs: Array
    unit: Array
    """1 over the norm of the weighted design matrix A."""
    halves: tuple[Array, Array]
    """Their product is the pseudo-inverse of unit²·AᴴA."""
    null: Array
    """The projector on what A does not see."""


@jax.custom_jvp
def _solution(basis: Basis, data: Samples) -> _Solution:
    rotated, inverse, right = _factorise(basis, data)
    unit = jnp.where(inverse[0] == 0, 1, inverse[0])
    half, null = right * (inverse / unit), matmul(right.conj() * (inverse == 0), right.T)
    return _Solution(matmul(rotated * inverse, right.T), unit, (half.conj(), half.T), null)


@jax.custom_jvp
def _by_svd(basis: Basis, data: Samples) -> Array:
    return _solution(basis, data).coeffs


@_by_svd.defjvp
@default_settings
def _by_svd_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The normal equations keep holding, and the smallest solution stays in A's row space."""
    coeffs, unit, halves, null = _solution(*primals)

    def divided(rows: Array) -> Array:
        return matmul(matmul(rows, halves[0]), halves[1])

    rows = jnp.stack([coeffs, divided(coeffs)])

    def add(total: Array, matrix: Array, y: Array, weights: Array) -> Array:
        adjoint = matrix.conj() * unit * (weights * unit)[:, None]
        return total + matmul(jnp.stack([y, 0 * y]) - matmul(rows, matrix.T), adjoint)

    defect, turn = jax.jvp(functools.partial(fold, add, 0 * rows), primals, tangents)[1]
    return coeffs, divided(defect) - matmul(turn, null)


def _smooth_solution(basis: Basis, data: Samples) -> _Solution:
    """`_solution`, written so that automatic derivatives of any order are right and finite.

    Only second and higher derivatives of `_by_svd` need it. Those of QR and SVD blow up at
    repeated or zero singular values. So they stay frozen, as a preconditioner T for which A·T is
    orthonormal, and one step of refinement carries all dependence on the arguments.
    """
    rotated, inverse, right = _factorise(*lax.stop_gradient((basis, data)))
    kept, zeros, identity = (
        inverse != 0,
        jnp.zeros_like(right),
        jnp.eye(len(right), dtype=right.dtype),
    )
    frozen = right * inverse

    def drift(total: Array, matrix: Array, _: Array, weights: Array) -> Array:
        still = lax.stop_gradient(matrix)
        return total + matmul(
            (matrix - still).conj().T * lax.stop_gradient(weights), matmul(still, frozen)
        )

    # The smallest solution lies in the row space of A, which turns as A changes.
    turn = matmul(right.conj().T, fold(drift, zeros, basis, data)) * inverse
    tilt = matmul(turn * ~kept[:, None], inv(identity + turn * kept[:, None]))
    moving = (right + matmul(right, tilt)) * inverse
    first = matmul(rotated, moving.T)

    def normal(total: tuple[Array, Array], matrix: Array, y: Array, weights: Array) -> Any:
        columns = matmul(matrix, moving)
        adjoint = columns.conj() * weights[:, None]
        return total[0] + matmul(columns.T, adjoint), total[1] + matmul(
            y - matmul(first, matrix.T), adjoint
        )

    gram, defect = fold(normal, (zeros + jnp.diag(~kept), jnp.zeros_like(first)), basis, data)
    back, unit = matmul(inv(gram), moving.T), jnp.where(kept[0], inverse[0], 1)
    unseen = (right - matmul(right, tilt.conj().T)) * ~kept
    overlap = inv(wait_for(matmul(unseen.T, unseen.conj()) + jnp.diag(kept), back))
    null = matmul(matmul(unseen.conj(), overlap), unseen.T)
    return _Solution(first + matmul(defect, back), unit, (moving.conj() / unit, back / unit), null)


_solution.defjvp(
    default_settings(lambda primals, tangents: jax.jvp(_smooth_solution, primals, tangents))
)


def _by_graded_rows(basis: Basis, data: Samples) -> Array:
    """For weights of any range.

    In the directions that the leading rows add, each scaled by what it adds, the design
    matrix is well conditioned. Its normal equations keep heavy and light rows apart.
    """
    frozen, square = lax.stop_gradient((basis, data)), jnp.zeros((basis.size,) * 2, data.y.dtype)

    def lead(total: tuple[Array, ...], matrix: Array, _: Array, weights: Array) -> Any:
        return leading_rows(jnp.concatenate([total[0], matrix * jnp.sqrt(weights)[:, None]]))

    def merge(total: tuple[Array, ...]) -> Any:
        return leading_rows(data.across.join(total[0], 0))

    _, rows, added = fold(lead, (square, square, square[0].real), *frozen, merge)
    directions, inverse = rows.conj().T, jnp.where(added > 0, 1 / jnp.where(added > 0, added, 1), 0)
    identity = jnp.eye(basis.size, dtype=square.dtype)
    unseen = identity - matmul(directions, rows)

    def correction(basis: Basis, data: Samples, coeffs: Array) -> tuple[Array, Array]:
        """The fits to the residual of `coeffs`, and to the columns that the data do not see."""

        def add(total: tuple[Array, ...], matrix: Array, y: Array, weights: Array) -> Any:
            sizes, root = row_norms(matrix), lax.stop_gradient(jnp.sqrt(weights))[:, None]
            adjoint = without_rounding(matmul(matrix, directions), sizes) * root * inverse
            one = (weights / lax.stop_gradient(jnp.where(weights > 0, weights, 1)))[:, None]
            noise = matmul(abs(coeffs), abs(lax.stop_gradient(matrix)).T) / 8
            targets = (
                adjoint.T,
                without_rounding(y - matmul(coeffs, matrix.T), noise) * root[:, 0],
                matmul(matrix - lax.stop_gradient(matrix), unseen).T * root[:, 0],
            )
            sums = (matmul(target, adjoint.conj() * one) for target in targets)
            return tuple(a + b for a, b in zip(total, sums, strict=True))

        start = square + jnp.diag(added == 0), jnp.zeros_like(coeffs), square
        gram, residual, drift = fold(add, start, basis, data)
        back = matmul(inv(gram) * inverse, directions.T)
        return matmul(residual, back), matmul(drift, back)

    def refine(coeffs: Array, _: Array) -> tuple[Array, None]:
        return coeffs + correction(*frozen, coeffs)[0], None

    coeffs = scan(refine, data.zeros(basis.size), jnp.arange(2, dtype=jnp.int32))[0]
    step, drift = correction(basis, data, coeffs)
    # The smallest solution has no part in the null space, which turns as the basis changes.
    null = unseen.T - drift
    overlap = inv(matmul(null, null.conj().T) + identity - unseen.T)
    coeffs += step
    return coeffs - matmul(matmul(matmul(coeffs, null.conj().T), overlap), null)


def objective(basis: Basis, data: Samples, coeffs: Array) -> Array:
    """Σ weights·|f(x) − y|² and the penalty, over all rows."""

    def add(total: Array, matrix: Array, y: Array, weights: Array) -> Array:
        return total + (squared(matmul(coeffs, matrix.T) - y) * weights).sum()

    return fold(add, jnp.zeros((), basis.dtype), basis, data)
