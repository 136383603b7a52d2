"""The lowest eigenpairs of a positive definite operator, with a preconditioner and no derivatives.

This is LOBPCG, of Knyazev (2001), SIAM J. Sci. Comput. 23, 517, with the orthogonalisation of
Duersch et al. (2018), SIAM J. Sci. Comput. 40, C655. That of JAX takes no preconditioner.
Vectors are rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.backend.loops import while_loop
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import dot, epsilon, matmul, quotient, squared, times

_MOST_STEPS = 1000
_PATIENCE = 100  # It gives up after so many steps in which the residual has not halved.


class Block(NamedTuple):
    """The state of the iteration.

    Attributes:
        values: The Ritz values, ascending.
        vectors: Their orthonormal vectors.
        search: The preconditioned residuals, and then the last steps.
        residuals: The norms of those residuals.
        mark: The largest wanted one, when it last halved.
        waited: The steps since then.
        taken: All steps.
    """

    values: Array
    vectors: Array
    search: Array
    residuals: Array
    mark: Array
    waited: Array
    taken: Array


def _gram(a: Array, b: Array) -> Array:
    return dot(a, b.conj())


def _normalised(rows: Array) -> Array:
    return times(rows, quotient(1.0, squared(rows).sum(-1, keepdims=True) ** 0.5))


def _complement(search: Array, vectors: Array) -> Array:
    """Nearly orthonormal rows that span what `search` adds to the vectors, and rows of zeros."""
    search = _normalised(search)
    search -= matmul(_gram(search, vectors), vectors)
    sizes, axes = factorisations.eigh(_gram(search, search))
    is_kept = sizes > 100 * epsilon(sizes.dtype)
    gains = jnp.where(is_kept, 1 / jnp.sqrt(jnp.where(is_kept, sizes, 1)), 0)
    return matmul(gains[:, None] * axes.conj().T, search)


def _ritz(span: Array, images: Array, count: int) -> tuple[Array, Array]:
    """The lowest Ritz values, and the mixtures of the rows that give their vectors.

    The problem is inverted, which makes the wanted values the largest. Rounding is then relative to
    them, and not to the highest energy in the span.
    """
    overlaps = _gram(span, span)
    is_blank = jnp.diagonal(overlaps) == 0
    energies = _gram(span, images) + jnp.diag(is_blank.astype(span.dtype))
    root = factorisations.inverse_cholesky(energies)
    inverses, axes = factorisations.eigh(matmul(matmul(root, overlaps), root.conj().T))
    inverses = inverses[::-1][:count]
    mixtures = matmul(axes.conj().T[::-1][:count], root)
    return 1 / inverses, mixtures / jnp.sqrt(inverses)[:, None]


def lobpcg(
    operator: Callable[[Array], Array],
    precondition: Callable[[Array, Array], Array],
    start: Array,
    is_wanted: Callable[[Array], Array],
    tolerance: float,
) -> Block:
    """Iterate until the wanted pairs have preconditioned residuals below the tolerance.

    Args:
        operator: Acts on rows. Its lowest eigenvalues should be of order 1.
        precondition: Takes the Ritz values, and residuals.
        start: Nearly orthonormal rows. There should be a few more than are wanted.
        is_wanted: Marks the wanted ones among the Ritz values.
        tolerance: For the norm of each.
    """
    count = len(start)

    def worst(values: Array, residuals: Array) -> Array:
        return jnp.where(is_wanted(values), residuals, 0).max()

    def is_going(block: Block) -> Array:
        is_short = worst(block.values, block.residuals) > tolerance
        return is_short & (block.waited < _PATIENCE) & (block.taken < _MOST_STEPS)

    def step(block: Block) -> Block:
        added = _complement(block.search, block.vectors)
        span = jnp.concatenate([block.vectors, added])
        images = operator(span)  # All anew, since updated images would drift from the true ones.
        values, mixtures = _ritz(span, images, count)
        moves = matmul(mixtures[:, count:], added)
        vectors = matmul(mixtures[:, :count], block.vectors) + moves
        corrections = precondition(values, matmul(mixtures, images) - values[:, None] * vectors)

        residuals = squared(corrections).sum(-1) ** 0.5
        has_halved = 2 * worst(values, residuals) < block.mark
        new = Block(
            values=values,
            vectors=vectors,
            search=jnp.concatenate([corrections, moves]),
            residuals=residuals,
            mark=jnp.where(has_halved, worst(values, residuals), block.mark),
            waited=jnp.where(has_halved, 0, block.waited + 1),
            taken=block.taken + 1,
        )
        return jax.tree.map(lambda new, old: jnp.where(is_going(block), new, old), new, block)

    ones = jnp.ones(count, start.real.dtype)
    zero = jnp.zeros((), jnp.int32)
    no_search = jnp.zeros_like(jnp.concatenate([start, start]))
    first = Block(ones, start, no_search, ones, jnp.full_like(ones[0], jnp.inf), zero, zero)
    return while_loop(is_going, step, first)
