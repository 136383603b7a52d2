"""Applying a function along one axis of an array that may be sharded along that very axis.

Left to itself, XLA would gather the array on every device. Here the devices first exchange parts,
so that each holds whole rows and a share of some other axis. A distributed FFT does the same.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxmt.backend.deferred import by_context
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.loops import extent
from jaxmt.backend.shards import axes_in, by_rows, layout, mesh_axes

OnRows = Callable[[Any, Array], Array]
"""Takes a pytree and rows. It is linear in the rows, acts on their last axis, and closes over no
array."""


def along(function: OnRows, shared: Any, array: Array, axis: int) -> Array:
    """`function(shared, rows)`, where the rows run along `axis`. The array needs another axis."""
    rows = jnp.moveaxis(array, axis, -1)
    if mesh_axes(rows, -1):
        result = _on_explicit_axes(function, shared, rows)
    elif not mesh_axes(rows) and _automatic_axes(rows):
        result = _on_automatic_axes(function, shared, rows)
    else:
        result = by_rows(function, shared, [rows])
    return jnp.moveaxis(result, -1, axis)


def _automatic_axes(array: Array) -> tuple[Any, ...]:
    mesh = jax.typeof(array).sharding.mesh
    return tuple(name for name in mesh.auto_axes if mesh.shape[name] > 1)


def _device_count(array: Array, names: Sequence[Any]) -> int:
    mesh = jax.typeof(array).sharding.mesh
    return math.prod(mesh.shape[name] for name in names)


def _axis_to_split(lengths: Sequence[int], parts: Sequence[int]) -> int:
    """The first axis that splits evenly into its number of parts, or else the longest."""
    even = [k for k, length in enumerate(lengths) if extent(length) % parts[k] == 0]
    return even[0] if even else max(range(len(lengths)), key=lambda k: lengths[k] / parts[k])


def _padded(array: Array, axis: int, multiple: int) -> Array:
    widths = [(0, 0, 0)] * array.ndim
    widths[axis] = 0, -array.shape[axis] % multiple, 0
    return lax.pad(array, jnp.zeros((), array.dtype), widths)


def _resharded(array: Array, entries: Sequence[Any]) -> Array:
    with jax.sharding.use_abstract_mesh(jax.typeof(array).sharding.mesh):
        return jax.sharding.reshard(array, PartitionSpec(*entries))


def _on_explicit_axes(function: OnRows, shared: Any, rows: Array) -> Array:
    """The type of the rows tells which mesh axes must move. They move back afterwards."""
    *others, last = layout(rows)
    parts = [_device_count(rows, axes_in([entry, last])) for entry in others]
    split = _axis_to_split(rows.shape[:-1], parts)
    moved = [axes_in([entry, last]) if k == split else entry for k, entry in enumerate(others)]
    result = by_rows(function, shared, [_resharded(_padded(rows, split, parts[split]), moved)])

    if result.shape[-1] % _device_count(rows, axes_in([last])) == 0:
        result = _resharded(result, [*others, last])
    elif result.shape[split] != rows.shape[split]:
        result = _resharded(result, others)  # Neither axis splits evenly, which JAX requires.
    return lax.slice_in_dim(result, 0, rows.shape[split], axis=split)


def _on_automatic_axes(function: OnRows, shared: Any, rows: Array) -> Array:
    """The sharding is not known yet, so this asks for one in which the rows are whole."""
    names = _automatic_axes(rows)
    count = _device_count(rows, names)
    mesh = jax.typeof(rows).sharding.mesh

    def run(shared: Any, rows: Array, context: LoweringContext) -> Array:
        if (context.rows * context.matrices) % count == 0:
            return function(shared, rows)  # An enclosing `vmap` can occupy all the devices.
        split = _axis_to_split(rows.shape[:-1], [count] * rows.ndim)
        spec = PartitionSpec(*[None] * split, names)
        local = jax.shard_map(
            function,
            mesh=mesh,
            in_specs=(PartitionSpec(), spec),
            out_specs=spec,
            axis_names=set(names),
        )
        result = local(shared, _padded(rows, split, count))
        return lax.slice_in_dim(result, 0, rows.shape[split], axis=split)

    return by_context(run, shared, rows)


def sharded_like(values: Array, other: Any) -> Array:
    """`values` with the explicit sharding of another array, along the axes that split evenly.

    Their last axes correspond, as in broadcasting.
    """
    if not mesh_axes(other):
        return values
    entries = ((None,) * values.ndim + layout(other))[other.ndim :]
    fitted = [
        entry if extent(length) % _device_count(other, axes_in([entry])) == 0 else None
        for length, entry in zip(values.shape, entries, strict=True)
    ]
    if not isinstance(other, jax.core.Tracer):
        return jax.device_put(values, other.sharding.update(spec=PartitionSpec(*fitted)))
    with jax.sharding.use_abstract_mesh(jax.typeof(other).sharding.mesh):
        return jax.sharding.reshard(values, PartitionSpec(*fitted))


def replicated(small: Any, other: Any) -> Any:
    """Small arrays that every device keeps whole, where XLA would shard them like `other`."""
    if not (isinstance(other, jax.core.Tracer) and _automatic_axes(other)):
        return small
    sharding = jax.sharding.NamedSharding(jax.typeof(other).sharding.mesh, PartitionSpec())
    return lax.with_sharding_constraint(small, sharding)


def gathered(array: Array, count: int) -> Array:
    """The array with its last `count` axes whole on every device of an explicit mesh."""
    entries = layout(array)
    if not axes_in(entries[-count:]):
        return array
    return _resharded(array, entries[:-count])
