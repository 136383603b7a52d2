"""Derivatives, products and integrals of expansions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from scipy.fft import next_fast_len

from jaxmt import inputs
from jaxmt.banded import Banded, from_bands
from jaxmt.bases import frame
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.compiled import enter, prepare, require_form, samples
from jaxmt.inputs import Data, axis_back, integer
from jaxmt.kernels import bands
from jaxmt.kernels.angles import turns
from jaxmt.kernels.arrays import epsilon, times

_MAX_ORDER = 32  # Compile time grows with its square, and rounding errors with size^order.


def differentiate(basis: Basis, coeffs: Data, order: int = 1, axis: int = -1) -> Array:
    """The coefficients of the exact derivative, projected back onto the basis. Takes O(size).

    (Dc)ₙ = bₙ₋₁cₙ₋₁ + i·dₙcₙ − bₙcₙ₊₁. A higher order is cut to size only once, at the end.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> slope = jaxmt.differentiate(basis, jaxmt.expand(basis, lambda x: 1 / (1 + x**2)))
    >>> print(jaxmt.evaluate(basis, slope, 1.0).round(4))
    -0.5
    """
    order, axis = integer(order, "order", 0, _MAX_ORDER), integer(axis, "axis")
    return _differentiate(basis, *prepare(basis, coeffs=coeffs), order, axis)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _differentiate(basis: Basis, coeffs: Array, order: int, axis: int) -> Array:
    basis, coeffs = enter(basis, coeffs, axis)
    return jnp.moveaxis(bands.apply(frame.derivative(basis, order), coeffs), -1, axis)


def differentiation_matrix(basis: Basis, order: int = 1) -> Banded:
    """The matrix that does what `differentiate` does. Skew-Hermitian for odd orders.

    >>> jaxmt.differentiation_matrix(jaxmt.MalmquistTakenaka(8)).offsets
    (-1, 0, 1)
    """
    require_basis(basis)
    return _differentiation_matrix(basis, integer(order, "order", 0, _MAX_ORDER))


@functools.partial(jax.jit, static_argnums=1)
def _differentiation_matrix(basis: Basis, order: int) -> Banded:
    return from_bands(frame.derivative(basis._cast(basis._dtype), order))


def _finer(basis: Basis, size: int) -> Basis:
    """The basis with at least `size` nodes, in a number that the FFT likes."""
    return basis._with(size=2 * next_fast_len(-(-size // 2), real=True))


def _on_finer(basis: Basis, coeffs: Array, size: int) -> Array:
    return frame.synthesize(*frame.resize(basis, coeffs, size))


def _from_finer(basis: Basis, values: Array, size: int) -> Array:
    fine = basis._with(size=size)
    return frame.resize(fine, frame.analyze(fine, values), basis.size)[1]


def _require_same_batch(**named: Array) -> None:
    try:
        jnp.broadcast_shapes(*(array.shape for array in named.values()))
    except ValueError:
        shapes = " and ".join(f"`{name}` {array.shape}" for name, array in named.items())
        raise ValueError(f"The shapes of {shapes} do not broadcast together.") from None


def _align(axis: int, **named: Array) -> int:
    """`axis` counted from the end, which is how arrays of different rank broadcast."""
    _require_same_batch(**named)
    rank = max(array.ndim for array in named.values())
    return axis - rank if 0 <= axis < rank else axis


def multiply(basis: Basis, a: Data, b: Data, axis: int = -1) -> Array:
    """The coefficients of a product, projected and free of aliasing. Takes O(size·log size).

    φₘφₙ = (φₘ₊ₙ − i·φₘ₊ₙ₊₁)/(2√(π|σ|)), so a grid finer by half is exact. Batch axes
    broadcast. For Malmquist–Takenaka without `omega` and `delta`.

    >>> basis = jaxmt.MalmquistTakenaka(4, lam=1j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.evaluate(basis, jaxmt.multiply(basis, f, f), 1.0).round(4))
    0.25
    """
    return _multiply(basis, *prepare(basis, a=a, b=b), integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=3)
def _multiply(basis: Basis, a: Array, b: Array, axis: int) -> Array:
    basis._require("products", "multiply")
    axis = _align(axis, a=a, b=b)
    (_, a), (basis, b) = enter(basis, a, axis, "a"), enter(basis, b, axis, "b")
    size = _finer(basis, (3 * basis.size + 1) // 2).size
    product = times(_on_finer(basis, a, size), _on_finer(basis, b, size))
    return jnp.moveaxis(_from_finer(basis, product, size), -1, axis)


def pointwise(basis: Basis, fn: Callable[..., Any], *coeffs: Data, axis: int = -1) -> Array:
    """The coefficients of `fn(x, *values)`, from the grid of a basis twice the size.

    The result must decay, but its factors need not: use this to multiply by a potential.
    `fn` sees the points along the last axis. For Malmquist–Takenaka, Fourier–Laguerre
    and Hermite.

    >>> basis = jaxmt.MalmquistTakenaka(128, lam=3j, real=True)
    >>> u = jaxmt.expand(basis, lambda x: jnp.exp(-(x**2)))
    >>> product = jaxmt.pointwise(basis, lambda x, u: jnp.tanh(x) * u, u)
    >>> print(jaxmt.evaluate(basis, product, 1.0).round(4))
    0.2802
    """
    named = {f"coeffs[{k}]": array for k, array in enumerate(coeffs)}
    named = dict(zip(named, prepare(basis, **named), strict=True))
    basis._require("grid", "pointwise")
    inputs.require_callable(fn, "fn", "fn(x, *values)")
    axis, size = integer(axis, "axis"), _finer(basis, 2 * basis.size).size
    axis = _align(axis, **named) if named else axis
    x, values = _pointwise_in(basis, tuple(named.values()), size, axis)
    result = samples(fn, "fn", x, *values)
    require_form(basis, result, "fn(x, *values)")
    if inputs.is_concrete(result, values):  # a row that came in as NaN may stay so
        spoilt = sum(~jnp.isfinite(array).all(-1, keepdims=True) for array in values)
        inputs.require_finite_samples(jnp.where(jnp.any(spoilt), 0, result), x, "fn")
    return _pointwise_out(basis, result, size, axis)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _pointwise_in(basis: Basis, coeffs: tuple[Array, ...], size: int, axis: int) -> Any:
    values = [_on_finer(*enter(basis, array, axis), size) for array in coeffs]
    fine = basis._cast(coeffs[0].dtype if coeffs else basis._dtype)._with(size=size)
    return frame.nodes(fine), values


@functools.partial(jax.jit, static_argnums=(2, 3))
def _pointwise_out(basis: Basis, values: Array, size: int, axis: int) -> Array:
    return jnp.moveaxis(_from_finer(basis._cast(values.dtype), values, size), -1, axis)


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
    coeffs, *limits = prepare(basis, coeffs=coeffs, lower=lower, upper=upper)
    return _integrate(basis, coeffs, None if whole else limits, integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=3)
def _integrate(basis: Any, coeffs: Array, limits: list[Array] | None, axis: int) -> Array:
    basis._require("products", "integrate")
    real = basis.real
    basis, coeffs = frame.to_complex(*enter(basis, coeffs, axis))
    root = jnp.sqrt(abs(basis.scale))
    if limits is None:
        total = math.pi * root * basis._primitive(coeffs, jnp.zeros(1, root.dtype))[1][..., 0]
        return total.real if real else total
    lower, upper = limits
    inputs.require_real(lower, "lower")
    inputs.require_real(upper, "upper")
    _require_same_batch(lower=lower, upper=upper)

    x = jnp.concatenate([lower.ravel(), upper.ravel()])
    t, far = frame.standardise(basis, x)
    # Out there only the logarithm still changes, and at ±∞ it is left out.
    finite_far = far & jnp.isfinite(x)
    distance = jnp.where(
        finite_far, abs(jnp.where(finite_far, x, 0) - basis.center), abs(basis.scale)
    )
    logarithm = jnp.log1p(t * t) / 2 + jnp.log(distance) - jnp.log(abs(basis.scale))
    t = jnp.where(far, jnp.where((x > basis.center) == (basis.scale > 0), 1e17, -1e17), t)
    periodic, turning, tail = basis._primitive(coeffs, t)
    primitive = (
        (periodic + turning * math.pi * turns(t) + tail * logarithm) * root * jnp.sign(basis.scale)
    )

    def difference(values: Array) -> Array:
        start, end = values[..., : lower.size], values[..., lower.size :]
        shape = jnp.broadcast_shapes(lower.shape, upper.shape)

        def spread(part: Array, own: tuple[int, ...]) -> Array:
            return part.reshape(part.shape[:-1] + (1,) * (len(shape) - len(own)) + own)

        change = spread(end, upper.shape) - spread(start, lower.shape)
        return change.reshape(*values.shape[:-1], math.prod(shape))

    total = difference(primitive)
    growth = jax.lax.stop_gradient(
        tail * jnp.sign(basis.scale) * difference(jnp.isinf(x) * jnp.ones_like(t))
    )
    noise = _tail_noise(basis, jax.lax.stop_gradient(coeffs))
    parts = [
        jnp.where(abs(part(growth)) > noise, jnp.copysign(jnp.inf, part(growth)), part(total))
        for part in (jnp.real, jnp.imag)
    ]
    shape = jnp.broadcast_shapes(lower.shape, upper.shape)
    return axis_back(parts[0] if real else jax.lax.complex(*parts), axis, shape)


def _tail_noise(basis: Basis, coeffs: Array) -> Array:
    """How large a 1/t tail rounding and truncation alone can give the series."""
    sizes = abs(coeffs)
    rounding = 100 * epsilon(coeffs.dtype) * math.sqrt(basis.size) * sizes.sum(-1, keepdims=True)
    if basis.size <= 4:  # too few to show a decay, so taken as exact
        return rounding
    outer = jnp.where(frame.outermost(basis), sizes, 0).max(-1, keepdims=True)
    return rounding + 4 * basis.size * outer
