"""Newton's method for a collocated equation, with each step solved by GMRES."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.accuracy import tolerable
from jaxmt.backend.loops import while_loop
from jaxmt.backend.tracing import without_derivatives
from jaxmt.equations.grids import RESOLVED
from jaxmt.equations.newton import implicit
from jaxmt.kernels.arrays import epsilon, matmul, quotient, row_norms, scrambled_signs
from jaxmt.kernels.krylov import Operator, gmres
from jaxmt.kernels.powers import change
from jaxmt.tensor import symmetries
from jaxmt.tensor.collocation import Collocation, coefficients_of, parts
from jaxmt.tensor.preconditioner import Preconditioner, preconditioner

_LOOSEST = 1e-4  # The most of its residual that GMRES may leave in a step.
_STALLED = 0.5  # If it leaves more than this, the iteration gives up.
_SHORTEST = 2**-8  # The line search halves a step down to this.

# A soliton in a weak trap lies in a curved valley, where any useful step raises the residual. So
# once that is below the first of these, a step up to the second is taken whatever it does. For the
# next few steps the soliton is held in place, since its error would hide the trap's stiffness.
_NEAR = 1e-3
_TRUSTED = 0.2
_HELD_STEPS = 2


def _norm(values: Array) -> Array:
    """That of a relative change, which needs no guard against underflow."""
    return jnp.linalg.norm(values.ravel())


def _each_norm(values: Array) -> Array:
    """That of each function, shaped to broadcast against the unknowns."""
    norms = row_norms(values.swapaxes(0, 1).reshape(values.shape[1], -1))
    return norms.reshape(-1, *[1] * (values.ndim - 2))


class Model(NamedTuple):
    """What a linear solve needs at an iterate. It works with changes relative to `units`.

    Attributes:
        preconditioner: An approximate inverse of the Jacobian.
        units: The magnitude of each function.
        slides: The directions that no step takes, as orthonormal rows or zeros.
    """

    preconditioner: Preconditioner
    units: Array
    slides: Array

    def without_slides(self, changes: Array) -> Array:
        """The projection of a relative change."""
        along = matmul(matmul(self.slides, changes.ravel()), self.slides)
        return changes - along.reshape(changes.shape)

    def implied(self, residual: Array) -> Array:
        """About the relative change that would cause this residual, slides included."""
        return self.preconditioner(residual) / self.units

    def reduced(self, residual: Array) -> Array:
        """The same without the slides."""
        return self.without_slides(self.implied(residual))


def _model(
    problem: Collocation, unknowns: Array, residual: Array, is_held: Array | bool = False
) -> Model:
    jet = problem.jet(unknowns)
    coefficients = coefficients_of(problem.equation, problem.nodal.grid, jet)
    inverse = preconditioner(problem, coefficients)
    sizes = (abs(coefficients) * abs(jnp.stack(jet))[:, None]).sum((0, 2))

    units = _each_norm(unknowns) + _each_norm(inverse(residual))
    if len(sizes) > 1:
        # A function whose sources cancel is only the others' rounding. So it is measured against
        # what their terms could make of it.
        signs = scrambled_signs(sizes.size, sizes.dtype).reshape(sizes.shape)
        noise = (signs * sizes * problem.nodal.root_weights).astype(jet[0].dtype)
        units += _each_norm(inverse(parts(noise)))
    units = jnp.where(units == 0, 1, units)
    slides = symmetries.slides(problem, unknowns, sizes, inverse.damping, units, is_held)
    return Model(inverse, units, slides)


def _solved(
    model: Model, jacobian: Operator, target: Array, tolerance: Array | float
) -> tuple[Array, Array]:
    """The relative change whose `reduced` residual is the target, and the fraction left of that."""
    return gmres(lambda step: model.reduced(jacobian(step * model.units)), target, tolerance)


def remaining_error(problem: Collocation, unknowns: Array) -> tuple[Array, Model]:
    """The largest relative change of any function in one more step, and the model for that."""
    residual, jacobian = jax.linearize(problem.residual, unknowns)
    model = _model(problem, unknowns, residual)
    target = model.reduced(residual)
    step, left = _solved(model, jacobian, target, 1e-2)  # Two digits make an estimate.

    # Along each axis the nodes reach far out, but the functions are products, which cannot follow
    # a radial tail into the corners. In L², the huge area there would outweigh an error of 1e-6.
    corners = problem.nodal.corners
    in_norm = _each_norm(jnp.where(corners, 0, step)).max()
    changes = abs(step) / problem.nodal.root_weights
    heights = abs(unknowns / model.units) / problem.nodal.root_weights + changes
    in_corners = quotient(jnp.where(corners, changes, 0).max(), heights.max())
    # What a stalled solve leaves counts too.
    return jnp.maximum(in_norm, in_corners) + left * _norm(target), model


class Outcome(NamedTuple):
    """The state of the iteration.

    Attributes:
        unknowns: The iterate.
        size: The norm of its `reduced` residual.
        push: That of the rest of its residual, which lies along the slides.
        stride: The relative length of the last step.
        vanished: Whether it has fallen from a start that was not 0 to the solution u = 0.
        held: For how many more steps it is held in place.
        taken: The number of steps.
        done: Whether to stop.
    """

    unknowns: Array
    size: Array
    push: Array
    stride: Array
    vanished: Array
    held: Array
    taken: Array
    done: Array

    @property
    def solved(self) -> Array:
        """Whether it is a solution. A soliton that something pushes along is none."""
        is_small = self.size <= math.sqrt(epsilon(self.size.dtype))
        return (is_small & (self.push <= RESOLVED)) | self.vanished


def _line_search(merit: Callable[[Array], Array], size: Array, trusted: Array) -> Array:
    """The first of the lengths 1, ½, … that lowers the residual or is trusted, or else 0."""

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length, is_going = state
        found = merit(length)
        is_good = (found < (1 - length / 100) * size) | ((length <= trusted) & (found < jnp.inf))
        shorter = jnp.where(length > _SHORTEST, length / 2, 0)
        is_going &= ~is_good
        return jnp.where(is_going, shorter, length), is_going & (shorter > 0)

    return while_loop(lambda state: state[1], halve, (jnp.ones_like(size), jnp.array(True)))[0]


def _forcing(state: Outcome, size: Array, steps: int) -> Array:
    """How much of its residual GMRES may leave. The last step that is allowed leaves only rounding.

    The rule is that of Eisenstat and Walker (1996), SIAM J. Sci. Comput. 17, 16.
    """
    progress = jnp.where(state.taken > 0, quotient(size, state.size), 1)
    wanted = jnp.where(state.taken + 1 < steps, jnp.minimum(progress**2, _LOOSEST), 0)
    return jnp.maximum(wanted, quotient(epsilon(size.dtype), size))


def _advance(problem: Collocation, first: Array, steps: int, state: Outcome) -> Outcome:
    """Measure the iterate, and step unless it is final. `first` is Σ|start|."""
    eps = epsilon(first.dtype)
    residual, jacobian = jax.linearize(problem.residual, state.unknowns)
    is_held = (state.held > 0) & (state.taken < steps)
    model = _model(problem, state.unknowns, residual, is_held)
    implied = model.implied(residual)
    target = -model.without_slides(implied)
    size = _norm(target)

    # The equation's own rounding may be above eps, and then the residual ceases to shrink.
    has_stalled = (jnp.maximum(size, state.stride) <= math.sqrt(eps)) & (2 * size > state.size)
    has_settled = (size <= 4 * eps) | has_stalled
    is_final = (has_settled & ~is_held) | (state.taken >= steps) | ~jnp.isfinite(size) | state.done

    forcing = _forcing(state, size, steps)
    step, left = _solved(model, jacobian, jnp.where(is_final, 0, target), forcing)

    def merit(length: Array) -> Array:
        return _norm(model.reduced(problem.residual(state.unknowns + length * step * model.units)))

    trusted = jnp.where(size <= _NEAR, quotient(_TRUSTED, _norm(step)), 0)
    length = jnp.where(is_final, 0, _line_search(merit, size, jnp.where(is_final, 1, trusted)))
    moved = state.unknowns + jnp.where(length > 0, length * step * model.units, 0)
    moved *= jnp.where(jnp.isfinite(residual).all(), 1, jnp.nan)

    # Newton's method nears 0 faster and faster, but a small solution at a steady rate.
    now = abs(moved).sum()
    vanished = (now < eps**0.75 * first) & (10 * now < abs(state.unknowns).sum())
    vanished &= problem.is_solved_by_zero(moved)
    is_stuck = ((length == 0) | (left > _STALLED)) & ~is_held
    is_in_valley = (length < 1) & (length <= trusted) & ~is_held
    return Outcome(
        unknowns=moved,
        size=jnp.where(is_held, state.size, size),
        push=_norm(implied + target),
        stride=length * _norm(step),
        vanished=vanished,
        held=jnp.where(is_in_valley, _HELD_STEPS, jnp.maximum(state.held - 1, 0)),
        taken=state.taken + 1,
        done=is_final | is_stuck | vanished,
    )


def _iterate(problem: Collocation, start: Array, steps: int) -> Outcome:
    # This adds 0, but gives a shared start any `vmap` axis that the equation has.
    start = start + change(problem.residual(start))
    first = abs(start).sum()

    def advance(state: Outcome) -> Outcome:
        new = _advance(problem, first, steps, state)
        return jax.tree.map(lambda old, value: jnp.where(state.done, old, value), state, new)

    unknown = jnp.full_like(first, jnp.inf)
    no = jnp.array(False)
    zero = jnp.zeros((), jnp.int32)
    initial = Outcome(start, unknown, unknown, unknown, no, zero, zero, no)
    return while_loop(lambda state: ~state.done, advance, initial)


def _inverse(model: Model, jacobian: Operator, residual: Array) -> Array:
    """The change with no slide that causes this residual, as a linear map with a transpose."""
    tolerance = epsilon(residual.dtype) ** 0.85

    def unless_stalled(solution: Array, left: Array) -> Array:
        """As for any singular matrix, a system that GMRES cannot solve gives NaN."""
        return jnp.where(left <= tolerable(left.dtype), solution, jnp.nan)

    def solve(jacobian: Operator, residual: Array) -> Array:
        step = unless_stalled(*_solved(model, jacobian, model.reduced(residual), tolerance))
        return step * model.units

    def solve_transposed(transposed: Operator, changes: Array) -> Array:
        pull_back = jax.vjp(model.reduced, changes)[1]

        def operator(weights: Array) -> Array:
            return model.without_slides(transposed(pull_back(weights)[0]) * model.units)

        target = model.without_slides(changes * model.units)
        return pull_back(unless_stalled(*gmres(operator, target, tolerance)))[0]

    return lax.custom_linear_solve(jacobian, residual, solve, solve_transposed)


def newton(problem: Collocation, start: Array, steps: int, same_function: Operator) -> Outcome:
    """The iteration's outcome, whose unknowns have the derivatives that the equation implies."""
    outcome = without_derivatives(lambda: _iterate(problem, start, steps))
    found = outcome.unknowns

    def invert(jacobian: Operator, residual: Array) -> Array:
        model = without_derivatives(lambda: _model(problem, found, problem.residual(found)))
        return _inverse(model, jacobian, residual)

    return outcome._replace(unknowns=implicit(problem, found, invert, same_function))
