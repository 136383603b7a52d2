"""Products and other pointwise functions, taken on a grid that is finer along every axis."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import tolerable, warn, warn_if
from jaxmt.arguments.axes import common_shape
from jaxmt.arguments.conversion import Data, is_concrete
from jaxmt.arguments.functions import require_callable
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.exchange import sharded_like
from jaxmt.backend.settings import default_settings
from jaxmt.bases.capabilities import Rational, Refinable
from jaxmt.calculus import products
from jaxmt.calculus.growing_factors import sample_calmly
from jaxmt.kernels.arrays import local_entries, norm_fraction, times
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import (
    Axes,
    Axis,
    Bases,
    Grid,
    cast_all,
    from_last,
    last_axes,
    own_axes,
    require_bases,
)

Refinables = Sequence[Refinable]


def _on_finer_grid(bases: Refinables, fine: Refinables, coeffs: Array) -> Array:
    def on_rows(pair: tuple[Refinable, Refinable], rows: Array) -> Array:
        return pair[0].synthesize_on(pair[1], rows)

    return axiswise.each_axis(on_rows, list(zip(bases, fine, strict=True)), coeffs)


def _from_finer_grid(
    bases: Refinables, fine: Refinables, values: Array, checked: bool
) -> tuple[Array, Array | None]:
    """The coefficients and, if `checked`, the fraction of the norm that they leave out."""

    def on_rows(pair: tuple[Refinable, Refinable], rows: Array) -> Array:
        return pair[0].analyze_on(pair[1], rows)

    if not checked:
        return axiswise.each_axis(on_rows, list(zip(bases, fine, strict=True)), values), None
    wide = axiswise.to_coefficients(fine, values)
    is_kept = axiswise.outer(
        [products.kept_of(a, b.size) for a, b in zip(bases, fine, strict=True)]
    )
    return axiswise.resized(fine, bases, wide), norm_fraction(wide, ~is_kept, last_axes(bases))


@for_tuples(products.multiply)
@default_settings
def multiply(basis: Bases, a: Data, b: Data, axis: Axis = -1) -> Array:
    """The coefficients of a product, projected and free of aliasing."""
    bases = require_bases(basis, "multiply", Rational)
    first, second = arguments.converted(bases, a=a, b=b)
    axes = own_axes(axis, bases, max(first.ndim, second.ndim))
    result, lost = _multiply(bases, first, second, axes, is_concrete(bases, first, second))
    if lost is not None and is_concrete(lost):
        worst = np.nanmax(local_entries(lost), initial=0)
        if worst > products.NOTABLE_LOSS:
            warn(
                f"`multiply` loses {worst:.1%} of the norm of the product, which does not fit in "
                f"the sizes {arguments.sizes(bases)}. `resize` both factors to twice those first."
            )
    return result


@functools.partial(jax.jit, static_argnums=(3, 4))
def _multiply(
    bases: Refinables, a: Array, b: Array, axes: Axes, checked: bool
) -> tuple[Array, Array | None]:
    factors = (
        arguments.coefficients(bases, a, axes, "a"),
        arguments.coefficients(bases, b, axes, "b"),
    )
    common_shape(a=a, b=b)
    bases = cast_all(bases, a.dtype)
    fine = [products.finer(basis, (3 * basis.size + 1) // 2) for basis in bases]
    values = times(*(_on_finer_grid(bases, fine, factor) for factor in factors))
    result, lost = _from_finer_grid(bases, fine, values, checked)
    return from_last(sharded_like(result, factors[0]), axes), lost


@for_tuples(products.pointwise)
@default_settings
def pointwise(basis: Bases, fn: Callable[..., Any], *coeffs: Data, axis: Axis = -1) -> Array:
    """The coefficients of `fn(x, y, *values)`, from the grid of bases twice the size."""
    bases = require_bases(basis, "pointwise", Refinable)
    signature = f"fn({arguments.listed(arguments.COORDINATES, bases)}, *values)"
    require_callable(fn, "fn", signature)
    named = {f"coeffs[{k}]": array for k, array in enumerate(coeffs)}
    given = arguments.converted(bases, **named)
    axes = own_axes(axis, bases, max((array.ndim for array in given), default=len(bases)))
    grid, weights, values = _to_grid(bases, given, axes)
    common_shape(**dict(zip(named, given, strict=True)))

    sample = functools.partial(arguments.sample, fn, "fn", grid)
    result = arguments.in_form(bases, sample_calmly(sample, fn, grid, weights, values), signature)
    checked = is_concrete(result, values, grid)
    if checked:  # A field that came in as NaN may stay so.
        spoilt = sum(~jnp.isfinite(array).all(last_axes(bases), keepdims=True) for array in values)
        arguments.require_finite_samples(jnp.where(jnp.any(spoilt), 0, result), grid, "fn")
    kept, is_unresolved = _from_grid(bases, result, given, axes, checked)
    warn_if(is_unresolved, products.UNRESOLVED)
    return kept


def _twice_as_fine(bases: Refinables) -> Refinables:
    return [products.finer(basis, 2 * basis.size) for basis in bases]


@functools.partial(jax.jit, static_argnums=2)
def _to_grid(bases: Refinables, given: list[Array], axes: Axes) -> tuple[Grid, Array, list[Array]]:
    bases = cast_all(bases, given[0].dtype if given else arguments.precision(bases))
    fine = _twice_as_fine(bases)
    fields = [arguments.coefficients(bases, array, axes) for array in given]
    weights = axiswise.outer([basis.rule()[1] for basis in fine])
    return axiswise.grid_of(fine), weights, [_on_finer_grid(bases, fine, field) for field in fields]


@functools.partial(jax.jit, static_argnums=(3, 4))
def _from_grid(
    bases: Refinables, values: Array, given: list[Array], axes: Axes, checked: bool
) -> tuple[Array, Array | None]:
    """The coefficients and, if `checked`, whether they lose far more than the arguments did."""
    bases = cast_all(bases, values.dtype)
    result, lost = _from_finer_grid(bases, _twice_as_fine(bases), values, checked)
    if lost is None:
        return from_last(result, axes), None
    is_unresolved = lost > tolerable(values.dtype)
    for array in given:
        error = axiswise.tail(bases, arguments.coefficients(bases, array, axes))
        is_unresolved &= lost > 100 * (error if error.shape == lost.shape else error.max(initial=0))
    return from_last(result, axes), is_unresolved
