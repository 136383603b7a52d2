"""The transform to the eigenvectors of −i·d/dx, which is to the line what `rfft` is to a box."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.axes import axis_last
from jaxmt.arguments.conversion import Data, integer
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.constants import precomputed
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.kernels.arrays import as_complex, real_dtype
from jaxmt.kernels.eigenbasis import Eigenbasis
from jaxmt.operation import coefficients, convert

MAX_MODES = 4096


def require_few_modes(basis: Basis, operation: str, what: str = "`size`", advice: str = "") -> None:
    """Refuse a basis that is too large for a dense matrix of its modes."""
    if len(basis.modes) > MAX_MODES:
        most = MAX_MODES * basis.size // len(basis.modes)
        raise ValueError(
            f"`{operation}` holds a dense matrix, so in this form {what} is at most {most}, "
            f"but it is {basis.size}. {advice}".rstrip()
        )


def eigenbasis(basis: Basis, dtype: np.dtype) -> Eigenbasis:
    """That of the basis in this precision. Under `jit`, a concrete basis gives a constant."""
    function = functools.partial(_eigenbasis, dtype=real_dtype(dtype))
    return precomputed(function, basis, basis.size**2)


@functools.partial(jax.jit, static_argnames="dtype")
def _eigenbasis(basis: Basis, dtype: np.dtype) -> Eigenbasis:
    return basis.cast(dtype).eigenbasis()


def _require_frequencies(basis: Basis, operation: str) -> None:
    require_basis(basis)
    require_few_modes(Orthonormal.require(basis, operation), operation)


@takes_tuples
@default_settings
def frequencies(basis: Basis) -> Array:
    """The frequencies ξₖ of a basis: the eigenvalues of −i·d/dx on its span, ascending.

    They are not evenly spaced. Those of Malmquist–Takenaka crowd towards 0, and reach about
    size/|Im λ|.

    A tuple of bases gives a tuple of arrays, which are shaped to broadcast. For real bases, only
    the last axis is halved, as in `numpy.fft.rfftn`.

    Args:
        basis: Any orthonormal basis with up to 4096 modes. That is a `size` up to 4096, or 8192
            for a real basis other than Hermite.

    Returns:
        `size` frequencies for a complex basis. A real basis has only those with ξ ≥ 0, as
        `numpy.fft.rfftfreq` does, which are `(size + 1) // 2`.

    >>> print(jaxmt.frequencies(jaxmt.MalmquistTakenaka(6, lam=1j, real=True)).round(2))
    [0.21 1.15 3.14]
    """
    _require_frequencies(basis, "frequencies")
    return _ascending(basis.real, eigenbasis(basis, basis.dtype).frequencies)


@takes_tuples
@default_settings
def to_frequencies(basis: Basis, coeffs: Data, axis: int = -1) -> Array:
    """One complex amplitude for each of the `frequencies`. The transform preserves the norm.

    Multiplying the amplitudes by `symbol(frequencies(basis))` is `apply_symbol`. For
    Malmquist–Takenaka, Fourier–Laguerre and Hermite without `omega` and `delta`, amplitude k is a
    positive multiple of exp(iμξₖ)·f̂(ξₖ), where μ = Re λ and f̂ is `fourier`. Other bases have
    other phases, which `from_frequencies` undoes.

    It is one matrix product. For `MultiPole`, `PaleyWiener` or a basis with `delta`, finding the
    matrix takes an eigensolver, in O(size³). Under `jit` that runs only once if the function
    closes over the basis.

    With a tuple of bases, there is an amplitude for each point of the grid of `frequencies`.

    Args:
        basis: As for `frequencies`.
        coeffs: The coefficients.
        axis: The axis that holds them.

    Returns:
        The amplitudes, along that axis.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=3j, real=True)
    >>> coeffs = jaxmt.expand(basis, lambda x: jnp.exp(-(x**2)))
    >>> amplitudes = jaxmt.to_frequencies(basis, coeffs)
    >>> energy = (abs(amplitudes) ** 2).sum()  # ∫ f², which is √(π/2)
    >>> print(amplitudes.shape, energy.round(4))
    (32,) 1.2533
    """
    _require_frequencies(basis, "to_frequencies")
    (converted,) = convert(basis, coeffs=coeffs)
    axis = integer(axis, "axis")
    return _to_frequencies(basis, eigenbasis(basis, converted.dtype), converted, axis)


@takes_tuples
@default_settings
def from_frequencies(basis: Basis, amplitudes: Data, axis: int = -1) -> Array:
    """The coefficients with these amplitudes at the `frequencies`. It inverts `to_frequencies`.

    A real `Hermite` of odd size has the frequency 0. As in `irfft`, the imaginary part of that
    amplitude is ignored.

    With a tuple of d bases, the amplitudes occupy the last d axes, or the tuple `axis`.

    Args:
        basis: As for `frequencies`.
        amplitudes: One number for each frequency.
        axis: The axis that holds them.

    Returns:
        The coefficients, along that axis. They are real for a real basis.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=3j, real=True)
    >>> coeffs = jaxmt.expand(basis, lambda x: jnp.exp(-(x**2)))
    >>> shift = jnp.exp(-2j * jaxmt.frequencies(basis))
    >>> moved = jaxmt.from_frequencies(basis, shift * jaxmt.to_frequencies(basis, coeffs))
    >>> print(jaxmt.evaluate(basis, moved, 2.0).round(3))
    1.0
    """
    _require_frequencies(basis, "from_frequencies")
    (converted,) = convert(basis, amplitudes=amplitudes)
    axis = integer(axis, "axis")
    return _from_frequencies(basis, eigenbasis(basis, converted.dtype), converted, axis)


@functools.partial(jax.jit, static_argnums=0)
def _ascending(real: bool, xi: Array) -> Array:
    return abs(xi) if real else _in_order(xi, xi)


def _in_order(xi: Array, amplitudes: Array) -> Array:
    return jnp.where(xi[0] > xi[-1], amplitudes[..., ::-1], amplitudes)


def _oriented(basis: Basis, xi: Array, amplitudes: Array) -> Array:
    """Between the order of an `Eigenbasis` and the public one, in either direction.

    They differ if Im λ < 0. The sign may be traced, so a constant matrix cannot allow for it.
    """
    if basis.real:
        amplitudes = jnp.where(xi[-1] < 0, amplitudes.conj(), amplitudes)
    else:
        amplitudes = _in_order(xi, amplitudes)
    return basis.cast(xi.dtype).nan_if_invalid(amplitudes)


@functools.partial(jax.jit, static_argnums=3)
def _to_frequencies(basis: Basis, eigen: Eigenbasis, coeffs: Array, axis: int) -> Array:
    def local(shared: tuple[Basis, Eigenbasis], rows: Array) -> Array:
        basis, eigen = shared
        return _oriented(basis, eigen.frequencies, eigen.analyze(rows))

    rows = coefficients(basis, coeffs, axis)
    return jnp.moveaxis(by_rows(local, (basis, eigen), [rows]), -1, axis)


@functools.partial(jax.jit, static_argnums=3)
def _from_frequencies(basis: Basis, eigen: Eigenbasis, amplitudes: Array, axis: int) -> Array:
    def local(shared: tuple[Basis, Eigenbasis], rows: Array) -> Array:
        basis, eigen = shared
        return eigen.synthesize(_oriented(basis, eigen.frequencies, as_complex(rows)))

    rows = axis_last(amplitudes, "amplitudes", axis, len(eigen.frequencies), "amplitudes")
    return jnp.moveaxis(by_rows(local, (basis, eigen), [rows]), -1, axis)
