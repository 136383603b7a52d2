"""A formula that overflows at the outer nodes has the derivatives of the function that it means."""

import chex
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import variant
from oracles import close
from planes import plane

import jaxmt
from jaxmt.backend.overflow import call_safely

pytestmark = pytest.mark.usefixtures("single")


def line():
    return jaxmt.MalmquistTakenaka(64, 3j, real=True)


def sech(x):
    return 1 / jnp.cosh(x)


SHAPES = {  # each in the functions of `m`, which is JAX or mpmath
    "sech": lambda m, z: 1 / m.cosh(z),
    "its square": lambda m, z: m.cosh(z) ** -2,
    "a product below": lambda m, z: 1 / (m.cosh(z) * m.cosh(z / 2)),
    "a fractional power": lambda m, z: m.cosh(z) ** -1.5,
    "a root of an underflow": lambda m, z: m.sqrt(m.exp(-z * z)),
    "exponentials": lambda m, z: 2 / (m.exp(z) + m.exp(-z)),
    "Fermi": lambda m, z: 1 / (1 + m.exp(z * z)),
    "Gumbel": lambda m, z: m.exp(-z - m.exp(-z)),
    "a high power": lambda m, z: 1 / (1 + z * z) ** 20,
    "complex": lambda m, z: (m.exp(0.5j * z) / m.cosh(z)).real,
}


@pytest.mark.slow_except("sech", "Gumbel")
@pytest.mark.parametrize("name", SHAPES)
def test_every_mode_and_order_at_every_width(name):
    """The widths put a node at each stage of the overflow. An area is linear in the width."""

    def area(width):
        coeffs = jaxmt.expand(basis, lambda x: SHAPES[name](jnp, x / width))
        return jaxmt.integrate(basis, coeffs)

    def derivatives(width):
        first = [way(area) for way in (jax.grad, jax.jacfwd)]
        second = [way(slope) for way in (jax.grad, jax.jacfwd) for slope in first]
        return [f(width) for f in first], [f(width) for f in second]

    basis = jaxmt.MalmquistTakenaka(256, 3j, real=True)
    exact = float(mp.quad(lambda z: SHAPES[name](mp, z), np.linspace(-40, 40, 41)))
    first, second = jax.jit(jax.vmap(derivatives))(jnp.linspace(0.7, 1.4, 200))
    close(first, exact, 2e-5)
    close(second, 0, 1e-3)


class TestRows(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_each_has_its_own_height_and_width(self):
        def areas(heights, widths):
            coeffs = jaxmt.expand(line(), lambda x: heights / jnp.cosh(x / widths))
            return jaxmt.integrate(line(), coeffs).sum()

        heights, widths = np.float32([[0], [2], [1e30]]), np.float32([[1], [0.6], [1.5]])
        by_heights, by_widths = self.variant(jax.grad(areas, (0, 1)))(heights, widths)
        np.testing.assert_allclose(by_heights, np.pi * widths, 1e-4)
        np.testing.assert_allclose(by_widths[:2], np.pi * heights[:2], 1e-4)


@given(st.floats(-25, 25), st.floats(0.2, 3))
def test_nothing_changes_where_nothing_overflows(exponent, width):
    def formula(p, x):
        return p[0] * jnp.exp(-abs(x / p[1])) * jnp.log(jnp.cosh(x)) / (1 + (x / p[1]) ** 2)

    p, x = jnp.array([10**exponent, width]), jnp.linspace(-3, 3, 7)
    safe = jax.jacfwd(lambda p: call_safely(lambda x: formula(p, x), x))(p)
    np.testing.assert_allclose(safe, jax.jacfwd(formula)(p, x), 1e-6)


def test_a_true_nan_or_infinity_stays_in_sight():
    def slope(formula):
        return jax.grad(lambda a: jaxmt.expand(line(), lambda x: formula(a, x))[0])

    assert np.isnan(jax.jit(slope(lambda a, x: sech(x / a)))(np.nan))
    assert np.isinf(jax.jit(slope(lambda a, x: jnp.sqrt(a) * sech(x)))(0.0))


def test_a_formula_may_still_use_numpy_and_branch_under_a_bare_gradient():
    def area(height):
        def formula(x):
            return height * np.exp(-np.square(x)) if height > 0 else 0 * x

        return jaxmt.integrate(line(), jaxmt.expand(line(), formula))

    close(jax.grad(area)(1.0), np.sqrt(np.pi), 1e-5)


def _of_pointwise(w):
    u = jaxmt.expand(line(), lambda x: jnp.exp(-x * x))
    return jaxmt.integrate(line(), jaxmt.pointwise(line(), lambda x, u: u + sech(x / w), u))


def _of_from_spectrum(w):
    coeffs = jaxmt.from_spectrum(line(), lambda xi: sech(4 * xi / w))
    return jaxmt.evaluate(line(), coeffs, 0.0) * 4 * np.sqrt(2 * np.pi)


def _of_apply_symbol(w):
    basis = jaxmt.MalmquistTakenaka(256, 3j, real=True)
    u = jaxmt.expand(basis, lambda x: jnp.exp(-x * x))
    return jaxmt.evaluate(basis, jaxmt.apply_symbol(basis, u, lambda xi: sech(xi / w)), 0.0)


def _of_solve(w):
    result = jaxmt.solve(line(), lambda x, u, ux, uxx: uxx - u + sech(x / w))
    return jaxmt.integrate(line(), result.coeffs)


def _of_the_plane(w):
    return jaxmt.integrate(
        plane(), jaxmt.expand(plane(), lambda x, y: sech(x / w) * sech(y) / np.pi)
    )


def _of_solve_on_the_plane(w):
    result = jaxmt.solve(plane(48), lambda x, y, u: u - sech(x / w) * sech(y) / np.pi, order=0)
    return jaxmt.integrate(plane(48), result.coeffs)


def _level(w):
    """That of Pöschl and Teller is −1/(2w²)."""
    return jaxmt.eigenstates(line(), lambda x: -(sech(x / w) ** 2) / w**2, 1).energies[0]


def _level_on_the_plane(w):
    def potential(x, y):
        return y * y / 2 - sech(x / w) ** 2 / w**2

    return jaxmt.eigenstates((line(), line().replace(size=32)), potential, 1).energies[0]


def _blurred_slope():
    def integrand(xi):
        return xi * mp.tanh(xi) * mp.sech(xi) * mp.exp(-xi * xi / 4)

    return float(mp.quad(integrand, [0, 5, 20])) / np.sqrt(np.pi)


@pytest.mark.slow_except("_level-*")
@pytest.mark.parametrize(
    ("job", "exact"),
    [
        (_of_pointwise, np.pi),
        (_of_from_spectrum, np.pi),
        (_of_apply_symbol, _blurred_slope()),
        (_of_solve, np.pi),
        (_of_the_plane, np.pi),
        variant(_of_solve_on_the_plane, np.pi),
        (_level, 1),
        (_level_on_the_plane, 1),
    ],
)
def test_wherever_a_function_is_sampled(job, exact):
    close(jax.jit(lambda w: (jax.grad(job)(w), jax.jacfwd(job)(w)))(1.0), exact, 5e-4)


def test_a_function_may_close_over_what_vmap_takes_from_numpy():
    basis = jaxmt.MalmquistTakenaka(64, 3j, real=True)
    rates = np.array([1, 3, 6])

    def areas(scale, key):
        def area(rate):
            def bell(x):
                height = jax.random.uniform(key, minval=1, maxval=1)
                return height * jnp.exp(-scale * rate * x * x)

            return jaxmt.integrate(basis, jaxmt.expand(basis, bell))

        return jax.vmap(area)(rates)

    exact = np.sqrt(np.pi / rates)
    close(jax.jit(areas)(1.0, jax.random.key(0)), exact, 1e-3)
    close(jax.jit(jax.jacrev(areas))(1.0, jax.random.key(0)), -exact / 2, 1e-3)
