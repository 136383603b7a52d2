"""What a fit can tell of itself, for either driver."""

import math

import numpy as np
from jax import Array

from jaxmt.kernels.arrays import epsilon, namespace, quotient, squared
from jaxmt.kernels.drivers import driver
from jaxmt.measurements.samples import Samples


def resolution(loss: Array, size: int, remoteness: Array, points: int) -> Array:
    """The least fall in the loss that rounding cannot explain, for data of norm 1."""
    eps = epsilon(loss.dtype)
    noise = eps * (8 + size + 2 * remoteness)
    return noise**2 + 4 * noise * (loss / max(points, 1)) ** 0.5 + 16 * eps * loss


def about_mean(data: Samples) -> Array:
    """The loss of the best constant for each row."""
    weights = namespace(data[:3]).broadcast_to(data.weights, data.y.shape)
    total, moment = (data.across.sum(a.sum(-1, keepdims=True)) for a in (weights, weights * data.y))
    return data.everywhere.sum((weights * squared(data.y - quotient(moment, total))).sum())


def explains(data: Samples, loss: Array, baseline: Array, size: int, learnt: int) -> Array:
    """Whether the loss is below the baseline by more than fitting noise would bring it."""
    xp, kinds = namespace(data[:3]), 1 + (data.y.dtype.kind == "c")
    used = xp.broadcast_to(data.weights > 0, data.y.shape).sum(dtype=loss.dtype)
    count = xp.maximum(kinds * data.everywhere.sum(used), 1)
    rows = xp.asarray(math.prod(data.y.shape[:-1]) * data.along.count, loss.dtype)
    free = kinds * size * rows + learnt
    by_chance = free + 3 * xp.sqrt(2 * free) + 2 * xp.log(count)
    return loss * xp.exp(xp.minimum(by_chance / count, 1)) <= baseline


def deviations(slopes: Array, noisy: int, count: Array, squares: Array) -> Array:
    """Independent changes of the parameters, as rows, each of one standard deviation.

    They form a lower triangle, so leaving out the first few leaves those parameters free.

    Args:
        slopes: The weighted changes of the model: a real row for each parameter, of a size near 1.
        noisy: How many columns, from the first, have noise. A penalty has none, and neither has
            the imaginary part of real data.
        count: How many independent numbers those hold.
        squares: The sum of the squared residual.
    """
    run, unknowns = driver(slopes), len(slopes)
    xp = run.xp
    padded = xp.pad(slopes, [(0, 0), (0, max(unknowns - slopes.shape[1], 0))])
    changes, freedom = run.orthonormaliser(padded), count - unknowns
    if noisy < slopes.shape[1]:
        seen = run.matmul(changes, slopes[:, :noisy])
        hat = run.dot(seen, seen)
        freedom = count - 2 * xp.trace(hat) + squared(hat).sum()
        lower = run.triangle(xp.pad(seen[::-1].T, [(0, unknowns), (0, 0)]))[::-1, ::-1]
        changes = run.matmul(lower, changes)
    freedom = xp.where(freedom > 0.5, freedom.astype(squares.dtype), np.nan)
    return xp.sqrt(xp.where(squares == 0, 1, squares) / freedom) * (squares != 0) * changes
