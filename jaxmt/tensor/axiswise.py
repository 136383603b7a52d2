"""Linear maps that act on one own axis of a field at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.backend import fusion_hints
from jaxmt.backend.exchange import OnRows, along
from jaxmt.backend.shards import may_be_sharded
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.kernels.arrays import matmul, norm_fraction
from jaxmt.tensor.arguments import Grid, as_grid, last_axes


def each_axis(function: OnRows, shared: Sequence[Any], field: Array) -> Array:
    """Apply `function(shared[k], rows)` along each own axis k, except where that is None."""
    if all(entry is not None for entry in shared) and not may_be_sharded(field):
        return _in_rotation(function, shared, field)
    for axis in reversed(last_axes(shared)):
        if shared[axis] is not None:
            field = along(function, shared[axis], field, axis)
    return field


def _in_rotation(function: OnRows, shared: Sequence[Any], field: Array) -> Array:
    """Take the first own axis each time, and leave it last. XLA folds that into a product."""
    batch = field.shape[: -len(shared)]
    for entry in shared:
        length, *rest = field.shape[len(batch) :]
        rows = function(
            entry, fusion_hints.transposed(field.reshape(*batch, length, math.prod(rest)))
        )
        field = rows.reshape(*batch, *rest, rows.shape[-1])
    return field


def contract(field: Array, matrices: Sequence[Array | None]) -> Array:
    """Multiply the rows along each own axis by that axis's matrix, from the right."""
    return each_axis(lambda matrix, rows: matmul(rows, matrix), matrices, field)


def contract_one(field: Array, matrices: Sequence[Array], k: int) -> Array:
    """`contract` along the own axis k alone."""
    return contract(field, [matrix if j == k else None for j, matrix in enumerate(matrices)])


def outer(vectors: Sequence[Any]) -> Array:
    """The product of a vector for each axis, as a field."""
    return functools.reduce(lambda a, b: a * b, as_grid(vectors))


def grid_of(bases: Sequence[Orthonormal]) -> Grid:
    """The nodes."""
    return as_grid([basis.rule()[0] for basis in bases])


def to_coefficients(bases: Sequence[Orthonormal], values: Array) -> Array:
    """Values at the nodes to coefficients."""
    return each_axis(lambda basis, rows: basis.analyze(rows), bases, values)


def to_values(bases: Sequence[Orthonormal], coeffs: Array) -> Array:
    """Coefficients to values at the nodes."""
    return each_axis(lambda basis, rows: basis.synthesize(rows), bases, coeffs)


def resized(old: Sequence[Basis], new: Sequence[Basis], coeffs: Array) -> Array:
    """The same series in the same bases at other sizes."""
    pairs = [None if a.size == b.size else (a, b) for a, b in zip(old, new, strict=True)]
    return each_axis(lambda pair, rows: pair[0].resize(rows, pair[1].size)[1], pairs, coeffs)


def as_complex_form(bases: Sequence[Basis], coeffs: Array) -> Array:
    """The coefficients of the same function in the complex forms of the bases."""

    def on_rows(basis: Basis, rows: Array) -> Array:
        if not (basis.real and jnp.iscomplexobj(rows)):
            return basis.to_complex(rows)[1]
        # Another axis has made the rows complex, and a real form takes only real ones.
        return basis.to_complex(rows.real)[1] + 1j * basis.to_complex(rows.imag)[1]

    return each_axis(on_rows, bases, coeffs)


def tail(bases: Sequence[Basis], coeffs: Array) -> Array:
    """The largest fraction of the norm that the outermost modes of any one axis hold."""
    marks = as_grid([basis.outermost() for basis in bases])
    fractions = [norm_fraction(coeffs, marked, last_axes(bases)) for marked in marks]
    return functools.reduce(jnp.maximum, fractions)


def nan_if_invalid(bases: Sequence[Basis], result: Array) -> Array:
    """`Basis.nan_if_invalid` for all of them."""
    for basis in bases:
        result = basis.nan_if_invalid(result)
    return result


def others(count: int, k: int) -> tuple[int, ...]:
    """Of so many own axes, all but the axis k, counted from the end."""
    return tuple(np.delete(np.arange(-count, 0), k).tolist())
