"""The loop that every time stepper shares: output times, step counts and checkpoints."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.conversion import is_concrete, require_real
from jaxmt.backend.constants import is_staging
from jaxmt.backend.loops import repeat, scan
from jaxmt.backend.progress import finish, reporter
from jaxmt.kernels.arrays import namespace

_TRACED_STEPS = 128**3
"""The most steps between two times if their number is traced: three levels of `repeat`."""

_MAX_STEPS = 2**30

State = TypeVar("State")

Loop = Callable[[Callable[[Array, Array, Any], Any], Any], Any]
"""Adds `change(k, t, state)` to the state, for each step k of an interval."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Schedule:
    """The intervals to step across.

    Attributes:
        times: Their ends.
        dt: The longest step.
        limit: A bound on the steps in one interval.
        counts: The steps in each, if they are known. The loop then has no branch.
        outputs: The intervals that end at an output time, or None if all do.
    """

    times: Any
    dt: Any
    limit: int = dataclasses.field(metadata={"static": True})
    counts: np.ndarray | None = None
    outputs: np.ndarray | None = None


def _step_counts(lengths: Any, dt: Any) -> Any:
    """The fewest equal steps that are no longer than dt, to within rounding."""
    xp = namespace(lengths, dt)
    return xp.maximum(xp.ceil(lengths / dt * (1 - 1e-6)), 1)


def require_times(times: Any) -> None:
    """Refuse what is no list of real times, or if they are concrete, no finite, ordered one."""
    require_real(times, "times")
    if times.ndim != 1 or not times.size:
        raise ValueError(
            f"`times` must list the start and then the output times, but has shape {times.shape}."
        )
    if not is_concrete(times):
        return
    known = np.asarray(times)
    if not np.isfinite(known).all():
        raise ValueError(f"`times` must be finite, but has {known[~np.isfinite(known)][0]}.")
    backwards = np.flatnonzero(np.diff(known) < 0)
    if backwards.size:
        k = backwards[0]
        raise ValueError(
            f"`times` must not go backwards, but times[{k + 1}] = {known[k + 1]} < {known[k]}."
        )


def schedule(times: Any, dt: Any) -> Schedule:
    """Check the times, and plan the steps between them."""
    require_times(times)
    if not is_concrete(times, dt):
        return Schedule(times, dt, _TRACED_STEPS)
    known = np.asarray(times)
    steps = float(np.diff(known).max(initial=0)) / float(dt) + 1
    if steps > _MAX_STEPS:
        raise ValueError(
            f"`dt` = {dt} needs {steps:.3g} steps between two `times`. The limit is 2³⁰."
        )
    if len(known) == 1 or not is_staging():
        # A loose bound lets eager calls with nearby counts share a program.
        return Schedule(times, dt, 2 ** math.ceil(math.log2(steps)))
    return _without_branches(known, np.asarray(dt))


def _without_branches(times: np.ndarray, dt: Any) -> Schedule:
    """Cut the intervals into pieces of about one number of steps, which every piece then runs."""
    counts = _step_counts(np.diff(times), dt).astype(np.int64)

    def cost(limit: int) -> int:
        return int((-(-counts // limit)).sum()) * (limit + 1)  # setting up counts as a step

    # Each piece stores a state, so there may be only a few for each output.
    shortest = math.ceil(counts.mean() / 8)
    limit = min(np.geomspace(shortest, counts.max(), 32).round().astype(int).tolist(), key=cost)

    pieces = -(-counts // limit)
    lasts = np.cumsum(pieces) - 1
    owner = np.repeat(np.arange(len(counts)), pieces)
    later = limit * (lasts[owner] - np.arange(len(owner)))  # the steps left after each piece
    ends = times[1:][owner] - np.diff(times)[owner] * (later / counts[owner])
    return Schedule(
        times=np.append(times[0], ends).astype(times.dtype),
        dt=dt,
        limit=limit,
        counts=np.minimum(counts[owner] - later, limit).astype(np.int32),
        outputs=lasts.astype(np.int32) if len(owner) > len(counts) else None,
    )


def _compensated_sum(state: State, change: State, lost: State) -> tuple[State, State]:
    """The sum, and what its rounding lost, to be added next time: Kahan (1965), CACM 8, 40.

    A short step changes only the last digits of the state, or none of them.
    """
    change = jax.tree.map(jnp.add, change, lost)
    total = jax.tree.map(jnp.add, state, change)
    lost = jax.tree.map(lambda old, wanted, new: wanted - (new - old), state, change, total)
    return total, lax.stop_gradient(lost)


def march(
    cross: Callable[[State, Array, Array, Array, Loop], State],
    state: State,
    plan: Schedule,
    label: str | None,
) -> State:
    """The state at each later output time, by `cross(state, start, stop, h, loop)`.

    An interval is cut into the fewest equal steps h that are no longer than dt.
    """
    report = reporter(label is not None, label or "")
    times = plan.times
    if len(times) == 1:  # With `jit` disabled, JAX cannot scan over nothing.
        return jax.tree.map(lambda leaf: leaf[None][:0], state)

    @jax.checkpoint
    def interval(state: State, terms: tuple[Array, Array, Any]) -> tuple[State, State]:
        start, stop, steps = terms
        if steps is None:
            count = _step_counts(*lax.stop_gradient((stop - start, plan.dt)))
            valid = (stop >= start) & (plan.dt > 0) & (count <= plan.limit)
            h = (stop - start) / count * jnp.where(valid, 1, jnp.nan)
            steps = jnp.where(valid, count, 1).astype(jnp.int32)
        else:
            h = (stop - start) / steps.astype(times.dtype)

        def loop(change: Callable[[Array, Array, State], State], state: State) -> State:
            def advance(k: Array, carry: tuple[State, State]) -> tuple[State, State]:
                t = start + k.astype(h.dtype) * h
                if label is not None:
                    fraction = (t - times[0]) / (times[-1] - times[0])
                    lax.cond(k % 32 == 0, report, lambda _: None, fraction)
                state, lost = carry
                return _compensated_sum(state, change(k, t, state), lost)

            carry = state, jax.tree.map(jnp.zeros_like, state)
            return repeat(advance, carry, steps, plan.limit, skip=plan.counts is None)[0]

        state = cross(state, start, stop, h, loop)
        return state, state

    states = scan(interval, state, (times[:-1], times[1:], plan.counts))[1]
    finish(report, jax.tree.leaves(states)[0])
    if plan.outputs is None:
        return states
    return jax.tree.map(lambda leaf: leaf[plan.outputs], states)


def elapsed(times: Array, dt: Array) -> Array:
    """The time from the start to each later output, for an equation that needs no steps.

    Traced times that go backwards give NaN from there on, as does a `dt` that is NaN.
    """
    is_valid = jnp.cumsum(jnp.diff(times) < 0) == 0
    return (times[1:] - times[0] + 0 * dt) * jnp.where(is_valid, 1, jnp.nan)


def require_batch(values: Array, coeffs: Array, name: str, dimensions: int = 1) -> None:
    """Refuse batch axes that the coefficients do not have."""
    given = values.shape[:-dimensions]
    batch = coeffs.shape[:-dimensions]
    pairs = zip(given[::-1], batch[::-1], strict=False)
    if len(given) > len(batch) or any(length not in (1, allowed) for length, allowed in pairs):
        raise ValueError(
            f"`{name}` returns the batch shape {given}, but `coeffs` has {batch}. "
            "Broadcast `coeffs` to it, or use `jax.vmap`."
        )


def trajectory(first: Array, later: Array, axis: int) -> Array:
    """The initial coefficients and the later ones, with time first and `axis` restored."""
    states = jnp.concatenate([(first + jnp.zeros_like(later, shape=()))[None], later])
    return jnp.moveaxis(states, -1, axis % first.ndim + 1)
