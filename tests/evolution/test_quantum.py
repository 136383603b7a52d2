import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close, coherent_state, random

import jaxmt
from jaxmt import MalmquistTakenaka

X = np.linspace(-8, 8, 33)
BASIS = MalmquistTakenaka(256, 4j)


def harmonic(t, x):
    return x**2 / 2


def test_coherent_state_fourth_order_and_norm(rng):
    start = jaxmt.expand(BASIS, coherent_state(0))
    run = jax.jit(
        lambda c, dt: jaxmt.schrodinger(BASIS, c, [0, 0, 0.7, 2], potential=harmonic, dt=dt)
    )

    def error(dt):
        exact = [coherent_state(t)(X) for t in (0, 0, 0.7, 2)]
        return abs(jaxmt.evaluate(BASIS, run(start, dt), X) - np.array(exact)).max()

    assert error(2e-3) < 1e-8
    close(np.log2(error(0.05) / error(0.025)), 4, 0.15)
    rough = random(rng, 256)
    close(np.linalg.norm(run(rough, 2e-4), axis=-1) / np.linalg.norm(rough), 1, 1e-10)


@pytest.mark.slow
def test_time_dependent_potential_with_eps_and_a_real_basis():
    """A uniform force F(t) = t moves the centre by t³/6, whatever ε is."""
    basis, eps = BASIS.replace(real=True), 0.5
    start = jaxmt.expand(basis, lambda x: np.exp(-(x**2) / 2))
    u = jaxmt.schrodinger(basis, start, [0, 1], potential=lambda t, x: -t * x, dt=5e-3, eps=eps)
    spread = 1 + 1j * eps
    exact = np.exp(-((X - 1 / 6) ** 2) / (2 * spread) + 1j * (X / 2 - 1 / 40) / eps) / np.sqrt(
        spread
    )
    close(jaxmt.evaluate(BASIS, u[-1], X), exact, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("basis", [jaxmt.Hermite(32), jaxmt.FourierLaguerre(64, 0, 3j)])
def test_other_families(basis):
    u = jaxmt.schrodinger(
        basis, jaxmt.expand(basis, coherent_state(0, 0.5)), [0, 0.1], potential=harmonic, dt=0.02
    )
    close(jaxmt.evaluate(basis, u[-1], X), coherent_state(0.1, 0.5)(X), 1e-6)


@pytest.mark.slow
def test_norm_is_kept_on_a_grid_with_more_nodes_than_modes(rng):
    for basis in (
        jaxmt.FourierLaguerre(8, -0.95),
        jaxmt.PaleyWiener(8, lambda xi: (1 - xi**2) ** -0.5, (-1, 1)),
    ):
        u = jaxmt.schrodinger(basis, random(rng, 8), [0, 1], potential=harmonic, dt=0.25)
        close(np.diff(np.linalg.norm(u, axis=-1)), 0, 1e-11)


@pytest.mark.slow
def test_a_large_size_in_single_precision(single):
    basis = MalmquistTakenaka(65536, 64j)
    u = jaxmt.schrodinger(
        basis, jaxmt.expand(basis, coherent_state(0)), [0, 0.04], potential=harmonic, dt=0.02
    )
    assert u.dtype == np.complex64
    close(jaxmt.evaluate(basis, u[-1], X), coherent_state(0.04)(X), 5e-5)


@pytest.mark.slow
def test_gradient_and_its_memory_for_any_number_of_steps():
    """⟨x⟩(t) = 2·cos(√k·t) for any λ, and in proportion to the square of the amplitude."""

    def mean_position(basis, amplitude, k, dt):
        start = amplitude * jaxmt.expand(basis, coherent_state(0))
        u = jaxmt.schrodinger(basis, start, [0, 1], potential=lambda t, x: k * x**2 / 2, dt=dt)
        values = jaxmt.synthesize(basis, u[-1])
        return ((values * values.conj()).real * jaxmt.nodes(basis) * jaxmt.weights(basis)).sum()

    program = jax.jit(jax.grad(mean_position, (0, 1, 2))).lower(BASIS, 1.0, 1.0, 1e-4).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50e6
    close(jax.tree.leaves(program(BASIS, 1.0, 1.0, 4e-3)), [0, 0, 4 * np.cos(1), -np.sin(1)], 1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [1, 0]}, "backwards"),
        ({"dt": -1}, "`dt` must be positive"),
        ({"eps": 0}, "`eps` must be positive"),
        ({"potential": lambda t, x: 1j * x}, "keep the norm"),
        ({"potential": lambda t, x: -jnp.cosh(9 * x)}, "`potential` is -inf at x"),
        ({"potential": np.ones(256)}, "must be a function"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmt.schrodinger(
            BASIS, np.ones(256), **{"times": [0, 1], "potential": harmonic, "dt": 0.1} | changes
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis",
    [jaxmt.FourierLaguerre(64, 0, 4j), variant(MalmquistTakenaka(64, 4j))],
    ids=["FL", "MT"],
)
def test_a_constant_in_the_potential_is_only_a_phase(basis):
    start = jaxmt.expand(basis, coherent_state(0, 1.0)) * np.array([[1], [0]])
    for level in np.array([[0.0], [150.0], [-1e4]]):
        u = jaxmt.schrodinger(
            basis, start, [0, 1], potential=lambda t, x, level=level: x**2 / 2 + level, dt=0.05
        )
        exact = np.exp(-1j * level) * coherent_state(1, 1.0)(X)
        close(jaxmt.evaluate(basis, u[-1], X), [exact, 0 * exact], 5e-5)
