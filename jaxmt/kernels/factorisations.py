"""Factorisations that never see a number that is not finite, and give NaN for one.

An iterative routine may not finish on such input. Each takes one matrix: for more, use `vmap`.
On a TPU, QR and the iterative routines square the entries without scaling them as LAPACK does,
so they get a matrix whose entries are of order 1.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg

from jaxmt.backend import platforms
from jaxmt.backend.deferred import lapack
from jaxmt.backend.settings import deferred_rule
from jaxmt.backend.shards import device_groups
from jaxmt.backend.vmap_batch import any_in_batch
from jaxmt.kernels import special
from jaxmt.kernels.arrays import epsilon, matmul, times

_UNDIVIDED = 25  # LAPACK does not divide an SVD up to this size.


def _guarded(routine: Callable[[Array], Any], matrix: Array, spoilt: int = 0) -> list[Array]:
    """The results of the routine, of which one is NaN if the matrix was not finite."""
    finite = jnp.isfinite(matrix)
    results = lapack(routine, jnp.where(finite, matrix, 0))
    one = jnp.where(finite.all(), jnp.ones((), matrix.real.dtype), jnp.nan)
    results[spoilt] = times(results[spoilt], one)
    return results


def _unit(matrix: Array, axis: int | None = None) -> Array:
    """A power of two near the largest entry, of all or along an axis. Scaling by it is exact.

    On a CPU it is 1, so that the compiler drops the scaling.
    """
    peak = abs(lax.stop_gradient(matrix)).max(axis, initial=0)
    return platforms.branch(jnp.ones_like, special.power_of_two_below, peak)


@jax.custom_jvp
def _householder(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factors. JAX's own derivative has products of low precision on accelerators."""
    q, r = jnp.linalg.qr(matrix)
    return q, r


@_householder.defjvp
@deferred_rule
def _householder_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """For independent columns, Qᴴ·dA·R⁻¹ = Qᴴ·dQ + dR·R⁻¹.

    The first term is skew-Hermitian, and the second is upper triangular with a real diagonal.
    """
    q, r = _householder(*primals)
    change = lax.linalg.triangular_solve(r, *tangents)  # dA·R⁻¹
    in_span = matmul(q.conj().T, change)
    halved_diagonal = np.tri(len(r), dtype=r.real.dtype) - np.eye(len(r), dtype=r.real.dtype) / 2
    lower = times(in_span, halved_diagonal)
    upper = in_span - (lower - lower.conj().T)
    return (q, r), (change - matmul(q, upper), matmul(upper, r))


def _qr(matrix: Array) -> tuple[Array, Array]:
    units = _unit(matrix, 0)
    q, r = _householder(times(matrix, 1 / units))
    return q, times(r, units)


def _triangle(matrix: Array) -> Array:
    return _qr(matrix)[1]  # XLA never forms the unused Q.


def _eigh(matrix: Array) -> tuple[Array, Array]:
    unit = _unit(matrix)
    values, vectors = jnp.linalg.eigh(times(matrix, 1 / unit))
    return values * unit, vectors


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    def by(algorithm: lax.linalg.SvdAlgorithm | None, matrix: Array) -> Any:
        return tuple(lax.linalg.svd(matrix, full_matrices=False, algorithm=algorithm))

    def surely(matrix: Array) -> Any:
        # LAPACK's divide and conquer fails now and then on the clusters of a large design matrix.
        fast = by(None, matrix)
        has_failed = any_in_batch(jnp.isnan(fast[1]).any())
        return lax.cond(has_failed, lambda: by(lax.linalg.SvdAlgorithm.QR, matrix), lambda: fast)

    unit = _unit(matrix)
    plainly = functools.partial(by, None)
    on_cpu = surely if min(matrix.shape) > _UNDIVIDED else plainly
    left, singular, right = platforms.branch(on_cpu, plainly, times(matrix, 1 / unit))
    return left, singular * unit, right


def _pinv(matrix: Array) -> Array:
    factor = 1 / _unit(matrix)
    return times(jnp.linalg.pinv(times(matrix, factor)), factor)


def _inverted(lower: Array) -> Array:
    return linalg.solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, or NaN, and eigenvectors as columns."""
    values, vectors = _guarded(_eigh, matrix)
    return values, vectors


def pinv(matrix: Array) -> Array:
    """The pseudo-inverse."""
    return _guarded(_pinv, matrix)[0]


def lu(matrix: Array) -> tuple[Array, Array]:
    """L and U in one array, or NaN, and the order of the rows, by partial pivoting."""
    factors, _, order = _guarded(lax.linalg.lu, matrix)
    return factors, order


def cholesky(matrix: Array) -> Array:
    """The lower factor. It is NaN too if the matrix is not positive definite."""
    return _guarded(lambda a: jnp.linalg.cholesky(a, symmetrize_input=False), matrix)[0]


def inverse_cholesky(matrix: Array) -> Array:
    """The inverse of that factor."""
    return _guarded(lambda a: _inverted(jnp.linalg.cholesky(a)), matrix)[0]


def eigh_of_inverse(matrix: Array) -> tuple[Array, Array]:
    """`eigh` of the inverse of a positive definite matrix, which may have a graded diagonal."""
    root = inverse_cholesky(matrix)
    return eigh(matmul(root.conj().T, root))


def triangle(matrix: Array) -> Array:
    """R of a QR factorisation. It takes half as long as `qr`."""
    return _guarded(_triangle, matrix)[0]


def orthonormaliser(rows: Array) -> Array:
    """The lower triangular matrix whose product with these real rows is orthonormal."""
    return _guarded(lambda a: _inverted(_triangle(a.T).T), rows)[0]


def qr(matrix: Array) -> tuple[Array, Array]:
    """Q, and R or NaN."""
    q, r = _guarded(_qr, matrix, 1)
    return q, r


def svd(square: Array) -> tuple[Array, Array, Array]:
    """U, S or NaN, and Vᴴ, good enough on every device to tell a small value from rounding."""

    def polished(left: Array, singular: Array, right: Array) -> tuple[Array, Array, Array]:
        # A TPU's SVD stops at 1e-6 of the Frobenius norm, so its small vectors hold that much of
        # the large ones. One step of the QR iteration takes those parts out.
        left, rotated = qr(matmul(square, right.conj().T))
        turn, lower = qr(rotated.conj().T)
        values = jnp.diagonal(lower).real
        left = times(left, jnp.where(values < 0, -1, jnp.ones_like(values)))
        return left, abs(values) + 0 * singular, matmul(turn.conj().T, right)

    return platforms.branch(lambda *same: same, polished, *_guarded(_svd, square, 1))


def _on_rows(solve: Callable[[Array, Array], Array], factor: Array, rows: Array) -> Array:
    def on_group(factor: Array, rows: Array) -> Array:
        columns = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1]).T
        return lapack(solve, factor, columns)[0].T.reshape(rows.shape)

    # XLA shares out a batch of solves, but gathers the columns of one. So each device gets its own.
    groups = device_groups(rows)
    if groups == 1:
        return on_group(factor, rows)
    factors = jnp.broadcast_to(factor, (groups, *factor.shape))
    grouped = rows.reshape(groups, len(rows) // groups, *rows.shape[1:])
    return jax.vmap(on_group)(factors, grouped).reshape(rows.shape)


def solve_upper(upper: Array, rows: Array) -> Array:
    """Solve with an upper triangular matrix along the last axis."""
    return _on_rows(linalg.solve_triangular, upper, rows)


def solve_lower(lower: Array, rows: Array) -> Array:
    """Solve with a lower triangular matrix along the last axis."""
    return _on_rows(functools.partial(linalg.solve_triangular, lower=True), lower, rows)


def solve_cholesky(lower: Array, rows: Array) -> Array:
    """Solve along the last axis, with the result of `cholesky`."""
    return _on_rows(lambda lower, columns: linalg.cho_solve((lower, True), columns), lower, rows)


class Factored(NamedTuple):
    """The LU factors of a real matrix whose rows have entries up to 1.

    Attributes:
        packed: L and U. A pivot that is exactly 0 is raised to rounding, so that a singular matrix
            gives large solutions along its null space, as inverse iteration needs.
        order: The order of the rows.
        back: Its inverse.
    """

    packed: Array
    order: Array
    back: Array

    @classmethod
    def of(cls, matrix: Array) -> "Factored":
        packed, order = lu(matrix)
        is_zero = jnp.eye(len(matrix), dtype=bool) & (abs(packed) < epsilon(matrix.dtype) ** 2)
        index = jnp.arange(len(order), dtype=order.dtype)
        back = jnp.where(order == index[:, None], index, 0).sum(-1, dtype=order.dtype)
        return cls(jnp.where(is_zero, epsilon(matrix.dtype) ** 2, packed), order, back)

    def solve(self, rows: Array) -> Array:
        """Solve along the last axis."""

        def substitute(packed: Array, columns: Array) -> Array:
            columns = linalg.solve_triangular(packed, columns, lower=True, unit_diagonal=True)
            return linalg.solve_triangular(packed, columns)

        return _on_rows(substitute, self.packed, rows[..., self.order])

    def solve_transposed(self, rows: Array) -> Array:
        """Solve with the transposed matrix."""

        def substitute(packed: Array, columns: Array) -> Array:
            columns = linalg.solve_triangular(packed, columns, "T")
            return linalg.solve_triangular(packed, columns, "T", lower=True, unit_diagonal=True)

        return _on_rows(substitute, self.packed, rows)[..., self.back]
