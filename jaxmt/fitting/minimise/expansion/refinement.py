"""Normal equations with a fast Gram matrix, solved by iterative refinement.

The Cholesky factor of the Gram matrix only steers the refinement, which takes the true residual.
So the normal equations cost no digits wherever it converges. If several directions are lost in the
rounding of the Gram matrix, a ridge just above that rounding damps them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.backend.loops import scan, vary_like
from jaxmt.bases.basis import Basis
from jaxmt.bases.capabilities import FastGram
from jaxmt.fitting.prepare.samples import MAX_FACTORED, Samples
from jaxmt.kernels import bands, factorisations
from jaxmt.kernels.array_backends import JAX
from jaxmt.kernels.arrays import cast, epsilon, squared

_STEPS_PER_ROUND = 3
"""With so many steps the derivatives converge too, though the factor has none."""


def derivative(basis: Basis, coeffs: Array) -> Array:
    """The coefficients of f′, in the basis that is wide enough to hold it."""
    wide, coeffs = basis.resize(coeffs, basis.widened(1).size)
    return bands.apply(wide.first_derivative(), coeffs)


def derivative_within(basis: Basis, wide_coeffs: Array) -> Array:
    """Differentiate once more, and cut back to the basis. It is minus the adjoint of the above."""
    wide = basis.widened(1)
    _, coeffs = wide.resize(bands.apply(wide.first_derivative(), wide_coeffs), basis.size)
    return coeffs


def penalty_of(data: Samples, derivative: Array) -> Array:
    """smoothing·‖f′‖², for each row."""
    return squared(derivative).sum(-1) * (0 if data.smoothing is None else data.smoothing)


def used_points(data: Samples) -> Array:
    """How many points have a weight, and at least 1."""
    count = (data.weights > 0).sum(dtype=data.x.dtype)
    return jnp.maximum(data.point_devices.sum(count), 1)


def gram_matrix(basis: FastGram, data: Samples) -> Array:
    """The matrix of the normal equations, with the penalty."""
    matrix = data.point_devices.sum(basis.gram(data.x, data.weights))
    if data.smoothing is None:
        return matrix
    return matrix - data.smoothing * bands.dense(basis.derivative(2))


def defect_and_loss(basis: Basis, data: Samples, coeffs: Array) -> tuple[Array, Array]:
    """The residual of the normal equations, taken from that of the data, and each row's loss."""
    residual = data.y - basis.evaluate(coeffs, data.x)
    defect = basis.evaluate_adjoint(coeffs, data.x, residual * data.weights)
    loss = data.point_devices.sum((squared(residual) * data.weights).sum(-1))
    if data.smoothing is None:
        return defect, loss
    first = derivative(basis, coeffs)
    second = derivative_within(basis, first)
    return defect + data.smoothing * second, loss + penalty_of(data, first)


class Factor(NamedTuple):
    """A Cholesky factorisation of the Gram matrix plus a ridge.

    Attributes:
        lower: The factor, or a multiple of the identity if the factorisation failed.
        ridge: What was added to the diagonal.
        norm: The 1-norm of the Gram matrix.
        is_valid: Whether the factorisation succeeded.
    """

    lower: Array
    ridge: Array
    norm: Array
    is_valid: Array

    def solve(self, rows: Array) -> Array:
        return factorisations.solve_cholesky(self.lower, rows)


def _next_power_of_two(value: Array) -> Array:
    """It stays constant as the arguments move, which the derivatives assume."""
    return jnp.exp2(jnp.ceil(jnp.log2(value)))


def _count_lost_directions(damped: Factor) -> Array:
    """An estimate of how many eigenvalues of the Gram matrix lie far below the ridge.

    ridge·(gram + ridge)⁻¹ is about 1 along those directions, and small along the others. So the
    trace of a high power counts them, and random signs estimate that trace.
    """
    size = len(damped.lower)
    signs = cast(np.random.default_rng(0).choice([-1.0, 1.0], (8, size)), damped.lower.dtype)
    probes = signs + 0 * damped.lower[0]  # which gives them the type of the later iterates

    def damp(probes: Array, _: Array) -> tuple[Array, None]:
        return damped.ridge * damped.solve(probes), None

    remains, _ = scan(damp, probes, np.zeros(4, bool))
    return jnp.where(damped.is_valid, squared(remains).sum(-1).mean(), size)


def factorise(gram: Array, is_penalised: bool) -> Factor:
    """Factor the Gram matrix, with a ridge only if it needs one."""
    size = len(gram)
    norm = abs(gram).sum(0).max()
    identity = jnp.eye(size, dtype=gram.dtype)

    def with_ridge(ridge: Array) -> Factor:
        lower = factorisations.cholesky(gram + ridge * identity)
        is_valid = jnp.isfinite(lower).all()
        return Factor(jnp.where(is_valid, lower, identity * jnp.sqrt(norm)), ridge, norm, is_valid)

    ridge = _next_power_of_two(32 * epsilon(gram.dtype) * norm)
    # A penalty should decide what the data do not, for as long as its rounding allows.
    lost = _count_lost_directions(with_ridge(ridge / 64 if is_penalised else ridge))
    # With few lost directions, a failed refinement hands over to a QR factorisation, which finds
    # them. A basis that is too large for that takes the ridge at the first sign of one.
    tolerated = 0.01 if size > MAX_FACTORED else 0.5 if is_penalised else 3
    return with_ridge(jnp.where(lost > tolerated, ridge, 0))


class _Penalty(NamedTuple):
    """A weight of ‖f′‖², and the Cholesky factor that goes with it."""

    smoothing: Array | None
    lower: Array


def _heavy_penalty(basis: Basis, data: Samples, gram: Array, factor: Factor) -> _Penalty:
    """A penalty that shows above the ridge, if there is a ridge."""
    light = _Penalty(data.smoothing, factor.lower)
    if data.smoothing is None:
        return light
    matrix = -bands.dense(lax.stop_gradient(basis).derivative(2))
    extra = _next_power_of_two(30 * factor.norm / abs(matrix).sum(0).max()) * (factor.ridge > 0)
    ridge = factor.ridge * jnp.eye(basis.size, dtype=gram.dtype)
    lower = factorisations.cholesky(gram + extra * matrix + ridge)
    return JAX.select(jnp.isfinite(lower).all(), _Penalty(data.smoothing + extra, lower), light)


class Attempt(NamedTuple):
    """Coefficients, and whether they can be trusted."""

    coeffs: Array
    is_trusted: Array


def refine(basis: Basis, data: Samples, gram: Array, factor: Factor) -> Attempt:
    """Two rounds, each of which minimises the loss plus ridge·|coeffs − the round's start|².

    That is iterated Tikhonov regularisation. The ridge would hide a light penalty. So a round with
    a heavy penalty comes first, and shapes f where there are no data.
    """
    light = _Penalty(data.smoothing, factor.lower)
    heavy = _heavy_penalty(basis, data, gram, factor)

    @jax.checkpoint
    def step(
        state: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        coeffs, round_start = state
        round_start = jnp.where(k % _STEPS_PER_ROUND == 0, coeffs, round_start)
        penalty = JAX.select(k < 0, heavy, light)
        defect, loss = defect_and_loss(basis, data._replace(smoothing=penalty.smoothing), coeffs)
        defect -= factor.ridge * (coeffs - round_start)
        correction = factorisations.solve_cholesky(penalty.lower, defect)
        correction = jnp.where(factor.is_valid, correction, 0)
        gain = abs((correction.conj() * defect).real.sum(-1))
        return (coeffs + correction, round_start), (loss, gain)

    zeros = vary_like(data.zeros(basis.size), lambda: (basis, factor))
    first = 0 if data.smoothing is None else -_STEPS_PER_ROUND
    steps = np.arange(first, 2 * _STEPS_PER_ROUND, dtype=np.int32)
    (coeffs, round_start), (losses, gains) = scan(step, (zeros, zeros), steps)
    loss, last_gain, pull = lax.stop_gradient(
        (losses[-1], gains[-1], factor.ridge * (coeffs - round_start))
    )

    # The last step may gain no more than rounding does. With a ridge, it may also gain what fitting
    # the noise along four directions would.
    rounding = (8 * epsilon(basis.dtype)) ** 2 * factor.norm * squared(coeffs).sum(-1)
    # Keeping a little of the penalty stands for the error of that difference.
    misfit = abs(loss - 0.98 * penalty_of(data, derivative(basis, coeffs)))
    # The rounding of a noisy residual moves the steps too, by a tiny part of that noise.
    directions = jnp.where(factor.ridge > 0, 4, 1e4 * epsilon(basis.dtype))
    allowed = rounding + directions * misfit / used_points(data)
    # The gain of a further round shows the ridge's bias. It counts against the result if a QR
    # factorisation could do better, and it is accepted if there is none.
    further_gain = abs((pull.conj() * factor.solve(pull)).sum(-1))
    allowed += further_gain if basis.size > MAX_FACTORED else -further_gain
    has_converged = (last_gain <= allowed) & jnp.isfinite(allowed)
    return Attempt(coeffs, has_converged.all() & factor.is_valid)
