"""The nodes on which an equation is posed, and the finer points at which an eager call surveys it.

The solvers work with values times the roots of the weights. With one node for each function,
those nodal values are a unitary image of the coefficients, in which a potential is diagonal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Refinable
from jaxmt.equations import grids
from jaxmt.kernels.arrays import matmul
from jaxmt.kernels.eigenbasis import Eigenbasis
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import Bases, Grid
from jaxmt.tensor.frequencies import Transform

MAX_UNKNOWNS = 2**22
"""The most coefficients that a solver takes. It holds about a hundred arrays of that size."""

_SURVEY = {2: (1024, 1e3), 3: (128, 1e2)}
"""By the number of axes: the points along each, and their reach in widths of a pole."""


def require_grids(basis: Bases, operation: str) -> tuple[Refinable, ...]:
    """The bases, if each has one node for each function."""
    bases = arguments.require_bases(basis, operation, Basis, MAX_UNKNOWNS)
    return tuple(grids.require_grid(each, operation) for each in bases)


def larger(bases: Sequence[Refinable]) -> tuple[Refinable, ...]:
    """The bases in which `solve` checks a solution."""
    return tuple(grids.other_grid(basis, 0.25) for basis in bases)


def on_larger(bases: Sequence[Refinable], coeffs: Array) -> tuple[Sequence[Refinable], Array]:
    """Those bases, and the same series in them."""
    return larger(bases), axiswise.resized(bases, larger(bases), coeffs)


class Nodal(NamedTuple):
    """The nodes of bases that are `cast`.

    Attributes:
        grid: The nodes.
        weights: Those of each axis.
        unitaries: For each axis, the matrix from coefficients to nodal values.
    """

    grid: Grid
    weights: tuple[Array, ...]
    unitaries: tuple[Array, ...]

    @classmethod
    def of(cls, bases: Sequence[Refinable], tables: Sequence[Array] | None = None) -> "Nodal":
        """Those of these bases. `tables` are their functions at the nodes, if those are known."""
        nodes, weights = zip(*(basis.rule() for basis in bases), strict=True)
        if tables is None:
            tables = [basis.functions(x).T for basis, x in zip(bases, nodes, strict=True)]
        unitaries = tuple(table * w**0.5 for table, w in zip(tables, weights, strict=True))
        return cls(arguments.as_grid(nodes), weights, unitaries)

    @property
    def root_weights(self) -> Array:
        """The factors from values to nodal values."""
        return axiswise.outer([w**0.5 for w in self.weights])

    @property
    def corners(self) -> np.ndarray:
        """Marks the nodes that are among the outermost third along more than one axis."""
        places = [(np.arange(len(w)) + 0.5) / len(w) for w in self.weights]
        return (
            sum(arguments.as_grid([abs(place - 0.5) > 1 / 3 for place in places]), np.zeros(())) > 1
        )

    def from_coefficients(self, coeffs: Array) -> Array:
        """Coefficients to nodal values."""
        return axiswise.contract(coeffs, self.unitaries)

    def to_coefficients(self, nodal: Array) -> Array:
        """Nodal values to coefficients."""
        return axiswise.contract(nodal, [unitary.conj().T for unitary in self.unitaries])

    def transform(self, of_coefficients: Transform) -> Transform:
        """The transform to the same frequencies, from nodal values."""
        pairs = zip(self.unitaries, of_coefficients.eigens, strict=True)
        eigens = (Eigenbasis(xi, matmul(unitary.conj().T, m)) for unitary, (xi, m) in pairs)
        return Transform(tuple(eigens))


def survey_points(bases: Sequence[Basis]) -> list[np.ndarray]:
    """For each axis, ascending points that are even near each pole and geometric far from it."""
    count, reach = _SURVEY[len(bases)]

    def of(basis: Basis) -> np.ndarray:
        centers = np.asarray(basis.center, float).ravel()
        scales = np.asarray(basis.scale, float).ravel()
        t = np.sinh(np.linspace(-1, 1, max(count // len(centers), 2)) * np.arcsinh(reach))
        return np.sort((centers + scales * t[:, None]).ravel()).astype(basis.dtype)

    return [of(basis) for basis in bases]
