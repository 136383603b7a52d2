"""Single precision under a model of a TPU's arithmetic. Warnings are errors here, as everywhere."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import close, gaussian, random
from tpu_arithmetic import tpu_arithmetic

import jaxmt
from jaxmt import FourierLaguerre, MalmquistTakenaka
from jaxmt.backend import platforms

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("single")]


@pytest.fixture
def model():
    with tpu_arithmetic():
        yield


def test_the_model_is_in_force(model):
    assert abs(jnp.log(jnp.float32(3.3)) - np.log(3.3)) > 1e-5
    assert "lapack" not in jax.jit(jnp.linalg.svd).lower(np.eye(4, dtype="f")).as_text()


@pytest.mark.parametrize(("size", "lam", "reach"), [(64, 3j, 5), (128, 4j, 4)])
def test_least_squares_of_a_clean_gaussian_at_any_scale_of_the_weights(model, size, lam, reach):
    basis, x = MalmquistTakenaka(size, lam, real=True), np.linspace(-reach, reach, 400, dtype="f")
    wide = np.linspace(-40, 40, 401)
    for weight in (1, 1e-36, 1e30):
        coeffs = jaxmt.least_squares(basis, x, gaussian(x), weights=np.full_like(x, weight))
        close(jaxmt.evaluate(basis, coeffs, x), gaussian(x), 3e-6)
        close(jaxmt.evaluate(basis, coeffs, wide), gaussian(wide), 5e-3)


@pytest.mark.parametrize("size", [512, 2100])
def test_a_fourier_laguerre_round_trip_keeps_four_digits(model, size, rng):
    coeffs = random(rng, size, real=True)
    for alpha in (-0.9, 0.5, 7.3, 20):
        basis = FourierLaguerre(size, alpha, real=True)
        close(jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs)), coeffs, 1e-4)


@pytest.mark.parametrize("size", [512, 2100])
def test_alpha_near_its_bound_keeps_the_digits_that_it_has_on_a_cpu(size, rng):
    """Here the error is mostly one rounding, which varies from row to row. So take its rms."""
    alpha = -0.99
    basis, coeffs = FourierLaguerre(size, alpha, real=True), rng.normal(size=(64, size))

    def rms_error():
        errors = abs(jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs)) - coeffs).max(-1)
        return np.sqrt(np.mean(errors**2))

    with platforms.select("cpu"):
        on_cpu = rms_error()
    with tpu_arithmetic():
        on_tpu = rms_error()
    assert on_tpu < 2 * on_cpu
    assert on_tpu < 2 * np.finfo("f").eps * np.sqrt(size / (1 + alpha))  # as in docs/methods.md


def test_values_spectra_and_powers(model):
    n, x, alpha = np.array([0, 3, 15]), np.float32([0.01, 0.7, 4, 30]), 2.6
    basis, units = FourierLaguerre(32, alpha), np.eye(32)[n + 16]
    close(jaxmt.evaluate(basis, units, x).T, oracles.fourier_laguerre(n, x, alpha), 5e-6)
    spectra = oracles.laguerre_spectra(n, x, alpha)
    close(jaxmt.fourier(basis, units, x).T, spectra, 2e-6)
    powered = jaxmt.fourier(*jaxmt.fractional_laplacian(basis, units, 0.3), x)
    close(powered.T, spectra * x[:, None] ** 0.6, 1e-5)


def test_eigenstates_in_tiny_units(model):
    basis = MalmquistTakenaka(64, 3j, real=True)
    states = jaxmt.eigenstates(basis, lambda x: 1e-24 * x * x / 2, 3, eps=1e-12)
    close(states.energies / 1e-24, [0.5, 1.5, 2.5], 5e-5)
