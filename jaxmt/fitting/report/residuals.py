"""Whether the residual of a fit is noise. This runs in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d

from jaxmt.bases.basis import Basis
from jaxmt.fitting.records import Observations
from jaxmt.kernels.arrays import AnyArray, epsilon, in_numpy, quotient

PLAINLY_NOT_NOISE = 5
"""The `structure` above which a residual is not noise. It is in standard deviations."""

_WINDOW = 25
"""So many samples give the local variance of the noise to about 30%."""


def local_mean(values: np.ndarray) -> np.ndarray:
    """A running mean along the last axis."""
    return convolve1d(values, np.full(_WINDOW, 1 / _WINDOW))


def structure(residual: np.ndarray) -> float:
    """By how many standard deviations neighbouring residuals agree.

    For independent noise, the sum of the products rᵢ·rⱼ over all pairs with 0 < j − i ≤ reach has
    mean 0 and variance Σ rᵢ²·rⱼ². The result is the largest ratio of that sum to its deviation,
    over the reaches 1, 2, 4, … up to a sixteenth of the points.

    Args:
        residual: Rows along the last axis, in ascending order of x.
    """
    rows = np.atleast_2d(quotient(residual, abs(residual).max(initial=0)))
    if np.iscomplexobj(rows):
        rows = np.concatenate([rows.real, rows.imag])
    # Even out the noise, so that a loud stretch does not decide alone.
    rows = quotient(rows, local_mean(rows**2) ** 0.5)

    points = rows.shape[-1]
    powers = np.stack([rows, rows**2])
    cumulative = powers.cumsum(-1)
    scores = []
    for reach in 2 ** np.arange(max(points // 16, 1).bit_length()):
        last = np.minimum(np.arange(points) + reach, points - 1)
        following = cumulative[..., last] - cumulative
        products, variance = (powers * following).reshape(2, -1).sum(1)
        scores.append(products / variance**0.5 if variance > 0 else 0.0)
    return max(scores)


class RowGroup(NamedTuple):
    """Rows that use the same points, and the indices of those points in ascending order of x."""

    rows: slice
    points: np.ndarray


def row_groups(x: AnyArray, weights: AnyArray) -> list[RowGroup]:
    """One group if all rows use the same finite points, and else a group for each row."""
    order = np.argsort(x, kind="stable")
    is_used = np.reshape((weights > 0) & np.isfinite(x), (-1, len(order)))[:, order]
    if (is_used == is_used[0]).all():
        return [RowGroup(slice(None), order[is_used[0]])]
    return [RowGroup(slice(k, k + 1), order[row]) for k, row in enumerate(is_used)]


def rounding_level(basis: Basis, data: Observations, with_points: bool = True) -> float:
    """The residual that rounding alone can leave of these data.

    The part that comes from rounding the points is large where a line is narrow and far from 0.
    """
    roundings = 8 + basis.size + (2 * in_numpy(basis).remoteness() if with_points else 0)
    peak = abs(np.where(data.weights > 0, data.y, 0)).max()
    return float(8 * epsilon(basis.dtype) * roundings * peak)


def is_misfit(basis: Basis, data: Observations, residual: np.ndarray) -> bool:
    """Whether the residual of any row is above rounding, and is plainly not noise."""
    if not residual.size:
        return False
    rounding = rounding_level(basis, data)
    rows = residual.reshape(-1, len(data.x))
    parts = (rows[group.rows, group.points] for group in row_groups(data.x, data.weights))
    return any(
        abs(part).max(initial=0) > rounding and structure(part) > PLAINLY_NOT_NOISE
        for part in parts
    )
