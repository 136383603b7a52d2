"""The logarithm and the gamma function, from arithmetic alone.

JAX's accuracy tables allow a TPU's `log` and `log1p` an error of 4000 ulp, and its `lgamma`,
`digamma` and `pow` are built on them. These series keep all digits on every device.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import zeta

from jaxmt.backend.settings import deferred_rule
from jaxmt.kernels.arrays import horner, namespace

_ROOT_TWO = math.sqrt(2)

_MAX_GAMMA = 24
"""The largest argument of `gamma` and `digamma`."""


def split_exponent(x: Array) -> tuple[Array, Array]:
    """The m in [1, 2) and the whole e with x = m·2ᵉ, for a normal x > 0. No derivatives."""
    info = np.finfo(x.dtype)
    bias = info.maxexp - 1
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{info.bits}")
    exponent = (bits >> info.nmant) - bias
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    return mantissa, exponent.astype(x.dtype)


def power_of_two(exponent: Array) -> Array:
    """2^exponent, exactly, for whole numbers within the range of their type."""
    info = np.finfo(exponent.dtype)
    biased = exponent.astype(f"int{info.bits}") + (info.maxexp - 1)
    return lax.bitcast_convert_type(biased << info.nmant, exponent.dtype)


def power_of_two_below(size: Array) -> Array:
    """The largest one up to this size, as a unit with no derivatives. That of 0 is 1."""
    info = np.finfo(size.dtype)
    exponent = split_exponent(size)[1].clip(info.minexp, -info.minexp)
    return power_of_two(jnp.where(size >= info.tiny, exponent, 0))


def _log_near_one(excess: Array) -> Array:
    """log(1 + excess) = 2·artanh(excess/(2 + excess)), for 1 + excess from 1/√2 to √2."""
    s = excess / (2 + excess)
    terms = 11 if s.dtype == np.float64 else 5
    return s * horner([2 / (2 * k + 1) for k in range(terms)], s * s)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm of real numbers."""
    info = np.finfo(x.dtype)
    is_subnormal = x < info.tiny  # A GPU does not flush those to 0.
    mantissa, exponent = split_exponent(jnp.where(is_subnormal, x * 2.0**info.nmant, x))
    exponent = jnp.where(is_subnormal, exponent - info.nmant, exponent)
    high = mantissa > _ROOT_TWO
    mantissa = jnp.where(high, mantissa / 2, mantissa)
    result = _log_near_one(mantissa - 1) + jnp.where(high, exponent + 1, exponent) * math.log(2)
    result = jnp.where(x < np.inf, result, x)  # which keeps ∞ and NaN
    return jnp.where(x < 0, np.nan, jnp.where(x == 0, -np.inf, result))


@log.defjvp
@deferred_rule
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (dx,) = tangents
    return log(x), dx / x


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    """log(1 + x), with all its digits for a small x."""
    small = (x > 1 / _ROOT_TWO - 1) & (x < _ROOT_TWO - 1)
    return jnp.where(small, _log_near_one(jnp.where(small, x, 0)), log(1 + x))


@log1p.defjvp
@deferred_rule
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (dx,) = tangents
    return log1p(x), dx / (1 + x)


@functools.cache
def _reciprocal_gamma_series(double: bool) -> np.ndarray:
    """The Taylor coefficients of 1/Γ(1 + r), enough for |r| ≤ ½.

    They are those of exp(γr − Σ ζ(k)·(−r)ᵏ/k) with k ≥ 2, by the recurrence that g′ = f′·g
    gives for g = exp(f).
    """
    count = 22 if double else 12
    of_derivative = [np.euler_gamma, *(-((-1) ** k) * zeta(k) for k in range(2, count))]
    series = [1.0]
    for n in range(1, count):
        series.append(np.dot(of_derivative[:n], series[::-1]) / n)
    return np.array(series)


def _reduced(x: Any) -> tuple[Any, Any, Any]:
    """Write Γ(x) = Γ(1 + r)·Π factors/x, with |r| ≤ ½.

    Returns r, the factors r + 1, r + 2, …, x on a new last axis, and which of them are in use.
    """
    xp = namespace(x)
    whole = xp.round(x)
    steps = np.arange(1, _MAX_GAMMA + 1, dtype=x.dtype)
    r = x - whole
    return r, r[..., None] + steps, steps <= whole[..., None]


def gamma(x: Any) -> Any:
    """Γ(x) for 0 < x ≤ 24, in NumPy or in JAX."""
    r, factors, used = _reduced(x)
    series = _reciprocal_gamma_series(x.dtype == np.float64)
    return namespace(x).where(used, factors, 1).prod(-1) / (x * horner(series.tolist(), r))


def digamma(x: Any) -> Any:
    """Γ′(x)/Γ(x) for 0 < x ≤ 24, in NumPy or in JAX."""
    r, factors, used = _reduced(x)
    series = _reciprocal_gamma_series(x.dtype == np.float64)
    derivative = horner(np.polynomial.polynomial.polyder(series).tolist(), r)
    at_r = -derivative / horner(series.tolist(), r)
    return at_r + namespace(x).where(used, 1 / factors, 0).sum(-1) - 1 / x
