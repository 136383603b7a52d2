"""The design matrix of a fit: whole, block by block, and compressed to a triangle.

Here it has a row for each function and a column for each point. A penalty adds further columns, at
which the data are 0.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.backend.loops import CHUNK_ENTRIES, cut, scan
from jaxmt.fitting.minimise.expansion import prior
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.fitting.records import Observations
from jaxmt.kernels import bands, factorisations
from jaxmt.kernels.arrays import epsilon, matmul, pad_to, row_norms, squared, times
from jaxmt.kernels.special import power_of_two_below

Result = TypeVar("Result")


class Functions(Protocol):
    """What a linear fit asks of a basis. A flattened tuple of bases has it too."""

    @property
    def size(self) -> int: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def workspace(self) -> int: ...
    def cast(self, dtype: Any) -> "Functions": ...
    def in_form(self, values: Array) -> Array: ...
    def functions(self, x: Array) -> Array: ...
    def rounds(self) -> np.ndarray: ...


class Block(NamedTuple):
    """Some columns of the design matrix, not yet weighted, with their data and their weights."""

    matrix: Array
    y: Array
    weights: Array


def by_row(
    function: Callable[..., Result], basis: Functions, data: Samples, *rows: Array
) -> Result:
    """`function(basis, data, *rows)`, for all rows that share their weights and their penalty."""
    has_own_weights = data.weights.ndim > 1
    has_own_ridge = data.ridge is not None and data.ridge.ndim > 1
    if not (has_own_weights or has_own_ridge):
        return function(basis, data._replace(y=basis.in_form(data.y)), *rows)
    # Whatever follows from the weights has a batch axis if they have one.
    like_weights: Any = jax.tree.map(lambda _: 0 if has_own_weights else None, data)
    data_axes = like_weights._replace(x=None, y=0, smoothing=None, ridge=0, noise=None)
    one_less_axis = functools.partial(by_row, function, basis)
    return jax.vmap(one_less_axis, (data_axes, *[0] * len(rows)))(data, *rows)


@functools.singledispatch
def derivative_columns(basis: Any) -> Array:
    """The coefficients of the derivative of each function, which reaches beyond the span.

    `jaxmt.tensor` registers those of several dimensions.
    """
    wide, padded = basis.resize(jnp.eye(basis.size, dtype=basis.dtype), basis.widened(1).size)
    return bands.apply(wide.derivative(1), padded)


def penalty_block(basis: Functions, data: Samples) -> Block | None:
    """The columns for which Σ weights·|coeffs·matrix|² is the penalty, if there is one."""
    if data.ridge is not None:
        matrix = prior.columns(basis, data)
        weights = data.ridge
    elif data.smoothing is not None:
        matrix = derivative_columns(basis)
        weights = data.smoothing
    else:
        return None
    return Block(matrix, data.zeros(matrix.shape[1]), weights)


def without_background(rows: Array, data: Samples) -> Array:
    """Values at the points, less what the background can take over."""
    return rows if data.background is None else data.background.remove(rows)


def weighted_design(basis: Functions, data: Samples) -> Array:
    """The whole weighted design matrix, of shape (size, points and terms of the penalty)."""
    matrix = without_background(basis.functions(data.x).T, data) * jnp.sqrt(data.weights)
    penalty = penalty_block(basis, data)
    if penalty is None:
        return matrix
    return jnp.concatenate([matrix, penalty.matrix * jnp.sqrt(penalty.weights)], 1)


def _block_length(basis: Functions) -> int:
    # A block much shorter than the size would spend its time on the triangle that it updates.
    return max(CHUNK_ENTRIES // basis.workspace, 4 * basis.size)


def is_one_block(basis: Functions, data: Samples) -> bool:
    """Whether `fold` takes all the points of a device at once."""
    if data.background is not None:
        return True  # The projection needs whole rows.
    points = data.x.shape[-1]
    return not jax.export.is_symbolic_dim(points) and points <= _block_length(basis)


def _fold_points(
    step: Callable[[Result, Block], Result], total: Result, basis: Functions, data: Samples
) -> Result:
    """`fold` over the points of this device."""
    if is_one_block(basis, data):
        matrix = without_background(basis.functions(data.x).T, data)
        return step(total, Block(matrix, data.y, data.weights))
    count, length = cut(data.x.shape[-1], _block_length(basis))

    def in_blocks(values: Array) -> Array:
        blocks = pad_to(values, count * length).reshape(*values.shape[:-1], count, length)
        return jnp.moveaxis(blocks, -2, 0)

    @jax.checkpoint  # so that reverse mode stores no block of the matrix
    def advance(total: Result, part: Observations) -> tuple[Result, None]:
        return step(total, Block(basis.functions(part.x).T, part.y, part.weights)), None

    total, _ = scan(advance, total, jax.tree.map(in_blocks, data.observations))
    return total


def fold(
    step: Callable[[Result, Block], Result],
    start: Result,
    basis: Functions,
    data: Samples,
    merge: Callable[[Result], Result] | None = None,
) -> Result:
    """Run `step(total, block)` over all blocks of the design matrix, with the penalty last.

    If several devices hold points, their totals are added up, unless `merge` joins them.
    """
    if not data.point_devices.axes:
        total = _fold_points(step, start, basis, data)
    elif merge is not None:
        total = merge(_fold_points(step, start, basis, data))
    else:
        own = _fold_points(step, jax.tree.map(jnp.zeros_like, start), basis, data)
        total = jax.tree.map(jnp.add, start, data.point_devices.sum(own))
    penalty = penalty_block(basis, data)
    return total if penalty is None else step(total, penalty)


def rounding_ridge(matrix: Array) -> Array:
    """The root of a penalty on |coeffs|² at the level of rounding. It stands in for an SVD."""
    norm = jnp.sqrt(squared(matrix).sum())
    return 8 * epsilon(matrix.dtype) * jnp.where(norm == 0, 1, norm)


class Compressed(NamedTuple):
    """A least-squares problem after a QR factorisation of its weighted design matrix.

    Attributes:
        triangle: R.
        y: Qᴴy, for each row.
        rest: The norm of the part of each row that lies outside the span of Q.
    """

    triangle: Array
    y: Array
    rest: Array


def _absorb(
    total: Compressed, matrix: Array, y: Array, roots: Array, is_shared: bool
) -> Compressed:
    """Update the factorisation with further weighted columns, and with y·roots.

    If there are more columns than y has, y is 0 at the others.
    """
    size = len(matrix)
    batch = y.shape[:-1]
    rows = math.prod(batch)
    y = jnp.concatenate([total.y, pad_to(y, matrix.shape[1])], -1)
    roots = jnp.append(jnp.ones(len(total.triangle), roots.dtype), pad_to(roots, matrix.shape[1]))
    matrix = jnp.hstack([total.triangle.T, matrix])
    if is_shared or jax.export.is_symbolic_dim(rows) or rows > size:
        q, triangle = factorisations.qr(matrix.T)
        rotated = matmul(y, q.conj() * roots[:, None])  # which makes no copy of a large batch
        unit = power_of_two_below(abs(rotated).max(-1))
        outside = times(y * roots - matmul(rotated, q.T), 1 / unit[..., None])
        rest = unit * jnp.sqrt(squared(outside).sum(-1))
        return Compressed(triangle, rotated, jnp.hypot(total.rest, rest))
    # A few rows of data are factored along with the functions, which spares forming Q.
    both = factorisations.triangle(jnp.vstack([matrix, y.reshape(rows, y.shape[-1]) * roots]).T)
    rotated = both[:size, size:].T.reshape(*batch, size)
    rest = jnp.sqrt(squared(both[size:, size:]).sum(0)).reshape(batch)
    return Compressed(both[:size, :size], rotated, jnp.hypot(total.rest, rest))


def compress(
    basis: Functions, data: Samples, arrange: Callable[[Array], Array] | None = None
) -> Compressed:
    """Factor the design matrix block by block.

    `arrange` may reorder the functions of each block, and add columns at which y is 0. Without
    it, the factors never depend on y, so a `vmap` over y shares them.
    """
    is_shared = arrange is None
    # Rows of zeros make the triangle square from the start, where the first block would not.
    is_tall = not jax.export.is_symbolic_dim(data.x.shape[-1]) and data.x.shape[-1] >= basis.size
    zero_rows = 0 if is_tall and is_one_block(basis, data) else basis.size
    empty = Compressed(
        triangle=jnp.zeros((zero_rows, basis.size), data.y.dtype),
        y=data.zeros(zero_rows),
        rest=data.zeros(0).real.sum(-1),
    )

    def step(total: Compressed, block: Block) -> Compressed:
        root_weights = jnp.sqrt(block.weights)
        matrix = block.matrix * root_weights
        matrix = matrix if arrange is None else arrange(matrix)
        return _absorb(total, matrix, block.y, root_weights, is_shared)

    def merge(own: Compressed) -> Compressed:
        devices = data.point_devices
        start = empty._replace(rest=row_norms(devices.join(own.rest[..., None], -1))[..., 0])
        matrix = devices.join(own.triangle, 0).T
        ones = jnp.ones(matrix.shape[1], basis.dtype)
        return _absorb(start, matrix, devices.join(own.y, -1), ones, is_shared)

    return fold(step, empty, basis, data, merge)


def loss_of(basis: Functions, data: Samples, coeffs: Array) -> Array:
    """Σ weights·|f(x) − y|² and the penalty, over all rows."""

    def add(total: Array, block: Block) -> Array:
        residual = matmul(coeffs, block.matrix) - block.y
        return total + (squared(residual) * block.weights).sum()

    return fold(add, jnp.zeros((), basis.dtype), basis, data)
