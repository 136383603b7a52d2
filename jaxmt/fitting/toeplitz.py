"""Least squares in near-linear time, for large jobs in a basis with a fast Gram matrix.

Its Cholesky factor only steers a refinement against the true residual, so the normal equations
cost no digits where that converges. Where several directions are lost in its rounding, a ridge
just above that rounding damps them. Each result says if it can be trusted, and a factorisation
of the design matrix takes over if not.
"""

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


def _slope_within(basis: Basis, slope: Array) -> Array:
    """The derivative of a `_slope`, projected back. That is minus the adjoint of `_slope`."""
    wide = basis.widened(1)
    return wide.resize(bands.apply(wide.first_derivative(), slope), basis.size)[1]


def _penalty(data: Samples, slope: Array) -> Array:
    return squared(slope).sum(-1) * (0 if data.smoothing is None else data.smoothing)


def _points(data: Samples) -> Array:
    return jnp.maximum(data.across.sum((data.weights > 0).sum(dtype=data.x.dtype)), 1)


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
    slope = _slope(basis, coeffs)
    second = _slope_within(basis, slope)
    return defect + data.smoothing * second, loss + _penalty(data, slope)


class _Factor(NamedTuple):
    """The Cholesky factor of the Gram matrix plus `ridge`. The identity unless it is `valid`."""

    lower: Array
    ridge: Array
    norm: Array
    valid: Array

    def solve(self, rows: Array) -> Array:
        return factorisations.solve_cholesky(self.lower, rows)


def _power_of_two(value: Array) -> Array:
    """The next one. It stays constant as the arguments move, which the derivatives assume."""
    return jnp.exp2(jnp.ceil(jnp.log2(value)))


def _factor(gram: Array, penalised: bool) -> _Factor:
    size, norm = len(gram), abs(gram).sum(0).max()
    identity = jnp.eye(size, dtype=gram.dtype)

    def with_ridge(ridge: Array) -> _Factor:
        lower = factorisations.cholesky(gram + ridge * identity)
        valid = jnp.isfinite(lower).all()
        return _Factor(jnp.where(valid, lower, identity * jnp.sqrt(norm)), ridge, norm, valid)

    ridge = _power_of_two(32 * epsilon(gram.dtype) * norm)
    # A penalty should decide what the data do not, for as long as its rounding allows.
    damped = with_ridge(ridge / 64 if penalised else ridge)
    # Of random signs, little is left but the directions that are far weaker than the ridge.
    signs = cast(np.random.default_rng(0).choice([-1.0, 1.0], (8, size)), gram.dtype)
    rest = scan(
        lambda z, _: (damped.ridge * damped.solve(z), None), signs + 0 * gram[0], np.zeros(4, bool)
    )[0]
    lost = jnp.where(damped.valid, squared(rest).sum(-1).mean(), size)
    return with_ridge(
        jnp.where(lost > (0.01 if size > MAX_FACTORED else 0.5 if penalised else 3), ridge, 0)
    )


def _refine(basis: Basis, data: Samples, gram: Array, factor: _Factor) -> tuple[Array, Array]:
    """Two rounds that each minimise the loss plus ridge·|coeffs − the round's start|².

    Each takes three steps, so that the derivatives converge too, though the factor is frozen.
    The ridge would hide a light penalty. So a round with a heavy one comes first, and shapes f
    where there are no data.
    """

    @jax.checkpoint
    def step(carry: tuple[Array, Array], k: Array) -> tuple[Any, Any]:
        coeffs, start = carry[0], jnp.where(k % 3 == 0, *carry)
        smoothing, lower = TRACED.select(k < 0, heavy, light)
        defect, loss = _defect(basis, data._replace(smoothing=smoothing), coeffs)
        defect -= factor.ridge * (coeffs - start)
        change = jnp.where(factor.valid, factor._replace(lower=lower).solve(defect), 0)
        return (coeffs + change, start), (loss, abs((change.conj() * defect).real.sum(-1)))

    heavy = light = data.smoothing, factor.lower
    if data.smoothing is not None:
        penalty = -bands.dense(lax.stop_gradient(basis).derivative(2))
        more = _power_of_two(30 * factor.norm / abs(penalty).sum(0).max()) * (factor.ridge > 0)
        ridge = factor.ridge * jnp.eye(basis.size, dtype=gram.dtype)
        lower = factorisations.cholesky(gram + more * penalty + ridge)
        heavy = TRACED.select(jnp.isfinite(lower).all(), (data.smoothing + more, lower), light)
    zeros = vary_like(data.zeros(basis.size), lambda: (basis, factor))
    steps = np.arange(0 if data.smoothing is None else -3, 6, dtype=np.int32)
    (coeffs, start), history = scan(step, (zeros, zeros), steps)
    losses, gains, pull = lax.stop_gradient((*history, factor.ridge * (coeffs - start)))
    rounding = (8 * epsilon(basis.dtype)) ** 2 * factor.norm * squared(coeffs).sum(-1)
    # With a ridge, a third round must not gain more than fitting noise would, if there is
    # another way to go. The last step must be as small.
    third = abs((pull.conj() * factor.solve(pull)).sum(-1))
    noise = abs(losses[-1] - 0.98 * _penalty(data, _slope(basis, coeffs))) / _points(data)
    allowed = rounding + jnp.where(factor.ridge > 0, 4 * noise, 0)
    allowed += third if basis.size > MAX_FACTORED else -third
    trusted = (gains[-1] <= allowed) & jnp.isfinite(allowed)
    return coeffs, trusted.all() & factor.valid


class _Descent(NamedTuple):
    taken: Array
    coeffs: Array
    direction: Array
    before: Array
    residual: tuple[Array, Array]
    calm: Array
    """For each row, how many steps in a row have gained next to nothing."""


@jax.custom_jvp
def _polish(
    basis: Basis, data: Samples, factor: _Factor, coeffs: Array, trusted: Array
) -> tuple[Array, Array]:
    """Conjugate gradients, for data so exact that the ridge is what limits the fit.

    They succeed if they bring the loss down to rounding, as an SVD would, or if two steps in a row
    gain next to nothing beside a penalty. A small gain alone proves nothing: they have plateaus.
    """

    def inner(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
        """Of values at the points, each with the coefficients of a slope for the penalty."""
        total = data.across.sum(((a[0].conj() * b[0]).real * data.weights).sum(-1, keepdims=True))
        return total + smoothing * (a[1].conj() * b[1]).real.sum(-1, keepdims=True)

    def series(coeffs: Array) -> tuple[Array, Array]:
        return basis.evaluate(coeffs, data.x), _slope(basis, coeffs)

    def advance(state: _Descent) -> _Descent:
        values, slope = state.residual
        defect = basis.evaluate_adjoint(coeffs, data.x, values * data.weights)
        steepest = factor.solve(defect := defect - smoothing * _slope_within(basis, slope))
        now = (defect.conj() * steepest).real.sum(-1, keepdims=True)
        direction = steepest + quotient(now, state.before) * state.direction
        change = series(direction := jnp.where(state.calm >= 2, 0, direction))
        length = quotient(overlap := inner(change, state.residual), inner(change, change))
        residual = values - length * change[0], slope - length * change[1]
        penalty = _penalty(data, slope)[..., None]
        calm = jnp.where(length * overlap * points < penalty / 16, state.calm + 1, 0)
        calm = jnp.where(inner(residual, residual) <= goal, 2, calm)
        return _Descent(
            state.taken + 1, state.coeffs + length * direction, direction, now, residual, calm
        )

    def residual_of(coeffs: Array) -> tuple[Array, Array]:
        values, slope = series(coeffs)
        return data.y - values, -slope

    smoothing, points = 0 if data.smoothing is None else data.smoothing, _points(data)
    first = residual_of(coeffs)
    whole, misfit = (inner(*[(values, 0 * coeffs)] * 2) for values in (data.y, first[0]))
    goal = (12 * epsilon(basis.dtype)) ** 2 * whole
    biased = (misfit <= factor.ridge * squared(coeffs).sum(-1, keepdims=True)).all()
    steps = (biased & factor.valid & ~trusted) * 128
    none = jnp.zeros_like(goal, jnp.int32)
    start = _Descent(jnp.zeros((), jnp.int32), coeffs, 0 * coeffs, 0 * goal, first, none)
    # Only the residual varies over the devices of the points, so no part is marked like another.
    end = lax.while_loop(
        lambda state: in_any_lane((state.taken < steps) & (state.calm < 2).any()), advance, start
    )
    loss, expected = (inner(r, r) for r in (residual_of(end.coeffs), end.residual))
    reached = (steps > 0) & ((end.calm >= 2) & (loss <= 2 * goal + 1.01 * expected)).all()
    return jnp.where(reached, end.coeffs, coeffs), trusted | reached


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
    gram = _gram(*lax.stop_gradient((basis, data)))
    coeffs, trusted = _refine(
        basis, data, gram, factor := _factor(gram, data.smoothing is not None)
    )
    if basis.size <= MAX_FACTORED:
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
    inner = cut(cut(gram).T).T
    coeffs, trusted = _refine(
        basis, data, inner, factor := _factor(inner, data.smoothing is not None)
    )
    defect, loss = _defect(wide, data, padded(coeffs))
    known = basis.wider_slopes(coeffs)
    slopes = jnp.stack([known[name] for name in names])
    slopes -= padded(cut(slopes))  # the coefficients can make up for the rest
    slopes -= padded(factor.solve(cut(matmul(slopes, gram.T))))
    curvature = real_inner(slopes, matmul(slopes, gram.T) + factor.ridge * slopes)
    return Model(loss.sum(), -real_inner(slopes, defect[None])[:, 0], curvature, coeffs), trusted
