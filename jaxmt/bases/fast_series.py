"""Families that can sum a series by FFT, as well as by a matrix of their functions."""

import abc
import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.deferred import deferred
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.loops import extent, in_chunks
from jaxmt.bases.basis import Basis, Method
from jaxmt.bases.capabilities import RealForm
from jaxmt.kernels.arrays import matmul


class FastSeries(Basis):
    """`evaluate` has two methods, and takes the cheaper for the device and the whole context."""

    families = "MalmquistTakenaka, MultiPole or FourierLaguerre"
    reverse_cost = 0.0
    """What reverse mode adds to `by_matrix` on a CPU, in nanoseconds for each entry."""
    entry_cost = 1.0
    """What an entry of `functions` costs an accelerator, over one of Malmquist–Takenaka."""

    @property
    def fft_kernels(self) -> int:
        """About how many more kernels an accelerator runs for `by_fft` than for `by_matrix`."""
        return 10

    @abc.abstractmethod
    def by_fft(self, coeffs: Array, x: Array, context: LoweringContext) -> Array:
        """The series, in O(size·log size + points) for each row."""

    @abc.abstractmethod
    def cpu_costs(self, rows: int, points: int, copies: int) -> tuple[float, float]:
        """Rough nanoseconds by the matrix and by FFT, for one of so many independent copies."""

    def by_matrix(self, coeffs: Array, x: Array, context: LoweringContext) -> Array:
        """The series as a product with `functions`."""
        if isinstance(self, RealForm) and self.supports(RealForm) and not self.real:
            parts = self.real_part(jnp.stack([coeffs, -1j * coeffs], -2))  # half the arithmetic
            values = self.real_form().by_matrix(parts, x, context)
            return lax.complex(values[..., 0, :], values[..., 1, :])
        width = context.chunk_width(self.workspace)
        return in_chunks(lambda x: matmul(coeffs, self.functions(x).T), x, width)

    def prefers_fft(self, rows: int, points: int, context: LoweringContext) -> bool:
        """Whether `by_fft` beats `by_matrix` for this many rows at shared points."""
        costs = context.forms.costs
        if costs is None:
            by_matrix, by_fft = self.cpu_costs(rows, points, context.copies)
            if context.transposed:  # The scatter makes the FFT's reverse mode a little slower.
                return 1.3 * by_fft < by_matrix + self.reverse_cost * self.size * points
            return by_fft < by_matrix
        by_matrix = self.size * points * (self.entry_cost * costs.entry + rows)
        for_a_point = 16 * (costs.gather + rows * costs.gather_per_row)  # a window of 8, complex
        if context.transposed:
            by_matrix *= 3  # reverse mode adds two more products
            for_a_point += costs.scatter + rows * costs.scatter_per_row
        by_fft = self.bandwidth * points * for_a_point + rows * self.size * costs.transform
        return by_fft + self.fft_kernels * costs.kernel / context.copies < by_matrix

    def takes_fft(self, method: Method, coeffs: Array, x: Array, context: LoweringContext) -> bool:
        """Whether this call of `evaluate` goes by FFT."""
        if method != "auto":
            return method == "fft"
        rows = extent(context.rows, *coeffs.shape[:-1])
        points = extent(context.points, x.size)
        return self.prefers_fft(rows, points, context)

    def evaluate(self, coeffs: Array, x: Array, method: Method = "auto") -> Array:
        return deferred(functools.partial(_evaluate, method), self, coeffs, x)


def _evaluate(
    method: Method, basis: FastSeries, coeffs: Array, x: Array, context: LoweringContext
) -> Array:
    form = basis.by_fft if basis.takes_fft(method, coeffs, x, context) else basis.by_matrix
    return form(coeffs, x, context)
