"""Time stepping in several dimensions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close
from planes import X, Y, gaussian, lump, on_grid, plane

import jaxmt
from jaxmt import AccuracyWarning, FourierLaguerre, Hermite

DIFFUSIVITY = np.array([[0.5, 0.2], [0.2, 0.1]])


def heat(bases, strength=1.0):
    (a, b), (_, c) = DIFFUSIVITY.tolist()

    def symbol(xi, eta):
        return -strength * (a * xi**2 + 2 * b * xi * eta + c * eta**2)

    return on_grid(bases, jaxmt.evolve(bases, jaxmt.expand(bases, gaussian), [0, 1], symbol=symbol))


def exact_heat(strength=1.0):
    spread = jnp.eye(2) + 4 * strength * DIFFUSIVITY
    (a, b), (_, c) = jnp.linalg.inv(spread)
    return jnp.exp(-(a * X * X + 2 * b * X * Y + c * Y * Y)) / jnp.linalg.det(spread) ** 0.5


@pytest.mark.parametrize("real", [True, variant(False)])
def test_anisotropic_heat_flow(real):
    close(heat(plane(real=real))[1], exact_heat(), 1e-9)


@pytest.mark.slow
def test_heat_flow_and_its_gradient_in_single_precision(single):
    values, slopes = jax.jit(lambda s: jax.jvp(lambda s: heat(plane(), s)[1], [s], [s]))(1.0)
    close([values, slopes], jax.jvp(exact_heat, [1.0], [1.0]), 5e-6)


def moving_lump(bases, time, dt):
    """uₜ + (u²)ₓ + uₓₓₓ − ∂ₓ⁻¹u_yy = 0."""

    def nonlinear(t, u):
        return -jaxmt.differentiate(bases, jaxmt.multiply(bases, u, u), (1, 0))

    def symbol(xi, eta):
        return 1j * (xi**3 + eta**2 / xi)

    start = jaxmt.expand(bases, lambda x, y: lump(x + time / 2, y))
    return jaxmt.evolve(bases, start, [0, time], symbol=symbol, nonlinear=nonlinear, dt=dt)[1]


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, variant(False)])
def test_a_moving_lump(double):
    """Its symbol is singular, so the error falls only like a power of the reach of the nodes."""
    with jax.enable_x64(double):
        bases = plane(lam=8j)
        close(on_grid(bases, moving_lump(bases, 1.0, 0.01)) / 4, lump(X - 0.5, Y) / 4, 5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("nonlinear", [None, lambda t, u: -u / 10], ids=["linear", "nonlinear"])
def test_a_wave_that_leaves_the_nodes_warns(nonlinear):
    bases = plane(32)
    options = {"symbol": lambda xi, eta: 1j * xi, "nonlinear": nonlinear, "dt": 1.0}
    start = jaxmt.expand(bases, gaussian)
    jaxmt.evolve(bases, start, [0, 1], **options)
    with pytest.warns(AccuracyWarning, match="`evolve` is not resolved"):
        jaxmt.evolve(bases, start, [0, 20], **options)


def coherent(t, x, y):
    """In the trap (x² + y²)/2, its centre goes round an ellipse."""
    q, p = (jnp.cos(t), 0.5 * jnp.sin(t)), (-jnp.sin(t), 0.5 * jnp.cos(t))
    phase = p[0] * (x - q[0] / 2) + p[1] * (y - q[1] / 2) - t
    return gaussian(x - q[0], y - q[1]) ** 0.5 * jnp.exp(1j * phase)


def trap(t, x, y):
    return (x * x + y * y) / 2


@pytest.mark.slow_except("double")
@pytest.mark.parametrize(
    ("build", "double", "tolerance"),
    [
        (lambda: plane(real=False), True, 1e-7),
        (lambda: plane(real=False), False, 5e-5),
        variant(lambda: (Hermite(24, 1j), FourierLaguerre(64, 0.0, 4j)), True, 1e-6),
    ],
    ids=["double", "single", "other families"],
)
def test_a_coherent_state_in_a_trap(build, double, tolerance):
    with jax.enable_x64(double):
        bases = build()
        start = jaxmt.expand(bases, lambda x, y: coherent(0.0, x, y))
        u = jaxmt.schrodinger(bases, start, [0, 1], potential=trap, dt=0.04)
        close(on_grid(bases, u[1]), coherent(1.0, X, Y), tolerance)
        close((abs(u[1]) ** 2).sum(), (abs(start) ** 2).sum(), 1e-12 if double else 5e-5)


@pytest.mark.slow
def test_a_real_start_in_space_with_a_force_that_depends_on_time():
    bases, eps = (Hermite(20, 1j, real=True),) * 3, 0.8
    start = jaxmt.expand(bases, lambda *point: gaussian(*point) ** (0.5 / eps))

    def mean_of_z(force):
        def potential(t, x, y, z):
            return (x * x + y * y + z * z) / 2 - force * t * z

        u = jaxmt.schrodinger(bases, start, [0, 1], potential=potential, dt=0.05, eps=eps)[1]
        density = abs(jaxmt.synthesize(bases, u.real) + 1j * jaxmt.synthesize(bases, u.imag)) ** 2
        density *= jaxmt.weights(bases)
        return (density * jaxmt.nodes(bases)[2]).sum() / density.sum()

    # By Ehrenfest's theorem, z″ + z = force·t.
    close(jax.jit(jax.value_and_grad(mean_of_z))(1.0), 1 - np.sin(1), 1e-7)
