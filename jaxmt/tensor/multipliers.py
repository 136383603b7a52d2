"""A Fourier multiplier in several dimensions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.axes import common_shape
from jaxmt.arguments.conversion import Data
from jaxmt.arguments.functions import require_callable
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.exchange import replicated, sharded_like
from jaxmt.backend.settings import default_settings
from jaxmt.calculus import multipliers
from jaxmt.kernels.arrays import AnyArray, cast, is_readable, times
from jaxmt.tensor import arguments, axiswise, spectrum_check
from jaxmt.tensor.arguments import FREQUENCIES, Axes, Axis, Bases, Grid
from jaxmt.tensor.frequencies import Transform, require_frequencies


class Multiplier(NamedTuple):
    """The values of a symbol on the grid of frequencies, and the transform to those."""

    rates: Array
    transform: Transform

    def __call__(self, coeffs: Array) -> Array:
        amplitudes = self.transform.analyze(coeffs)
        return self.transform.synthesize(times(amplitudes, sharded_like(self.rates, amplitudes)))


def multiplier(
    bases: Bases, like: AnyArray, symbol: Callable[..., Any], result: str = "u"
) -> Multiplier:
    """That of a user's symbol, for fields `like` this one. `result` names them in errors."""
    require_callable(symbol, "symbol", f"symbol({arguments.listed(FREQUENCIES, bases)})")
    transform = Transform.of(bases, like.dtype)

    def rates_at(grid: Grid) -> Array:
        rates = cast(arguments.sample(symbol, "symbol", grid), like.dtype)
        arguments.require_finite_samples(rates, grid, "symbol", FREQUENCIES)
        return sharded_like(rates, like)

    grid, mirrored = replicated(_grids(transform), like)
    rates = rates_at(grid)
    if transform.real:
        both = lax.stop_gradient((rates, rates_at(mirrored)))
        spoilt = multipliers.makes_complex(*both, "symbol", result, arguments.last_axes(bases))
        rates = jnp.where(spoilt, jnp.nan, rates)
    return Multiplier(rates, transform)


@jax.jit
def _grids(transform: Transform) -> tuple[Grid, Grid]:
    """The frequencies, and their negatives."""
    grid = transform.grid()
    return grid, tuple(-xi for xi in grid)


@functools.partial(jax.jit, static_argnums=2)
def in_one_precision(bases: Bases, coeffs: Array, axes: Axes) -> tuple[Bases, Array]:
    """Bases that are `cast`, and checked coefficients in their form along the last axes."""
    field = bases[0].in_form(arguments.coefficients(bases, coeffs, axes))
    bases = arguments.cast_all(bases, field.dtype)
    return bases, axiswise.nan_if_invalid(bases, field)


@for_tuples(multipliers.apply_symbol)
@default_settings
def apply_symbol(basis: Bases, coeffs: Data, symbol: Callable[..., Any], axis: Axis = -1) -> Array:
    """The coefficients of symbol(−i∇)f."""
    bases = require_frequencies(basis, "apply_symbol")
    (array,) = arguments.converted(bases, coeffs=coeffs)
    axes = arguments.own_axes(axis, bases, array.ndim)
    _, field = in_one_precision(bases, array, axes)
    linear = multiplier(bases, field, symbol, "f")
    result = _apply(linear, field, axes)
    if is_readable(result):
        found = arguments.coefficients(bases, result, axes)
        probes = spectrum_check.probe(bases, linear.transform, symbol)
        wanted = None if probes is None else probes.values * probes.spectrum(field)
        spectrum_check.warn_unless_resolved("apply_symbol", bases, found, probes, wanted)
    return result


@functools.partial(jax.jit, static_argnums=2)
def _apply(linear: Multiplier, field: Array, axes: Axes) -> Array:
    batches = {"the batch of coeffs": field, "that of the symbol": linear.rates}
    common_shape(**{name: np.empty(a.shape[: -len(axes)]) for name, a in batches.items()})
    return arguments.from_last(sharded_like(linear(field), field), axes)
