"""The transform to frequencies along every axis, which is to space what `rfftn` is to a box."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import Data
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.exchange import along
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.calculus import frequency_transform
from jaxmt.kernels.arrays import as_complex, cast, matmul, pad, times
from jaxmt.kernels.eigenbasis import Eigenbasis
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import Axes, Axis, Bases, Grid, cast_all, from_last, own_axes


class Transform(NamedTuple):
    """An `Eigenbasis` for each axis.

    For real bases, the last axis keeps one of each pair ±ξ, as on the line. Its amplitudes are
    complex, so each other axis needs both of the pair.
    """

    eigens: tuple[Eigenbasis, ...]

    @classmethod
    def of(cls, bases: Sequence[Basis], dtype: np.dtype) -> "Transform":
        """That of these bases, in this precision."""
        return cls(tuple(frequency_transform.eigenbasis(basis, dtype) for basis in bases))

    @property
    def real(self) -> bool:
        """Whether the bases are real."""
        return not jnp.iscomplexobj(self.eigens[0].matrix)

    def grid(self) -> Grid:
        """The frequencies of the amplitudes."""
        *leading, last = self.eigens
        vectors = [_both_signs(e) if self.real else e.frequencies for e in leading]
        return arguments.as_grid([jnp.asarray(xi) for xi in [*vectors, last.frequencies]])

    def analyze(self, coeffs: Array) -> Array:
        """Coefficients to amplitudes."""
        halved = along(Eigenbasis.analyze, self.eigens[-1], coeffs, -1)
        on_rows = _analyze_both_signs if self.real else Eigenbasis.analyze
        return axiswise.each_axis(on_rows, [*self.eigens[:-1], None], halved)

    def synthesize(self, amplitudes: Array) -> Array:
        """Amplitudes to coefficients."""
        on_rows = _synthesize_both_signs if self.real else Eigenbasis.synthesize
        halved = axiswise.each_axis(on_rows, [*self.eigens[:-1], None], amplitudes)
        return along(Eigenbasis.synthesize, self.eigens[-1], halved, -1)

    def ascending(self) -> "Transform":
        """With the frequencies in their public order. They descend where Im λ < 0."""
        return Transform(tuple(_ascending(eigen, self.real) for eigen in self.eigens))


def _ascending(eigen: Eigenbasis, real: bool) -> Eigenbasis:
    xi, matrix = eigen
    if real:  # The amplitude at −ξ is the conjugate of that at ξ.
        is_imaginary_part = np.arange(2 * len(xi)) >= len(xi)
        return Eigenbasis(abs(xi), jnp.where(is_imaginary_part & (xi[-1] < 0), -matrix, matrix))
    descends = xi[0] > xi[-1]
    return Eigenbasis(*(jnp.where(descends, array[..., ::-1], array) for array in eigen))


# The columns p and q of a real `Eigenbasis` give the amplitudes (p ± iq)/√2 at ±ξ. A basis of odd
# size also has the frequency 0, which comes only once.


def _both_signs(eigen: Eigenbasis) -> Array:
    odd = len(eigen.matrix) % 2
    return jnp.concatenate([-eigen.frequencies[odd:][::-1], eigen.frequencies])


def _gains(eigen: Eigenbasis) -> Array:
    gains = np.full(len(eigen.frequencies), math.sqrt(0.5))
    gains[: len(eigen.matrix) % 2] = 1
    return cast(gains, eigen.matrix.dtype)


def _analyze_both_signs(eigen: Eigenbasis, rows: Array) -> Array:
    odd = len(eigen.matrix) % 2
    p, q = (times(part, _gains(eigen)) for part in jnp.split(matmul(rows, eigen.matrix), 2, -1))
    return jnp.concatenate([(p - 1j * q)[..., odd:][..., ::-1], p + 1j * q], -1)


def _synthesize_both_signs(eigen: Eigenbasis, amplitudes: Array) -> Array:
    size = len(eigen.matrix)
    plus = times(amplitudes[..., size // 2 :], _gains(eigen))
    minus = times(pad(amplitudes[..., : size // 2][..., ::-1], size % 2, 0), _gains(eigen))
    return matmul(jnp.concatenate([plus + minus, 1j * (minus - plus)], -1), eigen.matrix.T)


def require_frequencies(
    basis: Bases, operation: str, capability: type[Basis] = Orthonormal
) -> Bases:
    """The bases, if each is small enough for the matrix of its transform."""
    bases = arguments.require_bases(basis, operation, capability)
    for each in bases:
        frequency_transform.require_few_modes(each, operation, "the `size` of an axis")
    return bases


@for_tuples(frequency_transform.frequencies)
@default_settings
def frequencies(basis: Bases) -> Grid:
    """The frequencies of each axis, shaped to broadcast."""
    bases = require_frequencies(basis, "frequencies")
    return _frequencies(Transform.of(bases, arguments.precision(bases)))


@jax.jit
def _frequencies(transform: Transform) -> Grid:
    return transform.ascending().grid()


@for_tuples(frequency_transform.to_frequencies)
@default_settings
def to_frequencies(basis: Bases, coeffs: Data, axis: Axis = -1) -> Array:
    """One complex amplitude for each point of the grid of frequencies."""
    bases = require_frequencies(basis, "to_frequencies")
    (array,) = arguments.converted(bases, coeffs=coeffs)
    axes = own_axes(axis, bases, array.ndim)
    return _to_frequencies(bases, Transform.of(bases, array.dtype), array, axes)


@functools.partial(jax.jit, static_argnums=3)
def _to_frequencies(bases: Bases, transform: Transform, coeffs: Array, axes: Axes) -> Array:
    amplitudes = transform.ascending().analyze(arguments.coefficients(bases, coeffs, axes))
    return from_last(axiswise.nan_if_invalid(cast_all(bases, coeffs.dtype), amplitudes), axes)


@for_tuples(frequency_transform.from_frequencies)
@default_settings
def from_frequencies(basis: Bases, amplitudes: Data, axis: Axis = -1) -> Array:
    """The inverse of `to_frequencies`."""
    bases = require_frequencies(basis, "from_frequencies")
    (array,) = arguments.converted(bases, amplitudes=amplitudes)
    axes = own_axes(axis, bases, array.ndim)
    return _from_frequencies(bases, Transform.of(bases, array.dtype), array, axes)


@functools.partial(jax.jit, static_argnums=3)
def _from_frequencies(bases: Bases, transform: Transform, amplitudes: Array, axes: Axes) -> Array:
    shape = arguments.grid_shape(transform.grid())
    field = arguments.to_last(amplitudes, "amplitudes", axes, shape, "amplitudes")
    coeffs = transform.ascending().synthesize(as_complex(field))
    return from_last(axiswise.nan_if_invalid(cast_all(bases, coeffs.dtype), coeffs), axes)
