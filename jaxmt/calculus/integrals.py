"""Definite integrals."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.accuracy import unless_doubtful
from jaxmt.arguments.axes import axis_back, common_shape
from jaxmt.arguments.conversion import Data
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.bases.capabilities import Rational
from jaxmt.kernels.arrays import epsilon
from jaxmt.verb import coefficient_verb, coefficients, real_array, verb


@default_settings
def integrate(
    basis: Basis, coeffs: Data, lower: Data = -math.inf, upper: Data = math.inf, axis: int = -1
) -> Array:
    """∫ f dx between limits that broadcast. Their axes take the place of `axis`.

    Over the whole line this is the principal value. With just one infinite limit, a tail like
    1/x makes it diverge, and it is ±∞ if that tail is certain. A trace of one, as noise or
    truncation leave, counts as none. Anything between gives `AccuracyWarning`. With one
    pole it costs as much as `evaluate`. For `MultiPole`, and Malmquist–Takenaka without `omega`
    and `delta`.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.integrate(basis, f, upper=[0, jnp.inf]).round(4))
    [1.5708 3.1416]
    """
    require_basis(basis)
    Rational.require(basis, "integrate")
    if isinstance(lower, float) and isinstance(upper, float) and -lower == upper == math.inf:
        return _principal_value(basis, coeffs, axis)
    total, doubt = _integrate(basis, coeffs, lower, upper, axis)
    message = (
        "`integrate` cannot tell whether this integral to infinity converges: the tail is too "
        "slow, too noisy or unresolved. The result leaves out its 1/x part. Use a finite limit, "
        "a larger size, or a change of variable such as x = sinh(u)."
    )
    return unless_doubtful(total, doubt, message)


@coefficient_verb
def _principal_value(basis: Rational, coeffs: Array, axis: int) -> Array:
    full, coeffs = basis.to_complex(coeffs)  # Close the contour on each mode's own side.
    return basis.in_form(-1j * math.pi * (coeffs * full.tails() * full.frequency_signs()).sum(-1))


@verb
def _integrate(
    basis: Rational, coeffs: Data, lower: Data, upper: Data, axis: int
) -> tuple[Array, Array]:
    rows = coefficients(basis, coeffs, axis)
    limits = real_array(lower, "lower"), real_array(upper, "upper")
    total, doubt = by_rows(_between, basis, [rows], limits)
    return axis_back(total, axis, rows.ndim), axis_back(doubt, axis, rows.ndim)


def _between(basis: Rational, coeffs: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    full, coeffs = basis.to_complex(coeffs)
    shape, x = common_shape(lower=lower, upper=upper), jnp.append(lower, upper)

    def difference(values: Array) -> Array:
        start, end = (
            part.reshape(part.shape[:-1] + (1,) * (len(shape) - limit.ndim) + limit.shape)
            for part, limit in zip(jnp.split(values, [lower.size], -1), (lower, upper), strict=True)
        )
        return end - start

    total = difference(full.primitive(coeffs, x))
    terms = lax.stop_gradient(coeffs * full.tails())
    growth = difference(terms.sum(-1, keepdims=True) * jnp.isinf(x))
    trace, certain = (a.reshape(a.shape + (1,) * len(shape)) for a in _thresholds(full, terms))
    parts, doubt = [], jnp.array(False)
    for part in (jnp.real, jnp.imag)[: 1 if basis.real else 2]:
        diverges = abs(part(growth)) > certain
        parts.append(jnp.where(diverges, jnp.copysign(jnp.inf, part(growth)), part(total)))
        doubt |= (abs(part(growth)) > trace) & ~diverges
    return parts[0] if basis.real else lax.complex(*parts), doubt


def _thresholds(basis: Basis, terms: Array) -> tuple[Array, Array]:
    """The 1/x tails up to which one is a mere trace, and from which it is certain.

    The tail is the sum of these terms. How much it still drifts over the outer half of the
    rounds that are in use shows how well it is known.
    """
    n = jnp.arange(basis.modes.start, basis.modes.stop, dtype=jnp.int32)
    rounds = jnp.where(n < 0, -1 - n, n) // basis.bandwidth
    last = jnp.where(terms != 0, rounds, 0).max(-1, keepdims=True)
    size, drift = abs(terms).sum(-1), jnp.where(2 * rounds > last, abs(terms), 0).sum(-1)
    rounding = 100 * epsilon(terms.dtype) * math.sqrt(basis.size) * size
    # A few rounds show no decay. They are often a line that was fitted to noisy data.
    few = last[..., 0] < 2
    certain = jnp.where(few, 0.1 * size, 30 * drift + rounding)
    return jnp.where(few, 0.02, 2e-3) * size + rounding, certain
