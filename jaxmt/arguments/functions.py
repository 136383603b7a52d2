"""Calling a user's function, and checking what it returns."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn_if
from jaxmt.arguments.conversion import all_finite, arrays, describe, is_concrete
from jaxmt.backend.overflow import call_safely
from jaxmt.backend.settings import under_users_settings
from jaxmt.kernels.arrays import epsilon, is_readable


def as_array_function(function: Callable[..., Any], name: str) -> Callable[..., Array]:
    """A user's function, under the user's settings, and with its result as an array."""

    def call(x: Array, *rest: Array) -> Array:
        returned = under_users_settings(function, x, *rest)
        return arrays(x.dtype, **{f"the result of {name}": returned})[0]

    return call


def sample(
    function: Callable[..., Any], name: str, x: Array, *values: Array, constant: bool = False
) -> Array:
    """`function(x, *values)` as an array with one entry for each x along its last axis.

    If `constant`, a scalar stands for the same value everywhere.
    """
    result = call_safely(as_array_function(function, name), x, *values)
    if constant and not result.ndim:
        return jnp.broadcast_to(result, x.shape)
    if result.shape[-1:] != x.shape:
        raise ValueError(
            f"`{name}` must return one value for each of the {x.size} points along its last axis, "
            f"but returned shape {result.shape}. Vectorise it, for instance with `jax.vmap`."
        )
    return result


def require_callable(function: Any, name: str, signature: str) -> None:
    """Refuse what cannot be called."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function {signature}, but got {describe(function)}.")


def require_finite_samples(values: Any, points: Any, name: str, variable: str = "x") -> None:
    """Refuse concrete samples, along the last axis, that are not finite at valid points."""
    if not is_concrete(values, points) or all_finite(values):
        return
    if not is_readable(values, points):
        raise ValueError(f"`{name}` is not finite at some {variable}.")
    values, points = np.asarray(values), np.asarray(points)
    if 0 < np.isnan(points).sum() < points.size:
        raise ValueError(
            f"`{name}` cannot be sampled, since {points.dtype} cannot tell some nodes apart. Use "
            "wider poles, a smaller size, an origin near the narrow poles, or more precision."
        )
    bad = ~np.isfinite(values) & np.isfinite(points)
    if bad.any():
        where = np.argwhere(bad)
        nearest_to_origin = np.argmin(abs(points[where[:, -1]]))
        index = tuple(where[nearest_to_origin])
        raise ValueError(
            f"`{name}` is {values[index]} at {variable} = {points[index[-1]]:.6g}, and not "
            f"finite at {bad.sum()} of {bad.size} samples. They reach |{variable}| = "
            f"{abs(points).max():.3g}, so write it in a form that does not overflow or divide by 0."
        )


def suspect_ends(nodes: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the two outer nodes, and for each row whether |f| may not decay there."""
    order = np.argsort(nodes)
    ends = order[[0, -1]]
    at_ends = sizes[..., ends]
    next_to_ends = sizes[..., order.take([1, len(nodes) - 2], mode="clip")]
    peak = sizes.max(-1, keepdims=True)
    # An end is harmless if it is rounding, or if it is both small and falling.
    is_above_rounding = at_ends > 100 * epsilon(nodes.dtype) * peak
    return ends, is_above_rounding & (at_ends > np.minimum(next_to_ends / 2, peak / 10))


def warn_unless_decaying(f: Callable[..., Any], x: Array, values: Array) -> None:
    """Warn if f is still large at an outer node, and a tenth of that a thousand times as far out.

    The samples alone cannot tell, since those of a rough series need not fall from node to node.
    """
    if not is_readable(values, x) or x.size < 2 or not values.size:
        return
    nodes = np.asarray(x)
    sizes = abs(np.asarray(values))
    ends, is_suspect = suspect_ends(nodes, sizes)
    if not is_suspect.any():
        return

    middle = np.median(nodes)
    far_points = jax.device_put(middle + 1000 * (nodes - middle))
    far = np.zeros_like(sizes)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # f may be undefined there
        far[...] = abs(np.asarray(f(far_points)))
    at_ends = sizes[..., ends]
    largest = at_ends[is_suspect].max()
    warn_if(
        is_suspect & (far[..., ends] > at_ends / 10),
        f"`f` does not decay: it is {largest:.3g} at an outer node, and not much less "
        "a thousand times as far out. Its expansion is therefore unreliable, and its integral is "
        "meaningless. Subtract its limit, or use a far wider λ if it decays further out.",
    )
