"""An expansion as a sum of lines."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.arguments.axes import axis_back
from jaxmt.arguments.conversion import Data, integer, is_concrete
from jaxmt.backend.deferred import as_linear
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.bases.pole_sequence import PoleSequence
from jaxmt.kernels.arrays import epsilon, local_entries
from jaxmt.operation import coefficients, convert, operation


@default_settings
def amplitudes(basis: Basis, coeffs: Data, axis: int = -1) -> Array:
    """The complex Aₖ with f = Σ Aₖ/(1 − itₖ), or the real part of that in the real form.

    Re Aₖ is the height of line k, and Im Aₖ is its dispersive part. The amplitudes of close poles
    are large, and cancel.

    Args:
        basis: A real or causal `MultiPole` with K distinct poles. A stack of bases, as
            `vmap(fit)` returns, goes with the leading axis of `coeffs`.
        coeffs: Coefficients, of shape (..., size). Each pole may be used only once, so any after
            the first round must be zero.
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        The K amplitudes, which take the place of `axis`.

    >>> basis = jaxmt.MultiPole(4, [-3 + 1j, 3 + 2j], real=True)
    >>> coeffs = jaxmt.expand(basis, lambda x: 5 / (1 + (x + 3) ** 2) + 8 / (4 + (x - 3) ** 2))
    >>> print(jaxmt.amplitudes(basis, coeffs).real.round(4))
    [5. 2.]
    """
    require_basis(basis)
    result, repeated, reused = _of_each(basis, coeffs, axis, is_concrete(coeffs))
    if is_concrete(repeated) and local_entries(repeated).any():
        raise ValueError(f"`amplitudes` needs distinct poles, but `basis` is {basis!r}.")
    if is_concrete(reused) and local_entries(reused).any():
        raise ValueError(
            "`amplitudes` needs each pole used once, but `coeffs` is not zero after the first "
            "round, which has one mode for each pole. Such a series is not a sum of simple lines."
        )
    return result


def _of_each(
    basis: Basis, coeffs: Data, axis: int, checked: bool
) -> tuple[Array, Array, Array | None]:
    if not basis.is_stack:
        return _amplitudes(basis, coeffs, axis, checked)
    (rows,) = convert(basis, coeffs=coeffs)
    axis = integer(axis, "axis")
    count = len(jax.tree.leaves(basis)[0])
    if rows.ndim < 2 or len(rows) != count or axis in (0, -rows.ndim):
        raise ValueError(
            f"`basis` is a stack of {count}, so `coeffs` needs a leading axis of that "
            f"length, before `axis`. But it has shape {rows.shape}."
        )
    inner = axis - (axis > 0)
    return jax.vmap(lambda basis, rows: _of_each(basis, rows, inner, checked))(basis, rows)


@operation
def _amplitudes(
    basis: PoleSequence, coeffs: Data, axis: int, checked: bool
) -> tuple[Array, Array, Array | None]:
    """The amplitudes, whether poles repeat and, if `checked`, which rows use a later round."""
    if not (basis.real or basis.causal):
        raise ValueError(
            "`amplitudes` needs the real or the causal form: the complex one has two lines for "
            "each pole. Use `to_real` on the real and on the imaginary part."
        )
    modes = basis.to_modes(coefficients(basis, coeffs, axis)) * basis.mode_weight
    poles = basis.lam.ravel()
    repeated = (poles == poles[:, None]).sum() > len(poles)
    result = basis.amplitudes(modes[..., : basis.bandwidth]) * jnp.where(repeated, jnp.nan, 1)

    # The nodes of a pole that is far from 0 for its width are rounded by more.
    level = epsilon(basis.dtype) * (256 + 4 * lax.stop_gradient(basis.remoteness()))
    lines = basis.bandwidth  # `as_linear` keeps these functions, so they must not hold the basis.

    def reused(level: Array, modes: Array) -> Array:
        first, later = jnp.split(abs(lax.stop_gradient(modes)), [lines], -1)
        return (later > level * first.max(-1, keepdims=True)).any(-1, keepdims=True)

    def unless_reused(level: Array, both: tuple[Array, Array], transposed: bool) -> Array:
        result, modes = both
        return result * jnp.where(reused(level, modes), jnp.nan, 1)

    result = as_linear(unless_reused, level, (result, modes))
    return axis_back(result, axis, modes.ndim), repeated, reused(level, modes) if checked else None
