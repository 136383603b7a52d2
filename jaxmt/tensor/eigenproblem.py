"""The lowest states of a Schrödinger operator in several dimensions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.conversion import Data, integer, positive, require_real
from jaxmt.arguments.functions import require_callable
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.bases.capabilities import Refinable
from jaxmt.bases.plateau import without_rounding
from jaxmt.equations import eigenproblem
from jaxmt.equations.eigenproblem import States
from jaxmt.equations.grids import RESOLVED, other_grid
from jaxmt.kernels.arrays import cast, epsilon, is_readable, matmul, squared
from jaxmt.kernels.powers import change
from jaxmt.tensor import arguments, axiswise, hamiltonian, unseen_wells
from jaxmt.tensor.arguments import Bases, Grid
from jaxmt.tensor.grids import Nodal, require_grids
from jaxmt.tensor.hamiltonian import Hamiltonian, Kinetic
from jaxmt.tensor.multipliers import Multiplier, multiplier

_MOST_STATES = 512
_MOST_ENTRIES = 2**25  # of all states. The iteration holds about twenty times as many.


class _Grids(NamedTuple):
    """The nodes, those of a larger size, and the nodes with points far beyond them appended."""

    nodes: Grid
    other: Grid
    extended: Grid


class _Diagnostics(NamedTuple):
    """For each state: whether V fails to confine it, whether it stalled, and its mean of V."""

    unbound: Array
    stalled: Array
    means: Array


@for_tuples(eigenproblem.eigenstates)
@default_settings
def eigenstates(
    basis: Bases,
    potential: Callable[..., Any],
    count: int,
    *,
    eps: Data = 1.0,
    symbol: Callable[..., Any] | None = None,
) -> States:
    """The lowest states of −(ε²/2)·Δu + V·u."""
    given = require_grids(basis, "eigenstates")
    names = arguments.listed(arguments.COORDINATES, given)
    require_callable(potential, "potential", f"potential({names})")
    shape = arguments.sizes(given)
    count = integer(count, "count", 1, min(math.prod(shape), _MOST_STATES))
    arguments.require_total((count, *shape), _MOST_ENTRIES, "eigenstates")
    dtype = arguments.precision(given)
    eps = positive(eps, "eps", dtype)
    linear = None
    if symbol is not None:
        require_callable(symbol, "symbol", "of the frequencies")
        linear = multiplier(given, eps, functools.partial(_sample, symbol, name="symbol"))

    bases, grids = _grids(given)
    sampler = functools.partial(_sample, potential)
    other = lax.stop_gradient(sampler(*grids.other))
    extended = sampler(*grids.extended)
    seen = lax.stop_gradient(extended)
    if is_readable(seen, grids.nodes):
        at_nodes = np.asarray(seen)[tuple(map(slice, shape))]
        undefined = np.where(np.isinf(at_nodes), 0, at_nodes)
        arguments.require_finite_samples(undefined, grids.nodes, "potential")
    states, diagnostics = _states(bases, eps, linear, other, extended, count)
    if not is_readable(states, diagnostics):
        return states

    # An eager call also surveys V where no node sees it.
    errors = np.array(states.errors)
    unseen = unseen_wells.Well(np.inf, np.zeros(len(bases)))
    if (errors <= RESOLVED).any():
        kinetic = functools.partial(_motion, symbol, eps)
        least = 0.0 if linear is None else float(np.asarray(linear.rates).min())
        means = np.asarray(diagnostics.means)
        missed, unseen = unseen_wells.examine(sampler, kinetic, bases, states, means, least)
        errors = np.where(missed > RESOLVED, np.maximum(errors, missed.clip(max=1)), errors)
    skipped = np.asarray(states.energies) > unseen.level
    errors[skipped] = 1
    _warn(errors, diagnostics, skipped, unseen)
    return states._replace(errors=jnp.asarray(errors, states.errors.dtype))


def _sample(function: Callable[..., Any], *grid: Array, name: str = "potential") -> Array:
    values = arguments.sample(function, name, grid)
    require_real(values, name, "The operator must be Hermitian.")
    if values.ndim > len(grid):
        raise ValueError(f"`{name}` returned shape {values.shape}. For a batch, use `jax.vmap`.")
    return cast(values, grid[0].dtype)


def _motion(symbol: Callable[..., Any] | None, eps: Array, *xi: Array) -> Array:
    """The kinetic energy at any frequencies."""
    if symbol is None:
        return functools.reduce(np.add, ((np.asarray(eps) * part) ** 2 / 2 for part in xi))
    return _sample(symbol, *map(jnp.asarray, xi), name="symbol")


def _warn(
    errors: np.ndarray, diagnostics: _Diagnostics, skipped: np.ndarray, unseen: unseen_wells.Well
) -> None:
    unbound, stalled, _ = map(np.asarray, diagnostics)
    if stalled.any() and not unbound.any():
        warn(
            f"The iteration stalled before state {stalled.argmax()} had converged. That happens in "
            "a dense cluster of levels, or if the bases do not resolve the states. Ask for more "
            "states, so that the cluster is among them, or use double precision."
        )
    else:
        eigenproblem.warn_of_states(
            errors, unbound, skipped, unseen.level, arguments.named_point(unseen.point)
        )


@jax.jit
def _grids(bases: Sequence[Refinable]) -> tuple[Sequence[Refinable], _Grids]:
    bases = arguments.cast_all(bases, arguments.precision(bases))
    nodes = [basis.rule()[0] for basis in bases]
    other = axiswise.grid_of([other_grid(basis, 0.5) for basis in bases])
    fixed, other = lax.stop_gradient((nodes, other))
    beyond = map(eigenproblem.points_beyond, fixed)
    extended = arguments.as_grid(list(map(jnp.append, nodes, beyond)))
    return bases, _Grids(arguments.as_grid(fixed), other, extended)


def _kinetic(bases: Sequence[Refinable], eps: Array, linear: Multiplier | None) -> Kinetic:
    """The kinetic term on coefficients."""
    if linear is not None:
        return linear
    return tuple(eigenproblem.kinetic_matrix(basis, eps) for basis in bases)


def _at_nodes(kinetic: Kinetic, nodal: Nodal) -> Kinetic:
    """The same on nodal values."""
    if isinstance(kinetic, Multiplier):
        return kinetic._replace(transform=nodal.transform(kinetic.transform))
    pairs = zip(kinetic, nodal.unitaries, strict=True)
    return tuple(matmul(matmul(unitary.conj().T, matrix), unitary) for matrix, unitary in pairs)


def _first(marks: Array, grid: Grid) -> Array:
    """Of the marked nodes of each field, the one with the least x, and then y and z."""
    own = arguments.last_axes(grid)
    for coordinate in grid:
        marks &= coordinate == jnp.where(marks, coordinate, jnp.inf).min(own, keepdims=True)
    return marks


@functools.partial(jax.jit, static_argnums=5)
def _states(
    bases: Sequence[Refinable],
    eps: Array,
    linear: Multiplier | None,
    on_other_grid: Array,
    extended: Array,
    count: int,
) -> tuple[States, _Diagnostics]:
    own = arguments.last_axes(bases)
    nodal = Nodal.of(bases)
    kinetic = _kinetic(bases, eps, linear)
    _, width = hamiltonian.kinetic_range(kinetic)
    rounding = epsilon(width.dtype)
    at_nodes = extended[tuple(slice(basis.size) for basis in bases)]
    # A higher wall would change no digit of a smooth problem, and would slow the iteration.
    potential = eigenproblem.clipped(at_nodes, width / rounding, width * rounding**-0.35)
    operator = Hamiltonian(_at_nodes(kinetic, nodal), potential)
    rough, rows, residuals = hamiltonian.lowest(operator, count)
    vectors = rows.reshape(count, *potential.shape)

    # Make each state real and positive at the first node where it reaches a tenth of its peak.
    heights = abs(lax.stop_gradient(vectors / nodal.root_weights))
    is_first = _first(10 * heights >= heights.max(own, keepdims=True), nodal.grid)
    first = jnp.where(is_first, vectors, 0).sum(own, keepdims=True)
    coeffs = nodal.to_coefficients(vectors * (first.conj() / abs(first)))

    fixed = lax.stop_gradient(
        (bases, kinetic, potential, coeffs, squared(vectors), on_other_grid, extended)
    )
    energies, errors, unbound, means = _measured(*fixed)
    stalled = ~(residuals <= epsilon(residuals.dtype) ** 0.5)
    errors = jnp.where(unbound | stalled, 1, jnp.minimum(errors + residuals, 1)) + 0 * energies
    coeffs = without_rounding(tuple(bases), coeffs)
    return States(energies + change(rough), coeffs, errors), _Diagnostics(unbound, stalled, means)


def _measured(
    bases: Sequence[Refinable],
    kinetic: Kinetic,
    potential: Array,
    coeffs: Array,
    density: Array,
    on_other_grid: Array,
    extended: Array,
) -> tuple[Array, Array, Array, Array]:
    """The energies, their states' errors, which states are not confined, and their means of V."""
    own = arguments.last_axes(bases)
    least, _ = hamiltonian.kinetic_range(kinetic)
    # Rayleigh's quotient on the coefficients, which decay, loses no digits to the operator's norm.
    motion = (hamiltonian.apply_kinetic(kinetic, coeffs) * coeffs.conj()).real.sum(own)
    motion /= squared(coeffs).sum(own)
    means = (density * potential).sum(own) / density.sum(own)
    energies = lax.cummax(motion + means)  # Rounding must not undo their order.

    tail = axiswise.tail(bases, coeffs)
    other = [other_grid(basis, 0.5) for basis in bases]
    finer = Nodal.of(other).from_coefficients(axiswise.resized(bases, other, coeffs))
    excess = on_other_grid.ravel() - means[:, None]
    missed = eigenproblem.missed(squared(finer).reshape(excess.shape), excess, tail, motion - least)
    return energies, tail + missed, _unbound(density, extended, energies - least, means), means


def _unbound(density: Array, extended: Array, heights: Array, means: Array) -> Array:
    """Which states could escape. `heights` are their energies above the least kinetic energy.

    V below the energy somewhere far out does not show that, since a narrow valley costs kinetic
    energy. So V must be that low in a corner, or moving the state along an axis must cost nothing.
    """
    shape = density.shape[1:]
    corners = extended[tuple(slice(size, None) for size in shape)]
    unbound = (heights[:, None] >= corners.ravel()).any(-1)
    for k, size in enumerate(shape):
        far = extended[tuple(slice(n, None) if j == k else slice(n) for j, n in enumerate(shape))]
        far = jnp.moveaxis(far, k, 0).reshape(far.shape[k], -1)
        across = density.sum(1 + k).reshape(len(density), math.prod(shape) // size)
        rounding = 64 * epsilon(means.dtype) * (abs(means) + abs(heights))
        unbound |= (matmul(across, far.T) <= (means + rounding)[:, None]).any(-1)
    return unbound
