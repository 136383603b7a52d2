"""The Schrödinger equation in several dimensions.

The splitting is that of the line. The kinetic step is a product of one exact step for each axis.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmt.arguments.accuracy import warn_if_rounded
from jaxmt.arguments.conversion import Data, positive, require_real
from jaxmt.arguments.functions import require_callable
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.exchange import sharded_like
from jaxmt.backend.loops import scan
from jaxmt.backend.settings import default_settings
from jaxmt.backend.tracing import run_around
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.evolution import quantum, splitting, stepping
from jaxmt.evolution.kick import Wave, kick, walled
from jaxmt.kernels.arrays import cast
from jaxmt.kernels.eigenbasis import Eigenbasis
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import Axes, Axis, Bases, Grid
from jaxmt.tensor.frequencies import Transform, require_frequencies
from jaxmt.tensor.semilinear import trajectory


@for_tuples(quantum.schrodinger)
@default_settings
def schrodinger(
    basis: Bases,
    coeffs: Data,
    times: Data,
    *,
    potential: Callable[..., Any],
    dt: Data,
    eps: Data = 1.0,
    progress: bool = False,
    axis: Axis = -1,
) -> Array:
    """Solve iε·uₜ = −(ε²/2)·Δu + V(t, x, y)·u."""
    given = arguments.require_bases(basis, "schrodinger", Orthonormal)
    bases = require_frequencies(tuple(b.with_fields(real=False) for b in given), "schrodinger")
    start, instants = arguments.converted(bases, coeffs=coeffs, times=times)
    names = arguments.listed(arguments.COORDINATES, bases)
    require_callable(potential, "potential", f"potential(t, {names})")
    dt = positive(dt, "dt", start.dtype)
    eps = positive(eps, "eps", start.dtype)
    plan = stepping.schedule(instants, dt)
    axes = arguments.own_axes(axis, bases, start.ndim)

    cast_bases, field, grid = _complex_start(given, start, axes)
    first = _sample(potential, jnp.asarray(instants[0]), *grid)
    stepping.require_batch(first, field, "potential", len(bases))
    arguments.require_finite_samples(first, grid, "potential")
    warn_if_rounded("times", times, instants)
    static = "schrodinger" if progress else None, axes
    data = cast_bases, Transform.of(bases, field.dtype), field, plan, eps
    sampler = functools.partial(_sample, potential)
    return run_around(_schrodinger, sampler, (instants[0], *grid), static, *data)


@functools.partial(jax.jit, static_argnums=2)
def _complex_start(
    bases: Sequence[Orthonormal], coeffs: Array, axes: Axes
) -> tuple[Bases, Array, Grid]:
    bases = arguments.cast_all(bases, coeffs.dtype)
    field = axiswise.as_complex_form(bases, arguments.coefficients(bases, coeffs, axes))
    full = tuple(basis.with_fields(real=False) for basis in bases)
    return full, axiswise.nan_if_invalid(bases, field), axiswise.grid_of(full)


def _sample(potential: Callable[..., Any], t: Array, *grid: Array) -> Array:
    values = arguments.sample(functools.partial(potential, t), "potential", grid)
    require_real(values, "potential", "A complex one would not keep the norm: use `evolve`.")
    return walled(cast(values, grid[0].dtype))


def _drift_changes(eigen: Eigenbasis, durations: Array) -> Array:
    """For each duration, the matrix of exp(i·duration·∂²/2) − 1 along one axis.

    The rounding of a matrix near 1 would add up over the steps, so the 1 is left out.
    """
    angles = durations[:, None, None] * eigen.frequencies**2 / -2
    changes = lax.complex(-2 * jnp.sin(angles / 2) ** 2, jnp.sin(angles))
    return eigen.synthesize(eigen.matrix * changes)


def _schrodinger(
    potential: Callable[..., Array],
    label: str | None,
    axes: Axes,
    bases: Sequence[Orthonormal],
    transform: Transform,
    field: Array,
    plan: stepping.Schedule,
    eps: Array,
) -> Array:
    grid = axiswise.grid_of(bases)
    weights = axiswise.outer([basis.rule()[1] for basis in bases])
    offsets, fractions, lengths = (
        cast(table, eps.dtype) for table in (splitting.STARTS, splitting.KICKS, splitting.LENGTHS)
    )

    def cross(u: Array, start: Array, stop: Array, h: Array, loop: stepping.Loop) -> Array:
        drifts = [_drift_changes(eigen, lengths * h * eps) for eigen in transform.eigens]

        def kick_at(u: Array, t: Array, fraction: Array | float) -> Array:
            wave = Wave(axiswise.to_values(bases, u), weights, Partial(axiswise.tail, bases, u))
            change = kick(wave, potential(t, *grid), jnp.asarray(fraction, h.dtype), h / eps)
            return sharded_like(axiswise.to_coefficients(bases, change), u)

        def step(k: Array, t: Array, u: Array) -> Array:
            def stage(change: Array, terms: tuple[Array, Array, list[Array]]) -> tuple[Array, None]:
                offset, fraction, matrices = terms
                change += kick_at(
                    u + change, t + offset * h, splitting.kick_length(k, offset, fraction)
                )
                for j in range(len(bases)):
                    change += axiswise.contract_one(u + change, matrices, j)
                return change, None

            return scan(stage, jnp.zeros_like(u), (offsets, fractions, drifts))[0]

        u = loop(step, u)
        return u + kick_at(u, stop, splitting.LAST_KICK)

    later = splitting.with_norm_of(field, stepping.march(cross, field, plan, label), len(bases))
    return trajectory(field, later, axes)
