"""An approximate inverse of a linearised equation: S·C⁻¹·R.

C has constant coefficients, and so is a small matrix at each frequency. The diagonal scalings R and
S make up for coefficients that grow far beyond those constants.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.kernels.arrays import epsilon, quotient, times
from jaxmt.tensor import arguments
from jaxmt.tensor.collocation import Collocation, Term, joined, parts
from jaxmt.tensor.frequencies import Transform

_SAMPLES = 12  # along each axis, for a median


class Constants(NamedTuple):
    """The coefficients of C, and what is needed to compare others with them.

    Attributes:
        values: Of shape (terms, equations, functions).
        symbol: A typical size of the symbol, as a diagonal matrix.
        rows: For each equation, a factor that undoes its units.
        columns: The same for each function.
    """

    values: Array
    symbol: Array
    rows: Array
    columns: Array


class Preconditioner(NamedTuple):
    """R, C⁻¹ of the shape (functions, equations, *frequencies), S, and what they came from."""

    before: Array
    inverse: Array
    after: Array
    transform: Transform
    constants: Constants

    def __call__(self, residual: Array) -> Array:
        amplitudes = self.transform.analyze(times(joined(residual), self.before))
        solved = times(self.inverse, amplitudes).sum(1)
        return parts(times(self.transform.synthesize(solved), self.after))


def _median(samples: Array) -> Array:
    if jnp.iscomplexobj(samples):
        return _median(samples.real) + 1j * _median(samples.imag)
    return jnp.sort(samples)[..., samples.shape[-1] // 2]


def _sampled(fields: Array, dimensions: int) -> tuple[Array, np.ndarray]:
    """Fields on a coarse grid, flattened, and which of its points lie in the middle half."""
    strides = [-(-size // _SAMPLES) for size in fields.shape[-dimensions:]]
    cuts = [slice(stride // 2, None, stride) for stride in strides]
    offsets = [(np.arange(n)[cut] + 0.5) / n - 0.5 for n, cut in zip(fields.shape[-dimensions:], cuts, strict=True)]
    distances = functools.reduce(np.maximum, map(abs, arguments.as_grid(offsets))).ravel()
    coarse = fields[..., *cuts]
    return coarse.reshape(*fields.shape[:-dimensions], -1), distances <= max(0.25, distances.min())


def _diagonal(terms: Sequence[Term], spacings: Sequence[Array], sizes: Array) -> Array:
    """About how large the diagonal of an operator is, whose coefficients have these sizes."""
    scales = (math.prod(1 / spacings[k] for k in term) for term in terms)
    return functools.reduce(jnp.add, (size * scale for size, scale in zip(sizes, scales, strict=True)))


def _inverse_or_one(values: Array) -> Array:
    return 1 / jnp.where(values > 0, values, 1)


def _constants(problem: Collocation, coefficients: Array) -> Constants:
    dimensions = len(problem.nodal.grid)
    samples, is_inner = _sampled(coefficients, dimensions)
    inner = samples[..., is_inner]
    values = _median(inner)
    if not is_inner.all():
        # Far out, only the coefficient of u matters. With its value there, the equation differs
        # from C only locally, which costs GMRES few steps. If it grows, its sign alone is taken.
        far = _median(samples[0][..., ~is_inner])
        values = values.at[0].set(far * jnp.minimum(quotient(_median(abs(inner[0])), abs(far)), 1))

    symbol = jnp.zeros_like(values[0].real)
    if problem.rates is not None:
        symbol = jnp.diag(_median(abs(_sampled(problem.rates, dimensions)[0])))
    spacings = [weights.min() for weights in problem.nodal.weights]
    sizes = _diagonal(problem.terms, spacings, _median(abs(inner))) + symbol
    rows = _inverse_or_one(sizes.max(1))
    columns = _inverse_or_one((rows[:, None] * sizes).max(0))
    return Constants(values, symbol, _inverse_or_one((sizes * columns).max(1)), columns)


def _per_point(matrix: Array, dimensions: int) -> Array:
    return matrix.reshape(*matrix.shape, *[1] * dimensions)


def scalings(
    constants: Constants, terms: Sequence[Term], spacings: Sequence[Array], coefficients: Array
) -> tuple[Array, Array]:
    """R and S, on a grid with these spacings. They bring the operator's diagonal down to C's."""
    expanded = functools.partial(_per_point, dimensions=len(spacings))
    units = expanded(constants.rows[:, None] * constants.columns)
    actual, constant = (
        (_diagonal(terms, spacings, abs(sizes)) + expanded(constants.symbol)) * units
        for sizes in (coefficients, expanded(constants.values))
    )

    def root_ratio(axis: int) -> Array:
        wanted, found = constant.sum(axis), actual.sum(axis)
        return jnp.where((found > wanted) & (wanted > 0), quotient(wanted, found), 1) ** 0.5

    return root_ratio(1), root_ratio(0)


def _inverted(matrices: Array) -> Array:
    """The inverses over the first two axes, by Gauss–Jordan elimination with partial pivoting.

    The rows should be of order 1 or less. A pivot that has cancelled is raised, since any invertible
    matrix will do.
    """
    count = len(matrices)
    peaks = _inverse_or_one(abs(matrices).max(1, keepdims=True))
    identity = _per_point(np.eye(count, dtype=peaks.dtype), matrices.ndim - 2)
    rows = list(times(jnp.concatenate([matrices, identity + 0 * matrices], 1), peaks))
    least = epsilon(matrices.dtype)
    for k in range(count):
        for j in range(k + 1, count):
            pair = rows[k], rows[j]
            swaps = abs(rows[j][k]) > abs(rows[k][k])
            rows[k], rows[j] = jnp.where(swaps, *pair[::-1]), jnp.where(swaps, *pair)
        pivot_row = rows[k] / jnp.where(abs(rows[k][k]) > least, rows[k][k], 1)
        rows = [pivot_row if j == k else row - row[k] * pivot_row for j, row in enumerate(rows)]
    return jnp.stack(rows)[:, count:]


def preconditioner(problem: Collocation, coefficients: Array) -> Preconditioner:
    """That for the linearised equation with these coefficients."""
    xi = problem.transform.grid()
    expanded = functools.partial(_per_point, dimensions=len(xi))
    constants = _constants(problem, coefficients)
    functions = len(constants.rows)

    matrices = jnp.zeros((functions, functions, *arguments.grid_shape(xi)), xi[0].dtype) * 1j
    for term, values in zip(problem.terms, constants.values, strict=True):
        matrices += expanded(values) * math.prod(1j * xi[k] for k in term)
    if problem.rates is not None:
        matrices += expanded(np.eye(functions, dtype=xi[0].dtype)) * problem.rates
    rows, columns = expanded(constants.rows), expanded(constants.columns)
    inverse = columns[:, None] * _inverted(rows[:, None] * matrices * columns) * rows

    spacings = arguments.as_grid(problem.nodal.weights)
    before, after = scalings(constants, problem.terms, spacings, coefficients)
    return Preconditioner(before, inverse, after, problem.transform, constants)
