"""The Schrödinger equation, by a unitary splitting."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmt.arguments.accuracy import warn_if_rounded
from jaxmt.arguments.conversion import Data, integer, positive, require_real
from jaxmt.arguments.functions import require_callable, require_finite_samples, sample
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend import platforms
from jaxmt.backend.loops import scan
from jaxmt.backend.settings import default_settings
from jaxmt.backend.tracing import run_around
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.evolution import drift, splitting, stepping
from jaxmt.evolution.kick import Wave, kick, walled
from jaxmt.kernels.arrays import cast, epsilon, norm_fraction
from jaxmt.operation import coefficients, convert


@takes_tuples
@default_settings
def schrodinger(
    basis: Basis,
    coeffs: Data,
    times: Data,
    *,
    potential: Callable[[Array, Array], Any],
    dt: Data,
    eps: Data = 1.0,
    progress: bool = False,
    axis: int = -1,
) -> Array:
    """Solve iε·uₜ = −(ε²/2)·uₓₓ + V(t, x)·u, to fourth order in time, keeping the norm.

    A step is ten transforms and five banded solves: O(size·log size) for Malmquist–Takenaka.
    On an accelerator, up to size 1024, each solve is a product with a matrix that is formed once.
    It cannot tell when `dt` is too long, so halve it and compare.

    With a tuple of bases, uₓₓ becomes Δu, and the call is `potential(t, x, y)`.

    Args:
        basis: Any orthonormal basis.
        coeffs: u at `times[0]`, of shape (..., size).
        times: The start and the output times, not decreasing.
        potential: The real V(t, x), vectorised in x. It may be unbounded, or overflow to ∞.
        dt: The longest step.
        eps: The semiclassical parameter ε > 0.
        progress: Show a progress bar. Needs tqdm.
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        Coefficients of shape `(len(times),) + coeffs.shape`. The solution is complex, so
        for a real basis they belong to `basis.replace(real=False)`.

    >>> basis = jaxmt.MalmquistTakenaka(128, lam=4j)
    >>> start = jaxmt.expand(basis, lambda x: jnp.exp(-((x - 1) ** 2) / 2))
    >>> u = jaxmt.schrodinger(basis, start, [0, jnp.pi], potential=lambda t, x: x**2 / 2, dt=0.05)
    >>> print(abs(jaxmt.evaluate(basis, u, -1.0)).round(3))
    [0.135 1.   ]
    """
    start, instants = convert(basis, coeffs=coeffs, times=times)
    basis = Orthonormal.require(basis, "schrodinger")
    require_callable(potential, "potential", "potential(t, x)")
    dt = positive(dt, "dt", start.dtype)
    eps = positive(eps, "eps", start.dtype)
    plan = stepping.schedule(instants, dt)
    axis = integer(axis, "axis")
    basis, start, x = _complex_start(basis, start, axis)
    first = _sample(potential, jnp.asarray(instants[0]), x)
    stepping.require_batch(first, start, "potential")
    require_finite_samples(first, x, "potential")
    warn_if_rounded("times", times, instants)
    field = functools.partial(_sample, potential)
    static = "schrodinger" if progress else None, axis
    return run_around(_schrodinger, field, (instants[0], x), static, basis, start, plan, eps)


@functools.partial(jax.jit, static_argnums=2)
def _complex_start(basis: Orthonormal, coeffs: Array, axis: int) -> tuple[Basis, Array, Array]:
    basis, coeffs = basis.cast(coeffs.dtype).to_complex(coefficients(basis, coeffs, axis))
    return basis, coeffs, basis.rule()[0]


def _sample(potential: Callable[[Array, Array], Any], t: Array, x: Array) -> Array:
    values = sample(lambda x: potential(t, x), "potential", x, constant=True)
    require_real(values, "potential", "A complex one would not keep the norm: use `evolve`.")
    return walled(cast(values, x.dtype))


@jax.jit
def _kick(basis: Orthonormal, coeffs: Array, potential: Array, fraction: Array, h: Array) -> Array:
    """The change of the coefficients in this fraction of a step, whose length is in units of ε."""
    tail = Partial(norm_fraction, coeffs, basis.outermost())
    wave = Wave(basis.synthesize(coeffs), basis.rule()[1], tail)
    return basis.analyze(kick(wave, potential, fraction, h))


def _schrodinger(
    potential: Callable[[Array, Array], Any],
    label: str | None,
    axis: int,
    basis: Orthonormal,
    coeffs: Array,
    plan: stepping.Schedule,
    eps: Array,
) -> Array:
    x = basis.rule()[0]
    offsets = cast(splitting.STARTS, x.dtype)
    fractions = cast(splitting.KICKS, x.dtype)
    ahead = splitting.LENGTHS > 0

    def cross(u: Array, start: Array, stop: Array, h: Array, loop: stepping.Loop) -> Array:
        h = h + jnp.where(h == 0, epsilon(h.dtype) * plan.dt, 0)  # √h has no derivative at 0

        def drifts(form: Callable[..., drift.Drift]) -> list[drift.Drift]:
            """The one forward in time, and the one backward."""
            return [form(basis, abs(s) * h * eps, s) for s in splitting.LENGTHS[1:3].tolist()]

        def kick_at(u: Array, t: Array, fraction: Array | float) -> Array:
            return _kick(basis, u, potential(t, x), fraction, h / eps)

        def stage_kick(u: Array, k: Array, t: Array, offset: Array, fraction: Array) -> Array:
            return kick_at(u, t + offset * h, splitting.kick_length(k, offset, fraction))

        def looped(u: Array) -> Array:
            """One stage is compiled, and branches to its drift."""
            forward, backward = drifts(drift.by_sweeps)

            def step(k: Array, t: Array, u: Array) -> Array:
                def stage(change: Array, terms: tuple[Array, ...]) -> tuple[Array, None]:
                    offset, fraction, is_ahead = terms
                    change += stage_kick(u + change, k, t, offset, fraction)
                    return change + lax.cond(is_ahead, forward, backward, u + change), None

                return scan(stage, jnp.zeros_like(u), (offsets, fractions, jnp.asarray(ahead)))[0]

            return loop(step, u)

        def unrolled(u: Array) -> Array:
            """All five stages are compiled, so that a GPU never waits for the host."""
            forward, backward = drifts(drift.by_products)

            def step(k: Array, t: Array, u: Array) -> Array:
                change = jnp.zeros_like(u)
                for offset, fraction, is_ahead in zip(offsets, fractions, ahead, strict=True):
                    change += stage_kick(u + change, k, t, offset, fraction)
                    change += (forward if is_ahead else backward)(u + change)
                return change

            return loop(step, u)

        def on_accelerator(u: Array) -> Array:
            # XLA sees a constant here, and compiles only one side.
            return lax.cond(drift.has_room(basis, h * eps), unrolled, looped, u)

        u = platforms.branch(looped, on_accelerator, u)
        return u + kick_at(u, stop, splitting.LAST_KICK)

    later = splitting.with_norm_of(coeffs, stepping.march(cross, coeffs, plan, label), 1)
    return stepping.trajectory(basis.nan_if_invalid(coeffs), later, axis)
