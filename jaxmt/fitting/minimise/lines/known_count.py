"""The second stage of `fit`, for a basis that is a sum of lines."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmt.backend.progress import finish, reporter, silent
from jaxmt.bases.basis import Basis
from jaxmt.fitting.minimise import implicit
from jaxmt.fitting.minimise.descent import Outcome, descend, rounding_in_loss, stack
from jaxmt.fitting.minimise.lines import functions, model, search
from jaxmt.fitting.minimise.lines.candidates import least_width
from jaxmt.fitting.minimise.lines.linearisation import (
    full_jacobian,
    real_part_of_loss,
    split_changes,
)
from jaxmt.fitting.minimise.lines.model import Settings, Solution
from jaxmt.fitting.minimise.lines.modes import modes_of, signed
from jaxmt.fitting.minimise.lines.table import Table, tabulate
from jaxmt.fitting.minimise.minimum import Changes, Linearisation, Minimum, reported_loss
from jaxmt.fitting.minimise.optimisers import optimise
from jaxmt.fitting.prepare.options import Options
from jaxmt.fitting.prepare.samples import Samples, nearby_origin, single_line_guess
from jaxmt.fitting.prepare.scaling import Prepared
from jaxmt.kernels.array_backends import NUMPY, backend_for
from jaxmt.kernels.arrays import namespace
from jaxmt.kernels.residues import Poles


def _starts(table: Table, given: Poles, free: Poles) -> Poles:
    """A stack of poles to try first: the given ones, and a single line placed on the data."""
    if given.line_count > 1 or not search.moves_a_pole(free):
        return stack(given)
    power = (table.rows**2).reshape(-1, len(table.x)).sum(0) * table.is_used
    center, width = single_line_guess(table.x, power)
    # A start that rests on one sample would never feel the others.
    width = namespace(table).maximum(width, least_width(table, center[None]))
    placed = Poles(center[None], width, given.alpha)
    return stack(given, search.where_free(free, placed, given))


def _learn(
    table: Table, given: Poles, settings: Settings, options: Options, is_placed: bool = False
) -> Outcome[Poles]:
    """The best poles, with no derivatives. If `is_placed`, a search has found the given ones."""
    table, given = backend_for(table).stop_gradient((table, given))
    origin = nearby_origin(table.x, table.is_used)
    table = dataclasses.replace(table, x=table.x - origin)
    given = given._replace(center=given.center - origin)

    def least_gain(poles: Poles, loss: Array) -> Array:
        remoteness = abs(poles.center / poles.scale).max()
        return rounding_in_loss(loss, 2 * poles.line_count, remoteness, len(table.x))

    problem = model.problem(table, settings, least_gain)
    starts = _starts(table, given, settings.free)
    report = reporter(options.progress, "fit")
    # With an optimiser, the descent only picks the best start.
    steps, descent_report = (options.steps, report) if options.optimizer is None else (0, silent)
    # The guess of a single line from the moments of the data fails on a background.
    needs_search = given.line_count > 1 or table.background_terms > 0
    if needs_search and not is_placed and search.moves_a_pole(settings.free):
        last = search.LastDescent(starts, settings.free, least_gain, steps, descent_report)
        outcome = search.find(table, last)
    else:
        outcome = descend(problem, starts, steps, descent_report)
    if options.optimizer is not None:
        outcome = optimise(problem, outcome.iterate, options.optimizer, options.steps, report)

    poles = outcome.iterate
    finish(report, poles.center)
    return outcome._replace(iterate=poles._replace(center=poles.center + origin))


def _start_on_either_side(
    data: Samples, given: Poles, side: Array, settings: Settings, options: Options
) -> tuple[Poles, Array]:
    """The best start for a single complex line, and its side, which is the given one in a tie.

    The height is left complex here, since a rough start fits only if it may turn.
    """
    backend = backend_for(data)
    no_steps = options._replace(steps=0, optimizer=None, progress=False)

    def try_side(_: None, side: Array) -> tuple[None, tuple[Poles, Array]]:
        outcome = _learn(tabulate(data, side), given, settings, no_steps)
        return None, (outcome.iterate, outcome.model.loss)

    sides = backend.xp.stack([side, -side])
    _, (starts, losses) = backend.scan(try_side, None, sides)
    best = losses.argmin()
    start = starts.map(lambda values: values[best])
    return search.where_free(settings.free, start, given), sides[best]


class _Lines(NamedTuple):
    poles: Poles
    solution: Solution


def _solve_at(settings: Settings, table: Table, poles: Poles, easing: Array | None) -> _Lines:
    design = functions.weighted_rows(table, poles, settings.chained, settings.is_active).design
    return _Lines(poles, model.solve(table, design, easing))


def _solve_at_minimum(
    settings: Settings, table: Table, poles: Poles, easing: Array | None, loss: Array
) -> _Lines:
    """`_solve_at`, with poles whose derivatives follow the minimum."""
    free = settings.free.flatten()

    def gradient(step: Array, arguments: tuple[Table, Poles]) -> Array:
        table, poles = arguments
        return model.quadratic_model(table, settings, functions.moved(poles, step * free)).gradient

    zero_step = np.zeros(free.size, loss.dtype)
    step = implicit.step_to_minimum(gradient, zero_step, loss, (table, poles))
    return _solve_at(settings, table, functions.moved(poles, step), easing)


def _fit_lines(
    table: Table,
    given: Poles,
    settings: Settings,
    easing: Array | None,
    options: Options,
    is_placed: bool,
) -> tuple[_Lines, Array]:
    """The lines, and whether they are a minimum."""
    backend = backend_for(table)
    free = settings.free
    if not options.names:
        return _solve_at(settings, table, given, easing), backend.xp.asarray(True)
    best, found, is_minimum = _learn(table, given, settings, options, is_placed)

    if backend is NUMPY:
        # The heights must fit the poles as they are stored. Rounding may put α on its bound, and
        # any step takes it inside again.
        rounded = best.map(lambda values: values.astype(options.dtype))
        rounded = functions.moved(rounded, backend.xp.zeros(free.flatten().size, options.dtype))
        poles = search.where_free(free, rounded, given)
        return _solve_at(settings, table, poles, easing), is_minimum

    poles = search.where_free(free, best, given)
    solve = functools.partial(_solve_at_minimum, settings)
    arguments = table, poles, easing, found.loss
    # Solve again for the true weights, or for centres that adding the origin has rounded.
    if easing is not None or options.dtype == np.float32:
        return solve(*arguments), is_minimum
    # Otherwise the search has the answer, unless invalid data left it with an infinite loss.
    one_or_nan = backend.xp.where(backend.xp.isfinite(found.loss), 1, np.nan)
    loss = found.loss * one_or_nan
    known = _Lines(poles, Solution(found.extra.unknowns * one_or_nan, loss, loss))
    return implicit.already_known(solve, known, *arguments), is_minimum


def _leaves(basis: Basis, poles: Poles) -> dict[str, Array]:
    """The poles, or a batch of their changes, in the shapes of the basis's leaves."""
    fields = poles._asdict()
    batch = poles.center.shape[:-1]
    return {name: fields[name].reshape(batch + basis.leaf_shape(name)) for name in basis.leaves}


def minimise(basis: Basis, prepared: Prepared, options: Options) -> Minimum:
    """The best sum of lines, by the array backend that the data belong to."""
    data = prepared.scaled
    xp = backend_for(data).xp
    given = basis.named_poles()
    count = given.line_count
    side = xp.sign(given.scale[0])
    given = given._replace(scale=abs(given.scale))

    chained = options.phase or count == 1
    settings = Settings(chained, search.free_poles(basis, options), np.ones(count, bool))
    learns_side = options.learns_side(basis)
    if learns_side:
        given, side = _start_on_either_side(data, given, side, settings, options)

    table = tabulate(data, None if basis.real else side, phase=options.phase)
    easing = prepared.easing
    if easing is not None:
        easing = table.for_each_part(easing.reshape(-1, 1, len(data.x)))
    (poles, solution), is_minimum = _fit_lines(
        table, given, settings, easing, options, is_placed=learns_side
    )

    def coeffs_of(unknowns: Array, pole_changes: Poles | None = None) -> Array:
        heights = model.heights_in(table, unknowns, count)
        modes = modes_of(poles, heights, side, chained, pole_changes)
        return basis.from_modes(modes / basis.mode_weight) * prepared.units.y

    linearisation = None
    if options.errors:
        (unknowns,) = solution.unknowns  # of the only group, which has one row

        def changes(rows: Array) -> Changes:
            pole_changes, linear = split_changes(settings, poles, 1, rows)
            coeffs = coeffs_of(linear[:, 0]) + coeffs_of(unknowns[0], pole_changes)
            leaves = _leaves(basis, signed(pole_changes, side))
            return Changes(leaves, coeffs, model.components_in(table, linear[:, 0]))

        jacobian = full_jacobian(table, settings, poles, unknowns)
        squared_residual = solution.table_loss
        if table.causal and data.parts == 1:
            squared_residual = real_part_of_loss(table, settings, poles, unknowns)
        linearisation = Linearisation(jacobian, squared_residual, data.noise, changes)

    batch = data.y.shape[:-1]
    components = None
    if data.background is not None:
        components = model.components_in(table, solution.unknowns).reshape(*batch, -1)
    leaves = _leaves(basis, signed(poles, side))
    residual_unit = prepared.units.y * prepared.units.weight**0.5
    return Minimum(
        basis=basis.with_fields(**{name: leaves[name] for name in options.names}),
        coeffs=coeffs_of(solution.unknowns).reshape(*batch, basis.size),
        components=components,
        loss=reported_loss(solution.loss, residual_unit, prepared.given.noise),
        scaled_loss=solution.table_loss if options.names else None,
        is_minimum=is_minimum,
        linearisation=linearisation,
    )
