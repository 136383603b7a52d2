"""Standard errors of whatever follows from a fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.arguments.conversion import describe
from jaxmt.arguments.functions import require_callable
from jaxmt.backend.settings import default_settings, under_users_settings
from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.fitting.design import design
from jaxmt.fitting.variable_projection import move, no_step
from jaxmt.kernels.arrays import matmul, quotient, row_norms, squared
from jaxmt.measurements.options import Names
from jaxmt.measurements.quality import deviations
from jaxmt.measurements.result import Covariance, Fit
from jaxmt.measurements.samples import Samples


def covariance(basis: Basis, names: Names, data: Samples, coeffs: Array) -> Covariance:
    """How one row's fit scatters with its noise, to first order. The background is free."""

    def parts(values: Array) -> Array:
        return values[..., None, :] if basis.real else jnp.stack([values.real, values.imag], -2)

    def series(step: Array) -> Array:
        return matmul(coeffs, design(move(basis, names, step), data))

    matrix, zero, points = design(basis, data), no_step(basis, names), data.x.size
    values, change = jax.linearize(series, zero)
    by_leaves = jax.lax.map(change, jnp.eye(len(zero), dtype=zero.dtype))
    slopes = parts(jnp.concatenate([by_leaves, matrix, *([] if basis.real else [1j * matrix])]))
    # Noise enters only by the data: not by a penalty, nor by the imaginary part of real data.
    kinds = 2 if jnp.iscomplexobj(data.y) else 1
    noisy, exact = jnp.split(slopes, [points], -1)
    columns = jnp.hstack([noisy.reshape(len(slopes), -1), exact.reshape(len(slopes), -1)])
    count = (data.weights > 0).sum() - (0 if data.background is None else len(data.background.dual))
    residual = parts(data.y * jnp.sqrt(data.weights) - values[:points])[:kinds].ravel()
    sizes, unit = (
        row_norms(jax.lax.stop_gradient(columns)),
        row_norms(jax.lax.stop_gradient(residual)),
    )
    squares = squared(quotient(residual, unit)).sum()
    changes = deviations(columns / sizes, len(residual), kinds * count, squares) * unit / sizes.T
    steps, real, imag = jnp.split(changes, [len(zero), len(zero) + basis.size], 1)

    def leaves(step: Array) -> dict[str, Array]:
        return jax.jvp(lambda step: move(basis, names, step).leaves, (zero,), (step,))[1]

    return Covariance(jax.vmap(leaves)(steps), real if basis.real else real + 1j * imag)


@default_settings
def standard_error(result: Fit[AnyBasis], quantity: Callable[[AnyBasis, Array], Any]) -> Any:
    """The standard error of each real number in the pytree `quantity(basis, coeffs)`.

    It holds to first order, for independent noise whose variance goes like 1/weights. The
    level of the noise is taken from the residual, so a model that misfits gives errors that
    are too hopeful. A complex number gets the errors of its two parts, as a complex number.

    Args:
        result: From `fit(..., errors=True)`. For a `vmap` stack, call this under `vmap`.
        quantity: A differentiable function of the basis and the coefficients.

    >>> x = jnp.linspace(-9, 9, 400)
    >>> y = 1 / (1 + x**2) + 0.01 * jnp.sin(x**3 * 99)
    >>> result = jaxmt.fit(jaxmt.MalmquistTakenaka(2, real=True), x, y, errors=True)
    >>> print(f"{jaxmt.standard_error(result, lambda basis, coeffs: basis.scale):.3f}")
    0.002
    """
    if not isinstance(result, Fit):
        raise TypeError(f"`result` must be a Fit, but got {describe(result)}.")
    require_callable(quantity, "quantity", "quantity(basis, coeffs)")
    if result.covariance is None:
        raise ValueError("`result` has no covariance. Call `fit` with `errors=True`.")
    if result.covariance.coeffs.ndim != 2:
        raise ValueError("`result` is a stack of fits. Call `standard_error` inside `jax.vmap`.")

    def changes(leaves: dict[str, Array], coeffs: Array) -> Any:
        tangents = result.basis.with_fields(**leaves), coeffs
        return jax.jvp(functools.partial(under_users_settings, quantity), result[:2], tangents)[1]

    def length(changes: Array) -> Array:
        if changes.dtype == jax.dtypes.float0:  # an integer does not vary
            return jnp.zeros(changes.shape[1:], result.basis.dtype)
        if jnp.iscomplexobj(changes):
            return jax.lax.complex(length(changes.real), length(changes.imag))
        peak = jax.lax.stop_gradient(abs(changes).max(0))
        return peak * jnp.linalg.norm(changes / jnp.where(peak > 0, peak, 1), axis=0)

    return jax.tree.map(length, jax.vmap(changes)(*result.covariance))
