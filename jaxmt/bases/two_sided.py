"""What the families indexed by all integers share.

The modes n ≥ 0 carry the positive frequencies, with Laguerre functions as spectra, and
Φ₋ₙ₋₁ = −i·conj Φₙ carry the negative ones. That symmetry is what the real form uses.
"""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt import inputs
from jaxmt.bases.basis import Basis
from jaxmt.kernels.angles import cis, turns
from jaxmt.kernels.arrays import pad_to, times
from jaxmt.kernels.loops import CHUNK_ENTRIES
from jaxmt.kernels.recurrences import laguerre
from jaxmt.kernels.series import power_series


def envelope(t: Array, alpha: Array | None) -> Array:
    """(1 − it)^(−1−α/2), for real t or Im t ≥ 0. None stands for α = 0."""
    if jnp.iscomplexobj(t):
        return (
            1 / (1 - 1j * t) if alpha is None else jnp.exp(-(1 + alpha / 2) * jnp.log(1 - 1j * t))
        )
    top = 1 + 1j * t
    if alpha is not None:
        top = times(times(top, cis(alpha / 4 * turns(t))), jnp.exp(-alpha / 4 * jnp.log1p(t * t)))
        return lax.complex(top.real / (1 + t * t), top.imag / (1 + t * t))
    return times(top, 1 / (1 + t * t))


class TwoSided(Basis):
    """A family with modes −(size // 2) … (size − 1) // 2, and a real form."""

    _static = ("size", "real")

    def _build_two_sided(self, size: Any, lam: Any, real: Any, **leaves: Any) -> None:
        if not isinstance(real, bool | np.bool_):
            raise TypeError(f"`real` must be True or False, but got {inputs.describe(real)}.")
        self._build(size, lam, static={"real": bool(real)}, **leaves)
        if real and self.size % 2:
            raise ValueError(f"`real=True` needs an even `size`, but got {self.size}.")
        if real and "real form" not in self._features:
            raise ValueError(
                "`real=True` needs `omega` and `delta` to be None: they make φₙ complex."
            )

    @property
    def _modes(self) -> range:
        return range(0 if self.real else -(self.size // 2), (self.size + 1) // 2)

    @property
    def _features(self) -> set[str]:
        untwisted = {"half planes", "real form"} if self.omega is None else set()
        return {"inner product", "grid", "spectrum"} | untwisted

    @property
    def _alpha(self) -> Array:
        """The order of the Laguerre functions."""
        return jnp.zeros_like(self.scale)

    @abc.abstractmethod
    def _powers(self, sides: Array) -> tuple[Array, Array | None]:
        """p and α′ such that Σ sidesₙΦₙ = envelope(t, α′)·Σ pₖ(−z)ᵏ, z = (1 + it)/(1 − it)."""

    def _split(self, modes: Array) -> Array:
        """Rows a and b, for n ≥ 0, of the series Σ aₙΦₙ + conj Σ bₙΦₙ. The real form has only a."""
        if self.real:
            return modes[..., None, :]
        below = -self._modes.start
        mirror = 1j * modes[..., :below][..., ::-1].conj()
        return jnp.stack([modes[..., below:], pad_to(mirror, self._modes.stop)], -2)

    def _join(self, sides: Array) -> Array:
        """The inverse of `_split`."""
        if self.real:
            return sides[..., 0, :]
        mirror = 1j * sides[..., 1, : -self._modes.start][..., ::-1].conj()
        return jnp.concatenate([mirror, sides[..., 0, :]], -1)

    def _with_mirror(self, upper: Array, lower: Array) -> Array:
        """Put −i·conj(lower), as the functions n < 0, in front of those for n ≥ 0."""
        mirror = -1j * lower[..., : -self._modes.start][..., ::-1].conj()
        return upper if self.real else jnp.concatenate([mirror, upper], -1)

    def _spectra(self, eta: Array) -> Array:
        # At η = 0 each side gives half its limit: the mean across the jump.
        alpha, both = self._alpha, 2 * jnp.stack([eta, -eta])
        at_zero = jnp.where(alpha == 0, 0.5, jnp.where(alpha > 0, 0, jnp.nan))
        power = jnp.where(both <= 0, 1, both) ** (alpha / 2)
        weight = jnp.where(both < 0, 0, jnp.where(both == 0, at_zero, power))
        sides = laguerre(jnp.where(both < 0, 0, both), alpha, self._modes.stop)
        sides = times(self._phases(-1), math.sqrt(2) * weight[..., None] * sides)
        return self._with_mirror(sides[0], sides[1])

    def _continued(self, modes: Array, t: Array) -> tuple[Array, Array]:
        """The part n ≥ 0 at t, and the part n < 0 at conj t, for Im t ≥ 0."""
        powers, alpha = self._powers(self._split(modes))
        sides = power_series(powers, (t - 1j) / (t + 1j)) * envelope(t, alpha)
        return sides[..., 0, :], sides[..., -1, :].conj()

    def _prefers_series(self, rows: int, points: int) -> bool:
        entries = self.size * points
        if entries > CHUNK_ENTRIES and self.size > max(rows, 8):
            return True
        # Rough nanoseconds on a CPU. Tiny jobs take the path that compiles faster.
        by_matrix = entries * (2.5 + 0.08 * rows if self.real else 5 + 0.3 * rows)
        return by_matrix > 5e4 + rows * (35 * points + 250 * self.size)
