"""The lowest states of a Schrödinger operator."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.conversion import Data, integer, positive, require_real
from jaxmt.arguments.functions import require_callable, require_finite_samples, sample
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Refinable
from jaxmt.bases.plateau import without_rounding
from jaxmt.calculus.multipliers import Multiplier, multiplier
from jaxmt.equations import survey, unseen_wells
from jaxmt.equations.grids import RESOLVED, other_grid, require_grid
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import cast, epsilon, is_readable, matmul, quotient, squared
from jaxmt.kernels.eigenpairs import lowest
from jaxmt.kernels.powers import change

_BEYOND = np.array([1, 3, 10, 100, 1e4])  # Where to look at V, in multiples of the nodes' reach.


class States(NamedTuple):
    """The result of `eigenstates`.

    Attributes:
        energies: Ascending, of shape (count,).
        coeffs: Orthonormal rows, of shape (count, size), or with an axis for each basis of a
            tuple. Each state is real and positive at the leftmost node where it reaches a tenth
            of its peak.
        errors: An estimate of the relative L² error of each state. It is 1 for one that V does
            not confine, that lies above a level which was skipped, or whose iteration stalled. It
            does not count a mixing of states whose energies nearly agree.
    """

    energies: Array
    coeffs: Array
    errors: Array


jax.export.register_namedtuple_serialization(States, serialized_name="jaxmt.States")


@takes_tuples
@default_settings
def eigenstates(
    basis: Basis,
    potential: Callable[[Array], Any],
    count: int,
    *,
    eps: Data = 1.0,
    symbol: Callable[[Array], Any] | None = None,
) -> States:
    """The lowest states of −(ε²/2)·u″ + V(x)·u, which is the operator of `schrodinger`.

    It takes O(size³) time, for sizes up to 4096. Derivatives reach the basis, `eps` and all that
    the functions close over. Of levels that agree to rounding, only the sum and the span have a
    derivative along a change that splits them. An eager call issues `AccuracyWarning` for an
    estimated error above 1e-3. It also looks at V between and beyond the nodes, for wells and
    features that they miss. A traced call does not.

    With a tuple of bases, the kinetic term is −(ε²/2)·Δ, and the functions take an argument for
    each axis. The states then come from an iteration, with no dense matrix.

    Args:
        basis: `MalmquistTakenaka`, `MultiPole` or `Hermite`.
        potential: The real V(x), point by point. It may grow without bound, or overflow to ∞.
        count: How many states.
        eps: The semiclassical parameter ε > 0.
        symbol: A real function of ξ that replaces the kinetic term ε²ξ²/2. With a real basis it
            must be even.

    Returns:
        The energies, the coefficients of the states, and estimates of their errors.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=3j, real=True)
    >>> print(jaxmt.eigenstates(basis, lambda x: x**2 / 2, 3).energies.round(4))
    [0.5 1.5 2.5]
    """
    basis = require_grid(basis, "eigenstates")
    require_callable(potential, "potential", "potential(x)")
    count = integer(count, "count", 1, basis.size)
    eps = positive(eps, "eps", basis.dtype)
    linear = None if symbol is None else multiplier(basis, basis.dtype, _real(symbol))
    basis, probes = _points(basis)
    if linear is not None:
        kinetic, least = _kinetic_of(linear, basis)
    else:
        kinetic, least = _kinetic(basis, eps)
    sampled = _sample(potential, probes)
    seen = lax.stop_gradient(sampled)
    require_finite_samples(*_where_undefined(seen, probes, basis.size), "potential")
    states, unbound, means = _states(basis, kinetic, least, sampled, count)
    if not is_readable(states, unbound):
        return states

    # An eager call also surveys V where no node sees it.
    errors = np.array(states.errors)
    unbound = np.asarray(unbound)
    unseen = survey.Finding(np.inf, 0.0)
    if (errors <= RESOLVED).any():
        motion = (lambda xi: (eps * xi) ** 2 / 2) if symbol is None else _real(symbol)
        data: Any = basis, states, np.asarray(means), float(least)
        with np.errstate(all="ignore"):
            shifts, unseen = unseen_wells.examine(
                functools.partial(_sample, potential), motion, *data
            )
        errors = np.where(shifts > RESOLVED, np.maximum(errors, shifts.clip(max=1)), errors)
        errors[np.asarray(states.energies) > unseen.value] = 1
    skipped = np.asarray(states.energies) > unseen.value
    warn_of_states(errors, unbound, skipped, unseen.value, f"x = {unseen.x:.4g}")
    return states._replace(errors=jnp.asarray(errors, states.errors.dtype))


def _real(symbol: Callable[[Array], Any]) -> Callable[[Array], Any]:
    require_callable(symbol, "symbol", "of ξ")
    return functools.partial(_sample, symbol, name="symbol")


def _sample(function: Callable[[Array], Any], x: Array, name: str = "potential") -> Array:
    values = sample(function, name, x, constant=True)
    require_real(values, name, "The operator must be Hermitian.")
    if values.ndim > 1:
        raise ValueError(f"`{name}` returned shape {values.shape}. For a batch, use `jax.vmap`.")
    return cast(values, x.dtype)


def _where_undefined(seen: Array, probes: Array, size: int) -> tuple[Any, Any]:
    """V at the nodes and those nodes, with ∞ let through."""
    if not is_readable(seen, probes):
        return seen, probes
    values = np.asarray(seen)[:size]
    return np.where(np.isinf(values), 0, values), np.asarray(probes)[:size]


def warn_of_states(
    errors: np.ndarray, unbound: np.ndarray, skipped: np.ndarray, level: float, where: str
) -> None:
    """Warn of the worst fault. `level` and `where` describe the well of a skipped state."""
    if unbound.any():
        warn(
            f"From state {unbound.argmax()} on, the energy is above V somewhere beyond the nodes. "
            "Either those states lie in the continuum, or V has no lower bound, or the basis "
            "misses the well. Ask for fewer states, or move and widen λ."
        )
    elif skipped.any():
        warn(
            f"A level is missing below state {skipped.argmax()}: V has a well near {where} that "
            f"the nodes do not resolve, with a level at {level:.4g} or lower. "
            "Use a larger size, widen λ, or give a `MultiPole` a pole there."
        )
    elif not (errors <= RESOLVED).all():
        warn(
            f"State {errors.argmax()} is not resolved: its error is about {errors.max():.1g}. Use "
            "a larger size, or a λ that is centred on the well and about as wide as the states. A "
            "jump or a singularity of V needs the poles of a `MultiPole` near it."
        )


def points_beyond(x: Array) -> Array:
    """Points on both sides of these nodes, out to far beyond them."""
    return (x[0] + x[-1]) / 2 + (x[-1] - x[0]) / 2 * cast(np.append(-_BEYOND, _BEYOND), x.dtype)


@jax.jit
def _points(basis: Refinable) -> tuple[Refinable, Array]:
    """The basis. Then its nodes, followed by those of another grid and by points beyond both."""
    basis = basis.cast(basis.dtype)
    x = basis.rule()[0]
    probes = jnp.append(other_grid(basis, 0.5).rule()[0], points_beyond(x))
    return basis, jnp.append(x, lax.stop_gradient(probes))


def kinetic_matrix(basis: Refinable, eps: Array) -> Array:
    """The matrix of −(ε²/2)·d²/dx², to act on rows of coefficients."""
    wide = basis.widened(1)
    derivatives = wide.resize(bands.dense(wide.first_derivative()), basis.size)[1] * eps
    return matmul(derivatives.T, derivatives.conj()) / 2


@jax.jit
def _kinetic(basis: Refinable, eps: Array) -> tuple[Array, Array]:
    """That matrix, and a bound below its spectrum."""
    return kinetic_matrix(basis, eps), 0 * eps


@jax.jit
def _kinetic_of(symbol: Multiplier, basis: Refinable) -> tuple[Array, Array]:
    return symbol(jnp.eye(basis.size, dtype=basis.dtype)), symbol.rates.real.min()


def clipped(potential: Array, deepest: Array, highest: Array) -> Array:
    """V from −`deepest` to `highest` above its least value. Beyond those it has no derivative."""
    seen = lax.stop_gradient(potential)
    values = jnp.maximum(seen, -deepest)
    values = jnp.minimum(values, values.min() + highest)
    return jnp.where(values == seen, potential, values)


@functools.partial(jax.jit, static_argnums=4)
def _states(
    basis: Refinable, kinetic: Array, least: Array, sampled: Array, count: int
) -> tuple[States, Array, Array]:
    """The states, which of them are not confined, and the mean of V in each."""
    # Times the roots of the weights, the functions at the nodes are a unitary matrix. It takes the
    # operator to the nodes, where V is diagonal.
    x, weights = basis.rule()
    other_x, other_weights = other_grid(basis, 0.5).rule()
    root_weights = jnp.append(weights, other_weights) ** 0.5
    functions = basis.functions(jnp.append(x, other_x)).T * root_weights
    unitary, finer = jnp.split(functions, [basis.size], 1)
    at_nodes = matmul(matmul(unitary.conj().T, kinetic), unitary)
    wall = abs(lax.stop_gradient(kinetic)).max() / epsilon(x.dtype)  # No state could feel more.
    potential = clipped(sampled[: basis.size], wall, wall)
    rough, vectors = lowest(at_nodes, potential, lax.stop_gradient(least), count)

    # Make each state real and positive at the leftmost node where it reaches a tenth of its peak.
    heights = abs(lax.stop_gradient(vectors * weights**-0.5))
    candidates = jnp.where(10 * heights >= heights.max(-1, keepdims=True), x, jnp.inf)
    first = jnp.where(candidates == candidates.min(-1, keepdims=True), vectors, 0).sum(
        -1, keepdims=True
    )
    coeffs = matmul(vectors * (first.conj() / abs(first)), unitary.conj().T)

    # Rayleigh's quotient on the coefficients, which decay, loses no digits to the matrix's norm.
    terms = [
        (matmul(coeffs, kinetic) * coeffs.conj()).real,
        squared(vectors) * potential,
        squared(coeffs),
        squared(coeffs) * basis.outermost(),
    ]
    motion, mean, norm, outer = lax.stop_gradient(jnp.stack(terms).sum(-1))
    energies = lax.cummax((motion + mean) / norm)  # Rounding must not undo their order.

    tail = outer**0.5
    others, beyond = jnp.split(lax.stop_gradient(sampled)[basis.size :], [finer.shape[1]])
    density = squared(lax.stop_gradient(matmul(coeffs, finer)))
    aliasing = missed(density, others - mean[:, None], tail, motion - lax.stop_gradient(least))
    unbound = (energies[:, None] - least >= beyond).any(-1)
    errors = jnp.where(unbound, 1, jnp.minimum(tail + aliasing, 1))
    return (
        States(energies + change(rough), without_rounding((basis,), coeffs), errors),
        unbound,
        mean,
    )


def missed(density: Array, excess: Array, tail: Array, motion: Array) -> Array:
    """What the mean of V changes by on another grid, over the energies in play.

    That shows a V which the nodes do not resolve. It leaves out where a state is lost in its own
    error, since V may be huge there.
    """
    felt = density > (10 * tail[:, None] + 1e3 * epsilon(tail.dtype)) ** 2
    terms = density * jnp.where(felt, excess, 0)
    shift, spread = jnp.stack([terms, abs(terms)]).sum(-1)
    return quotient(abs(shift), motion + spread)
