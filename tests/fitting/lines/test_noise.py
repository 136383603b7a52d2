"""`from_samples` finds how the noise grows with the signal."""

import numpy as np
import pytest
from marks import variant
from oracles import close, lorentzian

import jaxmt

pytestmark = pytest.mark.usefixtures("single")


@pytest.mark.parametrize(("sign", "order"), [(1, 1), variant(-1, -1)])
def test_a_viscosity_that_spans_decades(sign, order, rng):
    times, w = np.geomspace(1e-3, 1e4, 15), np.geomspace(1e-6, 1e3, 120)[::order]
    moduli = 3e4 + 2e4 / np.sqrt(times)
    exact = (moduli * times / (1 + sign * 1j * w[:, None] * times)).sum(1)
    y = exact * (1 + 0.015 * rng.normal(size=120))
    result = jaxmt.from_samples(w, y, causal=True, parity="even")
    t = np.array([0.01, 0.1, 10, 1000])
    response = jaxmt.fourier(result.basis, result.coeffs, -sign * t) / np.sqrt(2 * np.pi)
    close(response / (moduli * np.exp(-t[:, None] / times)).sum(1), 1, 0.03)
    assert result.converged


def test_each_row_has_its_own_law_and_equal_noise_keeps_equal_weights(rng):
    x = rng.permutation(np.linspace(-60, 60, 600))
    exact = 1e6 * lorentzian(x) + 300 * lorentzian(x - 40)
    noises = np.stack([100 + 0 * x, np.sqrt(exact), 0.02 * exact])
    y = exact + noises * rng.normal(size=(3, 600))
    weights = jaxmt.from_samples(x, y).data.weights
    assert np.ptp(weights[0]) == 0
    spread = np.log(weights * noises**2).std(-1)
    assert (spread < 0.4).all()
    assert np.std(jaxmt.from_samples(x, y[2]).predict(x) / exact) < 0.005  # of a noise of 0.02


def test_given_weights_are_kept(rng):
    x = np.linspace(-30, 30, 300)
    y = lorentzian(x) * (1 + 0.02 * rng.normal(size=300))
    assert np.ptp(jaxmt.from_samples(x, y, weights=np.ones(300)).data.weights) == 0
