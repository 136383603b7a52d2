"""Variable projection: the least-squares loss as a function of a basis's leaves alone."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.bases.basis import AnyBasis, Basis
from jaxmt.fitting.samples import Samples, by_row, slope_matrix
from jaxmt.fitting.solvers import objective, solve, truncated_svd
from jaxmt.kernels import steering
from jaxmt.kernels.arrays import epsilon, gram, matmul, pad_to, squared
from jaxmt.kernels.loops import vary_like

Names = tuple[str, ...]


class Model(NamedTuple):
    """The loss near a basis: loss + 2·gradient·step + step·curvature·step."""

    loss: Array
    gradient: Array
    curvature: Array


def no_step(basis: Basis, names: Names) -> Array:
    """Zeros, one for each number in the named leaves."""
    return jnp.zeros(sum(math.prod(basis.leaf_shape(name)) for name in names), basis.dtype)


def units(basis: Basis, names: Names) -> Array:
    """What a step of 1 adds to each of their free numbers."""
    return jnp.concatenate([basis.step_unit(name).ravel() for name in names])


def move(basis: AnyBasis, names: Names, step: Array) -> AnyBasis:
    """Change the named leaves by a step that is free of the units of x."""
    leaves, start = {}, 0
    for name in names:
        old = basis.leaves[name]
        change = step[start : (start := start + old.size)].reshape(old.shape)
        leaves[name] = basis.leaf_fields[name].moved(old, change * basis.step_unit(name))
    return basis.with_fields(**leaves)


def linearise(basis: Basis, names: Names, data: Samples) -> Model:
    """The Gauss–Newton model with Kaufman's Jacobian. Its gradient is exact."""

    def rows(basis: Basis, data: Samples) -> Model:
        root = jnp.sqrt(data.weights)

        def design(step: Array) -> Array:
            moved = move(basis, names, step)
            matrix = moved.functions(data.x).T * root
            if data.smoothing is None:
                return matrix
            return jnp.concatenate([matrix, slope_matrix(moved).T * jnp.sqrt(data.smoothing)], 1)

        matrix, change = jax.linearize(design, zero := no_step(basis, names))
        changes = [change(unit) for unit in np.eye(len(zero), dtype=root.dtype)]
        y = pad_to(data.y * root, matrix.shape[1])
        return (by_sums if basis.size <= 2 and y.ndim == 1 else by_svd)(matrix, changes, y)

    batch = tuple(range(data.weights.ndim - 1))
    return Model(*(part.sum(batch) for part in by_row(rows, basis, data)))


def by_svd(matrix: Array, changes: list[Array], y: Array) -> Model:
    """The model from a design matrix (size, points), its derivatives, and rows of data."""
    left, inverse, right = truncated_svd(matrix.T)
    left = left * (inverse != 0)

    def reject(values: Array) -> Array:
        return values - matmul(matmul(values, left.conj()), left.T)

    coeffs, residual = matmul(matmul(y, left.conj()) * inverse, right.T), reject(y)
    columns = [reject(matmul(coeffs, change)) for change in changes]
    return Model(
        squared(residual).sum() + 0 * inverse[0],  # NaN for an invalid basis
        jnp.stack([-(a.conj() * residual).real.sum() for a in columns]),
        jnp.array([[(a.conj() * b).real.sum() for a in columns] for b in columns]),
    )


def by_sums(matrix: Array, changes: list[Array], y: Array) -> Model:
    """`by_svd` for a single line shape, in two fused passes over the points.

    The first solves the tiny normal equations. The second measures the true residual, and
    takes out what is left of it in the span.
    """
    size, functions = len(matrix), list(matrix)
    first = gram([*functions, y])
    values, vectors = jnp.linalg.eigh(first[:size, :size])
    inverse = jnp.where(values > 32 * epsilon(y.dtype) * values[-1], 1 / values, 0)
    inverse = matmul(vectors * inverse, vectors.conj().T)
    coeffs = matmul(inverse, first[:size, size])

    def series(rows: Array) -> Array:
        return sum(
            (c * row for c, row in zip(coeffs[1:], rows[1:], strict=True)), coeffs[0] * rows[0]
        )

    second = gram([*functions, y - series(matrix), *map(series, changes)])
    overlap = second[:size, size:]
    rest = (second[size:, size:] - matmul(overlap.conj().T, matmul(inverse, overlap))).real
    return Model(abs(rest[0, 0]), -rest[1:, 0], rest[1:, 1:])


def loss(basis: Basis, names: Names, data: Samples, step: Array) -> Array:
    """The loss after `move`, with its first derivative in the step."""
    moved = move(basis, names, lax.stop_gradient(step))
    model = linearise(moved, names, data)
    # The gradient is in the units of the moved basis, and the step in those of the given one.
    ratios = units(basis, names) / units(moved, names)
    return model.loss + 2 * (model.gradient * ratios * (step - lax.stop_gradient(step))).sum()


def starts(basis: AnyBasis, names: Names, data: Samples) -> AnyBasis:
    """A stack of bases to try first: the given one, and some placed on the data."""
    seen = jnp.isfinite(data.x)
    power = jnp.where((data.weights > 0) & seen, squared(data.y) * data.weights, 0)
    power, x = power.sum(tuple(range(power.ndim - 1))), jnp.where(seen, data.x, 0)
    # High powers of |y| keep a wide, noisy baseline from pulling on the estimates.
    share = (power / power.max(initial=0)) ** 2
    share = share / share.sum()
    center = (share * x).sum()
    width = 3 * (share * abs(x - center)).sum()  # σ, for a Lorentzian
    factors = np.array([0, 1] + [f for f in (2, 4, 8) if f * f <= basis.size], width.dtype)

    def start(factor: Array) -> AnyBasis:
        guess, given = basis.placed(center, width * factor).leaves, basis.leaves
        return basis.with_fields(**{k: jnp.where(factor == 0, given[k], guess[k]) for k in names})

    return jax.vmap(start)(jnp.asarray(factors))


def resolution(basis: Basis, model: Model, points: int) -> Array:
    """The least fall in the loss that rounding cannot explain, for data of norm 1."""
    eps = epsilon(model.loss.dtype)
    noise = eps * (8 + basis.size + 2 * basis.remoteness())
    return noise**2 + 4 * noise * jnp.sqrt(model.loss / max(points, 1)) + 16 * eps * model.loss


def stationary(basis: AnyBasis, names: Names, data: Samples) -> AnyBasis:
    """`basis`, a minimum of the loss, with the derivatives that this implies."""

    @jax.custom_jvp
    def minimum(basis: AnyBasis, data: Samples) -> AnyBasis:
        return basis

    def slope(step: Array, basis: Basis, data: Samples) -> Array:
        def rows(moved: Basis, data: Samples) -> Array:
            coeffs = solve(moved, data)
            return jax.grad(lambda s: objective(move(basis, names, s), data, coeffs))(step)

        gradient = by_row(rows, move(basis, names, step), data)
        return gradient.sum(tuple(range(gradient.ndim - 1)))

    @minimum.defjvp
    def minimum_jvp(primals: Any, tangents: Any) -> tuple[AnyBasis, AnyBasis]:
        basis, data = minimum(*primals), primals[1]
        zero = vary_like(no_step(basis, names), lambda: basis)
        _, change = jax.linearize(slope, zero, basis, data)
        still = jax.tree.map(jnp.zeros_like, (basis, data))
        hessian = jnp.stack(
            [change(zero + unit, *still) for unit in np.eye(len(zero), dtype=zero.dtype)]
        )
        inverse = jnp.linalg.pinv(hessian)
        step = -matmul(inverse, change(zero, *tangents))
        basis = steering.wait_for(basis, inverse)
        return basis, jax.jvp(lambda b, s: move(b, names, s), (basis, zero), (tangents[0], step))[1]

    return minimum(basis, data)
