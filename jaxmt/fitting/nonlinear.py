"""Learning a basis's parameters from data."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxmt.arguments.conversion import Data, describe, integer, is_concrete
from jaxmt.backend import steering
from jaxmt.backend.loops import extent, scan
from jaxmt.backend.progress import finish, reporter
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.fitting import variable_projection as projection
from jaxmt.fitting.descent import descend, optimise
from jaxmt.fitting.evidence import choose_ridge
from jaxmt.fitting.solvers import objective, solve
from jaxmt.fitting.starts import starts
from jaxmt.fitting.uncertainty import covariance
from jaxmt.fitting.variable_projection import Names
from jaxmt.kernels.arrays import matmul, squared
from jaxmt.measurements.background import Projector, prepare
from jaxmt.measurements.checks import check_degree, check_samples, unless_blurred, warn_if_wild
from jaxmt.measurements.result import Fit
from jaxmt.measurements.samples import MAX_FACTORED, Samples, by_row, masked, tempered
from jaxmt.measurements.sharding import on_devices

if TYPE_CHECKING:
    import optax

_MAX_ENTRIES = 2**26


@default_settings
def fit(
    basis: AnyBasis,
    x: Data,
    y: Data,
    *,
    learn: Sequence[str] = ("lam",),
    weights: Data | None = None,
    smoothing: Data | Literal["auto"] = 0.0,
    background: int | None = None,
    errors: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    progress: bool = False,
    axis: int = -1,
) -> Fit[AnyBasis]:
    """Minimise the loss of `least_squares` over leaves of the basis too, and return a `Fit`.

    It starts from the given basis or from one placed on the data, whichever is better,
    and never ends worse. So the poles of a `MultiPole` need no guess. Rows of `y` share the
    result; for one basis per row, use `jax.vmap`. Derivatives are those of the minimum, so they
    hold if `converged`. The units of x and y do not matter. A step costs about as much as
    `least_squares`.

    Points × size is at most 2²⁶, unless only λ is learnt, for a Malmquist–Takenaka,
    Fourier–Laguerre or Hermite basis, with no `background`, `errors` or automatic smoothing.

    Args:
        basis: The start, and the leaves that are not learned.
        x: Points of shape (points,).
        y: Data of shape (..., points).
        learn: Any of "lam", "center", "scale", "alpha", "omega" and "delta".
        weights: As for `least_squares`.
        smoothing: As for `least_squares`.
        background: The degree of a polynomial that is fitted along with the expansion.
        errors: Keep the covariance, for `standard_error`. `y` must be one row.
        optimizer: An optax optimiser, in place of Levenberg–Marquardt. It sees the loss
            over Σ weights·|y|², and parameters that are free of units and start at 0. It
            must need only the loss and its gradient, so not `lookahead` or `contrib.sophia`.
        steps: At most this many. The default is 100, or 1000 with an optimiser.
        progress: Show a progress bar. Needs tqdm.
        axis: The axis of `y` that holds the points.

    >>> x = jnp.linspace(1560, 1600, 200)
    >>> result = jaxmt.fit(jaxmt.MalmquistTakenaka(2, real=True), x, 1 / (4 + (x - 1580) ** 2))
    >>> print(f"{result.basis.lam:.2f}", result.converged)
    1580.00+2.00j True
    """
    data = check_samples(basis, x, y, weights, smoothing, axis)
    integer(basis.size, "basis.size", 1, MAX_FACTORED)
    names = _names(basis, learn)
    in_blocks = projection.works_in_blocks(basis, names, data) and background is None and not errors
    if not in_blocks and extent(*data.weights.shape) * basis.size > _MAX_ENTRIES:
        raise ValueError(
            f"This `fit` holds the whole design matrix, so points × size is at most 2²⁶, but it is "
            f"{data.weights.size} × {basis.size}. Fit a subset, then call `least_squares` on all."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be like optax.adam(0.1), but got {describe(optimizer)}.")
    steps = (100 if optimizer is None else 1000) if steps is None else integer(steps, "steps", 0)
    if errors and data.y.ndim > 1:
        raise ValueError(
            f"`errors=True` is for one row, but `y` has shape {jnp.shape(data.y)}. Use `jax.vmap`."
        )
    axis, degree = (axis + 1) % data.y.ndim - 1, check_degree(background, data)
    options = _Options(names, optimizer, steps, bool(progress), degree, bool(errors), axis)
    result = _fit(basis, data, options)
    result = result._replace(coeffs=unless_blurred(result.coeffs, result.basis, data))
    warn_if_wild(result.basis, result.coeffs, data, axis)
    return result.with_extras(data=data[:3]) if is_concrete(data) else result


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


class _Options(NamedTuple):
    names: Names
    optimizer: Any
    steps: int
    progress: bool
    degree: int | None
    errors: bool
    axis: int


@functools.partial(jax.jit, static_argnums=2)
def _fit(basis: Basis, data: Samples, options: _Options) -> Fit:
    def around(coeffs: Any) -> Any:
        whole: Any = PartitionSpec()
        extras = {"background": options.degree is not None, "covariance": options.errors}
        specs = {name: whole for name, given in extras.items() if given}
        return Fit(whole, coeffs, whole, whole).with_extras(axis=options.axis, **specs)

    # The search for lines, the evidence and the errors need the whole table on each device.
    plain = options.degree is None and not options.errors and data.ridge is None
    plain &= basis.lam.size == 1
    points = plain and projection.follows_from_wider(basis, options.names)
    local = functools.partial(_fit_here, options=options)
    return on_devices(local, basis, data, options.axis, around, points=points, rows=plain)


def _fit_here(basis: Basis, data: Samples, options: _Options) -> Fit:
    basis, data, names = basis.cast(data.x.dtype), masked(data), options.names
    unknowns, given = basis.size + len(projection.no_step(basis, names)), data.y
    if options.degree is not None:
        data = tempered(data, unknowns + options.degree + 1)
        projector, polynomial = prepare(data.x, data.weights, options.degree)
        data = data._replace(y=projector.remove(given), background=projector)

    converged = jnp.array(True)
    if names and data.points:
        unit, heaviest = _normalised(tempered(data, unknowns))
        best, ridge, converged = _search(*lax.stop_gradient((basis, unit)), options)
        basis = basis.with_fields(**{name: best.leaves[name] for name in names})
        basis = projection.stationary(basis, names, unit._replace(ridge=ridge))
        data = data._replace(ridge=None if ridge is None else ridge * heaviest)
    elif data.ridge is not None:
        data = data._replace(ridge=choose_ridge(basis, data)[0])

    def solution(basis: Basis, data: Samples) -> tuple[Array, Array]:
        coeffs = solve(basis, data)
        return coeffs, objective(basis, data, coeffs)

    coeffs, losses = by_row(solution, basis, data)
    converged &= data.along.sum((~jnp.isfinite(coeffs)).sum()) == 0  # the loss itself may overflow
    extras: dict[str, Any] = {"axis": options.axis}
    if options.degree is not None:
        rest = given - matmul(coeffs, basis.functions(data.x).T)
        terms = matmul(polynomial.coeffs, rest[..., None])[..., 0]
        extras["background"] = dataclasses.replace(polynomial, coeffs=terms, axis=options.axis)
    if options.errors:
        extras["covariance"] = covariance(basis, names, tempered(data, unknowns), coeffs)
    loss = data.along.sum(losses.sum())
    result = Fit(basis, jnp.moveaxis(coeffs, -1, options.axis), loss, converged)
    return result.with_extras(**extras)


def _search(basis: Basis, data: Samples, options: _Options) -> tuple[Basis, Array | None, Array]:
    """The best basis, the ridge if one is to be chosen, and whether it converged."""
    names, report = options.names, reporter(options.progress, "fit")

    def alone(basis: Basis) -> Basis:
        return jax.tree.map(lambda leaf: leaf[None], basis)

    def minimise(stack: Basis, data: Samples) -> tuple[Basis, Array, Array]:
        if options.optimizer is None:
            return descend(stack, names, data, options.steps, report)
        # With no steps, `descend` picks the start and judges the end.
        best = descend(stack, names, data, 0, lambda _: None)[0]
        best = optimise(best, names, data, options.optimizer, options.steps, report)
        return descend(alone(best), names, data, 0, lambda _: None)

    def with_its_ridge(basis: Basis, _: Array) -> tuple[Basis, tuple[Array, ...]]:
        ridge = choose_ridge(basis, data)[0]
        basis, *outcome = minimise(alone(basis), data._replace(ridge=ridge))
        return basis, (ridge, *outcome)

    stack, ridge = starts(basis, names, data), None
    if data.ridge is None:
        best, loss, converged = minimise(stack, data)
    else:  # Start where the data are most likely, and choose the ridge once more on arrival.
        scores = lax.map(lambda start: choose_ridge(start.cast(start.dtype), data)[1], stack)
        best = jax.tree.map(lambda leaf: leaf[jnp.nanargmin(scores)], stack)
        best, outcomes = scan(with_its_ridge, best, jnp.zeros(2, bool))
        ridge, loss, converged = (outcome[-1] for outcome in outcomes)
    best = steering.wait_for(best, converged)
    finish(report, best.leaves[names[0]])
    return best, ridge, converged & _explains(basis, names, data, loss)


def _explains(basis: Basis, names: Names, data: Samples, loss: Array) -> Array:
    """Whether the loss is below that of a constant by more than fitting noise would bring it."""
    weights, kinds = jnp.broadcast_to(data.weights, data.y.shape), 1 + jnp.iscomplexobj(data.y)
    total, mean = (data.across.sum(a.sum(-1, keepdims=True)) for a in (weights, weights * data.y))
    mean /= jnp.where(total > 0, total, 1)
    constant = data.everywhere.sum((weights * squared(data.y - mean)).sum())
    count = jnp.maximum(kinds * data.everywhere.sum((weights > 0).sum(dtype=loss.dtype)), 1)
    rows = jnp.asarray(math.prod(data.y.shape[:-1]) * data.along.count, loss.dtype)
    free = kinds * basis.size * rows + len(projection.no_step(basis, names))
    by_chance = free + 3 * jnp.sqrt(2 * free) + 2 * jnp.log(count)
    return loss * jnp.exp(jnp.minimum(by_chance / count, 1)) <= constant


def _normalised(data: Samples) -> tuple[Samples, Array]:
    """The same problem with Σ weights·|y|² = 1, lest anything overflow, and the weights' unit."""

    def unit(size: Array) -> Array:
        return lax.stop_gradient(jnp.where(size > 0, size, 1))

    heaviest = unit(data.everywhere.max(data.weights.max(initial=0)))
    y, weights = lax.stop_gradient(jnp.where(data.weights == 0, 0, data.y)), data.weights / heaviest
    peak = unit(data.everywhere.max(abs(y).max(initial=0)))
    norm = peak * unit(jnp.sqrt(data.everywhere.sum((squared(y / peak) * weights).sum())))
    data = data._replace(y=data.y / norm, weights=weights, rounding=None)
    if data.smoothing is not None:
        data = data._replace(smoothing=data.smoothing / heaviest)
    if data.background is not None:
        functions, dual = data.background
        root = jnp.sqrt(heaviest)
        data = data._replace(background=Projector(functions * root, dual / root))
    return data, heaviest
