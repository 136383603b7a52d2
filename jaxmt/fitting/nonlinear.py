"""Learning a basis's parameters from data."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.conversion import Data, describe, integer
from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.fitting import variable_projection as projection
from jaxmt.fitting.samples import Samples, by_row, check_samples, unless_blurred
from jaxmt.fitting.solvers import objective, solve
from jaxmt.fitting.variable_projection import Model, Names, move
from jaxmt.kernels import steering
from jaxmt.kernels.arrays import epsilon, matmul, squared
from jaxmt.kernels.loops import first_carry, scan
from jaxmt.kernels.progress import Report, finish, reporter

if TYPE_CHECKING:
    import optax

_MAX_ENTRIES = 2**26


class Fit(NamedTuple, Generic[AnyBasis]):
    """The result of `fit`.

    Attributes:
        basis: The basis with its learned leaves.
        coeffs: The least-squares coefficients in that basis.
        loss: Σ weights·|residual|² + smoothing·‖f′‖², over all rows.
        converged: Whether this is a local minimum: a Gauss–Newton step would lower the
            loss by less than a millionth, or by no more than rounding can.
    """

    basis: AnyBasis
    coeffs: Array
    loss: Array
    converged: Array


def fit(
    basis: AnyBasis,
    x: Data,
    y: Data,
    *,
    learn: Sequence[str] = ("lam",),
    weights: Data | None = None,
    smoothing: Data = 0.0,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    progress: bool = False,
    axis: int = -1,
) -> Fit[AnyBasis]:
    """Minimise the loss of `least_squares` over leaves of the basis too.

    It starts from the given basis or from one placed on the data, whichever is better,
    and never ends worse. Rows of `y` share the result; for one basis per row, use
    `jax.vmap`. Derivatives are those of the minimum, so they hold if `converged`. A step
    takes O(points × size²), and points × size is at most 2²⁶.

    Args:
        basis: The start, and the leaves that are not learned.
        x, y, weights, smoothing, axis: As for `least_squares`.
        learn: Any of "lam", "center", "scale", "alpha", "omega" and "delta".
        optimizer: An optax optimiser, in place of Levenberg–Marquardt. It sees the loss
            over Σ weights·|y|², and parameters that are free of units and start at 0.
        steps: At most this many. The default is 100, or 1000 with an optimiser.
        progress: Show a progress bar. Needs tqdm.

    >>> x = jnp.linspace(1560, 1600, 200)
    >>> result = jaxmt.fit(jaxmt.MalmquistTakenaka(2, real=True), x, 1 / (4 + (x - 1580) ** 2))
    >>> print(f"{result.basis.lam:.2f}", result.converged)
    1580.00+2.00j True
    """
    data = check_samples(basis, x, y, weights, smoothing, axis)
    if data.weights.size * basis.size > _MAX_ENTRIES:
        raise ValueError(
            f"`fit` holds the whole design matrix, so points × size is at most 2²⁶, but it is "
            f"{data.weights.size} × {basis.size}. Fit a subset, then call `least_squares` on all."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be like optax.adam(0.1), but got {describe(optimizer)}.")
    steps = (100 if optimizer is None else 1000) if steps is None else integer(steps, "steps", 0)
    result = _fit(basis, data, _names(basis, learn), optimizer, steps, bool(progress), axis)
    return result._replace(coeffs=unless_blurred(result.coeffs, result.basis, data))


def _names(basis: Basis, learn: Sequence[str]) -> Names:
    wanted = {learn} if isinstance(learn, str) else set(learn)
    wanted = wanted - {"lam"} | ({"center", "scale"} if "lam" in wanted else set())
    for name in wanted - basis.leaves.keys():
        advice = (
            f" Build the basis with `{name}=0.0` to give it that leaf."
            if name in basis.leaf_fields
            else ""
        )
        raise ValueError(
            f"`learn` names {name!r}, but may name 'lam' or {[*basis.leaves]}.{advice}"
        )
    return tuple(name for name in basis.leaves if name in wanted)


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5, 6))
def _fit(
    basis: Basis, data: Samples, names: Names, optimizer: Any, steps: int, progress: bool, axis: int
) -> Fit:
    basis, converged = basis.cast(data.x.dtype), jnp.array(True)
    if names and len(data.x):
        report, unit = (
            reporter(progress, "fit"),
            _normalised(data, basis.size + len(projection.no_step(basis, names))),
        )
        still, frozen = lax.stop_gradient((basis, unit))
        starts = projection.starts(still, names, frozen)
        if optimizer is None:
            best, converged = _descend(starts, names, frozen, steps, report)
        else:  # With no steps, `_descend` picks the start and judges the end.
            best, _ = _descend(starts, names, frozen, 0, lambda _: None)
            best = _optimise(best, names, frozen, optimizer, steps, report)
            ends = jax.tree.map(lambda leaf: leaf[None], best)
            _, converged = _descend(ends, names, frozen, 0, lambda _: None)
        best = steering.wait_for(best, converged)
        finish(report, best.leaves[names[0]])
        basis = basis.with_fields(**{name: best.leaves[name] for name in names})
        basis = projection.stationary(basis, names, unit)

    def result(basis: Basis, data: Samples) -> tuple[Array, Array]:
        coeffs = solve(basis, data)
        return coeffs, objective(basis, data, coeffs)

    coeffs, losses = by_row(result, basis, data)
    converged &= jnp.isfinite(coeffs).all()  # the loss itself may overflow
    return Fit(basis, jnp.moveaxis(coeffs, -1, axis), losses.sum(), converged)


def _tempered(weights: Array, count: int) -> Array:
    """Weights in which the `count` heaviest outweigh all lighter ones by no more than they need.

    They pin the fit all the same. Left as they are, their rounding would hide the other data.
    """
    frozen, gap = lax.stop_gradient(weights), epsilon(weights.dtype) ** (-1 / 3)
    top = lax.top_k(frozen, min(count, weights.shape[-1]))[0][..., None]
    below = jnp.where(frozen[..., None, :] < top, frozen[..., None, :], 0).sum(-1, keepdims=True)
    repeated = top == jnp.roll(top, 1, -2).at[..., 0, :].set(0)
    few = (frozen[..., None, :] >= top).sum(-1, keepdims=True) <= count
    factor = jnp.where((below > 0) & few & ~repeated, jnp.minimum(below / top * gap, 1), 1)
    return weights * jnp.where(frozen[..., None, :] >= top, factor, 1).prod(-2)


def _normalised(data: Samples, unknowns: int) -> Samples:
    """The same problem with Σ weights·|y|² = 1, so that nothing under- or overflows."""

    def unit(size: Array) -> Array:
        return lax.stop_gradient(jnp.where(size > 0, size, 1))

    weights = data.weights if data.graded is None else _tempered(data.weights, unknowns)
    heaviest = unit(weights.max(initial=0))
    y = lax.stop_gradient(jnp.where(weights == 0, 0, data.y))
    peak = unit(abs(y).max(initial=0))
    norm = unit(jnp.sqrt((squared(y / peak) * (weights / heaviest)).sum()))
    smoothing = None if data.smoothing is None else data.smoothing / heaviest
    return Samples(data.x, data.y / (peak * norm), weights / heaviest, smoothing)


class _State(NamedTuple):
    iteration: Array
    basis: Basis
    model: Model
    damping: Array
    done: Array


def _newton(model: Model, damping: Array) -> tuple[Array, Array]:
    """The damped step, and the fall in the loss that the model predicts for it."""
    values, vectors = jnp.linalg.eigh(model.curvature)
    slopes = matmul(model.gradient, vectors)
    shifted = abs(values) + (damping + epsilon(values.dtype)) * values[-1]
    step = -slopes / shifted
    step = step / jnp.maximum(1, abs(step).max() / 2)  # the model is no good much further
    return matmul(vectors, step), -(step * (2 * slopes + values * step)).sum()


def _descend(
    starts: Basis, names: Names, data: Samples, steps: int, report: Report
) -> tuple[Basis, Array]:
    """Levenberg–Marquardt from the best of a stack of bases, and whether it converged."""
    tries, points = len(starts.leaves[names[0]]), len(data.x)

    def is_minimum(basis: Basis, model: Model, damping: Array, tolerance: float) -> Array:
        floor = projection.resolution(basis, model, points)
        return (model.loss <= floor) | (
            _newton(model, damping)[1] <= floor + tolerance * model.loss
        )

    def advance(state: _State) -> _State:
        report(state.iteration / (tries + steps))
        starting = state.iteration < tries
        step, predicted = _newton(state.model, state.damping)
        start = jax.tree.map(lambda leaf: leaf[jnp.minimum(state.iteration, tries - 1)], starts)
        trial = _select(starting, start, move(state.basis, names, step))
        model = projection.linearise(trial.cast(trial.dtype), names, data)
        better = model.loss < state.model.loss
        gain = (state.model.loss - model.loss) / predicted
        factor = jnp.where(better, jnp.maximum(1 - (2 * gain - 1) ** 3, 0.05), 8)
        damping = jnp.where(starting, state.damping, state.damping * factor)
        basis, model = _select(better, (trial, model), (state.basis, state.model))
        # After a failure, stop once even a short step has nothing measurable to gain.
        done = is_minimum(basis, model, jnp.where(better, 0, damping), 1e-10) | jnp.isinf(
            model.loss
        )
        return _State(
            state.iteration + 1, basis, model, damping, done & (state.iteration + 1 >= tries)
        )

    given = jax.tree.map(lambda leaf: leaf[0], starts)
    zero = jnp.zeros((), given.dtype)
    still = projection.no_step(given, names)
    unknown = Model(zero + jnp.inf, still, jnp.diag(still + 1))
    first = _State(jnp.zeros((), jnp.int32), given, unknown, zero + 1e-3, jnp.array(False))
    last = lax.while_loop(
        lambda s: ~s.done & (s.iteration < tries + steps), advance, first_carry(first, advance)
    )
    return last.basis, jnp.isfinite(last.model.loss) & is_minimum(
        last.basis, last.model, zero, 1e-6
    )


def _select(flag: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), yes, no)


def _optimise(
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
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return ((params + updates).astype(params.dtype), state, best), None

    zero = projection.no_step(basis, names)
    carry = zero, optimizer.init(zero), (jnp.full((), math.inf, zero.dtype), zero)
    (_, _, (_, params)), _ = scan(advance, carry, jnp.arange(steps + 1, dtype=jnp.int32))
    return move(basis, names, params)
