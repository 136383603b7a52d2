"""The loop that every time stepper shares: output times, step counts and checkpoints."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.conversion import is_concrete, require_real
from jaxmt.backend.loops import repeat, scan
from jaxmt.backend.progress import finish, reporter

_TRACED_STEPS = 128**3
_MAX_STEPS = 2**30

Loop = Callable[[Callable[[Array, Array, Array], Array], Array], Array]
"""Applies `step(k, t, state)` for each step k of an interval."""


def step_limit(times: Any, dt: Any) -> int:
    """Check the times, and bound the number of steps between two of them."""
    require_real(times, "times")
    if times.ndim != 1 or not times.size:
        raise ValueError(
            f"`times` must list the start and then the output times, but has shape {times.shape}."
        )
    if not is_concrete(times):
        return _TRACED_STEPS
    times = np.asarray(times)
    if not np.isfinite(times).all():
        raise ValueError(f"`times` must be finite, but has {times[~np.isfinite(times)][0]}.")
    for k in np.flatnonzero(np.diff(times) < 0):
        raise ValueError(
            f"`times` must not go backwards, but times[{k + 1}] = {times[k + 1]} < {times[k]}."
        )
    if not is_concrete(dt):
        return _TRACED_STEPS
    steps = float(np.diff(times).max(initial=0)) / float(dt) + 1
    if steps > _MAX_STEPS:
        raise ValueError(
            f"`dt` = {dt} needs {steps:.3g} steps between two `times`. The limit is 2³⁰."
        )
    return 2 ** math.ceil(math.log2(steps))  # so that nearby counts share a program


def march(
    cross: Callable[[Array, Array, Array, Array, Loop], Array],
    state: Array,
    times: Array,
    dt: Array,
    limit: int,
    label: str | None,
) -> Array:
    """The state at times[1:], by `cross(state, start, stop, h, loop)` over each interval.

    An interval is cut into the fewest equal steps h that are no longer than dt.
    """
    report = reporter(label is not None, label or "")

    @jax.checkpoint
    def interval(state: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        start, stop = ends
        count = jnp.maximum(jnp.ceil(lax.stop_gradient((stop - start) / dt) * (1 - 1e-6)), 1)
        valid = (stop >= start) & (dt > 0) & (count <= limit)
        h = (stop - start) / count * jnp.where(valid, 1, jnp.nan)
        steps = jnp.where(valid, count, 1).astype(jnp.int32)

        def loop(step: Callable[[Array, Array, Array], Array], state: Array) -> Array:
            def advance(k: Array, state: Array) -> Array:
                t = start + k.astype(h.dtype) * h
                if label is not None:
                    lax.cond(
                        k % 32 == 0, report, lambda _: None, (t - times[0]) / (times[-1] - times[0])
                    )
                return step(k, t, state)

            return repeat(advance, state, steps, limit)

        state = cross(state, start, stop, h, loop)
        return state, state

    states = scan(interval, state, (times[:-1], times[1:]))[1]
    finish(report, states)
    return states


def require_batch(values: Array, coeffs: Array, name: str) -> None:
    """Refuse batch axes that the coefficients do not have."""
    given, batch = values.shape[:-1], coeffs.shape[:-1]
    if len(given) > len(batch) or any(
        a not in (1, b) for a, b in zip(given[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"`{name}` returns the batch shape {given}, but `coeffs` has {batch}. "
            "Broadcast `coeffs` to it, or use `jax.vmap`."
        )


def trajectory(first: Array, later: Array, axis: int) -> Array:
    """The initial coefficients and the later ones, with time first and `axis` restored."""
    states = jnp.concatenate([(first + jnp.zeros_like(later, shape=()))[None], later])
    return jnp.moveaxis(states, -1, axis % first.ndim + 1)
