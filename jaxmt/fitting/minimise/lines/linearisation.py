"""The Jacobian of a sum of lines in all its unknowns, for the covariance."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxmt.bases.fourier_laguerre import ALPHA
from jaxmt.fitting.minimise.lines import functions, model
from jaxmt.fitting.minimise.lines.model import Settings
from jaxmt.fitting.minimise.lines.table import Table
from jaxmt.kernels.array_backends import backend_for
from jaxmt.kernels.arrays import namespace
from jaxmt.kernels.residues import Poles


def full_jacobian(table: Table, settings: Settings, poles: Poles, unknowns: Array) -> Array:
    """A row for each free entry of a step, and then for each linear unknown of each table row.

    With a ridge, a step of 1 in the poles costs as much as the noise does at one point. So a line
    that adds nothing to the fit leaves the errors finite.

    Args:
        table: A single group of rows. There are two rows if the data are complex but not causal.
        settings: The model.
        poles: Those of the fit.
        unknowns: Its linear unknowns, of shape (rows, functions).
    """
    xp = namespace(table)
    rows, size = unknowns.shape
    free = np.flatnonzero(settings.free.flatten())
    by_poles = [
        functions.jacobian(table, poles, heights, settings.chained)[free]
        for heights in model.heights_in(table, unknowns, poles.line_count)
    ]
    (design,) = functions.weighted_rows(table, poles, settings.chained, settings.is_active).design
    by_unknowns = design if rows == 1 else xp.kron(np.eye(rows), design)
    jacobian = xp.concatenate([xp.hstack(by_poles), by_unknowns])
    if not settings.ridge:
        return jacobian
    ridge = np.tile(model.ridge_weights(table, settings, size), rows)
    penalty = np.append(np.ones(len(free)), ridge)
    return xp.hstack([jacobian, np.diag(penalty**0.5)])


def real_part_of_loss(table: Table, settings: Settings, poles: Poles, unknowns: Array) -> Array:
    """For real data in a causal table. Their imaginary part is no measurement, and has no noise."""
    (design,) = functions.weighted_rows(table, poles, settings.chained, settings.is_active).design
    residual = table.rows[0] - backend_for(table).matmul(unknowns, design)
    return (residual[:, : len(table.x)] ** 2).sum()


class LineChanges(NamedTuple):
    """Along a first axis: changes of the poles, and of the linear unknowns of each table row."""

    poles: Poles
    unknowns: Array


def split_changes(settings: Settings, poles: Poles, rows: int, changes: Array) -> LineChanges:
    """Take apart changes of the unknowns of `full_jacobian`."""
    xp = namespace(changes)
    free = np.flatnonzero(settings.free.flatten())
    free_steps, linear = xp.split(changes, [len(free)], 1)

    # A parameter that is held reads a leading column of zeros.
    columns = np.zeros(poles.flatten().size, np.int32)
    columns[free] = 1 + np.arange(len(free))
    with_zeros = xp.pad(free_steps, [(0, 0), (1, 0)])
    steps = Poles(*(with_zeros[:, row] for row in columns.reshape(-1, poles.line_count)))

    alpha_unit = None if poles.alpha is None else ALPHA.rate(poles.alpha)
    units = Poles(poles.scale, poles.scale, alpha_unit)
    return LineChanges(steps.map(xp.multiply, units), linear.reshape(len(changes), rows, -1))
