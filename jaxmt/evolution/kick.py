"""The potential's step of the Schrödinger equation, which multiplies the values at the nodes.

A kick returns only the change, since the rounding of a map near 1 would add up over the steps.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmt.backend.exchange import sharded_like
from jaxmt.backend.settings import deferred_rule
from jaxmt.kernels.angles import cis
from jaxmt.kernels.arrays import epsilon, pad, quotient, squared

_MOST_NOISE = 3e-3
"""No value above this fraction of the peak counts as noise, however rough the series is."""


class Wave(NamedTuple):
    """A solution at the nodes, which lie along the last axes.

    Attributes:
        values: Its values there.
        weights: Those of the nodes.
        tail: Gives, for each row, the fraction of its norm that the outermost modes hold. Only
            derivatives call it, so that a kick stays linear and has a transpose.
    """

    values: Array
    weights: Array
    tail: Partial


def walled(potential: Array) -> Array:
    """V with ∞ replaced by the largest number, which a kick takes for a wall."""
    return jnp.where(potential == jnp.inf, jnp.finfo(potential.dtype).max, potential)


def _factors(wave: Wave, potential: Array, fraction: Array, step: Array) -> Array:
    """exp(−i·fraction·step·V) − 1."""
    potential = sharded_like(potential, wave.values)
    # A phase that has no digits left would be 0, and let the wave through. Changing the sign at
    # every kick keeps it out, as a wall does.
    is_wall = potential * step > 1 / epsilon(potential.dtype)
    turns = jnp.where(is_wall, 0, potential) * (fraction * step / (-2 * math.pi))
    half = cis(jnp.where(is_wall, 0.25, turns / 2))
    return 2j * half.imag * half  # exp(iθ) − 1 = 2i·sin(θ/2)·exp(iθ/2)


@jax.custom_jvp
def kick(wave: Wave, potential: Array, fraction: Array, step: Array) -> Array:
    """The change of the values in this fraction of a step, whose length is in units of ε."""
    return wave.values * _factors(wave, potential, fraction, step)


@kick.defjvp
@deferred_rule
def _kick_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The phase is held constant at the nodes that hold only noise.

    Far out, the derivative of a steep V would magnify that noise beyond the solution's own.
    """
    wave, potential, _, step = lax.stop_gradient(primals)
    is_aliased = _largest_jumps(potential, wave.weights.ndim) * step > math.pi
    is_noise = sharded_like(is_aliased, wave.values) | _is_below_error(wave)

    def held(wave: Wave, *rest: Array) -> Array:
        factors = _factors(wave, *rest)
        return wave.values * jnp.where(is_noise, lax.stop_gradient(factors), factors)

    return jax.jvp(held, primals, tangents)


def _largest_jumps(potential: Array, dimensions: int) -> Array:
    """The most by which V differs from its value at a neighbouring node."""
    largest = jnp.zeros_like(potential)
    for axis in range(-dimensions, 0):
        jumps = abs(jnp.diff(jnp.moveaxis(potential, axis, -1)))
        either_side = jnp.maximum(pad(jumps, 1, 0), pad(jumps, 0, 1))
        largest = jnp.maximum(largest, jnp.moveaxis(either_side, -1, axis))
    return largest


def _is_below_error(wave: Wave) -> Array:
    """Where a value cannot be told from the rounding and the truncation of its series."""
    own = tuple(range(-wave.weights.ndim, 0))
    heights = abs(wave.values) * sharded_like(jnp.sqrt(abs(wave.weights)), wave.values)
    heights = quotient(heights, heights.max(own, keepdims=True))
    norm = jnp.sqrt(squared(heights).sum(own, keepdims=True))
    # An error at one node spreads evenly over the modes, so it is about three times its tail.
    error = 10 * jnp.expand_dims(wave.tail(), own) * norm
    rounding = 16 * epsilon(heights.dtype) * norm
    return heights < jnp.minimum(jnp.maximum(error, rounding), _MOST_NOISE)
