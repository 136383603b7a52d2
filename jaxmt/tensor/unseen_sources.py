"""The survey of `solve` in several dimensions: the residual between and beyond the nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.backend.tracing import run_around
from jaxmt.bases.capabilities import Refinable
from jaxmt.kernels.arrays import quotient
from jaxmt.tensor import arguments, axiswise, collocation
from jaxmt.tensor.collocation import Equation
from jaxmt.tensor.grids import Nodal, on_larger, survey_points
from jaxmt.tensor.multipliers import Multiplier
from jaxmt.tensor.newton import Model
from jaxmt.tensor.preconditioner import damping


class Finding(NamedTuple):
    """The error that the residual implies, over the peak, and the point that adds most to it."""

    error: float
    point: list[float]


def largest(
    function: Equation,
    example: Any,
    order: int,
    bases: Sequence[Refinable],
    coeffs: Array,
    linear: Multiplier | None,
    model: Model,
) -> Finding:
    """Survey the solution with these coefficients. The model is that of the `larger` bases."""
    points = survey_points(bases)
    widths = [np.gradient(x.astype(float)).astype(x.dtype) for x in points]
    data = bases, coeffs, linear, model, points, widths
    error, profiles = run_around(_survey, function, example, (order,), *data, differentiates=True)
    point = [float(x[np.argmax(np.asarray(p))]) for x, p in zip(points, profiles, strict=True)]
    return Finding(float(error), point)


def _survey(
    equation: Equation,
    order: int,
    bases: Sequence[Refinable],
    coeffs: Array,
    linear: Multiplier | None,
    model: Model,
    points: list[Array],
    widths: list[Array],
) -> tuple[Array, list[Array]]:
    """The error, and for each axis the largest residual across the others."""
    multiplied = None if linear is None else on_larger(bases, linear(coeffs))[1]
    bases, coeffs = on_larger(bases, coeffs)
    nodal = Nodal.of(bases)
    grid = arguments.as_grid(points)
    terms = collocation.terms_of(len(bases), order)
    pairs = zip(bases, points, strict=True)
    tables = [collocation.derivative_tables(basis, x, order) for basis, x in pairs]
    functions = [orders[0] for orders in tables]
    jet = collocation.jet_of(terms, tables, coeffs)
    residual = collocation.on_grid(equation, grid, jet)
    if multiplied is not None:
        residual += axiswise.contract(multiplied, functions)

    # Where a coefficient has grown, it magnifies errors that do not matter.
    constants = model.preconditioner.constants
    spacings = list(map(_spacing_at, grid, nodal.grid, nodal.weights))
    coefficients = collocation.coefficients_of(equation, grid, jet)
    residual *= damping(constants, terms, spacings, coefficients)
    residual = jnp.nan_to_num(residual, posinf=0, neginf=0)

    # Project it on the bases by the trapezoidal rule, and invert the constant coefficients.
    rule = [(table.conj() * width).T for table, width in zip(functions, widths, strict=True)]
    projected = nodal.from_coefficients(axiswise.contract(residual, rule))
    undamped = model.preconditioner._replace(damping=jnp.ones((), points[0].dtype))
    implied = undamped(collocation.parts(projected))
    solution = collocation.parts(nodal.from_coefficients(coeffs))
    error, peak = (abs(a / model.units / nodal.root_weights).max() for a in (implied, solution))

    heights = (abs(residual) * constants.rows.reshape(-1, *[1] * len(grid))).max(0)
    profiles = [heights.max(axiswise.others(len(grid), k)) for k in range(len(grid))]
    return quotient(error, peak + error), profiles


def _spacing_at(x: Array, nodes: Array, weights: Array) -> Array:
    """The spacing of the nodes near these points, which is about their weight."""
    order = jnp.argsort(nodes.ravel())
    return jnp.interp(x, nodes.ravel()[order], weights[order])
