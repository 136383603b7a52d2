"""Semilinear equations in several dimensions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.conversion import Data, arrays
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.exchange import sharded_like
from jaxmt.backend.progress import finish, reporter
from jaxmt.backend.settings import default_settings, under_users_settings
from jaxmt.backend.tracing import run_around
from jaxmt.bases.basis import Basis
from jaxmt.evolution import etdrk4, semilinear, stepping
from jaxmt.kernels.arrays import AnyArray, is_readable
from jaxmt.tensor import arguments, axiswise, spectrum_check
from jaxmt.tensor.arguments import Axes, Axis, Bases, from_last, last_axes
from jaxmt.tensor.frequencies import require_frequencies
from jaxmt.tensor.multipliers import Multiplier, in_one_precision, multiplier


class _Passengers(NamedTuple):
    """The probes of an eager call, which are stepped beside the frequencies but act on nothing."""

    rates: AnyArray
    spectra: tuple[Array, ...]


@for_tuples(semilinear.evolve)
@default_settings
def evolve(
    basis: Bases,
    coeffs: Data,
    times: Data,
    *,
    symbol: Callable[..., Any],
    nonlinear: Callable[[Array, Array], Any] | None = None,
    dt: Data | None = None,
    progress: bool = False,
    axis: Axis = -1,
) -> Array:
    """Solve uₜ = symbol(−i∇)·u + N."""
    bases = require_frequencies(basis, "evolve", Basis)
    start, instants = arguments.converted(bases, coeffs=coeffs, times=times)
    axes = arguments.own_axes(axis, bases, start.ndim)
    longest = semilinear.check_stepping(times, instants, nonlinear, dt)
    cast_bases, field = in_one_precision(bases, start, axes)
    linear = multiplier(bases, field, symbol)
    stepping.require_batch(linear.rates, field, "symbol", len(bases))
    probes = None
    if is_readable(field, instants, longest, linear):
        probes = spectrum_check.probe(bases, linear.transform, symbol)

    label = "evolve" if progress else None
    if nonlinear is None:
        result = _propagate(label, axes, field, instants, longest, linear)
        stepped = None
    else:
        passengers = None if probes is None else _Passengers(probes.values, probes.spectra)
        force = functools.partial(_force, cast_bases, nonlinear, axes)
        data = field, stepping.schedule(instants, longest), linear, passengers
        result, stepped = run_around(_march, force, (instants[0], field), (label, axes), *data)

    if probes is not None and is_readable(result):
        later = arguments.coefficients(bases, result, axes)[1:]
        first = probes.spectrum(field)
        wanted, floor = semilinear.expected_spectra(first, probes.values, instants, stepped)
        spectrum_check.warn_unless_resolved("evolve", bases, later, probes, wanted, floor)
    return result


def trajectory(first: Array, later: Array, axes: Axes) -> Array:
    """The initial coefficients and the later ones, with time first and the axes restored."""
    return from_last(stepping.trajectory(first, sharded_like(later, first[None]), -1), axes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _propagate(
    label: str | None, axes: Axes, field: Array, times: Array, dt: Array, linear: Multiplier
) -> Array:
    """A linear equation, at all output times at once."""
    report = reporter(label is not None, label or "")
    report(0 * times[0])
    amplitudes = linear.transform.analyze(field)
    elapsed = stepping.elapsed(times, dt).reshape(-1, *[1] * field.ndim)
    gains = jnp.exp(sharded_like(linear.rates, amplitudes) * elapsed)
    later = linear.transform.synthesize(gains * amplitudes)
    finish(report, later)
    return trajectory(field, later, axes)


def _force(
    bases: Bases, nonlinear: Callable[[Array, Array], Any], axes: Axes, t: Array, field: Array
) -> Array:
    now = from_last(field, axes)
    returned = under_users_settings(nonlinear, t, now)
    (result,) = arrays(now.dtype, **{"the result of nonlinear": returned})
    arguments.in_form(bases, result, "nonlinear(t, coeffs)")
    force = semilinear.checked_force(result, now)
    return sharded_like(jnp.moveaxis(force, axes, last_axes(bases)), field)


def _march(
    nonlinear: Callable[[Array, Array], Any],
    label: str | None,
    axes: Axes,
    field: Array,
    plan: stepping.Schedule,
    linear: Multiplier,
    passengers: _Passengers | None,
) -> tuple[Array, Array | None]:
    """The trajectory, and the passengers' later values."""
    State = tuple[Array, Array | None]  # the amplitudes, and the passengers' values

    def analyze(coeffs: Array) -> State:
        amplitudes = linear.transform.analyze(coeffs)
        if passengers is None:
            return amplitudes, None
        return amplitudes, lax.stop_gradient(axiswise.contract(coeffs, passengers.spectra))

    def force(t: Array, state: State) -> State:
        return analyze(nonlinear(t, sharded_like(linear.transform.synthesize(state[0]), field)))

    start = analyze(field)
    carried_rates = None if passengers is None else jnp.asarray(passengers.rates)
    rates = sharded_like(linear.rates, start[0]), carried_rates
    amplitudes, carried = etdrk4.march(force, rates, start, plan, label)
    return trajectory(field, linear.transform.synthesize(amplitudes), axes), carried
