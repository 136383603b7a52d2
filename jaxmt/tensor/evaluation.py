"""A series in several dimensions at any points: on a grid, scattered, or partly each."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt import transforms
from jaxmt.arguments.conversion import Data
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend import fusion_hints
from jaxmt.backend.deferred import by_context
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.exchange import gathered
from jaxmt.backend.loops import extent, in_chunks
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import MAX_ORDER, Basis, Method
from jaxmt.kernels.arrays import matmul, times
from jaxmt.tensor import arguments
from jaxmt.tensor.arguments import Axes, Axis, Bases, cast_all, require_bases, sizes


@for_tuples(transforms.evaluate)
@default_settings
def evaluate(
    basis: Bases,
    coeffs: Data,
    x: Sequence[Data],
    axis: Axis = -1,
    *,
    order: int | tuple[int, ...] = 0,
    method: Method = "auto",
) -> Array:
    """The series, or a partial derivative of it, at points whose coordinates broadcast."""
    bases = require_bases(basis, "evaluate", Basis)
    array, *points = arguments.converted(bases, coeffs=coeffs, **arguments.coordinates(bases, x))
    arguments.require_points(points)
    if type(order) is int and order == 0:
        order = (0,) * len(bases)
    orders = arguments.one_each(order, "order", bases, 0, MAX_ORDER)
    for each in bases:
        transforms.require_method(each, method)
    axes = arguments.own_axes(axis, bases, array.ndim)
    return _evaluate(bases, array, points, axes, orders, method)


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _evaluate(
    bases: Bases,
    coeffs: Array,
    points: Sequence[Array],
    axes: Axes,
    orders: tuple[int, ...],
    method: Method,
) -> Array:
    field = gathered(arguments.coefficients(bases, coeffs, axes), len(bases))
    batch = field.shape[: -len(bases)]

    def local(bases: Bases, rows: Array, *points: Array) -> Array:
        field = rows.reshape(*rows.shape[:-1], *sizes(bases))
        return at_points(*_differentiated(bases, field, orders), points, method)

    rows = field.reshape(*batch, math.prod(sizes(bases)))
    values = by_rows(local, cast_all(bases, field.dtype), [rows], points)
    # The axes of the points take the place of the first own axis.
    of_points = range(len(batch), values.ndim)
    first = coeffs.ndim + min(axes)
    return jnp.moveaxis(values, of_points, range(first, first + len(of_points)))


def _differentiated(bases: Bases, field: Array, orders: Sequence[int]) -> tuple[Bases, Array]:
    """The whole partial derivative, in larger bases."""
    wide = list(bases)
    for axis, order in zip(arguments.last_axes(bases), orders, strict=True):
        rows = jnp.moveaxis(field, axis, -1)
        wide[axis], rows = transforms.whole_derivative(bases[axis], rows, order)
        field = jnp.moveaxis(rows, -1, axis)
    return tuple(wide), field


def at_points(
    bases: Bases, field: Array, points: Sequence[Array], method: Method = "auto"
) -> Array:
    """The series in bases that are `cast`, with the shape of the batch and then of the points.

    A coordinate is free if no other varies along the same axis of the points. Its axis of the field
    is then evaluated as on the line. The remaining coordinates are scattered together.
    """
    shape = jnp.broadcast_shapes(*(coordinate.shape for coordinate in points))
    points = [lax.broadcast_to_rank(coordinate, len(shape)) for coordinate in points]
    varies = np.array([[n != 1 for n in coordinate.shape] for coordinate in points], bool)
    is_shared = varies.sum(0) > 1
    scattered = [k for k in range(len(bases)) if (varies[k] & is_shared).any()]
    free = [k for k in range(len(bases)) if k not in scattered]
    if scattered and method == "fft":
        raise ValueError(
            'With a tuple of bases, `method="fft"` needs points on a grid, such as coordinates of '
            'the shapes (n, 1) and (m,). For scattered points, use `method="auto"`.'
        )

    batch = field.shape[: -len(bases)]
    field = bases[0].in_form(field)
    for k in free:
        rows = jnp.moveaxis(field, k - len(bases), -1)
        field = jnp.moveaxis(bases[k].evaluate(rows, points[k].ravel(), method), -1, k - len(bases))
    # For each axis that is left after the batch, the axes of the points that it runs over.
    groups = [np.flatnonzero(varies[k]) for k in free]
    if scattered:
        field = jnp.moveaxis(field, np.array(scattered) - len(bases), range(-len(scattered), 0))
        together = jnp.stack(jnp.broadcast_arrays(*(points[k] for k in scattered)))
        flat = together.reshape(len(scattered), math.prod(together.shape[1:]))
        field = by_context(_scattered, ([bases[k] for k in scattered], flat), field)
        groups.append(np.flatnonzero(varies[scattered].any(0)))

    present = np.concatenate(groups)
    field = field.reshape(*batch, *(shape[j] for j in present))
    in_order = field.transpose(*range(len(batch)), *(len(batch) + np.argsort(present)))
    return in_order.reshape(*batch, *shape)


def _summed(terms: Array, context: LoweringContext) -> Array:
    """The sum over axis −2. A CPU adds a few rows faster if they are written out one by one."""
    if context.forms.accelerator or context.transposed or terms.shape[-2] > 64:
        return terms.sum(-2)
    return functools.reduce(jnp.add, (terms[..., k, :] for k in range(terms.shape[-2])))


def _scattered(
    where: tuple[Sequence[Basis], Array], field: Array, context: LoweringContext
) -> Array:
    """The series in some bases at points of shape (axes, points), a chunk of them at a time."""
    bases, points = where

    def chunk(points: Array) -> Array:
        # One matrix product sums over the last axis. Each other axis is then a sum at each point.
        *rest, last = (basis.functions(x).T for basis, x in zip(bases, points, strict=True))
        values = matmul(field, last)
        for functions in reversed(rest):
            values = _summed(times(values, fusion_hints.stored(functions)), context)
        return values

    entries = extent(context.rows, *field.shape[:-1]) + sum(basis.workspace for basis in bases)
    # Chunks of a quarter of the usual length stay in a CPU's cache.
    return in_chunks(chunk, points, context.chunk_width(4 * entries))
