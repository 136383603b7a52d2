"""What a fit expects of a function where the data say nothing.

It expects a smooth one, whose coefficients fall like a power of n. That says little about x, and
the outer nodes weigh most in an integral. So beyond the data, it also expects the tails of lines:
a low power of the distance, with a height of its own on each side.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.fitting.prepare.samples import Prior, Samples, middle_and_radius
from jaxmt.kernels.arrays import cast, matmul

_WILD = 1e5
"""What a shape beyond the data costs, over a first coefficient of its height. No coefficient costs
more either."""


class Expectation(NamedTuple):
    """One prior.

    Attributes:
        smoothness: The power of the index with which a coefficient costs more.
        tail: What the tail of a line costs beyond the data, in place of `_WILD`.
    """

    smoothness: float
    tail: float = 1e3


# These were chosen for the areas of noisy peaks, pairs and packets, on the line and the plane.
EXPECTATIONS = {
    Prior.WHERE_NEEDED: (Expectation(2.5),),
    Prior.ALWAYS: (Expectation(1.0), Expectation(2.5), Expectation(3.5), Expectation(2.5, _WILD)),
}
"""The priors among which the evidence chooses. Each takes a factorisation."""


@functools.singledispatch
def points_beyond(basis: Any) -> np.ndarray:
    """Points outside data that span [−1, 1], spaced like the outer nodes, with a row for each axis.

    `jaxmt.tensor` registers those of several dimensions.
    """
    count = basis.size // 2 + 1
    distances = count / (np.arange(count) + 0.5)
    return np.concatenate([-distances, distances])[None]


def _growth(points: np.ndarray) -> np.ndarray:
    """Each value counts with the length or area that its point stands for, as in an integral."""
    return np.maximum(abs(points), 1).prod(0) ** 2 / points.shape[1] ** 0.5


def _tail_shapes(points: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span two powers of the distance on each side, times `_growth`."""
    axes = len(points)
    side = np.concatenate([-points, points]).argmax(0)
    distance = np.linalg.norm(points, axis=0)
    powers = [_growth(points) / distance**power for power in (2 * axes - 1, 2 * axes)]
    shapes = [(side == k) * power for k in range(2 * axes) for power in powers]
    return np.linalg.qr(np.stack(shapes, 1))[0]


def costs(basis: Any, expected: Expectation) -> Array:
    """A factor for each of the `columns`. |coeffs·columns·costs|² is −2·log of the prior."""
    on_coeffs = np.minimum((1.0 + basis.rounds()) ** expected.smoothness, _WILD)
    points, shapes = _tail_shapes(points_beyond(basis)).shape
    beyond = np.repeat([expected.tail, _WILD], [shapes, points])
    return cast(np.append(on_coeffs, beyond), basis.dtype)


def columns(basis: Any, data: Samples) -> Array:
    """A column for each coefficient, each shape of a tail, and each of the `points_beyond`."""
    points = points_beyond(basis)
    frames = [middle_and_radius(data._replace(x=row)) for row in jnp.atleast_2d(data.x)]
    middle, radius = (jnp.stack(part)[:, None] for part in zip(*frames, strict=True))
    x = middle + radius * cast(points, basis.dtype)
    values = basis.functions(x.reshape(*data.x.shape[:-1], -1)).T

    beyond = values * cast(_growth(points), basis.dtype) * jnp.sqrt(radius).prod()
    shapes = cast(_tail_shapes(points), basis.dtype)
    tails = matmul(beyond, shapes)
    identity = jnp.eye(basis.size, dtype=beyond.dtype)
    return jnp.hstack([identity, tails, beyond - matmul(tails, shapes.T)])
