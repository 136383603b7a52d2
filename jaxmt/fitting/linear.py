"""Linear least squares on scattered data."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.axes import axis_last
from jaxmt.arguments.conversion import Data, integer, is_concrete, parameter, require_real
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import Orthonormal
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import as_complex, epsilon, matmul, pad_to, squared
from jaxmt.kernels.loops import CHUNK_ENTRIES, scan
from jaxmt.verb import convert, in_form

_MAX_SIZE = 4096


class Samples(NamedTuple):
    """Checked data, with the points along the last axis."""

    x: Array
    y: Array
    weights: Array
    """Of the shape of x if all rows share them, and else of the shape of y."""
    smoothing: Array | None


def least_squares(
    basis: Basis,
    x: Data,
    y: Data,
    *,
    weights: Data | None = None,
    smoothing: Data = 0.0,
    axis: int = -1,
) -> Array:
    """The coefficients that minimise Σ weights·|f(x) − y|² + smoothing·‖f′‖².

    Where the data leave freedom, they are those of the smallest ‖f‖. It takes a QR
    factorisation, piece by piece, and an SVD: O(points × size²) time and O(size²) extra
    memory, for sizes up to 4096.

    Args:
        basis: Any basis.
        x: Points of shape (points,), in any order, repeated or not.
        y: Data of shape (..., points).
        weights: Not negative, of the shape of `x` or of `y`. A point of weight 0 is
            ignored, even if it is NaN.
        smoothing: Not negative.
        axis: The axis of `y` that holds the points.

    Returns:
        Coefficients of shape (..., size).

    >>> basis = jaxmt.MalmquistTakenaka(2, lam=1j, real=True)
    >>> coeffs = jaxmt.least_squares(basis, [0, 1, 3], [1, 0.5, 0.1])
    >>> print(jaxmt.evaluate(basis, coeffs, 2.0).round(4))
    0.2
    """
    return _least_squares(basis, check_samples(basis, x, y, weights, smoothing, axis), axis)


@functools.partial(jax.jit, static_argnums=2)
def _least_squares(basis: Basis, data: Samples, axis: int) -> Array:
    return jnp.moveaxis(by_row(solve, basis.cast(data.x.dtype), data), -1, axis)


def check_samples(basis: Basis, x: Any, y: Any, weights: Any, smoothing: Any, axis: int) -> Samples:
    """Refuse what is wrong with the arguments of a fit."""
    x, y, w = convert(basis, x=x, y=y, weights=1.0 if weights is None else weights)
    integer(basis.size, "basis.size", 1, min(_MAX_SIZE, basis.max_size))
    require_real(x, "x")
    require_real(w, "weights")
    in_form(basis, y, "y")
    if x.ndim != 1:
        raise ValueError(
            f"`x` must have one axis, but has shape {x.shape}. The order is (basis, x, y). "
            "For each row's own points, use `jax.vmap`."
        )
    if weights is not None and w.shape not in (x.shape, y.shape):
        raise ValueError(
            f"`weights` must have the shape {x.shape} of `x` or {y.shape} of `y`, not {w.shape}."
        )
    shape, axis = y.shape, integer(axis, "axis")
    y = axis_last(y, "y", axis, len(x), "values, one per x,")
    w = jnp.moveaxis(w, axis, -1) if w.shape == shape else jnp.broadcast_to(w, x.shape)
    if is_concrete(w):
        _refuse(
            "weights", w, ~(np.isfinite(w) & (np.asarray(w) >= 0)), axis, "finite and not negative"
        )
        used, advice = np.asarray(w) > 0, "a number (give weight 0 to a point to ignore it)"
        if is_concrete(x):
            _refuse("x", x, np.isnan(x) & used.any(tuple(range(w.ndim - 1))), 0, advice)
        if is_concrete(y) and not jnp.isfinite(y).all():
            _refuse("y", y, ~np.isfinite(y) & used, axis, advice)

    if isinstance(smoothing, int | float) and smoothing == 0:
        return Samples(x, y, w, None)
    smoothing = parameter(smoothing, "smoothing", x.dtype)
    Orthonormal.require(basis, "smoothing")
    if is_concrete(smoothing) and smoothing < 0:
        raise ValueError(f"`smoothing` must not be negative, but got {smoothing}.")
    return Samples(x, y, w, smoothing)


def _refuse(name: str, values: Any, bad: np.ndarray, axis: int, rule: str) -> None:
    if bad.any():
        values, bad = (
            np.moveaxis(np.asarray(a), -1, axis if a.ndim > 1 else 0) for a in (values, bad)
        )
        index = np.argwhere(bad)[0].tolist()
        raise ValueError(
            f"`{name}{index}` is {values[tuple(index)]}, the first of {bad.sum()} "
            f"that are not {rule}."
        )


def by_row(function: Callable[[Basis, Samples], Any], basis: Basis, data: Samples) -> Any:
    """Apply `function` to the rows that share weights, with ignored points made harmless."""
    if data.weights.ndim > 1:
        rows = Samples(None, 0, 0, None)  # type: ignore[arg-type]
        return jax.vmap(functools.partial(by_row, function, basis), (rows,))(data)
    ignored = data.weights == 0
    x = jnp.where(ignored & jnp.isnan(data.x), jnp.inf, data.x)
    y = jnp.where(ignored & ~jnp.isfinite(data.y), 0, data.y)
    return function(basis, data._replace(x=x, y=y if basis.real else as_complex(y)))


def slope_matrix(basis: Basis) -> Array:
    """The matrix S with ‖f′‖ = |S·coeffs|, including the part of f′ beyond the span."""
    wide, units = basis.resize(jnp.eye(basis.size, dtype=basis.dtype), basis.widened(1).size)
    return bands.apply(wide.derivative(1), units).T


def _pieces(basis: Basis, data: Samples) -> int:
    return math.ceil(len(data.x) / max(CHUNK_ENTRIES // basis.workspace, 4 * basis.size))


def _fold(
    step: Callable[[Any, Array, Array, Array], Any], total: Any, basis: Basis, data: Samples
) -> Any:
    """Run `step(total, matrix, y, weights)` over blocks of rows of the design matrix."""
    count, pieces = len(data.x), _pieces(basis, data)
    if pieces <= 1:
        total = step(total, basis.functions(data.x), data.y, data.weights)
    else:
        length = math.ceil(count / pieces)
        blocks = [
            jnp.moveaxis(pad_to(a, pieces * length).reshape(*a.shape[:-1], pieces, length), -2, 0)
            for a in data[:3]
        ]

        @jax.checkpoint
        def advance(total: Any, block: list[Array]) -> tuple[Any, None]:
            return step(total, basis.functions(block[0]), *block[1:]), None

        total = scan(advance, total, blocks)[0]
    if data.smoothing is None:
        return total
    slopes = slope_matrix(basis)
    zeros = pad_to(data.y[..., :0], len(slopes))
    return step(total, slopes, zeros, jnp.full(len(slopes), data.smoothing))


def truncated_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, 1/S and V, with 0 in 1/S where S is lost in rounding. NaN if the matrix has one."""
    spoilt = ~jnp.isfinite(matrix).all()
    left, singular, right = jnp.linalg.svd(jnp.where(spoilt, 0, matrix), full_matrices=False)
    kept = singular > 32 * epsilon(matrix.dtype) * singular[0]
    return left, jnp.where(spoilt, jnp.nan, jnp.where(kept, 1 / singular, 0)), right.conj().T


def _factorise(basis: Basis, data: Samples) -> tuple[Array, Array, Array]:
    """Uᴴy, 1/S and V of the weighted design matrix."""

    def absorb(total: tuple[Array, Array], matrix: Array, y: Array, weights: Array) -> Any:
        root = jnp.sqrt(weights)
        q, r = jnp.linalg.qr(jnp.concatenate([matrix * root[:, None], total[0]]))
        return r, matmul(jnp.concatenate([y * root, total[1]], -1), q.conj())

    # Rows of zeros make the triangle square from the start, where the first block would not.
    spare = 0 if _pieces(basis, data) == 1 and len(data.x) >= basis.size else basis.size
    empty = jnp.zeros((spare, basis.size), data.y.dtype), pad_to(data.y[..., :0], spare)
    triangle, rotated = _fold(absorb, empty, basis, data)
    left, inverse, right = truncated_svd(triangle)
    return matmul(rotated, left.conj()) * (inverse != 0), inverse, right


@jax.custom_jvp
def solve(basis: Basis, data: Samples) -> Array:
    """The least-squares coefficients, for rows that share their weights."""
    rotated, inverse, right = _factorise(basis, data)
    return matmul(rotated * inverse, right.T)


def _smooth_solve(basis: Basis, data: Samples) -> Array:
    """`solve`, written so that automatic derivatives of any order are right and finite.

    The derivatives of QR and SVD blow up at repeated or zero singular values. So they stay
    frozen, as a preconditioner T for which A·T is orthonormal, and one step of refinement
    carries all dependence on the arguments.
    """
    rotated, inverse, right = _factorise(*lax.stop_gradient((basis, data)))
    kept, zeros = inverse != 0, jnp.zeros_like(right)
    frozen = right * inverse

    def drift(total: Array, matrix: Array, _: Array, weights: Array) -> Array:
        still = lax.stop_gradient(matrix)
        return total + matmul(
            (matrix - still).conj().T * lax.stop_gradient(weights), matmul(still, frozen)
        )

    # The smallest solution lies in the row space of A, which turns as A changes.
    turn = matmul(right.conj().T, _fold(drift, zeros, basis, data)) * inverse
    within = jnp.linalg.inv(jnp.eye(basis.size, dtype=right.dtype) + turn * kept[:, None])
    moving = (right + matmul(right, matmul(turn * ~kept[:, None], within))) * inverse
    first = matmul(rotated, moving.T)

    def normal(total: tuple[Array, Array], matrix: Array, y: Array, weights: Array) -> Any:
        columns = matmul(matrix, moving)
        adjoint = columns.conj() * weights[:, None]
        return total[0] + matmul(columns.T, adjoint), total[1] + matmul(
            y - matmul(first, matrix.T), adjoint
        )

    gram, defect = _fold(normal, (zeros + jnp.diag(~kept), jnp.zeros_like(first)), basis, data)
    return first + matmul(matmul(defect, jnp.linalg.inv(gram)), moving.T)


solve.defjvp(lambda primals, tangents: jax.jvp(_smooth_solve, primals, tangents))


def objective(basis: Basis, data: Samples, coeffs: Array) -> Array:
    """Σ weights·|f(x) − y|² + smoothing·‖f′‖², over all rows."""

    def add(total: Array, matrix: Array, y: Array, weights: Array) -> Array:
        return total + (squared(matmul(coeffs, matrix.T) - y) * weights).sum()

    return _fold(add, jnp.zeros((), basis.dtype), basis, data)
