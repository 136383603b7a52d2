"""The accelerators' forms against independent truth, on each side of their size limits.

CI also runs the other tests with JAXMT_FORMS set, which holds these forms to all their oracles.
"""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
from jax.test_util import check_grads
from oracles import close, random

import jaxmt
from jaxmt import Banded, FourierLaguerre, Hermite, MalmquistTakenaka
from jaxmt.backend import platforms
from jaxmt.evolution import stepping
from jaxmt.kernels import band_panels, connection


@pytest.fixture
def tpu():
    with platforms.select("tpu"):
        yield


def real_columns(values):
    """The real form, from the complex functions with n ≥ 0."""
    return np.sqrt(2) * np.stack([values.real, values.imag], -1).reshape(len(values), -1)


@pytest.mark.slow_except("*-6", "tpu-2050")
@pytest.mark.parametrize("size", [6, 256, 258, 2048, 2050])
def test_real_transforms(accelerator, size, rng):
    basis, lam = MalmquistTakenaka(size, 1 - 2j, real=True), 1 - 2j
    n, j = np.array([0, 1, size // 2 - 1]), np.array([0, 1, size // 2, size - 1])
    units = np.eye(size)[np.stack([2 * n, 2 * n + 1], -1).ravel()]
    exact = real_columns(oracles.malmquist_takenaka(n, np.asarray(jaxmt.nodes(basis))[j], lam))
    close(np.asarray(jaxmt.synthesize(basis, units))[:, j], exact.T, 1e-12)
    coeffs = random(rng, (2, size), real=True)
    close(jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs)), coeffs, 1e-13)


@pytest.mark.slow_except("gpu-12")
@pytest.mark.parametrize("size", [12, 258, 2050])
def test_a_traced_product_of_two_lines(accelerator, size):
    basis, x = MalmquistTakenaka(size, 1j, real=True), np.linspace(-9, 9, 7)
    a, b = (jaxmt.expand(basis, lambda x, k=k: x**k / (1 + x * x)) for k in (0, 1))
    product = jax.jit(jaxmt.multiply)(basis, a, b)
    close(jaxmt.evaluate(basis, product, x), x / (1 + x * x) ** 2, 1e-13)


@pytest.mark.parametrize(("dtype", "roundings"), [(np.float32, 3e2), (np.float64, 1e3)])
def test_doubling_keeps_the_relative_accuracy_of_hermite_tails(tpu, dtype, roundings):
    n, x = np.array([0, 1, 30, 99]), np.array([-12.5, 11.0, 12.0], dtype)
    n, x = (n, x) if dtype == np.float32 else (n, 2.5 * x)
    with jax.enable_x64(dtype == np.float64):
        values = np.asarray(jaxmt.basis_functions(Hermite(100, real=True), x))[:, n]
    np.testing.assert_allclose(values, oracles.hermite(n, x).real, roundings * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_long_szego_recurrence_stays_in_single_precision(tpu, single):
    basis, x = FourierLaguerre(2**17 + 2**16, 20.0, 1j, real=True), np.float32([0.3, 3e3, 1e5])
    values = jaxmt.basis_functions(basis, x)
    with jax.enable_x64(True), platforms.select("cpu"):
        exact = np.asarray(jaxmt.basis_functions(basis, x.astype(float)))
    peaks = abs(exact).max(1, keepdims=True)
    close(np.asarray(values) / peaks, exact / peaks, 3e-2)  # 10⁵ steps, each with its rounding


@pytest.mark.slow_except("*-1", "*-64")
@pytest.mark.parametrize("size", [1, 64, 1024])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_hermite_series_from_waves(tpu, dtype, size):
    n = np.unique([0, size // 3, size - 1])
    x = np.append(np.linspace(-1, 1.5, 41) * np.sqrt(2 * size + 40), [1e20, np.inf]).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        values = jaxmt.evaluate(Hermite(size, real=True), np.eye(size, dtype=dtype)[n], x)
    exact = np.append(oracles.hermite(n, x[:-2]).real.T, np.zeros((len(n), 2)), 1)
    close(values, exact, (8 + size / 2) * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis",
    [MalmquistTakenaka(9, 1 - 2j, omega=0.3), FourierLaguerre(10, 2.5, 2j), Hermite(9, omega=0.3)],
    ids=str,
)
def test_derivatives_of_values_and_spectra(tpu, basis, rng):
    def both(basis, coeffs, x):
        return jaxmt.evaluate(basis, coeffs, x) + jaxmt.fourier(basis, coeffs, x)

    args = basis, random(rng, basis.size), np.array([-1.3, 0.4, 2.0])
    check_grads(jax.jit(both), args, 1, eps=1e-6)


@pytest.mark.parametrize("count", [1, 65, 5000])
def test_a_linear_recurrence_by_doubling(tpu, count, rng):
    gain, source = rng.uniform(0, 1.1, count), random(rng, (2, count))
    exact = scipy.linalg.solve_banded((1, 0), [np.ones(count), np.roll(-gain, -1)], source.T).T
    close(jax.jit(connection.accumulate)(gain, source), exact, 1e-13)


def band_matrix(rng, offsets, size):
    matrix = Banded(offsets, random(rng, (len(offsets), size)))
    return matrix, np.asarray(matrix.todense())


@pytest.mark.slow_except("offsets0-*")
@pytest.mark.parametrize(
    ("offsets", "panel"),
    [((-2, -1, 1, 2), 5), ((-1, 1), 1), ((0, 3), 8), ((-2, 0), 8), (tuple(range(-7, 9)), 4)],
)
def test_panels_choose_the_pivots_of_lapack(offsets, panel, rng):
    matrix, dense = band_matrix(rng, offsets, 22)
    panels = jax.jit(band_panels.factorise, static_argnums=1)(matrix._bands(), panel)
    pivots = np.diagonal(panels.upper, axis1=1, axis2=2).ravel()[:22]
    np.testing.assert_allclose(pivots, np.diag(scipy.linalg.lu(dense)[2]), rtol=1e-11)
    rhs = random(rng, (3, 2, 22), real=True)
    exact = rhs @ np.linalg.inv(dense).T
    close(jax.jit(band_panels.substitute)(panels, rhs), exact, 1e-11 * abs(exact).max())


@pytest.mark.slow
def test_gradients_and_the_transpose_through_several_panels(tpu, rng):
    size = platforms.TPU.dense_solve + 9
    matrix, rhs = band_matrix(rng, (-1, 0, 2), size)[0].shift(9), random(rng, size)
    check_grads(jax.jit(Banded.solve), (matrix, rhs), 1)
    (transposed,) = jax.linear_transpose(matrix.solve, rhs)(rhs)
    close(transposed @ np.asarray(matrix.todense()), rhs, 1e-13)


@pytest.mark.parametrize("panel", [1, 2, 3])
def test_a_pivot_that_cancels_is_nan_within_a_panel_and_across_two(panel):
    """The first two rows are equal but for rounding."""
    bands = {-1: [0, 0.1, 0], 0: [0.3, 0.7, 1], 1: [2.1 + 5e-16, 0, 0]}
    upper = band_panels.factorise({k: jnp.array(b) for k, b in bands.items()}, panel).upper
    pivots = np.diagonal(upper, axis1=1, axis2=2).ravel()
    assert np.isnan(pivots[:2]).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "s"), [(20, -5.2), (20, -2.5), (0, 5), (19, 0.2), (0.5, 0.3)])
def test_the_largest_dense_power_stays_in_single_precision(tpu, single, alpha, s):
    """The spectrum of the first mode is a power times an exponential."""
    size, xi = 2 * platforms.TPU.dense_power, np.float32([0.5, 3, 20])
    basis = FourierLaguerre(size, alpha, real=True)
    target, coeffs = jax.jit(jaxmt.fractional_laplacian)(basis, np.eye(1, size)[0], s)
    exact = oracles.laguerre_spectra([0], xi, alpha)[:, 0] * xi ** (2 * s) / np.sqrt(2)
    assert not np.asarray(coeffs)[1:].any()
    np.testing.assert_allclose(jaxmt.fourier(*jaxmt.resize(target, coeffs, 2), xi), exact, 3e-5)


@pytest.mark.parametrize(
    "times", [[0, 1], [1, 1, 1.013, 1.5, 30.14], np.geomspace(1e-3, 50, 40), np.arange(9) / 7]
)
def test_a_schedule_takes_the_same_steps_and_wastes_few(tpu, times):
    times, dt = np.asarray(times, float), 0.01
    plans = []
    jax.eval_shape(lambda: plans.append(stepping.schedule(times, dt)))  # as under `jit`
    (plan,) = plans
    outputs = np.arange(len(times) - 1) if plan.outputs is None else plan.outputs
    counts = np.maximum(np.ceil(np.diff(times) / dt - 1e-9), 1).astype(int)
    close(plan.times[1:][outputs], times[1:], 0)
    steps = np.repeat(np.diff(plan.times) / plan.counts, plan.counts)
    close(steps, np.repeat(np.diff(times) / counts, counts), 1e-13)
    assert plan.counts.min() >= 1 and plan.counts.max() <= plan.limit
    assert plan.limit * len(plan.counts) <= 1.15 * counts.sum()
    assert len(plan.counts) <= 9 * len(counts)


def test_a_spare_step_never_leaves_its_interval(tpu):
    """The force is NaN after the last time, which must reach neither value nor gradient."""

    def final(rate):
        def force(t, u):
            return rate * jnp.sqrt(1.001 - t) ** 2 * u

        basis, times = MalmquistTakenaka(2, real=True), [0, 0.69, 1]
        u = jaxmt.evolve(basis, [1, 0], times, symbol=lambda xi: 0, nonlinear=force, dt=0.01)
        return u[-1, 0]

    close(jax.jit(jax.value_and_grad(final))(1.0), np.exp(0.501) * np.array([1, 0.501]), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "lanes"), [(192, 2), (192, 100), (platforms.DENSE_DRIFT + 2, 1)])
def test_a_coherent_state_by_each_kinetic_step(tpu, size, lanes):
    """By a product, by sweeps where there are too many lanes for that, and by panels."""

    def error(scale):
        basis, x = MalmquistTakenaka(size, 1j * scale), np.linspace(-4, 4, 9)
        start = jaxmt.expand(basis, oracles.coherent_state(0))
        u = jaxmt.schrodinger(basis, start, [0, 0.1], potential=lambda t, x: x * x / 2, dt=0.01)
        return abs(jaxmt.evaluate(basis, u[-1], x) - oracles.coherent_state(0.1)(x)).max()

    close(jax.jit(jax.vmap(error))(np.linspace(4, 5, lanes)), 0, 1e-8)
