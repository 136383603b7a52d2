"""`smoothing="auto"`: the penalty under which the data are most likely.

The coefficients get a Gaussian prior with deviations s·exp(−q·round). One SVD for each q
gives the marginal likelihood for every s, with the noise level at its own best value.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.bases.basis import Basis
from jaxmt.fitting.design import by_row, compress
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import cast, epsilon, matmul, squared
from jaxmt.measurements.samples import Samples, tempered

_FALLS = np.append(0, np.geomspace(1, 128, 15))  # q times the number of rounds


def choose_ridge(basis: Basis, data: Samples) -> tuple[Array, Array]:
    """Each row's weights for |coeffs|², and the sum of −2·log likelihood. No derivatives."""
    basis, data = lax.stop_gradient((basis, tempered(data, basis.size)._replace(ridge=None)))
    ridge, score = by_row(_choose, basis, data)
    return ridge, score.sum()


def _choose(basis: Basis, data: Samples) -> tuple[Array, Array]:
    peak = abs(data.y * jnp.sqrt(data.weights)).max(-1, keepdims=True, initial=0)
    peak = data.across.max(peak)
    triangle, rotated, outside = compress(
        basis, data._replace(y=data.y / jnp.where(peak > 0, peak, 1))
    )
    eps, norm = epsilon(basis.dtype), abs(triangle).max()
    triangle = jnp.nan_to_num(triangle / norm)
    count = data.across.sum((data.weights > 0).sum())
    count -= 0 if data.background is None else len(data.background.dual)
    ratios = cast(
        np.geomspace(1e-3, (64 * eps) ** -2, 4 * round(-math.log10(eps)) + 32), basis.dtype
    )
    depth = cast(basis.rounds() / max(basis.rounds().max(), 1), basis.dtype)

    def for_fall(fall: Array) -> tuple[Array, Array]:
        prior = jnp.exp(-jnp.minimum(fall * depth, -math.log(eps)))
        left, singular, _ = factorisations.svd(triangle * prior)
        top = jnp.maximum(singular[0], eps)
        growth = ratios[:, None] * (singular / top) ** 2  # of each direction's variance
        misfit = (
            matmul(squared(matmul(rotated, left.conj())), 1 / (1 + growth.T)) + outside[..., None]
        )
        scores = count * jnp.log(misfit + eps**2) + jnp.log1p(growth).sum(-1)
        ridge = (top / prior) ** 2 / ratios[scores.argmin(-1)][..., None]
        return ridge, scores.min(-1)

    ridges, scores = lax.map(for_fall, cast(_FALLS, basis.dtype))
    ridge = jnp.take_along_axis(ridges, scores.argmin(0)[None, ..., None], 0)[0]
    # A coefficient is as good as zero by then, and more would swamp the data in an SVD.
    return jnp.minimum(ridge, 100 * squared(triangle).sum()) * norm**2, scores.min(0)
