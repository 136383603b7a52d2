"""The lowest eigenpairs of T + diag V, where V may span hundreds of decades.

A plain eigensolver errs by eps times the largest V. Cholesky's method does not mind a graded
diagonal, so the matrix is shifted and inverted first, which makes the wanted eigenvalues the
largest. Vectors are rows, and T acts on them from the right.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.settings import deferred_rule
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import epsilon, matmul, quotient
from jaxmt.kernels.small_matrices import diagonal


class _Spectrum(NamedTuple):
    """All eigenvectors as rows, and `unit` over each eigenvalue less `shift`, descending."""

    vectors: Array
    inverses: Array
    shift: Array
    unit: Array


def lowest(matrix: Array, potential: Array, least: Array, count: int) -> tuple[Array, Array]:
    """So many eigenvalues and vectors. `least` is a bound below the spectrum of the matrix."""
    spectrum = _spectrum(*lax.stop_gradient((matrix, potential, least)))
    return _pairs(count, matrix, potential, spectrum)


def every(matrix: Array, potential: Array) -> tuple[Array, Array]:
    """All eigenvalues, ascending, and their vectors, for a matrix with no negative eigenvalue."""
    vectors, inverses, shift, unit = _spectrum(matrix, potential, jnp.zeros((), potential.dtype))
    values = shift + unit / jnp.maximum(inverses, epsilon(unit.dtype) * inverses[0])
    return jnp.maximum(values, potential.min()), vectors


def _spectrum(matrix: Array, potential: Array, least: Array) -> _Spectrum:
    sizes = diagonal(matrix).real - least
    bottom = potential.min()
    unit = jnp.where(sizes.max() > 0, sizes.max(), 1)
    # The shift lies this far below the spectrum, so that rounding leaves the matrix definite.
    margin = abs(sizes).min() + 64 * epsilon(unit.dtype) * (unit + abs(least))
    shifted = matrix / unit + jnp.diag((potential - bottom + (margin - least)) / unit)
    inverses, vectors = factorisations.eigh_of_inverse(shifted)
    return _Spectrum(vectors.conj().T[::-1], inverses[::-1], bottom + least - margin, unit)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pairs(count: int, matrix: Array, potential: Array, spectrum: _Spectrum) -> tuple[Array, Array]:
    vectors, inverses, shift, unit = spectrum
    above = unit / jnp.maximum(inverses[:count], epsilon(unit.dtype) * inverses[0])
    # Where V is huge a vector is far below its rounding. Its own equation gives it there.
    barrier = potential - shift - above[:, None]
    walled = barrier > 16 * (unit + above[:, None])
    inside = quotient(-matmul(vectors[:count], matrix), jnp.where(walled, barrier, 0))
    return shift + above, jnp.where(walled, inside, vectors[:count] + 0 * above[:, None])


@_pairs.defjvp
@deferred_rule
def _pairs_jvp(count: int, primals: Any, tangents: Any) -> Any:
    """A value changes with no division by a gap. A vector leaves out those that it ties with."""
    matrix, potential, spectrum = primals
    dmatrix, dpotential, _ = tangents
    values, vectors = _pairs(count, matrix, potential, spectrum)
    # First-order perturbation theory: a value changes by ⟨v, ΔA·v⟩.
    pushed = matmul(vectors, dmatrix) + vectors * dpotential
    rises = (pushed * vectors.conj()).real.sum(-1)

    # A vector changes by the resolvent of the other states, which is diagonal in all the vectors.
    every, inverses, _, unit = spectrum
    own = inverses[:count, None]
    noise = 8 * epsilon(unit.dtype) * (inverses[0] + own**2)
    tied = abs(own - inverses) <= noise
    resolvent = quotient(own * inverses, jnp.where(tied, 0, own - inverses))

    def operator(rows: Array) -> Array:
        along = (rows * vectors.conj()).sum(-1, keepdims=True) * vectors
        return (matmul(rows, matrix) + rows * (potential - values[:, None])) / unit + along

    def solve(_: Any, rows: Array) -> Array:
        weights = jnp.where(jnp.eye(count, len(inverses), dtype=bool), 1, resolvent)
        return matmul(matmul(rows, every.conj().T) * weights, every)

    def transposed(_: Any, rows: Array) -> Array:
        return solve(_, rows.conj()).conj()

    misfit = (rises[:, None] * vectors - pushed) / unit
    return (values, vectors), (rises, lax.custom_linear_solve(operator, misfit, solve, transposed))
