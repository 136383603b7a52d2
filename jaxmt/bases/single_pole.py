"""What Malmquist–Takenaka and Fourier–Laguerre share: one pole, and Laguerre spectra.

The modes n ≥ 0 carry the positive frequencies. Their series is an envelope times a
polynomial in z = (1 + it)/(1 − it).
"""

import abc
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmt.arguments.conversion import Data
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.settings import deferred_rule
from jaxmt.bases.basis import Basis, Method
from jaxmt.bases.capabilities import (
    HalfPlanes,
    Integrable,
    LaguerreSpectra,
    RealForm,
    Refinable,
    Searchable,
    SpectralRule,
)
from jaxmt.bases.fast_series import FastSeries
from jaxmt.bases.forms import TwoSided
from jaxmt.bases.frame import FramedOrthonormal, FramedSpectrum, Stretchable
from jaxmt.kernels import bands, connection, gauss_laguerre, laguerre_powers, special
from jaxmt.kernels.angles import cis, turns
from jaxmt.kernels.arrays import (
    cast,
    complex_dtype,
    counting,
    epsilon,
    matmul,
    namespace,
    pad,
    phases,
    powers_of_i,
    times,
)
from jaxmt.kernels.eigenbasis import Eigenbasis
from jaxmt.kernels.powers import divide, inverse_root, one_sided_power, relative
from jaxmt.kernels.recurrences import laguerre
from jaxmt.kernels.series import power_series


def envelope(t: Array, alpha: Array | None) -> Array:
    """(1 − it)^(−1−α/2), for real t or Im t ≥ 0. None stands for α = 0."""
    if jnp.iscomplexobj(t):
        if alpha is None:
            return 1 / (1 - 1j * t)
        logarithm = lax.complex(special.log(abs(1 - 1j * t)), jnp.angle(1 - 1j * t))
        return jnp.exp(-(1 + alpha / 2) * logarithm)
    top = 1 + 1j * t
    if alpha is not None:
        modulus = jnp.exp(-alpha / 4 * special.log(1 + t * t))
        top = times(times(top, cis(alpha / 4 * turns(t))), modulus)
        return lax.complex(top.real / (1 + t * t), top.imag / (1 + t * t))
    return times(top, 1 / (1 + t * t))


class SinglePole(
    TwoSided,
    FramedOrthonormal,
    FramedSpectrum,
    Stretchable,
    Refinable,
    LaguerreSpectra,
    FastSeries,
    SpectralRule,
    Searchable,
):
    """A two-sided family in the frame of one λ."""

    def initialise(self, size: int, lam: Data, *, real: bool = False, **fields: Any) -> None:
        super().initialise(size, lam, real=real, **fields)
        if real and not self.supports(RealForm):
            raise ValueError(
                "`real=True` needs `omega` and `delta` to be None: they make φₙ complex."
            )

    def supports(self, capability: type[Basis]) -> bool:
        needs_symmetry = issubclass(capability, HalfPlanes | RealForm | Integrable)
        twisted = self.leaves.keys() & {"omega", "delta"}
        return super().supports(capability) and not (needs_symmetry and twisted)

    @property
    def is_lines(self) -> bool:
        return self.size == (2 if self.real else 1) and self.supports(HalfPlanes)

    @abc.abstractmethod
    def _powers(self, sides: Array) -> tuple[Array, Array | None]:
        """p and α′ such that Σ sidesₙΦₙ = envelope(t, α′)·Σ pₖ(−z)ᵏ."""

    @abc.abstractmethod
    def _series(self, modes: Array, t: Array, context: LoweringContext) -> Array:
        """The series of the Φₙ at any points, by FFT."""

    def _phases(self, sign: int) -> Array:
        """i^(sign·n) for the modes n ≥ 0."""
        return phases(sign, self.modes.stop, self.dtype)

    def to_laguerre(self, coeffs: Array) -> Array:
        """The sides, as coefficients of the Laguerre functions that make up their spectra."""
        return times(self.split(self.to_modes(coeffs)), self._phases(-1))

    def from_laguerre(self, sides: Array) -> Array:
        """The inverse of `to_laguerre`."""
        return self.from_modes(self.join(times(sides, self._phases(1))))

    def stretch(self) -> bands.Bands:
        b = 1j * self.couplings()[0]
        return {-1: pad(b, 1, -1), 1: b}

    def standard_spectra(self, eta: Array) -> Array:
        return self.with_fields(scale=jnp.ones_like(self.scale))._spectra(eta)

    def _spectra(self, xi: Array) -> Array:
        # The powers of ξ and of σ are taken apart, since only that of ξ can have no derivative.
        alpha = jnp.asarray(self.laguerre_order, xi.dtype)
        width = 2 * abs(self.scale)
        both = jnp.stack([xi, -xi]) * jnp.sign(self.scale)
        unit, one = relative(width)
        weight = one_sided_power(both / unit, alpha / 2, jnp.ones_like(alpha)) * one ** (alpha / 2)
        sides = laguerre(jnp.where(both < 0, 0, both * width), alpha, self.modes.stop)
        sides = times(self._phases(-1), math.sqrt(2) * weight[..., None] * sides)
        return self.with_mirror(sides[0], sides[1])

    def times_power(self, coeffs: Array, power: Array) -> Array:
        alpha = jnp.asarray(self.laguerre_order, power.dtype)
        sides = laguerre_powers.times_power(self.to_laguerre(coeffs), alpha, 2 * power)
        factor = jnp.exp(-power * special.log(2 * abs(self.scale)))
        return self.from_laguerre(times(sides, factor))

    def _spectral_offsets(self) -> tuple[Array, Array]:
        """The nodes η of one side, and their distances from the carrier."""
        eta = gauss_laguerre.nodes(self.laguerre_order, self.modes.stop, self.dtype)
        return eta, divide(eta / 2, self.scale)

    def spectral_nodes(self) -> Array:
        xi = self._spectral_offsets()[1]
        return jnp.concatenate([-xi[::-1], xi]) + (0 if self.omega is None else self.omega)

    def analyze_spectrum(self, values: Array) -> Array:
        eta, xi = self._spectral_offsets()
        sides = self.spectrum_sides(values)
        factor = times(cis(self.center * xi / (2 * math.pi)), inverse_root(2 * self.scale))
        matrix = gauss_laguerre.analysis(eta, self.laguerre_order)
        return self.from_laguerre(matmul(times(sides, factor), matrix))

    def _one_side(self, count: int) -> tuple[Array, Any]:
        """The frequencies of so many modes n ≥ 0, less the carrier, and their amplitudes."""
        eta = gauss_laguerre.nodes(self.laguerre_order, count, self.dtype)
        vectors = gauss_laguerre.eigenvectors(eta, self.laguerre_order)
        turns = powers_of_i(-np.arange(count), np).astype(complex_dtype(vectors.dtype))
        return divide(eta / 2, self.scale), turns[:, None] * vectors

    def eigenbasis(self) -> Eigenbasis:
        # The spectra are Laguerre functions on each side, so the frequencies are Gauss nodes.
        if "delta" in self.leaves:
            return super().eigenbasis()
        above = self.modes.stop  # how many modes have n ≥ 0
        below = -self.modes.start
        xi, amplitudes = self._one_side(above)
        xp = namespace(amplitudes)
        if self.real:  # A pair of coefficients (a, b) stands for the mode a − ib.
            amplitudes = xp.stack([amplitudes, -1j * amplitudes], 1).reshape(self.size, above)
        elif below:
            other_xi, other = (xi, amplitudes) if below == above else self._one_side(below)
            xi = jnp.concatenate([-other_xi[::-1], xi])
            zeros = xp.zeros((below, above), amplitudes.dtype)
            amplitudes = xp.block([[-1j * other[::-1, ::-1].conj(), zeros], [zeros.T, amplitudes]])
        return Eigenbasis.of(xi + (0 if self.omega is None else self.omega), amplitudes, self.real)

    def landmarks(self, count: int) -> Array:
        j, xp = counting(1, (count + 1) // 2, self.dtype)
        # Points even in the angle, and then points that double until the tails are rounding.
        inner = xp.sin(j * (math.pi / 2 / (len(j) + 1)))
        inner = inner / inner[::-1]  # the tangent
        doublings = np.arange(1, max(2, -math.log2(count * epsilon(self.dtype))), dtype=j.dtype)
        half = xp.concatenate([inner, inner[-1] * 2**doublings])
        t = xp.concatenate([-half[::-1], 0 * half[:1], half])
        return self.center + abs(self.scale) * cast(t, self.dtype)

    def continued(self, coeffs: Array, z: Array) -> Array:
        t, far = self.standardise(z)
        upper = (z.imag >= 0) == (self.scale > 0)  # the side of the t-line
        t = jnp.where(upper, t, t.conj())
        powers, alpha = self._powers(self.split(self.to_modes(coeffs)))
        sides = power_series(powers, (t - 1j) / (t + 1j)) * envelope(t, alpha)
        factor = jnp.where(far, 0, self.amplitude(t) / (2 if self.real else 1))
        return times(jnp.where(upper, sides[..., 0, :], sides[..., -1, :].conj()), factor)

    def by_fft(self, coeffs: Array, x: Array, context: LoweringContext) -> Array:
        t, far = self.standardise(x)
        values = self.in_form(self._series(self.to_modes(coeffs), t, context))
        return times(values, jnp.where(far, 0, self.amplitude(t)))

    def _untwisted(self, coeffs: Array, x: Array, method: Method) -> Array:
        """`evaluate`, for a basis with no `omega` and no `delta`."""
        return _evaluate(self, coeffs, x, method)

    def evaluate(self, coeffs: Array, x: Array, method: Method = "auto") -> Array:
        twists = self.leaves.keys() & {"omega", "delta"}
        values = self.with_fields(**dict.fromkeys(twists))._untwisted(coeffs, x, method)
        if "omega" in twists:
            values = times(values, self.wave(self.standardise(x)[0]))
        if "delta" in twists:
            values = times(values, cis(self.leaves["delta"] * turns(self.standardise(x)[0])))
        return values


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _evaluate(basis: SinglePole, coeffs: Array, x: Array, method: Method) -> Array:
    return FastSeries.evaluate(basis, coeffs, x, method)


@deferred_rule
def _evaluate_jvp(
    method: Method, primals: tuple[SinglePole, Array, Array], tangents: Any
) -> tuple[Array, Array]:
    """Shifting and stretching a series are tridiagonal maps of its coefficients.

    So the derivatives in the leaves and in the coefficients share one evaluation.
    """
    basis, coeffs, x = primals
    dbasis, dcoeffs, dx = tangents
    moves = {
        name: leaf for name, leaf in dbasis.leaves.items() if not isinstance(leaf, SymbolicZero)
    }
    wide, padded = basis.resize(coeffs, basis.size + 2)
    modes = wide.to_modes(padded)
    derivative = wide.from_modes(bands.apply(wide.mode_derivative(), modes))

    # The tangent is the series of the sum of `changes`, plus the sum of the values in `parts`.
    changes, parts = [], []
    if not isinstance(dcoeffs, SymbolicZero):
        changes.append(basis.resize(dcoeffs, wide.size)[1])
    if "center" in moves:
        changes.append(-derivative * moves["center"])
    if "scale" in moves:
        stretched = wide.from_modes(bands.apply(wide.stretch(), modes))
        changes.append(stretched * divide(moves["scale"], basis.scale))
    if "alpha" in moves:
        value, within, beyond = _change_with_alpha(wide, padded, x, method)
        changes.append(within * moves["alpha"])
        parts.append(times(beyond, moves["alpha"]))
    else:
        value = _evaluate(wide, padded, x, method)
    if changes:
        parts.append(_evaluate(wide, sum(changes[1:], changes[0]), x, method))
    if not isinstance(dx, SymbolicZero):
        parts.append(times(_evaluate(wide, derivative, x, method), dx))
    return value, sum(parts[1:], parts[0])


_evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)


def _change_with_alpha(
    basis: SinglePole, coeffs: Array, x: Array, method: Method
) -> tuple[Array, Array, Array]:
    """A series, and coefficients and values that add up to its derivative in α.

    The polynomial changes within the span, and the envelope gains a factor −log(1 ∓ it)/2.
    """
    alpha = jnp.asarray(basis.laguerre_order)
    if basis.modes.stop > connection.MAX_DENSE:

        def series(alpha: Array) -> Array:
            return FastSeries.evaluate(basis.with_fields(alpha=alpha), coeffs, x, method)

        value, change = jax.jvp(series, (alpha,), (jnp.ones_like(alpha),))
        return value, jnp.zeros_like(coeffs), change
    t = basis.standardise(x)[0]
    sides = connection.change_with_alpha(basis.to_laguerre(coeffs), alpha)
    signs = np.where(np.array(basis.modes) < 0, 1.0, -1.0)
    turned = basis.times_i(coeffs, cast(signs, t.dtype))
    both = _evaluate(basis, jnp.stack([coeffs, turned], -2), x, method)
    value = both[..., 0, :]
    partner = both[..., 1, :]  # the Hilbert transform, which takes the logarithm's imaginary part
    beyond = times(value, special.log(1 + t * t) / -4) - times(partner, math.pi / 2 * turns(t))
    return value, basis.from_laguerre(sides), beyond
