import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close, gaussian, lorentzian, random

import jaxmt
from jaxmt.approximation.host_transform import HostTransform
from jaxmt.approximation.host_transform import evaluate as on_host


@pytest.mark.slow_except("far")
@pytest.mark.parametrize(
    ("shape", "center", "width", "limit"),
    [
        (gaussian, 1580, 2, 128),
        (gaussian, 0, 1e-14, 128),
        (lorentzian, 1580, 2, 32),
        (lorentzian, 3e-13, 1e-14, 32),
        (lambda t: gaussian(t) * jnp.cos(10 * t), 0, 1, 512),
        (lambda t: jnp.stack([gaussian(t) * jnp.exp(2j * t), 1e-9 * lorentzian(t)]), 1, 1, 256),
        (lambda t: gaussian(t) + gaussian(t - 40), 0, 1, 1024),
    ],
    ids=[
        "far",
        "narrow",
        "far Lorentzian",
        "narrow Lorentzian",
        "packet",
        "complex batch",
        "two peaks",
    ],
)
def test_approximate(shape, center, width, limit, rng):
    def f(x):
        return shape((x - center) / width)

    basis, coeffs = jaxmt.approximate(f, tol=1e-12)
    x = center + width * rng.uniform(-5, 45, 500)
    exact = np.asarray(f(x))
    assert basis.size <= limit
    assert basis.real == np.isrealobj(exact)
    close((jaxmt.evaluate(basis, coeffs, x) - exact) / abs(exact).max(-1, keepdims=True), 0, 1e-12)


def test_single_precision_and_a_hint(single):
    basis, coeffs = jaxmt.approximate(lambda x: gaussian(x - 3), near=3.0)
    close(jaxmt.evaluate(basis, coeffs, [3, 4]), [1, np.exp(-1)], 1e-5)


@pytest.mark.slow
def test_the_zero_function():
    basis, coeffs = jaxmt.approximate(jnp.zeros_like)
    close(coeffs, np.zeros(basis.size), 0)


@pytest.mark.slow_except("tanh-*", "gaussian-*")
@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (jnp.tanh, {}, "does not decay.*accuracy reached"),
        (lambda x: jnp.sin(x) * lorentzian(x), {"max_size": 1024}, r"too slowly.*reached was \d"),
        (gaussian, {"tol": 1e-18, "max_size": 256}, "rounding"),
        (gaussian, {"tol": 0}, "`tol` must"),
        (lambda x: jnp.sqrt(x) * gaussian(x), {}, "nan at x = -"),
    ],
)
def test_approximate_says_why_it_fails(f, options, message):
    with pytest.raises(ValueError, match=message):
        jaxmt.approximate(f, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "limit"), [(300, 640), (1e4, 4096), (1e-3, 1280)])
def test_two_scales(ratio, limit, rng):
    def f(x):
        return x * lorentzian(x) + x / ratio * lorentzian(x / ratio)

    basis, coeffs = jaxmt.approximate(f)
    x = rng.normal(size=500) * ratio ** rng.uniform(size=500)
    assert basis.size <= limit
    close(jaxmt.evaluate(basis, coeffs, x), f(x), 1e-12)


@pytest.mark.slow
def test_a_faint_notch_that_was_sampled_is_not_passed_over(single):
    def f(x):
        return (1 - 0.9 * gaussian((x - 60) / 0.03)) * lorentzian(x)

    x = np.append(np.linspace(59.9, 60.1, 101), np.linspace(-3, 3, 101)).astype(np.float32)
    close(jaxmt.evaluate(*jaxmt.approximate(f, tol=1e-5), x), f(x), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "tol"), [(lambda x: lorentzian(x - 3.3), 1e-4), (lambda x: gaussian(x - 3.3), 1e-10)]
)
def test_spare_modes_hold_derivatives_and_the_square(f, tol):
    (basis, coeffs), x = jaxmt.approximate(f, tol=tol), np.linspace(0, 6, 61)
    close(jaxmt.evaluate(basis, jaxmt.multiply(basis, coeffs, coeffs), x), f(x) ** 2, 4 * tol)
    for order in (1, 2):
        projected = jaxmt.evaluate(basis, jaxmt.differentiate(basis, coeffs, order), x)
        close(projected, jaxmt.evaluate(basis, coeffs, x, order=order), 1e-12)
    close(projected, jax.vmap(jax.grad(jax.grad(f)))(x), 1e3 * tol)


@pytest.mark.slow_except("kink")
@pytest.mark.parametrize(
    ("f", "tol", "limit", "double"),
    [
        variant(lambda x: gaussian(x + 50) + gaussian(x - 50), 1e-10, 250, True),
        (lambda x: jnp.exp(-abs(x - 0.3)), 1e-6, 600, True),
        variant(lambda x: (1 + x**2) ** -0.65, 1e-9, 500, True),
        variant(lambda x: x * lorentzian(x) + x / 300 * lorentzian(x / 300), 1e-10, 64, True),
        (lambda x: jnp.stack([jnp.exp(-abs(x)), 1e-9 * (1 - 1j * x) ** -0.7]), 1e-4, 600, False),
    ],
    ids=["far apart", "kink", "slow tail", "two scales", "complex batch in single precision"],
)
def test_it_places_poles(f, tol, limit, double, rng):
    x = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-10, 12, 20_000)
    with jax.enable_x64(double):
        x = jnp.asarray(x + rng.choice([-50, 0, 0.3, 50], 20_000))
        basis, coeffs = jaxmt.approximate(f, tol=tol, max_poles=64)
        peak = abs(f(x)).max(-1, keepdims=True)
        close((jaxmt.evaluate(basis, coeffs, x) - f(x)) / peak, 0, tol)
    assert basis.size <= limit
    assert 1 < len(basis.lam) <= 64
    assert not coeffs[..., -2 * len(basis.lam) :].any()


def test_one_pole_is_kept_where_it_is_as_good():
    basis, _ = jaxmt.approximate(lambda x: lorentzian(x - 3), max_poles=8)
    assert isinstance(basis, jaxmt.MalmquistTakenaka)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "helps"), [(lambda x: jnp.exp(-abs(x)), True), (lambda x: (x > 0) * gaussian(x), False)]
)
def test_a_refusal_advises_more_poles_only_where_they_help(f, helps):
    with pytest.raises(ValueError, match="too slowly") as refusal:
        jaxmt.approximate(f, tol=1e-6, max_size=256)
    assert ("max_poles=64" in str(refusal.value)) == helps


@pytest.mark.slow_except("True-1")
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("real", [True, False])
def test_the_transform_on_the_host_is_that_of_the_basis(real, count, rng):
    poles = np.array([1 + 2j, 50 + 1e-6j, -3 + 40j])[:count]
    basis = jaxmt.MultiPole(18, poles, real=real)
    transform, coeffs = HostTransform(basis), random(rng, (2, 18), real)
    values = np.asarray(jaxmt.synthesize(basis, coeffs))
    np.testing.assert_allclose(transform.x, jaxmt.nodes(basis), rtol=1e-13)
    np.testing.assert_allclose(transform.synthesize(coeffs), values, rtol=1e-9)
    np.testing.assert_allclose(on_host(basis, coeffs, transform.x), values, rtol=1e-6)
    np.testing.assert_allclose(transform.analyze(values), coeffs, atol=1e-11)
