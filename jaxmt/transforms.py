"""Between functions, values and coefficients."""

from collections.abc import Callable
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.axes import at_points, axis_last
from jaxmt.arguments.conversion import Data, integer
from jaxmt.arguments.functions import (
    require_callable,
    require_finite_samples,
    sample,
    warn_unless_decaying,
)
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.loops import in_chunks
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.bases.basis import MAX_ORDER, AnyBasis, Basis, Method, require_basis
from jaxmt.bases.capabilities import Local, Orthonormal, RealForm
from jaxmt.bases.fast_series import FastSeries
from jaxmt.bases.plateau import without_rounding
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import norm_fraction
from jaxmt.operation import coefficient_operation, in_form, operation, real_array


def indices(basis: Basis) -> np.ndarray:
    """The index n of each coefficient. In the real form each n ≥ 0 comes twice.

    Args:
        basis: Any basis.

    Returns:
        A NumPy array of integers, of shape (size,).

    >>> jaxmt.indices(jaxmt.MalmquistTakenaka(4))
    array([-2, -1,  0,  1])
    """
    require_basis(basis)
    return basis.indices()


@takes_tuples
@operation
def nodes(basis: Orthonormal) -> Array:
    """The points at which `analyze` takes values: ascending if σ > 0, and all finite.

    There are `size` of them for Malmquist–Takenaka, Hermite and a `MultiPole` that is not
    causal, and more otherwise.

    A tuple of bases gives a tuple of arrays, which are shaped to broadcast.

    Args:
        basis: Any orthonormal basis.

    Returns:
        A real array of shape (nodes,).

    >>> print(jaxmt.nodes(jaxmt.MalmquistTakenaka(2, lam=3 + 1j)).round(5))
    [2. 4.]
    """
    return basis.rule()[0]


@takes_tuples
@operation
def weights(basis: Orthonormal) -> Array:
    """The weights w with ∫ f·conj(g) dx = Σ w·f·conj(g) at the nodes, for f and g in the span.

    A few can be negative for Fourier–Laguerre and Paley–Wiener.

    A tuple of bases gives the product of their weights, with an axis for each.

    Args:
        basis: Any orthonormal basis.

    Returns:
        A real array of shape (nodes,).

    >>> print(jaxmt.weights(jaxmt.MalmquistTakenaka(2, lam=1j)).round(4))
    [3.1416 3.1416]
    """
    return basis.rule()[1]


@operation
def basis_functions(basis: Basis, x: Data) -> Array:
    """The values φₙ(x) of all basis functions, in O(size × points) time.

    Args:
        basis: Any basis.
        x: Real points, of any shape.

    Returns:
        An array of shape `x.shape + (size,)`.

    >>> jaxmt.basis_functions(jaxmt.MalmquistTakenaka(8), [0.0, 1.0, 2.0]).shape
    (3, 8)
    """

    def local(basis: Basis, x: Array) -> Array:
        width = basis.workspace - basis.size  # beyond the result itself
        values = in_chunks(lambda x: basis.functions(x).T, x.ravel(), width).T
        return values.reshape(*x.shape, basis.size)

    return by_rows(local, basis, [], [real_array(x, "x")])


@takes_tuples
@operation
def analyze(basis: Orthonormal, values: Data, axis: int = -1) -> Array:
    """Coefficients cₙ = ∫ f·conj(φₙ) dx from the values of f at the nodes. Exact on the span.

    A row takes O(size·log size) time for Malmquist–Takenaka and Fourier–Laguerre.

    With a tuple of d bases, the values occupy the last d axes, or the tuple `axis`.

    Args:
        basis: Any orthonormal basis.
        values: The values of f at `nodes(basis)`, of shape (..., nodes).
        axis: The axis of `values` that runs over the nodes.

    Returns:
        The coefficients, of shape (..., size), along the same axis.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> print(jaxmt.analyze(basis, 1 / (1 + jaxmt.nodes(basis) ** 2))[0].round(4))
    1.2533
    """
    unit = "values, one per node,"
    values = axis_last(in_form(basis, values, "values"), "values", axis, basis.node_count, unit)
    return jnp.moveaxis(by_rows(type(basis).analyze, basis, [values]), -1, axis)


@takes_tuples
@coefficient_operation
def synthesize(basis: Orthonormal, coeffs: Array, axis: int = -1) -> Array:
    """The values of Σ cₙφₙ at the nodes. It is as fast as `analyze`, which undoes it.

    With a tuple of d bases, the coefficients occupy the last d axes, or the tuple `axis`.

    Args:
        basis: Any orthonormal basis.
        coeffs: Coefficients, of shape (..., size).
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        The values at `nodes(basis)`, of shape (..., nodes), along the same axis.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> print(jaxmt.synthesize(basis, [1.2533, 0.0]).round(4))
    [0.5 0.5]
    """
    return basis.synthesize(coeffs)


@takes_tuples
@default_settings
def expand(basis: Basis, f: Callable[[Array], Any]) -> Array:
    """The coefficients of a vectorised function, which may return leading batch axes.

    This is `analyze(basis, f(nodes(basis)))` with the samples checked, and with 0 for the outer
    coefficients that hold only rounding. A `Chromatic` basis differentiates f at its centre
    instead. If concrete samples do not fall towards the outer nodes, it calls f again far out, and
    issues `AccuracyWarning` if f does not decay.

    With a tuple of bases, f takes an argument for each coordinate, as in f(x, y).

    Args:
        basis: Any basis.
        f: Maps points of shape (points,) to values of shape (..., points).

    Returns:
        The coefficients, of shape (..., size).

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j)
    >>> jaxmt.expand(basis, lambda x: jnp.exp(-jnp.array([[1.0], [2.0]]) * x**2)).shape
    (2, 64)
    """
    require_basis(basis)
    require_callable(f, "f", "of x (for values at the nodes, use `analyze`)")
    if isinstance(basis, Local):  # not compiled: XLA takes far longer than running it does
        return basis.cast(basis.dtype).expand(lambda x: sample(f, "f", x))
    x = nodes(basis)
    values = in_form(basis, sample(f, "f", x), "f(x)")
    require_finite_samples(values, x, "f")
    warn_unless_decaying(f, x, values)
    return _analyze_samples(basis, values)


@operation
def _analyze_samples(basis: Orthonormal, values: Data) -> Array:
    def local(basis: Orthonormal, values: Array) -> Array:
        return without_rounding((basis,), basis.analyze(values))

    return by_rows(local, basis, [jnp.asarray(values)])


@takes_tuples
@coefficient_operation
def evaluate(
    basis: Basis, coeffs: Array, x: Data, axis: int = -1, *, order: int = 0, method: Method = "auto"
) -> Array:
    """The series Σ cₙφₙ(x), or one of its derivatives, at any real x.

    With a tuple of bases, `x` is a tuple of coordinates that broadcast, and `order` is a tuple
    too. Coordinates of the shapes (n, 1) and (m,) give a grid, at the cost of a grid.

    Args:
        basis: Any basis.
        coeffs: Coefficients, of shape (..., size).
        x: Real points, of any shape.
        axis: The axis of `coeffs` that holds the coefficients.
        order: Which derivative to take. It is exact, with nothing projected away.
        method: `"matrix"` is a product with the basis functions. `"fft"` takes O(size·log size +
            points) time and memory for each row, also in reverse mode, and is for
            Malmquist–Takenaka, `MultiPole` and Fourier–Laguerre. Its gradient adds by scatter,
            which a GPU may order differently from run to run. `"auto"` chooses by the device and
            the shapes, those of an enclosing `vmap` included.

    Returns:
        The values. The axes of `x` take the place of `axis`.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> coeffs = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.evaluate(basis, coeffs, [0, 1, 2]).round(4))
    [1.  0.5 0.2]
    >>> print(jaxmt.evaluate(basis, coeffs, 1.0, order=2).round(4))
    0.5
    """
    x = real_array(x, "x", "The order is evaluate(basis, coeffs, x). Off the axis, use `cauchy`.")
    require_method(basis, method)
    basis, coeffs = whole_derivative(basis, coeffs, integer(order, "order", 0, MAX_ORDER))
    return at_points(lambda x: basis.evaluate(basis.in_form(coeffs), x, method), x)


def require_method(basis: Basis, method: Any) -> None:
    """Refuse a `method` of `evaluate` that this basis does not have."""
    if method not in get_args(Method):
        raise ValueError(f'`method` must be "auto", "matrix" or "fft", but got {method!r}.')
    if method == "fft":
        FastSeries.require(basis, 'method="fft"')


def whole_derivative(basis: Basis, coeffs: Array, order: int) -> tuple[Basis, Array]:
    """A derivative with nothing cut off, in a basis that is one mode wider for each order."""
    if not order:
        return basis, coeffs
    wide, coeffs = basis.resize(coeffs, basis.widened(order).size)
    derivative = wide.first_derivative()
    for _ in range(order):
        coeffs = bands.apply(derivative, coeffs)
    return wide, coeffs


@takes_tuples
@coefficient_operation
def truncation_error(basis: Orthonormal, coeffs: Array, axis: int = -1) -> Array:
    """An estimate of the relative L² error: the norm of the outermost eighth, over the whole.

    It overestimates where coefficients fall fast, and it has blind spots: aliasing, a feature
    that all nodes miss, and errors in time.

    A tuple of bases gives the largest estimate of any axis.

    Args:
        basis: Any orthonormal basis.
        coeffs: Coefficients, of shape (..., size).
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        One number for each row, of shape (...).

    >>> basis = jaxmt.MalmquistTakenaka(16, lam=2j)
    >>> print(f"{jaxmt.truncation_error(basis, jaxmt.expand(basis, lambda x: 1 / (1 + x**2))):.0e}")
    1e-03
    """
    return basis.nan_if_invalid(norm_fraction(coeffs, basis.outermost()))


# The next three functions build the new basis outside `jit`. So it keeps the caller's own leaves,
# in their own precision, whatever that of the coefficients.


@takes_tuples
def resize(basis: AnyBasis, coeffs: Data, size: int, axis: int = -1) -> tuple[AnyBasis, Array]:
    """The same series at another size, padded with zeros or truncated.

    With a tuple of bases, `size` is a tuple too.

    Args:
        basis: Any basis.
        coeffs: Coefficients, of shape (..., size).
        size: The new size.
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        `(basis, coeffs)` at the new size.

    >>> print(jaxmt.resize(jaxmt.MalmquistTakenaka(2), [1.0, 2.0], 4)[1])
    [0. 1. 2. 0.]
    """
    coeffs = _resize(basis, coeffs, size, axis)
    return basis.with_fields(size=integer(size, "size")), coeffs


@coefficient_operation
def _resize(basis: Basis, coeffs: Array, size: int, axis: int) -> Array:
    basis.check_size(integer(size, "size", 1, basis.max_size))
    return basis.nan_if_invalid(basis.resize(coeffs, size)[1])


@takes_tuples
def to_complex(basis: AnyBasis, coeffs: Data, axis: int = -1) -> tuple[AnyBasis, Array]:
    """The same function in the complex form.

    A tuple of bases gives a tuple of their complex forms.

    Args:
        basis: A basis in either form.
        coeffs: Coefficients, of shape (..., size).
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        `(basis, coeffs)` with `real=False`, at the same size.

    >>> jaxmt.to_complex(jaxmt.MalmquistTakenaka(2, real=True), [1.0, 0.0])[0]
    MalmquistTakenaka(2, lam=0.5j)
    """
    coeffs = _to_complex(basis, coeffs, axis)
    return basis.with_fields(real=False), coeffs


@coefficient_operation
def _to_complex(basis: Basis, coeffs: Array, axis: int) -> Array:
    return basis.nan_if_invalid(basis.to_complex(coeffs)[1])


def to_real(basis: AnyBasis, coeffs: Data, axis: int = -1) -> tuple[AnyBasis, Array]:
    """The real part of a function, in the real form.

    Args:
        basis: A basis whose family has a real form.
        coeffs: Coefficients, of shape (..., size).
        axis: The axis of `coeffs` that holds the coefficients.

    Returns:
        `(basis, coeffs)` with `real=True`. An odd size grows by one if the family needs that.

    >>> jaxmt.to_real(jaxmt.MalmquistTakenaka(3), [1j, 0, 2])[0]
    MalmquistTakenaka(4, lam=0.5j, real=True)
    """
    coeffs = _to_real(basis, coeffs, axis)
    assert isinstance(basis, RealForm)
    return basis.real_form(), coeffs


@coefficient_operation
def _to_real(basis: RealForm, coeffs: Array, axis: int) -> Array:
    return basis.nan_if_invalid(basis.real_part(coeffs))
