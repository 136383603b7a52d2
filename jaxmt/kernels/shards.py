"""Work along axes that are sharded on an explicit mesh, done by each device for its own part.

JAX cannot tell how a gather or a loop over pieces should be sharded, so it refuses them.
"""

from collections.abc import Callable, Set
from typing import Any

import jax
from jax.sharding import PartitionSpec


def _names(entry: Any) -> tuple[Any, ...]:
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def mesh_axes(values: Any, axis: int | None = None) -> set[Any]:
    """The explicit mesh axes that the leaves are sharded over, along one axis or along any."""
    specs = [jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(values)]
    entries = [entry for spec in specs for entry in (spec if axis is None else [spec[axis]])]
    return {name for entry in entries for name in _names(entry)}


def by_shards(
    function: Callable[..., Any], like: Callable[..., Any], axes: Set[Any], *args: Any
) -> Any:
    """`function(*args)`, on each device of these mesh axes. `like` has a result of its type."""
    if not axes:
        return function(*args)

    def spec(aval: Any) -> PartitionSpec:
        kept = (
            tuple(name for name in _names(entry) if name in axes) for entry in aval.sharding.spec
        )
        return PartitionSpec(*(names or None for names in kept))

    traced, shapes = jax.make_jaxpr(like, return_shape=True)(*args)
    return jax.shard_map(
        function,
        mesh=next(jax.typeof(a).sharding.mesh for a in jax.tree.leaves(args) if mesh_axes(a)),
        in_specs=jax.tree.map(lambda leaf: spec(jax.typeof(leaf)), args),
        out_specs=jax.tree.unflatten(jax.tree.structure(shapes), map(spec, traced.out_avals)),
        axis_names=axes,
    )(*args)
