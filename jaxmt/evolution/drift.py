"""The kinetic step of the Schrödinger equation, exp(sign·i·duration·D²/2), in Cayley's form.

With s² = sign·i·duration/4, that is (1 + s²D²)/(1 − s²D²) = 1 + ((1 − sD)⁻¹ + (1 + sD)⁻¹)·s²D².
A drift returns only the change, since the rounding of a map near 1 would add up over the steps.
"""

import cmath
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.backend import platforms
from jaxmt.backend.deferred import same_shape
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.vmap_batch import batch_size_sharing
from jaxmt.bases.basis import Basis
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import complex_dtype, matmul
from jaxmt.kernels.band_solver import Solver

Drift = Callable[[Array], Array]


def _scaled_derivative(basis: Basis, duration: Array, sign: float) -> bands.Bands:
    """sD."""
    s = jnp.sqrt(duration / 4) * cmath.exp(math.copysign(math.pi / 4, sign) * 1j)
    return jax.tree.map(lambda band: s * band, basis.derivative(1))


def _by_solving(matrix: bands.Bands, panel: int | None) -> Drift:
    """The change for this sD. Its two resolvents are one system of twice the size."""
    both = jax.tree.map(lambda band: jnp.concatenate([-band, band], -1), matrix)
    solve = Solver.of(bands.add(both, {0: jnp.ones_like(both[min(both)].real)}), panel)

    def drift(coeffs: Array) -> Array:
        second = bands.apply(matrix, bands.apply(matrix, coeffs))
        one, other = jnp.split(solve(jnp.concatenate([second, second], -1)), 2, -1)
        return one + other

    return drift


def by_sweeps(basis: Basis, duration: Array, sign: float, panel: int | None = None) -> Drift:
    """The step as a banded solve."""
    return _by_solving(_scaled_derivative(basis, duration, sign), panel)


def by_products(basis: Basis, duration: Array, sign: float) -> Drift:
    """The step as one matrix product or, at a large size, as a solve by panels."""
    if basis.size > platforms.DENSE_DRIFT:
        return by_sweeps(basis, duration, sign, platforms.PANEL)

    def changes(matrix: bands.Bands, rows: Array, _: LoweringContext) -> Array:
        return _by_solving(matrix, platforms.PANEL)(rows)

    # This is a deferred call only so that a CPU does not trace it.
    units = jnp.eye(basis.size, dtype=complex_dtype(basis.dtype))
    change = same_shape(changes, _scaled_derivative(basis, duration, sign), units)
    return lambda coeffs: matmul(coeffs, change)


def has_room(basis: Basis, duration: Array) -> Array:
    """Whether the matrices of `by_products` fit, in all members of a `vmap` that have their own."""
    # This flag has a batch axis exactly if the basis or the duration has one. Its value is unused.
    own = sum(leaf.sum() for leaf in jax.tree.leaves((basis, duration))) > 0
    batch_size = batch_size_sharing(jnp.asarray(own), jnp.ones((), bool))
    entries = 16 * basis.size * min(basis.size, platforms.PANEL)
    return batch_size <= max(platforms.DENSE_ENTRIES // entries, 1)
