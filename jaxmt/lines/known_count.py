"""`fit` for a basis that is a sum of lines: the start, the descent, the heights and the errors."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmt.backend.progress import finish, reporter, silent
from jaxmt.bases.basis import Basis
from jaxmt.bases.fourier_laguerre import ALPHA
from jaxmt.kernels import descent
from jaxmt.kernels.arrays import complex_dtype, powers_of_i, real_dtype
from jaxmt.kernels.connection import first_height, first_height_rate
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


def _starts(table: Table, given: Array, free: np.ndarray) -> Array:
    """A stack of poles to try first: the given ones, and a single line placed on the data."""
    xp = driver(table).xp
    if given.shape[1] > 1 or not free[:2].any():
        return given[None]
    power = (table.rows**2).reshape(-1, len(table.x)).sum(0) * table.used.any(0)
    placed = xp.where(free[:2], xp.stack(moments(table.x, power))[:, None], given[:2])
    return xp.stack([given, xp.concatenate([placed, given[2:]])])


def _learn(
    table: Table, given: Array, terms: Terms, options: Options, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    """The best poles in this precision, with their derivatives, their loss and if it is a minimum."""
    run, report = driver(table), reporter(options.progress, "fit")
    still, start = run.frozen((table, given))

    def floor(poles: Array, loss: Array) -> Array:
        remoteness = abs(poles[0] / poles[1]).max()
        return quality.resolution(loss, 2 * poles.shape[1], remoteness, len(table.x))

    problem, starts = model.problem(still, terms, floor), _starts(still, start, terms.free)
    # An optimiser takes over from the best start.
    steps, shown = (options.steps, report) if options.optimizer is None else (0, silent)
    if terms.free[:2].any() and (given.shape[1] > 1 or table.background.shape[1]):
        best, loss, minimum = search.find(
            still, search.Finish(starts, terms.free, floor, steps, shown)
        )
    else:
        best, (loss, *_), minimum = descent.descend(problem, starts, steps, shown)
    if options.optimizer is not None:
        best, (loss, *_), minimum = descent.optimise(
            problem, best, options.optimizer, options.steps, report
        )
    finish(report, best)
    learnt = np.pad(terms.free, [(0, len(given) - len(terms.free)), (0, 0)])
    poles = run.xp.where(learnt, best.astype(dtype), given)
    if run.xp is np:
        return poles, loss, minimum

    def slope(step: Array, both: tuple[Table, Array]) -> Array:
        return model.linearise(both[0], terms, shapes.moved(both[1], step)).gradient

    step = descent.step_to_minimum(slope, problem.zero + (loss < 0), (table, poles))
    return shapes.moved(poles, step), loss, minimum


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


def _deviations(
    table: Table, poles: Array, learnt: np.ndarray, functions: Array, heights: Array, noise: tuple
) -> tuple[Array, Array]:
    """Independent changes of the poles and of the heights. The background is free."""
    xp, count, terms = driver(table).xp, poles.shape[1], table.background.shape[1]
    chosen = np.flatnonzero(learnt)
    by_poles = shapes.slopes(table, poles, heights)[chosen]
    slopes = xp.concatenate([table.background[0], by_poles, functions[: 2 * count]])
    changes = quality.deviations(slopes, *noise)
    steps, parts = xp.split(changes[terms:, terms:], [len(chosen)], 1)
    steps = driver(table).matmul(steps, np.eye(poles.size, dtype=poles.dtype)[chosen])
    steps = steps.reshape(len(steps), *poles.shape)
    units, growth = [poles[1], poles[1]], steps[:, 1] / 2  # of the factors in `_coeffs`
    if len(poles) == 3:
        units.append(ALPHA.rate(poles[2]))
        growth = growth - steps[:, 2] * units[2] * first_height_rate(poles[2])
    return steps * xp.stack(units), model.complex_heights(parts, count) + heights * growth


def fit_lines(basis: Basis, data: Samples, options: Options, dtype: np.dtype) -> Fit:
    """The fit, by the driver that the arrays belong to. The poles are rounded to `dtype`."""
    run, given, poles = driver(data), masked(data), _poles(basis)
    xp, count, batch = run.xp, poles.shape[1], data.y.shape[:-1]
    learnt = np.array([[name in options.names] * count for name in basis.leaves])
    terms = Terms(True, learnt[: 2 + ("alpha" in options.names)], np.ones(count, bool))
    eased = tempered(given, basis.size + learnt.sum().item() + options.terms)
    data, heaviest, peak = normalised(eased)
    table, polynomials = tabulate(data, options.degree, _sign(basis) if basis.causal else None)
    left = run.frozen((table.rows**2).sum())  # by the background. The loss is measured against it.
    unit = xp.where(left > 0, left, 1) ** 0.5
    table, scale = table.over(unit), unit * peak
    baseline = (left if polynomials else quality.about_mean(data)) / unit**2

    converged = True
    if options.names:
        poles, loss, converged = _learn(table, poles, terms, options, dtype)
        converged &= quality.explains(data, loss, baseline, basis.size, learnt.sum().item())

    share = None
    if given.graded is not None:
        share = xp.where(
            given.weights > 0, eased.weights / xp.where(given.weights > 0, given.weights, 1), 1
        )
        share = xp.tile(run.frozen(share).reshape(-1, 1, len(data.x)), 1 + basis.causal)
    functions = shapes.weighted(table, poles, True, terms.used)[0]
    heights, loss, squares = model.solve(table, functions, share)
    lines = model.complex_heights(heights, count).reshape(*batch, count)
    coeffs = _coeffs(basis, poles, lines) * scale

    extras: dict = {"axis": options.axis}
    if polynomials:
        shares = polynomials.coeffs(heights[..., 2 * count :] * unit).reshape(*batch, -1) * peak
        shares = _mirrored(shares, basis) if basis.causal else shares
        extras["background"] = dataclasses.replace(
            polynomials.blank, coeffs=shares, axis=options.axis
        )
    if options.errors:
        kinds = 1 + (data.y.dtype.kind == "c")
        noise = kinds * len(data.x), kinds * (data.weights > 0).sum(), squares
        steps, changes = _deviations(table, poles, learnt, functions[0], lines, noise)
        changes = _coeffs(basis, poles, changes) * scale
        extras["covariance"] = Covariance(_leaves(basis, steps), changes)
    found = {name: leaf for name, leaf in _leaves(basis, poles).items() if name in options.names}
    loss = loss * (scale * heaviest**0.5) ** 2
    converged &= xp.isfinite(coeffs).all()  # the loss itself may overflow
    result = Fit(basis.with_fields(**found), xp.moveaxis(coeffs, -1, options.axis), loss, converged)
    return result.with_extras(**extras)


def fit_lines_on_host(basis: Basis, data: Samples, options: Options) -> Fit:
    """`fit_lines` of NumPy arrays, worked in double precision. The result is in NumPy too."""

    def in_precision(dtype: DTypeLike, tree: Any) -> Any:
        kinds = {"f": real_dtype(dtype), "c": complex_dtype(dtype), "b": np.dtype(bool)}
        return jax.tree.map(lambda leaf: np.asarray(leaf, kinds[leaf.dtype.kind]), tree)

    with np.errstate(all="ignore"):
        result = fit_lines(*in_precision(float, (basis, data)), options, basis.dtype)
        sizes = abs(np.moveaxis(result.coeffs, options.axis, -1))
        heights = sizes / _norms(basis, _poles(result.basis)).repeat(1 + basis.real)
        warn_if_wild(heights.max(-1), data)
        return in_precision(basis.dtype, result)
