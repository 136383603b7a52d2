"""The second stage of `fit`, for any basis: the search over the leaves, and the last solve."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.loops import scan, vary_like
from jaxmt.backend.progress import finish, reporter
from jaxmt.bases.basis import Basis
from jaxmt.fitting.minimise import implicit
from jaxmt.fitting.minimise.descent import Outcome, descend, stack
from jaxmt.fitting.minimise.expansion import damped
from jaxmt.fitting.minimise.expansion import variable_projection as projection
from jaxmt.fitting.minimise.expansion.design import by_row, loss_of
from jaxmt.fitting.minimise.expansion.linearisation import linearise
from jaxmt.fitting.minimise.expansion.solvers import solve
from jaxmt.fitting.minimise.expansion.starts import starts, with_learnt
from jaxmt.fitting.minimise.minimum import Minimum, reported_loss
from jaxmt.fitting.minimise.optimisers import optimise
from jaxmt.fitting.prepare.options import Options
from jaxmt.fitting.prepare.samples import Prior, Samples, nearby_origin
from jaxmt.fitting.prepare.scaling import Prepared
from jaxmt.kernels.arrays import matmul


class _Found(NamedTuple):
    """The end of a search, and the ridge if `smoothing="auto"` chose one."""

    outcome: Outcome[Basis]
    ridge: Array | None


def _search(basis: Basis, data: Samples, options: Options) -> _Found:
    report = reporter(options.progress, "fit")
    candidates = starts(basis, data, options)

    def minimise_from(candidates: Basis, ridge: Array | None) -> _Found:
        problem = projection.problem(basis, options, data._replace(ridge=ridge))
        if options.optimizer is None:
            return _Found(descend(problem, candidates, options.steps, report), ridge)
        start = descend(problem, candidates, 0).iterate
        return _Found(optimise(problem, start, options.optimizer, options.steps, report), ridge)

    def with_new_ridge(start: Basis, _: Array) -> tuple[Basis, _Found]:
        found = minimise_from(stack(start), damped.solve(start.cast(start.dtype), data).ridge)
        return found.outcome.iterate, found

    if data.prior is not Prior.ALWAYS:
        found = minimise_from(candidates, None)
    else:
        # Start where the data are most likely, and choose the ridge once more on arrival.
        scores = lax.map(
            lambda start: damped.solve(start.cast(start.dtype), data).score.sum(), candidates
        )
        likeliest = jax.tree.map(lambda leaf: leaf[jnp.nanargmin(scores)], candidates)
        _, both = scan(with_new_ridge, likeliest, jnp.zeros(2, bool))
        found = jax.tree.map(lambda leaf: leaf[-1], both)
    finish(report, found.outcome.iterate.leaves[options.names[0]])
    return found


def _search_near_data(basis: Basis, data: Samples, options: Options) -> _Found:
    """`_search` with x measured from a nearby origin, and with no derivatives."""
    basis, data = lax.stop_gradient((basis, data))
    if projection.keeps_coeffs(basis, options.names, data):
        # Adding an origin would round the centre, and the kept coefficients would not fit it.
        return _search(basis, data, options)
    origin = nearby_origin(data.x, data.is_used, data.point_devices)
    shifted = basis.with_fields(center=basis.center - origin)
    outcome, ridge = _search(shifted, data._replace(x=data.x - origin), options)
    best = outcome.iterate.with_fields(center=outcome.iterate.center + origin)
    return _Found(outcome._replace(iterate=best), ridge)


def _gradient(options: Options, step: Array, arguments: tuple[Basis, Samples]) -> Array:
    """That of the loss in the step. At the best coefficients, they may be held fixed."""
    basis, data = arguments
    step = step * options.free

    def of_rows(moved: Basis, data: Samples) -> Array:
        coeffs = solve(moved, data)

        def loss(step: Array) -> Array:
            return loss_of(projection.move(basis, options.names, step), data, coeffs)

        # Inside `shard_map`, the gradient in a shared step would be summed over the devices.
        return jax.grad(loss)(vary_like(step, lambda: coeffs))

    gradients = by_row(of_rows, projection.move(basis, options.names, step), data)
    return data.row_devices.sum(gradients.sum(range(gradients.ndim - 1))) * options.free


def _at_minimum(basis: Basis, data: Samples, options: Options, outcome: Outcome[Basis]) -> Basis:
    """The basis that the search found, with derivatives that follow the minimum."""
    basis = with_learnt(basis, outcome.iterate, options)
    zero_step = projection.zero_step(basis, options.names)
    gradient = functools.partial(_gradient, options)
    step = implicit.step_to_minimum(gradient, zero_step, outcome.model.loss, (basis, data))
    return projection.move(basis, options.names, step)


def minimise(basis: Basis, prepared: Prepared, options: Options) -> Minimum:
    """The best expansion, on one device or on that device's part of the data."""
    scaled = prepared.scaled
    units = prepared.units
    outcome = None
    if options.names and scaled.point_count:
        outcome, ridge = _search_near_data(basis, scaled, options)
        scaled = scaled._replace(ridge=ridge)
        basis = _at_minimum(basis, scaled, options, outcome)

    # The last solve takes the given weights, as `least_squares` does, however wide their range.
    # But a background was projected out under the scaled weights, so then it must take those.
    y_unit: Array | float
    weight_unit: Array | float
    if scaled.background is None:
        ridge = None if scaled.ridge is None else scaled.ridge * units.weight
        data = prepared.given._replace(ridge=ridge)
        y_unit = weight_unit = 1.0
    else:
        data = scaled
        y_unit = units.y
        weight_unit = units.weight

    solve_rows = functools.partial(by_row, solve)
    keeps_coeffs = data.graded is None and projection.keeps_coeffs(basis, options.names, data)
    if data.prior is not None and data.ridge is None:
        coeffs, ridge, *_ = damped.solve(basis, data)
        if data.prior is Prior.ALWAYS:  # By default, the loss is only that of the data.
            data = data._replace(ridge=ridge)
        scaled = scaled._replace(ridge=ridge * (weight_unit / units.weight))
    elif outcome is not None and keeps_coeffs:
        # Invalid data leave the search with an infinite loss.
        known = outcome.model.extra * jnp.where(jnp.isfinite(outcome.model.loss), units.y, jnp.nan)
        coeffs = implicit.already_known(solve_rows, known, basis, data)
    else:
        coeffs = solve_rows(basis, data)

    components = None
    if data.background is not None:  # It gives up whatever part of it the expansion holds.
        components = -data.background.components(matmul(coeffs, basis.functions(data.x).T))
    loss = data.row_devices.sum(by_row(loss_of, basis, data, coeffs).sum())
    coeffs = coeffs * y_unit
    linearisation = None
    if options.errors:
        linearisation = linearise(basis, options, scaled, coeffs / units.y, units.y)
    return Minimum(
        basis=basis,
        coeffs=coeffs,
        components=components,
        loss=reported_loss(loss, y_unit * weight_unit**0.5, prepared.given.noise),
        scaled_loss=None if outcome is None else outcome.model.loss,
        is_minimum=jnp.array(True) if outcome is None else outcome.is_minimum,
        linearisation=linearisation,
    )
