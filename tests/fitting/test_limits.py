"""Fits at the ends of what the model or the precision can hold."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close, random

import jaxmt
from jaxmt import AccuracyWarning, FourierLaguerre, MalmquistTakenaka, MultiPole

W, LEARN = np.logspace(-2, 3, 100), ("scale", "alpha")


def line(x, center, width):
    return 1 / (1 + ((x - center) / width) ** 2)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("real", [True, False])
def test_a_fit_that_stops_at_a_bound_has_not_converged(real, double):
    y = (1 - 1j * W) ** -0.4
    with jax.enable_x64(double), pytest.warns(AccuracyWarning, match="-1 < alpha.*β > ½"):
        basis = FourierLaguerre(1 + real, lam=1j, real=real)
        result = jaxmt.fit(basis, W, y.real if real else y, learn=LEARN)
    assert not result.converged and np.isfinite(result.coeffs).all()


@pytest.mark.filterwarnings("ignore:.*weight off the data")
@pytest.mark.parametrize("real", [True, False])
def test_alpha_does_not_stick_to_a_bound_that_it_passes_near(real, rng):
    """The table ends near the width of each line, so the first steps in α are far too long."""
    w = np.geomspace(0.01, 100, 80)
    for beta, width in zip(np.linspace(0.6, 0.9, 12), np.geomspace(200, 30, 12), strict=True):
        y = np.exp(1j * rng.uniform(0, 6)) * (1 + 1j * w / width) ** -beta
        result = jaxmt.fit(
            FourierLaguerre(1 + real, real=real), w, y.real if real else y, learn=LEARN
        )
        assert result.converged
        close(result.basis.alpha, 2 * beta - 2, 1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_complex_line_with_a_real_height(sign, rng):
    y = 3 + 2 * (1 + sign * 1j * W / 3) ** -0.7 + 1e-3 * random(rng, 100)
    options = {"learn": LEARN, "phase": False, "background": 0, "errors": True}
    result = jaxmt.fit(FourierLaguerre(1), W, y, **options)
    lines = result.lines()
    assert result.converged and result.basis.scale * sign < 0
    close(lines["phase"], 0, 1e-15)
    for name, exact in {"half_width": 3, "height": 2, "alpha": -0.6}.items():
        assert abs(lines[name] - exact) < 4 * lines[f"{name}_error"] < 0.02


@pytest.mark.filterwarnings("ignore:.*weight off the data")
@pytest.mark.parametrize("phase", [True, False])
def test_relaxations_anywhere_in_seven_decades_need_no_guess(phase, single, rng):
    w = np.geomspace(1e3, 1e10, 71)
    for rate in np.geomspace(1e4, 1e9, 12) * np.tile([1, -1], 6):
        beta = rng.uniform(0.6, 0.95)
        y = 3.5 + 60 * (1 - 1j * w / rate) ** -beta + 0.1 * random(rng, 71)
        result = jaxmt.fit(FourierLaguerre(1), w, y, learn=LEARN, phase=phase, background=0)
        assert result.converged
        close([result.basis.scale / rate, 1 + result.basis.alpha / 2], [1, beta], 0.03)


@pytest.mark.slow
def test_a_batch_of_responses_in_either_sign_convention(single):
    beta, sign = np.linspace(0.31, 0.95, 16), np.tile([1, -1], 8)
    rows = (1 - 1j * sign[:, None] * W) ** -beta[:, None]
    result = jax.vmap(lambda y: jaxmt.fit(FourierLaguerre(1, lam=1j), W, y, learn=LEARN))(rows)
    valid = beta > 0.5
    assert (result.converged == valid).all()
    close(result.basis.scale[valid], sign[valid], 1e-4)
    close(result.lines()["alpha"][valid, 0], 2 * beta[valid] - 2, 1e-4)


def test_a_single_complex_line_has_a_table_and_a_plot(rng):
    y = 2 * (1 + 1j * W / 3) ** -0.7 + 1e-3 * (rng.normal(size=100) + 1j * rng.normal(size=100))
    result = jaxmt.fit(FourierLaguerre(1, lam=1j), W, y, learn=LEARN, errors=True)
    lines = result.lines()
    for name, exact in {"half_width": 3, "height": 2, "alpha": -0.6}.items():
        assert abs(lines[name] - exact) < 4 * lines[f"{name}_error"] < 0.02
    assert "half_width" in str(result) and "NOT" not in str(result)
    assert jaxmt.plot(result) is not None


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0, 1e-9], ids=["lines", "any basis"])
def test_a_traced_fit_far_from_the_origin(smoothing, single, rng):
    x = np.linspace(1000, 1100, 401)
    y = line(x, 1030, 3) + 0.5 * line(x, 1042, 5) + 0.01 * rng.normal(size=401)
    two = MultiPole(4, [1j, 1j], real=True)
    run = jax.jit(lambda x: jaxmt.fit(two, x, y, smoothing=smoothing))
    near = run(x - 1000)
    for shift in (2e5, 1e6):
        far = run(x + shift)
        assert far.converged
        close(far.basis.scale, near.basis.scale, 2e-3)


@pytest.mark.parametrize("phase", [True, False])
def test_a_narrow_line_that_its_neighbours_confirm(phase, rng):
    x, start = np.linspace(-5, 5, 21), MalmquistTakenaka(2, real=True)
    for noise in (0, 1e-4):
        result = jaxmt.fit(start, x, line(x, 0.1, 0.2) + noise * rng.normal(size=21), phase=phase)
        assert result.converged
        close(result.basis.lam, 0.1 + 0.2j, 1e-9 + 20 * noise)


def test_the_printout_says_when_the_residual_is_not_noise(rng):
    x, start = np.linspace(-9, 9, 300), MalmquistTakenaka(2, real=True)
    noise = 0.01 * rng.normal(size=300)
    assert "NOT noise" in str(jaxmt.fit(start, x, line(x, 0, 1) + 0.3 * line(x, 4, 1) + noise))
    assert "NOT" not in str(jaxmt.fit(start, x, line(x, 0, 1) + noise))
    assert "NOT" not in str(jaxmt.fit(start, x, line(x, 0, 1)))


def test_a_state_dict_whose_leaves_became_arrays():
    x = np.linspace(-9, 9, 50)
    y = 0.3 + line(x, 1, 2)[:, None] * np.array([1, 2])
    result = jaxmt.fit(MalmquistTakenaka(2, real=True), x, y, background=0, axis=0)
    state = jax.tree.map(jnp.asarray, flax.serialization.to_state_dict(result))
    restored = flax.serialization.from_state_dict(result, state)
    close(jax.jit(lambda fit: fit.predict(x))(restored), y, 1e-9)
    inside = jax.jit(lambda state: flax.serialization.from_state_dict(result, state).predict(x))
    close(inside(state), y, 1e-9)
