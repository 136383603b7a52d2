"""Products and other pointwise functions, taken on a finer grid."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from jaxmt.arguments.accuracy import tolerable, warn, warn_if
from jaxmt.arguments.axes import common_axis
from jaxmt.arguments.conversion import Data, integer, is_concrete
from jaxmt.arguments.functions import require_callable, require_finite_samples, sample
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Rational, Refinable
from jaxmt.calculus.growing_factors import sample_calmly
from jaxmt.kernels.arrays import local_entries, norm_fraction, times
from jaxmt.operation import coefficients, convert, in_form, operation

NOTABLE_LOSS = 3e-3
"""`multiply` warns if its projection loses more than this fraction of the norm."""

UNRESOLVED = (
    "The result of `pointwise` does not decay, or is not resolved at this size. If `fn` grows "
    "with x, it magnifies the errors far out: use a basis that resolves the arguments to rounding, "
    "or `expand` the whole function instead. Otherwise `resize` first."
)


def finer(basis: Refinable, size: int) -> Refinable:
    """The basis of at least this size, in whole bands and in a number that the FFT likes."""
    unit = 2 * basis.bandwidth
    return basis.with_fields(size=unit * next_fast_len(math.ceil(size / unit), real=True))


def _on_grid(bases: tuple[Refinable, Refinable], coeffs: Array) -> Array:
    fine, basis = bases
    return basis.synthesize_on(fine, coeffs)


@takes_tuples
@default_settings
def multiply(basis: Basis, a: Data, b: Data, axis: int = -1) -> Array:
    """The coefficients of a product, projected and free of aliasing. Takes O(size·log size).

    φₘφₙ = (φₘ₊ₙ − i·φₘ₊ₙ₊₁)/(2√(π|σ|)), so a grid finer by half is exact.

    The whole product needs twice the size. An eager call issues `AccuracyWarning` if the
    projection loses more than 0.3% of its norm.

    With a tuple of d bases, the coefficients occupy the last d axes, or the tuple `axis`.

    Args:
        basis: `MultiPole`, or `MalmquistTakenaka` without `omega` and `delta`.
        a: The coefficients of one factor, of shape (..., size).
        b: Those of the other. The batch axes broadcast.
        axis: The axis of both that holds the coefficients.

    Returns:
        The coefficients of the product, in the same basis.

    >>> basis = jaxmt.MalmquistTakenaka(4, lam=1j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.evaluate(basis, jaxmt.multiply(basis, f, f), 1.0).round(4))
    0.25
    """
    result, lost = _multiply(basis, a, b, axis, is_concrete(basis, a, b))
    if lost is not None and is_concrete(lost) and (local_entries(lost) > NOTABLE_LOSS).any():
        warn(
            f"`multiply` loses {np.nanmax(local_entries(lost)):.1%} of the norm of the product, "
            f"which does not fit in size {basis.size}. `resize` both factors to twice that first."
        )
    return result


@operation
def _multiply(
    basis: Rational, a: Data, b: Data, axis: int, checked: bool
) -> tuple[Array, Array | None]:
    def product(basis: Rational, a: Array, b: Array) -> tuple[Array, Array | None]:
        fine = finer(basis, (3 * basis.size + 1) // 2)
        values = times(basis.synthesize_on(fine, a), basis.synthesize_on(fine, b))
        if not checked:
            return basis.analyze_on(fine, values), None
        wide = fine.analyze(values)
        return fine.resize(wide, basis.size)[1], _lost(basis, wide)[..., None]

    axis = common_axis(axis, a=a, b=b)
    rows = coefficients(basis, a, axis, "a"), coefficients(basis, b, axis, "b")
    result, lost = by_rows(product, basis, rows)
    return jnp.moveaxis(result, -1, axis), lost


def kept_of(basis: Refinable, size: int) -> Array:
    """Marks the coefficients of this basis among those of a larger size."""
    return basis.resize(jnp.ones(basis.size, bool), size)[1]


def _lost(basis: Refinable, wide: Array) -> Array:
    """For each row of a finer basis, the fraction of its norm that this one cannot hold."""
    return norm_fraction(wide, ~kept_of(basis, wide.shape[-1]))


@takes_tuples
@default_settings
def pointwise(basis: Basis, fn: Callable[..., Any], *coeffs: Data, axis: int = -1) -> Array:
    """The coefficients of `fn(x, *values)`, from the grid of a basis twice the size.

    The result must decay, but a factor need not. Where one that grows, such as x⁴, would magnify
    the rounding of u, that rounding counts as 0. It still magnifies the error of a u that the
    basis does not resolve.

    It is linear wherever `fn` is, and can then be transposed. An eager call issues
    `AccuracyWarning` if the result is far less resolved than the arguments.

    With a tuple of bases, `fn` takes each coordinate first, as in `fn(x, y, *values)`.

    Args:
        basis: `MalmquistTakenaka`, `MultiPole`, `FourierLaguerre` or `Hermite`.
        fn: Takes the points, and then the values of each series, with the points along the last
            axis. It returns one value for each point along that axis.
        *coeffs: The coefficients of those series, each of shape (..., size).
        axis: The axis that holds the coefficients.

    Returns:
        The coefficients of the result, in the same basis.

    >>> basis = jaxmt.MalmquistTakenaka(128, lam=3j, real=True)
    >>> u = jaxmt.expand(basis, lambda x: jnp.exp(-(x**2)))
    >>> product = jaxmt.pointwise(basis, lambda x, u: jnp.tanh(x) * u, u)
    >>> print(jaxmt.evaluate(basis, product, 1.0).round(4))
    0.2802
    """
    named = {f"coeffs[{k}]": array for k, array in enumerate(coeffs)}
    converted = convert(basis, **named)
    axis = integer(axis, "axis")
    basis = Refinable.require(basis, "pointwise")
    require_callable(fn, "fn", "fn(x, *values)")
    axis = common_axis(axis, **dict(zip(named, converted, strict=True)))
    x, weights, values = _to_grid(basis, converted, axis)
    sampled = sample_calmly(functools.partial(sample, fn, "fn", x), fn, [x], weights, values)
    result = in_form(basis, sampled, "fn(x, *values)")
    if is_concrete(result, values, x):  # a row that came in as NaN may stay so
        spoilt = sum(~jnp.isfinite(array).all(-1, keepdims=True) for array in values)
        require_finite_samples(jnp.where(jnp.any(spoilt), 0, result), x, "fn")
    kept, wide = _from_grid(basis, result, axis)
    if is_concrete(wide):
        warn_if(_unresolved(basis, converted, wide, axis), UNRESOLVED)
    return kept


@functools.partial(jax.jit, static_argnums=2)
def _to_grid(basis: Refinable, coeffs: list[Array], axis: int) -> tuple[Array, Array, list[Array]]:
    basis = basis.cast(coeffs[0].dtype if coeffs else basis.dtype)
    fine = finer(basis, 2 * basis.size)
    rows = [coefficients(basis, array, axis) for array in coeffs]
    values = [by_rows(_on_grid, (fine, basis), [c]) for c in rows]
    return *fine.rule(), values


@functools.partial(jax.jit, static_argnums=2)
def _from_grid(basis: Refinable, values: Array, axis: int) -> tuple[Array, Array]:
    """The coefficients in this basis, and those in the finer one."""
    fine = finer(basis.cast(values.dtype), 2 * basis.size)
    wide = by_rows(type(fine).analyze, fine, [values])
    return jnp.moveaxis(fine.resize(wide, basis.size)[1], -1, axis), wide


@functools.partial(jax.jit, static_argnums=3)
def _unresolved(basis: Refinable, arguments: list[Array], wide: Array, axis: int) -> Array:
    """For each row, whether the projection loses many digits, and far more than its arguments."""
    error = _lost(basis, wide)
    unresolved = error > tolerable(wide.dtype)
    for coeffs in arguments:
        of_argument = norm_fraction(jnp.moveaxis(coeffs, axis, -1), basis.outermost())
        of_argument = (
            of_argument if of_argument.shape == error.shape else of_argument.max(initial=0)
        )  # `fn` reshaped the batch
        unresolved &= error > 100 * of_argument
    return unresolved
