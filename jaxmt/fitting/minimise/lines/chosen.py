"""The second stage of `from_samples`: lines of a count that the data chose, as a `MultiPole`."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxmt.backend.progress import Report
from jaxmt.bases.multi_pole import MultiPole
from jaxmt.fitting.minimise.lines import model
from jaxmt.fitting.minimise.lines.linearisation import full_jacobian, split_changes
from jaxmt.fitting.minimise.lines.modes import modes_of, signed
from jaxmt.fitting.minimise.lines.table import Table, tabulate
from jaxmt.fitting.minimise.lines.unknown_count import Found, find_lines, whitened
from jaxmt.fitting.minimise.minimum import Changes, Linearisation, Minimum, reported_loss
from jaxmt.fitting.prepare.scaling import Prepared
from jaxmt.kernels import residues
from jaxmt.kernels.arrays import complex_dtype, epsilon, interleave
from jaxmt.kernels.residues import Poles

_ROUNDS = 3
"""The lines fill the first round of modes. Squaring them fills two rounds, and a third round of
zeros shows operations such as `quantile` that nothing was cut off."""


@dataclasses.dataclass(frozen=True)
class ChosenLines:
    """The lines that the search found in some prepared data. All arrays are NumPy's.

    Attributes:
        prepared: The data.
        side: The sign of σ if the data were taken as causal, and else None.
        table: The data as real rows.
        found: The lines, without their mirror images.
    """

    prepared: Prepared
    side: int | None
    table: Table
    found: Found

    @property
    def unexplained(self) -> float:
        """The norm of the residual, over that of the data less their background."""
        squares = float((self.table.rows**2).sum())
        return math.sqrt(self.found.losses.sum() / max(squares, 1e-300))

    @property
    def residual(self) -> np.ndarray:
        """In scaled units and with no weights, of shape (rows, points). No weight may be 0."""
        rows = self.found.residual / self.table.root_weights[:, None]
        if self.side:
            real, imag = np.split(rows, 2, -1)
            rows = real + 1j * self.side * imag
        return self._as_rows_of_y(rows).reshape(-1, len(self.table.x))

    @property
    def all_poles(self) -> Poles:
        """The poles with their mirror images."""
        return self._with_images(self.found.poles)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The sum of lines at x, in scaled units, of shape (rows, points)."""
        poles = self.all_poles
        modes = self._modes(poles, self.found.unknowns)
        series = residues.series_values(signed(poles, self._sign), modes, x)
        return self._as_rows_of_y(series if self.side else series.real).reshape(-1, len(x))

    def minimum(self, errors: bool, dtype: np.dtype) -> Minimum:
        """The lines as an expansion, whose poles are rounded to `dtype` and ascend."""
        if not self.found.line_count:
            blank = self._with_line_of_height_zero().minimum(errors, dtype)
            return blank._replace(is_minimum=~blank.is_minimum)
        data = self.prepared.scaled
        units = self.prepared.units
        batch = data.y.shape[:-1]
        poles = self.all_poles.map(lambda values: values.astype(dtype).astype(float))
        coeffs = self._coeffs(self._modes(poles, self.found.unknowns)).reshape(*batch, -1)
        lam = (poles.center + 1j * self._sign * poles.scale).astype(complex_dtype(dtype))
        is_real = not np.iscomplexobj(data.y)
        basis = MultiPole(coeffs.shape[-1], lam, real=is_real, causal=bool(self.side))

        components = None
        if data.background is not None:
            components = self._components(self.found.unknowns)
            components = components.reshape(*batch, components.shape[-1])

        row_losses = (self.found.residual**2).sum(-1, keepdims=True)
        if self._has_two_rows_each:
            row_losses = np.add(*np.split(row_losses, 2, -2))
        residual_units = units.y * units.weight**0.5
        noise = self.prepared.given.noise
        loss = reported_loss(row_losses.reshape(*batch, 1), residual_units, noise).sum()

        linearisation = self._linearisation(poles) if errors else None
        is_minimum: Any = np.True_
        return Minimum(basis, coeffs * units.y, components, loss, None, is_minimum, linearisation)

    @property
    def _sign(self) -> int:
        return self.side or 1

    @property
    def _has_two_rows_each(self) -> bool:
        """Whether the table holds each complex row of y as two real rows."""
        return self.side is None and np.iscomplexobj(self.prepared.scaled.y)

    def _as_rows_of_y(self, values: Any) -> Any:
        """Join the real rows along axis −2, if pairs of them make a complex row."""
        if not self._has_two_rows_each:
            return values
        real, imag = np.split(values, 2, -2)
        return real + 1j * imag

    def _with_images(self, poles: Poles) -> Poles:
        """Poles or their changes, with any mirror images, in ascending order of the centres."""
        if self.table.parity:
            images = poles._replace(center=-poles.center)
            poles = poles.map(lambda own, image: np.concatenate([own, image], -1), images)
        return poles.map(lambda values: values[..., self._order])

    @property
    def _order(self) -> np.ndarray:
        centers: Any = self.found.poles.center
        return np.argsort(
            np.append(centers, -centers) if self.table.parity else centers, kind="stable"
        )

    def _modes(self, all_poles: Poles, unknowns: Any, changes: Poles | None = None) -> Any:
        """The first round of modes for each row of the table."""
        heights: Any = model.heights_in(self.table, unknowns, self.found.line_count)
        if self.table.parity:
            heights = np.concatenate([heights, self.table.parity * heights.conj()], -1)
        return modes_of(all_poles, heights[..., self._order], self._sign, False, changes)

    def _coeffs(self, modes: np.ndarray) -> np.ndarray:
        """The coefficients of each row of y, from the modes of the table's rows along axis −2."""
        padding = [(0, 0)] * (modes.ndim - 1) + [(0, (_ROUNDS - 1) * modes.shape[-1])]
        modes = np.pad(modes, padding)
        if self.side:
            return modes
        if not self._has_two_rows_each:
            return interleave(modes.real, -modes.imag) / math.sqrt(2)
        # f = Re a + i·Re b. The conjugates in those real parts are conj φₙ = i·φ₋ₙ₋₁.
        a, b = np.split(modes, 2, -2)
        negative_indices = 1j * (a - 1j * b).conj()[..., ::-1]
        return np.concatenate([negative_indices, a + 1j * b], -1) / 2

    def _components(self, unknowns: Any) -> Any:
        return self._as_rows_of_y(model.components_in(self.table, unknowns))

    def _with_line_of_height_zero(self) -> "ChosenLines":
        """A basis needs a pole even where no line was found, so take one as wide as the table."""
        low, high = self.table.x[:1], self.table.x[-1:]
        unknowns = np.pad(self.found.unknowns, [(0, 0), (0, 0), (self.table.height_parts, 0)])
        poles = Poles((low + high) / 2, (high - low) / 2)
        return dataclasses.replace(self, found=self.found._replace(poles=poles, unknowns=unknowns))

    def _linearisation(self, all_poles: Poles) -> Linearisation:
        """That of a single row of y. Both parts of complex data are given the same noise."""
        found = self.found
        losses = np.full_like(found.losses, found.losses.mean())
        table, settings, noises = whitened(self.table, found.line_count, losses)
        unit = noises.flat[0]
        (unknowns,) = found.unknowns  # of the only group

        def changes(rows: Any) -> Changes:
            pole_changes, linear = split_changes(settings, found.poles, len(unknowns), rows)
            linear = linear * unit
            pole_changes = self._with_images(pole_changes)
            for_each_row = pole_changes.map(lambda values: values[:, None])
            modes = self._modes(all_poles, linear) + self._modes(all_poles, unknowns, for_each_row)
            leaves = {"center": pole_changes.center, "scale": self._sign * pole_changes.scale}
            coeffs = self.prepared.units.y * self._coeffs(modes)[:, 0]
            return Changes(leaves, coeffs, self._components(linear)[:, 0])

        jacobian = full_jacobian(table, settings, found.poles, unknowns / unit)
        noise = self.prepared.scaled.noise
        noise = None if noise is None else noise[0] / unit
        return Linearisation(jacobian, (found.residual**2).sum() / unit**2, noise, changes)


def choose_lines(
    prepared: Prepared,
    side: int | None,
    parity: int,
    max_lines: int,
    dtype: np.dtype,
    report: Report,
) -> ChosenLines:
    """Search for lines in data that were given in the precision of `dtype`."""
    table = tabulate(prepared.scaled, side, parity)
    found = find_lines(table, max_lines, 4 * epsilon(dtype), report)
    return ChosenLines(prepared, side, table, found)
