"""A heat map of a function on the plane."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt import plotting
from jaxmt.arguments.conversion import Data
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.tensor import arguments
from jaxmt.tensor.arguments import Bases
from jaxmt.tensor.evaluation import evaluate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 301


def _window(bases: Bases, field: np.ndarray) -> list[np.ndarray]:
    """Points along each axis, across the range where the function is visibly not zero."""
    x, y = (basis.cast(basis.dtype).survey_points() for basis in bases)
    x, y = (points[:: len(points) // 500] for points in (x, y))
    heights = np.nan_to_num(abs(np.asarray(evaluate(bases, field, (x[:, None], y)))))
    ranges = plotting.visible_range(x, heights.max(1)), plotting.visible_range(y, heights.max(0))
    return [np.linspace(low, high, _PIXELS) for low, high in ranges]


@for_tuples(plotting.plot)
@default_settings
def plot(
    basis: Bases,
    coeffs: Data | None = None,
    ax: "Axes | None" = None,
    *,
    x: Sequence[Data] | None = None,
    y: Data | None = None,
) -> "Axes":
    """Draw one function of two variables, or its modulus if it is complex."""
    bases = arguments.require_bases(basis, "plot", Basis)
    if len(bases) > 2:
        raise ValueError(
            "`plot` draws functions of one or two variables. For a slice through space, first "
            "evaluate one axis: `plot(basis[:2], evaluate(basis[2], coeffs, z))`."
        )
    if coeffs is None or y is not None:
        raise TypeError("Call `plot(basis, coeffs)`. To choose the points, add `x=(xs, ys)`.")
    (array,) = arguments.converted(bases, coeffs=coeffs)
    field = np.asarray(arguments.coefficients(bases, array, arguments.last_axes(bases)))
    if field.ndim > 2:
        raise ValueError(f"A heat map shows one function, but `coeffs` has shape {field.shape}.")
    given = _window(bases, field) if x is None else arguments.coordinates(bases, x).values()
    across, up = (np.unique(np.asarray(coordinate)) for coordinate in given)
    values = np.asarray(evaluate(bases, field, (across, up[:, None])))

    peak = np.nan_to_num(abs(values)).max()
    is_complex = abs(values.imag).max() > 1e-4 * peak
    shown = abs(values) if is_complex else values.real
    has_both_signs = min(shown.max(), -shown.min()) > 0.02 * peak
    style: dict[str, Any] = (
        {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak} if has_both_signs else {}
    )
    ax = plotting.axes_or_new(ax)
    mesh = ax.pcolormesh(across, up, shown, rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label="|f(x, y)|" if is_complex else "f(x, y)")
    is_oblong = not 1 / 3 < np.ptp(across) / max(np.ptp(up), 1e-300) < 3
    ax.set(xlabel="x", ylabel="y", aspect="auto" if is_oblong else "equal")
    return ax
