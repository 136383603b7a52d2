"""The weight of the prior under which the data are most likely.

This is the evidence framework of MacKay (1992), "Bayesian interpolation". One generalised SVD makes
both the loss and the prior diagonal. The likelihood of each weight, for each row, then costs one
sum over the coefficients, with the noise level at its own best value.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.fitting.minimise.expansion.design import Compressed
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import cast, dot, epsilon, matmul, squared, times
from jaxmt.kernels.small_matrices import diagonal
from jaxmt.kernels.special import power_of_two_below

_UNIT = 2.0**-24
"""A weight of the prior, over the mean Σ weights·|φ|², that lies amid the useful ones. A pencil
loses digits far from it on either side."""

_MARGIN = 4
"""The lightest weight is kept unless −2·log likelihood is worse by more than this. A few points
cannot tell noise from a signal, and are then interpolated."""


class Pencil(NamedTuple):
    """Axes in the space of coefficients, along which both the loss and the prior are diagonal.

    Attributes:
        axes: As rows.
        on_data: Σ weights·|f|² for each of them.
        unit: The weight of the prior at which that and the penalty add up to 1.
    """

    axes: Array
    on_data: Array
    unit: Array

    @property
    def on_prior(self) -> Array:
        """The penalty for each axis, at the weight `unit`."""
        return jnp.maximum(1 - self.on_data, epsilon(self.unit.dtype))

    def curvatures(self, weight: Array | float) -> Array:
        """That of the loss along each axis, with the prior at this multiple of `unit`."""
        return self.on_data + weight * self.on_prior

    def coordinates(self, defect: Array, weight: Array | float) -> Array:
        """The step along each axis that removes this residual of the normal equations."""
        return dot(defect, self.axes.conj()) / self.curvatures(weight)


class Lightest(NamedTuple):
    """A fit under the lightest weight that the rounding of its pencil allows.

    Attributes:
        pencil: Its axes.
        weight: That weight, as a multiple of the pencil's unit.
        coordinates: Those of each row along the axes.
        losses: That of each row, with its penalty.
        unit: That of each row, in which those two are of order 1 at most.
    """

    pencil: Pencil
    weight: float
    coordinates: Array
    losses: Array
    unit: Array

    def under(self, weight: Array) -> Array:
        """The coefficients under another weight."""
        shrinkage = self.pencil.curvatures(self.weight) / self.pencil.curvatures(weight)
        return matmul(self.coordinates * shrinkage, self.pencil.axes) * self.unit


class Choice(NamedTuple):
    """For each row, with a last axis of length 1: the weight, and −2·log of its likelihood."""

    weight: Array
    score: Array


def _unit(squared_sizes: Array) -> Array:
    """`_UNIT` for functions of these sizes on the data.

    It stays constant as the arguments move a little, as the derivatives assume.
    """
    return _UNIT * power_of_two_below(squared_sizes.mean())


def from_triangle(problem: Compressed, prior: Array) -> Lightest:
    """By a QR factorisation of both matrices together, and an SVD of the data's part of Q."""
    size = len(prior)
    unit = _unit(squared(problem.triangle).sum(0))
    q, both = factorisations.qr(jnp.vstack([problem.triangle, prior.T * jnp.sqrt(unit)]))
    left, cosines, right = factorisations.svd(q[:size])
    pencil = Pencil(factorisations.solve_upper(both, right.conj()), cosines**2, unit)

    # One step of iterative refinement, for all rows at once, undoes the rounding of those factors.
    to_axes = left.conj()
    defect = jnp.diag(cosines) - matmul(dot(pencil.axes, problem.triangle), to_axes)
    to_axes += matmul(to_axes * cosines, defect)

    weight = (32 * epsilon(unit.dtype)) ** 2
    rest = problem.rest[..., None]
    y_unit = power_of_two_below(jnp.maximum(abs(problem.y).max(-1, keepdims=True), rest))
    y = matmul(times(problem.y, 1 / y_unit), to_axes)
    curvatures = pencil.curvatures(weight)
    losses = (rest / y_unit)[..., 0] ** 2 + matmul(
        squared(y), weight * pencil.on_prior / curvatures
    )
    return Lightest(pencil, weight, y * (cosines / curvatures), losses, y_unit)


def from_gram(gram: Array, prior: Array) -> tuple[Pencil, float]:
    """The pencil and its lightest weight, from the normal equations. Those have half the digits."""
    eps = epsilon(gram.dtype)
    unit = _unit(diagonal(gram).real)
    rounding = 32 * eps * abs(gram).sum(0).max()
    on_data = gram + rounding * jnp.eye(len(gram), dtype=gram.dtype)
    root = factorisations.inverse_cholesky(on_data + unit * dot(prior.conj(), prior))
    values, vectors = factorisations.eigh(dot(matmul(root, on_data), root.conj()))
    return Pencil(matmul(vectors.T, root.conj()), values.clip(0, 1), unit), 256 * eps


def choose(fit: Lightest, data: Samples) -> Choice:
    """The weight for each row, as a multiple of the pencil's unit."""
    pencil = fit.pencil
    eps = epsilon(pencil.unit.dtype)
    points = data.point_devices.sum((data.weights > 0).sum(dtype=pencil.unit.dtype))
    if data.background is not None:
        points -= data.background.terms_per_part

    # The weights are a factor of 4 apart. At the last, the prior outweighs the data on every axis.
    count = math.ceil(math.log(64 / _UNIT / fit.weight, 4))
    weights = cast(fit.weight * 4.0 ** np.arange(count), pencil.unit.dtype)[:, None]
    curvatures = pencil.curvatures(weights)
    shrinkage = pencil.curvatures(fit.weight) / curvatures
    costs = (weights - fit.weight) * pencil.on_prior * shrinkage
    least = fit.losses[..., None] + eps**4
    growth = dot(squared(fit.coordinates), costs) / least

    # Along each axis, the data have the variance of the noise times curvature/penalty.
    volumes = jnp.log1p(pencil.on_data / (weights * pencil.on_prior)).sum(-1)
    scores = data.parts * (points * jnp.log1p(growth) + volumes)
    index = jnp.arange(count, dtype=jnp.int32)
    best = lax.argmin(jnp.where(index == 0, scores - _MARGIN, scores), scores.ndim - 1, index.dtype)
    weight = jnp.where(index == best[..., None], weights[:, 0], 0).sum(-1, keepdims=True)

    shared = data.parts * points * (jnp.log(least) + 2 * jnp.log(fit.unit))
    return Choice(weight, shared + scores.min(-1, keepdims=True))
