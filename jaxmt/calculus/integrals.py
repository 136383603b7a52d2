"""Definite integrals."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.axes import common_shape
from jaxmt.arguments.conversion import Data
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Rational
from jaxmt.kernels.arrays import epsilon
from jaxmt.verb import coefficient_verb, real_array


def integrate(
    basis: Basis, coeffs: Data, lower: Data = -math.inf, upper: Data = math.inf, axis: int = -1
) -> Array:
    """∫ f dx between limits that broadcast. Their axes take the place of `axis`.

    Over the whole line this is the principal value. If f has a tail like 1/x, an integral
    with just one infinite limit diverges and gives ±∞; a tail no larger than the
    expansion's own error counts as none. Costs as much as `evaluate`. For
    Malmquist–Takenaka without `omega` and `delta`.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.integrate(basis, f, upper=[0, jnp.inf]).round(4))
    [1.5708 3.1416]
    """
    whole = isinstance(lower, float) and isinstance(upper, float) and -lower == upper == math.inf
    return _integrate(basis, coeffs, lower, upper, whole, axis)


@coefficient_verb
def _integrate(
    basis: Rational, coeffs: Array, lower: Data, upper: Data, whole: bool, axis: int
) -> Array:
    full, coeffs = basis.to_complex(coeffs)
    tails = coeffs * full.tails()
    if whole:  # close the contour on each mode's own side
        return basis.in_form(-1j * math.pi * (tails * full.frequency_signs()).sum(-1))
    lower, upper = real_array(lower, "lower"), real_array(upper, "upper")
    shape, x = common_shape(lower=lower, upper=upper), jnp.append(lower, upper)

    def difference(values: Array) -> Array:
        start, end = (
            part.reshape(part.shape[:-1] + (1,) * (len(shape) - limit.ndim) + limit.shape)
            for part, limit in zip(jnp.split(values, [lower.size], -1), (lower, upper), strict=True)
        )
        return end - start

    total, tails = difference(full.primitive(coeffs, x)), lax.stop_gradient(tails)
    growth = difference(tails.sum(-1, keepdims=True) * jnp.isinf(x))
    noise = _tail_noise(full, abs(tails)).reshape(tails.shape[:-1] + (1,) * len(shape))
    real, imag = (
        jnp.where(abs(part(growth)) > noise, jnp.copysign(jnp.inf, part(growth)), part(total))
        for part in (jnp.real, jnp.imag)
    )
    return real if basis.real else lax.complex(real, imag)


def _tail_noise(basis: Basis, sizes: Array) -> Array:
    """How large a 1/x tail rounding and truncation alone can give a series with these terms."""
    noise = 100 * epsilon(sizes.dtype) * math.sqrt(basis.size) * sizes.sum(-1)
    if basis.size > 4:  # fewer show no decay, so they are taken as exact
        noise += 4 * basis.size * jnp.where(basis.outermost(), sizes, 0).max(-1)
    return math.sqrt(math.pi) * noise
