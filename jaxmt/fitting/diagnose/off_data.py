"""How much of a fitted function lies where the data do not account for it. This runs in NumPy."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.fitting.diagnose.spikes import has_few_modes
from jaxmt.fitting.prepare.samples import slowest_decay
from jaxmt.fitting.records import Observations
from jaxmt.fitting.report.residuals import row_groups
from jaxmt.kernels.arrays import in_numpy, is_readable, quotient
from jaxmt.kernels.residues import Poles
from jaxmt.transforms import synthesize

SMALL_FRACTION = 0.1
"""The `weight_off_data` up to which a function counts as known from its data."""

_FOR_A_MODEL = 30
"""The same for a few lines. They are a model that the user vouches for, away from the data too."""

_MAX_POINTS = 2**15
"""A longer table is thinned to about this many points."""


class Quadrature(NamedTuple):
    """Nodes and weights that resolve a function on the whole line."""

    nodes: np.ndarray
    weights: np.ndarray


def quadrature_for_lines(poles: Poles) -> Quadrature:
    """Nodes that follow each line out to 80 half-widths."""
    t = np.tan(np.linspace(-np.pi, np.pi, 257)[1::2] / 2)
    nodes = np.unique(poles.center[:, None] + poles.scale[:, None] * t)
    return Quadrature(nodes, np.gradient(nodes) if len(nodes) > 1 else 0 * nodes)


def weight_off_data(
    x: np.ndarray, y: np.ndarray, quadrature: Quadrature, values: np.ndarray, decay: float = 1.0
) -> np.ndarray:
    """For each row, the ∫|f| that the data do not account for, over the ∫|y| that they show.

    Between samples, the data account for twice the largest of the four nearest. Beyond an end,
    they account for the slowest tail that a line inside could have.

    Args:
        x: Ascending and finite.
        y: The data there, less any background, of shape (rows, points).
        quadrature: A rule that resolves f.
        values: f at its nodes.
        decay: The power of 1/x with which that tail falls.
    """
    peaks = abs(y).max(-1, keepdims=True)
    y = quotient(abs(y), peaks)
    values = quotient(abs(values), peaks)

    nearest = np.searchsorted(x, quadrature.nodes)[:, None] + np.arange(-2, 2)
    between = 2 * y[..., nearest.clip(0, len(x) - 1)].max(-1)

    # The level at each end is the rms of the outermost fiftieth of the points.
    count = len(x) // 50 + 1
    at_low_end = (y[:, :count] ** 2).mean(-1, keepdims=True) ** 0.5
    at_high_end = (y[:, -count:] ** 2).mean(-1, keepdims=True) ** 0.5
    u = (2 * quadrature.nodes - x[0] - x[-1]) / (x[-1] - x[0])
    beyond = np.where(u < 0, at_low_end, at_high_end) / np.maximum(abs(u), 1) ** decay

    excess = np.maximum(values - np.where(abs(u) > 1, beyond, between), 0)
    return quotient(excess @ quadrature.weights, np.trapezoid(y, x))


def warn_if_off_data(
    basis: Basis, data: Observations, quadrature: Quadrature, values: np.ndarray
) -> None:
    """Warn if a function with these values at the nodes has its weight where there are no data."""
    x, y, weights = map(np.asarray, data)
    y = y.reshape(-1, len(x))
    values = values.reshape(-1, len(quadrature.nodes))
    decay = float(slowest_decay(in_numpy(basis)))
    fractions = [0.0]
    for rows, points in row_groups(x, weights):
        stride = len(points) // _MAX_POINTS + 1
        points = np.append(points[:-1:stride], points[-1:])
        if len(points) and x[points[-1]] > x[points[0]]:
            own_x, own_y = in_numpy((x[points], y[rows, points]))
            fractions.extend(weight_off_data(own_x, own_y, quadrature, values[rows], decay))

    fraction = np.nanmax(fractions)
    if fraction > (_FOR_A_MODEL if has_few_modes(basis) else SMALL_FRACTION):
        warn(
            f"The fit has {fraction:.2g} times as much weight off the data as on them, so its "
            "integral and its Hilbert transform are a guess. Leave `smoothing` out and use a basis "
            "that resolves the data, or pass a `background`, or let `from_samples` choose."
        )


def check_expansion(basis: Basis, coeffs: Array, data: Observations, axis: int) -> None:
    """`warn_if_off_data` for a concrete expansion, by its values at the basis's own nodes."""
    if not (isinstance(basis, Orthonormal) and is_readable(basis, coeffs, data) and data.y.size):
        return
    sampled = _at_nodes(basis, coeffs, axis)
    if is_readable(sampled):  # which it is not inside `jit`, even for concrete arguments
        nodes, weights, values = in_numpy(sampled)
        warn_if_off_data(basis, data, Quadrature(nodes, weights), values)


@functools.partial(jax.jit, static_argnums=2)
def _at_nodes(basis: Orthonormal, coeffs: Array, axis: int) -> tuple[Array, Array, Array]:
    values = jnp.moveaxis(abs(synthesize(basis, coeffs, axis)), axis, -1)
    nodes, weights = basis.cast(values.dtype).rule()
    return nodes, weights, values
