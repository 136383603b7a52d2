"""The directions in which a solution is free to slide, which no step of Newton's method takes.

A soliton can be moved or turned at no cost, so its Jacobian is singular as far as the bases can
tell. An iterative solver cannot afford to search for such directions. But they come from symmetries
of the equation, and the usual ones can be tested to rounding, whatever the resolution.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import cast, dot, epsilon, matmul, quotient, row_norms
from jaxmt.tensor import arguments
from jaxmt.tensor.arguments import Grid
from jaxmt.tensor.collocation import Collocation, Term, as_arguments, on_grid, parts
from jaxmt.tensor.multipliers import Multiplier

_AMOUNT = 0.618
"""Each trial moves by this many widths of the nodes, or turns by this many radians."""

_MOST_PAIRED = 4  # Real functions are turned into each other only if there are at most so many.
_ROUNDING = 64  # in eps

_INDEPENDENT = 0.03
"""A direction counts if so much of its terms is left, beside the other directions."""


class _Generator(NamedTuple):
    """A point moves with the velocity shift + turn·x, while the functions change by mix·u."""

    shift: np.ndarray
    turn: np.ndarray
    mix: np.ndarray


def _plane_turns(count: int) -> list[np.ndarray]:
    """The generators of the rotations in each plane of so many axes."""
    pairs = itertools.combinations(np.eye(count), 2)
    return [np.outer(second, first) - np.outer(first, second) for first, second in pairs]


def _generators(dimensions: int, functions: int, real: bool) -> list[_Generator]:
    """Translations, rotations, and then phases or rotations of pairs of real functions."""
    still = _Generator(np.zeros(dimensions), np.zeros([dimensions] * 2), np.zeros([functions] * 2))
    if real:
        mixes = _plane_turns(functions) if functions <= _MOST_PAIRED else []
    else:
        mixes = [np.diag(1j * unit) for unit in np.eye(functions)]
        mixes += [1j * np.eye(functions)] if functions > 1 else []
    return [
        *(still._replace(shift=unit) for unit in np.eye(dimensions)),
        *(still._replace(turn=turn) for turn in _plane_turns(dimensions)),
        *(still._replace(mix=mix) for mix in mixes),
    ]


def _exponential(generator: np.ndarray) -> np.ndarray:
    """exp(amount·G), for a G with G³ = −G."""
    bend = (1 - math.cos(_AMOUNT)) * generator @ generator
    return np.eye(len(generator)) + math.sin(_AMOUNT) * generator + bend


def _mixed(matrix: Any, entries: Sequence[Any]) -> list[Array]:
    """The product of a small matrix with a list of arrays."""
    columns = range(len(entries))
    return [
        functools.reduce(jnp.add, (matrix[i, j] * entries[j] for j in columns)) for i in columns
    ]


def allowed_by_symbol(symbol: Callable[..., Any], linear: Multiplier) -> Array:
    """For each generator, whether a symbol with a field for each function has that symmetry."""
    xi = linear.transform.grid()
    rates = jax.lax.stop_gradient(linear.rates)
    sizes = abs(rates)
    typical = jnp.median(sizes.ravel()[::97])  # for where the terms of the symbol cancel
    rounding = _ROUNDING * epsilon(rates.dtype) * (sizes + typical)

    def allows(generator: _Generator) -> Array:
        if generator.turn.any():
            turned = tuple(_mixed(cast(_exponential(generator.turn), rates.dtype), xi))
            try:
                return (abs(arguments.sample(symbol, "symbol", turned) - rates) <= rounding).all()
            except Exception:  # such as a table that refuses to extrapolate
                return jnp.array(False)
        # Functions can be mixed only if they have the same symbol.
        first, second = np.nonzero(generator.mix)
        return (rates[first] == rates[second]).all()

    return jnp.stack([allows(g) for g in _generators(len(xi), len(rates), linear.transform.real)])


def _turned_jet(terms: Sequence[Term], jet: Sequence[Array], rotation: Array) -> list[Array]:
    """The jet of the rotated functions, at the rotated point."""
    u, *derivatives = as_arguments(terms, jet)
    turned: dict[Term, Array] = {(): u}
    if derivatives:
        turned |= {(i,): entry for i, entry in enumerate(_mixed(rotation, derivatives[0]))}
    if len(derivatives) == 2:
        half = [_mixed(rotation, row) for row in derivatives[1]]
        for j, column in enumerate(zip(*half, strict=True)):
            turned |= {(i, j): entry for i, entry in enumerate(_mixed(rotation, column))}
    return [turned[term] for term in terms]


def _among_functions(matrix: Array, fields: Array) -> Array:
    return jnp.stack(_mixed(matrix, jnp.unstack(fields)))


def _are_symmetries(
    problem: Collocation,
    generators: list[_Generator],
    jet: list[Array],
    sizes: Array,
    damping: Array,
) -> Array:
    """For each generator, whether the equation is the same after that motion, to rounding.

    The motion is finite, since a derivative would not see a step in a coefficient.
    """
    grid: Grid = problem.nodal.grid
    value = on_grid(problem.equation, grid, jet)
    widths = [abs(x.ravel()[3 * x.size // 4] - x.ravel()[x.size // 4]) for x in grid]

    def norms(fields: Array) -> Array:
        return row_norms((fields * damping * problem.nodal.root_weights).reshape(len(fields), -1))

    def holds(shift: Array, rotation: Array, unitary: Array) -> Array:
        moved = [x + shift[k] * widths[k] for k, x in enumerate(_mixed(rotation, grid))]
        turned = [_among_functions(unitary, a) for a in _turned_jet(problem.terms, jet, rotation)]
        defect = on_grid(problem.equation, tuple(moved), turned) - _among_functions(unitary, value)
        terms = matmul(abs(unitary), norms(sizes + abs(value)))
        return (norms(defect) <= _ROUNDING * epsilon(value.dtype) * terms).all()

    shifts = np.array([_AMOUNT * generator.shift for generator in generators])
    rotations = np.array([_exponential(generator.turn) for generator in generators])
    unitaries = np.array([_exponential(generator.mix) for generator in generators])
    return jax.vmap(holds)(*(cast(array, value.dtype) for array in (shifts, rotations, unitaries)))


def slides(
    problem: Collocation,
    unknowns: Array,
    sizes: Array,
    damping: Array,
    units: Array,
    every: Array | bool,
) -> Array:
    """Orthonormal directions, and zeros, each flattened from the shape of the unknowns.

    Args:
        problem: The equation.
        unknowns: The iterate.
        sizes: For each equation, the sum of the sizes of its terms at the nodes.
        damping: Factors for each equation, which are small where its coefficients have grown.
        units: The directions are for unknowns over these.
        every: Whether to take all the usual symmetries as if the equation had them.
    """
    grid = problem.nodal.grid
    jet = problem.jet(unknowns)
    u = jet[0]
    generators = _generators(len(grid), len(u), problem.transform.real)
    is_free = every | problem.allowed & _are_symmetries(problem, generators, jet, sizes, damping)
    gradient = problem.gradient(u)

    def flat(values: Array) -> Array:
        return (parts(values * problem.nodal.root_weights) / units).ravel()

    def direction(shift: Array, turn: Array, mix: Array) -> Array:
        """mix·u − velocity·∇u, over the size of its terms. For a round u, a rotation's cancel."""
        velocity = [shift[k] + along for k, along in enumerate(_mixed(turn, grid))]
        moves = [-speed * slope for speed, slope in zip(velocity, gradient, strict=True)]
        terms = jnp.stack([_among_functions(mix, u), *moves])
        size = row_norms(flat(abs(terms).sum(0).astype(u.dtype)))
        return quotient(flat(terms.sum(0)), size)

    stacked = (cast(np.array(arrays), u.dtype) for arrays in zip(*generators, strict=True))
    directions = jnp.where(is_free[:, None], jax.vmap(direction)(*stacked), 0)
    # Orthonormalise them, and drop what is left of one that repeats the others.
    squares, axes = factorisations.eigh(dot(directions, directions))
    gains = jnp.where(squares > _INDEPENDENT**2, 1 / jnp.sqrt(abs(squares) + (squares == 0)), 0)
    return matmul(gains[:, None] * axes.T, directions)
