"""The data of a fit: taken row by row and block by block."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.bases.basis import Basis
from jaxmt.fitting.background import Projector
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import epsilon, pad_to
from jaxmt.kernels.loops import CHUNK_ENTRIES, scan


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
    ridge: Array | None = None
    """For smoothing="auto": each row's weights for |coeffs|²."""
    background: Projector | None = None
    """Takes the polynomial out of the functions. It is already out of y."""


def masked(data: Samples) -> Samples:
    """The same data, with ignored points made harmless."""
    ignored = data.weights == 0
    unused = ignored.all(tuple(range(ignored.ndim - 1)))
    x = jnp.where(unused & jnp.isnan(data.x), jnp.inf, data.x)
    return data._replace(x=x, y=jnp.where(ignored & ~jnp.isfinite(data.y), 0, data.y))


def by_row(function: Callable[[Basis, Samples], Any], basis: Basis, data: Samples) -> Any:
    """Apply `function` to the rows that share their weights and their penalty."""
    own: Any = 0 if data.weights.ndim > 1 else None
    if own is None and (data.ridge is None or data.ridge.ndim == 1):
        return function(basis, data._replace(y=basis.in_form(data.y)))
    axes: Any = {"y": 0, "ridge": 0, "weights": own, "graded": own, "background": own}
    rows = Samples(**dict.fromkeys(Samples._fields) | axes)
    return jax.vmap(functools.partial(by_row, function, basis), (rows,))(data)


def tempered(data: Samples, count: int) -> Samples:
    """Weights in which the `count` heaviest outweigh all lighter ones by no more than they need.

    They pin the fit all the same. Left as they are, their rounding would hide the other data.
    """
    if data.graded is None:
        return data
    weights = data.weights
    frozen, gap = lax.stop_gradient(weights), epsilon(weights.dtype) ** (-1 / 3)
    top = lax.top_k(frozen, min(count, weights.shape[-1]))[0][..., None]
    below = jnp.where(frozen[..., None, :] < top, frozen[..., None, :], 0).sum(-1, keepdims=True)
    repeated = top == jnp.roll(top, 1, -2).at[..., 0, :].set(0)
    few = (frozen[..., None, :] >= top).sum(-1, keepdims=True) <= count
    factor = jnp.where((below > 0) & few & ~repeated, jnp.minimum(below / top * gap, 1), 1)
    factor = jnp.where(frozen[..., None, :] >= top, factor, 1).prod(-2)
    return data._replace(weights=weights * factor, graded=None)


def _penalty(basis: Basis, data: Samples) -> tuple[Array, Array] | None:
    """A matrix S and weights w for the penalty Σ w·|S·coeffs|²."""
    units = jnp.eye(basis.size, dtype=basis.dtype)
    if data.ridge is not None:
        return basis.in_form(units), data.ridge
    if data.smoothing is None:
        return None
    wide, units = basis.resize(units, basis.widened(1).size)  # f′ reaches beyond the span
    return bands.apply(wide.derivative(1), units).T, jnp.full(wide.size, data.smoothing)


def without_background(rows: Array, data: Samples) -> Array:
    """Values at the points, less what the background can take over."""
    return rows if data.background is None else data.background.remove(rows)


def design(basis: Basis, data: Samples) -> Array:
    """The whole weighted design matrix, of shape (size, points and terms of the penalty)."""
    matrix = without_background(basis.functions(data.x).T, data) * jnp.sqrt(data.weights)
    if (penalty := _penalty(basis, data)) is None:
        return matrix
    return jnp.concatenate([matrix, penalty[0].T * jnp.sqrt(penalty[1])], 1)


def pieces_of(basis: Basis, data: Samples) -> int:
    """How many blocks `fold` takes."""
    if data.background is not None:
        return 1
    return math.ceil(len(data.x) / max(CHUNK_ENTRIES // basis.workspace, 4 * basis.size))


def fold(
    step: Callable[[Any, Array, Array, Array], Any], total: Any, basis: Basis, data: Samples
) -> Any:
    """Run `step(total, matrix, y, weights)` over blocks of rows of the design matrix."""
    count, pieces = len(data.x), pieces_of(basis, data)
    if pieces <= 1:
        matrix = without_background(basis.functions(data.x).T, data).T
        total = step(total, matrix, data.y, data.weights)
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
    if (penalty := _penalty(basis, data)) is None:
        return total
    return step(total, penalty[0], pad_to(data.y[..., :0], len(penalty[1])), penalty[1])
