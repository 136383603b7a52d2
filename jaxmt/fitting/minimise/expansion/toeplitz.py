"""Least squares in near-linear time, for large problems in a basis with a fast Gram matrix.

For Malmquist–Takenaka functions that matrix is Toeplitz. Each result says whether it can be
trusted, and a factorisation of the design matrix takes over if it cannot.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.backend.loops import extent, vary_like
from jaxmt.backend.vmap_batch import any_in_batch, batch_size_sharing
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import FastGram
from jaxmt.fitting.minimise.descent import QuadraticModel
from jaxmt.fitting.minimise.expansion import refinement
from jaxmt.fitting.minimise.expansion.conjugate_gradients import polish
from jaxmt.fitting.minimise.expansion.refinement import Attempt
from jaxmt.fitting.prepare.samples import MAX_FACTORED, Samples
from jaxmt.kernels.array_backends import JAX
from jaxmt.kernels.arrays import matmul, real_inner

MIN_WORK = 2**26
"""Below this many points × size², a factorisation is as fast."""

Result = TypeVar("Result")


def suits(basis: Basis, data: Samples) -> bool:
    """Whether this method is tried at all."""
    if not isinstance(basis, FastGram) or data.background is not None or data.ridge is not None:
        return False
    if basis.size > MAX_FACTORED:
        return True
    points = data.point_count
    is_large = points >= 4 * basis.size and points * basis.size**2 >= MIN_WORK
    return is_large and 0 < extent(*data.y.shape[:-1]) <= _max_rows(basis)


def _max_rows(basis: Basis) -> int:
    """One factorisation serves all rows, but each row needs its own refinement."""
    return basis.size**2 // 1024


def or_else(result: Result, is_trusted: Array, stable: Callable[[], Result]) -> Result:
    """The result if it can be trusted, and else that of `stable`, which only then runs."""

    def replaced() -> Result:
        return JAX.select(is_trusted, result, stable())

    return lax.cond(any_in_batch(~is_trusted.all()), replaced, lambda: result)


def solve(basis: FastGram, data: Samples) -> Attempt:
    """The coefficients, and whether they can be trusted."""

    def unit_of(sizes: Array) -> Array:
        peak = data.point_devices.max(sizes.max(-1, keepdims=True))
        return jnp.where(peak > 0, peak, 1)

    (heaviest,) = unit_of(data.weights)
    peaks = unit_of(jnp.where(data.weights > 0, abs(lax.stop_gradient(data.y)), 0))
    smoothing = None if data.smoothing is None else data.smoothing / heaviest
    data = data._replace(y=data.y / peaks, weights=data.weights / heaviest, smoothing=smoothing)

    gram = refinement.gram_matrix(*lax.stop_gradient((basis, data)))
    factor = refinement.factorise(gram, is_penalised=smoothing is not None)
    attempt = refinement.refine(basis, data, gram, factor)
    if basis.size <= MAX_FACTORED:
        attempt = polish(basis, data, factor, attempt)
    is_trusted = attempt.is_trusted if data.graded is None else attempt.is_trusted & ~data.graded
    return Attempt(attempt.coeffs * peaks, is_trusted)


def solve_or(stable: Callable[[Basis, Samples], Array], basis: FastGram, data: Samples) -> Array:
    """The coefficients from `solve` if they can be trusted, and else those from `stable`."""
    if basis.size > MAX_FACTORED:
        coeffs, is_trusted = solve(basis, data)
        return coeffs * jnp.where(is_trusted, 1, jnp.nan)

    def attempt() -> Attempt:
        result = solve(basis, data)
        return vary_like(result, lambda: result)

    def skip() -> Attempt:
        return vary_like(Attempt(data.zeros(basis.size), jnp.array(False)), attempt)

    def marker(tree: Any) -> Array:
        """A scalar that has a batch axis under `vmap` if any leaf has. Its value is unused."""
        return jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)]).any()

    # A `vmap` over y alone adds rows, which one factorisation would serve.
    batch_size = batch_size_sharing(marker(data.y), marker((basis, data.x, data.weights)))
    has_few_rows = batch_size <= _max_rows(basis) // extent(*data.y.shape[:-1])
    coeffs, is_trusted = lax.cond(has_few_rows, attempt, skip)
    return or_else(coeffs, is_trusted, lambda: stable(basis, data))


def quadratic_model(
    basis: FastGram, names: tuple[str, ...], data: Samples
) -> tuple[QuadraticModel, Array]:
    """The model for a shift and a stretch, and whether it can be trusted.

    The derivatives of the series in those are series in a slightly wider basis. So the Gram matrix
    of that basis holds the whole model. The model's `extra` is the coefficients.
    """
    wide = basis.widened(1)

    def cut(rows: Array) -> Array:
        return wide.resize(rows, basis.size)[1]

    def widen(rows: Array) -> Array:
        return basis.resize(rows, wide.size)[1]

    wide_gram = refinement.gram_matrix(wide, data)
    gram = cut(cut(wide_gram).T).T
    factor = refinement.factorise(gram, is_penalised=data.smoothing is not None)
    coeffs, is_trusted = refinement.refine(basis, data, gram, factor)
    defect, losses = refinement.defect_and_loss(wide, data, widen(coeffs))

    derivatives = basis.wider_slopes(coeffs)
    jacobian = jnp.stack([derivatives[name] for name in names])
    # Project the derivatives out of the span: first the coefficients that lie in it, exactly,
    # and then whatever overlaps it on the data.
    jacobian -= widen(cut(jacobian))
    jacobian -= widen(factor.solve(cut(matmul(jacobian, wide_gram.T))))
    gradient = -real_inner(jacobian, defect[None])[:, 0]
    curvature = real_inner(jacobian, matmul(jacobian, wide_gram.T) + factor.ridge * jacobian)
    return QuadraticModel(losses.sum(), gradient, curvature, coeffs), is_trusted
