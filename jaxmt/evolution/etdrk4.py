"""ETDRK4, the exponential integrator of Cox and Matthews (2002), J. Comput. Phys. 176, 430."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.evolution import stepping
from jaxmt.kernels.powers import phi_functions

State = TypeVar("State")


class _Weights(NamedTuple):
    """The factors of one step, at each frequency."""

    growth: Array
    half: Array
    midway: Array
    first: Array
    middle: Array
    last: Array

    @classmethod
    def of(cls, rates: Array, h: Array) -> "_Weights":
        phi_1, phi_2, phi_3 = (h * phi for phi in phi_functions(rates * h))
        return cls(
            # exp(hL) − 1. The rounding of a factor near 1 would add up over the steps.
            growth=rates * phi_1,
            half=jnp.exp(rates * h / 2),
            midway=h / 2 * phi_functions(rates * h / 2)[0],
            # The weights of the four stages, which for a rate of 0 are those of Runge and Kutta.
            first=phi_1 - 3 * phi_2 + 4 * phi_3,
            middle=2 * phi_2 - 4 * phi_3,
            last=4 * phi_3 - phi_2,
        )


def _half_step(v: Array, weights: _Weights, force: Array) -> Array:
    return weights.half * v + weights.midway * force


def _change(v: Array, w: _Weights, at_v: Array, at_a: Array, at_b: Array, at_c: Array) -> Array:
    return w.growth * v + w.first * at_v + w.middle * (at_a + at_b) + w.last * at_c


def march(
    force: Callable[[Array, State], State],
    rates: State,
    start: State,
    plan: stepping.Schedule,
    label: str | None,
) -> State:
    """The solution of v′ = rates·v + force(t, v) at the later output times. v may be a pytree."""

    def cross(v: State, start: Array, stop: Array, h: Array, loop: stepping.Loop) -> State:
        weights = jax.tree.map(lambda rates: _Weights.of(rates, h), rates)

        def change(_: Array, t: Array, v: State) -> State:
            at_v = force(t, v)
            a = jax.tree.map(_half_step, v, weights, at_v)
            at_a = force(t + h / 2, a)
            at_b = force(t + h / 2, jax.tree.map(_half_step, v, weights, at_a))
            extrapolated = jax.tree.map(lambda at_b, at_v: 2 * at_b - at_v, at_b, at_v)
            at_c = force(t + h, jax.tree.map(_half_step, a, weights, extrapolated))
            return jax.tree.map(_change, v, weights, at_v, at_a, at_b, at_c)

        return loop(change, v)

    return stepping.march(cross, start, plan, label)
