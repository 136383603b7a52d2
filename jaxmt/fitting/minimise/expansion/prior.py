"""What a fit expects of a function where the data say nothing.

It expects a smooth one, whose coefficients fall like 1/n². That says little about x, and the outer
nodes weigh most in an integral. So beyond the data, it also expects the tails that lines have:
a low power of the distance, with a height of its own on each side.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.fitting.prepare.samples import Samples, middle_and_radius
from jaxmt.kernels.arrays import cast, matmul

# These were chosen for the areas of noisy peaks, pairs and packets: see `benchmarks/regression.py`.
_TAIL = 100
"""What a tail of such a shape costs, over a first coefficient of the same size."""

_WILD = 1e4
"""What any other shape costs there. No coefficient costs more either."""


@functools.singledispatch
def points_beyond(basis: Any) -> np.ndarray:
    """Points outside data that span [−1, 1], spaced like the outer nodes, with a row for each axis.

    `jaxmt.tensor` registers those of several dimensions.
    """
    count = basis.size // 2 + 1
    distances = count / (np.arange(count) + 0.5)
    return np.concatenate([-distances, distances])[None]


def _tail_shapes(points: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span two powers of the distance on each side, times `growth`."""
    axes = len(points)
    side = np.concatenate([-points, points]).argmax(0)
    distance = np.linalg.norm(points, axis=0)
    powers = [growth / distance**power for power in (2 * axes - 1, 2 * axes)]
    shapes = [(side == k) * power for k in range(2 * axes) for power in powers]
    return np.linalg.qr(np.stack(shapes, 1))[0]


def columns(basis: Any, data: Samples) -> Array:
    """The matrix L for which |coeffs·L|² is −2·log of the prior, up to a factor."""
    points = points_beyond(basis)
    frames = [middle_and_radius(data._replace(x=row)) for row in jnp.atleast_2d(data.x)]
    middle, radius = (jnp.stack(part)[:, None] for part in zip(*frames, strict=True))
    x = middle + radius * cast(points, basis.dtype)
    values = basis.functions(x.reshape(*data.x.shape[:-1], -1)).T

    # Each value counts with the length or area that its point stands for, as in an integral.
    growth = np.maximum(abs(points), 1).prod(0) ** 2 / points.shape[1] ** 0.5
    beyond = values * cast(growth, basis.dtype) * jnp.sqrt(radius).prod()
    shapes = cast(_tail_shapes(points, growth), basis.dtype)
    tails = matmul(matmul(beyond, shapes), shapes.T)

    roughness = cast(np.minimum((1.0 + basis.rounds()) ** 2, _WILD), basis.dtype)
    return jnp.hstack([jnp.diag(roughness), _TAIL * tails + _WILD * (beyond - tails)])
