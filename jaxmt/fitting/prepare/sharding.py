"""Data that are sharded over explicit mesh axes, so that each device works on its own part."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxmt.backend.shards import Devices, axes_in, layout, mapped, mesh_axes, without
from jaxmt.fitting.prepare.samples import Samples

Shared = TypeVar("Shared")
Result = TypeVar("Result")


def on_devices(
    function: Callable[[Shared, Samples], Result],
    basis: Shared,
    data: Samples,
    axis: int,
    result_specs: Callable[[PartitionSpec], Any] = lambda coeffs: coeffs,
    *,
    split_points: bool = True,
    split_rows: bool = True,
) -> Result:
    """`function(basis, data)`, inside `shard_map` if the arguments are on an explicit mesh.

    Args:
        function: Reduces over `data.point_devices` and `data.row_devices` where it must.
        basis: Every device gets all of it.
        data: The checked data.
        axis: Where the result has its coefficients.
        result_specs: Makes the specs of the whole result from the spec of its coefficients.
        split_points: Whether `function` can take the points in parts. If not, they are gathered.
        split_rows: The same for the rows.
    """
    if not mesh_axes((basis, data)):
        return function(basis, data)
    *row_axes, point_axes = layout(data.x[0] if data.x.ndim > 1 else data.x, data.y, data.weights)
    if not split_rows:
        row_axes = list(without(row_axes, axes_in(row_axes)))
    if not split_points:
        point_axes = None
    data = data._replace(
        point_devices=Devices(axes_in([point_axes])), row_devices=Devices(axes_in(row_axes))
    )

    whole = PartitionSpec()
    like_x = PartitionSpec(point_axes)
    like_y = PartitionSpec(*row_axes, point_axes)
    like_rows = PartitionSpec(*row_axes)
    specs: dict[str, Any] = dict.fromkeys(Samples._fields, whole)
    specs.update(
        x=PartitionSpec(*[None] * (data.x.ndim - 1), point_axes), y=like_y, ridge=like_rows
    )
    specs["weights"] = like_y if data.weights.ndim > 1 else like_x
    if data.graded is not None and jnp.ndim(data.graded):
        specs["graded"] = like_rows

    coeff_axes = list(row_axes)
    coeff_axes.insert(axis % data.y.ndim, None)
    out_specs = result_specs(PartitionSpec(*coeff_axes))
    return mapped(function, (basis, data), (whole, Samples(**specs)), out_specs)
