"""Operations that are simple on the Fourier side: multipliers, and the transform itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt import inputs
from jaxmt.bases import frame
from jaxmt.bases.basis import Basis, rebuild
from jaxmt.bases.fourier_laguerre import FourierLaguerre
from jaxmt.compiled import enter, prepare
from jaxmt.inputs import Data, axis_back, integer
from jaxmt.kernels import connection
from jaxmt.kernels.arrays import as_complex, times


def hilbert(basis: Basis, coeffs: Data, axis: int = -1) -> Array:
    """The coefficients of (1/π) p.v.∫ f(y)/(x − y) dy. Exact, in O(size).

    Each function holds frequencies of one sign, so Hφₙ = ∓i·φₙ. For Malmquist–Takenaka
    and Fourier–Laguerre without `omega` and `delta`.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.evaluate(basis, jaxmt.hilbert(basis, f), 2.0).round(4))  # x/(1 + x²)
    0.4
    """
    return _hilbert(basis, *prepare(basis, coeffs=coeffs), integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=2)
def _hilbert(basis: Basis, coeffs: Array, axis: int) -> Array:
    basis._require("half planes", "hilbert")
    basis, coeffs = enter(basis, coeffs, axis)
    sign = jnp.sign(basis.scale)
    signs = jnp.where(
        jnp.arange(basis._modes.start, basis._modes.stop, dtype=jnp.int32) < 0, -sign, sign
    )
    modes = times(basis._to_modes(coeffs), -1j * signs)
    return jnp.moveaxis(basis._from_modes(modes), -1, axis)


def cauchy(basis: Basis, coeffs: Data, z: Data, axis: int = -1) -> Array:
    """(1/2πi) ∫ f(y)/(y − z) dy at complex z. On the real axis, the limit from above.

    The axes of `z` take the place of `axis`. Takes O(size × points) time, in pieces of
    bounded memory. For Malmquist–Takenaka and Fourier–Laguerre without `omega` and `delta`.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.cauchy(basis, f, [1j, -1j]).real.round(4))
    [ 0.25 -0.25]
    """
    return _cauchy(basis, *prepare(basis, coeffs=coeffs, z=z), integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=3)
def _cauchy(basis: Any, coeffs: Array, z: Array, axis: int) -> Array:
    basis._require("half planes", "cauchy")
    basis, coeffs = enter(basis, coeffs, axis)
    points = as_complex(z).ravel()
    t, far = frame.standardise(basis, points)
    above = points.imag >= 0
    upper = above == (basis.scale > 0)  # the side of the t-line
    plus, minus = basis._continued(basis._to_modes(coeffs), jnp.where(upper, t, t.conj()))
    factor = frame.amplitude(basis, t) / (2 if basis.real else 1)
    factor = jnp.where(far, 0, jnp.where(above, factor, -factor))
    return axis_back(times(jnp.where(upper, plus, minus), factor), axis, z.shape)


def fourier(basis: Basis, coeffs: Data, xi: Data, axis: int = -1) -> Array:
    """(2π)^(−1/2) ∫ f(x)·exp(−ixξ) dx. The axes of `xi` take the place of `axis`.

    Where a 1/x tail makes it jump, at ξ = ω, the result is the mean of both sides. For
    Fourier–Laguerre with α < 0 it is unbounded there, and NaN. Takes O(size × points)
    time, in pieces of bounded memory. For every basis without `delta`.

    >>> basis = jaxmt.MalmquistTakenaka(128, lam=3j)
    >>> f = jaxmt.expand(basis, lambda x: jnp.exp(-(x**2) / 2))
    >>> print(jaxmt.fourier(basis, f, [0, 1]).real.round(3))
    [1.    0.607]
    """
    return _fourier(basis, *prepare(basis, coeffs=coeffs, xi=xi), integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=3)
def _fourier(basis: Basis, coeffs: Array, xi: Array, axis: int) -> Array:
    basis._require("spectrum", "fourier")
    inputs.require_real(xi, "xi", "The order is fourier(basis, coeffs, xi).")
    basis, coeffs = frame.to_complex(*enter(basis, coeffs, axis))
    return axis_back(frame.fourier(basis, coeffs, xi.ravel()), axis, xi.shape)


def fractional_laplacian(
    basis: Basis, coeffs: Data, s: Data, axis: int = -1
) -> tuple[FourierLaguerre, Array]:
    """(−d²/dx²)ˢ f, the multiplier |ξ|^(2s). Exact, in O(size·log size).

    The result lies in the Fourier–Laguerre basis of the same size with α + 4s, which must
    be in (−1, 20]. For Malmquist–Takenaka (α = 0) and Fourier–Laguerre without `omega`
    and `delta`.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> f = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> target, coeffs = jaxmt.fractional_laplacian(basis, f, 0.5)
    >>> print(target, jaxmt.evaluate(target, coeffs, 0.0).round(4))
    FourierLaguerre(2, alpha=2.0, lam=1j, real=True) 1.0
    """
    source: Any = basis
    (coeffs,) = prepare(basis, coeffs=coeffs)
    basis._require("half planes", "fractional_laplacian")
    s = inputs.scalar(s, "s", coeffs.dtype)
    alpha, result = _fractional_laplacian(basis, coeffs, s, integer(axis, "axis"))
    old = source._parameters.get("alpha", 0.0)
    if (
        inputs.is_concrete(s, old)
        and not -1 < (new := np.asarray(old) + 4 * s) <= connection.MAX_ALPHA
    ):
        raise ValueError(f"`s` must keep α + 4s in (-1, 20], but s = {s} makes it {new}.")
    center, scale = (jnp.asarray(leaf, alpha.dtype) for leaf in (basis.center, basis.scale))
    fields = {"center": center, "scale": scale, "alpha": alpha, "omega": None}
    return rebuild(FourierLaguerre, {"size": basis.size, "real": basis.real, **fields}), result


@functools.partial(jax.jit, static_argnums=3)
def _fractional_laplacian(basis: Any, coeffs: Array, s: Array, axis: int) -> tuple[Array, Array]:
    basis, coeffs = enter(basis, coeffs, axis)
    alpha = basis._alpha + 4 * s
    s = s * jnp.where((alpha > -1) & (alpha <= connection.MAX_ALPHA), 1, jnp.nan)
    sides = basis._split(basis._to_modes(coeffs)) * basis._phases(-1)
    sides = connection.times_power(sides, basis._alpha, 4 * s)
    modes = basis._join(times(sides * basis._phases(1), (2 * abs(basis.scale)) ** (-2 * s)))
    return alpha, jnp.moveaxis(basis._from_modes(modes), -1, axis)
