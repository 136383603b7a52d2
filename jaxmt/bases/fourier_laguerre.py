"""Φₙ(t) = π^(−1/2)·iⁿ·(1 − it)^(−1−α/2)·Πₙ(z), with z = (1 + it)/(1 − it), for n ≥ 0.

The functions are those of §3.1 of the paper, which has no fast transform for them. The one here
lowers α by twos, changes to powers of z, and evaluates those by FFT.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.fft import next_fast_len

from jaxmt.arguments.conversion import Data
from jaxmt.backend import fusion_hints, platforms
from jaxmt.backend.deferred import by_platform, deferred
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.loops import extent
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Integrable
from jaxmt.bases.leaves import Interval
from jaxmt.bases.single_pole import SinglePole, envelope
from jaxmt.kernels import connection, graded_rule, special
from jaxmt.kernels.angles import cis, polar, turns
from jaxmt.kernels.arrays import cast, counting, matmul, quotient, times
from jaxmt.kernels.powers import inverse_root, phi_functions
from jaxmt.kernels.recurrences import DOUBLING_ARRAYS, szego
from jaxmt.kernels.series import by_waves, difference_quotient, fourier_series

ALPHA = Interval(-1.0, connection.MAX_ALPHA)

_RECURRENCE = platforms.CPU.dense_laguerre
"""Up to this many modes, their recurrence is faster than the FFTs on a CPU, and compiles sooner."""

Transform = Callable[["FourierLaguerre", Array, Array], Array]


class FourierLaguerre(SinglePole, Integrable):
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
        "alpha": ALPHA,
        "omega": SinglePole.leaf_fields["omega"],
    }
    alpha: Array
    entry_cost = 30.0  # the rounds of doubling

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

    def _upper(self, t: Array, phases: Array) -> Array:
        """phasesₙ·Φₙ(t)/iⁿ for n ≥ 0."""
        alpha = self.alpha
        count = self.modes.stop
        phases = phases * connection.first_height(alpha)
        if count == 1:
            return times(envelope(t, alpha)[:, None], phases)
        # Half of the envelope waits until Πₙ has grown, lest it underflow on its own.
        half = envelope(t, alpha / 2)
        upper = szego(turns(t), half, alpha, count)
        return times(times(upper, phases), times(half, 1 - 1j * t)[:, None])

    def standard_values(self, t: Array) -> Array:
        upper = self._upper(t, self._phases(1))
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
        if self.modes.stop <= _RECURRENCE:
            return connection.powers_by_samples(times(sides, self._phases(1)), self.alpha), lowest
        lowered = connection.lower_alpha(times(sides, self._phases(-1)), lowest, steps)
        return connection.to_powers(lowered, lowest), lowest

    def _series(self, modes: Array, t: Array, context: LoweringContext) -> Array:
        return self._sum_powers(self._powers(self.split(modes))[0], t, context, fourier_series)

    def _sum_powers(
        self, powers: Array, t: Array, context: LoweringContext, form: Callable[..., Array]
    ) -> Array:
        k, _ = counting(0, powers.shape[-1], t.dtype)
        sides = form(times(powers, cast(1 - 2 * (k % 2), t.dtype)), turns(t), 0, context)
        return self.sum_sides(times(sides, envelope(t, self._lowered()[0])))

    def primitive(self, coeffs: Array, x: Array) -> Array:
        # Less its tail, a series in powers has a primitive of the same kind. That of the tail,
        # ((1 − it)^(−a) − 1)/(ia), becomes a logarithm at a = 0.
        powers, lowest = self._powers(self.split(coeffs))
        t, far = self.standardise(x)
        a = lowest / 2
        k = jnp.arange(powers.shape[-1], 0, -1, dtype=x.dtype)
        source = times(-2j * difference_quotient(powers, 0)[..., ::-1], 1 / (k + a))
        rest = connection.accumulate(k / (k + a), source)[..., ::-1]

        def series(
            basis: FourierLaguerre, rows: Array, t: Array, context: LoweringContext
        ) -> Array:
            # The powers are known by now, so on a CPU the FFT has no set-up to make up for.
            by_fft = not context.forms.accelerator or basis.takes_fft("auto", rows, t, context)
            powers = rows.reshape(*rows.shape[:-1], 2, rows.shape[-1] // 2)
            return basis._sum_powers(powers, t, context, fourier_series if by_fft else by_waves)

        total = deferred(series, self, rest.reshape(*rest.shape[:-2], 2 * len(k)), t)

        u, modulus = polar(x, self.center, self.scale)
        logarithm = lax.complex(modulus, -math.pi * u)  # of 1 − it
        ends = jnp.isinf(x) & (a > 0)
        slow = logarithm * phi_functions(-a * logarithm)[0]
        slow = 1j * jnp.where(ends, 1 / jnp.where(a > 0, a, 1), slow)
        tail = jnp.where(lowest < self.alpha, 0, powers.sum(-1, keepdims=True))
        total = jnp.where(far, 0, total) + self.sum_sides(tail * slow)
        return times(total, jnp.sign(self.scale) / inverse_root(self.scale))

    def mass_leak(self) -> Array:
        return jnp.where(self.alpha > 0, 1 + quotient(3.0, self.alpha), 0)  # terms fall like α/n

    def tail_lag(self) -> Array:
        # A function with a finite integral has no such tail, but the sum falls only like n^(α/2).
        return jnp.where(self.alpha < 0, jnp.maximum(quotient(-0.5, self.alpha), 1), 1)

    def slow_tails(self) -> Array:
        alpha = jnp.minimum(self.alpha, 0)
        heights = jnp.exp(connection.log_binomials(alpha, self.modes.stop) / 2)
        turn = jnp.where(self.alpha > 0, 0, 1j * cis(alpha / 8))  # (−i)^(−1−α/2)
        parts = jnp.stack([1j * turn.imag * jnp.sign(self.scale), turn.real])[:, None]
        upper = times(self._phases(-1), heights) * parts
        return self.with_mirror(upper, upper)

    def cpu_costs(self, rows: int, points: int, copies: int) -> tuple[float, float]:
        # These constants are fitted to timings. `benchmarks/methods.py` checks the choice.
        size = self.size
        sides = rows * (1 if self.real else 2)
        by_matrix = size * (250 / copies + 3.6 * sides + points * (3.4 + 0.04 * sides))
        to_powers = 1.8 * size**2 if self.modes.stop <= _RECURRENCE else 29 * size * sides
        for_a_side = 1000 + 4 * points + 61 * (points * size) ** 0.5 + 23 * size
        return by_matrix, 1e5 / copies + to_powers + 8 * points + sides * for_a_side

    @property
    def fft_kernels(self) -> int:
        return 10 if self.modes.stop <= _RECURRENCE else 100  # most are for lowering α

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
        spacings = graded_rule.spacings(self._length, self.alpha) * (math.pi / self._length)
        return t, spacings * (1 + t * t)  # since dt = (1 + t²)·d(arctan t)

    def _envelope_at_nodes(self, alpha: Array) -> Array:
        half, xp = graded_rule.half_distances(self._length, self.dtype)
        log = np.log if xp is np else special.log
        log_cos = cast(log(xp.sin(half)), alpha.dtype)
        angle = cast(half - math.pi / 2, alpha.dtype)
        exponent = 1 + alpha / 2
        left = times(cis(exponent / (2 * math.pi) * angle), jnp.exp(exponent * log_cos))
        return jnp.concatenate([left, left[::-1].conj()])

    def standard_synthesize(self, coeffs: Array, factor: Array) -> Array:
        cls = FourierLaguerre
        forms = cls._synthesize_by_halves, cls._synthesize_by_matrix, cls._synthesize_by_fft
        return self._transform(*forms, coeffs, factor)

    def standard_analyze(self, values: Array, factor: Array) -> Array:
        cls = FourierLaguerre
        forms = cls._analyze_by_halves, cls._analyze_by_matrix, cls._analyze_by_fft
        return self._transform(*forms, values, factor)

    def _transform(
        self,
        by_halves: Transform,
        by_matrix: Transform,
        by_fft: Transform,
        rows: Array,
        factor: Array,
    ) -> Array:
        """One of three forms: small on a CPU, small on an accelerator, or large anywhere."""
        count = self.modes.stop
        entries = self.node_count * count

        def on_cpu(both: tuple[FourierLaguerre, Array], rows: Array) -> Array:
            basis, factor = both
            return (by_halves if count <= _RECURRENCE else by_fft)(basis, rows, factor)

        def on_accelerator(
            both: tuple[FourierLaguerre, Array], rows: Array, context: LoweringContext
        ) -> Array:
            basis, factor = both
            is_batch = 2 * extent(context.rows, *rows.shape[:-1]) >= count
            limit = context.forms.dense_laguerre_batch if is_batch else context.forms.dense_laguerre
            dense = count <= limit and context.has_room_for(DOUBLING_ARRAYS * entries)
            return (by_matrix if dense else by_fft)(basis, rows, factor)

        return by_platform(on_cpu, on_accelerator, (self, factor), rows)

    def _at_nodes(self) -> Array:
        """The functions Φₙ of this form, of shape (nodes, size)."""
        return self.columns(self.standard_values(self.standard_rule()[0]))

    def _synthesize_by_matrix(self, coeffs: Array, factor: Array) -> Array:
        return times(matmul(coeffs, self._at_nodes().T), factor)

    def _analyze_by_matrix(self, values: Array, factor: Array) -> Array:
        weights = factor * self.standard_rule()[1]
        return matmul(values, times(self._at_nodes().conj(), weights[:, None]))

    # Symmetry saves half of the arithmetic, but costs two more passes over the batch.

    def _on_half(self) -> Array:
        """Φₙ/iⁿ for n ≥ 0 at the nodes t < 0. Its real part is even, and the other is odd."""
        return self._upper(self.standard_rule()[0][: self.node_count // 2], jnp.ones(1, self.dtype))

    def _synthesize_by_halves(self, coeffs: Array, factor: Array) -> Array:
        sides = times(self.split(self.to_modes(coeffs)), self._phases(1))
        matrix = self._on_half().T
        even = matmul(self.in_form(self.sum_sides(sides)), matrix.real)
        odd = matmul(self.in_form(self.sum_sides(1j * sides)), matrix.imag)
        return times(jnp.concatenate([even + odd, (even - odd)[..., ::-1]], -1), factor)

    def _analyze_by_halves(self, values: Array, factor: Array) -> Array:
        factor = factor * self.standard_rule()[1]
        left, right = jnp.split(times(values, fusion_hints.table(factor)), 2, -1)
        right = right[..., ::-1]
        matrix = self._on_half()
        even = matmul(left + right, matrix.real)
        odd = matmul(left - right, matrix.imag)
        sides = self._sides_of(even) - 1j * self._sides_of(odd)
        return self.from_modes(self.join(times(sides, self._phases(-1))))

    def _synthesize_by_fft(self, coeffs: Array, factor: Array) -> Array:
        powers, lowest = self._powers(self.split(self.to_modes(coeffs)))
        sides = graded_rule.polynomial_at_nodes(powers, self._length)
        values = self.sum_sides(times(sides, fusion_hints.table(self._envelope_at_nodes(lowest))))
        return times(self.in_form(values), fusion_hints.table(factor))

    def _analyze_by_fft(self, values: Array, factor: Array) -> Array:
        factor = factor * self.standard_rule()[1]
        lowest, steps = self._lowered()
        factors = times(self._sides_of(factor), self._envelope_at_nodes(lowest).conj())
        sides = times(self._sides_of(values), fusion_hints.table(factors))
        count = self.modes.stop + connection.MAX_STEPS
        powers = graded_rule.polynomial_at_nodes_adjoint(sides, self._length, count)
        sides = connection.raise_alpha(connection.to_powers_adjoint(powers, lowest), lowest, steps)
        return self.from_laguerre(sides)

    def _sides_of(self, values: Array) -> Array:
        """What the modes n ≥ 0 are to be matched with, for each side."""
        return values[..., None, :] if self.real else jnp.stack([values, values.conj()], -2)
