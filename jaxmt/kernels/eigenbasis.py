"""The transform from coefficients to frequencies, which are the eigenvalues of −i·d/dx."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend import fusion_hints
from jaxmt.backend.constants import MAX_CONSTANT
from jaxmt.kernels.arrays import AnyArray, cast, matmul, namespace, quotient, times


class Eigenbasis(NamedTuple):
    """The frequencies of a basis, and the orthogonal or unitary matrix that leads to them.

    Attributes:
        frequencies: Ascending or descending. A real basis has one of each pair ±ξ, all of one
            sign and ascending in size.
        matrix: A row for each coefficient. For a real basis it is real, and its columns give
            the real parts of all amplitudes and then their imaginary parts.
    """

    frequencies: Array
    matrix: Array

    @classmethod
    def of(cls, frequencies: Array, amplitudes: AnyArray, real: bool) -> "Eigenbasis":
        """From the complex amplitudes of each basis function, of shape (size, frequencies)."""
        if real:
            amplitudes = namespace(amplitudes).hstack([amplitudes.real, amplitudes.imag])
        return cls(frequencies, cast(amplitudes, frequencies.dtype))

    def analyze(self, coeffs: Array) -> Array:
        """Coefficients to amplitudes."""
        product = fusion_hints.doubled(matmul, coeffs, self.matrix)
        if jnp.iscomplexobj(self.matrix):
            return product
        return lax.complex(*jnp.split(product, 2, -1))

    def synthesize(self, amplitudes: Array) -> Array:
        """Amplitudes to coefficients."""
        if jnp.iscomplexobj(self.matrix):
            return fusion_hints.doubled(matmul, amplitudes.conj(), self.matrix.T).conj()
        parts = jnp.concatenate([amplitudes.real, amplitudes.imag], -1)
        return fusion_hints.doubled(matmul, parts, self.matrix.T)


def for_assembly(vectors: np.ndarray, dtype: np.dtype) -> AnyArray:
    """Eigenvectors from the host, where the matrix of an `Eigenbasis` should be built from them.

    That matrix is up to four times as large, so a large one is built on the device.
    """
    if 4 * vectors.size <= MAX_CONSTANT:
        return vectors
    return lax.optimization_barrier(cast(vectors, dtype))  # or XLA would build it as it compiles


def non_negative_half(frequencies: Array, amplitudes: AnyArray) -> tuple[Array, AnyArray]:
    """For real functions, whose spectrum is symmetric. Each ξ ≠ 0 takes the energy of −ξ too."""
    size = len(frequencies)
    gains = np.full(size - size // 2, math.sqrt(2), amplitudes.real.dtype)
    if size % 2:
        gains[0] = 1
    return frequencies[size // 2 :], amplitudes[:, size // 2 :] * gains


def with_fixed_phases(vectors: Array) -> Array:
    """These columns, turned so that each has a positive product with one patternless vector.

    An eigensolver's phases may change with the last bit of its input. No single entry can fix
    them, since any may be zero.
    """
    n = np.arange(len(vectors), dtype=float)
    reference = np.exp(2j * math.pi * (n * n * math.sqrt(2) % 1))
    products = matmul(cast(reference, vectors.dtype), vectors)
    return times(vectors, quotient(products.conj(), abs(products)))
