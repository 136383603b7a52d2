"""Measurements as the real rows that the model of lines works on."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmt.kernels.drivers import driver
from jaxmt.measurements.background import Background, on_range
from jaxmt.measurements.samples import Samples


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """Data as real rows. Groups of rows, along the first axis, share their weights.

    Attributes:
        x: Finite, in any order.
        root: √weight, of shape (groups, m). Causal data have m = 2·points: Re, then Im.
            It is 0 where x was infinite, as every line is.
        rows: The weighted data less their best polynomials, of shape (groups, rows, m).
        background: Those polynomials, weighted and orthonormal, of shape (groups, terms, m).
        used: 1 at the points that count and else 0, of shape (groups, points).
        mirror: Each line comes with this times the conjugate of its mirror image: 0 or ±1.
        phase: Whether the heights of the lines are complex.
    """

    x: Array
    root: Array
    rows: Array
    background: Array
    used: Array
    mirror: int = dataclasses.field(default=0, metadata={"static": True})
    phase: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def parts(self) -> int:
        """How many real numbers a height has."""
        return 1 + self.phase

    @property
    def causal(self) -> bool:
        """Whether the imaginary part of the lines is measured too."""
        return self.root.shape[-1] > len(self.x)

    def over(self, unit: Array) -> "Table":
        """The table with its rows in this unit."""
        return dataclasses.replace(self, rows=self.rows / unit)


class Polynomials(NamedTuple):
    """What turns shares of a table's background into a `Background`."""

    blank: Background
    to_chebyshev: Array
    removed: Array
    """The shares that the rows no longer hold."""

    def coeffs(self, shares: Array) -> Array:
        """The Chebyshev coefficients of each row, from the further shares that a fit found."""
        return driver(shares).matmul(self.removed + shares, self.to_chebyshev)

    def change(self, shares: Array) -> Array:
        """How they change with the shares, in the first group."""
        return driver(shares).matmul(shares, self.to_chebyshev[0])


def real_rows(values: Array, causal: bool) -> Array:
    """What a table holds of complex values."""
    return driver(values).xp.concatenate([values.real, values.imag], -1) if causal else values.real


def _allowed_polynomials(degree: int, causal: bool, mirror: int) -> np.ndarray:
    """Their Chebyshev coefficients. An imaginary part has the other parity."""
    units = np.eye(degree + 1, dtype=np.float32)
    signs = (-1) ** np.arange(degree + 1) * mirror
    return np.vstack([units[signs >= 0], 1j * units[signs <= 0]]) if causal else units[signs >= 0]


def _grouped(data: Samples, side: Array | int | None) -> tuple[Array, Array, Array]:
    """y, its weights, and where those are not 0. Complex y are conjugated, or made two rows."""
    run, points = driver(data), len(data.x)
    weights = data.weights.reshape(-1, points)
    y, used = data.y.reshape(len(weights), -1, points), weights > 0
    # √weight has no slope at 0, so an ignored point keeps a weight far below rounding.
    y = run.xp.where(used[:, None] | (abs(y) < 1e3), y, 0)
    weights = run.xp.where(used, weights, weights + float(np.finfo(weights.dtype).tiny) ** 0.9)
    if side is not None:
        return run.complex(y.real, side * y.imag), weights, used
    return run.xp.hstack([y.real, y.imag]) if y.dtype.kind == "c" else y, weights, used


def tabulate(
    data: Samples,
    degree: int | None,
    side: Array | int | None = None,
    mirror: int = 0,
    phase: bool = True,
) -> tuple[Table, Polynomials | None]:
    """For data of a size near 1. Causal ones have a `side`, which is the sign of σ."""
    run, causal, (y, weights, used) = driver(data), side is not None, _grouped(data, side)
    xp, finite = run.xp, run.xp.isfinite(data.x)
    root = xp.tile(xp.sqrt(weights), 1 + causal)
    rows = real_rows(y, causal) * root[:, None]
    background, polynomials = root[:, None][:, :0], None
    if degree is not None:
        blank = on_range(data.x, used.any(0), degree, bool(mirror))
        allowed = _allowed_polynomials(degree, causal, mirror)
        terms = real_rows(run.matmul(allowed, blank.coeffs), causal) * root[:, None]
        # Neither the mixture nor the share need be exact, since a fit can still add to it.
        mixing = run.orthonormaliser(run.frozen(terms))
        background = run.matmul(mixing, terms)
        share = run.dot(*run.frozen((rows, background)))
        rows = rows - run.matmul(share, background)
        polynomials = Polynomials(blank, run.matmul(mixing, allowed), share)
    root, used = root * xp.tile(finite, 1 + causal), (used & finite).astype(root.dtype)
    x = xp.where(finite, data.x, 0)
    return Table(x, root, rows, background, used, mirror, phase), polynomials
