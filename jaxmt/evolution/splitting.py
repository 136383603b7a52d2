"""The fourth-order splitting of Suzuki (1990), Phys. Lett. A 146, 319, into kicks and drifts.

Five symmetric second-order steps of these lengths have a far smaller error than three.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.deferred import as_linear
from jaxmt.kernels.arrays import quotient, squared

_FORWARD = 1 / (4 - 4 ** (1 / 3))

LENGTHS = np.array([_FORWARD, _FORWARD, 1 - 4 * _FORWARD, _FORWARD, _FORWARD])
"""Those of the five drifts, as fractions of a step."""

STARTS = np.cumsum(LENGTHS) - LENGTHS
"""When the kick before each drift acts."""

KICKS = (LENGTHS + np.roll(LENGTHS, 1)) / 2
"""The lengths of those kicks, in which the half kicks of neighbouring steps are merged."""

LAST_KICK = _FORWARD / 2
"""The half kick that ends an interval."""


def kick_length(step: Array, offset: Array, fraction: Array) -> Array:
    """An entry of `KICKS`, or half of it at the start of an interval, where nothing is merged."""
    return jnp.where((offset == 0) & (step == 0), fraction / 2, fraction)


def with_norm_of(start: Array, states: Array, dimensions: int) -> Array:
    """The states, scaled back to the norm of the start. As a linear map, this is the identity.

    The steps are unitary, so this removes their rounding. With more nodes than modes, it also makes
    up for what the projection of a kick drops.
    """
    own = tuple(range(-dimensions, 0))

    def scaled(_: object, both: tuple[Array, Array], transposed: bool) -> Array:
        peak = abs(lax.stop_gradient(both[0])).max(own, keepdims=True)
        wanted, found = (squared(quotient(a, peak)).sum(own, keepdims=True) for a in both)
        is_blank = found == 0
        ratio = jnp.where(is_blank, 1, wanted) / jnp.where(is_blank, 1, found)
        return both[1] * jnp.sqrt(ratio)

    return as_linear(scaled, (), (start, states))
