"""The data of a fit: taken row by row and block by block."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.loops import CHUNK_ENTRIES, cut, extent, scan
from jaxmt.backend.shards import HERE, Spread
from jaxmt.bases.basis import Basis
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import epsilon, pad_to, quotient
from jaxmt.measurements.background import Projector

MAX_FACTORED = 4096
"""The largest size whose design matrix is factored."""

MAX_SIZE = 16384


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
    across: Spread = HERE
    """The devices that hold other points."""
    along: Spread = HERE
    """The devices that hold other rows."""

    @property
    def everywhere(self) -> Spread:
        """The devices that hold other points or rows."""
        return Spread(self.across.axes + self.along.axes)

    @property
    def points(self) -> int:
        """About how many there are on all devices."""
        return extent(self.x.size) * self.across.count

    def zeros(self, length: int) -> Array:
        """For each row, as every device of `across` has them."""
        return pad_to(self.across.sum(lax.stop_gradient(self.y[..., :0])), length)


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

    def heaviest(values: Array) -> Array:
        return lax.top_k(values, jax.core.min_dim(count, values.shape[-1]))[0]

    def total(values: Array) -> Array:
        return data.across.sum(values.sum(-1, keepdims=True))

    top = heaviest(frozen)
    top = (heaviest(data.across.join(top, -1)) if data.across.axes else top)[..., None]
    below = total(jnp.where(frozen[..., None, :] < top, frozen[..., None, :], 0))
    repeated = top == jnp.roll(top, 1, -2).at[..., 0, :].set(0)
    few = total(frozen[..., None, :] >= top) <= count
    ratio = quotient(below, top)
    factor = jnp.where((below > 0) & few & ~repeated, jnp.minimum(ratio * gap, 1), 1)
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


def _block_length(basis: Basis) -> int:
    return max(CHUNK_ENTRIES // basis.workspace, 4 * basis.size)


def is_one_block(basis: Basis, data: Samples) -> bool:
    """Whether `fold` takes all points of a device at once."""
    if data.background is not None:
        return True
    return not jax.export.is_symbolic_dim(data.x.size) and data.x.size <= _block_length(basis)


def fold(
    step: Callable[[Any, Array, Array, Array], Any],
    start: Any,
    basis: Basis,
    data: Samples,
    merge: Callable[[Any], Any] | None = None,
) -> Any:
    """Run `step(total, matrix, y, weights)` over blocks of rows of the design matrix.

    The totals of several devices are added up, unless `merge` is there to join them.
    """
    adds = data.across.axes and merge is None
    total = jax.tree.map(jnp.zeros_like, start) if adds else start
    if is_one_block(basis, data):
        matrix = without_background(basis.functions(data.x).T, data).T
        total = step(total, matrix, data.y, data.weights)
    else:
        pieces, length = cut(data.x.size, _block_length(basis))
        blocks = [
            jnp.moveaxis(pad_to(a, pieces * length).reshape(*a.shape[:-1], pieces, length), -2, 0)
            for a in data[:3]
        ]

        @jax.checkpoint
        def advance(total: Any, block: list[Array]) -> tuple[Any, None]:
            return step(total, basis.functions(block[0]), *block[1:]), None

        total = scan(advance, total, blocks)[0]
    if data.across.axes:
        total = merge(total) if merge else jax.tree.map(jnp.add, start, data.across.sum(total))
    if (penalty := _penalty(basis, data)) is None:
        return total
    return step(total, penalty[0], data.zeros(len(penalty[1])), penalty[1])
