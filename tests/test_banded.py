import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from jax.test_util import check_grads
from marks import variant
from oracles import close, random

import jaxmt
from jaxmt import Banded
from jaxmt.kernels import band_solver


def make(rng, offsets, size):
    diagonals = random(rng, (len(offsets), size))
    dense = sum(np.eye(size, k=k) * row[:, None] for k, row in zip(offsets, diagonals, strict=True))
    return Banded(offsets, diagonals), dense


def test_algebra(rng):
    (a, dense_a), (b, dense_b), c = (
        make(rng, (-2, 0, 1), 6),
        make(rng, (3, -1, 9), 6),
        random(rng, (2, 6)),
    )
    combined = jax.jit(lambda a, b: (np.float64(2) * a @ b - b / 4 + a * 1j).shift(3))(a, b)
    exact = 2 * dense_a @ dense_b - dense_b / 4 + 1j * dense_a + 3 * np.eye(6)
    close(combined.todense(), exact, 1e-14)
    close(combined @ c, c @ exact.T, 1e-13)
    close(jax.jit(lambda m: m.tobcoo().todense())(a), dense_a, 0)
    close(pickle.loads(pickle.dumps(a)).diagonals, a.diagonals, 0)


@pytest.mark.slow_except("offsets[012]-*")
@pytest.mark.parametrize(
    ("offsets", "size"),
    [((0,), 3), ((-1, 0, 1), 1), ((-1, 1), 6), ((-2, -1, 1, 2), 19), ((0, 3), 7), ((-2, 0), 3)],
)
def test_solve_needs_no_dominant_diagonal(offsets, size, rng):
    (matrix, dense), rhs = make(rng, offsets, size), random(rng, (size, 2), real=True)
    exact = np.linalg.solve(dense, rhs)
    close(matrix.solve(rhs, axis=0), exact, 1e-12 * abs(exact).max())


def test_the_accelerator_path_for_tridiagonal_matrices(rng):
    (matrix, dense), rhs = make(rng, (-1, 1), 14), random(rng, 14)
    solution = band_solver.substitute(band_solver.factorise(matrix._bands()), rhs)
    close(solution, np.linalg.solve(dense, rhs), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "order", "real", "dtype"),
    [
        (10**6, 1, False, complex),
        (2**14, 2, False, complex),
        (64, 1, True, np.float32),
        (64, 2, True, float),
    ],
)
def test_residual_of_shifted_derivatives(size, order, real, dtype, rng):
    basis = jaxmt.MalmquistTakenaka(size, 2j, real=real)
    matrix, rhs = (
        jaxmt.differentiation_matrix(basis, order).shift(-1.5),
        random(rng, size, real).astype(dtype),
    )
    x = matrix.solve(rhs)
    rounding = np.finfo(dtype).eps * (
        Banded(matrix.offsets, abs(matrix.diagonals)) @ abs(x) + abs(rhs)
    )
    assert x.dtype == dtype
    assert (abs(matrix @ x - rhs) < 16 * rounding).all()


@pytest.mark.slow_except("offsets0")
@pytest.mark.parametrize("offsets", [(-1, 0, 1), (-1, 0, 2)])
def test_gradients(offsets, rng):
    matrix = make(rng, offsets, 5)[0].shift(3)
    check_grads(Banded.solve, (matrix, random(rng, 5)), 1)


def test_a_singular_matrix_gives_no_number():
    for offsets in [(0,), (-1, 1), (-2, 2)]:
        assert not np.isfinite(
            Banded(offsets, jnp.zeros((len(offsets), 3))).solve(jnp.ones(3))
        ).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m @ np.ones(1), "4 entries"),
        (lambda m: m.solve(np.ones(3)), "`rhs` must have 4"),
        (lambda m: m + 1, "shift"),
        (lambda m: m * np.ones(4), "scalar"),
        (lambda m: m + Banded([0], np.ones((1, 3))), "one size"),
        (lambda m: Banded([0, 0], np.ones((2, 3))), "distinct"),
        (lambda m: Banded([0], np.ones((1, 10**5))).todense(), "tobcoo"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(Banded([0], np.ones((1, 4))))


def by_lapack(matrix, rhs):
    width, size = max(map(abs, matrix.offsets)), matrix.shape[0]
    stored = np.zeros((2 * width + 1, size), rhs.dtype)
    for k, band in zip(matrix.offsets, np.asarray(matrix.diagonals), strict=True):
        i = np.arange(max(0, -k), min(size, size - k))
        stored[width - k, i + k] = band[i]
    return scipy.linalg.solve_banded((width, width), stored, rhs)


MT = jaxmt.MalmquistTakenaka
GRADED = {
    "MT 128": (MT(128, 1j, real=True), np.float32, [4]),
    "MT 256": (MT(256, 2j, real=True), np.float32, [4]),
    "MT 1024": (MT(1024, 0.5j, real=True), np.float32, [2]),
    "MT 8192": (MT(8192, 2j, real=True), np.float64, [4]),
    "MT complex": (MT(1024, 0.5j), np.complex64, [1]),
    "FL": (jaxmt.FourierLaguerre(256, 0.0, 2j), np.complex128, [5]),
    "Hermite": (jaxmt.Hermite(256, 0.7j), np.complex64, []),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order"),
    [
        pytest.param(name, order, marks=() if order in case[2] else pytest.mark.exhaustive)
        for name, case in GRADED.items()
        for order in range(1, 8 if case[1] in (np.float32, np.complex64) else 9)
        if order <= 4 or name not in ("MT 128", "MT 1024", "MT complex")  # or LAPACK fails too
    ],
)
def test_graded_matrices_are_solved_as_well_as_by_lapack(name, order):
    """(1 ± Dᵏ)u = f for a Gaussian u, also by the sweeps that accelerators run."""
    basis, dtype, _ = GRADED[name]
    sign, x = -1 if order % 4 == 2 else 1, np.asarray(jaxmt.nodes(basis))
    factor = 1 + sign * (-1) ** order * scipy.special.eval_hermite(order, x)
    exact, rhs = np.asarray(jaxmt.analyze(basis, np.stack([1 + 0 * x, factor]) * np.exp(-x * x)))
    basis, rhs = jax.tree.map(lambda a: a.astype(np.finfo(dtype).dtype), basis), rhs.astype(dtype)
    matrix = jax.jit(lambda b: (sign * jaxmt.differentiation_matrix(b, order)).shift(1))(basis)
    bound = 10 * max(abs(by_lapack(matrix, rhs) - exact).max(), np.finfo(dtype).eps)
    close(matrix.solve(rhs), exact, bound)
    close(band_solver.substitute(band_solver.factorise(matrix._bands()), rhs), exact, bound)


@pytest.mark.slow
def test_badly_scaled_rows(rng):
    (matrix, dense), x = make(rng, (-2, 0, 1), 12), random(rng, 12)
    rows = 10.0 ** rng.integers(-9, 9, 12)
    close(Banded(matrix.offsets, matrix.diagonals * rows).solve(rows * (dense @ x)), x, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("offsets", [(-1, 1), variant((-2, -1, 1, 2))])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_singular_matrix_whose_pivots_round_away_from_zero(offsets, dtype, rng):
    column = np.add.outer(offsets, np.arange(50))
    outer = rng.integers(1, 20, (100, *column.shape)) * ((column >= 0) & (column < 50))
    diagonals = np.concatenate([outer, -outer.sum(1, keepdims=True)], 1).astype(dtype)
    rhs = rng.normal(size=50).astype(dtype)
    assert not np.isfinite(jax.vmap(lambda d: Banded((*offsets, 0), d).solve(rhs))(diagonals)).any()


@pytest.mark.slow
def test_a_solve_with_few_digits_warns_and_is_the_same_when_traced(single):
    basis = MT(256, 1j, real=True)
    matrix = jaxmt.differentiation_matrix(basis, 8).shift(1.0)
    rhs = jaxmt.expand(basis, lambda x: (1 + scipy.special.eval_hermite(8, x)) * np.exp(-x * x))
    with pytest.warns(jaxmt.AccuracyWarning, match="ill-conditioned"):
        eager = matrix.solve(rhs)
    assert np.isfinite(eager).all()
    close(jax.jit(Banded.solve)(matrix, rhs), eager, 1e-4 * abs(eager).max())


@pytest.mark.slow
def test_a_graded_matrix_is_not_taken_for_a_singular_one_whatever_the_right_side(rng, single):
    matrix = jaxmt.differentiation_matrix(MT(256, 2j, real=True), 4).shift(1.0)
    assert np.isfinite(jax.jit(Banded.solve)(matrix, rng.normal(size=(50, 256)))).all()
