import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from oracles import close, gaussian, lorentzian

import jaxmt
from jaxmt import FourierLaguerre, Hermite, MalmquistTakenaka, MultiPole

Q = np.array([[0, 1e-3, 0.3], [0.5, 0.999, 1]])
BASES = {
    "MT": lambda: MalmquistTakenaka(128, 0.5 - 4j, real=True),
    "large": lambda: MalmquistTakenaka(1280, 4j, real=True),
    "poles": lambda: MultiPole(144, [3j, 1 + 4j], real=True),
    "FL": lambda: FourierLaguerre(128, 0.0, 4j, real=True),
    "Hermite": lambda: Hermite(40, 1.2j, real=True),
}


@pytest.mark.slow_except("MT-True")
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", BASES)
def test_the_normal_distribution(name, double):
    with jax.enable_x64(double):
        basis = BASES[name]()
        coeffs = jaxmt.expand(basis, lambda x: 7 * gaussian(x / 2**0.5))
        x = jaxmt.quantile(basis, coeffs, Q.astype(basis.dtype))
    assert x.dtype == basis.dtype
    close(x, scipy.stats.norm.ppf(Q), 1e-11 if double else 5e-4)


class TestCauchy(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_batch_along_the_first_axis(self):
        basis, centers = MalmquistTakenaka(96, 2j, real=True), np.array([-0.5, 0, 1])
        coeffs = jaxmt.expand(basis, lambda x: lorentzian(x - centers[:, None])).T
        x = self.variant(lambda *args: jaxmt.quantile(*args, axis=0))(basis, coeffs, Q)
        close(x, scipy.stats.cauchy.ppf(Q[..., None], centers), 1e-9)


@given(st.floats(1e-6, 1 - 1e-6), st.floats(-50, 50))
def test_any_share_at_any_scale(q, log_scale):
    basis = MalmquistTakenaka(2, (3 + 1j) * 10**log_scale, real=True)
    x = jaxmt.quantile(basis, [1.0, 0], q) / 10**log_scale
    close(scipy.stats.cauchy.cdf(x, 3), q, 1e-14)


@pytest.mark.slow
def test_inside_a_narrow_line_far_out():
    basis, x = MultiPole(4, [1j, 50 + 1e-3j], real=True), np.array([0.3, 49.9995, 50.002])
    coeffs = jaxmt.expand(basis, lambda x: lorentzian(x) + 1e3 * lorentzian((x - 50) / 1e-3))
    q = (scipy.stats.cauchy.cdf(x) + scipy.stats.cauchy.cdf(x, 50, 1e-3)) / 2
    close(jaxmt.quantile(basis, coeffs, q), x, 1e-10)


@pytest.mark.slow
def test_gradients(rng):
    basis = MalmquistTakenaka(6, 0.2 + 2j, real=True)
    coeffs = np.eye(6)[0] + 0.02 * rng.normal(size=6)
    check_grads(jax.jit(jaxmt.quantile), (basis, coeffs, np.array([0.2, 0.9])), 2, eps=1e-6)


@pytest.mark.slow
def test_a_sampler_with_gradients(single):
    basis = MalmquistTakenaka(64, 3j, real=True)
    uniform = jax.random.uniform(jax.random.key(0), (10**5,), minval=1e-5, maxval=1 - 1e-5)

    def variance(width):
        coeffs = jaxmt.expand(basis, lambda x: gaussian(x / width / 2**0.5))
        return (jaxmt.quantile(basis, coeffs, uniform) ** 2).mean()

    exact = (scipy.stats.norm.ppf(np.asarray(uniform, float)) ** 2).mean()
    close(jax.jit(jax.value_and_grad(variance))(1.2), [1.44 * exact, 2.4 * exact], 1e-3)


def test_warnings(single):
    basis = MalmquistTakenaka(64, 3j, real=True)
    student = jaxmt.expand(basis, lambda x: (1 + x * x / 1.5) ** -1.25)
    close(jaxmt.quantile(basis, student, [0.1, 0.9]), scipy.stats.t.ppf([0.1, 0.9], 1.5), 2e-3)
    with pytest.warns(jaxmt.AccuracyWarning, match="too poorly resolved"):
        jaxmt.quantile(basis, student, [0.001, 0.9])
    with pytest.warns(jaxmt.AccuracyWarning, match="plainly negative"):
        jaxmt.quantile(basis, jaxmt.expand(basis, lambda x: (x + 1) * gaussian(x)), [0.1, 0.9])
    with pytest.warns(jaxmt.AccuracyWarning, match="positive integral"):
        assert np.isnan(jaxmt.quantile(basis, -student, [0, 0.9])).all()


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [-0.5, 0.5])
def test_fourier_laguerre_has_no_density_at_another_order(alpha):
    with pytest.warns(jaxmt.AccuracyWarning, match="finite, positive integral"):
        assert np.isnan(jaxmt.quantile(FourierLaguerre(2, alpha, real=True), [1.0, 0], 0.5))


def test_a_share_out_of_range():
    basis = MalmquistTakenaka(2, 1j, real=True)
    with pytest.raises(ValueError, match=r"between 0 and 1, but has 1\.5"):
        jaxmt.quantile(basis, [1.0, 0], [0.5, 1.5])
    x = jax.jit(jaxmt.quantile)(basis, jnp.array([1.0, 0]), jnp.array([-0.1, np.nan, 0.75]))
    np.testing.assert_allclose(x, [np.nan, np.nan, 1], atol=1e-14)


def test_an_unresolved_tail_gives_finite_samples():
    basis = MalmquistTakenaka(16, 2j, real=True)
    coeffs = jaxmt.expand(basis, lambda x: lorentzian(x - np.array([[-1], [1]])))
    x = jax.jit(jaxmt.quantile)(basis, coeffs, np.array([1e-9, 0.5, 1 - 1e-9]))
    assert (np.diff(x) > 10).all() and (abs(x) < 1e5).all()
