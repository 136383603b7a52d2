"""Between functions, values and coefficients, and between bases, in several dimensions."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmt import transforms
from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.conversion import Data, describe
from jaxmt.arguments.functions import require_callable, suspect_ends
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.bases.plateau import without_rounding
from jaxmt.fitting import unconstrained
from jaxmt.kernels.arrays import is_readable
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import (
    Axes,
    Axis,
    Bases,
    Grid,
    cast_all,
    converted,
    from_last,
    own_axes,
    precision,
    require_bases,
)


@for_tuples(transforms.nodes)
@default_settings
def nodes(basis: Bases) -> Grid:
    """The nodes of each axis, shaped to broadcast."""
    return _nodes(require_bases(basis, "nodes", Orthonormal))


@jax.jit
def _nodes(bases: Sequence[Orthonormal]) -> Grid:
    return axiswise.grid_of(cast_all(bases, precision(bases)))


@for_tuples(transforms.weights)
@default_settings
def weights(basis: Bases) -> Array:
    """The product of the weights of all axes."""
    return _weights(require_bases(basis, "weights", Orthonormal))


@jax.jit
def _weights(bases: Sequence[Orthonormal]) -> Array:
    return axiswise.outer([basis.rule()[1] for basis in cast_all(bases, precision(bases))])


@for_tuples(transforms.analyze)
@default_settings
def analyze(basis: Bases, values: Data, axis: Axis = -1) -> Array:
    """`analyze` along each axis."""
    bases = require_bases(basis, "analyze", Orthonormal)
    (array,) = converted(bases, values=values)
    return _analyze(bases, array, own_axes(axis, bases, array.ndim))


@functools.partial(jax.jit, static_argnums=2)
def _analyze(bases: Sequence[Orthonormal], values: Array, axes: Axes) -> Array:
    counts = [basis.node_count for basis in bases]
    arguments.in_form(bases, values, "values")
    field = arguments.to_last(values, "values", axes, counts, "values, one per node,")
    return from_last(axiswise.to_coefficients(cast_all(bases, field.dtype), field), axes)


@for_tuples(transforms.synthesize)
@default_settings
def synthesize(basis: Bases, coeffs: Data, axis: Axis = -1) -> Array:
    """`synthesize` along each axis."""
    bases = require_bases(basis, "synthesize", Orthonormal)
    (array,) = converted(bases, coeffs=coeffs)
    return _synthesize(bases, array, own_axes(axis, bases, array.ndim))


@functools.partial(jax.jit, static_argnums=2)
def _synthesize(bases: Sequence[Orthonormal], coeffs: Array, axes: Axes) -> Array:
    field = arguments.coefficients(bases, coeffs, axes)
    return from_last(axiswise.to_values(cast_all(bases, field.dtype), field), axes)


@for_tuples(transforms.expand)
@default_settings
def expand(basis: Bases, f: Callable[..., Any]) -> Array:
    """`analyze` of f at the nodes, with the samples checked."""
    bases = require_bases(basis, "expand", Orthonormal)
    names = arguments.listed(arguments.COORDINATES, bases)
    require_callable(f, "f", f"f({names}) (for values at the nodes, use `analyze`)")
    grid = _nodes(bases)
    values = arguments.in_form(bases, arguments.sample(f, "f", grid), f"f({names})")
    arguments.require_finite_samples(values, grid, "f")
    if is_readable(values, grid) and values.size:
        _warn_unless_decaying(f, grid, abs(np.asarray(values)))
    return _analyze_samples(bases, values)


@jax.jit
def _analyze_samples(bases: Bases, values: Array) -> Array:
    return without_rounding(bases, _analyze(bases, values, arguments.last_axes(bases)))


def _warn_unless_decaying(f: Callable[..., Any], grid: Grid, heights: np.ndarray) -> None:
    """The test of one dimension, for the largest |f| across the other axes."""
    for k, coordinate in enumerate(grid):
        x = np.asarray(coordinate).ravel()
        across = axiswise.others(len(grid), k)
        profile = heights.max(across)
        ends, is_suspect = suspect_ends(x, profile)
        if not is_suspect.any():
            continue
        middle = np.median(x)
        far_ends = (middle + 1000 * (x[ends] - middle)).astype(x.dtype)
        far_grid = arguments.as_grid([*grid[:k], jax.device_put(far_ends), *grid[k + 1 :]])
        far = np.zeros_like(profile[..., ends])
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # f may be undefined there
            far[...] = abs(np.asarray(arguments.sample(f, "f", far_grid))).max(across)
        if (is_suspect & (far > profile[..., ends] / 10)).any():
            warn(
                f"`f` does not decay along {arguments.COORDINATES[k]}: it is "
                f"{profile[..., ends][is_suspect].max():.3g} at an outer node, and not much less a "
                "thousand times as far out. Its expansion is therefore unreliable. Subtract its "
                "limit, or use a far wider λ if it decays later."
            )
            return


@for_tuples(transforms.truncation_error)
@default_settings
def truncation_error(basis: Bases, coeffs: Data, axis: Axis = -1) -> Array:
    """The largest estimate of any axis."""
    bases = require_bases(basis, "truncation_error", Orthonormal)
    (array,) = converted(bases, coeffs=coeffs)
    return _truncation_error(bases, array, own_axes(axis, bases, array.ndim))


@functools.partial(jax.jit, static_argnums=2)
def _truncation_error(bases: Bases, coeffs: Array, axes: Axes) -> Array:
    field = arguments.coefficients(bases, coeffs, axes)
    bases = cast_all(bases, field.dtype)
    return axiswise.nan_if_invalid(bases, axiswise.tail(bases, field))


# As on the line, a new basis is built outside `jit`, so that it keeps the caller's own leaves.


@for_tuples(transforms.resize)
@default_settings
def resize(
    basis: Bases, coeffs: Data, size: tuple[int, ...], axis: Axis = -1
) -> tuple[Bases, Array]:
    """The same series with a new size along each axis."""
    bases = require_bases(basis, "resize", Basis)
    (array,) = converted(bases, coeffs=coeffs)
    shape = arguments.one_each(size, "size", bases, 1, Basis.max_size)
    arguments.require_total(shape, arguments.MAX_TOTAL, "resize")
    for old, length in zip(bases, shape, strict=True):
        old.check_size(length)
    new = tuple(old.with_fields(size=length) for old, length in zip(bases, shape, strict=True))
    return new, _resize(bases, new, array, own_axes(axis, bases, array.ndim))


@functools.partial(jax.jit, static_argnums=3)
def _resize(old: Bases, new: Bases, coeffs: Array, axes: Axes) -> Array:
    field = axiswise.resized(old, new, arguments.coefficients(old, coeffs, axes))
    return from_last(axiswise.nan_if_invalid(cast_all(old, field.dtype), field), axes)


@for_tuples(transforms.to_complex)
@default_settings
def to_complex(basis: Bases, coeffs: Data, axis: Axis = -1) -> tuple[Bases, Array]:
    """The same function in the complex form of each basis."""
    bases = require_bases(basis, "to_complex", Basis)
    (array,) = converted(bases, coeffs=coeffs)
    result = _to_complex(bases, array, own_axes(axis, bases, array.ndim))
    return tuple(each.with_fields(real=False) for each in bases), result


@functools.partial(jax.jit, static_argnums=2)
def _to_complex(bases: Bases, coeffs: Array, axes: Axes) -> Array:
    field = arguments.coefficients(bases, coeffs, axes)
    bases = cast_all(bases, field.dtype)
    return from_last(axiswise.nan_if_invalid(bases, axiswise.as_complex_form(bases, field)), axes)


@for_tuples(unconstrained.to_unconstrained)
def to_unconstrained(basis: Bases) -> tuple[dict[str, Array], ...]:
    """The free parameters of each basis."""
    bases = require_bases(basis, "to_unconstrained", Basis)
    return tuple(unconstrained.to_unconstrained(each) for each in bases)


@for_tuples(unconstrained.from_unconstrained)
def from_unconstrained(basis: Bases, params: Sequence[Mapping[str, Data]]) -> Bases:
    """Each basis with its own free parameters."""
    bases = require_bases(basis, "from_unconstrained", Basis)
    if not isinstance(params, tuple | list) or len(params) != len(bases):
        raise TypeError(
            f"With a tuple of {len(bases)} bases, `params` must be a tuple of {len(bases)} dicts, "
            f"as from `to_unconstrained`, but got {describe(params)}."
        )
    return tuple(map(unconstrained.from_unconstrained, bases, params))
