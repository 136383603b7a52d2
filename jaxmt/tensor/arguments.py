"""Checking a tuple of bases, its `axis`, its points, and what a user's function returns.

A field is an array with one axis for each basis, its own axes. The mathematics always has those
last, and any axes before them are a batch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.axes import common_shape
from jaxmt.arguments.conversion import (
    Data,
    all_finite,
    describe,
    integer,
    is_concrete,
    require_real,
)
from jaxmt.arguments.functions import as_array_function
from jaxmt.backend.overflow import call_safely
from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.kernels.arrays import is_readable, namespace
from jaxmt.operation import convert

Bases = tuple[Basis, ...]
Axes = tuple[int, ...]
Axis = int | Axes
Grid = tuple[Array, ...]
"""A coordinate for each axis, shaped to broadcast."""

MAX_TOTAL = 2**30
"""The most coefficients that a field may have. JAX indexes with 32 bits by default."""

COORDINATES = ("x", "y", "z")
FREQUENCIES = ("ξ", "η", "ζ")


def listed(names: Sequence[str], bases: Sequence[Basis]) -> str:
    """The first names, one for each basis, as in "x, y"."""
    return ", ".join(names[: len(bases)])


def sizes(bases: Sequence[Basis]) -> tuple[int, ...]:
    """The shape of a field of coefficients."""
    return tuple(basis.size for basis in bases)


def precision(bases: Sequence[Basis]) -> np.dtype:
    """The highest precision among the bases."""
    return np.result_type(*(basis.dtype for basis in bases))


def cast_all(bases: Sequence[AnyBasis], dtype: np.dtype) -> tuple[AnyBasis, ...]:
    """`Basis.cast` of each."""
    return tuple(basis.cast(dtype) for basis in bases)


def require_bases(
    bases: tuple[Any, ...], operation: str, capability: type[AnyBasis], most: int = MAX_TOTAL
) -> tuple[AnyBasis, ...]:
    """The bases, if they make a tensor product with at most so many coefficients."""
    for k, basis in enumerate(bases):
        if not isinstance(basis, Basis):
            raise TypeError(
                f"`basis` must be a jaxmt basis or a tuple of them, but its entry {k} is "
                f"{describe(basis)}. The basis is always the first argument, before its "
                "coefficients."
            )
    if len(bases) not in (2, 3):
        raise ValueError(
            f"A tuple must hold 2 or 3 bases, but `basis` has {len(bases)}. For one dimension, "
            "pass the basis itself."
        )
    if len({basis.real for basis in bases}) > 1:
        raise ValueError(
            f"The bases of a tuple must be all real or all complex, but `basis` is {bases!r}. "
            "Give them the same `real`, as with `basis.replace(real=False)`."
        )
    require_total(sizes(bases), most, operation)
    return tuple(capability.require(basis, operation) for basis in bases)


def require_total(shape: Sequence[int], most: int, operation: str) -> None:
    """Refuse more than so many coefficients in all."""
    if math.prod(shape) > most:
        raise ValueError(
            f"`{operation}` takes a total size of at most {most} coefficients, but this problem "
            f"has {' × '.join(map(str, shape))} = {math.prod(shape)}. Use smaller sizes."
        )


def converted(bases: Sequence[Basis], **named: Data) -> list[Any]:
    """The array arguments in one precision. If none has its own, that is the bases' highest."""
    return convert(max(bases, key=lambda basis: basis.dtype.itemsize), **named)


def one_each(
    value: Any, name: str, bases: Sequence[Basis], low: int | None = None, high: int | None = None
) -> tuple[int, ...]:
    """A static integer for each basis."""
    if not isinstance(value, tuple | list) or len(value) != len(bases):
        error = ValueError if isinstance(value, tuple | list) else TypeError
        raise error(
            f"With a tuple of {len(bases)} bases, `{name}` must be a tuple of {len(bases)} "
            f"integers, one for each, but got {describe(value)}."
        )
    return tuple(integer(entry, f"{name}[{k}]", low, high) for k, entry in enumerate(value))


def last_axes(bases: Sequence[Any]) -> Axes:
    """The own axes of a field that has them last."""
    return tuple(range(-len(bases), 0))


def own_axes(axis: Any, bases: Sequence[Basis], rank: int) -> Axes:
    """The `axis` argument for an array of this rank, counted from the end."""
    if type(axis) is int and axis == -1:
        return last_axes(bases)
    given = one_each(axis, "axis", bases)
    if not all(-rank <= k < rank for k in given):
        raise ValueError(f"`axis` is {given}, but the array has only {rank} axes.")
    axes = tuple(k % rank - rank for k in given)
    if len(set(axes)) < len(axes):
        raise ValueError(f"`axis` must name {len(bases)} different axes, but got {given}.")
    return axes


def to_last(array: Array, name: str, axes: Axes, lengths: Sequence[int], unit: str) -> Array:
    """Move these axes to the end, once they are known to have these lengths."""
    if array.ndim < -min(axes) or tuple(array.shape[k] for k in axes) != tuple(lengths):
        place = f"its last {len(axes)} axes" if axes == last_axes(axes) else f"the axes {axes}"
        raise ValueError(
            f"`{name}` must have {' × '.join(map(str, lengths))} {unit} along {place}, but its "
            f"shape is {array.shape}. Check `axis`, and the order of the bases."
        )
    return namespace(array).moveaxis(array, axes, last_axes(axes))


def from_last(array: Array, axes: Axes) -> Array:
    """The inverse of `to_last`."""
    return jnp.moveaxis(array, last_axes(axes), axes)


def in_form(bases: Sequence[Basis], value: Any, name: str) -> Any:
    """`value`, unless it is complex and the bases are real."""
    if bases[0].real:
        advice = "Take the real part, or use the complex form of each, as from `to_complex`."
        require_real(value, name, f"The bases have `real=True`. {advice}")
    return value


def coefficients(bases: Sequence[Basis], coeffs: Array, axes: Axes, name: str = "coeffs") -> Array:
    """Converted coefficients, checked against the bases and moved to the last axes."""
    return to_last(in_form(bases, coeffs, name), name, axes, sizes(bases), "coefficients")


def coordinates(bases: Sequence[Basis], points: Any) -> dict[str, Data]:
    """The entries of a tuple of points, by the names that errors give them."""
    wanted = f"a tuple of {len(bases)} coordinates, ({listed(COORDINATES, bases)})"
    if not isinstance(points, tuple | list):
        raise TypeError(
            f"With a tuple of bases, the points `x` must be {wanted}, but got {describe(points)}. "
            "For an array with a row for each point, pass `tuple(points.T)`."
        )
    if len(points) != len(bases):
        raise ValueError(f"The points `x` must be {wanted}, but got {len(points)} of them.")
    return {f"x[{k}]": coordinate for k, coordinate in enumerate(points)}


def require_points(points: Sequence[Array]) -> tuple[int, ...]:
    """The shape that converted coordinates broadcast to."""
    named = {f"x[{k}]": coordinate for k, coordinate in enumerate(points)}
    for name, coordinate in named.items():
        require_real(coordinate, name)
    return common_shape(**named)


def as_grid(vectors: Sequence[Any]) -> tuple[Any, ...]:
    """A vector for each axis, shaped to broadcast."""
    count = len(vectors)
    return tuple(
        vector.reshape([-1 if j == k else 1 for j in range(count)])
        for k, vector in enumerate(vectors)
    )


def grid_shape(grid: Sequence[Any]) -> tuple[int, ...]:
    """The shape that a grid broadcasts to."""
    return np.broadcast_shapes(*(coordinate.shape for coordinate in grid))


def sample(function: Callable[..., Any], name: str, grid: Grid, *values: Array) -> Array:
    """`function(*grid, *values)`, broadcast to the grid along its last axes."""
    result = call_safely(as_array_function(function, name), *grid, *values)
    shape = grid_shape(grid)
    own = result.shape[-len(shape) :]
    # A result with too few axes has lost one, as by a sum. Broadcasting it would hide that.
    fits = len(own) == len(shape) and all(n in (1, m) for n, m in zip(own, shape, strict=True))
    if result.ndim and not fits:
        raise ValueError(
            f"`{name}` must return a value for each point of the grid {shape} along its last "
            f"axes, but returned shape {result.shape}. Its arguments are shaped to broadcast."
        )
    full = *result.shape[: -len(shape)], *shape
    return result if result.shape == full else jnp.broadcast_to(result, full)


def require_finite_samples(
    values: Any, grid: Grid, name: str, variables: Sequence[str] = COORDINATES
) -> None:
    """Refuse concrete samples on a valid grid that are not finite."""
    if not is_concrete(values, grid) or all_finite(values):
        return
    if not is_readable(values, grid):
        raise ValueError(f"`{name}` is not finite at some point of the grid.")
    vectors = [np.asarray(coordinate).ravel() for coordinate in grid]
    if np.isnan(np.concatenate(vectors)).any():
        return  # An invalid basis gives NaN.
    is_bad = ~np.isfinite(np.asarray(values))
    where = np.argwhere(is_bad)
    points = np.stack([v[index] for v, index in zip(vectors, where.T[-len(grid) :], strict=True)])
    nearest = abs(points).sum(0).argmin()
    raise ValueError(
        f"`{name}` is {np.asarray(values)[tuple(where[nearest])]} at "
        f"{named_point(points[:, nearest], variables)}, and not finite at {is_bad.sum()} of "
        f"{is_bad.size} samples. Write it in a form that does not overflow or divide by 0."
    )


def named_point(point: Any, variables: Sequence[str] = COORDINATES) -> str:
    """A point for a message, as in "(x, y) = (1, 2.5)"."""
    numbers = ", ".join(f"{float(value):.4g}" for value in point)
    return f"({', '.join(variables[: len(point)])}) = ({numbers})"
