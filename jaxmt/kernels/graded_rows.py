"""Least squares whose rows differ in size by more than one factorisation can hold.

An SVD sees only what lies within rounding of the heaviest row. This follows the complete
orthogonal decomposition of Hough and Vavasis instead: take the rows in order of what they
add, and judge each by its own size. The error then does not depend on the weights.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.loops import scan
from jaxmt.kernels.arrays import epsilon, first_largest, matmul, quotient, row_norms, squared


def without_rounding(values: Array, sizes: Array) -> Array:
    """Zero the values that rounding of numbers of these sizes explains. Derivatives stay."""
    frozen = lax.stop_gradient(values)
    return values - jnp.where(abs(frozen) <= 16 * epsilon(values.dtype) * sizes, frozen, 0)


def leading_rows(matrix: Array) -> tuple[Array, Array, Array]:
    """Gram–Schmidt on the rows, always taking the one that adds most.

    Returns the rows taken, the orthonormal rows made of them, and how much each added. Once
    no row adds more than its own rounding, all three are zero.
    """
    sizes, count = row_norms(matrix), matrix.shape[1]
    index = jnp.arange(count, dtype=jnp.int32)

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple]:
        rest, found = carry
        left = jnp.sqrt(squared(rest).sum(-1))
        adds = jnp.where(left > 32 * epsilon(left.dtype), left * sizes[:, 0], 0)
        best = first_largest(adds)
        row = rest[best] - matmul(matmul(found.conj(), rest[best]), found)  # twice is enough
        row = quotient(row, jnp.where(adds[best] > 0, jnp.sqrt(squared(row).sum()), 0))
        rest -= matmul(rest, row.conj())[:, None] * row
        taken = jnp.where(adds[best] > 0, matrix[best], 0)
        return (rest, jnp.where(index[:, None] == k, row, found)), (taken, adds[best])

    start = quotient(matrix, sizes), jnp.zeros((count, count), matrix.dtype)
    (_, found), (taken, added) = scan(step, start, index)
    return taken, found, added
