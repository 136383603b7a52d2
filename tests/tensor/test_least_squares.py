"""Scattered data in several dimensions, against NumPy's dense least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from marks import variant
from oracles import close, random
from planes import MIXED, X, Y, gaussian, plane, shape_of

import jaxmt
from jaxmt import AccuracyWarning, FourierLaguerre, MalmquistTakenaka


def design(bases, points):
    size = np.prod(shape_of(bases))
    return np.asarray(jaxmt.evaluate(bases, np.eye(size).reshape(-1, *shape_of(bases)), points)).T


@pytest.mark.slow_except("real")
@pytest.mark.parametrize("name", ["real", "complex", variant("space")])
def test_weights_and_smoothing_against_the_normal_equations(name, rng):
    bases = MIXED[name]()
    points = tuple(2 * rng.normal(size=(len(bases), 400)))
    y, weights = random(rng, (2, 400), bases[0].real), rng.uniform(size=400)
    matrix = design(bases, points)
    gram = (matrix.conj().T * weights) @ matrix
    for k, basis in enumerate(bases):
        factors = [np.eye(size) for size in shape_of(bases)]
        factors[k] = -np.asarray(jaxmt.differentiation_matrix(basis, 2).todense())
        gram += 0.1 * np.kron(np.kron(*factors[:2]), factors[2] if len(bases) > 2 else 1)
    expected = np.linalg.solve(gram, (matrix.conj().T * weights) @ y.T).T
    run = jax.jit(lambda y: jaxmt.least_squares(bases, points, y, weights=weights, smoothing=0.1))
    close(run(y).reshape(2, -1), expected, 1e-10)


@pytest.mark.slow
def test_an_image_with_a_mask_and_a_batch_along_its_last_axis(rng):
    bases = plane(6, 2j)
    coeffs = rng.normal(size=(6, 6, 3))
    grid = np.linspace(-30, 30, 41)[:, None], np.linspace(-25, 25, 45)
    image = np.array(jaxmt.evaluate(bases, coeffs, grid, axis=(0, 1)))
    is_good = rng.uniform(size=(41, 45)) > 0.2
    image[~is_good] = np.nan
    close(jaxmt.least_squares(bases, grid, image, weights=is_good, axis=(0, 1)), coeffs, 1e-10)


def spot(x, y):
    return 1 / (1 + (x * x + x * y + 2 * y * y) / 4) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, variant(True)])
def test_noisy_data_with_a_hole_need_a_prior(double, rng):
    x, y = rng.uniform(-8, 8, (2, 1500))
    is_kept = np.hypot(x - 2, y) > 1
    points = x[is_kept], y[is_kept]
    data = spot(*points) + 0.01 * rng.normal(size=is_kept.sum())
    with jax.enable_x64(double):
        bases = plane(16, 2.5j)
        with pytest.warns(AccuracyWarning, match="off the data"):
            jaxmt.least_squares(bases, points, data, smoothing=0)
        coeffs = jaxmt.least_squares(bases, points, data, smoothing="auto")
        for reach in (1, 3):  # within the data, and far beyond them
            errors = jaxmt.evaluate(bases, coeffs, (reach * X, reach * Y)) - spot(
                reach * X, reach * Y
            )
            assert (errors**2).mean() ** 0.5 < 0.005  # half of the noise


@pytest.mark.slow
def test_gradients_in_the_bases_the_points_and_the_data(rng):
    x, y = 2 * rng.normal(size=(2, 60))

    def fitted(scale, alpha, x, data):
        bases = (
            MalmquistTakenaka(4, 1j * scale, real=True),
            FourierLaguerre(4, alpha, 2j, real=True),
        )
        return jaxmt.least_squares(bases, (x, y), data, smoothing=1e-3)

    check_grads(jax.jit(fitted), (1.5, 0.5, jnp.asarray(x), gaussian(x, y)), 1, ["rev"], eps=1e-6)


@pytest.mark.exhaustive
def test_many_points_in_blocks(rng):
    bases, coeffs = plane(24, 2j), rng.normal(size=(24, 24))
    points = tuple(2 * rng.standard_cauchy((2, 50_000)))
    close(jaxmt.least_squares(bases, points, jaxmt.evaluate(bases, coeffs, points)), coeffs, 1e-10)
