"""Checking the data arguments of a fit, and refusing what is wrong with them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import PRECISION_ADVICE, rounding_of, warn, warn_if_rounded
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
from jaxmt.fitting.prepare.samples import MAX_FACTORED, MAX_SIZE, Prior, Samples
from jaxmt.fitting.prepare.weights import are_graded, weights_from_sigma
from jaxmt.kernels.array_backends import NUMPY
from jaxmt.kernels.arrays import AnyArray, is_readable, namespace
from jaxmt.operation import convert, in_form

_MAX_ON_HOST = 2**22
"""An array with more entries stays on its device."""

_MAX_DEGREE = 32


class Checked(NamedTuple):
    """Checked data, and the most by which conversion to single precision has moved any x."""

    data: Samples
    x_rounding: float


def check_samples(
    basis: Basis,
    x: Data,
    y: Data,
    weights: Data | None = None,
    smoothing: Data | str | None = 0,
    axis: int = -1,
    sigma: Data | None = None,
) -> Checked:
    """Convert and check the data arguments that all fits share."""
    if sigma is not None and weights is not None:
        raise TypeError("Pass `sigma` or `weights`, but not both. `sigma` sets the weights itself.")
    name = "weights" if sigma is None else "sigma"
    given = weights if sigma is None else sigma
    converted = convert(basis, x=x, y=y, **{name: 1.0 if given is None else given})
    points, values, w = _on_host_if_small(converted)

    has_fast_gram = isinstance(basis, FastGram) and not isinstance(smoothing, str)
    max_size = MAX_SIZE if has_fast_gram else MAX_FACTORED
    integer(basis.size, "basis.size", 1, min(max_size, basis.max_size))
    require_real(points, "x")
    require_real(w, name)
    in_form(basis, values, "y")
    _check_shapes(points, values, w, name, may_be_scalar=weights is None)

    noise = None
    if sigma is not None:
        w, noise = weights_from_sigma(_check_sigma(w))
    axis = integer(axis, "axis")
    moved = x_rounding(x, points)
    warn_if_rounded("y", y, values, axis)
    if weights is not None:
        _warn_if_out_of_range(weights, w)

    rows = axis_last(values, "y", axis, points.size, "values, one per x,")
    if is_readable(w):
        w = NUMPY.xp.asarray(w)  # A NumPy array stays concrete inside `jit`.
        _require_numbers(points, values, w, axis)
    if w.shape == values.shape:
        w = namespace(w).moveaxis(w, axis, -1)
    graded = are_graded(w) if w.ndim else None
    if not w.ndim:
        w = namespace(points, w).broadcast_to(w, points.shape)
    data = Samples(points, rows, w, graded=graded, noise=noise)
    return Checked(_with_penalty(basis, data, smoothing), moved)


def _on_host_if_small(arrays: list[Array]) -> list[Array]:
    """In NumPy if all are concrete, small and bound to no device, so that no check compiles."""
    if not is_concrete(arrays) or any(getattr(array, "committed", False) for array in arrays):
        return arrays
    if any(isinstance(array, Array) and array.size > _MAX_ON_HOST for array in arrays):
        return arrays
    return [NUMPY.xp.asarray(array) for array in arrays]


def _check_shapes(x: Array, y: Array, weights: Array, name: str, may_be_scalar: bool) -> None:
    if x.ndim != 1:
        raise ValueError(
            f"`x` must have one axis, but has shape {x.shape}. The order is (basis, x, y). "
            "For each row's own points, use `jax.vmap`."
        )
    if weights.shape in (x.shape, y.shape) or (may_be_scalar and not weights.ndim):
        return
    alternative = "be a number, or " if may_be_scalar else ""
    raise ValueError(
        f"`{name}` must {alternative}have the shape {x.shape} of `x` or {y.shape} of `y`, "
        f"not {weights.shape}."
    )


def _check_sigma(sigma: Array) -> Array:
    if is_readable(sigma):
        sigma = NUMPY.xp.asarray(sigma)
        _refuse("sigma", sigma, ~(sigma > 0), "positive")
    return sigma


def x_rounding(given: Data, converted: Array) -> float:
    """How far conversion moved any x. It is 0 if that was so far that it has warned already."""
    if warn_if_rounded("x", given, converted):
        return 0.0
    moved = rounding_of(given, converted)
    return 0.0 if moved is None else float(moved.max(initial=0))


def _warn_if_out_of_range(given: Data, converted: Array) -> None:
    """Rounding moves a weight by more than a thousandth only if it overflows or underflows."""
    moved = rounding_of(given, converted)
    if moved is not None and (np.isinf(moved) | (moved > 1e-3 * abs(converted))).any():
        warn(f"Some `weights` lie outside the range of single precision. {PRECISION_ADVICE}")


def _require_numbers(x: Array, y: Array, weights: Array, axis: int) -> None:
    """Refuse invalid weights, and any concrete x or y that is no number though it has a weight."""
    _refuse("weights", weights, ~(np.isfinite(weights) & (weights >= 0)), "finite and not negative")
    is_used = np.asarray(weights > 0)
    if weights.shape == y.shape:
        is_used = np.moveaxis(is_used, axis, -1)
    rule = "a number (give weight 0 to a point to ignore it)"
    if is_readable(x):
        is_used_in_some_row = is_used.any(tuple(range(is_used.ndim - 1)))
        _refuse("x", x, np.isnan(np.asarray(x)) & is_used_in_some_row, rule)
    if is_readable(y) and not all_finite(y):
        is_bad = ~np.isfinite(np.moveaxis(np.asarray(y), axis, -1)) & is_used
        _refuse("y", y, np.moveaxis(is_bad, -1, axis), rule)


def _refuse(name: str, values: AnyArray, is_bad: AnyArray, rule: str) -> None:
    if is_bad.any():
        index = np.argwhere(is_bad)[0].tolist()
        raise ValueError(
            f"`{name}{index or ''}` is {np.asarray(values)[tuple(index)]}, the first of "
            f"{is_bad.sum()} that are not {rule}."
        )


def _with_penalty(basis: Basis, data: Samples, smoothing: Data | str | None) -> Samples:
    if smoothing is None:
        return data._replace(prior=Prior.WHERE_NEEDED)
    if isinstance(smoothing, int | float) and smoothing == 0:
        return data
    Orthonormal.require(basis, "smoothing")
    if isinstance(smoothing, str):
        if smoothing != "auto":
            raise ValueError(
                f'`smoothing` must be a number, None or "auto", but got {smoothing!r}.'
            )
        return data._replace(prior=Prior.ALWAYS)
    factor = parameter(smoothing, "smoothing", data.x.dtype)
    if is_concrete(factor) and factor < 0:
        raise ValueError(f"`smoothing` must not be negative, but got {factor}.")
    if data.noise is not None:
        factor = factor * data.noise**2  # as the weights are noise²/sigma²
    return data._replace(smoothing=factor)


def require_one_row(errors: bool, data: Samples) -> None:
    """Refuse `errors=True` for several rows."""
    if errors and data.y.ndim > 1:
        raise ValueError(
            f"`errors=True` is for one row, but `y` has shape {data.y.shape}. Use `jax.vmap` "
            "around `fit`, or a loop."
        )


def distinct_points(data: Samples) -> int:
    """The fewest distinct x that any row of concrete data uses."""
    x = np.asarray(data.x)
    rows = np.reshape(np.asarray(data.weights) > 0, (-1, len(x))) if len(x) else ()
    return min((len(np.unique(x[row])) for row in rows), default=len(x))


def check_degree(background: int | None, data: Samples) -> int | None:
    """The degree of a background, once it is known that the points can determine it."""
    if background is None:
        return None
    degree = integer(background, "background", 0, _MAX_DEGREE)
    points = extent(data.x.size)
    if is_readable(data.x, data.weights):
        if np.isinf(np.asarray(data.x)[np.asarray(data.is_used)]).any():
            raise ValueError("`x` must be finite for a `background`.")
        points = distinct_points(data)
    if points <= degree + 1:
        raise ValueError(
            f"A `background` of degree {degree} needs more than {degree + 1} distinct points, but "
            f"there are {points}."
        )
    return degree
