"""A Fourier multiplier, in the eigenvectors of the derivative."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn_if
from jaxmt.arguments.axes import common_shape
from jaxmt.arguments.conversion import Data, integer, is_concrete
from jaxmt.arguments.functions import require_callable, require_finite_samples, sample
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.kernels.arrays import as_complex, cast, epsilon, matmul, norm_share
from jaxmt.verb import coefficients, convert

_MAX_MODES = 4096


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


def multiplier(basis: Basis, symbol: Callable[[Array], Any], result: str = "u") -> Multiplier:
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
    spoilt = makes_complex(*jax.lax.stop_gradient((rates, rates_at(-xi))), "symbol", result)
    return Multiplier(jnp.where(spoilt, jnp.nan, rates), vectors)


def makes_complex(values: Array, mirrored: Array, name: str, result: str) -> Array:
    """Where a function at −ξ is not its conjugate at ξ. If that can be seen, it is refused."""
    sizes, eps = abs(values), epsilon(values.dtype)
    rounding = math.sqrt(eps) * sizes + 16 * eps * sizes.max(-1, keepdims=True)
    differs = abs(mirrored.conj() - values) > rounding
    if is_concrete(differs) and np.asarray(differs).any():
        raise ValueError(
            f"`{name}` would make {result} complex: with `real=True`, {name}(-ξ) must be the "
            f"conjugate of {name}(ξ). Use the complex form, as from `to_complex`."
        )
    return differs


def require_few_modes(basis: Basis, verb: str, what: str = "`size`", advice: str = "") -> None:
    """Refuse a basis that is too large for a dense matrix of its modes."""
    if len(basis.modes) > _MAX_MODES:
        most = _MAX_MODES * basis.size // len(basis.modes)
        raise ValueError(
            f"`{verb}` holds a dense matrix, so in this form {what} is at most {most}, but it is "
            f"{basis.size}. {advice}".rstrip()
        )


@functools.partial(jax.jit, static_argnums=2)
def in_one_precision(basis: Basis, coeffs: Array, axis: int) -> tuple[Basis, Array]:
    """A basis that is `cast`, and checked coefficients in its form along the last axis."""
    return basis.cast(coeffs.dtype), basis.in_form(coefficients(basis, coeffs, axis))


@default_settings
def apply_symbol(
    basis: Basis, coeffs: Data, symbol: Callable[[Array], Any], axis: int = -1
) -> Array:
    """The coefficients of symbol(−i∂ₓ)f, whose spectrum is symbol(ξ) times that of f. Projected.

    `symbol` may return batch axes, which broadcast. With a real basis, symbol(−ξ) must be the
    conjugate of symbol(ξ). It diagonalises the derivative, in O(size³), and then takes O(size²)
    for each row. For every orthonormal basis, with up to 4096 modes.

    The result must fit in the basis, so `resize` a sum of lines before you blur it. A concrete
    call issues `AccuracyWarning` if the `truncation_error` of the result is over 1%.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=3j, real=True)
    >>> line = jaxmt.expand(basis, lambda x: 1 / jnp.pi / (1 + x**2))
    >>> voigt = jaxmt.apply_symbol(basis, line, lambda xi: jnp.exp(-(xi**2) / 2))
    >>> print(jaxmt.evaluate(basis, voigt, 0.0).round(4))
    0.2087
    """
    (converted,), axis = convert(basis, coeffs=coeffs), integer(axis, "axis")
    require_few_modes(Orthonormal.require(basis, "apply_symbol"), "apply_symbol")
    basis, rows = in_one_precision(basis, converted, axis)
    result, doubt = _apply(
        basis, multiplier(basis, symbol, "f"), rows, axis % rows.ndim - rows.ndim
    )
    warn_if(
        doubt,
        f"The result of `apply_symbol` is not resolved at size {basis.size}. `resize` first. If "
        "`symbol` grows, it also magnifies the rounding in the highest modes.",
    )
    return result


@functools.partial(jax.jit, static_argnums=3)
def _apply(basis: Basis, linear: Multiplier, rows: Array, axis: int) -> tuple[Array, Array]:
    """The result, and for each row whether over 1% of it lies in the outermost modes."""

    def local(both: tuple[Basis, Array], rates: Array, rows: Array) -> Array:
        return Multiplier(rates, both[1])(both[0], rows)

    batches = {"the batch of coeffs": rows[..., 0], "that of symbol(ξ)": linear.rates[..., 0]}
    common_shape(**batches)
    result = by_rows(local, (basis, linear.vectors), [linear.rates, rows])
    return jnp.moveaxis(result, -1, axis), norm_share(result, basis.outermost()) > 0.01
