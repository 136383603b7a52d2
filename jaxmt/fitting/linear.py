"""Linear least squares on scattered data."""

import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.arguments.conversion import Data, is_concrete
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.deferred import as_linear
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.fitting.diagnose.convergence import warn_if_blurred
from jaxmt.fitting.diagnose.off_data import check_expansion
from jaxmt.fitting.minimise.expansion import damped
from jaxmt.fitting.minimise.expansion.design import Functions, by_row
from jaxmt.fitting.minimise.expansion.solvers import solve
from jaxmt.fitting.prepare.arguments import check_samples
from jaxmt.fitting.prepare.samples import Samples, masked, padded
from jaxmt.fitting.prepare.sharding import on_devices
from jaxmt.kernels.arrays import scrambled_signs


@takes_tuples
@default_settings
def least_squares(
    basis: Basis,
    x: Data,
    y: Data,
    *,
    weights: Data | None = None,
    smoothing: Data | Literal["auto"] | None = None,
    axis: int = -1,
) -> Array:
    """The coefficients that minimise Σ weights·|f(x) − y|² + smoothing·‖f′‖².

    By default, that is plain least squares if the points determine the basis. If they do not, a
    prior damps what they leave open: it expects a smooth f with tails like those of lines. Each
    row takes the weight of that prior under which it is most likely, so exact data stay exact.

    It takes O(points × size²) time and O(size²) extra memory, for sizes up to 4096. A large problem
    in the Malmquist–Takenaka basis mostly takes O(points + size³), for sizes up to 16384. A
    concrete result with much of its weight away from the data issues `AccuracyWarning`.

    With a tuple of bases, `x` is a tuple of coordinates that broadcast, and `y` ends in their
    shape. The penalty is then ‖∇f‖², and there may be up to 4096 coefficients in all.

    Args:
        basis: Any basis.
        x: Points of shape (points,), in any order, repeated or not.
        y: Data of shape (..., points).
        weights: Not negative, of the shape of `x` or of `y`. A point of weight 0 is
            ignored, even if it is NaN. They may span any range, so a huge one pins a point.
        smoothing: None, "auto" or a number that is not negative. "auto" takes the prior even if
            the points determine the basis, and also chooses how smooth it is. Derivatives hold
            those choices fixed. With a number, the result is linear in `y`. At 0, it has about the
            smallest ‖f‖ of all the best fits.
        axis: The axis of `y` that holds the points.

    Returns:
        Coefficients of shape (..., size).

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> coeffs = jaxmt.least_squares(basis, [0, 1, 3], [1, 0.5, 0.1])
    >>> print(jaxmt.evaluate(basis, coeffs, 2.0).round(4))
    0.2
    """
    data, x_rounding = check_samples(basis, x, y, weights, smoothing, axis)
    coeffs = solve_checked(basis, padded(data) if is_concrete(basis, data) else data, axis)
    warn_if_blurred(basis, x_rounding)
    check_expansion(basis, coeffs, data.observations, axis)
    return coeffs


@functools.partial(jax.jit, static_argnums=2)
def solve_checked(basis: Functions, data: Samples, axis: int) -> Array:
    """The coefficients, along `axis`, for data that have been checked."""

    def on_device(basis: Functions, data: Samples) -> Array:
        no_y: Any = None
        problem = basis.cast(data.x.dtype), data._replace(y=no_y)
        return jnp.moveaxis(as_linear(_solve_for, problem, data.y), -1, axis)

    return on_devices(on_device, basis, data, axis)


@functools.partial(jax.jit, static_argnums=2)
def _solve_for(problem: tuple[Functions, Samples], y: Array, transposed: bool) -> Array:
    basis, data = problem
    if transposed:
        # The data decide the weight of a prior, and the method of a large problem. A transpose has
        # no data, so it takes no prior, and the method that noise would get.
        y = y + scrambled_signs(y.shape[-1], y.dtype)
    data = masked(data._replace(y=y))
    if data.prior is None or transposed:
        return by_row(solve, basis, data)
    return damped.solve(basis, data).coeffs
