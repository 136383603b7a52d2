"""`fit` for a basis that is a sum of lines: the start, the descent, the heights and the errors."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmt.backend.progress import finish, reporter, silent
from jaxmt.bases.basis import Basis
from jaxmt.bases.fourier_laguerre import ALPHA
from jaxmt.kernels import descent
from jaxmt.kernels.arrays import AnyArray, complex_dtype, powers_of_i, quotient, real_dtype
from jaxmt.kernels.connection import first_height, first_height_rate
from jaxmt.kernels.descent import Model
from jaxmt.kernels.drivers import driver
from jaxmt.lines import model, search, shapes
from jaxmt.lines.model import Terms
from jaxmt.lines.table import Table, tabulate
from jaxmt.measurements import quality
from jaxmt.measurements.checks import warn_if_wild
from jaxmt.measurements.options import Options
from jaxmt.measurements.result import Covariance, Fit
from jaxmt.measurements.samples import Samples, masked, moments, normalised, tempered


def _poles(basis: Basis) -> Array:
    center, scale, *alpha = (leaf.ravel() for leaf in basis.leaves.values())
    return driver(basis).xp.stack([center, abs(scale), *alpha])


def _sign(basis: Basis) -> Array:
    return driver(basis).xp.sign(basis.leaves["scale"].ravel()[0])


def _mirrored(values: Array, basis: Basis) -> Array:
    """A negative σ conjugates each line."""
    return driver(values).complex(values.real, values.imag * _sign(basis))


def _starts(table: Table, given: Array, free: AnyArray) -> Array:
    """A stack of poles to try first: the given ones, and a single line placed on the data."""
    xp = driver(table).xp
    if given.shape[1] > 1 or not free[:2].any():
        return given[None]
    power = (table.rows**2).reshape(-1, len(table.x)).sum(0) * table.used.any(0)
    placed = xp.where(free[:2], xp.stack(moments(table.x, power))[:, None], given[:2])
    return xp.stack([given, xp.concatenate([placed, given[2:]])])


def _learn(
    table: Table, given: Array, terms: Terms, options: Options
) -> tuple[Array, Model, Array]:
    """The best poles, their model, and whether that is a minimum. No derivatives."""
    report, (table, given) = reporter(options.progress, "fit"), driver(table).frozen((table, given))

    def floor(poles: Array, loss: Array) -> Array:
        remoteness = abs(poles[0] / poles[1]).max()
        return quality.resolution(loss, 2 * poles.shape[1], remoteness, len(table.x))

    problem, starts = model.problem(table, terms, floor), _starts(table, given, terms.free)
    # An optimiser takes over from the best start.
    steps, shown = (options.steps, report) if options.optimizer is None else (0, silent)
    if terms.free[:2].any() and (given.shape[1] > 1 or table.background.shape[1]):
        outcome = search.find(table, search.Finish(starts, terms.free, floor, steps, shown))
    else:
        outcome = descent.descend(problem, starts, steps, shown)
    if options.optimizer is not None:
        outcome = descent.optimise(problem, outcome[0], options.optimizer, options.steps, report)
    finish(report, outcome[0])
    return outcome


class _Solution(NamedTuple):
    poles: Array
    heights: Array
    loss: Array
    squares: Array
    """The loss in the weights of the table."""


def _at_minimum(
    terms: Terms, table: Table, poles: Array, eased: Array | None, zero: Array | None
) -> _Solution:
    """The linear fit at these poles. With a `zero` step, they have the derivatives of a minimum."""

    def slope(step: Array, both: tuple[Table, Array]) -> Array:
        return model.linearise(both[0], terms, shapes.moved(both[1], step)).gradient

    if zero is not None:
        poles = shapes.moved(poles, descent.step_to_minimum(slope, zero, (table, poles)))
    functions = shapes.weighted(table, poles, True, terms.used)[0]
    return _Solution(poles, *model.solve(table, functions, eased))


def _minimise(
    table: Table,
    given: Array,
    learnt: np.ndarray,
    eased: Array | None,
    options: Options,
    dtype: np.dtype,
) -> tuple[_Solution, Array]:
    """The fit, with its poles rounded to `dtype`, and whether it is a minimum."""
    xp, count = driver(table).xp, given.shape[1]
    terms = Terms(True, learnt[: 2 + learnt[2:].any()], np.ones(count, bool))
    finished = functools.partial(_at_minimum, terms)
    if not learnt.any():
        return finished(table, given, eased, None), xp.asarray(True)
    best, found, minimum = _learn(table, given, terms, options)
    poles = xp.where(learnt, best.astype(dtype), given)
    if xp is np:
        return finished(table, poles, eased, None), minimum
    arguments: Any = table, poles, eased, np.zeros(terms.free.size, dtype) + (found.loss < 0)
    if eased is not None:
        return finished(*arguments), minimum
    known = _Solution(poles, found.extra.heights, found.loss, found.loss)
    return descent.already_known(finished, known, *arguments), minimum


def _norms(basis: Basis, poles: Array) -> Array:
    """The coefficient of each chained function that has height 1."""
    peak = first_height(poles[2]) if len(poles) == 3 else 1 / math.sqrt(math.pi)
    return poles[1] ** 0.5 / peak / basis.mode_weight


def _coeffs(basis: Basis, poles: Array, heights: Array) -> Array:
    """The chained functions are the basis's own, but for their norms and phases."""
    xp, phases = driver(poles).xp, powers_of_i(-np.arange(poles.shape[1]), np)
    modes = _mirrored(heights, basis) * phases.astype(heights.dtype) * _norms(basis, poles)
    if basis.causal:
        return modes
    return xp.stack([modes.real, -modes.imag], -1).reshape(*modes.shape[:-1], basis.size)


def _leaves(basis: Basis, poles: Array) -> dict[str, Array]:
    """From rows like those of the poles, which may have leading axes."""
    rows = {name: poles[..., k, :] for k, name in enumerate(basis.leaves)}
    rows["scale"] = rows["scale"] * _sign(basis)
    return {
        name: row.reshape(row.shape[:-1] + basis.leaf_shape(name)) for name, row in rows.items()
    }


def _covariance(
    basis: Basis, table: Table, data: Samples, solution: _Solution, learnt: np.ndarray
) -> Covariance:
    """That of one row, in the units of the table. The background is free."""
    run, (poles, heights, _, squares) = driver(table), solution
    xp, count, terms = run.xp, poles.shape[1], table.background.shape[1]
    lines, chosen = model.complex_heights(heights[0, 0], count), np.flatnonzero(learnt)
    by_heights = shapes.weighted(table, poles, True, np.ones(count, bool))[0][0, : 2 * count]
    by_poles = shapes.slopes(table, poles, lines)[chosen]
    slopes = xp.concatenate([table.background[0], by_poles, by_heights])
    kinds = 1 + (data.y.dtype.kind == "c")
    changes = quality.deviations(
        slopes, kinds * len(data.x), kinds * (data.weights > 0).sum(), squares
    )

    steps, parts = xp.split(changes[terms:, terms:], [len(chosen)], 1)
    places = np.where(learnt, learnt.cumsum().reshape(learnt.shape), 0)
    steps = xp.pad(steps, [(0, 0), (1, 0)])[:, places]  # 0 for what is not learnt
    units, growth = [poles[1], poles[1]], steps[:, 1] / 2  # of the norms
    if len(poles) == 3:
        units.append(ALPHA.rate(poles[2]))
        growth = growth - steps[:, 2] * units[2] * first_height_rate(poles[2])
    by_lines = model.complex_heights(parts, count) + lines * growth
    return Covariance(_leaves(basis, steps * xp.stack(units)), _coeffs(basis, poles, by_lines))


def _easing(given: Samples, eased: Samples, causal: bool) -> Array | None:
    """The eased weights over the given ones, in the shape of a table's rows."""
    if given.graded is None:
        return None
    run = driver(given)
    share = quotient(eased.weights, given.weights) + (given.weights == 0)
    return run.xp.tile(run.frozen(share).reshape(-1, 1, len(given.x)), 1 + causal)


def fit_lines(basis: Basis, given: Samples, options: Options, dtype: np.dtype) -> Fit:
    """The fit, by the driver that the arrays belong to. The poles are rounded to `dtype`."""
    run, given, start = driver(given), masked(given), _poles(basis)
    xp, count, batch = run.xp, start.shape[1], given.y.shape[:-1]
    learnt = np.array([[name in options.names] * count for name in basis.leaves])
    eased = tempered(given, basis.size + int(learnt.sum()) + options.terms)
    data, heaviest, peak = normalised(eased)
    table, polynomials = tabulate(data, options.degree, _sign(basis) if basis.causal else None)
    left = run.frozen((table.rows**2).sum())  # by the background. The loss is measured against it.
    unit = xp.where(left > 0, left, 1) ** 0.5
    table, scale = table.over(unit), unit * peak

    easing = _easing(given, eased, basis.causal)
    solution, converged = _minimise(table, start, learnt, easing, options, dtype)
    lines = model.complex_heights(solution.heights, count).reshape(*batch, count)
    coeffs = _coeffs(basis, solution.poles, lines) * scale
    converged &= xp.isfinite(coeffs).all()  # the loss itself may overflow
    if options.names:
        baseline = (left if polynomials else quality.about_mean(data)) / unit**2
        converged &= quality.explains(
            data, solution.squares, baseline, basis.size, int(learnt.sum())
        )

    extras: dict[str, Any] = {"axis": options.axis}
    if polynomials:
        terms = polynomials.coeffs(solution.heights[..., 2 * count :] * unit) * peak
        terms = (_mirrored(terms, basis) if basis.causal else terms).reshape(*batch, -1)
        extras["background"] = dataclasses.replace(
            polynomials.blank, coeffs=terms, axis=options.axis
        )
    if options.errors:
        leaves, changes = _covariance(basis, table, data, solution, learnt)
        extras["covariance"] = Covariance(leaves, changes * scale)
    leaves = _leaves(basis, solution.poles)
    basis = basis.with_fields(**{name: leaves[name] for name in options.names})
    loss = solution.loss * (scale * heaviest**0.5) ** 2
    return Fit(basis, xp.moveaxis(coeffs, -1, options.axis), loss, converged).with_extras(**extras)


def fit_lines_on_host(basis: Basis, data: Samples, options: Options) -> Fit:
    """`fit_lines` of NumPy arrays, worked in double precision. The result is in NumPy too."""

    def in_precision(dtype: DTypeLike, tree: Any) -> Any:
        kinds = {"f": real_dtype(dtype), "c": complex_dtype(dtype), "b": np.dtype(bool)}
        return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[leaf.dtype.kind]), tree)

    with np.errstate(all="ignore"):
        wide, rows = in_precision(float, (basis, data))
        result = fit_lines(wide, rows, options, basis.dtype)
        sizes = np.moveaxis(np.abs(result.coeffs), options.axis, -1)
        heights = sizes / _norms(basis, _poles(result.basis)).repeat(1 + basis.real)
        warn_if_wild(heights.max(-1), data)
        return in_precision(basis.dtype, result)
