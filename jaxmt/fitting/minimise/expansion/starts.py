"""The bases from which a search over the leaves may start."""

import jax.numpy as jnp
from jax import Array

from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.fitting.minimise.descent import stack
from jaxmt.fitting.minimise.lines import search
from jaxmt.fitting.minimise.lines.table import tabulate
from jaxmt.fitting.prepare.options import Options
from jaxmt.fitting.prepare.samples import Samples, single_line_guess
from jaxmt.kernels.arrays import squared
from jaxmt.kernels.residues import Poles


def with_learnt(basis: AnyBasis, other: Basis, options: Options) -> AnyBasis:
    """The basis, with the other's value for each number that is learnt."""

    def leaf(name: str) -> Array:
        is_learnt = options.learnt(basis, name)
        if is_learnt.all():
            return other.leaves[name]
        return jnp.where(is_learnt, other.leaves[name], basis.leaves[name])

    return basis.with_fields(**{name: leaf(name) for name in options.names})


def _single_line(data: Samples) -> Poles:
    power = jnp.where(data.weights > 0, squared(data.y) * data.weights, 0)
    power = data.row_devices.sum(power.sum(range(power.ndim - 1)))
    return Poles(*single_line_guess(data.x, power, data.point_devices))


def _found_lines(basis: Basis, data: Samples, free: Poles) -> Poles:
    """A line for each pole, from the search of the other model, without its last descent."""
    poles = basis.named_poles()
    side = jnp.sign(poles.scale).max() if basis.causal else None
    given = Poles(poles.center, abs(poles.scale))
    no_descent = search.LastDescent(stack(given), free, lambda _, loss: 0 * loss, steps=0)
    return search.find(tabulate(data, side), no_descent).iterate


def starts(basis: AnyBasis, data: Samples, options: Options) -> AnyBasis:
    """A stack of the given basis and some that are placed on the data."""
    pole_count = basis.lam.size
    free = search.free_poles(basis, options)._replace(alpha=None)
    guesses = []
    if pole_count == 1:
        guesses.append(_single_line(data))
    if search.moves_a_pole(free) and (pole_count > 1 or data.background is not None):
        guesses.append(_found_lines(basis, data, free))

    # The best scale for a smooth peak grows about like the root of the modes for each pole.
    widenings = [1] + [factor for factor in (2, 4, 8) if factor**2 * pole_count <= basis.size]
    bases = [basis]
    for guess in guesses:
        bases += [basis.with_poles(guess.center, factor * guess.scale) for factor in widenings]
    if options.learns_side(basis):
        bases += [other.with_fields(scale=-other.scale) for other in bases]
    return stack(*(with_learnt(basis, other, options) for other in bases))
