"""Steady equations in several dimensions, against closed forms and known constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close
from planes import (
    X,
    Y,
    gaussian,
    laplacian,
    laplacian_of_gaussian,
    largest_array,
    lump,
    on_grid,
    plane,
)
from scipy.integrate import solve_bvp

import jaxmt
from jaxmt import AccuracyWarning, Hermite, MalmquistTakenaka

TOWNES_MASS = 11.7008965246
PRECISIONS = pytest.mark.parametrize("double", [True, variant(False)])


def townes(x, y, u, grad, hess):
    return laplacian(hess) - u + u**3


def bump(bases, height=2.0, x0=0.0):
    return jaxmt.expand(bases, lambda x, y: height * gaussian((x - x0) / 1.4, y / 1.4))


def centre(bases, coeffs):
    density = jaxmt.weights(bases) * abs(jaxmt.synthesize(bases, coeffs)) ** 2
    return jnp.array([(x * density).sum() / density.sum() for x in jaxmt.nodes(bases)])


@PRECISIONS
def test_the_townes_soliton_stays_near_its_start_unless_that_is_too_small(double):
    with jax.enable_x64(double):
        bases = plane()
        result = jaxmt.solve(bases, townes, bump(bases, x0=0.7))
        assert result.converged
        close((result.coeffs**2).sum(), TOWNES_MASS, 1e-8 if double else 5e-5)
        close(centre(bases, result.coeffs), [0.7, 0], 1e-4)
        with pytest.warns(AccuracyWarning, match="fell to u = 0"):
            result = jaxmt.solve(bases, townes, bump(bases, 0.2))
        assert not result.converged and not result.coeffs.any()


@pytest.mark.slow
@PRECISIONS
def test_the_lump(double):
    with jax.enable_x64(double):
        bases = plane(lam=5j)
        start = jaxmt.expand(bases, lambda x, y: 0.8 * lump(x / 1.2, y))
        result = jaxmt.solve(
            bases,
            lambda x, y, u: -u * u,
            start,
            order=0,
            symbol=lambda a, b: 1 + a * a + (b / a) ** 2,
        )
        assert result.converged
        close(on_grid(bases, result.coeffs), lump(X, Y), 1e-6 if double else 5e-5)


@pytest.mark.slow
@PRECISIONS
def test_coefficients_that_grow_or_vary(double):
    @jax.jit
    def run(growth, variation, spreading, drift):
        def equation(x, y, u, grad, hess):
            exact, squares = gaussian(x, y), x * x + y * y
            diffusivity = 1 + variation * (jnp.tanh(x) / 2 + exact) + spreading * squares
            velocity = variation * jnp.tanh(y) + drift * x, variation + drift * y
            carried = sum(
                v * (g + 2 * z * exact) for v, g, z in zip(velocity, grad, (x, y), strict=True)
            )
            spread = laplacian(hess) - laplacian_of_gaussian(x, y)
            spread += variation * (hess[0][1] - 4 * x * y * exact) / 2
            return diffusivity * spread + carried - (1 + growth * squares**2) * (u - exact)

        result = jaxmt.solve(plane(), equation)
        return on_grid(plane(), result.coeffs), result

    with jax.enable_x64(double):
        for strengths in np.eye(4).tolist():
            values, result = run(*strengths)
            assert result.converged
            close(values, gaussian(X, Y), 1e-11 if double else 5e-5)


@pytest.mark.slow
@PRECISIONS
def test_coupled_unknowns_in_any_units_and_order(double):
    def equation(x, y, u, grad, hess):
        first, second = u[0], 1e8 * u[1]
        spread = laplacian(hess)
        one = spread[0] - laplacian_of_gaussian(x, y) - 2 * (first - gaussian(x, y))
        two = 1e8 * spread[1] - laplacian_of_gaussian(x - 1, y) + first**2 - gaussian(x, y) ** 2
        excess = second - gaussian(x - 1, y)
        return jnp.stack([1e6 * (two - excess), one + excess / 4])

    with jax.enable_x64(double):
        result = jaxmt.solve(plane(), equation, np.zeros((2, 64, 64)))
        assert result.converged
        first, second = on_grid(plane(), result.coeffs)
        exact = [gaussian(X, Y), gaussian(X - 1, Y)]
        close([first, 1e8 * second], exact, 1e-9 if double else 5e-5)


@pytest.mark.slow
@PRECISIONS
def test_gradients_leave_out_the_slides(double):
    def results(parameters):
        rate, center, scale = parameters
        bases = MalmquistTakenaka(64, center + 1j * scale, real=True), plane()[1]
        u = jaxmt.solve(
            bases, lambda x, y, u, g, h: laplacian(h) - rate**2 * u + u**3, bump(bases, x0=0.3)
        ).coeffs
        value, *slopes = (jaxmt.evaluate(bases, u, (1, 0.5), order=k) for k in [0, (1, 0), (0, 1)])
        # The soliton is rate·Q(rate·r), so this is the derivative of the value in the rate.
        return jnp.array([(u**2).sum(), value]), value + 0.7 * slopes[0] + 0.5 * slopes[1]

    with jax.enable_x64(double):
        jacobian, expected = jax.jit(jax.jacrev(results, has_aux=True))(jnp.array([1.0, 0.0, 4.0]))
        close(jacobian, [[0, 0, 0], [expected, 0, 0]], 1e-5 if double else 2e-4)


def mass_of_a_vortex():
    """From the radial equation for u = r·g(r)·exp(iθ), with the mass so far as a third unknown."""

    def slopes(r, y):
        return np.stack([y[1], y[0] - r * r * y[0] ** 3, 2 * np.pi * r**3 * y[0] ** 2])

    r = np.linspace(0, 20, 400)
    guess = np.stack([1.3 * np.exp(-r * r / 6), 0 * r, 0 * r])
    singular = np.diag([0, -3.0, 0])
    ends = solve_bvp(
        slopes, lambda a, b: [a[1], b[0], a[2]], r, guess, S=singular, tol=1e-7, max_nodes=10**4
    )
    return ends.y[2, -1]


@pytest.mark.slow
def test_a_complex_vortex_may_slide_and_turn():
    bases = plane(48, real=False)
    start = jaxmt.expand(bases, lambda x, y: 1.9j * (x + 1j * y) * gaussian(x / 2.1, y / 2.1))
    result = jaxmt.solve(
        bases, lambda x, y, u, g, h: 1j * (laplacian(h) - u + abs(u) ** 2 * u), start
    )
    assert result.converged
    close((abs(result.coeffs) ** 2).sum(), mass_of_a_vortex(), 1e-4)
    close(np.angle(jaxmt.evaluate(bases, result.coeffs, (1.0, 0.0))), np.pi / 2, 1e-6)


@pytest.mark.slow
def test_a_weak_trap_is_no_slide_and_a_push_is_no_solution():
    bases = plane(48, 3j)

    @jax.jit
    def run(position, depth, push):
        def equation(x, y, u, grad, hess):
            trap = depth * gaussian((x - position) / 4, y / 4)
            return townes(x, y, u, grad, hess) + trap * u + push * grad[0]

        result = jaxmt.solve(bases, equation, bump(bases))
        return centre(bases, result.coeffs)[0], result.converged

    (found, converged), (slope, _) = jax.jvp(run, (1.0, 1e-3, 0.0), (1.0, 0.0, 0.0))
    assert converged
    close([found, slope], 1, 0.01)
    assert not jax.jvp(run, (1.0, 0.0, 0.05), (1.0, 0.0, 0.0))[0][1]


@pytest.mark.slow
def test_what_has_no_decaying_solution_or_is_not_seen_warns():
    def run(mass, height, x0, narrowing, **options):
        mass, height, x0, narrowing = jnp.array([mass, height, x0, narrowing], float)

        def equation(x, y, u, grad, hess):
            other = height * gaussian(narrowing * (x - x0), narrowing * y)
            return laplacian(hess) - mass * u + gaussian(x, y) + other

        return jaxmt.solve(plane(), equation, **options)

    assert run(1, 0, 0, 1).converged
    assert run(0, -4, 0, 2).converged  # Poisson's equation with no net charge
    for arguments, message in [
        ((0, 0, 0, 1), "none that decays"),
        ((-1, 0, 0, 1), "none that decays"),
        ((1, 1, 70, 1), "badly placed|near"),
        ((1, 300, 0, 60), "fails the equation near"),
    ]:
        with pytest.warns(AccuracyWarning, match=message):
            result = run(*arguments)
        assert not result.converged and result.error > 1e-3


@pytest.mark.slow
def test_space_with_other_families():
    bases = Hermite(31, 0.8j, real=True), MalmquistTakenaka(32, -3j, real=True), plane(32, 3j)[0]

    def equation(x, y, z, u, grad, hess):
        exact = gaussian(x, y, z)
        carried = grad[2] + 2 * z * exact + hess[2][0] - 4 * x * z * exact
        return (
            laplacian(hess) - laplacian_of_gaussian(x, y, z) + carried - u - u**3 + exact + exact**3
        )

    result = jax.jit(lambda: jaxmt.solve(bases, equation))()
    assert result.converged
    close(jaxmt.evaluate(bases, result.coeffs, (X, Y, 0.5)), gaussian(X, Y, 0.5), 1e-6)


@pytest.mark.exhaustive
def test_too_few_steps_and_a_source_that_is_not_finite():
    with pytest.warns(AccuracyWarning, match="did not reach"):
        assert jaxmt.solve(plane(), townes, bump(plane()), steps=1).error >= 1
    with pytest.raises(ValueError, match="`equation` is nan"):
        jaxmt.solve(plane(8), lambda x, y, u: u - jnp.log(x), order=0)


@pytest.mark.exhaustive
def test_ten_times_the_size_with_no_dense_matrix():
    bases = plane(640)
    assert largest_array(lambda u: jaxmt.solve(bases, townes, u), bump(bases)) <= 128 * 800**2
    close((jaxmt.solve(bases, townes, bump(bases)).coeffs ** 2).sum(), TOWNES_MASS, 1e-9)
