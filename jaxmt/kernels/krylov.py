"""GMRES and conjugate gradients, with no derivatives.

Those of `jax.scipy.sparse.linalg` report neither a residual nor a stall. Their loops also fail
under `shard_map`, and under a `vmap` along an explicit mesh axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend import fusion_hints
from jaxmt.backend.loops import while_loop
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import matmul, quotient, row_norms, times

Operator = Callable[[Array], Array]

_RESTART = 100
_MOST_RESTARTS = 20
_STALLED = 0.9  # GMRES gives up when a whole cycle leaves more than this of the residual.
_MOST_CG_STEPS = 2000


class Iterate(NamedTuple):
    """An approximate solution, and its residual over the right side, both in norm."""

    solution: Array
    residual: Array


class _Arnoldi(NamedTuple):
    """A cycle of GMRES, in which operator(vectors[:k]) = Hᵀ·vectors[:k + 1] and H = Qᵀ·R.

    Attributes:
        vectors: Orthonormal rows.
        rotation: Q.
        triangle: R, with ones on the rest of its diagonal.
        left: The fraction of the residual that is left, with a sign.
        length: k, which stops growing once the tolerance is met.
        taken: The steps of the loop, which under `vmap` goes on for the other members.
    """

    vectors: Array
    rotation: Array
    triangle: Array
    left: Array
    length: Array
    taken: Array


def _extended(operator: Operator, state: _Arnoldi, is_going: Array) -> _Arnoldi:
    """One step of Arnoldi's process, and the Givens rotation that keeps R triangular.

    A member of a `vmap` that has finished gets another vector too, but it will have no weight.
    """
    k = state.taken
    new = operator(lax.dynamic_index_in_dim(state.vectors, k, keepdims=False))
    column = jnp.zeros_like(state.rotation[0])
    for _ in range(2):  # Classical Gram–Schmidt is parallel, and twice is enough.
        overlaps = matmul(state.vectors, new)
        new -= fusion_hints.doubled(matmul, overlaps, state.vectors)
        column += overlaps
    height = jnp.linalg.norm(new)
    vectors = lax.dynamic_update_index_in_dim(state.vectors, quotient(new, height), k + 1, 0)

    column = matmul(state.rotation, column)
    pivot = lax.dynamic_index_in_dim(column, k, keepdims=False)
    radius = jnp.hypot(pivot, height)
    # A singular operator can give a column of zeros. The rotation is then a swap, which keeps the
    # residual.
    cos = jnp.where(is_going, quotient(pivot, radius), 1)
    sin = jnp.where(is_going, quotient(height, radius) + (radius == 0), 0)
    upper, lower = lax.dynamic_slice_in_dim(state.rotation, k, 2)
    turned = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
    is_diagonal = jnp.arange(len(column), dtype=jnp.int32) == k
    column = jnp.where(is_diagonal, radius + (radius == 0), column)
    column = jnp.where(is_going, column, is_diagonal)
    return _Arnoldi(
        vectors=vectors,
        rotation=lax.dynamic_update_slice_in_dim(state.rotation, turned, k, 0),
        triangle=lax.dynamic_update_index_in_dim(state.triangle, column[:-1], k, 1),
        left=jnp.where(is_going, -sin * state.left, state.left),
        length=state.length + is_going,
        taken=k + 1,
    )


def _cycle(operator: Operator, residual: Array, tolerance: Array) -> tuple[Array, Array]:
    """The correction that leaves the least of this residual, and what it leaves."""
    most = min(_RESTART, len(residual))
    norm = jnp.linalg.norm(residual)

    def is_going(state: _Arnoldi) -> Array:
        return (state.taken < most) & (norm * abs(state.left) > tolerance)

    zero = jnp.zeros((), jnp.int32)
    start = _Arnoldi(
        vectors=jnp.pad(quotient(residual, norm)[None], [(0, most), (0, 0)]),
        rotation=jnp.eye(most + 1, dtype=norm.dtype),
        triangle=jnp.eye(most, dtype=norm.dtype),
        left=jnp.ones_like(norm),
        length=zero,
        taken=zero,
    )
    state = while_loop(is_going, lambda s: _extended(operator, s, is_going(s)), start)

    # The rotated right side is norm·Q[:, 0]. Its entry k is what no mixture of the vectors reaches.
    index = jnp.arange(most + 1, dtype=jnp.int32)
    target = jnp.where(index < state.length, norm * state.rotation[:, 0], 0)[:-1]
    weights = jnp.pad(factorisations.solve_upper(state.triangle, target), (0, 1))
    unreached = matmul(jnp.where(index == state.length, norm * state.left, 0), state.rotation)
    correction, residual = matmul(jnp.stack([weights, unreached]), state.vectors)
    return correction, residual


def gmres(operator: Operator, target: Array, tolerance: Array | float) -> Iterate:
    """Solve operator(x) = target for a real array, to this relative residual or until it stalls.

    This is restarted GMRES, of Saad and Schultz (1986), SIAM J. Sci. Stat. Comput. 7, 856.
    """
    State = tuple[Array, Array, Array, Array]  # x, its residual, the cycles, whether to go on

    def flat(vector: Array) -> Array:
        return operator(vector.reshape(target.shape)).ravel()

    def restart(state: State) -> State:
        solution, residual, cycles, is_going = state
        correction, left = _cycle(flat, residual, jnp.where(is_going, tolerance, jnp.inf))
        before, after = jnp.linalg.norm(residual), jnp.linalg.norm(left)
        is_going &= (after > tolerance) & (after < _STALLED * before) & (cycles < _MOST_RESTARTS)
        return solution + correction, left, cycles + 1, is_going

    norm = row_norms(target.ravel())[0]
    unit = quotient(target.ravel(), norm)
    start = jnp.zeros_like(unit), unit, jnp.ones((), jnp.int32), norm != 0
    solution, residual, _, _ = while_loop(lambda state: state[3], restart, start)
    return Iterate(solution.reshape(target.shape) * norm, jnp.linalg.norm(residual))


class _Descent(NamedTuple):
    """The state of conjugate gradients. `energy` is ⟨residual, preconditioned residual⟩."""

    solution: Array
    residual: Array
    direction: Array
    energy: Array
    taken: Array


def conjugate_gradients(
    operator: Operator, precondition: Operator, targets: Array, tolerance: float
) -> Iterate:
    """Solve a positive definite system for each row. The operators act on each row by itself."""

    def inner(a: Array, b: Array) -> Array:
        return (a.conj() * b).real.sum(-1, keepdims=True)

    norms = row_norms(targets)
    units = times(targets, quotient(1.0, norms))
    direction = precondition(units)
    first_energy = inner(units, direction)

    def is_going(state: _Descent) -> Array:
        return (state.energy > tolerance**2 * first_energy) & (state.taken < _MOST_CG_STEPS)

    def step(state: _Descent) -> _Descent:
        image = operator(state.direction)
        length = quotient(state.energy, inner(state.direction, image))
        residual = state.residual - length * image
        preconditioned = precondition(residual)
        energy = inner(residual, preconditioned)
        direction = preconditioned + quotient(energy, state.energy) * state.direction
        new = state.solution + length * state.direction, residual, direction, energy
        kept = jax.tree.map(lambda a, b: jnp.where(is_going(state), a, b), new, tuple(state[:4]))
        return _Descent._make([*kept, state.taken + 1])

    start = _Descent(0 * units, units, direction, first_energy, jnp.zeros((), jnp.int32))
    state = while_loop(lambda state: is_going(state).any(), step, start)
    return Iterate(state.solution * norms, abs(quotient(state.energy, first_energy)) ** 0.5)
