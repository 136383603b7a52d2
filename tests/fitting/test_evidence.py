import jax
import numpy as np
import pytest
from marks import variant
from oracles import close, gaussian, lorentzian
from scipy.special import dawsn

import jaxmt

X = np.linspace(-12, 12, 1200)
CLEAN = gaussian(X) + 0.5 * lorentzian(X - 2)
NOISE = np.random.default_rng(0).normal(size=1200)
BASIS = jaxmt.MalmquistTakenaka(128, 3j, real=True)


def hilbert_error(basis, coeffs):
    x = X[abs(X) < 8]
    exact = 2 / np.sqrt(np.pi) * dawsn(x) + 0.5 * (x - 2) * lorentzian(x - 2)
    return jaxmt.evaluate(basis, jaxmt.hilbert(basis, coeffs), x) - exact


def test_without_it_a_wild_result_is_reported():
    with pytest.warns(jaxmt.AccuracyWarning, match="off the data.*`smoothing`"):
        jaxmt.least_squares(BASIS, X, CLEAN + 1e-3 * NOISE, smoothing=0)


@pytest.mark.parametrize("double", [variant(True), False])
def test_each_row_gets_its_own_penalty(double):
    y = np.stack([CLEAN + 1e-3 * NOISE, 1e9 * CLEAN, 1e-9 * NOISE, 0 * X])
    with jax.enable_x64(double):
        coeffs = jaxmt.least_squares(BASIS, X, y, smoothing="auto")
        close(hilbert_error(BASIS, coeffs[0]), 0, 4e-3)
        close(jaxmt.integrate(BASIS, coeffs[0]), np.sqrt(np.pi) + np.pi / 2, 0.05)
        values = np.asarray(jaxmt.evaluate(BASIS, coeffs, X))
    close(values[1] / 1e9, CLEAN, 1e-11 if double else 5e-5)
    close(values[2:] * 1e9, 0, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis",
    [
        variant(jaxmt.FourierLaguerre(48, 0.0, 3j, real=True)),
        jaxmt.Hermite(64),
        jaxmt.MultiPole(48, [3j, 2 + 1j]),
        variant(jaxmt.PaleyWiener(48, np.ones_like, (-1, 1), 0.15j)),
    ],
    ids=["FL", "Hermite", "poles", "PW"],
)
def test_every_orthonormal_family_stays_calm_off_the_data(basis):
    y, weights = gaussian(X) + 0.01 * NOISE, abs(X) < 3
    coeffs = jaxmt.least_squares(basis, X, y, weights=weights, smoothing="auto")
    errors = abs(jaxmt.evaluate(basis, coeffs, X) - gaussian(X))
    assert errors[weights].max() < 0.01
    assert errors.max() < 0.5  # of the peak. With no penalty it is millions.


@pytest.mark.slow
def test_fit_under_vmap_and_a_gradient_that_holds_the_penalty_fixed():
    basis, y = BASIS.replace(size=32, lam=50 + 1j), CLEAN + 1e-3 * NOISE
    result = jax.vmap(lambda y: jaxmt.fit(basis, X, y, smoothing="auto"))(y[None])
    assert result.converged.all()
    close(hilbert_error(*jax.tree.map(lambda leaf: leaf[0], result[:2])), 0, 4e-3)

    # With the penalty fixed, the coefficients are linear in the data.
    values, slopes = jax.jvp(
        lambda y: jaxmt.least_squares(BASIS.replace(size=32), X, y, smoothing="auto"), (y,), (y,)
    )
    close(slopes, values, 1e-10)
