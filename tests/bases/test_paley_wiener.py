import copy
import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.special
from oracles import close

import jaxmt
from jaxmt import PaleyWiener

X = np.array([-1e9, -250, -7, 0, 0.3, 23.9, 40, 1e3, 1e6])
N = np.arange(24)
BESSEL = PaleyWiener(24, lambda xi: 1.0, (-1, 1))


def test_constant_weight_gives_spherical_bessel_functions():
    exact = (-1) ** N * np.sqrt((2 * N + 1) / np.pi) * scipy.special.spherical_jn(N, X[:, None])
    close(jaxmt.basis_functions(BESSEL, X), exact, 1e-13)


@pytest.mark.parametrize(
    ("weight", "support", "exact"),
    [
        (lambda xi: jnp.exp(-xi), (0, np.inf), lambda: oracles.malmquist_takenaka(N, X)),
        (
            lambda xi: np.exp(-xi) * xi**-0.9,
            (0, np.inf),
            lambda: oracles.fourier_laguerre(N, X, -0.9),
        ),
        (lambda xi: np.exp(-xi * xi), (-np.inf, np.inf), lambda: oracles.hermite(N, X)),
    ],
    ids=["Laguerre", "singular Laguerre", "Gaussian"],
)
def test_classical_weights(weight, support, exact):
    close(jaxmt.basis_functions(PaleyWiener(24, weight, support), X), exact(), 1e-12)


@pytest.mark.parametrize(("a", "b"), [(-0.5, -0.5), (-0.9, 1.5), (2, 0.3)])
def test_recurrence_of_an_uneven_singular_weight(a, b):
    """The eigenvalues of −iD are the Gauss–Jacobi nodes."""
    basis = PaleyWiener(24, lambda xi: (3 - xi) ** a * (xi - 1) ** b, (1, 3))
    nodes = np.linalg.eigvalsh(-1j * np.asarray(jaxmt.differentiation_matrix(basis).todense()))
    close(nodes, 2 + scipy.special.roots_jacobi(24, a, b)[0], 1e-11)


def test_weight_with_a_jump():
    basis = PaleyWiener(1, lambda xi: 1.0 + 3 * (xi > 0.3), (-1, 1))
    waves = [np.exp(2j * xi) / 2j for xi in (-1, 0.3, 1)]
    exact = (2 * waves[2] - waves[1] - waves[0]) / np.sqrt(2 * np.pi * (1.3 + 4 * 0.7))
    close(jaxmt.basis_functions(basis, 2.0), exact, 1e-13)


def test_expand_reproduces_a_band_limited_function():
    def f(x):
        return jnp.sinc((x - 2) / np.pi)

    close(jaxmt.evaluate(BESSEL, jaxmt.expand(BESSEL, f), X), f(X), 1e-12)


@pytest.mark.slow
def test_set_up_is_in_double_precision_even_inside_a_single_precision_trace(single):
    values = jax.jit(
        lambda x: jaxmt.basis_functions(PaleyWiener(4, lambda xi: jnp.exp(-xi), (0, np.inf)), x)
    )
    close(values(X[2:6]), oracles.malmquist_takenaka(range(4), X[2:6]), 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4, lambda xi: xi, (-1, 1)), "not negative"),
        ((4, lambda xi: 1 / (1 + xi**2), (-np.inf, np.inf)), "decay faster"),
        ((40, lambda xi: (1 + xi**2) ** -10, (0, np.inf)), "decay faster"),
        ((200, lambda xi: np.exp(-xi), (0, np.inf)), "underflow"),
        ((4, lambda xi: 1 / xi, (0, 1)), "not integrable"),
        ((4, lambda xi: 0 * xi, (0, 1)), "zero"),
        ((4, lambda xi: 1j * xi, (0, 1)), "must be real"),
        ((4, np.ones_like, (1, -1)), "low < high"),
        ((4, (-1, 1), np.ones_like), "`weight` must be a function"),
        ((257, np.ones_like, (-1, 1)), "between 1 and 256"),
    ],
)
def test_bad_weights_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PaleyWiener(*arguments)


def test_a_weight_that_reads_a_changing_variable():
    edge = [0.3]

    def weight(xi):
        return 1.0 + 3 * (xi > edge[0])

    def peak():
        mass = 1 + edge[0] + 4 * (1 - edge[0])
        return (1 + edge[0] + 2 * (1 - edge[0])) / np.sqrt(2 * np.pi * mass)

    old = PaleyWiener(1, weight, (-1, 1))
    for edge[0] in (0.3, 0.300001):
        close(jaxmt.basis_functions(PaleyWiener(1, weight, (-1, 1)), 0.0), peak(), 1e-13)
    with pytest.raises(ValueError, match="no longer has the values"):
        jaxmt.fourier(old, [1.0], 0.0)


def test_a_weight_is_known_by_its_values():
    for weight in (functools.partial(np.add, 2), np.polynomial.Polynomial([2, 1])):
        basis = PaleyWiener(2, weight, (-1, 1))
        assert basis.weight is weight
        assert jax.tree.structure(copy.deepcopy(basis)) == jax.tree.structure(basis)
