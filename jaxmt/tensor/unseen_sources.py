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
    grid = arguments.as_grid(points)
    terms = collocation.terms_of(len(bases), order)
    tables = [
        collocation.derivative_tables(b, x, order) for b, x in zip(bases, points, strict=True)
    ]
    jet = collocation.jet_of(terms, tables, coeffs)
    residual = collocation.on_grid(equation, grid, jet)
    if multiplied is not None:
        residual += axiswise.contract(multiplied, [orders[0] for orders in tables])

    # Where a coefficient has grown, it magnifies errors that do not matter.
    nodal = Nodal.of(bases)
    spacings = [
        jnp.interp(x, *_ascending(nodes.ravel(), weights))
        for x, nodes, weights in zip(grid, nodal.grid, nodal.weights, strict=True)
    ]
    coefficients = collocation.coefficients_of(equation, grid, jet)
    residual *= damping(model.preconditioner.constants, terms, spacings, coefficients)
    residual = jnp.nan_to_num(residual, posinf=0, neginf=0)

    # Project it on the bases by the trapezoidal rule, and invert the constant coefficients.
    rule = [
        orders[0].conj().T * width[:, None] for orders, width in zip(tables, widths, strict=True)
    ]
    projected = nodal.from_coefficients(axiswise.contract(residual, rule))
    unscaled = model.preconditioner._replace(damping=jnp.ones((), points[0].dtype))
    implied = model._replace(preconditioner=unscaled).implied(collocation.parts(projected))
    heights = (
        abs(residual) * model.preconditioner.constants.rows.reshape(-1, *[1] * len(grid))
    ).max(0)
    profiles = [heights.max(axiswise.others(len(grid), k)) for k in range(len(grid))]
    solution = collocation.parts(nodal.from_coefficients(coeffs)) / model.units
    error, peak = (abs(a / nodal.root_weights).max() for a in (implied, solution))
    return quotient(error, peak + error), profiles


def _ascending(nodes: Array, weights: Array) -> tuple[Array, Array]:
    order = jnp.argsort(nodes)
    return nodes[order], weights[order]
