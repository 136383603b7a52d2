"""`evaluate` by either method, against the basis functions and their automatic derivatives."""

import jax
import numpy as np
import pytest
from marks import variant
from oracles import close, random

import jaxmt
from jaxmt import FourierLaguerre, MalmquistTakenaka, MultiPole


def plain(basis, coeffs, x):
    return coeffs @ jaxmt.basis_functions(basis, x).T


def value_and_gradients(model, *args):
    def loss(*args):
        values = model(*args)
        return (values * np.exp(1j * np.arange(values.shape[-1]))).real.sum(), values

    return jax.tree.leaves(jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))(*args))


@pytest.mark.parametrize(
    ("basis", "points", "method"),
    [
        (MalmquistTakenaka(33, 1 - 2j), 30_000, "fft"),
        (MalmquistTakenaka(2048, 2j, real=True), 500, "fft"),
        (MalmquistTakenaka(50, 2j, omega=0.3, delta=0.2), 200, "matrix"),
        (FourierLaguerre(33, 7.5, 1 - 2j), 200, "fft"),
        (MultiPole(12, [1j, 2 + 3j], real=True), 200, "fft"),
        variant(MalmquistTakenaka(500, 2j, omega=0.3, delta=0.2), 2000, "fft"),
        variant(FourierLaguerre(2, -0.9, 2j, real=True), 50, "fft"),
        variant(FourierLaguerre(1, 0.0, 2j, omega=0.3), 50, "matrix"),
        variant(FourierLaguerre(316, 20.0, -2j, real=True), 50, "matrix"),
        variant(FourierLaguerre(316, -0.9, 2j, real=True), 50, "fft"),
        variant(FourierLaguerre(400, 3.0, 2j), 50, "fft"),
        variant(MultiPole(12, [1j, 2 + 3j], causal=True), 200, "matrix"),
        variant(MultiPole(800, [-1j, 2 - 3j]), 200, "fft"),
    ],
    ids=str,
)
def test_values_and_gradients_equal_the_matrix(basis, points, method, rng):
    coeffs, x = random(rng, (2, basis.size), basis.real), rng.standard_cauchy(points)
    x[:3] = np.inf, -1e200, 1e100
    ours = value_and_gradients(lambda *a: jaxmt.evaluate(*a, method=method), basis, coeffs, x)
    for fast, exact in zip(ours, value_and_gradients(plain, basis, coeffs, x), strict=True):
        close(fast, exact, 1e-11 * abs(exact).max())
