"""The default of `smoothing`, in single precision: plain where it can be, and damped elsewhere."""

import jax
import numpy as np
import oracles
import pytest
from marks import variant
from oracles import close, gaussian, lorentzian, random
from planes import plane

import jaxmt
from jaxmt import MalmquistTakenaka

X = np.linspace(-5, 5, 200)
AREAS = np.array([np.sqrt(np.pi), np.pi, np.sqrt(3 * np.pi)])


def shapes(x):
    """A peak, a line with an eighth of its area beyond ±5, and a packet."""
    return np.stack([gaussian(x), lorentzian(x), gaussian(x / 3**0.5) * (1 + np.cos(3 * x))])


def real(size, lam=2j):
    return MalmquistTakenaka(size, lam, real=True)


@pytest.mark.slow_except("64-200")
@pytest.mark.parametrize(
    ("size", "points"),
    [(64, 200), (640, 2000), (128, 5000), variant(48, 200), variant(1024, 10**5)],
)
def test_areas_at_any_noise_and_exact_data_stay_exact(size, points, rng, single):
    """The cases with more points take the fast Gram matrix."""
    x, basis = np.linspace(-5, 5, points), real(size)
    for noise in (1e-2, 1e-4, 1e-6, 0):
        y = shapes(x) + noise * rng.normal(size=(3, points))
        coeffs = jax.jit(jaxmt.least_squares)(basis, x, y)
        close(jaxmt.integrate(basis, coeffs) / AREAS, 1, 0.05)
    close(jaxmt.evaluate(basis, coeffs, x)[:2], y[:2], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("points", "double"), [(200, False), (200, True), (5000, False), (5000, True)]
)
def test_rough_exact_data_and_few_points_are_met_to_rounding(points, double, rng):
    with jax.enable_x64(double):
        basis, x = real(128), np.linspace(-5, 5, points)
        y = jaxmt.evaluate(basis, rng.normal(size=128), x)
        for x, y in [(x, y), (X[::20], gaussian(X[::20]))]:  # noqa: B020
            values = jaxmt.evaluate(basis, jax.jit(jaxmt.least_squares)(basis, x, y), x)
            close(values, y, 300 * np.finfo(basis.dtype).eps * abs(y).max())


def test_it_is_plain_least_squares_where_the_points_determine_the_basis(rng):
    x, y = np.linspace(-9, 9, 40), random(rng, 40)
    weights = np.where(x == x[9], 1e6, rng.uniform(0.5, 2, 40))
    matrix = oracles.malmquist_takenaka(range(-3, 3), x, 1j) * np.sqrt(weights)[:, None]
    coeffs = jax.jit(jaxmt.least_squares)(MalmquistTakenaka(6, 1j), x, y, weights=weights)
    close(coeffs, np.linalg.lstsq(matrix, y * np.sqrt(weights))[0], 1e-12)


@pytest.mark.slow
def test_order_units_padding_and_other_rows_change_nothing(rng):
    y = shapes(X) + 0.01 * rng.normal(size=(3, 200))
    expected = jaxmt.least_squares(real(32), X, y)
    order, weights = rng.permutation(200), np.append(np.ones(200), np.zeros(9))
    x, data = np.append(X[order], np.full(9, 1e3)), np.append(y[0, order], np.full(9, np.nan))
    untidy = jaxmt.least_squares(real(32, 2048j), 1024 * x, 1e30 * data, weights=weights / 4**20)
    close(untidy / 32e30, expected[0], 1e-9)
    close(jax.vmap(lambda y: jaxmt.least_squares(real(32), X, y))(y), expected, 1e-9)


@pytest.mark.slow
def test_a_pinned_point_a_hole_and_tails_like_one_over_x(rng, single):
    basis, weights = MalmquistTakenaka(48, 2j), np.where(abs(X - 2) < 0.4, 0.0, 1)
    weights[50] = 1e20
    y = 1 / (1 - 1j * X) + 0.01 * random(rng, 200)
    coeffs = jax.jit(jaxmt.least_squares)(basis, X, y, weights=weights)
    close(jaxmt.evaluate(basis, coeffs, X[50]), y[50], 1e-5)
    errors = abs(jaxmt.evaluate(basis, coeffs, X) - 1 / (1 - 1j * X))
    assert errors[weights > 0].max() < 0.03 and errors.max() < 0.1
    x = np.geomspace(5, 1e3, 50) * [[-1], [1]]
    assert (
        abs(jaxmt.evaluate(basis, coeffs, x) * (1 - 1j * x) - 1) < 1.1
    ).all()  # It may fall faster, but not swing.


@pytest.mark.slow
@pytest.mark.parametrize("points", [200, 5000])
@pytest.mark.parametrize("is_real", [True, variant(False)])
def test_first_and_second_derivatives_against_differences(points, is_real, rng):
    x = np.linspace(-5, 5, points)
    y, push = shapes(x)[:2] + 0.01 * rng.normal(size=(2, 2, points))
    inner = np.sin(3 * x) * (25 - x * x) / 25  # The ends of the data count as fixed.

    def along(h):
        basis = MalmquistTakenaka(128, 2j + (1 + 1j) * h, real=is_real)
        coeffs = jaxmt.least_squares(basis, x + h * inner, y + h * push, weights=1.5 + h * inner)
        return jaxmt.evaluate(basis, coeffs, np.array([0.5, 7.0])).real.sum()

    derivatives = jax.jit(lambda h: jax.jvp(jax.value_and_grad(along), (h,), (1.0,)))
    (_, reverse), (forward, second) = derivatives(0.0)
    differences = (np.array(derivatives(1e-5)[0]) - np.array(derivatives(-1e-5)[0])) / 2e-5
    np.testing.assert_allclose([forward, reverse, second], differences[[0, 0, 1]], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("background", [None, variant(0)])
def test_fit(background, rng, single):
    y = gaussian(X) + 0.01 * rng.normal(size=200)
    result = jax.jit(lambda y: jaxmt.fit(real(32), X, y, background=background, errors=True))(y)
    close(jaxmt.integrate(result.basis, result.coeffs) / AREAS[0], 1, 0.05)
    assert 0.002 < jaxmt.standard_error(result, jaxmt.integrate) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("size", "lam"), [(16, 3j), variant(24, 2j), variant(24, 4j)])
def test_images(size, lam, rng, single):
    x, y = np.linspace(-5, 5, 41)[:, None], np.linspace(-5, 5, 41)
    spots = [gaussian(x / 2**0.5) * gaussian(y / 2**0.5), (1 + (x * x + y * y) / 2) ** -2]
    images = np.stack(spots) + 0.01 * rng.normal(size=(8, 2, 41, 41))
    coeffs = jax.jit(jaxmt.least_squares)(plane(size, lam), (x, y), images)
    close(jax.jit(jaxmt.integrate)(plane(size, lam), coeffs) / (2 * np.pi), 1, 0.1)
