"""Semilinear equations, by an exponential integrator in the eigenvectors of the derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.accuracy import warn_if_rounded
from jaxmt.arguments.conversion import Data, arrays, integer, positive
from jaxmt.arguments.functions import require_callable
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.progress import finish, reporter
from jaxmt.backend.settings import default_settings, under_users_settings
from jaxmt.backend.tracing import run_around
from jaxmt.bases.basis import Basis
from jaxmt.calculus import spectrum_check
from jaxmt.calculus.frequency_transform import require_few_modes
from jaxmt.calculus.multipliers import Multiplier, in_one_precision, multiplier
from jaxmt.evolution import etdrk4, stepping
from jaxmt.kernels.arrays import AnyArray, cast, is_readable, matmul
from jaxmt.operation import convert, in_form

_NEGLIGIBLE = 1e-3
"""A solution that has decayed below this fraction of its start is measured against that level."""


class _Passengers(NamedTuple):
    """The probes of an eager call, which are stepped beside the frequencies but act on nothing.

    Attributes:
        rates: The symbol there.
        spectra: The Fourier transform there of each basis function.
    """

    rates: AnyArray
    spectra: AnyArray


@takes_tuples
@default_settings
def evolve(
    basis: Basis,
    coeffs: Data,
    times: Data,
    *,
    symbol: Callable[[Array], Any],
    nonlinear: Callable[[Array, Array], Any] | None = None,
    dt: Data | None = None,
    progress: bool = False,
    axis: int = -1,
) -> Array:
    """Solve uₜ = symbol(−i∂ₓ)·u + N, to fourth order in time and exactly in the linear part.

    The method is ETDRK4 on the amplitudes of `to_frequencies`, so a step takes O(size²). The
    size is at most 4096, or 8192 in the real form.

    An eager call also solves the equation at other frequencies, and issues `AccuracyWarning` if
    the result's `fourier` there is off by more than 0.1%. That shows a basis that cannot hold
    the solution. It does not show a `dt` that is too long, so halve that and compare.

    With a tuple of bases, the symbol takes a frequency for each axis, as in `symbol(xi, eta)`,
    and an eager call warns of an L² error above 1%.

    Args:
        basis: Any basis.
        coeffs: u at `times[0]`, of shape (..., size).
        times: The start and the output times, not decreasing.
        symbol: The Fourier multiplier as a function of ξ, such as −ξ² for uₓₓ. With a real
            basis, symbol(−ξ) must be the conjugate of symbol(ξ).
        nonlinear: `nonlinear(t, coeffs)` returns the coefficients of N.
        dt: The longest step. Only `nonlinear` needs one.
        progress: Show a progress bar. Needs tqdm.
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        Coefficients of shape `(len(times),) + coeffs.shape`.

    >>> basis = jaxmt.MalmquistTakenaka(128, lam=4j, real=True)
    >>> start = jaxmt.expand(basis, lambda x: jnp.exp(-(x**2)))
    >>> heat = jaxmt.evolve(basis, start, [0, 0.75], symbol=lambda xi: -(xi**2))
    >>> print(jaxmt.evaluate(basis, heat, 0.0).round(3))
    [1.  0.5]
    """
    start, instants = convert(basis, coeffs=coeffs, times=times)
    axis = integer(axis, "axis")
    longest = check_stepping(times, instants, nonlinear, dt)
    require_few_modes(basis, "evolve", advice="Use `schrodinger` or Diffrax.")
    cast_basis, rows = in_one_precision(basis, start, axis)
    linear = multiplier(basis, rows.dtype, symbol)
    stepping.require_batch(linear.rates, rows, "symbol")
    probes = None
    if is_readable(rows, instants, longest, linear):
        probes = spectrum_check.probe(basis, linear.eigen.frequencies, symbol)

    label = "evolve" if progress else None
    if nonlinear is None:
        result = _propagate(label, axis, cast_basis, rows, instants, longest, linear)
        stepped = None
    else:
        passengers = None
        if probes is not None:
            spectra = spectrum_check.spectrum(basis, np.eye(basis.size, dtype=rows.dtype), probes)
            passengers = _Passengers(probes.values.astype(linear.rates.dtype), spectra)
        force = functools.partial(_force, cast_basis, nonlinear, axis)
        data = cast_basis, rows, stepping.schedule(instants, longest), linear, passengers
        result, stepped = run_around(_march, force, (instants[0], rows), (label, axis), *data)

    if probes is not None and is_readable(result):
        states = np.moveaxis(np.asarray(result), axis % rows.ndim + 1, -1)
        first = spectrum_check.spectrum(basis, states[0], probes)
        wanted, floor = expected_spectra(first, probes.values, instants, stepped)
        spectrum_check.warn_unless_resolved("evolve", basis, states[1:], probes, wanted, floor)
    return result


def check_stepping(times: Data, converted: Array, nonlinear: Any, dt: Data | None) -> Array:
    """Check the arguments that say how to step, and return the longest step."""
    if nonlinear is not None:
        require_callable(nonlinear, "nonlinear", "nonlinear(t, coeffs)")
        if dt is None:
            raise TypeError("`evolve` needs the longest step `dt` when there is a `nonlinear`.")
    longest = positive(1.0 if dt is None else dt, "dt", converted.dtype)
    stepping.require_times(converted)
    warn_if_rounded("times", times, converted)
    return longest


def expected_spectra(
    first: np.ndarray, rates: np.ndarray, times: Array, stepped: AnyArray | None
) -> tuple[np.ndarray, np.ndarray]:
    """What the spectrum at the probes should be at the later times, and a negligible level.

    Args:
        first: The spectrum at the start.
        rates: The symbol at the probes.
        times: The start and the later times.
        stepped: The passengers' values, or None for a linear equation.
    """
    if stepped is None:
        instants = np.asarray(times)
        elapsed = (instants[1:] - instants[0]).reshape(-1, *[1] * first.ndim)
        with np.errstate(all="ignore"):
            stepped = first * np.exp(rates * elapsed)
    return np.asarray(stepped), _NEGLIGIBLE * first


def checked_force(result: Array, coeffs: Array) -> Array:
    """The result of `nonlinear` in the precision of its argument, if it has the same shape."""
    if result.shape != coeffs.shape:
        raise ValueError(
            f"`nonlinear` must return coefficients of shape {coeffs.shape}, not {result.shape}."
        )
    return cast(result, coeffs.dtype)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _propagate(
    label: str | None,
    axis: int,
    basis: Basis,
    coeffs: Array,
    times: Array,
    dt: Array,
    linear: Multiplier,
) -> Array:
    """A linear equation, at all output times at once."""
    report = reporter(label is not None, label or "")
    report(0 * times[0])
    elapsed = stepping.elapsed(times, dt)
    gains = jnp.exp(linear.rates * elapsed.reshape(-1, *[1] * coeffs.ndim))
    later = linear.eigen.synthesize(gains * linear.eigen.analyze(coeffs))
    finish(report, later)
    return stepping.trajectory(basis.nan_if_invalid(coeffs), later, axis)


def _force(
    basis: Basis, nonlinear: Callable[[Array, Array], Any], axis: int, t: Array, coeffs: Array
) -> Array:
    now = jnp.moveaxis(coeffs, -1, axis)
    returned = under_users_settings(nonlinear, t, now)
    (result,) = arrays(now.dtype, **{"the result of nonlinear": returned})
    in_form(basis, result, "nonlinear(t, coeffs)")
    return jnp.moveaxis(checked_force(result, now), axis, -1)


def _march(
    nonlinear: Callable[[Array, Array], Any],
    label: str | None,
    axis: int,
    basis: Basis,
    coeffs: Array,
    plan: stepping.Schedule,
    linear: Multiplier,
    passengers: _Passengers | None,
) -> tuple[Array, Array]:
    """The trajectory, and the passengers' later values."""
    rates = linear.rates
    count = rates.shape[-1]
    if passengers is not None:
        rates = jnp.concatenate([rates, passengers.rates + jnp.zeros_like(rates[..., :1])], -1)

    def analyze(coeffs: Array) -> Array:
        amplitudes = linear.eigen.analyze(coeffs)
        if passengers is None:
            return amplitudes
        carried = lax.stop_gradient(matmul(coeffs, jnp.asarray(passengers.spectra)))
        return jnp.concatenate([amplitudes, carried], -1)

    def synthesize(v: Array) -> Array:
        return linear.eigen.synthesize(v[..., :count])

    def force(t: Array, v: Array) -> Array:
        return analyze(nonlinear(t, synthesize(v)))

    later = etdrk4.march(force, rates, analyze(coeffs), plan, label)
    states = stepping.trajectory(basis.nan_if_invalid(coeffs), synthesize(later), axis)
    return states, later[..., count:]
