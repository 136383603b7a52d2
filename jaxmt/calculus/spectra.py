"""The expansion of a function whose Fourier transform is given."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmt.arguments.functions import require_callable, require_finite_samples, sample
from jaxmt.backend.constants import precomputed
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.bases.capabilities import SpectralPlan, SpectralRule
from jaxmt.bases.plateau import without_rounding
from jaxmt.calculus import spectrum_check
from jaxmt.calculus.frequency_transform import require_few_modes
from jaxmt.calculus.multipliers import makes_complex
from jaxmt.kernels.arrays import as_complex, is_readable


@default_settings
def from_spectrum(basis: Basis, transform: Callable[[Array], Any]) -> Array:
    """The coefficients of the function whose `fourier` is `transform(ξ)`. Exact on the span.

    A density whose characteristic function is χ has the transform χ(−ξ)/√(2π).

    With one pole, a Gauss rule on each side of ξ = ω takes O(size²). A jump or a term in |ξ|
    there costs no accuracy. A fractional power of |ξ| converges slowly, since it makes heavy
    tails, and needs a `MultiPole` with poles of growing width. That takes O(size³), which under
    `jit` is paid only once if the function closes over the basis.

    An eager call checks the result's `fourier` at other frequencies, and issues
    `AccuracyWarning` if that is off by more than 0.1%.

    Args:
        basis: `MalmquistTakenaka` without `delta`, `FourierLaguerre`, `Hermite` or `MultiPole`,
            with up to 4096 modes.
        transform: A function of ξ, which may return leading batch axes. With a real basis,
            transform(−ξ) must be the conjugate of transform(ξ). A traced call cannot check that,
            and gives the real part of the function.

    Returns:
        Coefficients of shape (..., size).

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=3j, real=True)
    >>> voigt = jaxmt.from_spectrum(basis, lambda xi: jnp.exp(-abs(xi) - xi**2 / 2))
    >>> print((jaxmt.evaluate(basis, voigt, 0.0) / jnp.sqrt(2 * jnp.pi)).round(4))
    0.2087
    """
    require_basis(basis)
    basis = SpectralRule.require(basis, "from_spectrum")
    require_callable(transform, "transform", "of ξ")
    require_few_modes(basis, "from_spectrum")
    plan = precomputed(_plan, basis, 4 * basis.size**2)
    xi = jax.numpy.asarray(plan.nodes)
    values = sample(transform, "transform", xi)
    require_finite_samples(values, xi, "transform", "ξ")
    if basis.real and is_readable(values):
        held = jax.device_get(values)
        makes_complex(held, held[..., ::-1], "transform", "f")
    result = _from_samples(basis, plan, values)
    if is_readable(result):
        _check(basis, xi, transform, np.asarray(result))
    return result


@jax.jit
def _plan(basis: SpectralRule) -> SpectralPlan:
    return basis.cast(basis.dtype).spectral_plan()


@jax.jit
def _from_samples(basis: Basis, plan: SpectralPlan, values: Array) -> Array:
    coeffs = by_rows(lambda analyze, rows: analyze(rows), plan.analyze, [as_complex(values)])
    return without_rounding((basis,), coeffs)


def _check(basis: Basis, xi: Array, transform: Callable[[Array], Any], result: np.ndarray) -> None:
    if np.isnan(result).any() and np.isfinite(np.asarray(xi)).all():
        raise ValueError(
            f"`from_spectrum` cannot resolve the spectra of {basis!r}. The widths of the poles and "
            "the distances between them must lie within about 12 decades."
        )
    used = np.asarray(xi)
    used = used[len(used) // 2 :] if basis.real else used  # the others are their mirror images
    probes = spectrum_check.probe(basis, used, transform, beyond=True)
    if probes is not None:
        spectrum_check.warn_unless_resolved("from_spectrum", basis, result, probes, probes.values)
