"""The Schrödinger equation, by a unitary splitting."""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.accuracy import warn_if_rounded
from jaxmt.arguments.conversion import Data, integer, positive, require_real
from jaxmt.arguments.functions import require_callable, require_finite_samples, sample
from jaxmt.backend.loops import scan
from jaxmt.backend.settings import default_settings
from jaxmt.backend.tracing import run_around
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.evolution import stepping
from jaxmt.kernels import bands
from jaxmt.kernels.angles import cis
from jaxmt.kernels.arrays import cast, epsilon, squared
from jaxmt.kernels.band_solver import Solver
from jaxmt.verb import coefficients, convert

# Suzuki's composition. Five symmetric second-order steps of these lengths are of fourth
# order, with a far smaller error than three.
_FORWARD = 1 / (4 - 4 ** (1 / 3))
_LENGTHS = np.array([_FORWARD, _FORWARD, 1 - 4 * _FORWARD, _FORWARD, _FORWARD])
_KICKS = (_LENGTHS + np.roll(_LENGTHS, 1)) / 2
_STARTS = np.cumsum(_LENGTHS) - _LENGTHS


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
    It cannot tell when `dt` is too long, so halve it and compare.

    Args:
        basis: Any orthonormal basis.
        coeffs: u at `times[0]`, of shape (..., size).
        times: The start and the output times, not decreasing.
        potential: The real V(t, x), vectorised in x. It may be unbounded.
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
    dt, eps = positive(dt, "dt", start.dtype), positive(eps, "eps", start.dtype)
    limit, axis = stepping.step_limit(instants, dt), integer(axis, "axis")
    basis, start, x = _complex_start(basis, start, axis)
    first = _sample(potential, jnp.asarray(instants[0]), x)
    stepping.require_batch(first, start, "potential")
    require_finite_samples(first, x, "potential")
    warn_if_rounded("times", times, instants)
    field, static = (
        functools.partial(_sample, potential),
        (limit, "schrodinger" if progress else None, axis),
    )
    return run_around(
        _schrodinger, field, (instants[0], x), static, basis, start, instants, dt, eps
    )


@functools.partial(jax.jit, static_argnums=2)
def _complex_start(basis: Orthonormal, coeffs: Array, axis: int) -> tuple[Basis, Array, Array]:
    basis, coeffs = basis.cast(coeffs.dtype).to_complex(coefficients(basis, coeffs, axis))
    return basis, coeffs, basis.rule()[0]


def _sample(potential: Callable[[Array, Array], Any], t: Array, x: Array) -> Array:
    values = sample(lambda x: potential(t, x), "potential", x, constant=True)
    require_real(values, "potential", "A complex one would not keep the norm: use `evolve`.")
    return cast(values, x.dtype)


def _kick(basis: Orthonormal, coeffs: Array, turns: Array) -> Array:
    """Multiply by exp(2πi·turns), given at the nodes, and keep the norm."""
    kicked = basis.analyze(basis.synthesize(coeffs) * cis(turns))
    if basis.node_count == basis.size:
        return kicked
    # With more nodes than modes, the projection drops what is unresolved. Exponentiating the
    # projected angle would be unitary, but that is unbounded, and wrapping it makes it jump.
    peak = abs(lax.stop_gradient(coeffs)).max(-1, keepdims=True)
    before, after = (
        squared(jnp.where(peak == 0, 1, c / jnp.where(peak == 0, 1, peak))).sum(-1, keepdims=True)
        for c in (coeffs, kicked)
    )
    return kicked * jnp.sqrt(before / after)


def _drift(basis: Basis, duration: Array, sign: float) -> Callable[[Array], Array]:
    """The Cayley form of exp(sign·i·duration·D²/2): (1 − sD)⁻¹ + (1 + sD)⁻¹ − 1."""
    s = jnp.sqrt(duration / 4) * cmath.exp(math.copysign(math.pi / 4, sign) * 1j)
    both = jax.tree.map(
        lambda band: jnp.concatenate([-s * band, s * band], -1), basis.derivative(1)
    )
    solve = Solver.of(bands.add(both, {0: jnp.ones(2 * basis.size, basis.dtype)}))

    def drift(coeffs: Array) -> Array:
        one, other = jnp.split(solve(jnp.concatenate([coeffs, coeffs], -1)), 2, -1)
        return one + other - coeffs

    return drift


def _schrodinger(
    potential: Callable[[Array, Array], Any],
    limit: int,
    label: str | None,
    axis: int,
    basis: Orthonormal,
    coeffs: Array,
    times: Array,
    dt: Array,
    eps: Array,
) -> Array:
    x = basis.rule()[0]
    stages = cast(_STARTS, x.dtype), cast(_KICKS, x.dtype), jnp.asarray(_LENGTHS > 0)

    def kick(u: Array, t: Array, duration: Array) -> Array:
        return _kick(basis, u, potential(t, x) * (-duration / (2 * math.pi * eps)))

    def cross(u: Array, start: Array, stop: Array, h: Array, loop: stepping.Loop) -> Array:
        h = h + jnp.where(h == 0, epsilon(h.dtype) * dt, 0)  # √h has no slope at 0
        forward, backward = (_drift(basis, abs(s) * h * eps, s) for s in _LENGTHS[1:3].tolist())

        def step(k: Array, t: Array, u: Array) -> Array:
            def stage(u: Array, terms: tuple[Array, ...]) -> tuple[Array, None]:
                offset, share, ahead = terms
                # Each step's last half kick is merged into the next step's first.
                share = jnp.where((offset == 0) & (k == 0), share / 2, share)
                return lax.cond(ahead, forward, backward, kick(u, t + offset * h, share * h)), None

            return scan(stage, u, stages)[0]

        return kick(loop(step, u), stop, _FORWARD / 2 * h)

    later = stepping.march(cross, coeffs, times, dt, limit, label)
    return stepping.trajectory(basis.nan_if_invalid(coeffs), later, axis)
