"""`smoothing="auto"`: the penalty under which the data are most likely.

The coefficients get a Gaussian prior with deviations s·exp(−q·round). One SVD for each q
gives the marginal likelihood for every s, with the noise level at its own best value.

That prior says little about x, so the function could still swing beyond the table, where the
outer nodes weigh most. A second one expects no more there than the tail of a line inside.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.bases.basis import Basis
from jaxmt.fitting.design import by_row, compress
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import cast, epsilon, matmul, quotient, squared
from jaxmt.measurements.samples import Samples, beyond, extent_of, slowest_decay, tempered

_TAIL_COST = 2
_FALLS = np.append(0, np.geomspace(1, 128, 15))  # q times the number of rounds


def choose_ridge(basis: Basis, data: Samples) -> tuple[Array, Array]:
    """Each row's `Samples.ridge`, and the sum of −2·log likelihood. No derivatives."""
    basis, data = lax.stop_gradient((basis, tempered(data, basis.size)._replace(ridge=None)))
    ridge, score = by_row(_choose, basis, data)
    return ridge, score.sum()


def _choose(basis: Basis, data: Samples) -> tuple[Array, Array]:
    peak = abs(data.y * jnp.sqrt(data.weights)).max(-1, keepdims=True, initial=0)
    peak = data.across.max(peak)
    data = data._replace(y=data.y / jnp.where(peak > 0, peak, 1))
    triangle, rotated, outside = compress(basis, data)
    eps, norm = epsilon(basis.dtype), abs(triangle).max()
    triangle = jnp.nan_to_num(triangle / norm)
    count = data.across.sum((data.weights > 0).sum())
    count -= 0 if data.background is None else len(data.background.dual)
    ratios = cast(
        np.geomspace(1e-3, (64 * eps) ** -2, 4 * round(-math.log10(eps)) + 32), basis.dtype
    )
    depth = cast(basis.rounds() / max(basis.rounds().max(), 1), basis.dtype)

    def for_fall(fall: Array) -> tuple[Array, Array, Array]:
        prior = jnp.exp(-jnp.minimum(fall * depth, -math.log(eps)))
        left, singular, _ = factorisations.svd(triangle * prior)
        top = jnp.maximum(singular[0], eps)
        growth = ratios[:, None] * (singular / top) ** 2  # of each direction's variance
        misfit = (
            matmul(squared(matmul(rotated, left.conj())), 1 / (1 + growth.T)) + outside[..., None]
        )
        scores = count * jnp.log(misfit + eps**2) + jnp.log1p(growth).sum(-1)
        best = scores.argmin(-1, keepdims=True)
        variance = jnp.take_along_axis(misfit + eps**2, best, -1) / jnp.maximum(count, 1)
        return (top / prior) ** 2 / ratios[best], variance, scores.min(-1)

    *choices, scores = lax.map(for_fall, cast(_FALLS, basis.dtype))
    best = scores.argmin(0)[None, ..., None]
    ridge, variance = (jnp.take_along_axis(choice, best, 0)[0] for choice in choices)
    # A coefficient is as good as zero by then, and more would swamp the data in an SVD.
    ridge = jnp.minimum(ridge, 100 * squared(triangle).sum()) * norm**2
    return jnp.concatenate([ridge, _against_tails(basis, data, variance)], -1), scores.min(0)


def _against_tails(basis: Basis, data: Samples, variance: Array) -> Array:
    """Weights `beyond` the table, under which the slowest tail of a line costs about one point."""
    (middle, radius), places = extent_of(data), cast(beyond(basis.size), basis.dtype)
    u, heaviest = (data.x - middle) / radius, data.across.max(data.weights.max(initial=0))
    ends = jnp.where(jnp.stack([u < -0.9, u > 0.9]) & jnp.isfinite(u), data.weights, 0)
    ends = quotient(ends, heaviest)
    sums = matmul(jnp.where(data.weights > 0, data.y, 0) * heaviest**0.5, ends.T)
    sums, weight = data.across.sum((sums, ends.sum(-1)))
    # The noise over the square of the mean at each end, which is known only to its own error.
    pull = quotient(weight**2 * variance, squared(sums) + 4 * weight * variance)
    pull = jnp.repeat(pull, len(places) // 2, -1) * abs(places) ** (2 * slowest_decay(basis))
    return _TAIL_COST * heaviest * pull / len(places)
