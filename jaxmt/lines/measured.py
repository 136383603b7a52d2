"""Between a user's measurements and the real rows that the search for lines works on."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxmt.bases.multi_pole import MultiPole
from jaxmt.kernels.arrays import cast, powers_of_i
from jaxmt.lines.count import Found
from jaxmt.lines.model import complex_heights
from jaxmt.lines.table import Polynomials, Table, tabulate
from jaxmt.measurements.result import Fit
from jaxmt.measurements.samples import Samples


class Measurements:
    """The used points in ascending order, and each row over its peak, in double precision.

    A `side` is the sign of σ for causal data, and None for others. Complex data are then two rows.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, mirror: int, degree: int | None
    ) -> None:
        groups, self.batch = math.prod(weights.shape[:-1]), y.shape[:-1]
        self.mirror, self.degree = mirror, degree
        weights = weights.reshape(groups, len(x)).astype(float)
        order = np.flatnonzero(weights.any(0))
        order = order[np.argsort(x[order], kind="stable")]
        self.x, weights = x[order].astype(float), weights[:, order]
        if np.isinf(self.x).any():
            raise ValueError("`x` must be finite wherever the weight is not 0.")
        if mirror and (self.x < 0).any():
            raise ValueError(f"`parity` needs a table on x ≥ 0, but `x` reaches {self.x[0]:g}.")
        needed = 6 + (degree or 0)
        if (points := min(len({*self.x[row > 0]}) for row in weights) if y.size else 0) < needed:
            raise ValueError(
                f"`from_samples` needs at least {needed} distinct points whose weight is not 0, "
                f"but got {points}."
            )
        y = np.where(weights[:, None] > 0, y.reshape(groups, -1, len(x))[..., order], 0)
        y = y.astype(np.result_type(y, float))
        self.peak = np.where(y.any(-1), abs(y).max(-1), 1)[..., None]
        self.y, self.heaviest = y / self.peak, weights.max(-1, keepdims=True)
        self.root = np.sqrt(weights / self.heaviest)

    def table(self, side: int | None) -> tuple[Table, Polynomials | None]:
        """The data for the search."""
        data: Any = self.x, self.y, self.root**2, None
        return tabulate(Samples(*data), self.degree, side, self.mirror)

    def unexplained(self, found: Found) -> float:
        """The norm of the residual over that of the data less their background."""
        return math.sqrt(found.misfit.sum() / max((self.table(1)[0].rows ** 2).sum(), 1e-300))

    def decays(self, found: Found) -> bool:
        """False if a row levels off at an end, or fails to fall at both, well above its noise."""
        noise = np.sqrt(found.misfit.reshape(len(self.y), -1, self.y.shape[1]).sum(1) / len(self.x))
        # With parity the range is mirrored, so the bands are those of the upper end alone.
        inward = [(self.x[-1] - self.x), (self.x - self.x[0])][: 2 - abs(self.mirror)]
        stays, level = [], []
        for depth in np.array(inward) / np.ptp(self.x):
            bands = [(depth <= 0.08), (depth > 0.16) & (depth <= 0.3)]
            weights = np.array(bands)[:, None, None] * self.root[:, None] ** 2
            total = np.maximum(weights.sum(-1), 1e-300)
            outer, inner = (weights * self.y).sum(-1) / total
            clear = abs(outer) > np.maximum(0.01, 5 * noise / np.sqrt(total[0]))
            stays.append(clear & (abs(outer) > 0.7 * abs(inner)))
            level.append(clear & (abs(outer - inner) < 0.1 * abs(outer)))
        return not (np.any(level) or (len(stays) == 2 and (stays[0] & stays[1]).any()))

    def _lines(self, found: Found, side: int | None) -> tuple[np.ndarray, np.ndarray]:
        """All poles in order of their centres, and the complex heights of each real row."""
        lam = found.poles[0] + 1j * found.poles[1]
        heights = np.asarray(complex_heights(found.heights, len(lam)))
        if not len(lam):  # A basis needs a pole, so take one as wide as the table.
            low, high = -self.x[-1] if self.mirror else self.x[0], self.x[-1]
            lam, heights = np.array([low + (1 + 1j) * (high - low) / 2]), heights.sum(-1)[..., None]
        elif self.mirror:
            lam = np.append(lam, -lam.conj())
            heights = np.dstack([heights, self.mirror * heights.conj()])
        order = np.argsort(lam.real, kind="stable")
        lam, heights = lam[order], heights[..., order]
        return (lam.conj(), heights.conj()) if side == -1 else (lam, heights)

    def _in_rows_of_y(self, parts: np.ndarray) -> np.ndarray:
        return parts.reshape(*self.batch, -1) * self.peak.reshape(*self.batch, 1)

    def result(self, found: Found, side: int | None, dtype: np.dtype, axis: int) -> Fit[MultiPole]:
        """The lines as an expansion in the precision of `dtype`, and the background."""
        lam, heights = self._lines(found, side)
        lam, real = lam.astype(np.result_type(dtype, np.complex64)), not np.iscomplexobj(self.y)
        modes = np.pad(_modes(lam.astype(complex), heights), [(0, 0), (0, 0), (0, 2 * len(lam))])
        if real:
            coeffs = np.stack([modes.real, -modes.imag], -1) / math.sqrt(2)
        elif side:
            coeffs = modes
        else:  # f = Re a + i·Re b, and conj φₙ = i·φ₋ₙ₋₁.
            a, b = np.split(modes, 2, 1)
            coeffs = np.dstack([1j * (a - 1j * b).conj()[..., ::-1], a + 1j * b]) / 2
        coeffs = np.moveaxis(self._in_rows_of_y(coeffs), -1, axis)

        squares = found.squares.reshape(len(self.y), -1, self.y.shape[1]).sum(1)
        loss = (squares * self.peak[..., 0] ** 2 * self.heaviest).sum()
        basis = MultiPole(coeffs.shape[axis], lam, real=real, causal=bool(side))
        with np.errstate(over="ignore"):
            numbers = cast(coeffs, dtype), cast(np.asarray(loss), dtype)
        result = Fit(basis, *numbers, jax.device_put(np.bool_(found.poles.size > 0)))
        return result.with_extras(**self._background(found, side, dtype, axis))

    def _background(self, found: Found, side: int | None, dtype: np.dtype, axis: int) -> dict:
        if not (polynomials := self.table(side)[1]):
            return {}
        terms: Any = np.asarray(polynomials.coeffs(found.heights[..., found.poles.size :]))
        if side is None and np.iscomplexobj(self.y):
            terms = np.split(terms, 2, 1)[0] + 1j * np.split(terms, 2, 1)[1]
        terms = self._in_rows_of_y(terms.conj() if side == -1 else terms)
        background = dataclasses.replace(polynomials.blank, coeffs=terms, axis=axis)
        return {"background": jax.tree.map(lambda leaf: cast(np.asarray(leaf), dtype), background)}


def _modes(poles: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """A line is a reproducing kernel: its share of φₙ is 2π|σ| times conj φₙ at its λ."""
    lines = poles.imag[:, None] / (poles.imag[:, None] - 1j * (poles - poles.real[:, None]))
    before, widths = (
        np.cumprod(np.vstack([np.ones(len(poles)), 2 * lines[:-1] - 1]), 0),
        abs(poles.imag),
    )
    functions = before * lines * (powers_of_i(np.arange(len(poles)), np) / np.sqrt(widths))[:, None]
    return (2 * math.sqrt(math.pi) * widths * heights) @ functions.conj().T
