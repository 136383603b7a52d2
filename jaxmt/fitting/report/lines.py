"""The table of a fit's lines, with their errors."""

import math

import jax
import numpy as np
from jax import Array

from jaxmt.bases.basis import Basis
from jaxmt.bases.pole_sequence import PoleSequence
from jaxmt.fitting.records import Covariance, FitRecord
from jaxmt.fitting.report.errors import root_sum_of_squares
from jaxmt.kernels import residues
from jaxmt.kernels.arrays import in_numpy, is_readable, namespace, quotient
from jaxmt.kernels.residues import Poles

_COLUMNS = ("center", "half_width", "height", "area", "phase", "alpha")


def is_sum_of_lines(fit: FitRecord) -> bool:
    """Whether the fit uses each pole once. A larger basis must be padded with zeros."""
    basis = fit.basis
    if not (isinstance(basis, PoleSequence) and (basis.real or basis.causal)):
        return basis.is_lines
    if not is_readable(fit.coeffs):
        return True  # The table is NaN if the padding turns out not to be zero.
    first_round = basis.bandwidth * (2 if basis.real else 1)
    padding = np.moveaxis(np.asarray(fit.coeffs), fit.axis, 0)[first_round:]
    return not np.nan_to_num(padding).any()


def no_sum_of_lines(asked: str, basis: Basis) -> ValueError:
    """The refusal of something that only a sum of lines has."""
    form = "real " if basis.real else ""
    return ValueError(
        f"{asked} needs a sum of lines: a real or causal `MultiPole` with each pole used once, or "
        "a `MalmquistTakenaka` or `FourierLaguerre` of size 2 if real, or of size 1 if complex. "
        f"But the basis is a {form}{type(basis).__name__} of size {basis.size}."
    )


def weighted_modes(basis: Basis, coeffs: Array) -> tuple[Array, Array]:
    """The first mode of each pole, and the later ones. f is their series, or its real part."""
    modes = basis.to_modes(coeffs) * basis.mode_weight
    return modes[..., : basis.bandwidth], modes[..., basis.bandwidth :]


def table_of_lines(fit: FitRecord) -> dict[str, Array]:
    """`Fit.lines`. A single concrete fit is worked in NumPy, so that nothing compiles."""
    if not is_sum_of_lines(fit):
        raise no_sum_of_lines("`lines`", fit.basis)
    if is_readable(fit) and not fit.basis.is_stack:
        with np.errstate(all="ignore"):
            in_double = _columns(in_numpy(fit))
            columns = jax.device_put(in_numpy(in_double, fit.basis.dtype))
    else:
        columns = _columns_of_stack(fit)
    # JAX sorts the keys of a dictionary, so the order is set last.
    order = [key for name in _COLUMNS for key in (name, f"{name}_error")]
    return {key: columns[key] for key in order if key in columns}


@jax.jit
def _columns_of_stack(fit: FitRecord) -> dict[str, Array]:
    return jax.vmap(_columns_of_stack)(fit) if fit.basis.is_stack else _columns(fit)


def _columns(fit: FitRecord) -> dict[str, Array]:
    xp = namespace(fit)
    poles = fit.basis.named_poles()
    modes, padding = weighted_modes(fit.basis, xp.moveaxis(fit.coeffs, fit.axis, -1))
    is_larger = (padding != 0).any(-1, keepdims=True)
    heights = residues.amplitudes(poles, modes) * xp.where(is_larger, np.nan, 1)

    columns = {
        "center": poles.center,
        "half_width": abs(poles.scale),
        "height": heights.real,
        "phase": xp.angle(xp.where(heights == 0, 1, heights)),  # which has a derivative
    }
    if poles.alpha is None:
        columns["area"] = math.pi * abs(poles.scale) * heights.real
    else:
        columns["alpha"] = poles.alpha
    if fit.covariance is not None:
        changes = _changes(fit.basis, fit.covariance, heights)
        columns |= {f"{name}_error": root_sum_of_squares(changes[name]) for name in columns}
    return {name: xp.broadcast_to(column, heights.shape) for name, column in columns.items()}


def _changes(basis: Basis, covariance: Covariance, heights: Array) -> dict[str, Array]:
    """How each column moves, to first order, with each independent change in the covariance."""
    poles = basis.named_poles()
    shape = len(covariance.coeffs), poles.line_count
    moves = Poles(**{name: leaf.reshape(shape) for name, leaf in covariance.leaves.items()})

    # The modes change both because the heights do and because the poles move.
    mode_changes, _ = weighted_modes(basis, covariance.coeffs[:, : basis.size])
    by_poles = residues.modes_of_lines(poles, heights, moves)
    height_changes = residues.amplitudes(poles, mode_changes - by_poles)

    width_changes = moves.scale * namespace(poles).sign(poles.scale)
    area_changes = abs(poles.scale) * height_changes.real + width_changes * heights.real
    changes = {
        "center": moves.center,
        "half_width": width_changes,
        "height": height_changes.real,
        "area": math.pi * area_changes,
        "phase": quotient(height_changes, heights).imag,
    }
    return changes if moves.alpha is None else changes | {"alpha": moves.alpha}
