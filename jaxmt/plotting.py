"""Pictures of an expansion. They need Matplotlib, which is an extra."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmt.arguments.conversion import Data
from jaxmt.bases.basis import Basis
from jaxmt.transforms import evaluate, indices
from jaxmt.verb import coefficients, convert

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _axes(ax: "Axes | None") -> "Axes":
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


def _window(basis: Basis, rows: np.ndarray) -> np.ndarray:
    """Points across the range where the functions reach 2% of their largest value."""
    x = basis.cast(basis.dtype).survey_points()
    height = np.nan_to_num(abs(np.asarray(evaluate(basis, rows, x)))).max(0, initial=0)
    visible = np.flatnonzero(height >= 0.02 * height.max())
    low, high = x[max(visible[0] - 1, 0)], x[min(visible[-1] + 1, len(x) - 1)]
    return np.linspace(low - (high - low) / 5, high + (high - low) / 5, 2001)


def plot(basis: Basis, coeffs: Data, ax: "Axes | None" = None, *, x: Data | None = None) -> "Axes":
    """Draw each row's function, with any imaginary part dashed.

    Without `x`, the range is where the functions are visibly not zero.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> len(jaxmt.plot(basis, jaxmt.expand(basis, lambda x: jnp.exp(-(x**2)))).lines)
    1
    """
    rows = _rows(basis, coeffs)
    x = _window(basis, rows) if x is None else np.asarray(x).ravel()
    ax = _axes(ax)
    for values in np.asarray(evaluate(basis, rows, x)):
        (line,) = ax.plot(x, values.real)
        if abs(values.imag).max(initial=0) > 1e-4 * abs(values).max(initial=0):
            ax.plot(x, values.imag, "--", color=line.get_color())
    ax.set_xlabel("x")
    return ax


def plot_coefficients(basis: Basis, coeffs: Data, ax: "Axes | None" = None) -> "Axes":
    """Draw |cₙ| against n on a logarithmic scale, which shows how well f is resolved.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j)
    >>> jaxmt.plot_coefficients(basis, jaxmt.expand(basis, lambda x: 1 / (1 + x**2))).get_yscale()
    'log'
    """
    sizes = abs(_rows(basis, coeffs))
    ax = _axes(ax)
    ax.semilogy(indices(basis), np.where(sizes > 0, sizes, np.nan).T, ".", markersize=3)
    ax.set(xlabel="n", ylabel="|coefficient|")
    return ax
