"""Between a user's measurements and the real rows that the search for lines works on."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxmt.bases.multi_pole import MultiPole
from jaxmt.kernels.arrays import complex_dtype, in_numpy, interleave
from jaxmt.kernels.residues import modes_of_lines
from jaxmt.lines.count import Found, levelled
from jaxmt.lines.model import complex_heights
from jaxmt.lines.scatter import Changes, scatter
from jaxmt.lines.table import Polynomials, Table, tabulate
from jaxmt.measurements.result import Covariance, Fit
from jaxmt.measurements.samples import Samples


class Measurements:
    """The used points in ascending order, and each row over its peak, in double precision.

    A `side` is the sign of σ for causal data, and None for others. Complex data are then two rows.
    """

    def __init__(self, data: Samples, mirror: int, degree: int | None) -> None:
        x, y, weights = map(np.asarray, data[:3])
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
        self.weights, self.sigma = weights / self.heaviest, in_numpy(data.noise)
        self._tables: dict[int | None, tuple[Table, Polynomials | None]] = {}

    @property
    def samples(self) -> Samples:
        """The same as data on the host."""
        parts: Any = self.x, self.y, self.weights, None
        return Samples(*parts)

    def table(self, side: int | None) -> tuple[Table, Polynomials | None]:
        """The data for the search. Each side's is built once."""
        if side not in self._tables:
            self._tables[side] = tabulate(self.samples, self.degree, side, self.mirror)
        return self._tables[side]

    def unexplained(self, found: Found) -> float:
        """The norm of the residual over that of the data less their background."""
        return math.sqrt(found.misfit.sum() / max((self.table(1)[0].rows ** 2).sum(), 1e-300))

    def _joined(self, parts: Any, side: int | None) -> Any:
        """Rows of y from real rows along axis −2, two of which may hold a complex one."""
        if side is None and np.iscomplexobj(self.y):
            real, imag = np.split(parts, 2, -2)
            return real + 1j * imag
        return parts

    def _with_images(self, poles: Any, heights: Any, side: int | None) -> tuple[Any, Any]:
        """All poles on their side of the axis, and their heights. This is linear."""
        if self.mirror:
            poles = np.concatenate([poles, poles * np.c_[[-1, 1]]], -1)
            heights = np.concatenate([heights, self.mirror * heights.conj()], -1)
        return (poles * np.c_[[1, -1]], heights.conj()) if side == -1 else (poles, heights)

    def _coeffs(self, modes: Any, side: int | None) -> Any:
        """From each real row's first round of modes, with two spare rounds."""
        modes = np.concatenate([modes, 0 * modes, 0 * modes], -1)
        if side:
            return modes
        if not np.iscomplexobj(self.y):
            return interleave(modes.real, -modes.imag) / math.sqrt(2)
        a, b = np.split(modes, 2, -2)  # f = Re a + i·Re b, and conj φₙ = i·φ₋ₙ₋₁.
        return np.concatenate([1j * (a - 1j * b).conj()[..., ::-1], a + 1j * b], -1) / 2

    def _changes(self, found: Found, side: int | None) -> Changes:
        """The scatter of one row's lines. Both parts of complex data have the same noise."""
        misfit = np.full_like(found.misfit, found.misfit.mean())
        level, terms, unit = levelled(self.table(side)[0], found.poles, misfit)
        unit, to_table = unit.flat[0], self.peak.flat[0] * self.heaviest.flat[0] ** 0.5
        sigma = None if self.sigma is None else self.sigma / to_table / unit
        noise = (found.residual**2).sum() / unit**2, sigma
        moves, more = scatter(
            level, terms, found.poles, found.heights[0] / unit, self.samples, noise
        )
        return Changes(moves, more * unit)

    def result(
        self, found: Found, side: int | None, errors: bool, dtype: np.dtype, axis: int
    ) -> Fit[MultiPole]:
        """The lines as an expansion in the precision of `dtype`, and the background, in NumPy."""
        (table, polynomials), converged = self.table(side), found.poles.size > 0
        if not converged:  # A basis needs a pole, so take one as wide as the table.
            low, high = self.x[0], self.x[-1]
            poles = np.c_[[(low + high) / 2, (high - low) / 2]]
            found = found._replace(
                poles=poles, heights=np.pad(found.heights, [(0, 0)] * 2 + [(2, 0)])
            )
        count = found.poles.shape[1]

        def lines(poles: Any, heights: Any) -> tuple[Any, Any]:
            """In order of their centres."""
            poles, heights = self._with_images(poles, complex_heights(table, heights, count), side)
            return poles[..., order], heights[..., order]

        def polynomial(terms: Any) -> Any:
            return self._joined(terms.conj() if side == -1 else terms, side)

        order = np.argsort(self._with_images(found.poles, found.heights, side)[0][0], kind="stable")
        poles, heights = lines(found.poles.astype(dtype).astype(float), found.heights)
        coeffs = self._coeffs(modes_of_lines(poles, heights), side) * self.peak
        coeffs = np.moveaxis(coeffs.reshape(*self.batch, -1), -1, axis)
        lam = (poles[0] + 1j * poles[1]).astype(complex_dtype(dtype))
        real = not np.iscomplexobj(self.y)
        basis = MultiPole(coeffs.shape[axis], lam, real=real, causal=bool(side))

        extras: dict[str, Any] = {"axis": axis}
        if polynomials:
            terms = polynomial(polynomials.coeffs(found.heights[..., 2 * count :])) * self.peak
            extras["background"] = dataclasses.replace(
                polynomials.blank, coeffs=terms.reshape(*self.batch, -1), axis=axis
            )
        if errors:
            changes = self._changes(found, side)
            moves, more = lines(*changes)
            modes = modes_of_lines(poles, more) + modes_of_lines(poles, heights[0], moves[:, None])
            parts = [self._coeffs(modes, side)]
            if polynomials:
                parts.append(polynomial(polynomials.change(changes.heights[..., 2 * count :])))
            leaves = {"center": moves[:, 0], "scale": moves[:, 1]}
            extras["covariance"] = Covariance(leaves, np.dstack(parts)[:, 0] * self.peak[0, 0])

        squares = (found.residual**2).sum(-1).reshape(len(self.y), -1, self.y.shape[1]).sum(1)
        units = self.peak[..., 0] * self.heaviest**0.5 / (1 if self.sigma is None else self.sigma)
        loss = (squares * units**2).sum()
        with np.errstate(over="ignore"):
            numbers: Any = basis, coeffs, loss, np.bool_(converged)
            return in_numpy(Fit(*numbers).with_extras(**extras), dtype)

    def lines(self, found: Found, side: int | None, x: Any) -> Any:
        """Each row's sum of lines at x, over its peak."""
        heights = complex_heights(self.table(side)[0], found.heights, found.poles.shape[1])
        poles, heights = self._with_images(found.poles, heights, side)
        values = heights @ (1 / (1 - 1j * (x - poles[0][:, None]) / poles[1][:, None]))
        return (values if side else self._joined(values.real, side)).reshape(-1, len(x))
