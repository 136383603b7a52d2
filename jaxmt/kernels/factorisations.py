"""Factorisations that never see a number that is not finite, and give NaN for one.

An iterative routine may not finish on such input.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmt.backend.steering import wait_for
from jaxmt.kernels.arrays import epsilon, quotient, times


def _cleaned(matrix: Array) -> tuple[Array, Array]:
    """The matrix with 0 for what is not finite, and a number that is 1 or, if any was not, NaN."""
    finite = jnp.isfinite(matrix)
    one = jnp.where(finite.all(), jnp.ones((), matrix.real.dtype), jnp.nan)
    return jnp.where(finite, matrix, 0), one


def guarded(routine: Callable[[Array], Array], matrix: Array) -> Array:
    """`routine(matrix)`, or NaN."""
    matrix, one = _cleaned(matrix)
    return times(routine(matrix), one)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, or NaN, and eigenvectors as columns."""
    matrix, one = _cleaned(matrix)
    values, vectors = jnp.linalg.eigh(matrix)
    return values * one, vectors


def inv(matrix: Array) -> Array:
    """The inverse, or NaN."""
    return guarded(jnp.linalg.inv, matrix)


def solve(matrices: Array, rhs: Array) -> Array:
    """`jnp.linalg.solve`, or NaN."""
    return guarded(lambda matrices: jnp.linalg.solve(matrices, rhs), matrices)


def triangle(matrix: Array) -> Array:
    """R of a QR factorisation, or NaN. It takes half as long as `qr`."""
    return guarded(lambda matrix: jnp.linalg.qr(matrix, "r"), matrix)


def qr(matrix: Array) -> tuple[Array, Array]:
    """Q, and R or NaN. R waits for Q, so that nothing that factors R runs beside it."""
    matrix, one = _cleaned(matrix)
    q, r = jnp.linalg.qr(matrix)
    return q, wait_for(times(r, one), q)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin U, S or NaN, and Vᴴ."""
    matrix, one = _cleaned(matrix)
    left, singular, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, singular * one, right


def truncated_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, 1/S and V, with 0 in 1/S where S is lost in rounding."""
    left, singular, right = svd(matrix)
    lost = singular <= 32 * epsilon(matrix.dtype) * singular[0]
    return left, quotient(1, jnp.where(lost, 0, singular)), right.conj().T
