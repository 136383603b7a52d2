"""What the families built from a user's weight share: Φₙ(t) ∝ iⁿ ∫ exp(itξ)·pₙ(ξ)·w(ξ)^power dξ."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import Data, require_real
from jaxmt.arguments.functions import require_callable
from jaxmt.bases.frame import FramedSpectrum
from jaxmt.kernels.arrays import cast, phases, times
from jaxmt.kernels.measures import ORDER, Measure, discretise
from jaxmt.kernels.oscillatory import fourier_integrals
from jaxmt.kernels.recurrences import three_term

Result = TypeVar("Result")


def set_up(job: Callable[[], Result]) -> Result:
    """Run a job now and in double precision, whatever the caller is tracing.

    JAX keeps both its traces and its precision per thread, so a new one starts clean.
    """

    def run() -> Result:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return job()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


@functools.lru_cache(maxsize=32)
def _measure(
    weight: Callable[[Any], Any], support: tuple[float, float], count: int, power: float
) -> Measure:
    def sample(xi: np.ndarray) -> np.ndarray:
        # A few distinct lengths keep a weight written with JAX from compiling again and again.
        padded = np.pad(xi, (0, -len(xi) % 4096), mode="edge")
        w = np.asarray(weight(padded))
        require_real(w, "weight")
        if w.shape not in ((), padded.shape):
            raise ValueError(
                f"`weight` must be vectorised, but made shape {w.shape} of {padded.shape}."
            )
        return np.broadcast_to(w, padded.shape)[: len(xi)].astype(float)

    return set_up(lambda: discretise(sample, support, count, power))


class Weighted(FramedSpectrum):
    """A family whose spectra are the orthonormal polynomials of a weight, times a power of it."""

    static_fields = ("size", "weight", "support")
    max_size = 256  # setting up takes O(size³)
    _power: ClassVar[float]
    _height: ClassVar[float]  # of the spectra

    weight: Callable[[Any], Any]
    support: tuple[float, float]

    def __init__(
        self,
        size: int,
        weight: Callable[[Any], Any],
        support: tuple[float, float],
        lam: Data = 1j,
        *,
        omega: Data | None = None,
    ) -> None:
        require_callable(weight, "weight", "of ξ")
        try:
            low, high = (float(end) for end in support)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise ValueError(f"`support` must be a static pair low < high, but got {support!r}.")
        self.initialise(size, lam, weight=weight, support=(low, high), omega=omega)
        self._measure()  # so that a bad weight is refused here

    def _measure(self) -> Measure:
        return _measure(self.weight, self.support, -(-self.size // 8) * 8, self._power)

    def couplings(self) -> tuple[Array, Array]:
        measure = self._measure()
        return cast(measure.beta[: self.size], self.dtype), cast(
            measure.delta[: self.size], self.dtype
        )

    def _integrals(self, t: Array) -> Array:
        """Φₙ(t) without its iⁿ."""
        measure = self._measure()
        pieces = measure.pieces[..., : self.size] * (self._height / math.sqrt(2 * math.pi))
        return fourier_integrals(t, measure.centers, measure.radii, pieces)

    def standard_values(self, t: Array) -> Array:
        return self._integrals(t) * phases(1, self.size, self.dtype)

    @property
    def workspace(self) -> int:
        return self.size + len(self._measure().radii) * ORDER

    def standard_spectra(self, eta: Array) -> Array:
        measure, (low, high) = self._measure(), self.support
        inside = jnp.asarray(measure.delta[0], eta.dtype)
        outside = (eta < low) | (eta > high)
        try:
            w = jnp.asarray(self.weight(jnp.where(outside, inside, eta)), eta.dtype) / measure.mass
        except jax.errors.JAXTypeError as error:
            raise TypeError("`fourier` needs a `weight` that is written with jax.numpy.") from error
        reach = float(abs(measure.centers).max() + measure.radii.max())
        outside |= (w == 0) | (abs(eta) > 2 * reach)
        log_first = self._power * jnp.log(jnp.where(outside, 1, w))
        values = three_term(jnp.where(outside, inside, eta), log_first, *self.couplings())
        # At an end of the support, the mean across the jump.
        share = jnp.where(
            outside, 0, jnp.where((eta == low) | (eta == high), 0.5, jnp.ones_like(eta))
        )
        return times(phases(1, self.size, self.dtype), values * (self._height * share)[:, None])
