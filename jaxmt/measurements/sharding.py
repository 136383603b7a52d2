"""Data that are sharded over explicit mesh axes: each device works on its own part."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxmt.backend.shards import Spread, axes_in, layout, mapped, mesh_axes, without
from jaxmt.bases.basis import Basis
from jaxmt.measurements.samples import Samples


def on_devices(
    function: Callable[[Basis, Samples], Any],
    basis: Basis,
    data: Samples,
    axis: int,
    around: Callable[[Any], Any] = lambda coeffs: coeffs,
    *,
    points: bool = True,
    rows: bool = True,
) -> Any:
    """`function(basis, data)`, whose result is `around` its coefficients.

    Unless it can take `points` or `rows` in parts, each device gets all of them.
    """
    if not mesh_axes((basis, data)):
        return function(basis, data)
    *batch, last = layout(data.x, data.y, data.weights)
    batch = list(without(batch, () if rows else axes_in(batch)))
    last = last if points else None
    data = data._replace(across=Spread(axes_in([last])), along=Spread(axes_in(batch)))
    whole, by_row, like_y = PartitionSpec(), PartitionSpec(*batch), PartitionSpec(*batch, last)
    specs: Any = dict.fromkeys(Samples._fields, whole) | {
        "x": PartitionSpec(last),
        "y": like_y,
        "weights": like_y if data.weights.ndim > 1 else PartitionSpec(last),
        "graded": by_row if data.graded is not None and jnp.ndim(data.graded) else whole,
        "ridge": by_row,
    }
    batch.insert(axis % data.y.ndim, None)
    return mapped(function, (basis, data), (whole, Samples(**specs)), around(PartitionSpec(*batch)))
