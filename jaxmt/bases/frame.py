"""The shift, scale and twist, applied to any family's standard form.

Everything here works along the last axis, on a basis that is already cast.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmt.bases.basis import Basis
from jaxmt.kernels import bands
from jaxmt.kernels.angles import cis
from jaxmt.kernels.arrays import as_complex, interleave, matmul, pad, times
from jaxmt.kernels.loops import in_chunks


def to_complex(basis: Basis, coeffs: Array) -> tuple[Basis, Array]:
    """The same function in complex form, by Φ₋ₙ₋₁ = −i·conj Φₙ."""
    modes = basis._to_modes(coeffs)
    if basis.real:
        modes = jnp.concatenate([1j * modes[..., ::-1].conj(), modes], -1) / math.sqrt(2)
    return basis._with(real=False), modes


def to_real(basis: Basis, coeffs: Array) -> tuple[Basis, Array]:
    """The real part of the function in real form."""
    if basis.real:
        return basis, coeffs
    basis, coeffs = resize(basis, coeffs, basis.size + basis.size % 2)
    lower, upper = jnp.split(coeffs, 2, -1)
    basis = basis._with(real=True)
    return basis, basis._from_modes((upper + 1j * lower[..., ::-1].conj()) / math.sqrt(2))


def propagate_invalid(basis: Basis, result: Array) -> Array:
    """NaN for an invalid basis, in a result that does not depend on its leaves."""
    return times(result, jnp.where(jnp.isnan(basis.scale), jnp.nan, jnp.ones_like(basis.scale)))


def resize(basis: Basis, coeffs: Array, size: int) -> tuple[Basis, Array]:
    """Pad or cut so that each coefficient keeps its index."""
    other = basis._with(size=size)
    before = basis._modes.start - other._modes.start
    return other, pad(coeffs, before, size - basis.size - before)


def widen(basis: Basis, margin: int) -> Basis:
    """A basis with at least `margin` more modes at each open end."""
    return basis._with(size=basis.size + 2 * margin)


def outermost(basis: Basis) -> Array:
    """Marks the eighth of the coefficients with the largest |n|, and at least two at each end."""
    k = jnp.arange(basis.size, dtype=jnp.int32)
    if basis._modes.start < 0:
        count = max(basis.size // 16, 2)
        return (k < count) | (k >= basis.size - count)
    return k >= basis.size - (
        2 * max(basis.size // 16, 2) if basis.real else max(basis.size // 8, 2)
    )


def standardise(basis: Basis, x: Array) -> tuple[Array, Array]:
    """t = (x − μ)/σ, and where x is so far out that it counts as ∞. There t is set to 0."""
    offset = x - basis.center
    limit = 1e150 if offset.real.dtype == np.float64 else 1e15
    far = jnp.maximum(abs(offset.real), abs(offset.imag)) / abs(basis.scale) > limit
    return times(jnp.where(far, 0, offset), 1 / basis.scale), far


def amplitude(basis: Basis, t: Array) -> Array:
    """The factor from Φₙ(t) to φₙ(x), with the √2 of the real form."""
    size = (math.sqrt(2) if basis.real else 1.0) / jnp.sqrt(abs(basis.scale))
    if basis.omega is None:
        return size
    frequency = basis.omega / (2 * math.pi)
    return times(cis(frequency * basis.center) * cis(frequency * basis.scale * t), size)


def nodes(basis: Basis) -> Array:
    """The nodes on the x-line."""
    return basis.center + basis.scale * basis._rule()[0]


def analyze(basis: Basis, values: Array) -> Array:
    """Values at the nodes to coefficients."""
    return basis._analyze(values, abs(basis.scale) * amplitude(basis, basis._rule()[0]).conj())


def expand_locally(basis: Basis, f: Callable[[Array], Array]) -> Array:
    """The coefficients of f, for a family that takes them from derivatives."""
    coeffs = basis._expand(lambda t: f(basis.center + basis.scale * t), twist(basis))
    return coeffs * abs(basis.scale) * amplitude(basis, jnp.zeros_like(basis.scale)).conj()


def twist(basis: Basis) -> Array:
    """The carrier's frequency on the t-line."""
    return jnp.zeros_like(basis.scale) if basis.omega is None else basis.omega * basis.scale


def synthesize(basis: Basis, coeffs: Array) -> Array:
    """Coefficients to values at the nodes."""
    return basis._synthesize(coeffs, amplitude(basis, basis._rule()[0]))


def functions(basis: Basis, x: Array) -> Array:
    """The basis functions at x of shape (points,), as a matrix (points, size)."""
    t, far = standardise(basis, x)
    values = times(basis._values(t), jnp.where(far, 0, amplitude(basis, t))[:, None])
    return interleave(values.real, values.imag) if basis.real else as_complex(values)


def _evaluate(basis: Basis, coeffs: Array, x: Array, tangent: bool = False) -> Array:
    if not basis._prefers_series(math.prod(coeffs.shape[:-1]), x.size):
        return in_chunks(lambda x: matmul(coeffs, functions(basis, x).T), x, basis._workspace)
    t, far = standardise(basis, x)
    values = basis._series(basis._to_modes(coeffs), t, tangent)
    return times(values.real if basis.real else values, jnp.where(far, 0, amplitude(basis, t)))


_evaluate_moving = jax.custom_jvp(_evaluate, nondiff_argnums=(3,))


def _evaluate_moving_jvp(tangent: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Shifting and stretching a series are tridiagonal maps of its coefficients.

    So the derivatives in λ and in the coefficients share one evaluation.
    """
    (basis, coeffs, x), (dbasis, dcoeffs, dx) = primals, tangents
    wide, padded = resize(basis, coeffs, basis.size + 2)
    modes = wide._to_modes(padded)
    slope = wide._from_modes(bands.apply(mode_derivative(wide), modes))
    changes = []
    if not isinstance(dcoeffs, SymbolicZero):
        changes.append(resize(basis, dcoeffs, wide.size)[1])
    if not isinstance(dbasis.center, SymbolicZero):
        changes.append(-slope * dbasis.center)
    if not isinstance(dbasis.scale, SymbolicZero):
        b = 1j * wide._couplings()[0] / basis.scale
        stretch = bands.apply({-1: pad(b, 1, -1), 1: b}, modes)
        changes.append(wide._from_modes(stretch) * dbasis.scale)
    parts = [_evaluate_moving(wide, sum(changes[1:], changes[0]), x, True)] if changes else []
    if not isinstance(dx, SymbolicZero):
        parts.append(times(_evaluate_moving(wide, slope, x), dx))
    return _evaluate_moving(basis, coeffs, x, tangent), sum(parts[1:], parts[0])


_evaluate_moving.defjvp(_evaluate_moving_jvp, symbolic_zeros=True)


def evaluate(basis: Basis, coeffs: Array, x: Array) -> Array:
    """The series at x of shape (points,)."""
    only_lam = "half planes" in basis._features and len(basis._parameters) == 2
    return (_evaluate_moving if only_lam else _evaluate)(basis, coeffs, x)


def fourier(basis: Basis, coeffs: Array, xi: Array) -> Array:
    """The Fourier transform at ξ of shape (points,), for a basis in complex form."""
    shifted = xi if basis.omega is None else xi - basis.omega
    far = abs(shifted * basis.scale) > 1e15
    shifted = jnp.where(far, 0, shifted)
    factor = jnp.sqrt(abs(basis.scale)) * cis(-basis.center * shifted / (2 * math.pi))
    total = in_chunks(
        lambda eta: matmul(coeffs, basis._spectra(eta).T), basis.scale * shifted, basis.size
    )
    return jnp.where(far, 0, total * factor)


def mode_derivative(basis: Basis) -> bands.Bands:
    """d/dx on the complex coefficients of the modes, truncated."""
    b, d = basis._couplings()
    b, d = b / basis.scale, d / basis.scale + (0 if basis.omega is None else basis.omega)
    return bands.block({-1: pad(b, 1, -1), 0: 1j * d, 1: -b}, 0, len(b))


def derivative(basis: Basis, order: int) -> bands.Bands:
    """The exact derivative of this order, projected onto the basis."""
    if order == 0:
        return {0: propagate_invalid(basis, jnp.ones(basis.size, basis._dtype))}
    wide = widen(basis, order // 2)  # no path of `order` steps that returns goes further
    first = mode_derivative(wide)
    if basis.real:
        d = first.pop(0).imag
        first = {2 * offset: interleave(b, b) for offset, b in first.items()}
        first |= {-1: interleave(0 * d, -d), 1: interleave(d, 0 * d)}
    power = first
    for _ in range(order - 1):
        power = bands.product(power, first)
    return bands.block(power, basis._modes.start - wide._modes.start, basis.size)
