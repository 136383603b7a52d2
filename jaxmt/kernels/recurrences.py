"""Orthonormal functions by recurrence. Results carry the degree on a new last axis."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxmt.backend.loops import scan
from jaxmt.kernels.arrays import times

Pair = tuple[Array, Array]


def _rescaled(step: Callable[[Pair, Any], Pair], start: Pair, log_factor: Array, xs: Any) -> Array:
    """exp(log_factor) times the first of a pair, before each linear `step`.

    The factor underflows, and the pair overflows, long before their product is small.
    So powers of two move from the pair into the factor as it grows.
    """
    bits = 16

    def advance(carry: tuple[Pair, Array], x: Any) -> tuple[tuple[Pair, Array], Array]:
        pair, shifts = carry
        value = pair[0] * jnp.exp(log_factor + shifts * (bits * math.log(2)))
        first, second = step(pair, x)
        size = lax.stop_gradient(jnp.maximum(abs(first), abs(second)))
        shift = (size > 2.0**bits).astype(size.dtype) + (size > 4.0**bits)
        shrink = jnp.where(shift == 0, 1, jnp.where(shift == 1, 0.5**bits, 0.25**bits))
        return ((first * shrink, second * shrink), shifts + shift), value

    return jnp.moveaxis(scan(advance, (start, jnp.zeros_like(log_factor)), xs)[1], 0, -1)


def three_term(x: Array, log_first: Array, beta: Array, delta: Array) -> Array:
    """Solve x·pₙ = βₙ₋₁pₙ₋₁ + δₙpₙ + βₙpₙ₊₁ from p₀ = exp(log_first), for |x| < 2³² β."""

    def step(pair: Pair, terms: tuple[Array, Array, Array]) -> Pair:
        (now, before), (below, diagonal, above) = pair, terms
        return ((x - diagonal) * now - below * before) / above, now

    start = jnp.ones_like(x), jnp.zeros_like(x)
    return _rescaled(step, start, log_first, (jnp.roll(beta, 1), delta, beta))


def hermite(t: Array, count: int) -> Array:
    """(−1)ⁿ times the orthonormal Hermite functions."""
    t = jnp.where(abs(t) > 1e5, 1e5, t)  # every function has underflowed by there
    beta = jnp.sqrt(jnp.arange(1, count + 1, dtype=t.dtype) / 2)
    log_first = -t * t / 2 - math.log(math.pi) / 4
    if count > (512 if t.dtype == np.float64 else 64):
        return three_term(-t, log_first, beta, 0 * beta)

    def step(pair: Pair, terms: Pair) -> tuple[Pair, Array]:
        return ((t * pair[0] + terms[0] * pair[1]) * terms[1], pair[0]), pair[0]

    # So few stay in range with half of the Gaussian, and need no rescaling.
    half = jnp.exp(log_first / 2)
    values = scan(step, (half, 0 * half), (jnp.roll(beta, 1), -1 / beta))[1]
    return jnp.moveaxis(values * half, 0, -1)


def laguerre(eta: Array, alpha: Array, count: int, log_factor: Array | float = 0.0) -> Array:
    """√(n!/Γ(n+1+α))·exp(log_factor − η/2)·Lₙ^(α)(η) for η ≥ 0.

    It recurs on Lₙ and Lₙ − Lₙ₋₁. The three-term form loses n² roundings near η = 0.
    """
    eta = jnp.where(eta > 1e9, 1e9, eta)  # every function has underflowed by there

    def step(pair: Pair, n: Array) -> Pair:
        value, difference = pair
        ratio = jnp.sqrt((n + 1) / (n + 1 + alpha))
        difference = ((n + alpha) * difference - eta * value) / (n + 1)
        return (value + difference) * ratio, difference * ratio

    log_first = log_factor - eta / 2 - gammaln(1 + alpha) / 2
    start = jnp.ones_like(eta), jnp.ones_like(eta)
    return _rescaled(step, start, log_first, jnp.arange(count, dtype=eta.dtype))


def szego(z: Array, first: Array, alpha: Array, count: int) -> Array:
    """first·Πₙ(z)/Π₀, for the polynomials orthonormal under cos^α(θ/2) on the unit circle."""
    if count == 1:
        return first[..., None]
    k = jnp.arange(count, dtype=alpha.dtype)
    reflections = (1 - 2 * (k % 2)) * (alpha / 2) / (k + 1 + alpha / 2)
    gains = (k + 1 + alpha / 2) / jnp.sqrt((k + 1) * (k + 1 + alpha))

    def step(pair: Pair, terms: Pair) -> tuple[Pair, Array]:
        (value, mirror), (v, gain) = pair, terms
        turned = times(z, value)
        following = times(turned - times(mirror, v), gain), times(mirror - times(turned, v), gain)
        return following, value

    return jnp.moveaxis(scan(step, (first, first), (reflections, gains))[1], 0, -1)
