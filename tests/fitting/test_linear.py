import chex
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracles
import pytest
from marks import variant
from oracles import close, gaussian, random

import jaxmt
from jaxmt import MalmquistTakenaka
from jaxmt.fitting.minimise.expansion import design as blocks

BASIS = MalmquistTakenaka(6, 1j)
of_noise = pytest.mark.filterwarnings("ignore:The fit has")  # which is a guess off the data


def design(x):
    return oracles.malmquist_takenaka(range(-3, 3), x, 1j)


@pytest.mark.parametrize(
    "x", [[3, -1, 0.5, 0.5, -7, 2, 0, 1, 3], [1, 1, 1, -2, -2, 0, 0, 0, 1], [2, 0]]
)
@of_noise
def test_equals_numpy_also_when_underdetermined(x, rng):
    y, weights = random(rng, (len(x), 2)), rng.uniform(0.5, 2, len(x))
    root = np.sqrt(weights)[:, None]
    exact = np.linalg.lstsq(design(x) * root, y * root, rcond=1e-12)[0]
    close(jaxmt.least_squares(BASIS, x, y, weights=weights, smoothing=0, axis=0), exact, 1e-12)


@of_noise
def test_smoothing_penalises_the_whole_derivative(rng):
    x, y, n = rng.normal(size=4), random(rng, 4), np.arange(-3, 3)
    slopes = (
        np.eye(8, 6) * -n + np.eye(8, 6, -1) * 1j * (2 * n + 1) + np.eye(8, 6, -2) * (n + 1)
    ) / 2
    exact = np.linalg.lstsq(np.vstack([design(x), np.sqrt(0.3) * slopes]), np.pad(y, (0, 8)))[0]
    close(jaxmt.least_squares(BASIS, x, y, smoothing=0.3), exact, 1e-13)


def test_stays_accurate_where_normal_equations_fail(rng):
    basis, x = MalmquistTakenaka(96, 4j, real=True), rng.uniform(-5, 5, 500)
    assert np.linalg.cond(jaxmt.basis_functions(basis, x)) > 1e14
    close(jaxmt.evaluate(basis, jaxmt.least_squares(basis, x, gaussian(x)), x), gaussian(x), 1e-12)


@pytest.mark.slow
@of_noise
def test_weight_zero_ignores_nan_in_each_row(rng):
    x, y, weights = rng.normal(size=9), random(rng, (2, 9)), np.ones((2, 9))
    exact = [
        np.linalg.lstsq(design(x[keep]), row[keep])[0]
        for row, keep in zip(y, (slice(1, 9), slice(1, 8)), strict=True)
    ]
    x[0] = y[0, 0] = y[1, 8] = np.nan
    weights[:, 0] = weights[1, 8] = 0
    close(jaxmt.least_squares(BASIS, x, y, weights=weights, smoothing=0), exact, 1e-11)
    grads = jax.grad(lambda *a: abs(jaxmt.least_squares(*a[:3], weights=a[3])).sum(), (0, 1, 2, 3))
    chex.assert_tree_all_finite(grads(BASIS, x, y, weights))


@pytest.mark.slow_except("underdetermined")
@pytest.mark.parametrize(
    ("points", "smoothing"), [(9, 0.2), (3, None)], ids=["smoothed", "underdetermined"]
)
def test_first_and_second_derivatives(points, smoothing, rng):
    basis = MalmquistTakenaka(4, 1j, real=True)
    args = (
        basis,
        np.linspace(-2, 3, points),
        rng.normal(size=points),
        rng.uniform(1, 2, points),
        smoothing,
    )
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), args)

    def along(h):
        basis, x, y, weights, smoothing = jax.tree.map(lambda a, d: a + h * d, args, direction)
        smoothing = 0.0 if smoothing is None else smoothing
        return jnp.sin(jaxmt.least_squares(basis, x, y, weights=weights, smoothing=smoothing)).sum()

    derivatives = jax.jit(lambda h: jax.jvp(jax.value_and_grad(along), (h,), (1.0,)))
    (_, reverse), (forward, second) = derivatives(0.0)
    differences = (np.array(derivatives(1e-6)[0]) - np.array(derivatives(-1e-6)[0])) / 2e-6
    np.testing.assert_allclose([forward, reverse, second], differences[[0, 0, 1]], rtol=1e-6)


@pytest.mark.slow
def test_blocks_equal_one_piece(monkeypatch, rng):
    monkeypatch.setattr(blocks, "CHUNK_ENTRIES", 100)
    x, y = rng.normal(size=101), random(rng, 101)
    coeffs, pullback = jax.vjp(lambda y: jaxmt.least_squares(BASIS, x, y), y)
    inverse = np.linalg.pinv(design(x))
    close(coeffs, inverse @ y, 1e-12)
    close(pullback(coeffs)[0], coeffs @ inverse, 1e-12)


@pytest.mark.slow
def test_a_million_points_need_little_memory():
    points = jax.ShapeDtypeStruct((10**6,), float)
    program = jax.jit(jaxmt.least_squares).lower(MalmquistTakenaka(256), points, points).compile()
    assert program.memory_analysis().temp_size_in_bytes < 0.5e9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": [[1, 2, 3], [1, 2, np.nan]]}, r"`y\[1, 2\]` is nan"),
        ({"y": [1, np.inf, 3]}, r"`y\[1\]` is inf"),
        ({"x": [np.nan, 1, 2]}, r"`x\[0\]` is nan"),
        ({"weights": [1, -1, 1]}, r"`weights\[1\]` is -1"),
        ({"weights": [1, 1, np.nan]}, r"`weights\[2\]` is nan"),
        ({"weights": [1]}, "`weights` must have the shape"),
        ({"y": [1]}, "`y` must have 3"),
        ({"x": np.ones((2, 3))}, "vmap"),
        ({"smoothing": -1}, "`smoothing` must not be negative"),
        ({"basis": MalmquistTakenaka(20_000)}, "16384"),
        ({"basis": MalmquistTakenaka(5000), "smoothing": "auto"}, "4096"),
        ({"basis": jaxmt.FourierLaguerre(5000)}, "4096"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.least_squares(**{"basis": BASIS, "x": [0, 1, 2], "y": [1, 2, 3]} | changes)


def exactly(matrix, y, weights):
    with mp.workdps(120):
        a, w = mp.matrix(matrix.tolist()), mp.diag(weights.tolist())
        return np.array(
            mp.lu_solve(a.H * w * a, a.H * w * mp.matrix(y.tolist())).tolist(), complex
        )[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, variant(True)])
@of_noise
def test_weights_of_any_range(double, rng):
    x, y = np.append([0, 0], rng.normal(size=28)).astype(np.float32), random(rng, 30)
    y, weights = y.astype(np.complex64), np.ones((5, 30), np.float32)
    weights[0, 0], weights[1, 5], weights[2, :2] = 1e12, 1e30, [1e20, 3e20]  # at one x
    weights[3] = np.geomspace(1e-30, 1e30, 30)
    exact = [exactly(design(x), y, w) for w in weights]
    with jax.enable_x64(double):
        rows = np.tile(y, (5, 1)).astype(complex if double else np.complex64)
        for solve in (jaxmt.least_squares, jax.jit(jaxmt.least_squares)):
            ratio = solve(BASIS, x, rows, weights=weights) / abs(np.array(exact)).max(-1)[:, None]
            close(ratio, exact / abs(np.array(exact)).max(-1)[:, None], 1e-12 if double else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("points", [12, variant(3)], ids=["overdetermined", "underdetermined"])
def test_gradients_with_a_pinned_point(points, rng):
    """In double precision a weight of 1e7 pins as well, and takes the other method."""
    x, y = np.linspace(-2, 3, points), rng.normal(size=points)

    def gradient(weight):
        def loss(lam, x, y, w):
            basis = MalmquistTakenaka(4, lam[0] + 1j * lam[1], real=True)
            weights = w * np.append(weight, np.ones(points - 1))
            return jnp.sin(jaxmt.least_squares(basis, x, y, weights=weights)).sum()

        grads = jax.jit(jax.grad(loss, (0, 1, 2, 3)))(np.array([0.2, 1]), x, y, np.ones(points))
        return np.concatenate(grads)

    exact = gradient(1e7)
    with jax.enable_x64(False):
        close(gradient(1e16), exact, 2e-4 * abs(exact).max())
