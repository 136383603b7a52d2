"""Pictures of an expansion. They need Matplotlib, which is an extra."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmt.arguments.conversion import Data
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.fitting.prepare.arguments import check_samples
from jaxmt.fitting.report.lines import is_sum_of_lines
from jaxmt.fitting.report.values import background_at, each_line_at
from jaxmt.fitting.result import Fit
from jaxmt.operation import coefficients, convert
from jaxmt.transforms import evaluate, indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 2001


def axes_or_new(ax: "Axes | None") -> "Axes":
    """These axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: `pip install matplotlib`.") from error
    return pyplot.subplots()[1]


def _rows(basis: Basis, coeffs: Data) -> np.ndarray:
    (coeffs,) = convert(basis, coeffs=coeffs)
    return np.asarray(coefficients(basis, coeffs, -1)).reshape(-1, basis.size)


def visible_range(x: np.ndarray, height: np.ndarray) -> tuple[float, float]:
    """The range where the height reaches 2% of its largest value, with a margin."""
    visible = np.flatnonzero(height >= 0.02 * height.max())
    low = x[max(visible[0] - 1, 0)]
    high = x[min(visible[-1] + 1, len(x) - 1)]
    margin = (high - low) / 5
    return low - margin, high + margin


def _window(basis: Basis, rows: np.ndarray) -> np.ndarray:
    """Points across the range where the functions are visibly not zero."""
    x = basis.cast(basis.dtype).survey_points()
    height = np.nan_to_num(abs(np.asarray(evaluate(basis, rows, x)))).max(0, initial=0)
    return np.linspace(*visible_range(x, height), _CURVE_POINTS)


def _draw(ax: "Axes", x: np.ndarray, rows: np.ndarray, **style: Any) -> list[Any]:
    """Each row's real part, and its imaginary part dashed. Returns their colours."""
    colours = []
    for values in rows:
        (line,) = ax.plot(x, values.real, **style)
        if abs(values.imag).max(initial=0) > 1e-4 * abs(values).max(initial=0):
            ax.plot(x, values.imag, "--", color=line.get_color(), **style)
        colours.append(line.get_color())
    return colours


def _below(ax: "Axes") -> "Axes":
    """Give the lowest quarter of these axes to new ones."""
    if (spec := ax.get_subplotspec()) is None:
        return ax.inset_axes((0, -0.35, 1, 0.3), sharex=ax)
    grid = spec.subgridspec(2, 1, height_ratios=[3, 1])
    ax.set_subplotspec(grid[0])
    ax.tick_params(labelbottom=False)
    return ax.figure.add_subplot(grid[1], sharex=ax)


def _draw_parts(ax: "Axes", result: Fit, x: np.ndarray, colours: list[Any]) -> None:
    """The real part of each line, standing on the background, and that background."""
    background = background_at(result, x).real.reshape(-1, len(x))
    under = np.broadcast_to(background, (len(colours), len(x)))
    if is_sum_of_lines(result):
        for row, base, colour in zip(each_line_at(result, x), under, colours, strict=True):
            # The lines that `from_samples` chose need not be physical, so they stay faint.
            own_colours = len(colours) == 1 and result.basis.is_lines
            style: Any = {} if own_colours else {"color": colour, "alpha": 0.25}
            for values in row.real if len(row) > 1 else ():  # a single line is the fit itself
                ax.plot(x, base + values, linewidth=0.8, zorder=2.5, **style)
    if result.background is not None:
        ax.plot(x, under.T, ":", color="0.2", linewidth=1, zorder=2.5)


def _observed(result: Fit, x: Data | None, y: Data | None) -> tuple[np.ndarray, np.ndarray]:
    """The points of a fit's data, and its values in rows, with NaN where one has no weight."""
    if x is not None and y is not None:
        data = check_samples(result.basis, x, y, axis=result.axis).data.observations
    elif y is None and result.data is not None:
        data = result.data
    else:
        raise ValueError("A `Fit` that was traced or stored has no data. Pass both `x=` and `y=`.")
    points, values, weights = map(np.asarray, data)
    missing = complex(np.nan, np.nan) if np.iscomplexobj(values) else np.nan
    return points, np.where(weights > 0, values, missing).reshape(-1, len(points))


def _draw_dots(ax: "Axes", points: np.ndarray, rows: np.ndarray, colours: list[Any]) -> None:
    """Each row's real part as dots, and its imaginary part as crosses."""
    grey = "0.45" if len(points) < 500 else "0.7"  # dense dots would hide the curve
    for row, colour in zip(rows, colours, strict=True):
        style: dict[str, Any] = {
            "color": colour if len(rows) > 1 else grey,
            "markersize": 7 if len(points) < 100 else 3,
            "alpha": 0.6,
        }
        ax.plot(points, row.real, ".", **style)
        if np.iscomplexobj(rows):
            ax.plot(points, row.imag, "x", **style)


def _plot_fit(result: Fit, ax: "Axes | None", x: Data | None, y: Data | None) -> "Axes":
    if result.basis.is_stack:
        raise ValueError("This is a stack of fits. Pick one: `jax.tree.map(lambda a: a[0], fits)`.")
    points, values = _observed(result, x, y)
    used = points[np.isfinite(values).any(0) & np.isfinite(points)]
    spans_decades = used.min() > 0 and used.max() > 1e3 * used.min()
    if x is not None and y is None:
        fine = np.sort(np.asarray(x).ravel())
    else:
        spaced = np.geomspace if spans_decades else np.linspace
        fine = np.union1d(spaced(used.min(), used.max(), _CURVE_POINTS), used)

    def model(x: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.asarray(result.predict(x)), result.axis, -1).reshape(-1, len(x))

    ax = axes_or_new(ax)
    lower = _below(ax)
    colours = _draw(ax, fine, model(fine), zorder=3)
    _draw_dots(ax, points, values, colours)
    _draw_dots(lower, points, values - model(points), colours)

    # Large lines that cancel must not squeeze the data. So the top stays, and the bottom may fall
    # by half the range.
    bottom, top = ax.get_ylim()
    _draw_parts(ax, result, fine, colours)
    lowest = max(ax.get_ylim()[0], bottom - (top - bottom) / 2)
    ax.set_ylim(min(bottom, lowest), top)

    lower.axhline(0, color="0.2", linewidth=0.6)
    lower.set(xlabel="x", ylabel="residual", xscale="log" if spans_decades else "linear")
    ax.set_ylabel("y")
    return ax


@takes_tuples
@default_settings
def plot(
    basis: Basis | Fit,
    coeffs: Data | None = None,
    ax: "Axes | None" = None,
    *,
    x: Data | None = None,
    y: Data | None = None,
) -> "Axes":
    """Draw each row's function, with any imaginary part dashed.

    `plot(result)` draws a `Fit` with its data, its background dotted and each of its lines on
    that, and the residual in new axes below.

    A tuple of two bases gives a heat map of one function, or of its modulus if it is complex.
    `x` is then a pair of vectors.

    Args:
        basis: A basis, or a `Fit`.
        coeffs: With a basis, its coefficients, of shape (..., size).
        ax: The Matplotlib axes to draw on. By default, those of a new figure.
        x: The points to draw at. By default, they cover the range where the functions are visibly
            not zero, or that of a fit's data.
        y: The values of a fit's data at `x`. A `Fit` that was traced or stored needs them.

    Returns:
        The axes.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> len(jaxmt.plot(basis, jaxmt.expand(basis, lambda x: jnp.exp(-(x**2)))).lines)
    1
    """
    if isinstance(basis, Fit):
        if coeffs is not None:
            raise TypeError("A `Fit` has its own coefficients. Name the rest: `ax=`, `x=`, `y=`.")
        return _plot_fit(basis, ax, x, y)
    if coeffs is None or y is not None:
        raise TypeError("Call `plot(basis, coeffs)`, or `plot(result)` for a `Fit` and its data.")
    rows = _rows(basis, coeffs)
    x = _window(basis, rows) if x is None else np.asarray(x).ravel()
    ax = axes_or_new(ax)
    _draw(ax, x, np.asarray(evaluate(basis, rows, x)))
    ax.set(xlabel="x", ylabel=ax.get_ylabel() or "f(x)")
    return ax


@default_settings
def plot_coefficients(basis: Basis, coeffs: Data, ax: "Axes | None" = None) -> "Axes":
    """Draw |cₙ| against n on a logarithmic scale, which shows how well f is resolved.

    Args:
        basis: Any basis.
        coeffs: Coefficients, of shape (..., size).
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j)
    >>> jaxmt.plot_coefficients(basis, jaxmt.expand(basis, lambda x: 1 / (1 + x**2))).get_yscale()
    'log'
    """
    sizes = abs(_rows(basis, coeffs))
    ax = axes_or_new(ax)
    ax.semilogy(indices(basis), np.where(sizes > 0, sizes, np.nan).T, ".", markersize=3)
    ax.set(xlabel="n", ylabel="|coefficient|")
    return ax
