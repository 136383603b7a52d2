"""Least squares under a prior, whose weight each row of the data chooses for itself.

`smoothing="auto"` always takes the prior. The default takes it only if the points leave some
function of the basis undetermined. Rows that share their weights share one factorisation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.loops import scan, vary_like
from jaxmt.backend.settings import deferred_rule
from jaxmt.backend.vmap_batch import any_in_batch
from jaxmt.bases.capabilities import FastGram
from jaxmt.fitting.minimise.expansion import evidence, prior, refinement, solvers, toeplitz
from jaxmt.fitting.minimise.expansion.conjugate_gradients import polish
from jaxmt.fitting.minimise.expansion.design import (
    Block,
    Functions,
    by_row,
    compress,
    fold,
    penalty_block,
)
from jaxmt.fitting.minimise.expansion.evidence import Choice, Lightest, Pencil
from jaxmt.fitting.minimise.expansion.refinement import Attempt
from jaxmt.fitting.prepare.samples import MAX_FACTORED, Prior, Samples
from jaxmt.fitting.prepare.weights import eased, easing_factors
from jaxmt.kernels import factorisations
from jaxmt.kernels.array_backends import JAX
from jaxmt.kernels.arrays import dot, epsilon, matmul, squared, times
from jaxmt.kernels.small_matrices import diagonal
from jaxmt.kernels.special import power_of_two_below

_SEEN = 1e-2
"""The points determine a basis if every function in it has this share of the mean Σ weights·|f|²
for its norm. Noise is then magnified at most tenfold."""


class Damped(NamedTuple):
    """A solution. A single number of a row has a last axis of length 1.

    Attributes:
        coeffs: With the derivatives that they have at a fixed `ridge`.
        ridge: The weights of the prior, as in `Samples`.
        score: −2·log likelihood, up to a constant that is the same in every basis.
        is_plain: Whether plain least squares serves the row better.
    """

    coeffs: Array
    ridge: Array
    score: Array
    is_plain: Array


def solve(basis: Functions, data: Samples) -> Damped:
    """The solution of each row, as `data.prior` asks."""
    return by_row(_solve, basis, data._replace(ridge=None))


def _solve(basis: Functions, data: Samples) -> Damped:
    """For rows that share their weights."""
    always = data.prior is Prior.ALWAYS
    is_large = isinstance(basis, FastGram) and not always and toeplitz.suits(basis, data)
    scaled = eased(data, easing_factors(data, basis.size))
    weight_unit = _unit(data, scaled.weights)
    scaled = scaled._replace(weights=scaled.weights / weight_unit)
    is_determined = jnp.array(False) if always else _is_determined(basis, scaled, is_large)
    method = functools.partial(_by_gram if is_large else _by_triangle, basis, scaled, is_determined)
    assert data.prior is not None
    results = [method(prior.costs(basis, one)) for one in prior.EXPECTATIONS[data.prior]]
    result = functools.reduce(_likelier, results)
    coeffs = result.coeffs

    # Plain least squares has its own ways with graded weights, and with a large table.
    needs_own_way = True if is_large else data.graded
    if needs_own_way is not None and not always:
        is_served = ~(result.is_plain & needs_own_way)
        coeffs = toeplitz.or_else(coeffs, is_served, lambda: solvers.solve(basis, data))
    return result._replace(coeffs=coeffs, ridge=result.ridge * weight_unit)


def _likelier(one: Damped, other: Damped) -> Damped:
    return JAX.select(other.score < one.score, other, one)


def _unit(data: Samples, sizes: Array) -> Array:
    """A power of two near the largest of these sizes at the points, along an axis of length 1."""
    largest = lax.stop_gradient(sizes).max(-1, keepdims=True, initial=0)
    return power_of_two_below(data.point_devices.max(largest))


def _gram(is_large: bool, basis: Any, data: Samples) -> Array:
    """The matrix of the normal equations, with no prior."""

    def add(gram: Array, block: Block) -> Array:
        return gram + dot(block.matrix.conj() * block.weights, block.matrix)

    if is_large:
        return refinement.gram_matrix(basis, data)
    return fold(add, jnp.zeros((basis.size, basis.size), data.y.dtype), basis, data)


def _is_determined(basis: Functions, data: Samples, is_large: bool) -> Array:
    """That depends only on where the points in use lie."""
    basis, data = lax.stop_gradient((basis, data))
    gram = _gram(is_large, basis, data._replace(weights=(data.weights > 0).astype(basis.dtype)))
    identity = jnp.eye(basis.size, dtype=gram.dtype)
    least = _SEEN * diagonal(gram).real.mean()
    return (least > 0) & jnp.isfinite(factorisations.cholesky(gram - least * identity)).all()


def _by_triangle(basis: Functions, data: Samples, is_determined: Array, costs: Array) -> Damped:
    """From a QR factorisation of the design matrix."""
    fixed = lax.stop_gradient((basis, data))
    columns = prior.columns(*fixed) * costs
    # Where the prior will have no weight, a mild one in its place costs no digits.
    mild = jnp.eye(basis.size, columns.shape[1], dtype=columns.dtype)
    columns = jnp.where(is_determined, mild, columns)
    lightest = evidence.from_triangle(compress(*fixed), columns)
    weight, score = evidence.choose(lightest, fixed[1])
    weight = jnp.where(is_determined, 0, weight)
    known = lightest.under(weight)
    coeffs = _with_derivatives(False, basis, data, lightest.pencil, weight, costs, known)
    return Damped(coeffs, weight * lightest.pencil.unit * costs**2, score, weight == 0)


class _Preconditioner(NamedTuple):
    """A pencil at a fixed weight, in the place of the `refinement.Factor` that `polish` takes."""

    pencil: Pencil
    weight: Array
    ridge: float = np.inf
    is_valid: bool = True

    def solve(self, rows: Array) -> Array:
        return matmul(self.pencil.coordinates(rows, self.weight), self.pencil.axes)


class _Step(NamedTuple):
    """For each row: the loss and the penalty before a step, and what that step gains."""

    losses: Array
    penalties: Array
    gains: Array


def _refined(basis: Any, data: Samples, costs: Array) -> tuple[Pencil, Choice, Attempt]:
    """By iterative refinement. A row that is too exact for that is not trusted."""
    y_unit = _unit(data, abs(data.y) * jnp.sqrt(data.weights))
    data = data._replace(y=times(data.y, 1 / y_unit))
    columns = prior.columns(basis, data) * costs
    pencil, least = evidence.from_gram(refinement.gram_matrix(basis, data), columns)

    def step(coordinates: Array, weight: Array) -> tuple[Array, _Step]:
        coeffs = matmul(coordinates, pencil.axes)
        defect, losses = refinement.defect_and_loss(basis, data, coeffs)
        on_prior = matmul(coeffs, columns)
        defect -= weight * pencil.unit * dot(on_prior, columns.conj())
        change = pencil.coordinates(defect, weight)
        penalties = (weight * pencil.unit * squared(on_prior)).sum(-1)
        gains = (squared(change) * pencil.curvatures(weight)).sum(-1)
        return coordinates + change, _Step(losses, penalties, gains)

    def refine(weight: Array) -> tuple[Array, _Step]:
        # The rounding of the Gram matrix hides a light prior. So a step with a heavy one comes
        # first, and shapes f where there are no data.
        zeros = vary_like(data.zeros(basis.size), lambda: pencil)
        coordinates, steps = scan(step, zeros, jnp.stack([jnp.maximum(weight, 1), weight, weight]))
        return coordinates, jax.tree.map(lambda values: values[-1], steps)

    coordinates, last = refine(jnp.full_like(pencil.unit, least))
    lightest = Lightest(pencil, least, coordinates, last.losses + last.penalties, y_unit)
    choice = evidence.choose(lightest, data)
    coeffs = matmul(refine(choice.weight)[0], pencil.axes)

    # Data may be more exact than the Gram matrix. Even the lightest penalty then shows in the loss,
    # or the last step gains more than noise could. Conjugate gradients then seek the last digits.
    noise = last.losses / refinement.used_points(data)
    is_settled = (last.gains <= 16 * noise) & (last.penalties <= last.losses)
    is_settled |= noise <= (4 * epsilon(noise.dtype)) ** 2
    preconditioner: Any = _Preconditioner(pencil, jnp.full_like(pencil.unit, least))
    polished = polish(basis, data, preconditioner, Attempt(coeffs, is_settled.all()))
    is_trusted = polished.is_trusted | is_settled
    return pencil, choice, Attempt(polished.coeffs * y_unit, is_trusted[..., None])


def _by_gram(basis: Any, data: Samples, is_determined: Array, costs: Array) -> Damped:
    """From the fast Gram matrix. It is skipped if the points determine the basis."""

    def attempt() -> Damped:
        pencil, (weight, score), (known, is_trusted) = _refined(
            *lax.stop_gradient((basis, data)), costs
        )
        coeffs = _with_derivatives(True, basis, data, pencil, weight, costs, known)
        ridge = jnp.where(is_determined, 0, weight * pencil.unit) * costs**2
        result = Damped(coeffs, ridge, score, jnp.broadcast_to(is_determined, score.shape))
        if basis.size <= MAX_FACTORED:
            stable = functools.partial(_by_triangle, basis, data, is_determined, costs)
            result = toeplitz.or_else(result, is_trusted | is_determined, stable)
        return vary_like(result, lambda: result)

    def skip() -> Damped:
        zeros = data.zeros(1).real
        blank = Damped(data.zeros(basis.size), zeros * costs, zeros, zeros == 0)
        return vary_like(blank, attempt)

    return lax.cond(any_in_batch(~is_determined), attempt, skip)


def _defect(is_large: bool, basis: Any, data: Samples, coeffs: Array) -> Array:
    """The residual of the normal equations, with the penalty."""

    def add(total: Array, block: Block) -> Array:
        residual = block.y - matmul(coeffs, block.matrix)
        return total + dot(residual * block.weights, block.matrix.conj())

    if not is_large:
        return fold(add, data.zeros(basis.size), basis, data)
    block = penalty_block(basis, data)
    assert block is not None
    return add(refinement.defect_and_loss(basis, data, coeffs)[0], block)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(
    is_large: bool,
    basis: Functions,
    data: Samples,
    pencil: Pencil,
    weight: Array,
    costs: Array,
    known: Array,
) -> Array:
    return known


@_with_derivatives.defjvp
@deferred_rule
def _with_derivatives_jvp(is_large: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The defect stays 0, so the normal equations take its change to that of the coefficients."""
    basis, data, pencil, weight, costs, _ = primals
    coeffs = _with_derivatives(is_large, *primals)

    def defect(basis: Functions, data: Samples, coeffs: Array) -> Array:
        return _defect(
            is_large, basis, data._replace(ridge=weight * pencil.unit * costs**2), coeffs
        )

    def residual(tangents: Any) -> Array:
        return jax.jvp(defect, (basis, data, coeffs), tangents)[1]

    step = functools.partial(_solved, is_large, basis, data, pencil, weight, costs)
    change = step(residual((*tangents[:2], jnp.zeros_like(coeffs))))
    if is_large:  # as for the coefficients themselves
        change += step(residual((*tangents[:2], change)))
    return coeffs, change


def _solved(
    is_large: bool,
    basis: Functions,
    data: Samples,
    pencil: Pencil,
    weight: Array,
    costs: Array,
    rows: Array,
) -> Array:
    """Solve the normal equations by the pencil. Their matrix serves only for derivatives."""
    columns = prior.columns(basis, data) * costs
    parts = _gram(is_large, basis, data).T, dot(columns, columns.conj()), pencil, weight
    on_data, on_prior, pencil, weight = vary_like(parts, lambda: rows)
    inverse = _Preconditioner(pencil, weight).solve

    def operator(coeffs: Array) -> Array:
        return matmul(coeffs, on_data) + weight * pencil.unit * matmul(coeffs, on_prior)

    solves = lambda _, rows: inverse(rows), lambda _, rows: inverse(rows.conj()).conj()
    return lax.custom_linear_solve(operator, rows, *solves)
