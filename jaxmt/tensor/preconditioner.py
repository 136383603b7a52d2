"""An approximate inverse of a linearised equation: C⁻¹·R.

C has constant coefficients, and so is a small matrix at each frequency. The diagonal R scales down
the residual where the true coefficients have grown far beyond those constants.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.kernels.arrays import epsilon, inverse_or_one, quotient, times
from jaxmt.tensor import arguments
from jaxmt.tensor.collocation import Collocation, Term, joined, parts
from jaxmt.tensor.frequencies import Transform

_SAMPLES = 12  # along each axis, for a median


class Constants(NamedTuple):
    """Typical coefficients of the equation.

    Attributes:
        values: Those of C, of the shape (terms, equations, functions).
        symbol: The size of the symbol, as a diagonal matrix.
        diffusivity: For each equation, the size of the coefficients of its second derivatives.
        rows: For each equation, a factor that undoes its units.
        columns: The same for each function.
    """

    values: Array
    symbol: Array
    diffusivity: Array
    rows: Array
    columns: Array


class Preconditioner(NamedTuple):
    """R, C⁻¹ of the shape (functions, equations, *frequencies), and what they came from."""

    damping: Array
    inverse: Array
    transform: Transform
    constants: Constants

    def __call__(self, residual: Array) -> Array:
        amplitudes = self.transform.analyze(times(joined(residual), self.damping))
        return parts(self.transform.synthesize(times(self.inverse, amplitudes).sum(1)))


def _median(samples: Array) -> Array:
    if jnp.iscomplexobj(samples):
        return _median(samples.real) + 1j * _median(samples.imag)
    return jnp.sort(samples)[..., samples.shape[-1] // 2]


def _sampled(fields: Array, dimensions: int) -> tuple[Array, np.ndarray]:
    """Fields on a coarse grid, flattened, and which of its points lie in the middle half."""
    cuts, offsets = [], []
    for size in fields.shape[-dimensions:]:
        stride = math.ceil(size / _SAMPLES)
        cuts.append(slice(stride // 2, None, stride))
        offsets.append(abs((np.arange(size)[cuts[-1]] + 0.5) / size - 0.5))
    distances = functools.reduce(np.maximum, arguments.as_grid(offsets)).ravel()
    coarse = fields[..., *cuts].reshape(*fields.shape[:-dimensions], -1)
    return coarse, distances <= max(0.25, distances.min())


def _per_point(matrix: Any, dimensions: int) -> Array:
    return matrix.reshape(*matrix.shape, *[1] * dimensions)


def _down_to(wanted: Array, found: Array) -> Array:
    """The factor up to 1 that brings one size down to another. It is 1 if that other is 0."""
    return jnp.where((found > wanted) & (wanted > 0), quotient(wanted, found), 1)


def _diagonal(terms: Sequence[Term], spacings: Sequence[Array], sizes: Array) -> Array:
    """About how large the diagonal of an operator is, whose coefficients have these sizes."""
    steepness = (math.prod(1 / spacings[k] for k in term) for term in terms)
    return functools.reduce(jnp.add, map(jnp.multiply, sizes, steepness))


def _diffusivity(terms: Sequence[Term], columns: Array, coefficients: Array) -> Array:
    is_second = np.array([len(term) == 2 for term in terms])
    sizes = abs(coefficients[is_second]).sum(0)
    return (sizes * _per_point(columns, sizes.ndim - 2)).sum(1)


def _constants(problem: Collocation, coefficients: Array) -> Constants:
    dimensions = len(problem.nodal.grid)
    samples, is_inner = _sampled(coefficients, dimensions)
    symbol = jnp.zeros_like(samples[0, ..., 0].real)
    if problem.rates is not None:
        symbol = jnp.diag(_median(abs(_sampled(problem.rates, dimensions)[0])))
    spacings = [weights.min() for weights in problem.nodal.weights]
    sizes = _diagonal(problem.terms, spacings, abs(samples[..., is_inner]).mean(-1)) + symbol
    columns = inverse_or_one((inverse_or_one(sizes.max(1, keepdims=True)) * sizes).max(0))
    rows = inverse_or_one((sizes * columns).max(1))

    # C stands for the equation after it is divided by any growth of its diffusivity.
    local = _diffusivity(problem.terms, columns, samples)
    diffusivity = _median(local[..., is_inner])
    samples *= _down_to(diffusivity[:, None], local)[:, None]
    inner = samples[..., is_inner]
    values = _median(inner)
    if not is_inner.all():
        # Far out, only the coefficient of u matters. With its value there, the equation differs
        # from C only locally, which costs GMRES few steps. If it grows, its sign alone is taken.
        far = _median(samples[0][..., ~is_inner])
        values = values.at[0].set(far * _down_to(_median(abs(inner[0])), abs(far)))
    return Constants(values, symbol, diffusivity, rows, columns)


def damping(
    constants: Constants, terms: Sequence[Term], spacings: Sequence[Array], coefficients: Array
) -> Array:
    """R, for these spacings. It brings the diffusivity, and then the diagonal, down to C's."""
    values, symbol, diffusivity, _, columns = (_per_point(a, len(spacings)) for a in constants)
    first = _down_to(diffusivity, _diffusivity(terms, constants.columns, coefficients))
    actual = ((_diagonal(terms, spacings, abs(coefficients)) + symbol) * columns).sum(1)
    constant = ((_diagonal(terms, spacings, abs(values)) + symbol) * columns).sum(1)
    return first * _down_to(constant, first * actual)


def _inverted(matrices: Array) -> Array:
    """The inverses over the first two axes, by Gauss–Jordan elimination with partial pivoting.

    A pivot that has cancelled is replaced, since a preconditioner need only be invertible.
    """
    count = len(matrices)
    peaks = inverse_or_one(abs(matrices).max(1, keepdims=True))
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
    scaling = damping(constants, problem.terms, spacings, coefficients)
    return Preconditioner(scaling, inverse, problem.transform, constants)
