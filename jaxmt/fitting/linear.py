"""Linear least squares on scattered data."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.arguments.conversion import Data
from jaxmt.bases.basis import Basis
from jaxmt.fitting.samples import Samples, by_row, check_samples, unless_blurred
from jaxmt.fitting.solvers import solve


def least_squares(
    basis: Basis,
    x: Data,
    y: Data,
    *,
    weights: Data | None = None,
    smoothing: Data = 0.0,
    axis: int = -1,
) -> Array:
    """The coefficients that minimise Σ weights·|f(x) − y|² + smoothing·‖f′‖².

    Where the data leave freedom, they are those of the smallest ‖f‖. It takes a QR
    factorisation, piece by piece, and an SVD: O(points × size²) time and O(size²) extra
    memory, for sizes up to 4096.

    Args:
        basis: Any basis.
        x: Points of shape (points,), in any order, repeated or not.
        y: Data of shape (..., points).
        weights: Not negative, of the shape of `x` or of `y`. A point of weight 0 is
            ignored, even if it is NaN. They may span any range, so a huge one pins a point.
        smoothing: Not negative.
        axis: The axis of `y` that holds the points.

    Returns:
        Coefficients of shape (..., size).

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> coeffs = jaxmt.least_squares(basis, [0, 1, 3], [1, 0.5, 0.1])
    >>> print(jaxmt.evaluate(basis, coeffs, 2.0).round(4))
    0.2
    """
    data = check_samples(basis, x, y, weights, smoothing, axis)
    return unless_blurred(_least_squares(basis, data, axis), basis, data)


@functools.partial(jax.jit, static_argnums=2)
def _least_squares(basis: Basis, data: Samples, axis: int) -> Array:
    return jnp.moveaxis(by_row(solve, basis.cast(data.x.dtype), data), -1, axis)
