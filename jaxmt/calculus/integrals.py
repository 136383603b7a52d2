"""Definite integrals."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.accuracy import warn_if
from jaxmt.arguments.axes import axis_back, common_shape
from jaxmt.arguments.conversion import Data, is_concrete
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.deferred import as_linear
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.bases.capabilities import Integrable, Rational
from jaxmt.kernels.arrays import epsilon
from jaxmt.operation import coefficient_operation, coefficients, operation, real_array


@takes_tuples
@default_settings
def integrate(
    basis: Basis, coeffs: Data, lower: Data = -math.inf, upper: Data = math.inf, axis: int = -1
) -> Array:
    """∫ f dx between two limits. With one λ it costs about as much as `evaluate`.

    Over the whole line this is the principal value. With just one infinite limit, a tail like 1/x
    makes the integral diverge. The result is ±∞ if the coefficients clearly have such a tail. If
    it is as small as noise or truncation would leave it, it is ignored. In between, an eager call
    issues `AccuracyWarning`.

    The same holds for the slower tails of Fourier–Laguerre with α < 0, whose even part diverges on
    the whole line too. With α > 0 the whole integral is 0, and an eager call warns if f seems to
    have another.

    With a tuple of bases, the integral is over the whole space, and takes no limits.

    Args:
        basis: `MultiPole`, or `MalmquistTakenaka`, `FourierLaguerre` or `Hermite` without `omega`
            and `delta`.
        coeffs: Coefficients, of shape (..., size).
        lower: The lower limits, of any shape. They may be infinite.
        upper: The upper limits, which broadcast against them.
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        The integrals. The axes of the limits take the place of `axis`.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.integrate(basis, f, upper=[0, jnp.inf]).round(4))
    [1.5708 3.1416]
    """
    require_basis(basis)
    Integrable.require(basis, "integrate")
    if is_whole_line(lower, upper) and isinstance(basis, Rational):
        return _principal_value(basis, coeffs, axis)
    total, is_unclear = _integrate(basis, coeffs, lower, upper, axis, is_concrete(coeffs))
    warn_if(
        is_unclear,
        "`integrate` cannot tell whether this integral to infinity converges, or to what: the tail "
        "is too slow, too noisy or unresolved. Any part that diverges is left out. Use a finite "
        "limit, a larger size, or a change of variable such as x = sinh(u). Fourier–Laguerre can "
        "hold a finite integral other than 0 only at α = 0.",
    )
    return total


def is_whole_line(lower: Data, upper: Data) -> bool:
    """Whether these are the default limits."""
    return isinstance(lower, float) and isinstance(upper, float) and -lower == upper == math.inf


@coefficient_operation
def _principal_value(basis: Rational, coeffs: Array, axis: int) -> Array:
    full, coeffs = basis.to_complex(coeffs)  # Close the contour on each mode's own side.
    return basis.in_form(-1j * math.pi * (coeffs * full.tails() * full.frequency_signs()).sum(-1))


@operation
def _integrate(
    basis: Integrable, coeffs: Data, lower: Data, upper: Data, axis: int, checked: bool
) -> tuple[Array, Array | None]:
    rows = coefficients(basis, coeffs, axis)
    limits = real_array(lower, "lower"), real_array(upper, "upper")
    total, is_unclear = by_rows(functools.partial(_between, checked), basis, [rows], limits)
    return axis_back(total, axis, rows.ndim), is_unclear


class _Divergence(NamedTuple):
    """For the real or the imaginary part of some integrals, the factor of the term that diverges.

    Attributes:
        factor: That factor.
        is_visible: Whether it is more than noise or truncation would leave.
        is_certain: Whether it is so large that the integral is infinite.
    """

    factor: Array
    is_visible: Array
    is_certain: Array


def _between(
    checked: bool, basis: Integrable, coeffs: Array, lower: Array, upper: Array
) -> tuple[Array, Array | None]:
    """The integrals and, if `checked`, where it is unclear whether they converge."""
    full, coeffs = basis.to_complex(coeffs)
    rank = len(common_shape(lower=lower, upper=upper))
    lower = lax.broadcast_to_rank(lower, rank)
    upper = lax.broadcast_to_rank(upper, rank)
    terms = coeffs[..., None, :] * full.slow_tails()
    # How often the odd and the even part of the tails count.
    low, high = (jnp.where(jnp.isinf(x), jnp.sign(lax.stop_gradient(x)), 0) for x in (lower, upper))
    counts = jnp.stack([abs(high) - abs(low), high - low][: terms.shape[-2]], -1)
    tails = counts, lax.stop_gradient(jnp.asarray(full.tail_lag(), full.dtype))
    # `as_linear` keeps these functions, so they must not hold the basis.
    rounds, is_real = full.rounds().astype(np.int32), basis.real

    def divergences(tails: tuple[Array, Array], terms: Array) -> list[_Divergence]:
        counts, lag = tails
        terms = lax.stop_gradient(terms).reshape(*terms.shape[:-2], *[1] * rank, *terms.shape[-2:])
        factor = (terms.sum(-1) * counts).sum(-1)
        visible, certain = (
            (level * abs(counts)).sum(-1) for level in _thresholds(rounds, terms, lag)
        )
        parts = [factor.real] if is_real else [factor.real, factor.imag]
        return [_Divergence(part, abs(part) > visible, abs(part) > certain) for part in parts]

    def with_infinities(tails: tuple[Array, Array], both: tuple[Array, Array], _: bool) -> Array:
        total, terms = both
        finite_parts = [total] if is_real else [total.real, total.imag]
        parts = [
            jnp.where(divergence.is_certain, jnp.copysign(jnp.inf, divergence.factor), part)
            for divergence, part in zip(divergences(tails, terms), finite_parts, strict=True)
        ]
        return parts[0] if is_real else lax.complex(*parts)

    total = basis.in_form(full.integral(coeffs, lower, upper))
    total = as_linear(with_infinities, tails, (total, terms))
    if not checked:
        return total, None

    # If every function has the integral 0, an f with another has coefficients that fall slowly.
    sums = _sums(rounds, coeffs.reshape(*coeffs.shape[:-1], *[1] * rank, full.size))
    reaches_infinity = (low != 0) | (high != 0)
    loses_mass = ~sums.has_few_rounds & (full.mass_leak() * sums.outer > 0.03 * sums.whole)
    is_unclear = reaches_infinity & loses_mass
    for divergence in divergences(tails, terms):
        is_unclear |= divergence.is_visible & ~divergence.is_certain
    return total, is_unclear


class _Sums(NamedTuple):
    """Σ|terms| over all rounds in use and over their outer half, and whether there are few."""

    whole: Array
    outer: Array
    has_few_rounds: Array


def _sums(rounds: np.ndarray, terms: Array) -> _Sums:
    last = jnp.where(terms != 0, rounds, 0).max(-1, keepdims=True)
    whole = abs(terms).sum(-1)
    # Zeros after a term of rounding size are no padding: they too show that the series has ended.
    final = jnp.where(rounds == last, abs(terms), 0).sum(-1)
    has_ended = final < 100 * epsilon(terms.dtype) * whole
    reach = jnp.where(has_ended[..., None], rounds.max(), last)
    outer = jnp.where(2 * rounds > reach, abs(terms), 0).sum(-1)
    return _Sums(whole, outer, last[..., 0] < 2)


def _thresholds(rounds: np.ndarray, terms: Array, lag: Array) -> tuple[Array, Array]:
    """The heights from which a slow tail is visible, and from which it is certain.

    The tail is the sum of these terms. How much the outer ones add shows how well it is known.
    """
    whole, outer, has_few_rounds = _sums(rounds, terms)
    rounding = 100 * epsilon(terms.dtype) * math.sqrt(len(rounds)) * whole
    # A few rounds show no decay. They are often a line that was fitted to noisy data.
    visible = jnp.where(has_few_rounds, 0.02, 2e-3) * whole + rounding
    certain = jnp.where(has_few_rounds, 0.1 * whole, 30 * lag * outer + rounding)
    return visible, certain
