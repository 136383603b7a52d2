"""A Fourier multiplier, which is diagonal at the frequencies of a basis."""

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
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend import fusion_hints
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.calculus import spectrum_check
from jaxmt.calculus.frequency_transform import eigenbasis, require_few_modes
from jaxmt.kernels.arrays import as_complex, cast, epsilon, is_readable, local_entries, times
from jaxmt.kernels.eigenbasis import Eigenbasis
from jaxmt.operation import coefficients, convert
from jaxmt.transforms import truncation_error


class Multiplier(NamedTuple):
    """The values of a symbol at the frequencies of a basis, and the transform to those."""

    rates: Array
    eigen: Eigenbasis

    def __call__(self, coeffs: Array) -> Array:
        return self.eigen.synthesize(times(self.eigen.analyze(coeffs), self.rates))


def multiplier(
    basis: Basis, dtype: np.dtype, symbol: Callable[[Array], Any], result: str = "u"
) -> Multiplier:
    """That of a user's symbol, in this precision. `result` names the function in errors."""
    require_callable(symbol, "symbol", "of ξ")
    eigen = eigenbasis(basis, dtype)

    def rates_at(xi: Array) -> Array:
        rates = cast(sample(symbol, "symbol", xi, constant=True), xi.dtype)
        require_finite_samples(rates, xi, "symbol", "ξ")
        return as_complex(rates)

    xi = jnp.asarray(eigen.frequencies)
    rates = rates_at(xi)
    if not basis.real:
        return Multiplier(rates, eigen)
    spoilt = makes_complex(*jax.lax.stop_gradient((rates, rates_at(-xi))), "symbol", result)
    return Multiplier(jnp.where(spoilt, jnp.nan, rates), eigen)


def makes_complex(
    values: Array, mirrored: Array, name: str, result: str, axis: int | tuple[int, ...] = -1
) -> Array:
    """Where a function at −ξ is not its conjugate at ξ. If that can be seen, it is refused."""
    sizes = abs(values)
    eps = epsilon(values.dtype)
    rounding = math.sqrt(eps) * sizes + 16 * eps * sizes.max(axis, keepdims=True)
    differs = abs(mirrored.conj() - values) > rounding
    if is_concrete(differs) and local_entries(differs).any():
        raise ValueError(
            f"`{name}` would make {result} complex: with `real=True`, {name}(-ξ) must be the "
            f"conjugate of {name}(ξ). Use the complex form, as from `to_complex`."
        )
    return differs


@functools.partial(jax.jit, static_argnums=2)
def in_one_precision(basis: Basis, coeffs: Array, axis: int) -> tuple[Basis, Array]:
    """A basis that is `cast`, and checked coefficients in its form along the last axis."""
    return basis.cast(coeffs.dtype), basis.in_form(coefficients(basis, coeffs, axis))


@takes_tuples
@default_settings
def apply_symbol(
    basis: Basis, coeffs: Data, symbol: Callable[[Array], Any], axis: int = -1
) -> Array:
    """The coefficients of symbol(−i∂ₓ)f, whose spectrum is symbol(ξ) times that of f.

    It multiplies the amplitudes of `to_frequencies` by the symbol, and so takes two matrix
    products. The result must fit in the basis, so `resize` a sum of lines before you blur it.
    An eager call checks the result's `fourier` at other frequencies, and issues
    `AccuracyWarning` if that is off by more than 0.1%.

    With a tuple of bases, the symbol takes a frequency for each axis, as in `symbol(xi, eta)`,
    and an eager call warns of an L² error above 1%.

    Args:
        basis: Any orthonormal basis with up to 4096 modes.
        coeffs: The coefficients of f.
        symbol: A function of ξ. It may return batch axes, which broadcast. With a real basis,
            symbol(−ξ) must be the conjugate of symbol(ξ).
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        Coefficients in the same basis.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=3j, real=True)
    >>> line = jaxmt.expand(basis, lambda x: 1 / jnp.pi / (1 + x**2))
    >>> voigt = jaxmt.apply_symbol(basis, line, lambda xi: jnp.exp(-(xi**2) / 2))
    >>> print(jaxmt.evaluate(basis, voigt, 0.0).round(4))
    0.2087
    """
    (converted,) = convert(basis, coeffs=coeffs)
    axis = integer(axis, "axis")
    require_few_modes(Orthonormal.require(basis, "apply_symbol"), "apply_symbol")
    _, rows = in_one_precision(basis, converted, axis)
    linear = multiplier(basis, rows.dtype, symbol, "f")
    axis = axis % rows.ndim - rows.ndim  # from the end, since the symbol may add batch axes
    result = _apply(linear, rows, axis)
    if is_readable(result):
        _check(basis, rows, symbol, linear, np.moveaxis(np.asarray(result), axis, -1))
    return result


@functools.partial(jax.jit, static_argnums=2)
def _apply(linear: Multiplier, rows: Array, axis: int) -> Array:
    def local(eigen: Eigenbasis, rates: Array, rows: Array) -> Array:
        if rates.ndim == 1:
            rows = fusion_hints.waiting_for(rows, rates)
        return Multiplier(rates, eigen)(rows)

    batches = {"the batch of coeffs": rows[..., 0], "that of symbol(ξ)": linear.rates[..., 0]}
    common_shape(**batches)
    return jnp.moveaxis(by_rows(local, linear.eigen, [linear.rates, rows]), -1, axis)


def _check(
    basis: Basis,
    rows: Array,
    symbol: Callable[[Array], Any],
    linear: Multiplier,
    result: np.ndarray,
) -> None:
    probes = spectrum_check.probe(basis, linear.eigen.frequencies, symbol)
    if probes is None:  # Large last coefficients are then the only sign that is left.
        warn_if(
            np.asarray(truncation_error(basis, result)) > 0.01,
            f"The result of `apply_symbol` is not resolved at size {basis.size}. `resize` first.",
        )
        return
    wanted, probes = spectrum_check.after_symbol(basis, rows, probes)
    spectrum_check.warn_unless_resolved("apply_symbol", basis, result, probes, wanted)
