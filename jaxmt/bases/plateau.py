"""Where decaying coefficients level off into the rounding of their transform."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.deferred import as_linear
from jaxmt.bases.basis import Basis
from jaxmt.kernels.arrays import epsilon

_HIGHEST = 16  # in eps. Samples round by more than 1 if f is steep, or far from x = 0.
_STEEP = 64  # The coefficients must fall by this factor while their index grows fourfold.


def without_rounding(bases: tuple[Basis, ...], coeffs: Array) -> Array:
    """The coefficients, along the last axes, with 0 for the outer ones that are only rounding.

    A derivative would magnify those, and more so the larger the basis is. As a linear map, and in
    its own derivatives, this is the identity.
    """
    own = tuple(range(-len(bases), 0))

    def chopped(bases: tuple[Basis, ...], coeffs: Array, transposed: bool) -> Array:
        is_dropped = jnp.array(False)
        for axis, basis in zip(own, bases, strict=True):
            others = tuple(k for k in own if k != axis)
            marks = _is_rounding(basis, abs(lax.stop_gradient(coeffs)).max(others))
            is_dropped |= jnp.expand_dims(marks, others)
        return coeffs - lax.stop_gradient(jnp.where(is_dropped, coeffs, 0))

    return as_linear(chopped, lax.stop_gradient(bases), coeffs)


def _ranks(basis: Basis) -> Array:
    """`Basis.rounds`, computed on the device so that a large basis needs no large constant."""
    n = basis.modes.start + jnp.arange(basis.size, dtype=jnp.int32) // (
        basis.size // len(basis.modes)
    )
    return jnp.where(n < 0, -1 - n, n) // basis.bandwidth


def _is_rounding(basis: Basis, sizes: Array) -> Array:
    """Marks the outer coefficients that hold nothing else, from their absolute values."""

    def largest(values: Array) -> Array:
        return values.max(-1, keepdims=True, initial=0)

    rounding = epsilon(sizes.dtype) * largest(sizes)
    level = largest(sizes * basis.outermost())
    floor = jnp.maximum(4 * level, rounding)
    ranks = _ranks(basis).astype(sizes.dtype)
    last = largest((sizes > floor) * ranks)
    # A slow decay is no plateau: its many small terms add up, as at a kink.
    is_steep = largest(sizes * (4 * ranks + 4 > last)) > _STEEP * floor
    # A little of the plateau stays. It shows that the series has converged, and was not padded.
    return (ranks > 1.2 * last + 3) & (level <= _HIGHEST * rounding) & is_steep
