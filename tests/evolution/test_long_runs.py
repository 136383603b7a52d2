"""Many short steps in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close, coherent_state, lorentzian
from planes import gaussian, plane

import jaxmt
from jaxmt.evolution import splitting, stepping

pytestmark = pytest.mark.usefixtures("single")
X = np.linspace(-5, 5, 41)


@pytest.mark.parametrize("dt", [5e-4, variant(5e-5)])
def test_a_standing_soliton_of_benjamin_and_ono(dt):
    basis = jaxmt.MalmquistTakenaka(48, 1.6j, real=True)

    def advection(t, u):
        return -0.5 * jaxmt.differentiate(basis, jaxmt.multiply(basis, u, u))

    def last(start):
        options = {"symbol": lambda xi: 1j * xi * (abs(xi) + 1), "nonlinear": advection, "dt": dt}
        return jaxmt.evolve(basis, start, [0, 100], **options)[-1]

    u = jax.jit(last)(jaxmt.expand(basis, lambda x: 4 * lorentzian(x)))
    close(jaxmt.evaluate(basis, u, X) / 4, lorentzian(X), 5e-5)


@pytest.mark.slow_except("1")
@pytest.mark.parametrize("dimensions", [1, 2])
def test_steps_that_are_each_below_the_rounding_still_add_up(dimensions):
    basis = plane(2)[0] if dimensions == 1 else plane(2)

    def last(rate):
        options = {"symbol": lambda *xi: -rate, "nonlinear": lambda t, u: -rate * u, "dt": 1e-6}
        return jaxmt.evolve(basis, jnp.ones((2,) * dimensions), [0, 1], **options)[-1]

    close(jax.jit(last)(0.01), np.exp(-0.02), 5e-7)


def trap(t, *point):
    return sum(x * x for x in point) / 2


@pytest.mark.slow
@pytest.mark.parametrize("is_rescaled", [True, False])
def test_a_coherent_state_keeps_its_norm_and_its_shape(is_rescaled, monkeypatch):
    if not is_rescaled:
        monkeypatch.setattr(splitting, "with_norm_of", lambda start, states, dimensions: states)
    basis, end = jaxmt.MalmquistTakenaka(96, 3j), 500 if is_rescaled else 499
    start = jaxmt.expand(basis, coherent_state(0, 1.0))
    run = jax.jit(lambda c: jaxmt.schrodinger(basis, c, [0, end], potential=trap, dt=0.005)[-1])
    u = run(start)
    close((abs(u) ** 2).sum(), 1, 1e-6 if is_rescaled else 2e-4)
    close(jaxmt.evaluate(basis, u, X), coherent_state(end, 1.0)(X), 3e-4)


@pytest.mark.slow
def test_the_ground_state_of_a_trap_on_the_plane_stays():
    bases = (jaxmt.Hermite(8),) * 2
    start = jaxmt.expand(bases, lambda x, y: gaussian(x, y) ** 0.5 / np.sqrt(np.pi))
    u = jax.jit(lambda c: jaxmt.schrodinger(bases, c, [0, 200], potential=trap, dt=0.005))(start)
    close(u[-1], np.exp(-200j) * start, 2e-4)
    close((abs(u[-1]) ** 2).sum(), 1, 1e-6)


def decay(times, dt):
    basis = jaxmt.MalmquistTakenaka(2, real=True)
    return jaxmt.evolve(basis, [1, 2], times, symbol=lambda xi: 0, nonlinear=lambda t, u: -u, dt=dt)


def test_eager_calls_with_nearby_numbers_of_steps_share_a_program(accelerator, monkeypatch):
    traces, march = [], stepping.march
    monkeypatch.setattr(stepping, "march", lambda *args: traces.append(1) or march(*args))
    for steps in (70, 71, 100):
        close(decay([0, 1], 1 / steps)[-1], np.array([1, 2]) / np.e, 1e-6)
    assert len(traces) == 1


def test_a_single_time_without_jit(accelerator):
    basis = jaxmt.MalmquistTakenaka(2)
    with jax.disable_jit():
        close(decay([0.0], 0.1), [[1, 2]], 0)
        close(jaxmt.schrodinger(basis, [1, 2], [0.0], potential=trap, dt=0.1), [[1, 2]], 0)
