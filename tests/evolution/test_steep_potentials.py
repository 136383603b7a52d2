"""Gradients of `schrodinger` in single precision, against differences of a dense solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from marks import variant
from oracles import close

import jaxmt
from jaxmt import MalmquistTakenaka

POTENTIALS = {
    "quartic": lambda xp, a, x: a * x**4,
    "Morse": lambda xp, a, x: 8 * (1 - xp.exp(-a * x)) ** 2,
    "soft wall": lambda xp, a, x: xp.cosh(a * x),
    "slope": lambda xp, a, x: a * x,
}


def start(xp, x):
    return xp.exp(-((x - 1) ** 2) / 2)


def exact_density(name, a):
    """|u|² at t = 1 and x = 0.25, by the eigenvectors of the Hamiltonian in a box."""
    x = np.arange(-12, 12, 1 / 16)
    xi = 2 * np.pi * np.fft.fftfreq(len(x), 1 / 16)
    kinetic = scipy.linalg.circulant(np.fft.ifft(xi**2 / 2).real)
    energies, states = np.linalg.eigh(kinetic + np.diag(POTENTIALS[name](np, a, x).clip(max=1e4)))
    u = states @ (np.exp(-1j * energies) * (start(np, x) @ states))
    return abs(u[x == 0.25][0]) ** 2


def exact(name, a):
    slope = (exact_density(name, a + 1e-5) - exact_density(name, a - 1e-5)) / 2e-5
    return exact_density(name, a), slope, 0


@pytest.mark.slow_except("Morse-0.3-128-4.0-0.01-False")
@pytest.mark.parametrize(
    ("name", "a", "size", "scale", "dt", "double"),
    [
        ("quartic", 0.1, 128, 4.0, 0.01, False),
        ("quartic", 0.1, 128, 4.0, 0.01, True),
        ("quartic", 0.0, 128, 4.0, 0.01, False),  # Only its derivative is steep.
        ("Morse", 0.3, 128, 4.0, 0.01, False),  # It overflows.
        variant("Morse", 0.3, 128, 1.5, 0.01, False),
        variant("Morse", 0.3, 128, 4.0, 1e-4, False),
        variant("quartic", 0.1, 1280, 4.0, 0.01, False),
        variant("soft wall", 0.7, 128, 4.0, 0.01, False),
        variant("slope", 1.0, 512, 4.0, 0.01, False),  # It has no lower bound.
    ],
)
def test_on_the_line(name, a, size, scale, dt, double):
    def density(a, scale):
        def potential(t, x):
            return POTENTIALS[name](jnp, a, x)

        basis = MalmquistTakenaka(size, 1j * scale)
        coeffs = jaxmt.expand(basis, lambda x: start(jnp, x))
        u = jaxmt.schrodinger(basis, coeffs, [0, 1], potential=potential, dt=dt)
        return abs(jaxmt.evaluate(basis, u[-1], 0.25)) ** 2

    with jax.enable_x64(double):
        found = jax.jit(jax.value_and_grad(density, (0, 1)))(a, scale)
    close(jax.tree.leaves(found), exact(name, a), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "a"), [("Morse", 0.3), variant("quartic", 0.1)])
def test_on_the_plane(name, a, single):
    def density(a, scale):
        def potential(t, x, y):
            return POTENTIALS[name](jnp, a, x) + y * y / 2

        bases = MalmquistTakenaka(128, 1j * scale), MalmquistTakenaka(48, 3j)
        coeffs = jaxmt.expand(bases, lambda x, y: start(jnp, x) * jnp.exp(-y * y / 2))
        u = jaxmt.schrodinger(bases, coeffs, [0, 1], potential=potential, dt=0.01)
        return abs(jaxmt.evaluate(bases, u[-1], (0.25, 0.0))) ** 2

    found = jax.jit(jax.value_and_grad(density, (0, 1)))(a, 4.0)
    close(jax.tree.leaves(found), exact(name, a), 3e-3)


@pytest.mark.slow
def test_a_packet_high_above_another_keeps_its_derivative(single):
    """Each lies in a flat region, so the step is exact for both, and b only turns the upper one."""
    basis = jaxmt.MultiPole(128, [-8 + 3j, 8 + 3j])

    def phase(b):
        def potential(t, x):
            return (1000 + b) * (x > 0)

        coeffs = jaxmt.expand(basis, lambda x: start(jnp, x + 9) + 0.1 * start(jnp, x - 7))
        u = jaxmt.schrodinger(basis, coeffs, [0, 0.5], potential=potential, dt=0.01)
        return jnp.angle(jaxmt.evaluate(basis, u[-1], 8.0))

    close(jax.jit(jax.grad(phase))(0.0), -0.5, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("height", [np.inf, 1e30])
def test_an_infinite_wall_reflects(height, single):
    basis = MalmquistTakenaka(256, 6j)
    coeffs = jaxmt.expand(basis, lambda x: jnp.exp(-((x - 4) ** 2) / 2 - 3j * x))

    def potential(t, x):
        return jnp.where(x < 0, height, 0)

    u = jaxmt.schrodinger(basis, coeffs, [0, 2.5], potential=potential, dt=5e-4)
    masses = abs(jaxmt.synthesize(basis, u[-1])) ** 2 * jaxmt.weights(basis)
    assert masses[jaxmt.nodes(basis) < 0].sum() < 1e-3 * masses.sum()
