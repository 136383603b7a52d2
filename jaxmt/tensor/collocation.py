"""An equation at the nodes of a tuple of bases, as real equations in real unknowns.

Complex numbers are taken apart, since an equation may hold |u| or conj u. A jet is the list of u
and its partial derivatives, each with a field for each function.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.bases.capabilities import Refinable
from jaxmt.equations import collocation
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import matmul
from jaxmt.tensor import axiswise
from jaxmt.tensor.arguments import Grid
from jaxmt.tensor.frequencies import Transform
from jaxmt.tensor.grids import Nodal
from jaxmt.tensor.multipliers import Multiplier

Equation = Callable[..., Array]
"""Of one point's coordinates, each of shape (1,), and its jet, each of shape (functions, 1)."""

Term = tuple[int, ...]
"""The axes along which a partial derivative is taken, ascending: () is u, and (0, 1) is u_xy."""


def terms_of(dimensions: int, order: int) -> list[Term]:
    """The entries of a jet."""
    axes = range(dimensions)
    return [t for k in range(order + 1) for t in itertools.combinations_with_replacement(axes, k)]


def as_arguments(terms: Sequence[Term], jet: Sequence[Array]) -> list[Any]:
    """u, grad and hess, as far as the jet goes. The last two are tuples."""
    entries = dict(zip(terms, jet, strict=True))
    axes = [term[0] for term in terms if len(term) == 1]
    arguments: list[Any] = [entries[()]]
    if axes:
        arguments.append(tuple(entries[i,] for i in axes))
    if len(terms[-1]) == 2:
        arguments.append(tuple(tuple(entries[min(i, j), max(i, j)] for j in axes) for i in axes))
    return arguments


# The real and any imaginary part lie along the first axis, so that the own axes stay last.
parts = functools.partial(collocation.parts, axis=0)
joined = functools.partial(collocation.joined, axis=0)


def on_grid(equation: Equation, grid: Grid, jet: Sequence[Array]) -> Array:
    """The equation at each point. The coordinates broadcast against the fields of the jet."""

    def at_point(point: Grid, jet: Sequence[Array]) -> Array:
        return equation(*(x[None] for x in point), *(entry[:, None] for entry in jet))[:, 0]

    def mapped(point: Grid, jet: Sequence[Array]) -> Array:
        if not point[0].ndim:
            return at_point(point, jet)
        axes = tuple(0 if len(x) > 1 else None for x in point)
        point = tuple(x if len(x) > 1 else x[0] for x in point)
        return jax.vmap(mapped, (axes, 1), 1)(point, jet)

    return mapped(tuple(grid), list(jet))


def derivative_tables(basis: Refinable, x: Array, order: int) -> list[Array]:
    """For each order up to this one, the derivatives of the functions: (size, points).

    They are projected onto the basis. The exact second derivatives are a singular matrix at the
    nodes, so that Poisson's equation would have no solution unless its source summed to 0 there.
    """
    values = basis.functions(x).T
    matrices = (bands.dense(basis.derivative(k)).T for k in range(1, order + 1))
    return [values, *(matmul(matrix, values) for matrix in matrices)]


def jet_of(terms: Sequence[Term], tables: Sequence[Sequence[Any]], fields: Array) -> list[Array]:
    """The jet, from a matrix for each axis and each order. None stands for the identity."""
    return [
        axiswise.contract(fields, [orders[term.count(k)] for k, orders in enumerate(tables)])
        for term in terms
    ]


class Collocation(NamedTuple):
    """Unknowns are nodal values of the shape (parts, functions, *sizes), as is their residual.

    Attributes:
        equation: The user's.
        terms: The entries of its jet.
        nodal: The nodes.
        tables: For each axis and order, the matrix from values to those of that derivative.
        transform: From nodal values to frequencies.
        rates: The symbol there, with a field for each function, or None.
        allowed: Which of the usual symmetries the symbol has, or True for all.
    """

    equation: Equation
    terms: Sequence[Term]
    nodal: Nodal
    tables: Sequence[Sequence[Array | None]]
    transform: Transform
    rates: Array | None
    allowed: Array | bool

    @classmethod
    def of(
        cls,
        equation: Equation,
        order: int,
        bases: Sequence[Refinable],
        transform: Transform,
        rates: Array | None = None,
        allowed: Array | bool = True,
    ) -> "Collocation":
        """For bases that are `cast`, and their transform from coefficients."""
        of_coeffs = [derivative_tables(basis, basis.rule()[0], max(order, 1)) for basis in bases]
        nodal = Nodal.of(bases, [orders[0] for orders in of_coeffs])
        tables = []
        for (functions, *derivatives), weights in zip(of_coeffs, nodal.weights, strict=True):
            analysis = functions.conj().T * weights[:, None]
            tables.append([None, *(matmul(analysis, table) for table in derivatives)])
        terms = terms_of(len(bases), order)
        return cls(equation, terms, nodal, tables, nodal.transform(transform), rates, allowed)

    def jet(self, unknowns: Array) -> list[Array]:
        """That of the unknowns, at the nodes."""
        return jet_of(self.terms, self.tables, joined(unknowns) / self.nodal.root_weights)

    def gradient(self, values: Array) -> list[Array]:
        """The first derivatives of these values, whatever the order of the equation."""
        return jet_of([(k,) for k in range(len(self.tables))], self.tables, values)

    def is_solved_by_zero(self, like: Array) -> Array:
        """Whether u = 0 is a solution."""
        zeros = [jnp.zeros_like(joined(like))] * len(self.terms)
        return ~on_grid(self.equation, self.nodal.grid, zeros).any()

    def residual(self, unknowns: Array) -> Array:
        """The left side of the equation."""
        total = on_grid(self.equation, self.nodal.grid, self.jet(unknowns))
        total *= self.nodal.root_weights
        if self.rates is not None:
            total += Multiplier(self.rates, self.transform)(joined(unknowns))
        return parts(total)


def coefficients_of(equation: Equation, grid: Grid, jet: Sequence[Array]) -> Array:
    """The coefficients of the linearised equation: (terms, equations, functions, *sizes).

    The equation acts point by point, so one pass gives a partial derivative at all points. Of a
    complex equation, this is the part that is linear over the complex numbers.
    """
    stacked = jnp.stack(jet)
    _, linear = jax.linearize(lambda jet: on_grid(equation, grid, jnp.unstack(jet)), stacked)
    terms, functions, *shape = stacked.shape
    units = jnp.eye(terms * functions, dtype=stacked.dtype)
    units = units.reshape(-1, terms, functions, *[1] * len(shape))

    def along(unit: Array) -> Array:
        direction = jnp.zeros_like(stacked) + unit
        if not jnp.iscomplexobj(stacked):
            return linear(direction)
        return (linear(direction) - 1j * linear(1j * direction)) / 2

    return jax.vmap(along)(units).reshape(terms, functions, functions, *shape).swapaxes(1, 2)
