"""The eager check of `apply_symbol` and `evolve`, on a coarse grid of other frequencies.

It is that of `calculus.spectrum_check`, but in L² alone. A tail such as 1/r² has a spectrum with no
limit at the origin, so the error near there stays large even when the series is accurate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn, warn_if
from jaxmt.bases.capabilities import Orthonormal, Spectrum
from jaxmt.calculus import spectrum_check
from jaxmt.calculus.spectral import fourier
from jaxmt.kernels.arrays import cast, is_readable, quotient
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import Bases
from jaxmt.tensor.frequencies import Transform

TOLERANCE = 1e-2
"""The relative L² error of a spectrum above which a call warns."""

_MOST_GAPS = {2: 64, 3: 24}  # along each axis, by the number of axes


class Probes(NamedTuple):
    """A user's symbol, on a grid of frequencies that a computation does not use.

    Attributes:
        values: The symbol there, or 0 where it is not finite.
        volumes: The weight of each point in an integral. It is 0 where the symbol is not finite.
        spectra: For each axis, the Fourier transform there of each basis function.
    """

    values: np.ndarray
    volumes: np.ndarray
    spectra: tuple[Array, ...]

    def spectrum(self, coeffs: Array) -> np.ndarray:
        """The Fourier transform of a series at the probes. A sharded series stays so."""
        return np.asarray(_contract(coeffs, self.spectra))


_contract = jax.jit(axiswise.contract)


def probe(bases: Bases, transform: Transform, symbol: Callable[..., Any]) -> Probes | None:
    """Sample the symbol. As on the line, the result is None where no check can be made."""
    is_known = all(basis.supports(Orthonormal) and basis.supports(Spectrum) for basis in bases)
    if not (is_known and is_readable(bases, transform)):
        return None
    vectors = []
    for k, basis in enumerate(bases):
        used = np.asarray(transform.eigens[k].frequencies)
        if not np.isfinite(used).all():
            return None
        most = _MOST_GAPS[len(bases)] // (2 if basis.real else 1)
        xi = spectrum_check.unused_frequencies(basis, used, most).xi
        needs_both_signs = basis.real and k < len(bases) - 1
        vectors.append(np.concatenate([-xi[::-1], xi]) if needs_both_signs else xi)

    try:
        sampled = arguments.sample(symbol, "symbol", arguments.as_grid(jax.device_put(vectors)))
    except Exception:  # such as a table that refuses to extrapolate
        return None
    if not is_readable(sampled):
        return None
    values = np.asarray(cast(sampled, vectors[0].dtype))
    is_valid = np.isfinite(values)
    widths = [np.gradient(xi.astype(float)) for xi in vectors]
    volumes = np.asarray(axiswise.outer([width / width.max() for width in widths]))
    spectra = tuple(
        fourier(basis, np.eye(basis.size, dtype=xi.dtype), xi)
        for basis, xi in zip(bases, vectors, strict=True)
    )
    return Probes(np.where(is_valid, values, 0), volumes * is_valid, spectra)


def warn_unless_resolved(
    operation: str,
    bases: Bases,
    result: Array,
    probes: Probes | None,
    wanted: np.ndarray | None,
    floor: np.ndarray | float = 0.0,
) -> None:
    """Warn if the spectrum of the result is not `wanted` at the probes.

    Errors are relative to each field of `wanted`, or to that of `floor` where it is larger.
    """
    unresolved = (
        f"The result of `{operation}` is not resolved at the sizes {arguments.sizes(bases)}."
    )
    if probes is None or wanted is None:  # Large last coefficients are then the only sign.
        if all(basis.supports(Orthonormal) for basis in bases):
            warn_if(_tail(bases, result) > TOLERANCE, f"{unresolved} `resize` first.")
        return

    own = arguments.last_axes(bases)
    found = probes.spectrum(result)
    is_valid = np.isfinite(found) & np.isfinite(wanted)
    with np.errstate(all="ignore"):
        parts = [
            abs(np.where(is_valid, a, 0)).astype(float) for a in (found - wanted, wanted, floor)
        ]
        peak = np.maximum(parts[1], parts[2]).max(own, keepdims=True)
        error, size, least = ((quotient(a, peak) ** 2 * probes.volumes).sum(own) for a in parts)
        worst = np.sqrt(quotient(error, np.maximum(size, least))).max(initial=0)
    if worst > TOLERANCE:
        warn(
            f"{unresolved} Its Fourier transform, at frequencies that were not used, shows a "
            f"relative error of about {worst:.1g}. `resize` first, or choose a λ that covers the "
            "result. If the symbol is singular at 0, as for Poisson's equation with a net charge, "
            "the true result may not decay fast enough for any basis."
        )


_tail = jax.jit(axiswise.tail)
