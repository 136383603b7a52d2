"""The check that an eager call makes of a result that was built from a few frequencies.

Such a result is exact at those frequencies, and its last coefficients may be small however wrong
it is. So its Fourier transform is compared with what it should be at other frequencies, the
probes. All of this runs on the host, so no trace of it enters a linear map.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.functions import sample
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal, Spectrum
from jaxmt.calculus.spectral import fourier
from jaxmt.kernels.arrays import AnyArray, cast, epsilon, is_readable, quotient

TOLERANCE = 1e-3
"""The relative error of a spectrum, in the maximum norm or in L², above which a call warns."""

_INNER_WEIGHT = 3
"""An error near ξ = 0 makes one about so much larger in integrals, as measured for stable laws."""

_MOST_GAPS = 256
_ROWS_AT_ONCE = 256  # `fourier` of a `MultiPole` holds thousands of numbers for each row
_OUTER = 2 ** (np.arange(1, 33) / 4)


class Probes(NamedTuple):
    """A user's function of ξ, at frequencies that a computation does not use.

    Attributes:
        xi: Ascending.
        values: The function there, or 0 where it is not finite.
        valid: Where it is finite.
        inner: Marks those between the carrier frequency and the nearest that is used.
        outer: Marks those beyond all that are used.
    """

    xi: np.ndarray
    values: np.ndarray
    valid: np.ndarray
    inner: np.ndarray
    outer: np.ndarray


class Unused(NamedTuple):
    """The `xi`, `inner` and `outer` of `Probes`."""

    xi: np.ndarray
    inner: np.ndarray
    outer: np.ndarray


def _carrier(basis: Basis) -> float:
    return float(np.asarray(basis.leaves.get("omega", 0.0)))


def unused_frequencies(basis: Basis, used: AnyArray, most: int, beyond: bool = False) -> Unused:
    """Frequencies in at most so many gaps of the used ones, nearer to 0, and if asked, beyond."""
    offsets = np.asarray(used, float) - _carrier(basis)
    offsets = np.sort(abs(offsets) if basis.real else offsets)

    # Not the middle of a gap, since that of the central one is where the spectrum may jump.
    between = offsets[:-1] + 0.4 * np.diff(offsets)
    between = between[:: -(-len(offsets) // most)]
    sizes = abs(offsets[offsets != 0])
    sizes = sizes if sizes.size else 1 / abs(np.asarray(basis.scale, float)).ravel()
    # A fractional power shows best near 0. Any nearer, and a formula such as (1 − exp(−ξ))/ξ
    # would have too few digits left.
    inner = 0.25 ** np.arange(1, 5 if used.dtype == np.float64 else 3)
    more = np.concatenate([sizes.min() * inner, sizes.max() * _OUTER if beyond else []])
    offsets = np.sort(np.concatenate([between, more, [] if basis.real else -more]))
    xi = (offsets + _carrier(basis)).astype(used.dtype)
    return Unused(xi, abs(offsets) < sizes.min(), abs(offsets) > sizes.max())


def probe(
    basis: Basis, used: AnyArray, function: Callable[[Array], Any], beyond: bool = False
) -> Probes | None:
    """Sample a function at the `unused_frequencies`.

    The result is None where no check can be made: for a basis with no Fourier transform, for
    anything traced, and for a function that is defined only at the frequencies that are used.
    """
    if not (basis.supports(Orthonormal) and basis.supports(Spectrum) and is_readable(basis, used)):
        return None
    if not np.isfinite(np.asarray(used) - _carrier(basis)).all():
        return None
    xi, inner, outer = unused_frequencies(basis, used, _MOST_GAPS, beyond)
    try:
        sampled = sample(function, "function", jax.device_put(xi), constant=True)
    except Exception:  # such as a table that refuses to extrapolate
        return None
    if not is_readable(sampled):
        return None
    values = np.asarray(sampled)
    valid = np.isfinite(values) & (xi != xi.dtype.type(_carrier(basis)))
    return Probes(xi, np.where(valid, values, 0), valid, inner, outer)


def spectrum(basis: Basis, coeffs: AnyArray, probes: Probes) -> np.ndarray:
    """`fourier` at the probes."""
    coeffs = np.asarray(coeffs)
    rows = coeffs.reshape(-1, basis.size)
    if len(rows) > basis.size:
        return coeffs @ spectrum(basis, np.eye(basis.size, dtype=coeffs.dtype), probes)
    pieces = np.array_split(rows, max(-(-len(rows) // _ROWS_AT_ONCE), 1))
    xi = cast(probes.xi, coeffs.dtype)
    values = np.concatenate([np.asarray(fourier(basis, piece, xi)) for piece in pieces])
    return values.reshape(*coeffs.shape[:-1], len(probes.xi))


def after_symbol(basis: Basis, coeffs: AnyArray, probes: Probes) -> tuple[np.ndarray, Probes]:
    """The spectrum of a series times the probed symbol, and the probes that can tell.

    Near 0, a symbol such as 1/ξ magnifies a spectrum that is only rounding.
    """
    before = spectrum(basis, coeffs, probes)
    rounding = epsilon(before.dtype) * abs(before).max(-1, keepdims=True)
    is_noise = probes.inner & (TOLERANCE * abs(before) < 16 * rounding)
    return probes.values * before, probes._replace(valid=probes.valid & ~is_noise)


def _errors(
    found: np.ndarray, wanted: np.ndarray, floor: np.ndarray | float, probes: Probes
) -> tuple[float, float]:
    """The largest relative error of any row: near ξ = 0, and overall."""
    valid = probes.valid & np.isfinite(wanted) & np.isfinite(found)
    errors = abs(np.where(valid, found - wanted, 0)).astype(float)
    sizes = abs(np.where(valid, wanted, 0)).astype(float)
    # Far out, the question is what the result lacks. What it holds there is mostly rounding.
    errors = np.where(probes.outer, np.minimum(errors, sizes), errors)
    least = abs(np.where(valid, floor, 0)).astype(float)

    peak = np.maximum(sizes, least).max(-1, keepdims=True)
    errors, sizes, least = (quotient(values, peak) for values in (errors, sizes, least))
    widths = np.gradient(probes.xi.astype(float))
    energy = np.maximum(sizes**2 @ widths, least**2 @ widths)
    in_norm = np.sqrt(quotient(errors**2 @ widths, energy))
    inner = _INNER_WEIGHT * errors[..., probes.inner].max(initial=0)
    return inner, max(inner, errors.max(initial=0), in_norm.max(initial=0))


def warn_unless_resolved(
    operation: str,
    basis: Basis,
    result: np.ndarray,
    probes: Probes,
    wanted: np.ndarray,
    floor: np.ndarray | float = 0.0,
) -> None:
    """Warn if the spectrum of the result is not `wanted` at the probes.

    Errors are relative to each row of `wanted`, or to that of `floor` where it is larger.
    """
    with np.errstate(all="ignore"):
        inner, overall = _errors(spectrum(basis, result, probes), wanted, floor, probes)
    if overall <= TOLERANCE:
        return
    message = (
        f"The result of `{operation}` is not resolved at size {basis.size}. Its Fourier "
        f"transform, at frequencies that were not used, shows a relative error of about "
        f"{overall:.1g}. "
    )
    if inner > TOLERANCE:
        message += (
            "It is wrong near ξ = 0, so the true result may reach further out than the basis. For "
            "heavy tails, as from a fractional power of |ξ|, use `from_spectrum` with poles of "
            "growing width, such as `MultiPole(256, 0.5j * 2 ** (np.arange(8) ** 2 / 2))`: see "
            '"Heavy tails" in the manual. Otherwise: '
        )
    warn(
        message + "`resize` first, or choose a λ that covers the result. A symbol that grows also "
        "magnifies the rounding in the highest modes."
    )
