"""What the Malmquist–Takenaka systems share, with one pole or with several in turn."""

import math

import jax.numpy as jnp
from jax import Array

from jaxmt.bases.capabilities import Rational
from jaxmt.bases.forms import TwoSided
from jaxmt.kernels.arrays import cast, counting, matmul, phases, powers_of_i, times
from jaxmt.kernels.powers import inverse_root


class PoleSequence(TwoSided, Rational):
    """The first K modes span the K lines 1/(1 − itₖ)."""

    families = Rational.families

    def tails(self) -> Array:
        n, xp = counting(self.modes.start, self.modes.stop, self.dtype)
        scale = self.scale.ravel()
        heights = jnp.resize(scale * inverse_root(scale), (self.size,))
        heights = jnp.concatenate([heights[: -self.modes.start][::-1], heights[: self.modes.stop]])
        return times(cast(powers_of_i(1 - n, xp) / math.sqrt(math.pi), self.dtype), heights)

    def amplitudes(self, modes: Array) -> Array:
        """The Aₖ with Σ modesₙφₙ = Σ Aₖ/(1 − itₖ), for K modes. Not finite if poles repeat."""
        center, scale = self.center.ravel(), self.scale.ravel()
        same = jnp.eye(len(scale), dtype=bool)
        # Row n holds 1/(1 − itₙ) at each pole. Its own infinite entry stands for the line itself.
        gaps = (scale[:, None] - scale - 1j * (center - center[:, None])) / scale[:, None]
        envelopes = 1 / jnp.where(same, 1, gaps)
        products = jnp.cumprod(jnp.where(same, 2, 2 * envelopes - 1), 0)
        before = jnp.concatenate([jnp.ones_like(products[:1]), products[:-1]])
        heights = phases(1, len(scale), self.dtype) * inverse_root(scale) / math.sqrt(math.pi)
        return matmul(modes * heights, jnp.tril(before * envelopes))
