"""Integrals of a function that is held as Legendre series on graded panels."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from jaxmt.backend.loops import in_chunks
from jaxmt.kernels.arrays import cast, horner, interval_of, matmul, pad
from jaxmt.kernels.oscillatory import legendre_waves


class Panels(NamedTuple):
    """The ends of the panels, ascending, and coefficients of shape (..., panels, degree)."""

    ends: Array
    coeffs: Array


def gauss(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [−1, 1], and the matrix from values to Legendre coefficients."""
    u, weights = legendre.leggauss(order)
    return (
        u,
        weights,
        legendre.legvander(u, order - 1) * weights[:, None] * (np.arange(order) + 0.5),
    )


def interpolate(function: Callable[[Array, Array], Array], ends: Array) -> Panels:
    """Sample `function(anchor, offset)`. No panel may be much longer than a pole is far."""
    u, _, to_coeffs = gauss(24 if ends.dtype == np.float64 else 12)
    offsets = jnp.diff(ends)[:, None] * cast((u + 1) / 2, ends.dtype)
    values = function(jnp.repeat(ends[:-1], len(u)), offsets.ravel())
    values = values.reshape(*values.shape[:-1], *offsets.shape)
    return Panels(ends, matmul(values, cast(to_coeffs, ends.dtype)))


def primitive(panels: Panels, x: Array) -> Array:
    """The integral up to x of shape (points,). The function is 0 beyond the panels."""
    ends, coeffs = panels
    radii, order = jnp.diff(ends) / 2, coeffs.shape[-1]
    # Powers are safe here, since the coefficients fall faster than Legendre's powers grow.
    integrals = matmul(coeffs, cast(_primitives(order), x.dtype))
    before = pad(jnp.cumsum(2 * radii * coeffs[..., 0], -1), 1, -1)
    panel = interval_of(ends, x)
    inside = jnp.where(x < ends[0], ends[0], jnp.where(x > ends[-1], ends[-1], x))
    radius = radii[panel]
    u = (inside - ends[panel]) / jnp.where(radius > 0, radius, 1) - 1
    return before[..., panel] + radius * horner(jnp.unstack(integrals[..., panel, :], axis=-1), u)


@functools.cache
def _primitives(order: int) -> np.ndarray:
    """Row n holds the integral of Pₙ from −1, in powers."""
    rows = [legendre.leg2poly(legendre.legint(unit, lbnd=-1)) for unit in np.eye(order)]
    return np.array([np.pad(row, (0, order + 1 - len(row))) for row in rows])


def fourier(panels: Panels, xi: Array) -> Array:
    """(2π)^(−1/2) ∫ f(x)·exp(−ixξ) dx, equally accurate at every frequency."""
    ends, coeffs = panels
    radii, (*batch, count, order) = jnp.diff(ends) / 2, coeffs.shape
    table = (coeffs * radii[:, None] * math.sqrt(2 / math.pi)).reshape(*batch, count * order)

    def piece(xi: Array) -> Array:
        return matmul(table, legendre_waves(-xi, ends[:-1] + radii, radii, order).T)

    return in_chunks(piece, xi, 4 * count * order)
