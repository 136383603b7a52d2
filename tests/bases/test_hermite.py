import jax
import numpy as np
import oracles
import pytest
from oracles import close, random

import jaxmt
from jaxmt import Hermite


def test_values_also_where_the_gaussian_underflows():
    n, x = np.array([0, 1, 2, 7, 700, 1500]), np.array([-52, -3, 0.1, 38, 52, 56, 1e4])
    exact = oracles.hermite(n, x, omega=0.5)
    assert abs(exact[4, -1]) > 0.01
    close(np.asarray(jaxmt.basis_functions(Hermite(1501, omega=0.5), x))[:, n], exact, 1e-10)
    with jax.enable_x64(False):
        close(np.asarray(jaxmt.basis_functions(Hermite(1501, omega=0.5), x))[:, n], exact, 2e-4)


@pytest.mark.parametrize("size", [1, 200])
def test_round_trip(size, rng):
    basis, coeffs = Hermite(size, 1 + 2j), random(rng, size)
    close(jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs)), coeffs, 1e-11)


def test_the_twist_carries_a_wave_packet():
    coeffs = jaxmt.expand(Hermite(7, omega=10), lambda x: np.exp(-x * x / 2 + 10j * x))
    close(coeffs, np.pi**0.25 * np.eye(7)[0], 1e-14)


def test_the_quadratic_transform_states_its_limit():
    with pytest.raises(ValueError, match="at most 4096"):
        jaxmt.nodes(Hermite(10**6))
