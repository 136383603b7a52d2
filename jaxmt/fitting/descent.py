"""Moving the leaves of a basis downhill: by Levenberg–Marquardt, or by an optax optimiser.

Optax has no Levenberg–Marquardt, and that of Optimistix would make Equinox a dependency.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.backend.loops import scan, while_loop
from jaxmt.backend.progress import Report
from jaxmt.bases.basis import Basis
from jaxmt.fitting import variable_projection as projection
from jaxmt.fitting.variable_projection import Model, Names, move
from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import epsilon, matmul, quotient
from jaxmt.measurements.samples import Samples


class _Axes(NamedTuple):
    """A model along the principal axes of its curvature."""

    loss: Array
    slopes: Array
    values: Array
    vectors: Array

    @classmethod
    def of(cls, model: Model) -> "_Axes":
        values, vectors = factorisations.eigh(model.curvature)
        return cls(model.loss, matmul(model.gradient, vectors), values, vectors)

    def newton(self, damping: Array) -> tuple[Array, Array]:
        """The damped step along the axes, and the fall in the loss that it should bring."""
        shifted = abs(self.values) + (damping + epsilon(damping.dtype)) * self.values[-1]
        step = quotient(-self.slopes, shifted)
        step = step / jnp.maximum(1, abs(step).max() / 2)  # the model is no good much further
        return step, -(step * (2 * self.slopes + self.values * step)).sum()


class _State(NamedTuple):
    iteration: Array
    basis: Basis
    model: _Axes
    damping: Array
    done: Array


def descend(
    starts: Basis, names: Names, data: Samples, steps: int, report: Report
) -> tuple[Basis, Array, Array]:
    """Levenberg–Marquardt from the best of a stack: the end, its loss, and if it is a minimum."""
    tries, points = len(starts.leaves[names[0]]), data.points

    def is_minimum(basis: Basis, model: _Axes, damping: Array, tolerance: float) -> Array:
        floor = projection.resolution(basis, model.loss, points)
        return (model.loss <= floor) | (model.newton(damping)[1] <= floor + tolerance * model.loss)

    def advance(state: _State) -> _State:
        report(state.iteration / (tries + steps))
        starting = state.iteration < tries
        step, predicted = state.model.newton(state.damping)
        start = jax.tree.map(lambda leaf: leaf[jnp.minimum(state.iteration, tries - 1)], starts)
        moved = move(state.basis, names, matmul(state.model.vectors, step))
        trial = _select(starting, start, moved)
        model = _Axes.of(projection.linearise(trial.cast(trial.dtype), names, data))
        better = model.loss < state.model.loss
        gain = quotient(state.model.loss - model.loss, predicted).clip(0, 1)
        eased = state.damping * jnp.maximum(1 - (2 * gain - 1) ** 3, 0.05)
        # After a failure, add at least the curvature along the step, which halves it.
        values, shares = abs(state.model.values), step * step
        along = quotient((shares * values).sum(), shares.sum() * values[-1])
        raised = jnp.maximum(8 * state.damping, along)
        damping = jnp.where(starting, state.damping, jnp.where(better, eased, raised))
        basis, model = _select(better, (trial, model), (state.basis, state.model))
        # After a failure, stop once even a short step has nothing measurable to gain.
        done = is_minimum(basis, model, jnp.where(better, 0, damping), 1e-10)
        done = (done | jnp.isinf(model.loss)) & (state.iteration + 1 >= tries)
        return _State(state.iteration + 1, basis, model, damping, done)

    given = jax.tree.map(lambda leaf: leaf[0], starts)
    zero = jnp.zeros((), given.dtype)
    still = projection.no_step(given, names)
    unknown = _Axes(zero + jnp.inf, still, still + 1, jnp.diag(still + 1))
    first = _State(jnp.zeros((), jnp.int32), given, unknown, zero + 1e-3, jnp.array(False))
    last = while_loop(lambda s: ~s.done & (s.iteration < tries + steps), advance, first)
    done = jnp.isfinite(last.model.loss) & is_minimum(last.basis, last.model, zero, 1e-6)
    return last.basis, last.model.loss, done


def _select(flag: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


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


def optimise(
    basis: Basis, names: Names, data: Samples, optimizer: Any, steps: int, report: Report
) -> Basis:
    """The best basis that an optax optimiser visits."""
    import optax  # slow to import, and needed only here

    optimizer = optax.with_extra_args_support(optimizer)

    def loss(params: Array) -> Array:
        return projection.loss(basis, names, data, params)

    def advance(carry: Any, count: Array) -> tuple[Any, None]:
        report(count / (steps + 1))
        params, state, best = carry
        value, grad = jax.value_and_grad(loss)(params)
        best = _select(value < best[0], (value, params), best)
        with _refusal():
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
        return ((params + updates).astype(params.dtype), state, best), None

    zero = projection.no_step(basis, names)
    with _refusal():
        state = optimizer.init(zero)
    carry = zero, state, (jnp.full((), math.inf, zero.dtype), zero)
    (_, _, (_, params)), _ = scan(advance, carry, jnp.arange(steps + 1, dtype=jnp.int32))
    return move(basis, names, params)
