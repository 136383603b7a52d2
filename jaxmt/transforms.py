"""Between functions, values and coefficients."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt import inputs
from jaxmt.bases import frame
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.compiled import enter, prepare, require_form, samples
from jaxmt.inputs import Data, axis_back, integer
from jaxmt.kernels.arrays import as_complex
from jaxmt.kernels.loops import in_chunks

AnyBasis = TypeVar("AnyBasis", bound=Basis)


def indices(basis: Basis) -> np.ndarray:
    """The index n of each coefficient. In the real form each n ≥ 0 comes twice.

    >>> jaxmt.indices(jaxmt.MalmquistTakenaka(4))
    array([-2, -1,  0,  1])
    """
    require_basis(basis)
    return np.arange(basis._modes.start, basis._modes.stop).repeat(2 if basis.real else 1)


def nodes(basis: Basis) -> Array:
    """The points at which `analyze` takes values: ascending if σ > 0, and all finite.

    There are `size` of them for Malmquist–Takenaka and Hermite, and more otherwise.

    >>> print(jaxmt.nodes(jaxmt.MalmquistTakenaka(2, lam=3 + 1j)).round(5))
    [2. 4.]
    """
    require_basis(basis)
    basis._require("inner product", "nodes")
    return _nodes(basis)


@jax.jit
def _nodes(basis: Basis) -> Array:
    return frame.nodes(basis._cast(basis._dtype))


def weights(basis: Basis) -> Array:
    """The weights w with ∫ f·conj(g) dx = Σ w·f·conj(g) at the nodes, for f and g in the span.

    >>> print(jaxmt.weights(jaxmt.MalmquistTakenaka(2, lam=1j)).round(4))
    [3.1416 3.1416]
    """
    require_basis(basis)
    basis._require("inner product", "weights")
    return _weights(basis)


@jax.jit
def _weights(basis: Basis) -> Array:
    basis = basis._cast(basis._dtype)
    return abs(basis.scale) * basis._rule()[1]


def basis_functions(basis: Basis, x: Data) -> Array:
    """φₙ(x), of shape `x.shape + (size,)`. Takes O(size × points).

    >>> jaxmt.basis_functions(jaxmt.MalmquistTakenaka(8), [0.0, 1.0, 2.0]).shape
    (3, 8)
    """
    return _basis_functions(basis, *prepare(basis, x=x))


@jax.jit
def _basis_functions(basis: Basis, x: Array) -> Array:
    inputs.require_real(x, "x")
    basis = basis._cast(x.dtype)
    width = basis._workspace - basis.size  # beyond the result itself
    values = in_chunks(lambda x: frame.functions(basis, x).T, x.ravel(), width).T
    return values.reshape(*x.shape, basis.size)


def analyze(basis: Basis, values: Data, axis: int = -1) -> Array:
    """Coefficients cₙ = ∫ f·conj(φₙ) dx from the values of f at the nodes. Exact on the span.

    Maps shape (..., nodes) to (..., size), in O(size·log size) for Malmquist–Takenaka
    and Fourier–Laguerre.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> print(jaxmt.analyze(basis, 1 / (1 + jaxmt.nodes(basis) ** 2))[0].round(4))
    1.2533
    """
    return _analyze(basis, *prepare(basis, values=values), integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=2)
def _analyze(basis: Basis, values: Array, axis: int) -> Array:
    basis._require("inner product", "analyze")
    require_form(basis, values, "values")
    values = inputs.axis_last(values, "values", axis, basis._node_count, "values, one per node,")
    return jnp.moveaxis(frame.analyze(basis._cast(values.dtype), values), -1, axis)


def synthesize(basis: Basis, coeffs: Data, axis: int = -1) -> Array:
    """The values of Σ cₙφₙ at the nodes. Maps (..., size) to (..., nodes), as fast as `analyze`.

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> print(jaxmt.synthesize(basis, [1.2533, 0.0]).round(4))
    [0.5 0.5]
    """
    return _synthesize(basis, *prepare(basis, coeffs=coeffs), integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=2)
def _synthesize(basis: Basis, coeffs: Array, axis: int) -> Array:
    basis._require("inner product", "synthesize")
    return jnp.moveaxis(frame.synthesize(*enter(basis, coeffs, axis)), -1, axis)


def expand(basis: Basis, f: Callable[[Array], Any]) -> Array:
    """The coefficients of a vectorised function, which may return leading batch axes.

    This is `analyze(basis, f(nodes(basis)))` with the samples checked. A `Chromatic`
    basis differentiates f at its centre instead.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j)
    >>> jaxmt.expand(basis, lambda x: jnp.exp(-jnp.array([[1.0], [2.0]]) * x**2)).shape
    (2, 64)
    """
    require_basis(basis)
    inputs.require_callable(f, "f", "of x (for values at the nodes, use `analyze`)")
    if "inner product" not in basis._features:
        return _expand_locally(basis, f)
    x = nodes(basis)
    values = samples(f, "f", x)
    require_form(basis, values, "f(x)")
    inputs.require_finite_samples(values, x, "f")
    return analyze(basis, values)


def _expand_locally(basis: Basis, f: Callable[[Array], Any]) -> Array:
    # Not compiled as a whole: XLA takes far longer over Taylor mode than running it does.
    coeffs = frame.expand_locally(basis._cast(basis._dtype), lambda x: samples(f, "f", x))
    if inputs.is_concrete(coeffs, basis) and not jnp.isfinite(coeffs).all():
        raise ValueError(
            f"`f` has no finite Taylor-mode derivatives at the centre x = {basis.center}. "
            "A special case there, such as a `where`, has this effect too. Move the centre."
        )
    return coeffs


def evaluate(basis: Basis, coeffs: Data, x: Data, axis: int = -1) -> Array:
    """Σ cₙφₙ(x) at any real x. The axes of `x` take the place of `axis`.

    Large Malmquist–Takenaka and Fourier–Laguerre jobs take O(size·log size + points)
    time and memory for each row, also in reverse mode. Others are a matrix product.

    >>> basis = jaxmt.MalmquistTakenaka(64, lam=2j, real=True)
    >>> coeffs = jaxmt.expand(basis, lambda x: 1 / (1 + x**2))
    >>> print(jaxmt.evaluate(basis, coeffs, [0, 1, 2]).round(4))
    [1.  0.5 0.2]
    """
    return _evaluate(basis, *prepare(basis, coeffs=coeffs, x=x), integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=3)
def _evaluate(basis: Basis, coeffs: Array, x: Array, axis: int) -> Array:
    inputs.require_real(
        x, "x", "The order is evaluate(basis, coeffs, x). Off the axis, use `cauchy`."
    )
    basis, coeffs = enter(basis, coeffs, axis)
    coeffs = coeffs if basis.real else as_complex(coeffs)
    return axis_back(frame.evaluate(basis, coeffs, x.ravel()), axis, x.shape)


def resize(basis: AnyBasis, coeffs: Data, size: int, axis: int = -1) -> tuple[AnyBasis, Array]:
    """The basis of another size, and the coefficients padded with zeros or cut.

    >>> print(jaxmt.resize(jaxmt.MalmquistTakenaka(2), [1.0, 2.0], 4)[1])
    [0. 1. 2. 0.]
    """
    (coeffs,), size = prepare(basis, coeffs=coeffs), integer(size, "size", 1, basis._max_size)
    if basis.real and size % 2:
        raise ValueError(f"A basis with `real=True` needs an even `size`, but got {size}.")
    return basis._with(size=size), _resize(basis, coeffs, size, integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _resize(basis: Basis, coeffs: Array, size: int, axis: int) -> Array:
    resized = frame.resize(*enter(basis, coeffs, axis), size)
    return jnp.moveaxis(frame.propagate_invalid(*resized), -1, axis)


def to_complex(basis: AnyBasis, coeffs: Data, axis: int = -1) -> tuple[AnyBasis, Array]:
    """The same function in the complex form of the basis.

    >>> jaxmt.to_complex(jaxmt.MalmquistTakenaka(2, real=True), [1.0, 0.0])[0]
    MalmquistTakenaka(2, lam=0.5j)
    """
    (coeffs,) = prepare(basis, coeffs=coeffs)
    return basis._with(real=False), _to_complex(basis, coeffs, integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=2)
def _to_complex(basis: Basis, coeffs: Array, axis: int) -> Array:
    converted = frame.to_complex(*enter(basis, coeffs, axis))
    return jnp.moveaxis(frame.propagate_invalid(*converted), -1, axis)


def to_real(basis: AnyBasis, coeffs: Data, axis: int = -1) -> tuple[AnyBasis, Array]:
    """The real part of the function, in the real form. An odd size grows by one.

    >>> jaxmt.to_real(jaxmt.MalmquistTakenaka(3), [1j, 0, 2])[0]
    MalmquistTakenaka(4, lam=0.5j, real=True)
    """
    (coeffs,) = prepare(basis, coeffs=coeffs)
    basis._require("real form", "to_real")
    real = basis._with(size=basis.size + basis.size % 2, real=True)
    return real, _to_real(basis, coeffs, integer(axis, "axis"))


@functools.partial(jax.jit, static_argnums=2)
def _to_real(basis: Basis, coeffs: Array, axis: int) -> Array:
    converted = frame.to_real(*enter(basis, coeffs, axis))
    return jnp.moveaxis(frame.propagate_invalid(*converted), -1, axis)
