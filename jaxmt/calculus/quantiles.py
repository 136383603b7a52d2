"""The inverse of the integral of a density."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.accuracy import warn_if
from jaxmt.arguments.axes import axis_back
from jaxmt.arguments.conversion import Data, is_concrete
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Integrable, Searchable
from jaxmt.calculus import noise_floor
from jaxmt.kernels import panels, zeros
from jaxmt.kernels.arrays import epsilon, local_entries
from jaxmt.operation import coefficients, convert, operation, real_array


class _Diagnostics(NamedTuple):
    """For each q, whether f is plainly negative, and else whether the quantile is uncertain."""

    is_negative: Array
    is_uncertain: Array


@default_settings
def quantile(basis: Basis, coeffs: Data, q: Data, axis: int = -1) -> Array:
    """The x below which lies the fraction q of the integral of a real f ≥ 0.

    Derivatives are those of the implicit function, so with uniform numbers for q this is a
    sampler with gradients. It costs an `integrate` to about 16·(size + 150) limits, and then
    O(log size) for each q.

    An eager call issues `AccuracyWarning` if f is plainly negative, or if its tail is too
    poorly resolved for some q. A q that the series never reaches gets the nearest point, with no
    gradient. If the integral is not positive, the result is NaN.

    Args:
        basis: `MalmquistTakenaka`, `MultiPole` or `Hermite`, with `real=True`. `FourierLaguerre`
            needs α = 0, since at any other α the integral is 0 or infinite.
        coeffs: Coefficients, of shape (..., size). f need not be normalised.
        q: Fractions from 0 to 1, of any shape. The ends give ∓∞.
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        The quantiles. The axes of `q` take the place of `axis`.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> cauchy = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.quantile(basis, cauchy, [0.25, 0.9]).round(4))
    [-1.      3.0777]
    """
    coeffs, q = convert(basis, coeffs=coeffs, q=q)
    if is_concrete(q) and np.isrealobj(q):
        fractions = local_entries(q)
        outside = fractions[abs(fractions - 0.5) > 0.5]
        if outside.size:
            raise ValueError(f"`q` must lie between 0 and 1, but has {outside[0]}.")
    x, diagnostics = _quantile(basis, coeffs, q, axis, is_concrete(basis, coeffs, q))
    if diagnostics is not None:
        warn_if(
            diagnostics.is_negative,
            "`quantile` needs f ≥ 0 with a finite, positive integral, but f is plainly negative "
            "somewhere, or its integral is not finite and positive.",
        )
        warn_if(
            diagnostics.is_uncertain,
            "The tail of f is too poorly resolved for some `q`: `quantile` may be off by over 2% "
            "of its distance from the middle. Use a larger size, `MultiPole`, or double precision.",
        )
    return x


@operation
def _quantile(
    basis: Searchable, coeffs: Data, q: Data, axis: int, checked: bool
) -> tuple[Array, _Diagnostics | None]:
    noise_floor.require_real_form(basis, "quantile")
    rows = coefficients(basis, coeffs, axis)
    q = real_array(q, "q")
    x, diagnostics = noise_floor.each_row(functools.partial(_of_one, checked), basis, [rows], [q])
    return axis_back(x, axis, rows.ndim), diagnostics


def _masses(basis: Basis, coeffs: Array, x: Array) -> tuple[Array, Array]:
    """The integral up to each x, and over the whole line: 0 if the basis holds no density."""
    full, coeffs = Integrable.require(basis, "quantile").to_complex(coeffs)
    masses = full.integral(coeffs, jnp.full(1, -jnp.inf, x.dtype), jnp.append(x, jnp.inf)).real
    unfit = (full.mass_leak() > 0) | (full.slow_tails()[1:] != 0).any()
    return masses[..., :-1], jnp.where(unfit, 0, masses[..., -1:])


def _cdf(data: tuple[Basis, Array], x: Array) -> Array:
    """The distribution function. It is NaN unless the whole integral is positive."""
    below, total = _masses(*data, x)
    return below / jnp.where(total > 0, total, jnp.nan)


def _residual(data: tuple[Basis, Array, Array], x: Array) -> Array:
    basis, coeffs, q = data
    return _cdf((basis, coeffs), x) - q


def _of_one(
    checked: bool, q: Array, basis: Searchable, coeffs: Array
) -> tuple[Array, _Diagnostics | None]:
    frozen, wanted = lax.stop_gradient(((basis, coeffs), q.ravel()))
    ends = frozen[0].landmarks(basis.size + 64)
    table = panels.interpolate(lambda start, offset: _cdf(frozen, start + offset), ends, 16)
    found, reached = panels.inverse(table, wanted)

    valid = ~jnp.isnan(table.coeffs[0, 0])
    inner = (wanted > 0) & (wanted < 1) & valid
    limit = jnp.where(wanted == 0, -jnp.inf, jnp.where(wanted == 1, jnp.inf, jnp.nan))
    found = jnp.where(inner, found, jnp.where(valid, limit, jnp.nan))
    # Only a quantile that solves its equation gets a derivative.
    safe = jnp.where(inner & reached, found, ends[len(ends) // 2])
    x = jnp.where(
        inner & reached, zeros.implicit(_residual, (basis, coeffs, q.ravel()), safe), found
    )
    x = x.reshape(q.shape)
    if not checked:
        return x, None
    negative, rough = _diagnose(*frozen, ends, found)
    rough = inner & ~negative & (rough | ~reached)
    return x, _Diagnostics(jnp.broadcast_to(negative[0], q.shape), rough.reshape(q.shape))


def _diagnose(basis: Basis, coeffs: Array, ends: Array, x: Array) -> tuple[Array, Array]:
    """Whether f is plainly negative, and for each x whether it is uncertain."""
    last_modes = noise_floor.last_modes(basis, coeffs)
    masses, totals = _masses(basis, jnp.stack([coeffs, last_modes]), ends)
    cdf, of_last_modes = masses / totals[0]
    truncation = abs(of_last_modes).max()

    # A distribution function cannot fall, or leave [0, 1], by more than its error.
    fall = jnp.maximum(-jnp.diff(cdf), 0).sum()
    overshoot = abs(cdf - 0.5).max() - 0.5
    is_negative = (totals[0] <= 0) | (fall > 1e-3 + 10 * truncation)

    # An error in it moves a quantile by that error over the density. This may be 2% of the mean
    # distance from the quartiles.
    error = 1.5 * truncation + overshoot / 4 + epsilon(x.dtype)
    low, high = zeros.locate(cdf, jnp.array([0.25, 0.75], x.dtype), wavers=True)[0]
    distance = (abs(x - ends[low]) + abs(x - ends[high + 1])) / 2
    is_certain = error < 0.02 * distance * basis.evaluate(coeffs, x) / totals[0]
    return is_negative, ~is_certain
