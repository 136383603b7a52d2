"""Linear least squares in several dimensions, by the solver of the line on a flattened basis."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import Data, is_concrete
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.fitting import linear
from jaxmt.fitting.diagnose.convergence import warn_if_blurred
from jaxmt.fitting.minimise.expansion import design, prior
from jaxmt.fitting.prepare.arguments import check_samples, x_rounding
from jaxmt.fitting.prepare.samples import (
    MAX_FACTORED,
    padded,
)
from jaxmt.kernels.arrays import is_readable, namespace, times
from jaxmt.tensor import arguments, off_data
from jaxmt.tensor.arguments import Axis, Bases


class Flattened(NamedTuple):
    """A tuple of bases as one `design.Functions`, with points of the shape (axes, points)."""

    bases: Bases

    @property
    def size(self) -> int:
        """The number of products."""
        return math.prod(arguments.sizes(self.bases))

    @property
    def dtype(self) -> np.dtype:
        """The real type of the leaves."""
        return self.bases[0].dtype

    @property
    def workspace(self) -> int:
        """How many numbers `functions` holds for each point."""
        return self.size + sum(basis.workspace for basis in self.bases)

    def cast(self, dtype: Any) -> "Flattened":
        """In this precision."""
        return Flattened(arguments.cast_all(self.bases, dtype))

    def in_form(self, values: Array) -> Array:
        """As for each basis."""
        return self.bases[0].in_form(values)

    def functions(self, x: Array) -> Array:
        """The products at these points, as a matrix (points, size)."""

        def product(left: Array, right: Array) -> Array:
            columns = left.shape[1] * right.shape[1]
            return times(left[:, :, None], right[:, None]).reshape(len(left), columns)

        factors = (basis.functions(row) for basis, row in zip(self.bases, x, strict=True))
        return functools.reduce(product, factors)

    def rounds(self) -> np.ndarray:
        """The sum over the axes, since the coefficients of a smooth function fall along each."""
        each = arguments.as_grid([basis.rounds() for basis in self.bases])
        return functools.reduce(np.add, each).ravel()


@prior.points_beyond.register
def _points_beyond(flat: Flattened) -> np.ndarray:
    counts = [basis.size + 4 for basis in flat.bases]  # so that no function escapes between them
    vectors = [np.tan(np.pi * ((np.arange(count) + 0.5) / count - 0.5)) for count in counts]
    points = np.stack(np.meshgrid(*vectors, indexing="ij")).reshape(len(counts), -1)
    return points[:, abs(points).max(0) > 1.001]


@design.derivative_columns.register
def _derivative_columns(flat: Flattened) -> Array:
    """A block for each partial derivative, so that the penalty is ‖∇f‖²."""
    identities = [jnp.eye(basis.size, dtype=flat.dtype) for basis in flat.bases]
    blocks = []
    for k, basis in enumerate(flat.bases):
        factors = [*identities[:k], design.derivative_columns(basis), *identities[k + 1 :]]
        blocks.append(functools.reduce(jnp.kron, factors))
    return jnp.hstack(blocks)


@for_tuples(linear.least_squares)
@default_settings
def least_squares(
    basis: Bases,
    x: Sequence[Data],
    y: Data,
    *,
    weights: Data | None = None,
    smoothing: Data | Literal["auto"] | None = None,
    axis: Axis = -1,
) -> Array:
    """The coefficients that minimise Σ weights·|f − y|² + smoothing·‖∇f‖²."""
    bases = arguments.require_bases(basis, "least_squares", Basis, MAX_FACTORED)
    named = arguments.coordinates(bases, x)
    values, w, *points = arguments.converted(
        bases, y=y, weights=1.0 if weights is None else weights, **named
    )
    shape = arguments.require_points(points)
    batch_rank = max(values.ndim - len(shape), 0)
    axes = arguments.own_axes(axis, bases, batch_rank + len(bases))
    first = batch_rank + len(bases) + min(axes)  # where `evaluate` would put the axes of the points
    rows = _flat(values, "y", first, shape)
    if weights is not None:
        has_batch = w.ndim > len(shape) and w.shape == values.shape
        weights = _flat(w, "weights", first if has_batch else None, shape)

    # The checks of the line apply to each coordinate.
    flat_points = [namespace(p).broadcast_to(p, shape).ravel() for p in points]
    pairs = zip(bases, flat_points, strict=True)
    checked = [check_samples(*pair, rows, weights, smoothing).data for pair in pairs]
    coordinates = [each.x for each in checked]
    data = checked[0]._replace(x=namespace(coordinates).stack(coordinates))
    flat = Flattened(bases)

    solved = linear.solve_checked(flat, padded(data) if is_concrete(bases, data) else data, -1)
    coeffs = solved.reshape(*solved.shape[:-1], *arguments.sizes(bases))
    for each, given, converted in zip(bases, named.values(), points, strict=True):
        warn_if_blurred(each, x_rounding(given, converted))
    if all(isinstance(each, Orthonormal) for each in bases) and is_readable(bases, coeffs, data):
        off_data.check(bases, coeffs, data.observations)
    return arguments.from_last(coeffs, axes)


def _flat(array: Array, name: str, first: int | None, shape: tuple[int, ...]) -> Array:
    """The axes of the points, which start at `first`, as one last axis. None allows no batch."""
    start = first or 0
    stop = start + len(shape)
    if array.shape[start:stop] != shape or (first is None and array.ndim > len(shape)):
        wanted = "that of `y`, or the shape" if first is None else "axes with the shape"
        raise ValueError(
            f"`{name}` must have {wanted} {shape} of the points, but its shape is {array.shape}."
        )
    moved = namespace(array).moveaxis(array, range(start, stop), range(-len(shape), 0))
    return moved.reshape(*array.shape[:start], *array.shape[stop:], math.prod(shape))
