"""Going downhill on a sum of squares, by Levenberg–Marquardt or by an optax optimiser.

Optax has no Levenberg–Marquardt, and that of Optimistix would make Equinox a dependency.
SciPy's cannot be traced, and this one loop serves both drivers.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.progress import Report, silent
from jaxmt.backend.settings import late_rule
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import AnyArray, epsilon, matmul, quotient
from jaxmt.kernels.drivers import TRACED, diagonal, driver

Place = TypeVar("Place")

DAMPING = 1e-3


class Model(NamedTuple):
    """The loss near a place: loss + 2·gradient·step + step·curvature·step."""

    loss: Array
    gradient: Array
    curvature: Array
    extra: Any = ()
    """Whatever else the problem wants to keep of the best place."""


@dataclasses.dataclass(frozen=True)
class Problem(Generic[Place]):
    """A loss over places, which are pytrees. A step of 1 is a large one, whatever the units."""

    zero: AnyArray
    """No step."""
    model: Callable[[Place], Model]
    move: Callable[[Place, Array], Place]
    units: Callable[[Place], Array]
    """What a step of 1 changes each free number by."""
    floor: Callable[[Place, Array], Array]
    """The least fall in this loss that is worth a step."""
    extra: Any = ()
    """Arrays of the types that the model's `extra` has."""
    evenness: float = 1.0
    """The least damping of a number over the greatest. Below 1, it follows their curvatures.

    That frees a weak line beside a strong one, but zigzags where the model's curvature is too low.
    """


class _Outlook(NamedTuple):
    """The damping of the next step, and what the model expects of it."""

    damping: Array
    fall: Array
    full_fall: Array
    """That of a step with no damping."""
    halving: Array
    """The damping that would halve the step."""


def _plan(model: Model, damping: Array, evenness: float) -> tuple[Array, _Outlook]:
    run, sizes = driver(model), abs(diagonal(model.curvature))
    xp, top = run.xp, sizes.max()
    metric = xp.maximum(sizes, evenness * top)
    shifts = xp.where(np.c_[[True, False]], damping * metric, 0) + epsilon(top.dtype) * top
    root = run.whitener(model.curvature + np.eye(len(metric), dtype=top.dtype) * shifts[:, None])
    steps = -(root * (root * model.gradient).sum(-1, keepdims=True)).sum(-2)
    steps = steps / xp.maximum(1, abs(steps).max(-1, keepdims=True) / 2)  # no model holds further
    bends = (steps[:, None] * model.curvature * steps[..., None]).sum((1, 2))
    fall, full_fall = -2 * (steps * model.gradient).sum(-1) - bends
    halving = quotient(bends[0], (metric * steps[0] ** 2).sum())
    return steps[0], _Outlook(damping, fall, full_fall, halving)


class _State(NamedTuple):
    tried: Array
    place: Any
    model: Model
    trial: Any
    outlook: Array
    """As one array, which is one loop for XLA to compile and not four."""
    done: Array


def descend(
    problem: Problem[Place],
    starts: Place,
    steps: int | Array,
    report: Report = silent,
    *,
    damping: float | Array = DAMPING,
    skip: int | Array = 0,
) -> tuple[Place, Model, Array]:
    """Levenberg–Marquardt from the best of a stack: the end, its model, and if it is a minimum.

    It leaves out the first `skip` starts.
    """
    run, tries = driver(starts), len(jax.tree.leaves(starts)[0])
    xp, zero = run.xp, problem.zero

    def start(index: Any) -> Place:
        return jax.tree.map(lambda leaf: leaf[index], starts)

    def gains_little(place: Place, loss: Array, fall: Array, tolerance: float) -> Array:
        floor = problem.floor(place, loss)
        return (loss <= floor) | (fall <= floor + tolerance * loss)

    def advance(state: _State) -> _State:
        report(state.tried / (tries + steps))
        model, before = problem.model(state.trial), _Outlook(*state.outlook)
        better = (model.loss < state.model.loss) & ~state.done
        gain = quotient(state.model.loss - model.loss, before.fall).clip(0, 1)
        eased = before.damping * xp.maximum(1 - (2 * gain - 1) ** 3, 0.05)
        raised = xp.maximum(8 * before.damping, before.halving)
        resting = (state.tried < tries) | state.done
        damping = xp.where(resting, before.damping, xp.where(better, eased, raised))
        place, model = run.select(better, (state.trial, model), (state.place, state.model))

        (step, outlook), count = _plan(model, damping, problem.evenness), state.tried + 1
        another = start(xp.minimum(count, tries - 1))
        trial = run.select(count < tries, another, problem.move(place, step))
        # After a failure, stop once even a short step has nothing measurable to gain.
        fall = xp.where(better, outlook.full_fall, outlook.fall)
        settled = gains_little(place, model.loss, fall, 1e-10) | xp.isinf(model.loss)
        done = state.done | (settled & (count >= tries)) | (count >= tries + steps)
        return _State(count, place, model, trial, xp.stack(outlook), done)

    number, first = functools.partial(xp.asarray, dtype=zero.dtype), xp.asarray(skip, np.int32)
    unknown = Model(number(math.inf), number(zero), number(np.eye(len(zero))), problem.extra)
    outlook = number(damping) * number([1, 0, 0, 0])
    state = _State(first, start(first), unknown, start(first), outlook, xp.asarray(False))
    last = run.while_loop(lambda state: ~state.done, advance, state)
    at_minimum = gains_little(last.place, last.model.loss, _Outlook(*last.outlook).full_fall, 1e-6)
    return last.place, last.model, at_minimum & xp.isfinite(last.model.loss)


@contextlib.contextmanager
def _refusal() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            "`optimizer` must work on one array, from the gradient and at most `value`, `grad` and "
            "`value_fn`. One that needs its own kind of parameters or second derivatives, such as "
            f"`lookahead` or `sophia`, does not. It reports: {error}"
        ) from error


def _visit(
    problem: Problem[Place], start: Place, optimizer: Any, steps: int, report: Report
) -> Place:
    import optax  # slow to import, and needed only here

    optimizer = optax.with_extra_args_support(optimizer)

    def loss(params: Array) -> Array:
        place = problem.move(start, lax.stop_gradient(params))
        model = problem.model(place)
        gradient = 2 * model.gradient * problem.units(start) / problem.units(place)
        return model.loss + (gradient * (params - lax.stop_gradient(params))).sum()

    def advance(carry: Any, count: Array) -> tuple[Any, None]:
        report(count / (steps + 1))
        params, state, best = carry
        value, grad = jax.value_and_grad(loss)(params)
        best = TRACED.select(value < best[0], (value, params), best)
        with _refusal():
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
        return ((params + updates).astype(params.dtype), state, best), None

    zero = jnp.asarray(problem.zero)
    with _refusal():
        state = optimizer.init(zero)
    carry = zero, state, (jnp.full((), math.inf, zero.dtype), zero)
    (_, _, (_, params)), _ = TRACED.scan(advance, carry, jnp.arange(steps + 1, dtype=jnp.int32))
    return problem.move(start, params)


def alone(place: Place) -> Place:
    """A stack of one."""
    return jax.tree.map(lambda leaf: leaf[None], place)


def optimise(
    problem: Problem[Place], start: Place, optimizer: Any, steps: int, report: Report
) -> tuple[Place, Model, Array]:
    """What `descend` gives, for the best place that an optax optimiser visits."""
    return descend(problem, alone(_visit(problem, start, optimizer, steps, report)), 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def step_to_minimum(slope: Callable[[Array, Any], Array], zero: Array, arguments: Any) -> Array:
    """`zero`, where `slope(step, arguments)` vanishes, with the derivatives that this implies.

    Under `vmap`, `zero` must have a batch axis if any argument has.
    """
    return zero


@step_to_minimum.defjvp
@late_rule
def _step_to_minimum_jvp(slope: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    step, arguments = step_to_minimum(slope, *primals), primals[1]
    _, change = jax.linearize(slope, step, arguments)
    still = jax.tree.map(jnp.zeros_like, arguments)
    columns = lax.map(lambda unit: change(unit, still), jnp.diag(jnp.ones_like(step)))
    return step, -matmul(change(jnp.zeros_like(step), tangents[1]), factorisations.pinv(columns))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def already_known(function: Callable[..., Any], value: Any, *args: Any) -> Any:
    """`function(*args)`, whose value a search has found. Only a derivative compiles the function.

    Under `vmap`, the value must have a batch axis if any argument has.
    """
    return value


@already_known.defjvp
@late_rule
def _already_known_jvp(function: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    return already_known(function, *primals), jax.jvp(function, primals[1:], tangents[1:])[1]
