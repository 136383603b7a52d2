"""The fourth-order splitting of Suzuki (1990), Phys. Lett. A 146, 319, into kicks and drifts.

Five symmetric second-order steps of these lengths have a far smaller error than three.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.kernels.arrays import squared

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


def with_norm_of(coeffs: Array, kicked: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """The result of a kick, scaled back to the norm from before it.

    With more nodes than modes, the projection drops what is unresolved. Exponentiating the
    projected angle would be unitary, but that is unbounded, and wrapping it makes it jump.
    """
    peak = abs(lax.stop_gradient(coeffs)).max(axis, keepdims=True)

    def energy(rows: Array) -> Array:
        """Relative to the peak, so that it cannot underflow. That of a blank row is not 0."""
        scaled = jnp.where(peak == 0, 1, rows / jnp.where(peak == 0, 1, peak))
        return squared(scaled).sum(axis, keepdims=True)

    return kicked * jnp.sqrt(energy(coeffs) / energy(kicked))
