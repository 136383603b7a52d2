"""Refusing what is wrong with the data of a fit, and warning about its result."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import CURES, rounding_of, unless_doubtful, warn, warn_if_rounded
from jaxmt.arguments.axes import axis_last
from jaxmt.arguments.conversion import all_finite, integer, is_concrete, parameter, require_real
from jaxmt.backend.loops import extent
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import FastGram, Orthonormal
from jaxmt.kernels.arrays import epsilon
from jaxmt.measurements.samples import MAX_FACTORED, MAX_SIZE, Samples
from jaxmt.transforms import synthesize
from jaxmt.verb import convert, in_form

_SWING = 100


def check_samples(basis: Basis, x: Any, y: Any, weights: Any, smoothing: Any, axis: int) -> Samples:
    """Refuse what is wrong with the arguments of a fit."""
    given = {"x": x, "y": y}
    x, y, w = convert(basis, x=x, y=y, weights=1.0 if weights is None else weights)
    fast = isinstance(basis, FastGram) and not isinstance(smoothing, str)
    integer(basis.size, "basis.size", 1, min(MAX_SIZE if fast else MAX_FACTORED, basis.max_size))
    require_real(x, "x")
    require_real(w, "weights")
    in_form(basis, y, "y")
    if x.ndim != 1:
        raise ValueError(
            f"`x` must have one axis, but has shape {x.shape}. The order is (basis, x, y). "
            "For each row's own points, use `jax.vmap`."
        )
    if weights is not None and w.shape not in (x.shape, y.shape):
        raise ValueError(
            f"`weights` must have the shape {x.shape} of `x` or {y.shape} of `y`, not {w.shape}."
        )
    shape, axis = y.shape, integer(axis, "axis")
    moved = None if warn_if_rounded("x", given["x"], x) else rounding_of(given["x"], x)
    warn_if_rounded("y", given["y"], y, axis)
    error = None if weights is None else rounding_of(weights, w)
    if error is not None and (np.isinf(error) | (error > 1e-3 * abs(w))).any():
        warn(f"Some `weights` lie outside the range of single precision. {CURES}")
    rows, own = axis_last(y, "y", axis, x.size, "values, one per x,"), w.shape == shape
    seen = w
    if is_concrete(w):  # NumPy keeps it so inside `jit`
        seen = np.asarray(w)
        _refuse("weights", seen, ~(np.isfinite(seen) & (seen >= 0)), "finite and not negative")
        seen = np.moveaxis(seen, axis, -1) if own else seen
        used, advice = seen > 0, "a number (give weight 0 to a point to ignore it)"
        if is_concrete(x):
            _refuse("x", x, np.isnan(np.asarray(x)) & used.any(tuple(range(w.ndim - 1))), advice)
        if is_concrete(y) and not all_finite(y):
            bad = ~np.isfinite(np.moveaxis(np.asarray(y), axis, -1)) & used
            _refuse("y", y, np.moveaxis(bad, -1, axis), advice)
    y, w = rows, jnp.moveaxis(w, axis, -1) if own else jnp.broadcast_to(w, x.shape)

    rounding = None if moved is None else jnp.asarray(moved.max(initial=0), x.dtype)
    graded = None if weights is None else _graded(seen if is_concrete(seen) else w)
    data = Samples(x, y, w, None, graded, rounding)
    if isinstance(smoothing, int | float) and smoothing == 0:
        return data
    Orthonormal.require(basis, "smoothing")
    if isinstance(smoothing, str):
        if smoothing != "auto":
            raise ValueError(f'`smoothing` must be a number or "auto", but got {smoothing!r}.')
        return data._replace(ridge=jnp.zeros((*y.shape[:-1], basis.size), x.dtype))
    smoothing = parameter(smoothing, "smoothing", x.dtype)
    if is_concrete(smoothing) and smoothing < 0:
        raise ValueError(f"`smoothing` must not be negative, but got {smoothing}.")
    return data._replace(smoothing=smoothing)


def _graded(weights: Any) -> Any:
    xp: Any = np if is_concrete(weights) else jnp
    weights = xp.asarray(weights)
    lightest = xp.where(weights > 0, weights, np.inf).min(-1, initial=np.inf)
    graded = weights.max(-1, initial=0) * math.sqrt(epsilon(weights.dtype)) > lightest
    return None if xp is np and not graded.any() else graded


def unless_blurred(coeffs: Array, basis: Basis, data: Samples) -> Array:
    """`coeffs`, unless single precision has moved x by much of the width of the functions."""
    if data.rounding is None:
        return coeffs
    message = f"Single precision moves `x` by much of the width of the basis functions. {CURES}"
    return unless_doubtful(coeffs, _blurred(basis, data.rounding), message)


@jax.jit
def _blurred(basis: Basis, rounding: Array) -> Array:
    return basis.cast(rounding.dtype).blurred_by(rounding)


def check_degree(background: Any, data: Samples) -> int | None:
    """The degree of a background, if the points can determine it."""
    if background is None:
        return None
    degree = integer(background, "background", 0, 32)
    if is_concrete(data.x, data.weights):
        x, used = np.asarray(data.x), np.atleast_2d(np.asarray(data.weights) > 0)
        if np.isinf(x[used.reshape(-1, len(x)).any(0)]).any():
            raise ValueError("`x` must be finite for a `background`.")
        points = min((len(np.unique(x[row])) for row in used.reshape(-1, len(x))), default=len(x))
    else:
        points = extent(data.x.size)
    if points <= degree + 1:
        raise ValueError(
            f"A `background` of degree {degree} needs more than {degree + 1} distinct points, but "
            f"there are {points}."
        )
    return degree


def warn_if_wild(basis: Basis, coeffs: Array, data: Samples, axis: int) -> None:
    """Warn if a concrete result is far larger off the data than on them."""
    if not (isinstance(basis, Orthonormal) and is_concrete(basis, coeffs, data)):
        return
    swing = _swing(basis, coeffs, data.y, data.weights, axis)
    if is_concrete(swing) and (swing := float(swing)) > _SWING:
        warn(
            f"The fit is {swing:.2g} times as large off the data as on them, so its integral and "
            'its Hilbert transform are meaningless. Pass `smoothing="auto"`, use a smaller size '
            "or a `background`, or let `from_samples` choose."
        )


@functools.partial(jax.jit, static_argnums=4)
def _swing(basis: Orthonormal, coeffs: Array, y: Array, weights: Array, axis: int) -> Array:
    anywhere = abs(synthesize(basis, coeffs, axis)).max(axis)
    seen = jnp.where(weights > 0, abs(y), 0).max(-1, initial=0)
    return jnp.where(seen > 0, anywhere / seen, 0).max(initial=0)


def _refuse(name: str, values: Any, bad: np.ndarray, rule: str) -> None:
    if bad.any():
        values = np.asarray(values)
        index = np.argwhere(bad)[0].tolist()
        raise ValueError(
            f"`{name}{index}` is {values[tuple(index)]}, the first of {bad.sum()} "
            f"that are not {rule}."
        )
