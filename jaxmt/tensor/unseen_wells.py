"""The survey of `eigenstates` in several dimensions: what the nodes miss of the potential."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmt.equations.eigenproblem import States
from jaxmt.kernels.arrays import epsilon
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import Bases
from jaxmt.tensor.grids import survey_points
from jaxmt.transforms import basis_functions

_MOST_WELLS = 8

Sampler = Callable[..., Any]
"""Takes a grid, and returns a field."""


class Well(NamedTuple):
    """An upper bound on a level that was not found, and the point where its state lies."""

    level: float
    point: np.ndarray


def _values(bases: Bases, coeffs: np.ndarray, vectors: list[np.ndarray]) -> np.ndarray:
    """Series on a grid, on the host."""
    for basis, x in zip(bases, vectors, strict=True):
        functions = np.asarray(basis_functions(basis, x.astype(basis.dtype)))
        coeffs = np.tensordot(coeffs, functions, (-len(bases), 1))  # which puts the new axis last
    return coeffs


def _sampled(function: Sampler, vectors: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    grid = arguments.as_grid([jax.device_put(x.astype(dtype)) for x in vectors])
    return np.asarray(function(*grid), float)


def examine(
    potential: Sampler,
    kinetic: Sampler,
    bases: Bases,
    states: States,
    means: np.ndarray,
    least: float,
) -> tuple[np.ndarray, Well]:
    """From V at all scales: how far each state's mean of V is off, and a level that is missing.

    Args:
        potential: V.
        kinetic: The kinetic energy as a function of the frequencies.
        bases: They are `cast`.
        states: Those that were found.
        means: Their means of V at the nodes.
        least: A bound below the kinetic energy.
    """
    dtype = bases[0].dtype
    points = survey_points(bases)
    values = _sampled(potential, points, dtype)
    volumes = np.asarray(axiswise.outer([np.gradient(x.astype(float)) for x in points]))
    energies, coeffs, errors = map(np.asarray, states)

    def missed(k: int) -> float:
        density = abs(_values(bases, coeffs[k], points)) ** 2
        # V does not count where a state is lost in its own error.
        noise = 10 * errors[k] + 1e3 * epsilon(dtype)
        felt = (density > noise**2 * density.max()) & ~np.isnan(values)
        terms = density[felt] * (values[felt] - means[k]) * volumes[felt]
        scale = energies[k] - means[k] - least + abs(terms).sum()
        rounding = 16 * epsilon(dtype) * abs(means[k])
        return np.nan_to_num(max(abs(terms.sum()) - rounding, 0) / scale, nan=1)

    with np.errstate(all="ignore"):
        depths = np.nan_to_num(energies[-1] - least - values).clip(0, 1e30)
        trials = _trials(points, depths, volumes)
        wells = [_bound(potential, kinetic, bases, states, least, *trial) for trial in trials]
        lowest = min(wells, key=lambda well: well.level, default=Well(np.inf, np.zeros(len(bases))))
        return np.array([missed(k) for k in range(len(coeffs))]), lowest


def _trials(
    points: list[np.ndarray], depths: np.ndarray, volumes: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Centres and widths of Gaussians, in each region that the highest state could reach."""
    from scipy import ndimage  # here, since it would slow every import of jaxmt

    labels, count = ndimage.label(depths > 0)
    # A region holds about as many levels as its volume in phase space.
    phase_volumes = np.bincount(labels.ravel(), (depths ** (depths.ndim / 2) * volumes).ravel())
    boxes = ndimage.find_objects(labels)
    for label in np.argsort(-phase_volumes[1 : count + 1])[:_MOST_WELLS]:
        box = boxes[label]
        inside = np.where(labels[box] == label + 1, depths[box], 0)
        is_deepest = inside >= (1 - 1e-6) * inside.max()
        center, extent = [], []
        for x, cut, index in zip(points, box, np.nonzero(is_deepest), strict=True):
            center.append(x[cut][index[len(index) // 2]])
            extent.append(x[min(cut.stop, len(x) - 1)] - x[max(cut.start - 1, 0)])
        for fraction in 2 ** -np.arange(1, 6, 0.5):
            yield np.array(center, float), fraction * np.array(extent, float)


def _bound(
    potential: Sampler,
    kinetic: Sampler,
    bases: Bases,
    states: States,
    least: float,
    center: np.ndarray,
    widths: np.ndarray,
) -> Well:
    """The bound from one Gaussian, which is ∞ if it shows nothing.

    By the min–max principle, what is left of it beside the states has at least the next energy.
    """
    dtype = bases[0].dtype
    energies = np.asarray(states.energies, float)
    # Along each axis, the density of the Gaussian is exp(−t²), and that of its frequencies too.
    t = np.linspace(-4.5, 4.5, 24)
    density = np.asarray(axiswise.outer([np.exp(-t * t) / np.exp(-t * t).sum()] * len(bases)))
    where = [middle + width * t for middle, width in zip(center, widths, strict=True)]
    try:
        motion = (_sampled(kinetic, [t / width for width in widths], dtype) * density).sum()
    except ValueError:  # such as a table that refuses to extrapolate
        return Well(np.inf, center)
    trial = motion + (_sampled(potential, where, dtype) * density).sum()
    if not trial < energies[-1] - 1e-3 * (motion - least) - 16 * epsilon(dtype) * abs(trial):
        return Well(np.inf, center)

    values = _values(bases, np.asarray(states.coeffs), where)
    products = (values * np.sqrt(density)).sum(arguments.last_axes(bases))
    overlaps = abs(products) ** 2 * math.prod(widths * (t[1] - t[0]))
    rest = 1 - overlaps.sum()
    # Where the states make up most of the Gaussian, the difference would be mostly their error.
    return Well((trial - energies @ overlaps) / rest if rest > 0.9 else np.inf, center)
