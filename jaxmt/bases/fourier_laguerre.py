"""Φₙ(t) = π^(−1/2)·iⁿ·(1 − it)^(−1−α/2)·Πₙ(z), with z = (1 + it)/(1 − it), for n ≥ 0.

The fast paths lower α by twos, change to powers of z, and evaluate those by FFT.
"""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from scipy.fft import next_fast_len

from jaxmt.arguments.conversion import Data
from jaxmt.bases.basis import Basis
from jaxmt.bases.leaves import Interval
from jaxmt.bases.single_pole import SinglePole, envelope
from jaxmt.kernels import connection, graded_rule
from jaxmt.kernels.angles import cis, turns
from jaxmt.kernels.arrays import cast, counting, times
from jaxmt.kernels.recurrences import szego
from jaxmt.kernels.series import fourier_series

_PLAIN_SIZE = 64  # Up to here a matrix from the recurrence is as fast, and compiles sooner.


class FourierLaguerre(SinglePole):
    """The Fourier–Laguerre functions, whose spectra behave like |ξ|^(α/2) at 0.

    They are orthonormal and decay like |x|^(−1−α/2). At α = 0 they are the
    Malmquist–Takenaka functions. Transforms take O(size·log size).

    Args:
        size: The number of coefficients, for n = −(size // 2) … (size − 1) // 2.
        alpha: The order, −1 < α ≤ 20. A leaf, so a new value never recompiles.
        lam: λ = μ + iσ, the centre and the scale.
        omega: The frequency ω of a carrier wave.
        real: Use √2·Re φₙ and √2·Im φₙ, n ≥ 0, with real coefficients. Needs an even
            `size` and no `omega`.

    >>> jaxmt.FourierLaguerre(32, alpha=0.5, lam=1j)
    FourierLaguerre(32, alpha=0.5, lam=1j)
    """

    leaf_fields: ClassVar = {
        **Basis.leaf_fields,
        "alpha": Interval(-1.0, connection.MAX_ALPHA),
        "omega": SinglePole.leaf_fields["omega"],
    }
    alpha: Array

    def __init__(
        self,
        size: int,
        alpha: Data = 0.0,
        lam: Data = 0.5j,
        *,
        omega: Data | None = None,
        real: bool = False,
    ) -> None:
        if alpha is None:
            raise ValueError("`alpha` must satisfy -1 < alpha <= 20, but got None.")
        self.initialise(size, lam, real=real, alpha=alpha, omega=omega)

    @classmethod
    def like(cls, other: Basis, alpha: Array) -> Self:
        """The basis of order `alpha`, in its precision, with another's size, form and λ."""
        lam = {name: jnp.asarray(other.leaves[name], alpha.dtype) for name in Basis.leaf_fields}
        fields = {"size": other.size, "real": other.real, "alpha": alpha, "omega": None}
        return cls.unchecked(fields | lam)

    @property
    def laguerre_order(self) -> Array:
        return self.alpha

    def standard_values(self, t: Array) -> Array:
        alpha, count = self.alpha, self.modes.stop
        phases = self._phases(1) * connection.first_height(alpha)
        if count == 1:
            upper = times(envelope(t, alpha)[:, None], phases)
        else:
            # Half of the envelope waits until Πₙ has grown, lest it underflow on its own.
            half = envelope(t, alpha / 2)
            upper = szego(cis(turns(t)), half, alpha, count)
            upper = times(times(upper, phases), times(half, 1 - 1j * t)[:, None])
        return self.with_mirror(upper, upper)

    def couplings(self) -> tuple[Array, Array]:
        n = cast(counting(self.modes.start, self.modes.stop, self.dtype)[0], self.dtype)
        k = jnp.maximum(abs(n + 1), 1)  # keeps √0, at n = −1, out of the gradient
        b = jnp.sign(n + 1) * jnp.sqrt(k * (k + self.alpha)) / 2
        return b, n + 0.5 + jnp.sign(n + 0.5) * self.alpha / 2

    def _lowered(self) -> tuple[Array, Array]:
        """The α that the fast paths work at, and the number of steps down to it."""
        steps = connection.steps_to_lower(self.alpha)
        return self.alpha - 2 * steps, steps

    def _powers(self, sides: Array) -> tuple[Array, Array]:
        lowest, steps = self._lowered()
        lowered = connection.lower_alpha(times(sides, self._phases(-1)), lowest, steps)
        return connection.to_powers(lowered, lowest), lowest

    def _prefers_series(self, rows: int, points: int) -> bool:
        return self.size > 16 and super()._prefers_series(rows, points)

    def _series(self, modes: Array, t: Array, tangent: bool) -> Array:
        powers, lowest = self._powers(self.split(modes))
        k, _ = counting(0, powers.shape[-1], t.dtype)
        sides = fourier_series(times(powers, cast(1 - 2 * (k % 2), t.dtype)), turns(t), 0, tangent)
        return self.sum_sides(times(sides, envelope(t, lowest)))

    # The transform. Analysis is the adjoint of synthesis under the graded rule.

    @property
    def _length(self) -> int:
        """The number of midpoints that the rule starts from."""
        return 2 * next_fast_len(max(self.size, 256), real=True)

    @property
    def node_count(self) -> int:
        return graded_rule.node_count(self._length)

    def standard_rule(self) -> tuple[Array, Array]:
        half, xp = graded_rule.half_distances(self._length, self.dtype)
        t = cast(xp.concatenate([-1 / xp.tan(half), 1 / xp.tan(half[::-1])]), self.dtype)
        return t, graded_rule.spacings(self._length, self.alpha) * (math.pi / self._length) * (
            1 + t * t
        )

    def _envelope_at_nodes(self, alpha: Array) -> Array:
        half, xp = graded_rule.half_distances(self._length, self.dtype)
        log_cos, angle = (
            cast(xp.log(xp.sin(half)), alpha.dtype),
            cast(half - math.pi / 2, alpha.dtype),
        )
        left = times(
            cis((1 + alpha / 2) / (2 * math.pi) * angle), jnp.exp((1 + alpha / 2) * log_cos)
        )
        return jnp.concatenate([left, left[::-1].conj()])

    def standard_synthesize(self, coeffs: Array, factor: Array) -> Array:
        if self.size <= _PLAIN_SIZE:
            return super().standard_synthesize(coeffs, factor)
        powers, lowest = self._powers(self.split(self.to_modes(coeffs)))
        sides = graded_rule.polynomial_at_nodes(powers, self._length)
        values = self.sum_sides(times(sides, self._envelope_at_nodes(lowest)))
        return times(self.in_form(values), factor)

    def standard_analyze(self, values: Array, factor: Array) -> Array:
        if self.size <= _PLAIN_SIZE:
            return super().standard_analyze(values, factor)
        lowest, steps = self._lowered()
        values = times(values, factor * self.standard_rule()[1])
        sides = values[..., None, :] if self.real else jnp.stack([values, values.conj()], -2)
        sides = times(sides, self._envelope_at_nodes(lowest).conj())
        count = self.modes.stop + connection.MAX_STEPS
        powers = graded_rule.polynomial_at_nodes_adjoint(sides, self._length, count)
        sides = connection.raise_alpha(connection.to_powers_adjoint(powers, lowest), lowest, steps)
        return self.from_modes(self.join(times(sides, self._phases(1))))
