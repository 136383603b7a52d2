"""Derivatives of states and solutions that are nearly or wholly degenerate, in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from marks import variant
from oracles import close
from planes import laplacian, plane

import jaxmt

pytestmark = pytest.mark.usefixtures("single")


def real(size, lam):
    return jaxmt.MalmquistTakenaka(size, lam, real=True)


def double_well(depth, force, x):
    return (x * x - depth) ** 2 / 2 + force * x


def exact_polarisability(depth):
    """d⟨x⟩/dF in the ground state, by the sum over the states of a periodic box."""
    x = np.arange(-6, 6, 1 / 16)
    xi = 2 * np.pi * np.fft.fftfreq(len(x), 1 / 16)
    kinetic = scipy.linalg.circulant(np.fft.ifft(xi**2 / 2).real)
    energies, states = np.linalg.eigh(kinetic + np.diag(double_well(depth, 0, x)))
    return -2 * (((states[:, 0] * x) @ states[:, 1:]) ** 2 / (energies[1:] - energies[0])).sum()


def mean_x(basis, coeffs):
    x = jaxmt.nodes(basis)
    x = x[0] if isinstance(basis, tuple) else x
    return (jaxmt.synthesize(basis, coeffs) ** 2 * jaxmt.weights(basis) * x).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dimensions", "count", "offset"),
    [(1, 2, 0), (2, 2, 0), (2, 1, 0), variant(2, 3, 0), variant(2, 2, 30)],
)
def test_a_close_neighbour_counts(dimensions, count, offset):
    """The gaps are 3e-2, 5e-3 and 8e-4."""
    basis = real(64, 4j) if dimensions == 1 else (real(64, 4j), real(32, 3j))

    def mean(force, depth):
        def potential(x, y=0):
            return double_well(depth, force, x) + y * y / 2 + offset

        return mean_x(basis, jaxmt.eigenstates(basis, potential, count).coeffs[0])

    slope = jax.jit(jax.grad(mean))
    for depth in (3.0, 3.5, 4.0):
        np.testing.assert_allclose(slope(0.0, depth), exact_polarisability(depth), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, variant(2), variant(6)])
def test_exact_degeneracies_stay_finite_and_their_span_is_right(count):
    """A force F moves every state of an oscillator by −F/k, and a shear splits the levels."""
    bases = plane(48, 3j)

    def means(p, k):
        def potential(x, y):
            return k * (x * x + y * y) / 2 + p[0] * x + p[1] * x * y

        states = jaxmt.eigenstates(bases, potential, count)
        return sum(mean_x(bases, state) for state in states.coeffs)

    slopes = jax.jit(jax.grad(means))
    for k in np.linspace(0.7, 1.5, 9):
        close(slopes(jnp.zeros(2), k) * k / count, [-1, 0], 1e-3)


def _on_the_line(k, basis):
    start = jaxmt.expand(basis, lambda x: 1.5 * jnp.exp(-x * x / 2))
    result = jaxmt.solve(basis, lambda x, u, ux, uxx: uxx - k * k * u + u**3, start)
    return jaxmt.evaluate(basis, result.coeffs, 0.5)


@pytest.mark.slow
def test_a_soliton_does_not_slide_with_the_basis_at_second_order():
    ours = jax.hessian(lambda p: _on_the_line(p[0], real(96, p[1] + 1j * p[2])))
    exact = jax.hessian(lambda p: 2**0.5 * p[0] / jnp.cosh(p[0] / 2))
    p = jnp.array([1.0, 0.0, 4.0])
    close(jax.jit(ours)(p), exact(p), 2e-4)


@pytest.mark.slow
def test_nor_does_that_of_townes():
    """u(x, y) = k·U(k·x, k·y), so its derivatives in k follow from those in x."""

    def solution(p):
        bases = real(48, p[1] + 3j), real(48, 3j)
        start = jaxmt.expand(bases, lambda x, y: 2 * jnp.exp(-(x * x + y * y) / 2))

        def equation(x, y, u, grad, hess):
            return laplacian(hess) - p[0] ** 2 * u + u**3

        coeffs = jaxmt.solve(bases, equation, start).coeffs
        values = [jaxmt.evaluate(bases, coeffs, (0.5, 0), order=(k, 0)) for k in range(3)]
        return values[0], values

    second, (_, ux, uxx) = jax.jit(jax.hessian(solution, has_aux=True))(jnp.array([1.0, 0.0]))
    close(second, [[ux + uxx / 4, 0], [0, 0]], 2e-3)
