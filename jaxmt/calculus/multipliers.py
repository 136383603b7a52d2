"""A Fourier multiplier, in the eigenvectors of the derivative."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import is_concrete
from jaxmt.arguments.functions import require_callable, require_finite_samples, sample
from jaxmt.bases.basis import Basis
from jaxmt.kernels.arrays import as_complex, cast, epsilon, matmul


class Multiplier(NamedTuple):
    """The symbol at each frequency of a basis, and their eigenvectors as columns."""

    rates: Array
    vectors: Array

    def to_spectral(self, basis: Basis, coeffs: Array) -> Array:
        """The share of each frequency."""
        return matmul(basis.to_modes(coeffs), self.vectors.conj())

    def from_spectral(self, basis: Basis, shares: Array) -> Array:
        """The inverse of `to_spectral`."""
        return basis.from_modes(matmul(shares, self.vectors.T))

    def __call__(self, basis: Basis, coeffs: Array) -> Array:
        return self.from_spectral(basis, self.to_spectral(basis, coeffs) * self.rates)


@jax.jit
def _frequencies(basis: Basis) -> tuple[Array, Array]:
    return basis.frequencies()


def multiplier(basis: Basis, symbol: Callable[[Array], Any]) -> Multiplier:
    """That of a user's symbol, for a basis that is `cast`. It takes O(size³)."""
    require_callable(symbol, "symbol", "of ξ")
    xi, vectors = _frequencies(basis)

    def rates_at(xi: Array) -> Array:
        rates = cast(sample(symbol, "symbol", xi, constant=True), xi.dtype)
        require_finite_samples(rates, xi, "symbol", "ξ")
        return as_complex(rates)

    rates = rates_at(xi)
    if not basis.real:
        return Multiplier(rates, vectors)
    sizes, gaps = map(abs, jax.lax.stop_gradient((rates, rates_at(-xi).conj() - rates)))
    complex_result = gaps > math.sqrt(epsilon(xi.dtype)) * sizes + epsilon(xi.dtype) * sizes.max()
    if is_concrete(complex_result) and np.asarray(complex_result).any():
        raise ValueError(
            "`symbol` would make u complex: with `real=True`, symbol(-ξ) must be the conjugate "
            "of symbol(ξ). Use `to_complex` first."
        )
    return Multiplier(jnp.where(complex_result, jnp.nan, rates), vectors)
