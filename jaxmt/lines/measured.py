"""Between a user's measurements and the real rows that the search for lines works on."""

import math

import jax.numpy as jnp
import numpy as np

from jaxmt.bases.multi_pole import MultiPole
from jaxmt.kernels.arrays import cast, powers_of_i
from jaxmt.lines.count import Found
from jaxmt.lines.model import Table
from jaxmt.measurements.background import Background, chebyshev
from jaxmt.measurements.result import Fit


class Measurements:
    """The used points in ascending order, and each row over its peak, in double precision.

    A `side` is the sign of σ for causal data, and 0 for others. Complex data are then two rows.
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
        low, high = -self.x[-1] if mirror else self.x[0], self.x[-1]
        self.middle, self.radius = low + (high - low) / 2, (high - low) / 2

    def _polynomials(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The background's functions at x, and their Chebyshev coefficients."""
        units = np.eye(0 if self.degree is None else self.degree + 1)
        signs = (-1) ** np.arange(len(units)) * self.mirror
        coeffs = (
            np.vstack([units[signs >= 0], 1j * units[signs <= 0]]) if side else units[signs >= 0]
        )
        terms = chebyshev((self.x - self.middle) / self.radius, len(units))[:-1]
        return coeffs @ terms, coeffs

    def _real_rows(self, values: np.ndarray, side: int) -> np.ndarray:
        if side:
            return np.concatenate([values.real, side * values.imag], -1)
        return np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values

    def table(self, side: int) -> Table:
        """The data for the search."""
        root = np.tile(self.root, 1 + abs(side))
        fixed = self._real_rows(self._polynomials(side)[0][None], side) * root[:, None]
        fixed = np.linalg.qr(fixed.swapaxes(1, 2))[0].swapaxes(1, 2)
        rows = self._real_rows(self.y, side) * root[:, None]
        for _ in range(2):  # The background may be far the larger.
            rows = rows - rows @ fixed.swapaxes(1, 2) @ fixed
        return Table(self.x, root, rows, fixed, self.mirror)

    def unexplained(self, found: Found) -> float:
        """The norm of the residual over that of the data less their background."""
        return math.sqrt(found.misfit.sum() / max((self.table(1).rows ** 2).sum(), 1e-300))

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

    def _lines(self, found: Found, side: int) -> tuple[np.ndarray, np.ndarray]:
        """All poles in order of their centres, and the complex heights of each real row."""
        lam = found.centers + 1j * found.widths
        heights = found.heights[..., : len(lam)] + 1j * found.heights[..., len(lam) :]
        if not len(lam):
            lam, heights = (
                np.array([self.middle + 1j * self.radius]),
                np.zeros((*heights.shape[:2], 1)),
            )
        elif self.mirror:
            lam, heights = (
                np.append(lam, -lam.conj()),
                np.dstack([heights, self.mirror * heights.conj()]),
            )
        order = np.argsort(lam.real, kind="stable")
        lam, heights = lam[order], heights[..., order]
        return (lam.conj(), heights.conj()) if side < 0 else (lam, heights)

    def result(self, found: Found, side: int, dtype: np.dtype, axis: int) -> Fit[MultiPole]:
        """The lines as an expansion in the precision of `dtype`, and the background."""
        lam, heights = self._lines(found, side)
        lam = lam.astype(np.result_type(dtype, np.complex64))
        real, poles = not np.iscomplexobj(self.y), lam.astype(complex)

        def lines(z: np.ndarray) -> np.ndarray:
            return poles.imag[:, None] / (poles.imag[:, None] - 1j * (z - poles.real[:, None]))

        # A line is a reproducing kernel: its share of φₙ is 2π|σ| times conj φₙ at its λ.
        at_poles, widths = lines(poles), abs(poles.imag)
        before = np.cumprod(np.vstack([np.ones(len(lam)), 2 * at_poles[:-1] - 1]), 0)
        functions = (
            before * at_poles * (powers_of_i(np.arange(len(lam)), np) / np.sqrt(widths))[:, None]
        )
        modes = (2 * math.sqrt(math.pi) * widths * heights) @ functions.conj().T
        modes, values = np.pad(modes, ((0, 0), (0, 0), (0, 2 * len(lam)))), heights @ lines(self.x)
        coeffs: np.ndarray
        if real:
            coeffs = np.stack([modes.real, -modes.imag], -1) / math.sqrt(2)
            values = values.real
        elif side:
            coeffs = modes
        else:  # f = Re a + i·Re b, and conj φₙ = i·φ₋ₙ₋₁.
            (a, b), (u, v) = np.split(modes, 2, 1), np.split(values.real, 2, 1)
            coeffs, values = (
                np.dstack([1j * (a - 1j * b).conj()[..., ::-1], a + 1j * b]) / 2,
                u + 1j * v,
            )
        peak = self.peak.reshape(*self.batch, 1)
        coeffs = np.moveaxis(coeffs.reshape(*self.batch, -1) * peak, -1, axis)

        rest, extras = self.y - values, {}
        if self.degree is not None:
            terms, rest = self._background(rest, side)
            leaves = self.middle, self.radius, terms.reshape(*self.batch, -1) * peak
            middle, radius, shares = (cast(np.asarray(leaf), dtype) for leaf in leaves)
            extras["background"] = Background(middle, radius, shares, axis)
        loss = (abs(rest * self.root[:, None] * self.peak) ** 2 * self.heaviest[:, None]).sum()
        basis = MultiPole(coeffs.shape[axis], lam, real=real, causal=bool(side))
        with np.errstate(over="ignore"):
            numbers = cast(coeffs, dtype), cast(np.asarray(loss), dtype)
        return Fit(basis, *numbers, jnp.array(len(found.centers) > 0)).with_extras(**extras)

    def _background(self, rest: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The Chebyshev coefficients that fit what the lines leave, and what they leave."""
        functions, coeffs = self._polynomials(side)
        root = np.tile(self.root, 1 + abs(side))[:, None]
        inverse = np.linalg.pinv(self._real_rows(functions[None], side) * root)
        shares = (self._real_rows(rest, side) if side else rest) * root @ inverse
        return shares @ coeffs, rest - shares @ functions
