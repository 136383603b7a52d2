"""The fast way to large least squares, against NumPy and against the factorisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close, gaussian, largest_tensor, lorentzian, random

import jaxmt
from jaxmt import MalmquistTakenaka
from jaxmt.fitting.minimise.expansion import toeplitz
from jaxmt.fitting.minimise.expansion import variable_projection as projection
from jaxmt.fitting.prepare.samples import Samples

REAL = MalmquistTakenaka(128, 0.3 + 2j, real=True)
TWISTED = MalmquistTakenaka(127, 0.3 - 2j, omega=0.2, delta=0.1)
POINTS = 5000


def signal(x):
    return gaussian(x) + lorentzian(x - 1)


def design(basis, x):
    with jax.enable_x64(True):
        return np.asarray(jaxmt.basis_functions(basis, np.asarray(x, float)))


@jax.jit
def fast(basis, x, y, weights, smoothing=None):
    return toeplitz.solve(basis.cast(x.dtype), Samples(x, basis.in_form(y), weights, smoothing))


@pytest.mark.parametrize("basis", [REAL.replace(size=10), TWISTED.replace(size=7)], ids=str)
def test_gram_matrix(basis, rng):
    x, weights = np.append(rng.standard_cauchy(50), np.inf), rng.uniform(size=51)
    matrix = design(basis, x)
    close(jax.jit(type(basis).gram)(basis, x, weights), matrix.conj().T * weights @ matrix, 1e-14)


@pytest.mark.parametrize(
    ("basis", "dtype"), [(REAL, np.float32), variant(REAL, float), variant(TWISTED, float)], ids=str
)
def test_every_regime_is_as_good_as_an_svd(basis, dtype, rng):
    eps = np.finfo(dtype).eps

    def solutions(x, noise, height=1.0, heaviest=1.0):
        x, weights = x.astype(dtype), (heaviest * rng.uniform(0.5, 1, POINTS)).astype(dtype)
        y = (height * (signal(x) + noise * rng.normal(size=POINTS))).astype(dtype)
        root = np.sqrt(weights / heaviest, dtype=float)
        matrix, target = design(basis, x) * root[:, None], y.astype(float) * root / height
        with jax.enable_x64(dtype is float):
            coeffs, trusted = fast(basis, x, y, weights)
        assert trusted
        both = np.asarray(coeffs) / height, np.linalg.lstsq(matrix, target, 32 * eps)[0]
        return *both, *(np.linalg.norm(matrix @ c - target) / np.linalg.norm(target) for c in both)

    for units in [(1.0, 1.0), (1e25, 1e-30), (1e-25, 1e30)]:  # the data determine the answer
        ours, exact, *_ = solutions(2 * rng.standard_cauchy(POINTS), 0.01, *units)
        close(ours, exact, 100 * eps)
    *_, residual, least = solutions(rng.uniform(-5, 5, POINTS), 0.01)
    assert least <= residual < 1.003 * least
    if basis.real:
        ours, exact, residual, _ = solutions(rng.uniform(-5, 5, POINTS), 0)
        assert residual < 20 * eps
        close(np.linalg.norm(ours), np.linalg.norm(exact), 0.01)
    ours, exact, *_ = solutions(np.repeat(2 * np.tan(np.linspace(-1.4, 1.4, 25)), 200), 0.01)
    close(ours, exact, 1e-4)


@pytest.mark.slow
def test_what_cannot_be_trusted_goes_to_the_factorisation(rng):
    """A small gap in the data leaves one direction that the Gram matrix cannot see."""
    u = np.array([[0.5], [0.447]]) * rng.uniform(-1, 1, (2, POINTS))
    x = 0.3 + 2 * np.tan(np.pi * u)
    y = signal(x) + 0.01 * rng.normal(size=x.shape)
    assert [fast(REAL, *row, np.ones(POINTS))[1] for row in zip(x, y, strict=True)] == [True, False]
    results = jax.jit(jax.vmap(lambda x, y: jaxmt.least_squares(REAL, x, y, smoothing=0)))(x, y)
    for coeffs, *row in zip(results, x, y, strict=True):
        matrix = design(REAL, row[0])
        exact = np.linalg.lstsq(matrix, row[1])[0]
        close(coeffs, exact, 1e-14 * np.linalg.cond(matrix) * abs(exact).max())


@pytest.mark.slow
def test_smoothing(rng):
    x = rng.uniform(-5, 5, POINTS)
    y = signal(x) + 0.01 * rng.normal(size=(2, POINTS))
    wide, units = jaxmt.resize(REAL, np.eye(128), 130)
    slopes = np.asarray(jaxmt.differentiate(wide, units)).T
    matrix = np.vstack([design(REAL, x), np.sqrt(0.3) * slopes])
    coeffs, trusted = fast(REAL, x, y, np.ones(POINTS), 0.3)
    assert trusted
    close(coeffs.T, np.linalg.lstsq(matrix, np.pad(y.T, ((0, 130), (0, 0))))[0], 1e-11)


@pytest.mark.slow
def test_a_light_penalty_stays_fast_and_still_bridges_a_gap(rng, single):
    x = np.linspace(-30, 30, 4 * POINTS, dtype="f")
    x, gap = x + np.sign(x) / 2, np.linspace(-0.2, 0.8, 5)
    wide, units = jaxmt.resize(basis := jax.tree.map(np.float32, REAL), np.eye(128), 130)
    matrix, slopes = design(basis, x), np.asarray(jaxmt.differentiate(wide, units), float).T
    for smoothing, noise in [(1e-6, 0), (1e-6, 0.01), (1e-2, 0), (1e-2, 0.01)]:
        y = (signal(x / 2) + noise * rng.normal(size=x.size)).astype("f")
        coeffs, trusted = fast(basis, x, y, np.ones_like(x), np.float32(smoothing))
        exact = np.linalg.lstsq(np.vstack([matrix, smoothing**0.5 * slopes]), np.pad(y, (0, 130)))
        miss = np.asarray(coeffs) - exact[0]
        assert trusted and np.std(matrix @ miss) < 1e-5 + noise / 30
        assert smoothing < 1e-3 or abs(design(basis, gap) @ miss).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("whole", "noise", "step", "tolerance"),
    [(True, 0.01, 1e-6, 1e-6), variant(False, 0.01, 1e-4, 0.02), variant(False, 0, 1e-4, 1e-5)],
)
def test_gradients(whole, noise, step, tolerance, rng):
    x = 2 * rng.standard_cauchy(POINTS) if whole else rng.uniform(-5, 5, POINTS)
    errors, shifts = noise * rng.normal(size=POINTS), rng.normal(size=POINTS)

    def along(h):
        basis, points = REAL.replace(lam=REAL.lam + (1 + 1j) * h), x + h * shifts / 10
        y = (1 + h) * (jnp.exp(-(points**2)) + errors)
        coeffs = jaxmt.least_squares(basis, points, y, weights=1 + h * shifts, smoothing=0)
        if noise:  # off the data too
            return jnp.log((coeffs**2).sum())
        return jaxmt.evaluate(basis, coeffs, 0.5)

    with_slope = jax.jit(jax.value_and_grad(along))
    difference = (with_slope(step)[0] - with_slope(-step)[0]) / (2 * step)
    np.testing.assert_allclose(with_slope(0.0)[1], difference, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis",
    [
        REAL,
        jaxmt.Hermite(6, 0.3 - 2j, omega=0.2),
        jaxmt.FourierLaguerre(2, 1.5, 1 - 2j, real=True),
        variant(TWISTED),
        variant(TWISTED.replace(size=5)),
        variant(REAL.replace(size=2)),
        variant(jaxmt.Hermite(5, real=True)),
        variant(jaxmt.FourierLaguerre(6, 1.5, 1 - 2j, real=True)),
    ],
    ids=str,
)
def test_the_models_of_fit_equal_automatic_differentiation(basis, rng):
    names = ("center", "scale", "alpha")[: 2 + (basis.size == 2 and "alpha" in basis.leaves)]
    x, weights = 2 * rng.standard_cauchy(POINTS), rng.uniform(0.5, 1, POINTS)
    y, root = signal(x) + 0.01 * random(rng, POINTS, basis.real), np.sqrt(weights)[:, None]
    model = jax.jit(lambda b, data: projection.quadratic_model(b, names, data))

    def functions(step):
        return jaxmt.basis_functions(projection.move(basis, names, step), x) * root

    matrix = design(basis, x) * root
    coeffs = np.linalg.lstsq(matrix, y * root[:, 0])[0]
    slopes = jax.jit(jax.jacfwd(lambda step: functions(step) @ coeffs))(np.zeros(len(names)))
    columns = np.column_stack([y * root[:, 0], slopes])
    columns -= matrix @ np.linalg.lstsq(matrix, columns)[0]
    exact = (columns.conj().T @ columns).real
    ours = model(basis, Samples(x, y, weights, None))
    for part, value in zip(ours[:3], [exact[0, 0], -exact[0, 1:], exact[1:, 1:]], strict=True):
        close(part, value, 1e-8 * abs(value).max())


@pytest.mark.slow
def test_sizes_beyond_the_factorisation(rng):
    basis, x = REAL.replace(size=4200), 2 * rng.standard_cauchy(10**5)
    close(jaxmt.least_squares(basis, x, signal(x), smoothing=0), jaxmt.expand(basis, signal), 1e-11)
    x = rng.uniform(-5, 5, 10**5)
    for smoothing in (0, None):
        coeffs = jaxmt.least_squares(basis, x, signal(x), smoothing=smoothing)
        close(jaxmt.evaluate(basis, coeffs, x), signal(x), 1e-7)


@pytest.mark.slow
def test_fit_holds_no_whole_design_matrix(single):
    points = jax.ShapeDtypeStruct((10**6,), np.float32)
    text = jax.jit(jaxmt.fit).lower(REAL, points, points).as_text()
    assert largest_tensor(text) < 10**6 * REAL.size / 4
    with pytest.raises(ValueError, match="whole design matrix"):
        jax.eval_shape(lambda x: jaxmt.fit(REAL, x, x, background=1), points)
