"""Refusing what is wrong with the data of a fit, and warning about its result."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import CURES, rounding_of, warn, warn_if, warn_if_rounded
from jaxmt.arguments.axes import axis_last
from jaxmt.arguments.conversion import (
    Data,
    all_finite,
    integer,
    is_concrete,
    parameter,
    require_real,
)
from jaxmt.backend.loops import extent
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import FastGram, Orthonormal
from jaxmt.kernels.arrays import epsilon, namespace, quotient
from jaxmt.measurements.samples import MAX_FACTORED, MAX_SIZE, Samples
from jaxmt.transforms import synthesize
from jaxmt.verb import convert, in_form

_SWING = 100
_MAX_ON_HOST = 2**22


def _kept_on_host(*given: Any) -> list[Any]:
    """In NumPy if all are concrete, small and bound to no device, so that no check compiles."""
    free = is_concrete(given) and not any(getattr(array, "committed", False) for array in given)
    small = free and all(
        isinstance(array, np.ndarray) or array.size <= _MAX_ON_HOST for array in given
    )
    return [np.asarray(array) if small else array for array in given]


def check_samples(
    basis: Basis, x: Data, y: Data, weights: Data | None, smoothing: Data | str, axis: int
) -> tuple[Samples, float]:
    """Refuse what is wrong with the arguments of a fit. Also gives how far x was rounded."""
    points, values, w = _kept_on_host(
        *convert(basis, x=x, y=y, weights=1.0 if weights is None else weights)
    )
    fast = isinstance(basis, FastGram) and not isinstance(smoothing, str)
    integer(basis.size, "basis.size", 1, min(MAX_SIZE if fast else MAX_FACTORED, basis.max_size))
    require_real(points, "x")
    require_real(w, "weights")
    in_form(basis, values, "y")
    if points.ndim != 1:
        raise ValueError(
            f"`x` must have one axis, but has shape {points.shape}. The order is (basis, x, y). "
            "For each row's own points, use `jax.vmap`."
        )
    if weights is not None and w.shape not in (points.shape, values.shape):
        raise ValueError(
            f"`weights` must have the shape {points.shape} of `x` or {values.shape} of `y`, "
            f"not {w.shape}."
        )
    axis = integer(axis, "axis")
    moved = None if warn_if_rounded("x", x, points) else rounding_of(x, points)
    warn_if_rounded("y", y, values, axis)
    error = None if weights is None else rounding_of(weights, w)
    if error is not None and (np.isinf(error) | (error > 1e-3 * abs(w))).any():
        warn(f"Some `weights` lie outside the range of single precision. {CURES}")

    rows = axis_last(values, "y", axis, points.size, "values, one per x,")
    if is_concrete(w):  # NumPy keeps it so inside `jit`
        _require_numbers(points, values, w := np.asarray(w), axis)
    w = namespace(w).moveaxis(w, axis, -1) if w.shape == values.shape else w
    graded = None if weights is None else _graded(w)
    w = w if w.ndim else namespace(points, w).broadcast_to(w, points.shape)
    data = _with_penalty(basis, Samples(points, rows, w, None, graded), smoothing)
    return data, 0.0 if moved is None else float(moved.max(initial=0))


def _require_numbers(x: Any, y: Any, weights: np.ndarray, axis: int) -> None:
    """The weights must be valid, and so must what is concrete of the points that they keep."""
    _refuse("weights", weights, ~(np.isfinite(weights) & (weights >= 0)), "finite and not negative")
    used = (np.moveaxis(weights, axis, -1) if weights.shape == y.shape else weights) > 0
    advice = "a number (give weight 0 to a point to ignore it)"
    if is_concrete(x):
        _refuse("x", x, np.isnan(np.asarray(x)) & used.any(tuple(range(used.ndim - 1))), advice)
    if is_concrete(y) and not all_finite(y):
        bad = ~np.isfinite(np.moveaxis(np.asarray(y), axis, -1)) & used
        _refuse("y", y, np.moveaxis(bad, -1, axis), advice)


def _with_penalty(basis: Basis, data: Samples, smoothing: Data | str) -> Samples:
    if isinstance(smoothing, int | float) and smoothing == 0:
        return data
    Orthonormal.require(basis, "smoothing")
    if isinstance(smoothing, str):
        if smoothing != "auto":
            raise ValueError(f'`smoothing` must be a number or "auto", but got {smoothing!r}.')
        shape = *data.y.shape[:-1], basis.size
        return data._replace(ridge=namespace(data.y).zeros(shape, data.x.dtype))
    factor = parameter(smoothing, "smoothing", data.x.dtype)
    if is_concrete(factor) and factor < 0:
        raise ValueError(f"`smoothing` must not be negative, but got {factor}.")
    return data._replace(smoothing=factor)


def _graded(weights: Any) -> Any:
    xp = namespace(weights)
    lightest = xp.where(weights > 0, weights, np.inf).min(-1, initial=np.inf)
    graded = weights.max(-1, initial=0) * math.sqrt(epsilon(weights.dtype)) > lightest
    return None if xp is np and not graded.any() else graded


def is_blurred(basis: Basis, rounding: float) -> Array | bool:
    """Whether single precision moved x by much of the width of the functions. It warns if so."""
    if not rounding:
        return False
    blurred = (basis.on_host(np.float32) or basis.cast(np.float32)).blurred_by(rounding)
    warn_if(
        blurred, f"Single precision moves `x` by much of the width of the basis functions. {CURES}"
    )
    return blurred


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


def warn_if_wild(heights: Any, data: Samples) -> None:
    """Warn if a function, whose rows reach these heights, is far larger off the data than on."""
    xp = namespace(heights, data[:3])
    seen = xp.where(data.weights > 0, abs(data.y), 0).max(-1, initial=0)
    swing = quotient(heights, seen).max(initial=0)
    if is_concrete(swing) and swing > _SWING:
        warn(
            f"The fit is {swing:.2g} times as large off the data as on them, so its integral and "
            'its Hilbert transform are meaningless. Pass `smoothing="auto"`, use a smaller size '
            "or a `background`, or let `from_samples` choose."
        )


def check_expansion(basis: Basis, coeffs: Array, data: Samples, axis: int) -> None:
    """`warn_if_wild` for a concrete result, by its values at the nodes."""
    if isinstance(basis, Orthonormal) and is_concrete(basis, coeffs, data):
        heights = _heights(basis, coeffs, axis)
        on_host = namespace(data[:3]) is np and is_concrete(heights)
        warn_if_wild(np.asarray(heights) if on_host else heights, data)


@functools.partial(jax.jit, static_argnums=2)
def _heights(basis: Orthonormal, coeffs: Array, axis: int) -> Array:
    return abs(synthesize(basis, coeffs, axis)).max(axis)


def _refuse(name: str, values: Any, bad: np.ndarray, rule: str) -> None:
    if bad.any():
        values = np.asarray(values)
        index = np.argwhere(bad)[0].tolist()
        raise ValueError(
            f"`{name}{index}` is {values[tuple(index)]}, the first of {bad.sum()} "
            f"that are not {rule}."
        )
