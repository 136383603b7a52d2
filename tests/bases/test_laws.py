"""What holds for every family."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import variant
from oracles import close, integral, random

import jaxmt


def ramp(xi):
    return 2 + xi


LAM = 0.3 - 1.5j
ORTHONORMAL = {
    "MT": jaxmt.MalmquistTakenaka(7, LAM, omega=0.4, delta=0.3),
    "MT real": jaxmt.MalmquistTakenaka(6, LAM, real=True),
    "FL": jaxmt.FourierLaguerre(7, -0.6, LAM, omega=0.4),
    "FL real": jaxmt.FourierLaguerre(6, 2.5, LAM, real=True),
    "poles": jaxmt.MultiPole(8, [LAM, -1 - 0.4j]),
    "poles real": jaxmt.MultiPole(6, [LAM, -1 - 0.4j, LAM], real=True),
    "poles causal": jaxmt.MultiPole(6, [0.3 + 1.5j, -1 + 0.4j], causal=True),
    "Hermite": jaxmt.Hermite(7, LAM, omega=0.4),
    "Hermite real": jaxmt.Hermite(5, LAM, real=True),
    "PW": jaxmt.PaleyWiener(5, ramp, (-1, 2), LAM, omega=0.4),
}
ALL = ORTHONORMAL | {"Chromatic": jaxmt.Chromatic(5, ramp, (-1, 2), LAM, omega=0.4)}
orthonormal, every = (
    pytest.mark.parametrize(
        "basis",
        [variant(b) if name.startswith(("poles ", "Hermite ")) else b for name, b in bases.items()],
        ids=bases,
    )
    for bases in (ORTHONORMAL, ALL)
)
X = np.array([-7.0, -0.4, 0.3, 1.1, 30.0])


@pytest.mark.slow_except("MT*", "FL", "poles", "Hermite", "PW")
@orthonormal
def test_orthonormal_under_its_rule(basis, rng):
    values = np.asarray(jaxmt.basis_functions(basis, jaxmt.nodes(basis)))
    close(values.conj().T * np.asarray(jaxmt.weights(basis)) @ values, np.eye(basis.size), 1e-12)
    coeffs = random(rng, (2, basis.size), basis.real)
    close(jaxmt.synthesize(basis, coeffs), coeffs @ values.T, 1e-13)


@pytest.mark.slow_except("MT", "Hermite")
@orthonormal
@given(
    center=st.floats(-5, 5),
    exponent=st.floats(-3, 3),
    sign=st.sampled_from([-1, 1]),
    seed=st.integers(0, 100),
)
def test_round_trip_for_any_lam(basis, center, exponent, sign, seed):
    basis = basis.replace(lam=center + sign * 10**exponent * basis.lam / abs(basis.scale).min())
    coeffs = random(np.random.default_rng(seed), (2, basis.size), basis.real)
    close(jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs)), coeffs, 1e-12)


@pytest.mark.slow_except("MT", "FL real", "poles", "Hermite")
@every
def test_derivative_matches_autodiff(basis, rng):
    coeffs = random(rng, basis.size, basis.real)
    wide, padded = jaxmt.resize(basis, coeffs, basis.size + 2 * basis.bandwidth)
    slopes = jax.jvp(lambda x: jaxmt.basis_functions(basis, x), (X,), (np.ones_like(X),))[1]
    close(jaxmt.evaluate(wide, jaxmt.differentiate(wide, padded), X), slopes @ coeffs, 1e-12)


@pytest.mark.slow_except("MT real", "FL")
@every
def test_matrix_is_skew_hermitian_and_its_powers_are_cut_once(basis):
    def dense(basis, order):
        return np.asarray(
            jax.jit(lambda b: jaxmt.differentiation_matrix(b, order).todense())(basis)
        )

    wide, units = jaxmt.resize(basis, np.eye(basis.size), basis.size + 2 * basis.bandwidth)
    first, units = dense(wide, 1), np.asarray(units)
    close(first, -first.conj().T, 0)
    assert np.isrealobj(first) == basis.real
    close(dense(basis, 3), units @ first @ first @ first @ units.T, 1e-12)


@pytest.mark.slow_except("MT real", "FL real")
@every
def test_transformations_and_gradients(basis, rng):
    def loss(basis, coeffs, x):
        return jnp.sin(jaxmt.evaluate(basis, coeffs, x)).real.sum()

    args = basis, random(rng, basis.size, basis.real), X
    direction = jax.tree.map(lambda a: random(rng, a.shape, np.isrealobj(a)), args)
    h = np.array([-1e-5, 0, 1e-5])
    stack = jax.tree.map(lambda a, d: np.array([a + step * d for step in h]), args, direction)

    def slope(*args):
        value, grads = jax.value_and_grad(loss, (0, 1, 2))(*args)
        return value, sum(
            jax.tree.leaves(jax.tree.map(lambda g, d: (g * d).real.sum(), grads, direction))
        )

    (values, slopes), (forward, curvature) = jax.jit(
        jax.vmap(lambda *a: jax.jvp(slope, a, direction))
    )(*stack)
    close(slopes, forward, 1e-11)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-6)
    np.testing.assert_allclose(curvature[1], (slopes[2] - slopes[0]) / 2e-5, rtol=1e-6)


@pytest.mark.slow_except("MT real")
@every
def test_single_precision_far_points_and_nan(basis, rng):
    coeffs = random(rng, basis.size, basis.real)
    exact = coeffs @ np.asarray(jaxmt.basis_functions(basis, X)).T
    with jax.enable_x64(False):
        basis = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf).tolist()), basis)
        x = np.concatenate([X, [np.inf, -np.inf, 1e200, np.nan]])
        values = jaxmt.evaluate(basis, coeffs, x)
        grads = jax.grad(lambda b, x: jaxmt.evaluate(b, coeffs, x).real.sum(), (0, 1))(
            basis, jnp.array([np.inf, -1e30, 1e14, 0.3])
        )
    assert values.dtype == (np.float32 if basis.real else np.complex64)
    close(values[:-1], np.append(exact, [0, 0, 0]), 5e-6)
    assert np.isnan(values[-1])
    chex.assert_tree_all_finite(grads)


@pytest.mark.slow_except("MT", "FL")
@every
def test_fourier_transform_inverts_to_the_functions(basis, rng):
    basis = basis.replace(delta=None) if "delta" in vars(basis) else basis
    coeffs, kink = random(rng, basis.size, basis.real), 0.0 if basis.omega is None else 0.4
    edges = sorted(kink + np.array(getattr(basis, "support", (-50, 50))) / -abs(basis.scale).min())
    s, w = np.polynomial.legendre.leggauss(300)
    s, w = (s + 1) / 2, w / 2  # ξ ∝ s¹⁰ smooths the power at the kink
    xi = np.concatenate([kink + (edge - kink) * s**10 for edge in edges])
    w = np.concatenate([abs(edge - kink) * 10 * s**9 * w for edge in edges])[xi != kink]
    xi = xi[xi != kink]
    inverse = np.exp(1j * np.outer(X[1:4], xi)) @ (np.asarray(jaxmt.fourier(basis, coeffs, xi)) * w)
    close(
        inverse / np.sqrt(2 * np.pi),
        np.asarray(jaxmt.basis_functions(basis, X))[1:4] @ coeffs,
        1e-9,
    )


@pytest.mark.slow_except("MT", "Hermite")
@pytest.mark.parametrize(
    "basis", [ALL["MT"], ALL["Hermite"], ALL["PW"]], ids=["MT", "Hermite", "PW"]
)
def test_coefficients_are_inner_products(basis):
    basis = basis if basis.size == 5 else basis.replace(size=200)
    n = list(jaxmt.indices(basis)).index(1)
    exact = integral(
        lambda x: np.exp(-x * x) * np.conj(np.asarray(jaxmt.basis_functions(basis, x))[n]), -7, 7
    )
    close(jaxmt.expand(basis, lambda x: jnp.exp(-x * x))[n], exact, 1e-10)
