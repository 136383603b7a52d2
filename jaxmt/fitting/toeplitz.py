"""Least squares in near-linear time, for large jobs in a basis with a fast Gram matrix.

Its Cholesky factor only steers a refinement against the true residual, so the normal equations
cost no digits where that converges. Where several directions are lost in its rounding, a ridge
just above that rounding damps them. Each result says if it can be trusted, and a factorisation
of the design matrix takes over if not.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.lanes import in_any_lane, lanes_sharing
from jaxmt.backend.loops import extent, scan, vary_like
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import FastGram
from jaxmt.kernels import bands, factorisations
from jaxmt.kernels.arrays import (
    cast,
    epsilon,
    matmul,
    quotient,
    real_inner,
    squared,
)
from jaxmt.kernels.descent import Model
from jaxmt.kernels.drivers import TRACED
from jaxmt.measurements.samples import MAX_FACTORED, Samples

MIN_WORK = 2**26
"""Below this many points × size², a factorisation is as fast."""

Result = TypeVar("Result")


def suits(basis: Basis, data: Samples) -> bool:
    """Whether this method is tried at all."""
    if not isinstance(basis, FastGram) or not (data.background is None and data.ridge is None):
        return False
    size, rows = basis.size, extent(*data.y.shape[:-1])
    large = data.points >= 4 * size and data.points * size**2 >= MIN_WORK
    return size > MAX_FACTORED or (large and 0 < rows <= _most_rows(basis))


def _most_rows(basis: Basis) -> int:
    """One factorisation serves all rows, but each row needs its own refinement."""
    return basis.size**2 // 1024


def or_else(outcome: tuple[Result, Array], stable: Callable[[], Result]) -> Result:
    """The result if it can be trusted, and else that of `stable`, which only then runs."""
    result, trusted = outcome
    return lax.cond(
        in_any_lane(~trusted), lambda: TRACED.select(trusted, result, stable()), lambda: result
    )


def _slope(basis: Basis, coeffs: Array) -> Array:
    wide, coeffs = basis.resize(coeffs, basis.widened(1).size)
    return bands.apply(wide.first_derivative(), coeffs)


def _gram(basis: FastGram, data: Samples) -> Array:
    matrix = data.across.sum(basis.gram(data.x, data.weights))
    if data.smoothing is None:
        return matrix
    return matrix - data.smoothing * bands.dense(basis.derivative(2))


def _defect(basis: Basis, data: Samples, coeffs: Array) -> tuple[Array, Array]:
    """What the normal equations miss by, from the true residual, and the loss of each row."""
    values = basis.evaluate(coeffs, data.x)
    defect = basis.evaluate_adjoint(coeffs, data.x, (data.y - values) * data.weights)
    loss = data.across.sum((squared(data.y - values) * data.weights).sum(-1))
    if data.smoothing is None:
        return defect, loss
    slope, wide = _slope(basis, coeffs), basis.widened(1)
    second = wide.resize(bands.apply(wide.first_derivative(), slope), basis.size)[1]
    return defect + data.smoothing * second, loss + data.smoothing * squared(slope).sum(-1)


class _Factor(NamedTuple):
    """The Cholesky factor of the Gram matrix plus `ridge`. The identity unless it is `valid`."""

    lower: Array
    ridge: Array
    norm: Array
    valid: Array

    def solve(self, rows: Array) -> Array:
        return factorisations.solve_cholesky(self.lower, rows)


def _factor(gram: Array, data: Samples) -> _Factor:
    size, norm = len(gram), abs(gram).sum(0).max()
    identity = jnp.eye(size, dtype=gram.dtype)

    def with_ridge(ridge: Array) -> _Factor:
        lower = factorisations.cholesky(gram + ridge * identity)
        valid = jnp.isfinite(lower).all()
        return _Factor(jnp.where(valid, lower, identity * jnp.sqrt(norm)), ridge, norm, valid)

    if size <= MAX_FACTORED and data.smoothing is not None:
        return with_ridge(0 * norm)  # the penalty decides what the data do not
    # A power of two stays constant as the arguments move, which the derivatives assume.
    damped = with_ridge(jnp.exp2(jnp.ceil(jnp.log2(32 * epsilon(gram.dtype) * norm))))
    # Of random signs, little is left but the directions that are far weaker than the ridge.
    signs = cast(np.random.default_rng(0).choice([-1.0, 1.0], (8, size)), gram.dtype)
    rest = scan(
        lambda z, _: (damped.ridge * damped.solve(z), None), signs + 0 * gram[0], np.zeros(4, bool)
    )[0]
    lost = squared(rest).sum(-1).mean()
    return with_ridge(jnp.where(lost > (3 if size <= MAX_FACTORED else 0.01), damped.ridge, 0))


def _refine(basis: Basis, data: Samples, factor: _Factor) -> tuple[Array, Array]:
    """Two rounds that each minimise the loss plus ridge·|coeffs − the round's start|².

    Each takes three steps, so that the derivatives converge too, though the factor is frozen.
    """

    @jax.checkpoint
    def step(carry: tuple[Array, Array], begins: Array) -> tuple[Any, Any]:
        coeffs, start = carry[0], jnp.where(begins, *carry)
        defect, loss = _defect(basis, data, coeffs)
        defect -= factor.ridge * (coeffs - start)
        change = jnp.where(factor.valid, factor.solve(defect), 0)
        return (coeffs + change, start), (loss, abs((change.conj() * defect).real.sum(-1)))

    zeros = vary_like(data.zeros(basis.size), lambda: (basis, factor))
    (coeffs, start), history = scan(step, (zeros, zeros), np.arange(6) % 3 == 0)
    losses, gains, pull = lax.stop_gradient((*history, factor.ridge * (coeffs - start)))
    rounding = (8 * epsilon(basis.dtype)) ** 2 * factor.norm * squared(coeffs).sum(-1)
    # With a ridge, a third round must not gain more than fitting noise would, if there is
    # another way to go. The last step must be as small.
    third = abs((pull.conj() * factor.solve(pull)).sum(-1))
    noise = losses[-1] / jnp.maximum(data.across.sum((data.weights > 0).sum(dtype=basis.dtype)), 1)
    allowed = rounding + jnp.where(factor.ridge > 0, 4 * noise, 0)
    allowed += third if basis.size > MAX_FACTORED else -third
    trusted = (gains[-1] <= allowed) & jnp.isfinite(allowed)
    return coeffs, trusted.all() & factor.valid


@jax.custom_jvp
def _polish(
    basis: Basis, data: Samples, factor: _Factor, coeffs: Array, trusted: Array
) -> tuple[Array, Array]:
    """Conjugate gradients, for data so exact that the ridge is what limits the fit.

    They succeed if they bring the residual down to rounding, as an SVD would.
    """

    def inner(a: Array, b: Array) -> Array:
        return data.across.sum(((a.conj() * b).real * data.weights).sum(-1, keepdims=True))

    def norm(values: Array) -> Array:
        return inner(values, values)

    series = functools.partial(basis.evaluate, x=data.x)
    goal = (12 * epsilon(basis.dtype)) ** 2 * norm(data.y)

    def advance(state: Any) -> Any:
        count, coeffs, direction, before, residual, loss = state
        defect = basis.evaluate_adjoint(coeffs, data.x, residual * data.weights)
        steepest = factor.solve(defect)
        now = (defect.conj() * steepest).real.sum(-1, keepdims=True)
        direction = jnp.where(loss <= goal, 0, steepest + quotient(now, before) * direction)
        change = series(direction)
        length = quotient(inner(change, residual), norm(change))
        residual -= length * change
        return count + 1, coeffs + length * direction, direction, now, residual, norm(residual)

    def going(state: Any) -> Array:
        return (state[0] < steps) & (state[-1] > goal).any()

    loss = norm(residual := data.y - series(coeffs))
    biased = (loss <= factor.ridge * squared(coeffs).sum(-1, keepdims=True)).all()
    steps = (biased & factor.valid & ~trusted) * (32 if basis.dtype == np.float32 else 128)
    start = jnp.zeros((), jnp.int32), coeffs, 0 * coeffs, 0 * loss, residual, loss
    # Only the residual varies over the devices of the points, so no part is marked like another.
    better = lax.while_loop(lambda state: in_any_lane(going(state)), advance, start)[1]
    reached = (steps > 0) & (norm(data.y - series(better)) <= 2 * goal).all()
    return jnp.where(reached, better, coeffs), trusted | reached


# Their steps have no useful derivatives, so those come from a factorisation.
_polish.defjvp(lambda primals, tangents: (primals[3:], tangents[3:]))


def solve(basis: FastGram, data: Samples) -> tuple[Array, Array]:
    """The coefficients, and whether they can be trusted."""

    def unit(values: Array) -> Array:
        peak = data.across.max(values.max(-1, keepdims=True))
        return jnp.where(peak > 0, peak, 1)

    sizes = jnp.where(data.weights > 0, abs(lax.stop_gradient(data.y)), 0)
    heaviest, peaks = unit(data.weights)[0], unit(sizes)
    weights, smoothing = jax.tree.map(lambda part: part / heaviest, (data.weights, data.smoothing))
    data = data._replace(y=data.y / peaks, weights=weights, smoothing=smoothing)
    factor = _factor(_gram(*lax.stop_gradient((basis, data))), data)
    coeffs, trusted = _refine(basis, data, factor)
    if data.smoothing is None and basis.size <= MAX_FACTORED:
        coeffs, trusted = _polish(basis, data, factor, coeffs, trusted)
    return coeffs * peaks, trusted if data.graded is None else trusted & ~data.graded


def solve_or(stable: Callable[[Basis, Samples], Array], basis: FastGram, data: Samples) -> Array:
    """The coefficients by `solve` if they can be trusted, and else by `stable`."""
    if basis.size > MAX_FACTORED:
        coeffs, trusted = solve(basis, data)
        return coeffs * jnp.where(trusted, 1, jnp.nan)

    def flag(tree: Any) -> Array:
        return jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)]).any()

    def attempt() -> tuple[Array, Array]:
        outcome = solve(basis, data)
        return vary_like(outcome, lambda: outcome)

    def skip() -> tuple[Array, Array]:
        return vary_like((data.zeros(basis.size), jnp.array(False)), attempt)

    lanes = lanes_sharing(flag(data.y), flag((basis, data.x, data.weights)))
    few = lanes <= _most_rows(basis) // extent(*data.y.shape[:-1])
    return or_else(lax.cond(few, attempt, skip), lambda: stable(basis, data))


def model(basis: FastGram, names: tuple[str, ...], data: Samples) -> tuple[Model, Array]:
    """The model of a fit in the frame, which keeps the coefficients, and if it can be trusted."""
    wide = basis.widened(1)

    def cut(rows: Array) -> Array:
        return wide.resize(rows, basis.size)[1]

    def padded(rows: Array) -> Array:
        return basis.resize(rows, wide.size)[1]

    gram = _gram(wide, data)
    factor = _factor(cut(cut(gram).T).T, data)
    coeffs, trusted = _refine(basis, data, factor)
    defect, loss = _defect(wide, data, padded(coeffs))
    known = basis.wider_slopes(coeffs)
    slopes = jnp.stack([known[name] for name in names])
    slopes -= padded(cut(slopes))  # the coefficients can make up for the rest
    slopes -= padded(factor.solve(cut(matmul(slopes, gram.T))))
    curvature = real_inner(slopes, matmul(slopes, gram.T) + factor.ridge * slopes)
    return Model(loss.sum(), -real_inner(slopes, defect[None])[:, 0], curvature, coeffs), trusted
