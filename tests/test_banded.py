import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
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
    solution = band_solver.substitute(band_solver.factorise(matrix._bands()), rhs, 1)
    close(solution, np.linalg.solve(dense, rhs), 1e-12)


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
