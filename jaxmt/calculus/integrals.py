"""Definite integrals."""

import functools
import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.accuracy import warn_if
from jaxmt.arguments.axes import axis_back, common_shape
from jaxmt.arguments.conversion import Data, is_concrete
from jaxmt.backend.deferred import as_linear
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
    truncation leave, counts as none. Between these, a concrete call warns. With one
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
    total, doubt = _integrate(basis, coeffs, lower, upper, axis, is_concrete(coeffs))
    warn_if(
        doubt,
        "`integrate` cannot tell whether this integral to infinity converges: the tail is too "
        "slow, too noisy or unresolved. The result leaves out its 1/x part. Use a finite limit, "
        "a larger size, or a change of variable such as x = sinh(u).",
    )
    return total


@coefficient_verb
def _principal_value(basis: Rational, coeffs: Array, axis: int) -> Array:
    full, coeffs = basis.to_complex(coeffs)  # Close the contour on each mode's own side.
    return basis.in_form(-1j * math.pi * (coeffs * full.tails() * full.frequency_signs()).sum(-1))


@verb
def _integrate(
    basis: Rational, coeffs: Data, lower: Data, upper: Data, axis: int, judged: bool
) -> tuple[Array, Array | None]:
    rows = coefficients(basis, coeffs, axis)
    limits = real_array(lower, "lower"), real_array(upper, "upper")
    total, doubt = by_rows(functools.partial(_between, judged), basis, [rows], limits)
    return axis_back(total, axis, rows.ndim), doubt


def _between(
    judged: bool, basis: Rational, coeffs: Array, lower: Array, upper: Array
) -> tuple[Array, Array | None]:
    """The integrals and, if `judged`, where a 1/x tail is more than a trace but not certain."""
    full, coeffs = basis.to_complex(coeffs)
    rank = len(common_shape(lower=lower, upper=upper))
    lower, upper = (lax.broadcast_to_rank(limit, rank) for limit in (lower, upper))
    open_end = jnp.isinf(upper).astype(basis.dtype) - jnp.isinf(lower)  # ±1 if just one is
    terms = coeffs * full.tails()

    def divergence(open_end: Array, terms: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each part: the factor of its logarithm, and if that is over either threshold."""
        terms = lax.stop_gradient(terms).reshape(*terms.shape[:-1], *[1] * rank, terms.shape[-1])
        growth, (trace, certain) = terms.sum(-1) * open_end, _thresholds(full, terms)
        for part in [growth.real] if basis.real else [growth.real, growth.imag]:
            yield part, abs(part) > trace, abs(part) > certain

    def with_infinities(open_end: Array, both: tuple[Array, Array], _: bool) -> Array:
        total, terms = both
        parts = [
            jnp.where(diverges, jnp.copysign(jnp.inf, growth), part(total))
            for (growth, _, diverges), part in zip(
                divergence(open_end, terms), (jnp.real, jnp.imag), strict=False
            )
        ]
        return parts[0] if basis.real else lax.complex(*parts)

    total = basis.in_form(full.integral(coeffs, lower, upper))
    total = as_linear(with_infinities, open_end, (total, terms))
    if not judged:
        return total, None
    doubts = [some & ~diverges for _, some, diverges in divergence(open_end, terms)]
    return total, doubts[0] | doubts[-1]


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
