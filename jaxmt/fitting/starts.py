"""Where the search of `fit` begins."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.loops import scan
from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.bases.capabilities import HalfPlanes
from jaxmt.fitting.variable_projection import Names
from jaxmt.kernels.arrays import quotient, squared
from jaxmt.lines import model as line_search
from jaxmt.lines.model import Lines, Table
from jaxmt.measurements.samples import Samples

_STEPS = 3  # After each new pole. The poles need only be near enough to show what is missing.


def starts(basis: AnyBasis, names: Names, data: Samples) -> AnyBasis:
    """A stack of bases to try first: the given one, and some placed on the data."""
    several = basis.lam.size > 1
    factors = [1] + [f for f in (2, 4, 8) if f * f * basis.lam.size <= basis.size]
    places = [] if several else [_moments(data)]
    if {"center", "scale"} & {*names} and (several or data.background is not None):
        places.append(_find_lines(_table(basis, data), basis.lam.size))
    bases = [basis] + [basis.with_poles(c, f * width) for c, width in places for f in factors]
    learned = [basis.with_fields(**{k: other.leaves[k] for k in names}) for other in bases]
    return jax.tree.map(lambda *leaves: jnp.concatenate([leaf[None] for leaf in leaves]), *learned)


def _moments(data: Samples) -> tuple[Array, Array]:
    seen = jnp.isfinite(data.x)
    power = jnp.where((data.weights > 0) & seen, squared(data.y) * data.weights, 0)
    power, x = data.along.sum(power.sum(tuple(range(power.ndim - 1)))), jnp.where(seen, data.x, 0)
    # High powers of |y| keep a wide, noisy baseline from pulling on the estimates.
    share = quotient(power, data.across.max(power.max(initial=0))) ** 2
    share = quotient(share, data.across.sum(share.sum()))
    center = data.across.sum((share * x).sum())
    return center, 3 * data.across.sum((share * abs(x - center)).sum())  # σ, for a Lorentzian


def _table(basis: Basis, data: Samples) -> Table:
    points, groups = len(data.x), math.prod(data.weights.shape[:-1])
    weights = jnp.where(jnp.isfinite(data.x), data.weights, 0).reshape(groups, points)
    used = weights.any(0)
    order = jnp.argsort(jnp.where(used, data.x, jnp.inf))
    x = jnp.where(used, data.x, jnp.where(used, data.x, -jnp.inf).max())[order]
    root = jnp.sqrt(weights[:, order])
    rows = data.y.reshape(groups, -1, points)[..., order] * root[:, None]
    fixed = jnp.zeros_like(root, shape=(groups, 0, points))
    if data.background is not None:
        fixed = data.background.functions.reshape(groups, -1, points)[..., order] * root[:, None]
    if not basis.causal:
        return Table(x, root, jnp.hstack([rows.real, rows.imag][: 1 + (not basis.real)]), fixed)
    side = basis.frequency_signs()[0] if isinstance(basis, HalfPlanes) else 1
    fixed = jnp.block([[fixed, 0 * fixed], [0 * fixed, fixed]])
    return Table(x, jnp.tile(root, 2), jnp.dstack([rows.real, side * rows.imag]), fixed)


def _find_lines(table: Table, count: int) -> tuple[Array, Array]:
    """Add the pole that helps most, move all of them a little, and so on."""
    # A start needs few digits, and single precision halves the traffic to memory.
    root, rows, background = (part.astype(np.float32) for part in table[1:4])
    table = Table(table.x, root, rows, background)
    peak = abs(table.rows / jnp.where(table.root > 0, table.root, 1)[:, None]).max()
    index = jnp.arange(count, dtype=jnp.int32)

    def add(lines: Lines, k: Array) -> tuple[Lines, None]:
        before, used = (index < k).astype(peak.dtype), (index <= k).astype(peak.dtype)
        ridge = (lines.residual**2).mean() / peak**2
        center, scale = line_search.candidates(table, lines.residual, 1)
        best = line_search.gains(table, lines, before, center, scale, ridge).argmax()
        first = (
            jnp.where(index < k, lines.centers, center[best]),
            jnp.where(index < k, lines.widths, scale[best]),
        )

        def move(carry: tuple[Lines, Array], fresh: Array) -> tuple[tuple[Lines, Array], None]:
            lines, damping = carry
            center, scale = lax.cond(
                fresh, lambda: first, lambda: line_search.step(table, lines, damping)
            )
            trial = line_search.evaluate(table, center, scale, used, ridge)
            better = fresh | (trial.loss < lines.loss)
            lines = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, lines)
            return (lines, damping * jnp.where(better, 0.1, 30)), None

        return scan(move, (lines, jnp.full_like(peak, 0.1)), np.arange(_STEPS + 1) == 0)[0][0], None

    ones, zero = jnp.ones_like(peak, table.x.dtype, shape=count), jnp.zeros_like(peak)
    heights = jnp.zeros_like(peak, shape=(*table.rows.shape[:2], 2 * count))
    model = (
        jnp.zeros_like(peak, shape=2 * count),
        jnp.zeros_like(peak, shape=(2 * count, 2 * count)),
    )
    lines = scan(add, Lines(0 * ones, ones, heights, table.rows, zero, *model), index)[0]
    order = jnp.argsort(lines.centers)
    return lines.centers[order], lines.widths[order]
