"""Levels and states in several dimensions, against closed forms and a dense eigensolver."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close
from planes import X, Y, gaussian, largest_array, on_grid, plane
from scipy import linalg

import jaxmt
from jaxmt import AccuracyWarning, Hermite, MalmquistTakenaka, MultiPole
from jaxmt.kernels import lobpcg


def oscillator_levels(frequencies, count):
    quanta = np.array(list(itertools.product(range(count), repeat=len(frequencies))))
    return np.sort((quanta + 0.5) @ np.sqrt(frequencies))[:count]


def coupled(x, y):
    return (x * x + y * y + x * y) / 2


PLANAR = {
    "coupled": (4j, coupled, oscillator_levels([1.5, 0.5], 4)),
    "Pullen–Edmonds": (
        4j,
        lambda x, y: (x * x + y * y) / 2 + x * x * y * y,
        [1.1697831050796, 2.4388547852049, 2.4388547852049, 3.4753169510205],
    ),
    "soft Coulomb": (
        5j,
        lambda x, y: -1 / jnp.sqrt(1 + x * x + y * y),
        [-0.43382701530, -0.17408299744, -0.17408299744, -0.12117308842],
    ),
}


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("double", [True, False])
def test_levels_on_the_plane(double):
    with jax.enable_x64(double):
        for lam, potential, levels in PLANAR.values():
            states = jaxmt.eigenstates(plane(lam=lam), potential, 4)
            close(states.energies, levels, 1e-9 if double else 5e-6)
            rows = np.reshape(states.coeffs, (4, -1))
            close(rows @ rows.T, np.eye(4), 1e-12 if double else 5e-6)


@pytest.mark.slow
def test_the_tabulated_levels_against_a_dense_matrix_in_hermite_functions():
    x = np.diag(np.sqrt(np.arange(1, 42) / 2), 1)
    squares, one = (((x + x.T) @ (x + x.T))[:40, :40]), np.eye(40)
    free = np.diag(np.arange(40) + 0.5)
    matrix = np.kron(free, one) + np.kron(one, free) + np.kron(squares, squares)
    close(linalg.eigvalsh(matrix, subset_by_index=[0, 3]), PLANAR["Pullen–Edmonds"][2], 1e-8)


@pytest.mark.slow
def test_an_oscillator_in_space():
    states = jaxmt.eigenstates(plane(40, dimensions=3), lambda x, y, z: coupled(x, y) + z * z, 3)
    close(states.energies, oscillator_levels([1.5, 0.5, 2], 3), 1e-9)


def test_no_matrix_spans_all_the_unknowns():
    def levels(bases):
        return jaxmt.eigenstates(bases, lambda x, y, z: x * x + y * y + z * z, 4).energies

    assert largest_array(levels, plane(dimensions=3)) <= 32 * 64**3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "symbol"),
    [
        (
            lambda: (Hermite(33, 1j), MalmquistTakenaka(64, -4j)),
            lambda a, b: ((a - 1) ** 2 + b * b) / 2,
        ),
        variant(
            lambda: (MultiPole(64, [-1 + 3j, 1 + 3j], real=True), Hermite(21, 1j, real=True)), None
        ),
    ],
)
def test_other_families_and_a_symbol(build, symbol):
    bases = build()
    states = jaxmt.eigenstates(bases, lambda x, y: (x * x + y * y) / 2, 3, symbol=symbol)
    close(states.energies, [1, 2, 2], 1e-9)
    close(abs(on_grid(bases, states.coeffs[0])), gaussian(X, Y) ** 0.5 / np.pi**0.5, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-8), variant(False, 5e-5)])
def test_gradients_at_degenerate_levels(double, tolerance):
    def results(parameters):
        stiffness, eps, scale = parameters
        bases = (MalmquistTakenaka(56, 1j * scale, real=True), MalmquistTakenaka(56, 4j, real=True))
        states = jaxmt.eigenstates(bases, lambda x, y: (stiffness * x * x + y * y) / 2, 3, eps=eps)
        values = jaxmt.evaluate(bases, states.coeffs, (0.4, -0.7))
        return jnp.array([states.energies[1:].sum(), values[0], (values[1:] ** 2).sum()])

    def exact(parameters):
        stiffness, eps, _ = parameters
        a, b = stiffness**0.5 / eps, 1 / eps
        ground = (a * b / np.pi**2) ** 0.25 * jnp.exp(-(a * 0.16 + b * 0.49) / 2)
        pair = 2 * (a * 0.16 + b * 0.49) * ground**2
        return jnp.array([2 * eps * (stiffness**0.5 + 1), ground, pair])

    with jax.enable_x64(double):
        parameters = jnp.array([1.0, 1.0, 4.0])
        close(jax.jit(jax.jacrev(results))(parameters), jax.jacfwd(exact)(parameters), tolerance)


@pytest.mark.slow
def test_a_second_derivative_when_the_count_cuts_a_degenerate_pair():
    def lowest_two(stiffness):
        bases = (Hermite(24, 1j, real=True),) * 2
        return jaxmt.eigenstates(bases, lambda x, y: stiffness * (x * x + y * y) / 2, 2).energies

    close(jax.jit(jax.hessian(lowest_two))(1.0), [-0.25, -0.5], 1e-9)


@pytest.mark.slow
def test_hard_potentials_are_right_or_warn():
    bases = plane()
    valley = jaxmt.eigenstates(bases, lambda x, y: 10 * (x - y) ** 2 + (x + y) ** 2 / 10, 4)
    close(valley.energies, oscillator_levels([40, 0.4], 4), 1e-8)
    overflow = jaxmt.eigenstates(
        bases, lambda x, y: coupled(x, y) + gaussian(x / 9, y / 9) ** -1 * 1e-30, 4
    )
    close(overflow.energies, PLANAR["coupled"][2], 1e-9)

    # The valleys of this model of helium lie below its excited levels, which are still bound.
    def helium(x, y):
        return -2 / jnp.hypot(1, x) - 2 / jnp.hypot(1, y) + 1 / jnp.hypot(1, x - y)

    close(jaxmt.eigenstates(bases, helium, 4).energies[0], -2.238258, 1e-6)
    for potential, message, trusted in [
        (lambda x, y: x * x / 2, "From state 0 on", 0),
        (lambda x, y: -2 * gaussian(x, y), "From state 1 on", 1),
        (
            lambda x, y: -8 * gaussian(x, y) ** 0.2 - 20 * gaussian(x - 70, y),
            r"near \(x, y\) = \(70",
            0,
        ),
        (lambda x, y: coupled(x - 12, y), "not resolved", 0),
    ]:
        with pytest.warns(AccuracyWarning, match=message):
            errors = jaxmt.eigenstates(bases, potential, 4).errors
        assert (errors <= 1e-3).sum() == trusted


@pytest.mark.slow
def test_an_iteration_that_stalls_has_the_error_1(monkeypatch):
    monkeypatch.setattr(lobpcg, "_MOST_STEPS", 3)
    with pytest.warns(AccuracyWarning, match="stalled"):
        states = jaxmt.eigenstates(plane(38), coupled, 1)  # a size that nothing else compiles
    assert states.errors[0] == 1


@pytest.mark.exhaustive
def test_ten_times_the_size_and_other_units():
    bases = MalmquistTakenaka(640, 4e-6j, real=True), MalmquistTakenaka(640, 4e-6j, real=True)
    states = jaxmt.eigenstates(bases, lambda x, y: 1e24 * coupled(x, y), 4)
    close(states.energies / 1e12, PLANAR["coupled"][2], 1e-9)
