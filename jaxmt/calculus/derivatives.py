"""The derivative, as an operation and as a matrix."""

import jax
from jax import Array

from jaxmt.arguments.conversion import integer
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend import fusion_hints
from jaxmt.backend.deferred import by_context
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.banded import Banded, from_bands
from jaxmt.bases.basis import MAX_ORDER, Basis
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import matmul
from jaxmt.operation import coefficient_operation, operation


@takes_tuples
@coefficient_operation
def differentiate(basis: Basis, coeffs: Array, order: int = 1, axis: int = -1) -> Array:
    """The coefficients of the exact derivative, projected back onto the basis. Takes O(size).

    (Dc)ₙ = bₙ₋₁cₙ₋₁ + i·dₙcₙ − bₙcₙ₊₁. A higher order is cut to size only once, at the end.
    What the outermost modes send beyond the size is lost: `evaluate(..., order=)` keeps it.

    With a tuple of bases, `order` is a tuple too: (2, 0) gives ∂²/∂x².

    Args:
        basis: Any basis.
        coeffs: Coefficients, of shape (..., size).
        order: Which derivative to take, from 0 to 32.
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        Coefficients of the same shape, in the same basis.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> slope = jaxmt.differentiate(basis, jaxmt.expand(basis, lambda x: 1 / (1 + x**2)))
    >>> print(jaxmt.evaluate(basis, slope, 1.0).round(4))
    -0.5
    """
    matrix = basis.derivative(integer(order, "order", 0, MAX_ORDER))
    return by_context(_apply, matrix, coeffs)


def _apply(matrix: bands.Bands, coeffs: Array, context: LoweringContext) -> Array:
    is_small = coeffs.shape[-1] <= context.forms.dense_per_diagonal * len(matrix)
    if is_small and context.matrices == 1:
        return matmul(coeffs, bands.dense(matrix).T)
    return bands.apply(jax.tree.map(fusion_hints.table, matrix), coeffs)


@operation
def differentiation_matrix(basis: Basis, order: int = 1) -> Banded:
    """The matrix that does what `differentiate` does. Skew-Hermitian for odd orders.

    Args:
        basis: Any basis.
        order: Which derivative to take, from 0 to 32.

    Returns:
        A `Banded` of shape (size, size).

    >>> jaxmt.differentiation_matrix(jaxmt.MalmquistTakenaka(8)).offsets
    (-1, 0, 1)
    """
    return from_bands(basis.derivative(integer(order, "order", 0, MAX_ORDER)))
