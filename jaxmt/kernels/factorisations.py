"""Factorisations that never see a number that is not finite, and give NaN for one.

An iterative routine may not finish on such input.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.kernels.arrays import epsilon, times
from jaxmt.kernels.steering import wait_for


def guarded(routine: Callable[[Array], Any], matrix: Array) -> Any:
    """`routine(matrix)` for one matrix, or NaN in place of each result."""
    finite = jnp.isfinite(matrix).all()
    results = routine(jnp.where(finite, matrix, jnp.eye(len(matrix), matrix.shape[1], dtype=bool)))
    one = jnp.where(finite, jnp.ones((), matrix.real.dtype), jnp.nan)
    return jax.tree.map(lambda result: times(result, one), results)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors as columns."""
    return guarded(jnp.linalg.eigh, matrix)


def inv(matrix: Array) -> Array:
    """The inverse."""
    return guarded(jnp.linalg.inv, matrix)


def qr(matrix: Array) -> tuple[Array, Array]:
    """Q, and an R that waits for it, so that nothing that factors R runs beside it."""
    q, r = guarded(jnp.linalg.qr, matrix)
    return q, wait_for(r, q)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin U, S and Vᴴ."""
    return guarded(lambda matrix: jnp.linalg.svd(matrix, full_matrices=False), matrix)


def truncated_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, 1/S and V, with 0 in 1/S where S is lost in rounding."""
    left, singular, right = svd(matrix)
    lost = singular <= 32 * epsilon(matrix.dtype) * singular[0]
    return left, jnp.where(lost, 0, 1 / jnp.where(lost, 1, singular)), right.conj().T
