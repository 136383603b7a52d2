"""`smoothing="auto"`: the penalty under which the data are most likely.

This is the evidence framework of MacKay (1992), "Bayesian interpolation". The coefficients get a
Gaussian prior with deviations s·exp(−q·round). One SVD for each q gives the marginal likelihood for
every s, with the noise level at its own best value.

That prior says little about x, so the function could still swing beyond the table, where the
outer nodes weigh most. A second prior expects no more there than the tail of a line inside.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.fitting.minimise.expansion.design import Functions, by_row, compress
from jaxmt.fitting.prepare.samples import Samples, middle_and_radius, points_beyond, slowest_decay
from jaxmt.fitting.prepare.weights import eased, easing_factors
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import cast, epsilon, matmul, quotient, squared

_DECAYS = np.append(0, np.geomspace(1, 128, 15))
"""The values of q times the number of rounds that are tried."""

_TAIL_COST = 2
"""The slowest tail that a line could have costs as much as the noise at this many points."""


class Choice(NamedTuple):
    """`Samples.ridge` for each row, and −2·log likelihood. A lower score is better."""

    ridge: Array
    score: Array


class _Trial(NamedTuple):
    """The best prior for one q, with the variance of the noise under it."""

    ridge: Array
    variance: Array
    score: Array


def choose_ridge(basis: Functions, data: Samples) -> Choice:
    """The best ridge of each row, and the sum of their scores. It has no derivatives."""
    data = eased(data, easing_factors(data, basis.size))._replace(ridge=None)
    ridge, scores = by_row(_choose, *lax.stop_gradient((basis, data)))
    return Choice(ridge, scores.sum())


def _choose(basis: Functions, data: Samples) -> Choice:
    eps = epsilon(basis.dtype)
    weighted_sizes = abs(data.y * jnp.sqrt(data.weights))
    peaks = data.point_devices.max(weighted_sizes.max(-1, keepdims=True, initial=0))
    data = data._replace(y=data.y / jnp.where(peaks > 0, peaks, 1))
    compressed = compress(basis, data)
    matrix_unit = abs(compressed.triangle).max()
    triangle = jnp.nan_to_num(compressed.triangle / matrix_unit)

    points = data.point_devices.sum((data.weights > 0).sum())
    if data.background is not None:
        points -= data.background.terms_per_part
    # Ratios of the signal's variance to the noise's, about two to a decade, down to rounding.
    ratio_count = 4 * round(-math.log10(eps)) + 32
    ratios = cast(np.geomspace(1e-3, (64 * eps) ** -2, ratio_count), basis.dtype)
    depths = cast(basis.rounds() / max(basis.rounds().max(), 1), basis.dtype)

    def best_for(decay: Array) -> _Trial:
        deviations = jnp.exp(-jnp.minimum(decay * depths, -math.log(eps)))
        left, singular, _ = factorisations.svd(triangle * deviations)
        largest = jnp.maximum(singular[0], eps)
        # Along each singular vector, the data have the variance of the noise times 1 + signal.
        signal = ratios[:, None] * (singular / largest) ** 2
        squares = squared(matmul(compressed.y, left.conj()))
        losses = matmul(squares, 1 / (1 + signal.T)) + compressed.rest[..., None] + eps**2
        scores = points * jnp.log(losses) + jnp.log1p(signal).sum(-1)
        best = scores.argmin(-1, keepdims=True)
        variance = jnp.take_along_axis(losses, best, -1) / jnp.maximum(points, 1)
        ridge = (largest / deviations) ** 2 / ratios[best]
        return _Trial(ridge, variance, scores.min(-1, keepdims=True))

    trials = lax.map(best_for, cast(_DECAYS, basis.dtype))
    best = trials.score.argmin(0, keepdims=True)
    chosen = jax.tree.map(lambda values: jnp.take_along_axis(values, best, 0)[0], trials)

    # A coefficient is as good as zero by this weight, and more would swamp the data in an SVD.
    on_coeffs = jnp.minimum(chosen.ridge, 100 * squared(triangle).sum()) * matrix_unit**2
    on_tails = weights_beyond(basis, data, chosen.variance)
    return Choice(jnp.concatenate([on_coeffs, on_tails], -1), chosen.score[..., 0])


def tail_costs(data: Samples, is_near_end: Array, variance: Array) -> Array:
    """For each end of the data, the weight that holds f to the level of the points near it."""
    devices = data.point_devices
    heaviest = devices.max(data.weights.max(initial=0))
    end_weights = quotient(jnp.where(is_near_end, data.weights, 0), heaviest)
    y = jnp.where(data.weights > 0, data.y, 0) * heaviest**0.5
    sums, totals = devices.sum((matmul(y, end_weights.T), end_weights.sum(-1)))
    # The variance over the squared mean at each end. The mean is known only to twice its error.
    ratios = quotient(totals**2 * variance, squared(sums) + 4 * totals * variance)
    return _TAIL_COST * heaviest * ratios


@functools.singledispatch
def weights_beyond(basis: Any, data: Samples, variance: Array) -> Array:
    """The weights of the `columns_beyond`. `jaxmt.tensor` registers those of several dimensions."""
    middle, radius = middle_and_radius(data)
    u = (data.x - middle) / radius
    is_near_end = jnp.stack([u < -0.9, u > 0.9]) & jnp.isfinite(u)  # the outermost twentieths
    beyond = cast(points_beyond(basis.size), basis.dtype)
    growth = abs(beyond) ** (2 * slowest_decay(basis))
    costs = tail_costs(data, is_near_end, variance)
    return jnp.repeat(costs, len(beyond) // 2, -1) * growth / len(beyond)
