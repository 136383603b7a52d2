"""The data of a fit: checked, and taken row by row and block by block."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import CURES, rounding_of, unless_doubtful, warn, warn_if_rounded
from jaxmt.arguments.axes import axis_last
from jaxmt.arguments.conversion import integer, is_concrete, parameter, require_real
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import as_complex, epsilon, pad_to
from jaxmt.kernels.loops import CHUNK_ENTRIES, scan
from jaxmt.verb import convert, in_form

_MAX_SIZE = 4096


class Samples(NamedTuple):
    """Checked data, with the points along the last axis."""

    x: Array
    y: Array
    weights: Array
    """Of the shape of x if all rows share them, and else of the shape of y."""
    smoothing: Array | None
    graded: Array | None = None
    """Whether the weights span too much for an SVD. None if they are known not to."""
    rounding: Array | None = None
    """How far single precision has moved x, if at all."""


def check_samples(basis: Basis, x: Any, y: Any, weights: Any, smoothing: Any, axis: int) -> Samples:
    """Refuse what is wrong with the arguments of a fit."""
    given = {"x": x, "y": y}
    x, y, w = convert(basis, x=x, y=y, weights=1.0 if weights is None else weights)
    integer(basis.size, "basis.size", 1, min(_MAX_SIZE, basis.max_size))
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
    y = axis_last(y, "y", axis, len(x), "values, one per x,")
    w = jnp.moveaxis(w, axis, -1) if w.shape == shape else jnp.broadcast_to(w, x.shape)
    if is_concrete(w):
        _refuse(
            "weights", w, ~(np.isfinite(w) & (np.asarray(w) >= 0)), axis, "finite and not negative"
        )
        used, advice = np.asarray(w) > 0, "a number (give weight 0 to a point to ignore it)"
        if is_concrete(x):
            _refuse("x", x, np.isnan(x) & used.any(tuple(range(w.ndim - 1))), 0, advice)
        if is_concrete(y) and not jnp.isfinite(y).all():
            _refuse("y", y, ~np.isfinite(y) & used, axis, advice)

    rounding = None if moved is None else jnp.asarray(moved.max(initial=0), x.dtype)
    data = Samples(x, y, w, None, None if weights is None else _graded(w), rounding)
    if isinstance(smoothing, int | float) and smoothing == 0:
        return data
    smoothing = parameter(smoothing, "smoothing", x.dtype)
    Orthonormal.require(basis, "smoothing")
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


def _refuse(name: str, values: Any, bad: np.ndarray, axis: int, rule: str) -> None:
    if bad.any():
        values, bad = (
            np.moveaxis(np.asarray(a), -1, axis if a.ndim > 1 else 0) for a in (values, bad)
        )
        index = np.argwhere(bad)[0].tolist()
        raise ValueError(
            f"`{name}{index}` is {values[tuple(index)]}, the first of {bad.sum()} "
            f"that are not {rule}."
        )


def by_row(function: Callable[[Basis, Samples], Any], basis: Basis, data: Samples) -> Any:
    """Apply `function` to the rows that share weights, with ignored points made harmless."""
    if data.weights.ndim > 1:
        rows = Samples(None, 0, 0, None, 0, None)  # type: ignore[arg-type]
        return jax.vmap(functools.partial(by_row, function, basis), (rows,))(data)
    ignored = data.weights == 0
    x = jnp.where(ignored & jnp.isnan(data.x), jnp.inf, data.x)
    y = jnp.where(ignored & ~jnp.isfinite(data.y), 0, data.y)
    return function(basis, data._replace(x=x, y=y if basis.real else as_complex(y)))


def slope_matrix(basis: Basis) -> Array:
    """The matrix S with ‖f′‖ = |S·coeffs|, including the part of f′ beyond the span."""
    wide, units = basis.resize(jnp.eye(basis.size, dtype=basis.dtype), basis.widened(1).size)
    return bands.apply(wide.derivative(1), units).T


def pieces_of(basis: Basis, data: Samples) -> int:
    """How many blocks `fold` takes."""
    return math.ceil(len(data.x) / max(CHUNK_ENTRIES // basis.workspace, 4 * basis.size))


def fold(
    step: Callable[[Any, Array, Array, Array], Any], total: Any, basis: Basis, data: Samples
) -> Any:
    """Run `step(total, matrix, y, weights)` over blocks of rows of the design matrix."""
    count, pieces = len(data.x), pieces_of(basis, data)
    if pieces <= 1:
        total = step(total, basis.functions(data.x), data.y, data.weights)
    else:
        length = math.ceil(count / pieces)
        blocks = [
            jnp.moveaxis(pad_to(a, pieces * length).reshape(*a.shape[:-1], pieces, length), -2, 0)
            for a in data[:3]
        ]

        @jax.checkpoint
        def advance(total: Any, block: list[Array]) -> tuple[Any, None]:
            return step(total, basis.functions(block[0]), *block[1:]), None

        total = scan(advance, total, blocks)[0]
    if data.smoothing is None:
        return total
    slopes = slope_matrix(basis)
    zeros = pad_to(data.y[..., :0], len(slopes))
    return step(total, slopes, zeros, jnp.full(len(slopes), data.smoothing))
