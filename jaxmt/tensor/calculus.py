"""Partial derivatives, and the integral over the whole space."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.accuracy import warn_if
from jaxmt.arguments.conversion import Data
from jaxmt.arguments.tuples import for_tuples
from jaxmt.backend.exchange import along
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import MAX_ORDER, Basis
from jaxmt.bases.capabilities import Integrable, Rational
from jaxmt.calculus import derivatives, integrals
from jaxmt.kernels.arrays import is_readable, times
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.arguments import Axes, Axis, Bases, cast_all, own_axes, require_bases

_RESOLVED_SERIES = 0.03
"""The `truncation_error` below which a series looks resolved."""

_NOTABLE_SHARE = 0.01
"""`integrate` warns if the outer modes of such a series add more than this to its integral."""


@for_tuples(derivatives.differentiate)
@default_settings
def differentiate(
    basis: Bases, coeffs: Data, order: int | tuple[int, ...] = 1, axis: Axis = -1
) -> Array:
    """The partial derivative with an order for each axis."""
    bases = require_bases(basis, "differentiate", Basis)
    (array,) = arguments.converted(bases, coeffs=coeffs)
    orders = arguments.one_each(order, "order", bases, 0, MAX_ORDER)
    return _differentiate(bases, array, orders, own_axes(axis, bases, array.ndim))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _differentiate(bases: Bases, coeffs: Array, orders: tuple[int, ...], axes: Axes) -> Array:
    field = arguments.coefficients(bases, coeffs, axes)
    bases = cast_all(bases, field.dtype)
    for axis, order in zip(arguments.last_axes(bases), orders, strict=True):
        if order:
            on_rows = functools.partial(derivatives.differentiate, order=order)
            field = along(on_rows, bases[axis], field, axis)
        else:
            field = bases[axis].nan_if_invalid(field)
    return arguments.from_last(field, axes)


@for_tuples(integrals.integrate)
@default_settings
def integrate(
    basis: Bases, coeffs: Data, lower: Data = -math.inf, upper: Data = math.inf, axis: Axis = -1
) -> Array:
    """The integral over the whole space, as a principal value along each axis."""
    bases = require_bases(basis, "integrate", Integrable)
    if not integrals.is_whole_line(lower, upper):
        raise ValueError(
            "With a tuple of bases, `integrate` is over the whole space. For limits, integrate "
            "along one `axis` at a time, as in `integrate(basis[0], coeffs, lower, upper, axis=0)`."
        )
    (array,) = arguments.converted(bases, coeffs=coeffs)
    axes = own_axes(axis, bases, array.ndim)
    total = _integrate(bases, array, axes)
    if is_readable(total, array) and total.size:
        _check(bases, array, axes)
    return total


def _of_each_function(basis: Integrable) -> Array:
    """The integral of each function of a basis that is `cast`, less any part that diverges."""
    everywhere = jnp.array(math.inf, basis.dtype)

    def finite_part(coeffs: Array) -> Array:
        if isinstance(basis, Rational):
            return integrals.integrate(basis, coeffs)
        full, modes = basis.to_complex(coeffs)
        return basis.in_form(full.integral(modes, -everywhere, everywhere))

    zeros = basis.in_form(jnp.zeros_like(basis.scale, shape=basis.size))
    total, pull_back = jax.vjp(finite_part, zeros)
    return pull_back(jnp.ones_like(total))[0]


@functools.partial(jax.jit, static_argnums=2)
def _integrate(bases: Sequence[Integrable], coeffs: Array, axes: Axes) -> Array:
    field = arguments.coefficients(bases, coeffs, axes)
    bases = cast_all(bases, field.dtype)
    factors = arguments.as_grid([_of_each_function(basis) for basis in bases])

    def ending_with(k: int) -> Array:
        """The last integral is that of the line, which is infinite if its tail diverges."""
        marginal = functools.reduce(times, factors[:k] + factors[k + 1 :], field)
        return integrals.integrate(bases[k], marginal.sum(axiswise.others(len(bases), k)))

    # These agree unless one is infinite, and a principal value of rational functions never is.
    last = [k for k, basis in enumerate(bases) if not isinstance(basis, Rational)] or [0]
    return functools.reduce(jnp.add, (ending_with(k) for k in last)) / len(last)


def _check(bases: Sequence[Integrable], coeffs: Array, axes: Axes) -> None:
    """Warn of tails that are too slow along an axis, or in all directions at once."""
    field = np.asarray(arguments.coefficients(bases, coeffs, axes))
    for k, basis in enumerate(bases):
        if not isinstance(basis, Rational):
            rows = np.moveaxis(field, k - len(bases), -1).reshape(-1, basis.size)
            integrals.integrate(basis, rows[abs(rows).sum(-1).argmax()])  # for its warning
    warn_if(
        _is_unsettled(bases, field),
        "`integrate` cannot tell whether this integral converges, since the outer modes still "
        "change it by more than 1%. A tail that falls like 1/r² on the plane, or like 1/r³ in "
        "space, has no finite integral. For a faster tail, use larger sizes.",
    )


@jax.jit
def _is_unsettled(bases: Sequence[Integrable], field: Array) -> Array:
    """Whether a series looks resolved, although its outer modes add to the integral.

    An integral that diverges like a logarithm gains a fixed amount from those, at any size.
    """
    bases = cast_all(bases, field.dtype)
    own = arguments.last_axes(bases)
    terms = field * axiswise.outer([_of_each_function(basis) for basis in bases])
    is_inner = axiswise.outer([4 * basis.rounds() <= 3 * basis.rounds().max() for basis in bases])
    added = abs(jnp.where(is_inner, 0, terms).sum(own))
    looks_resolved = axiswise.tail(bases, field) < _RESOLVED_SERIES
    return looks_resolved & (added > _NOTABLE_SHARE * abs(terms).sum(own))
