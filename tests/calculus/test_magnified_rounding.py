"""High derivatives and high moments, in single precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close, gaussian
from planes import plane

import jaxmt
from jaxmt import FourierLaguerre, Hermite, MalmquistTakenaka, MultiPole

pytestmark = pytest.mark.usefixtures("single")


def real(size, lam=3j):
    return MalmquistTakenaka(size, lam, real=True)


@pytest.mark.slow_except("512")
@pytest.mark.parametrize("size", [128, 512, 5120])
def test_a_larger_size_gives_no_worse_a_fourth_derivative(size):
    @jax.jit
    def fourth_derivatives(basis):
        coeffs = jaxmt.expand(basis, lambda x: np.float32([[1], [1e-20], [1e20]]) * gaussian(x))
        by_symbol = jaxmt.evaluate(*jaxmt.fractional_laplacian(basis, coeffs[0], 2), 0.0)
        by_order = jaxmt.evaluate(basis, coeffs, 0.0, order=4) * np.float32([1, 1e20, 1e-20])
        return jnp.append(by_order, by_symbol)

    close(fourth_derivatives(real(size)), 12, 5e-3)


@pytest.mark.slow
def test_the_same_by_other_ways_to_the_coefficients():
    for basis in (
        real(512, 50 + 3j),
        MalmquistTakenaka(513, 3j),
        FourierLaguerre(512, 0.0, 3j, real=True),
        MultiPole(512, [3j, 1 + 2j], real=True),
    ):
        center = np.ravel(basis.center)[0]
        coeffs = jaxmt.expand(basis, lambda x, center=center: gaussian(x - center))
        close(jaxmt.evaluate(basis, coeffs, center, order=4), 12, 1e-2)
    coeffs = jaxmt.from_spectrum(real(512), lambda xi: gaussian(xi / 2) / 2**0.5)
    close(jaxmt.evaluate(real(512), coeffs, 0.0, order=4), 12, 5e-3)
    bases = real(512), real(256)
    coeffs = jaxmt.expand(bases, lambda x, y: gaussian(x) * gaussian(y))
    close(jaxmt.evaluate(bases, coeffs, (0, 0), order=(4, 2)), -24, 5e-2)


def test_only_rounding_is_dropped():
    basis = real(32768, 1j)
    kink = jaxmt.expand(basis, lambda x: jnp.exp(-abs(x)))
    close(kink, jaxmt.analyze(basis, jnp.exp(-abs(jaxmt.nodes(basis)))), 1e-9)

    def height(a):  # A feature that is not there yet still has its derivative.
        coeffs = jaxmt.expand(real(512), lambda x: gaussian(x) + a * gaussian(10 * x))
        return jaxmt.evaluate(real(512), coeffs, 0.0)

    close(jax.grad(height)(0.0), 1, 1e-5)


def test_a_small_last_term_of_an_exact_series_is_no_noise():
    basis = Hermite(64, real=True)
    coeffs = jaxmt.expand(basis, lambda x: (1 - x**4 / 150) * gaussian(x) ** 0.5)
    close(jaxmt.roots(basis, coeffs, 2), 150**0.25 * np.array([-1, 1]), 1e-3)


def normal(width, x):
    return gaussian(x / width / 2**0.5) / width / np.sqrt(2 * np.pi)


@pytest.mark.slow_except("MT")
@pytest.mark.parametrize(
    "build",
    [
        lambda: real(128, 4j),
        lambda: real(1280, 1 + 4j),
        lambda: Hermite(64, real=True),
        variant(lambda: MalmquistTakenaka(128, 4j)),
        variant(lambda: FourierLaguerre(128, 0.0, 4j, real=True)),
    ],
    ids=["MT", "large", "Hermite", "complex", "FL"],
)
def test_the_moments_of_a_normal_density(build):
    powers = np.array([1, 2, 4])

    def moments(width):
        u = jaxmt.expand(basis, lambda x: normal(width, x))
        return jaxmt.integrate(
            basis, jaxmt.pointwise(basis, lambda x, u: x ** powers[:, None] * u, u)
        ).real

    basis = build()
    values, forward, reverse = jax.jit(
        lambda w: [f(w) for f in (moments, jax.jacfwd(moments), jax.jacrev(moments))]
    )(1.0)
    close(values, [0, 1, 3], 1e-3)
    close([forward, reverse], [[0, 2, 12]] * 2, 1e-2)


@pytest.mark.slow
def test_a_moment_on_the_plane():
    def moment(width):
        u = jaxmt.expand(bases, lambda x, y: normal(width, x) * normal(width, y))
        return jaxmt.integrate(bases, jaxmt.pointwise(bases, lambda x, y, u: (x * y) ** 2 * u, u))

    bases = plane(96)
    close(jax.jit(jax.value_and_grad(moment))(1.0), [1, 4], 2e-3)


def test_a_bounded_factor_keeps_its_derivatives_where_the_series_is_nothing():
    def product(u):
        return jaxmt.pointwise(basis, lambda x, u: (1 + jnp.tanh(x - 12)) * u, u)

    basis = real(128, 4j)
    u, far = (jaxmt.expand(basis, lambda x, c=c: gaussian((x - c) / 1.5)) for c in (0, 12))
    close(*jax.jit(lambda u: (jax.jvp(product, (u,), (far,))[1], product(far)))(u), 1e-6)
