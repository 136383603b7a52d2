"""Choosing the size and λ for a function."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import integer, parameter
from jaxmt.arguments.functions import require_callable, sample
from jaxmt.bases.basis import Basis
from jaxmt.bases.malmquist_takenaka import MalmquistTakenaka
from jaxmt.kernels.arrays import epsilon
from jaxmt.transforms import evaluate, expand, resize

_BATCH = 2**14  # Scans come in pieces of one length, so that f compiles once.


class _Survey(NamedTuple):
    """What a scan found. `height` is the largest |f|/peak over the rows of a batch."""

    x: np.ndarray
    values: np.ndarray
    peak: np.ndarray
    height: np.ndarray


def approximate(
    f: Callable[[Array], Any], *, tol: float | None = None, max_size: int = 2**16, near: float = 0.0
) -> tuple[MalmquistTakenaka, Array]:
    """A Malmquist–Takenaka basis and coefficients, with size and λ chosen automatically.

    The result is confirmed at points off the grid. It is in the real form if f is real.
    The size depends on f, so this does not work under `jit`.

    Args:
        f: A vectorised function. It may return leading batch axes, which share the basis.
        tol: The largest error, relative to the peak of each row. The default is 1e-12, or
            1e-5 in single precision.
        max_size: The largest size to try.
        near: Where the search for f's features is centred. It can miss one that is
            narrower than about 10⁻⁴ of its distance from here.

    Raises:
        ValueError: If f does not decay, or `tol` is out of reach.

    >>> basis, coeffs = jaxmt.approximate(lambda x: 1 / (4 + (x - 30) ** 2), tol=1e-4)
    >>> print(f"{basis.lam:.1f}")
    30.0+2.0j
    """
    require_callable(f, "f", "of x")
    max_size = integer(max_size, "max_size", 2, MalmquistTakenaka.max_size) // 2 * 2
    survey = _survey(f, float(parameter(near, "near", jnp.result_type(float))))
    eps = epsilon(survey.values.dtype)
    tol = (1e-12 if eps < 1e-10 else 1e-5) if tol is None else float(parameter(tol, "tol", float))
    if not 0 < tol < 1:
        raise ValueError(f"`tol` must lie between 0 and 1, but got {tol}.")
    real = not np.iscomplexobj(survey.values)
    if not survey.height.any():
        zero = MalmquistTakenaka(2, real=real)
        return zero, expand(zero, f)

    decays = survey.height[[0, -1]].max() < 1e-3
    lam, best = _locate(survey, decays), (math.inf, 0)
    for size in sorted({min(256 * 4**k, max_size) for k in range(9 if decays else 1)}):
        lam = _tune(f, survey, lam, size, tol) if size <= 4096 else lam
        basis = MalmquistTakenaka(size, lam, real=real)
        coeffs = expand(basis, f)
        error_of = _checker(f, survey, lam, basis, coeffs)
        best = min(best, (error_of(size), size))
        if best[0] <= tol and decays:
            low, high = 0, size // 2  # the least number of mode pairs that still passes
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if error_of(2 * middle) <= tol / 2 else (middle, high)
            return resize(basis, coeffs, 2 * high)

    if not decays:
        end = -int(survey.height[-1] > survey.height[0])
        reason = (
            f"does not decay: it is still {survey.height[end]:.2g} of its peak at "
            f"x = {survey.x[end]:.2g}. Subtract its limits first"
        )
    elif best[0] < 30 * eps * (1 + abs(lam.real / lam.imag)):
        reason = "is resolved down to rounding, and `tol` is smaller. Raise it, or the precision"
    else:
        reason = (
            "converges too slowly, as it does with an oscillating tail, a kink or features far "
            "apart. Raise `tol` or `max_size`"
        )
    raise ValueError(
        f"`f` {reason}. The best accuracy reached was {best[0]:.2g} at size {best[1]}, "
        f"for tol = {tol:g}."
    )


def _sample(f: Callable[[Array], Any], x: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(sample(f, "f", jnp.asarray(x)))


def _survey(f: Callable[[Array], Any], near: float) -> _Survey:
    """Scan all scales around `near`, then zoom in on the highest point."""
    dtype = jnp.result_type(float)
    decades = 30 if dtype == np.float64 else 18

    def scan(origin: float, pieces: int) -> tuple[np.ndarray, np.ndarray]:
        steps = np.logspace(-decades, decades, pieces * _BATCH)
        x = np.concatenate([origin - steps, origin + steps]).astype(dtype)
        return x, np.concatenate([_sample(f, piece) for piece in x.reshape(-1, _BATCH)], -1)

    def summary(x: np.ndarray, values: np.ndarray) -> _Survey:
        x, index = np.unique(x, return_index=True)
        values = values[..., index]
        # Overflow at scales that no node will reach is no fault. `expand` reports the rest.
        finite = np.isfinite(values).reshape(-1, len(x)).all(0)
        if not finite.any():
            raise ValueError("`f` is not finite at any x that was tried.")
        x, values = x[finite], values[..., finite]
        peak = abs(values).max(-1, keepdims=True)
        peak = np.where(peak > 0, peak, 1)
        return _Survey(x, values, peak, (abs(values) / peak).reshape(-1, len(x)).max(0, initial=0))

    coarse = summary(*scan(near, 8))
    coarse = coarse if coarse.height.any() else summary(*scan(near, 128))
    x, values = scan(float(coarse.x[coarse.height.argmax()]), 2)
    return summary(np.concatenate([coarse.x, x]), np.concatenate([coarse.values, values], -1))


def _locate(survey: _Survey, decays: bool) -> complex:
    """λ from the quartiles of |f|², which is exact for a single φ₀."""
    x = survey.x.astype(float)
    density = survey.height.astype(float) ** 2 / (1 if decays else 1 + x * x)
    energy = np.cumsum(density * np.gradient(x))
    low, middle, high = np.interp(np.array([0.25, 0.5, 0.75]) * energy[-1], energy, x)
    return complex(middle, max((high - low) / 2, abs(middle) * epsilon(survey.x.dtype)))


def _tune(
    f: Callable[[Array], Any], survey: _Survey, lam: complex, size: int, tol: float
) -> complex:
    """A pattern search for the λ that leaves the fewest coefficients above `tol`."""
    t = np.tan((np.arange(size) + 0.5 - size / 2) * (np.pi / size))
    floor = max(tol / 4, 4 * epsilon(survey.values.dtype))

    def cost(lam: complex) -> float:
        # Only the sizes of the coefficients matter, and NumPy has the least overhead.
        values = _sample(f, (lam.real + lam.imag * t).astype(survey.x.dtype)) / survey.peak
        if not np.isfinite(values).all():
            return math.inf
        energy = (abs(np.fft.fft(values * (1 - 1j * t))) ** 2).reshape(-1, size).sum(0)
        tails = np.cumsum((energy + energy[::-1])[: size // 2][::-1])
        if not 0 < tails[-1] < math.inf:
            return math.inf
        return float(np.log1p(tails / tails[-1] / floor**2).sum())

    stride, lowest = 1.0, cost(lam)
    for _ in range(200):
        shift = stride * lam.imag / 2
        trials = [
            lam + shift,
            lam - shift,
            *(complex(lam.real, lam.imag * 2**s) for s in (stride, -stride)),
        ]
        costs = [cost(trial) for trial in trials]
        if min(costs) < lowest - 1e-3:
            lowest, lam = min(costs), trials[int(np.argmin(costs))]
        elif (stride := stride / 2) < 1e-3 or (stride < 0.1 and lowest > 600):
            break
    return lam


def _checker(
    f: Callable[[Array], Any], survey: _Survey, lam: complex, basis: Basis, coeffs: Array
) -> Callable[[int], float]:
    """The error off the grid, as a function of how many coefficients are kept."""
    # Random points at the basis's own density, and scanned ones wherever f shows.
    t = np.random.default_rng(0).standard_cauchy(_BATCH)
    x = (lam.real + lam.imag * t).astype(survey.x.dtype)
    order = np.linspace(0, len(survey.x), _BATCH + 1).astype(int)
    highest = [a + survey.height[a : max(b, a + 1)].argmax() for a, b in itertools.pairwise(order)]
    values = np.concatenate([_sample(f, x), survey.values[..., highest]], -1)
    x = np.concatenate([x, survey.x[highest]])
    level = np.arange(basis.size) if basis.real else abs(2 * np.arange(basis.size) - basis.size + 1)

    def error(size: int) -> float:
        misfit = abs(np.asarray(evaluate(basis, np.where(level < size, coeffs, 0), x)) - values)
        return float(np.max(misfit / survey.peak, where=np.isfinite(values), initial=0))

    return error
