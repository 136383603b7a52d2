"""Keeping a factor such as x⁴ from magnifying the rounding of a series at the far nodes.

Where a series is below its own rounding, it may as well be 0. That is used only where a factor
grows without bound and the rounding would show. Elsewhere it would cost true derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.functions import as_array_function
from jaxmt.backend.deferred import as_linear
from jaxmt.backend.exchange import sharded_like
from jaxmt.backend.tracing import may_use_first
from jaxmt.kernels.arrays import epsilon, quotient

_GROWTH = 1.5
"""A factor grows if it is this much larger in the outer half of the nodes' reach."""


def sample_calmly(
    sample: Callable[..., Array],
    fn: Callable[..., Any],
    grid: Sequence[Array],
    weights: Array,
    values: Sequence[Array],
) -> Array:
    """`sample(*values)`, which calls `fn` at the nodes of this grid, free of magnified rounding."""
    plain = sample(*values)
    if not (values and may_use_first(len(grid), as_array_function(fn, "fn"), *grid, *values)):
        return plain
    cleaned, raised = zip(*(_at_both_bounds(weights, array) for array in values), strict=True)
    return _chosen(tuple(grid), weights, plain, sample(*cleaned), sample(*raised))


def _own_axes(weights: Array) -> tuple[int, ...]:
    return tuple(range(-weights.ndim, 0))


def _rounding(weights: Array, values: Array) -> Array:
    """A bound on that of each value. Times the root of its weight, it is the same at all nodes."""
    roots = sharded_like(jnp.sqrt(abs(weights)), values)
    peak = (abs(lax.stop_gradient(values)) * roots).max(_own_axes(weights), keepdims=True)
    return 8 * epsilon(peak.dtype) * peak * quotient(1.0, roots)


@jax.jit
def _at_both_bounds(weights: Array, values: Array) -> tuple[Array, Array]:
    """The values with their rounding set to 0, and those raised by the bound on it."""

    def cleaned(weights: Array, values: Array, transposed: bool) -> Array:
        return jnp.where(abs(values) < _rounding(weights, values), 0, values)

    def raised(weights: Array, values: Array, transposed: bool) -> Array:
        return cleaned(weights, values, transposed) + _rounding(weights, values)

    weights = lax.stop_gradient(weights)
    return as_linear(cleaned, weights, values), as_linear(raised, weights, values)


@jax.jit
def _chosen(grid: Sequence[Array], weights: Array, *results: Array) -> Array:
    """From the results for the plain, the cleaned and the raised values."""

    def choose(nodes: Any, results: Sequence[Array], transposed: bool) -> Array:
        plain, cleaned, _ = results
        return jnp.where(_is_magnified(*nodes, *lax.stop_gradient(results[1:])), cleaned, plain)

    return as_linear(choose, lax.stop_gradient((grid, weights)), results)


def _is_magnified(grid: Sequence[Array], weights: Array, cleaned: Array, raised: Array) -> Array:
    own = _own_axes(weights)
    weights = sharded_like(abs(weights), cleaned)
    errors = abs(raised - cleaned)

    factors = errors * jnp.sqrt(weights)  # up to a constant
    is_inner = functools.reduce(jnp.logical_and, map(_is_within_half_the_reach, grid))
    inner = jnp.where(sharded_like(is_inner, factors), factors, 0).max(own, keepdims=True)
    grows = factors.max(own, keepdims=True) > _GROWTH * inner

    # An error shows if it would move an integral by a thirtieth of the root of eps.
    total = (abs(cleaned) * weights).sum(own, keepdims=True)
    return grows & (30 * errors * weights > epsilon(total.dtype) ** 0.5 * total)


def _is_within_half_the_reach(x: Array) -> Array:
    return abs(x - (x.max() + x.min()) / 2) <= (x.max() - x.min()) / 4
