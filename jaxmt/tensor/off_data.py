"""How much of a function that was fitted in several dimensions lies away from its data."""

import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn
from jaxmt.fitting.diagnose.off_data import SMALL_FRACTION
from jaxmt.fitting.records import Observations
from jaxmt.kernels.arrays import in_numpy, is_readable, quotient
from jaxmt.tensor import transforms
from jaxmt.tensor.arguments import Bases

_MAX_POINTS = 2**15  # More are thinned to about this many.
_MAX_ROWS = 64  # The same for a batch.


def _weight_off_data(
    x: np.ndarray, y: np.ndarray, nodes: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> float:
    """The ∫|f|² that the data do not account for, over the rest. Points are columns.

    As on the line, the data account for twice the largest of a few nearest samples, and beyond
    their box for a tail like 1/x along each axis. Such a tail has a finite ∫|f|², but no ∫|f|.
    """
    from scipy.spatial import KDTree  # here, since it would slow every import of jaxmt

    low, high = x.min(1, keepdims=True), x.max(1, keepdims=True)
    radius = np.where(high > low, (high - low) / 2, 1)
    u = (nodes - (high + low) / 2) / radius
    tree = KDTree(((x - (high + low) / 2) / radius).T)
    _, nearest = tree.query(u.clip(-1, 1).T, [*range(1, min(4 ** len(x), len(y)) + 1)])
    allowed = 2 * y[nearest].max(-1) / np.maximum(abs(u), 1).prod(0)
    excess = np.maximum(values - allowed, 0)
    return float(quotient(excess**2 @ weights, (values - excess) ** 2 @ weights))


def check(bases: Bases, coeffs: Array, data: Observations) -> None:
    """Warn if a concrete expansion has its weight where there are no data."""
    sampled = (
        transforms.nodes(bases),
        transforms.weights(bases),
        transforms.synthesize(bases, coeffs),
    )
    if not (is_readable(sampled) and data.y.size):  # It is traced inside `jit`, even if concrete.
        return
    grid, volumes, values = in_numpy(sampled)
    nodes = np.reshape(np.broadcast_arrays(*grid), (len(bases), -1))
    x, y, weights = in_numpy(data)
    is_used = (np.broadcast_to(weights, y.shape) > 0) & np.isfinite(x).all(0)
    y, is_used = (array.reshape(-1, x.shape[1]) for array in (abs(y), is_used))
    values = abs(values).reshape(len(y), -1)

    fractions = [0.0]
    for row in range(0, len(y), len(y) // _MAX_ROWS + 1):
        points = np.flatnonzero(is_used[row])
        points = points[:: len(points) // _MAX_POINTS + 1]
        peak = y[row, points].max(initial=0)
        if peak > 0 and np.isfinite(nodes).all():
            heights = y[row, points] / peak, nodes, abs(volumes).ravel(), values[row] / peak
            fractions.append(_weight_off_data(x[:, points], *heights))
    fraction = np.nanmax(fractions) ** 0.5
    if fraction > SMALL_FRACTION:
        warn(
            f"The fit has {fraction:.2g} times as much of its norm off the data as on them, so it "
            "is a guess there. Leave `smoothing` out, and use bases that resolve the data."
        )
