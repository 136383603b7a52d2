import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from marks import variant
from oracles import close

import jaxmt
from jaxmt import AccuracyWarning, Hermite, MalmquistTakenaka, MultiPole

X, ROOT_2 = np.linspace(-5, 5, 21), 2**0.5
QUARTIC = [1.0603620904841829, 3.7996730298013942, 7.4556979379867384]  # pyslise agrees
AIRY = np.sort(-np.ravel(scipy.special.ai_zeros(2)[:2]))
precisions = pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-11), (False, 2e-5)])


def real(lam, size=128):
    return MalmquistTakenaka(size, lam, real=True)


def well(x, depth=6.0):
    return -depth * 4 * jnp.exp(-2 * abs(x)) / (1 + jnp.exp(-2 * abs(x))) ** 2


LEVELS = {
    "harmonic": (5j, lambda x: x**2, None, 2 * np.arange(10) + 1),
    "quartic": (3j, lambda x: x**4, None, QUARTIC),
    "Pöschl–Teller": (3j, lambda x: -20 / jnp.cosh(x) ** 2, None, [-16, -9, -4, -1]),
    "Morse": (1 + 3j, lambda x: 25 * (1 - jnp.exp(-x)) ** 2, None, 25 - (4.5 - np.arange(5)) ** 2),
    "|ξ|": (3j, lambda x: x**2, abs, AIRY),
}


@pytest.mark.slow_except("quartic-False-*")
@precisions
@pytest.mark.parametrize("name", LEVELS)
def test_levels(name, double, tolerance):
    lam, potential, symbol, exact = LEVELS[name]
    with jax.enable_x64(double):
        states = jaxmt.eigenstates(real(lam), potential, len(exact), eps=ROOT_2, symbol=symbol)
    np.testing.assert_allclose(states.energies, exact, rtol=tolerance)
    close(np.asarray(states.coeffs) @ np.asarray(states.coeffs).T, np.eye(len(exact)), tolerance)


def oscillator(count):
    """Each is positive on the left."""
    n = np.arange(count)[:, None]
    norms = (-1.0) ** n / np.sqrt(2.0**n * scipy.special.factorial(n) * np.pi**0.5)
    return norms * scipy.special.eval_hermite(n, X) * np.exp(-(X**2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "basis",
    [
        MalmquistTakenaka(97, 0.3 - 5j),
        Hermite(48, -1.2j, real=True),
        variant(MalmquistTakenaka(96, 5j, omega=0.0, delta=0.3)),
        variant(Hermite(48, 1j, omega=0.5)),
        variant(MultiPole(96, [-1 + 4j, 1 + 4j], real=True)),
    ],
    ids=["complex", "Hermite", "twisted", "twisted Hermite", "poles"],
)
def test_states_and_their_signs(basis):
    states = jaxmt.eigenstates(basis, lambda x: x**2 / 2, 4)
    close(jaxmt.evaluate(basis, states.coeffs, X), oscillator(4), 1e-9)


@pytest.mark.slow
def test_a_symbol_that_is_not_even():
    basis = MalmquistTakenaka(96, 5j)
    states = jaxmt.eigenstates(
        basis, lambda x: x**2 / 2, 3, symbol=lambda xi: (xi - 1) ** 2 / 2 - 9
    )
    close(states.energies, np.arange(3) - 8.5, 1e-12)
    values = jaxmt.evaluate(basis, states.coeffs, X) * np.exp(-1j * X)
    close(values * np.sign(values[:, 7:8]).conj(), oscillator(3), 1e-8)


@pytest.mark.slow
def test_ten_times_the_size_and_si_units(single):
    states = jaxmt.eigenstates(real(5j, 1280), lambda x: x**2 / 2, 100)
    np.testing.assert_allclose(states.energies, np.arange(100) + 0.5, rtol=2e-5)
    eps, rate = 1.0546e-34 / 9.109e-31**0.5, 1.602e-19 / 1.0546e-34  # an electron, and 1 eV
    root = 9.109e-31**0.5 * rate
    states = jaxmt.eigenstates(real(1e-9j), lambda x: (root * x) ** 2 / 2, 3, eps=eps)
    np.testing.assert_allclose(states.energies / 1.602e-19, [0.5, 1.5, 2.5], rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "tolerance"), [variant(True, 1e-10), (False, 1e-4)])
def test_derivatives_of_a_level_behind_a_wall_that_overflows(double, tolerance):
    def level(p):
        depth, rate, eps, center = p
        basis = real(center + 3j)
        states = jaxmt.eigenstates(basis, lambda x: depth * jnp.expm1(-rate * x) ** 2, 2, eps=eps)
        return states.energies[1]

    def exact(p):
        quantum = 1.5 * p[1] * p[2]
        return quantum * (2 * p[0]) ** 0.5 - quantum**2 / 2

    p = np.array([25, 2, 0.7, 0.5])
    with jax.enable_x64(double):
        close(jax.jit(jax.grad(level))(p), jax.grad(exact)(p), 20 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("is_real", [True, variant(False)])
def test_first_and_second_derivatives_of_a_state(is_real):
    def value(p):
        basis = MalmquistTakenaka(64, 1j * p[1], real=is_real)
        states = jaxmt.eigenstates(basis, lambda x: (p[0] * x) ** 2 / 2, 2)
        return jaxmt.evaluate(basis, states.coeffs[0], 0.5).real + states.energies[1]

    def exact(p):
        return (p[0] / np.pi) ** 0.25 * jnp.exp(-p[0] / 8) + 1.5 * p[0]

    def both(function):
        return jax.jvp(jax.grad(function), (np.array([1.2, 4.0]),), (np.ones(2),))

    close(jax.jit(lambda: both(value))(), both(exact), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "tolerance"), [variant(True, 1e-11), (False, 2e-5)])
def test_two_distant_wells(double, tolerance):
    def levels(depths):
        basis = MultiPole(192, [-40 + 3j, 40 + 3j], real=True)
        states = jaxmt.eigenstates(
            basis, lambda x: well(x + 40, depths[0]) + well(x - 40, depths[1]), 4, eps=ROOT_2
        )
        density = (jaxmt.evaluate(basis, states.coeffs[:2], -40.0) ** 2).sum()
        return jnp.append(states.energies.reshape(2, 2).sum(1), density), states.energies

    # With depth = s(s + 1) the levels are −s² and −(s − 1)², and the state is sechˢ.
    rate = (scipy.special.digamma(2.5) - scipy.special.digamma(2)) * 0.75 / 5
    with jax.enable_x64(double):
        slopes, energies = jax.jit(jax.jacfwd(levels, has_aux=True))(np.array([6.0, 6.0]))
    np.testing.assert_allclose(energies, [-4, -4, -1, -1], rtol=tolerance)
    close(slopes, [[-0.8, -0.8], [-0.4, -0.4], [rate, 0]], 50 * tolerance)


@pytest.mark.slow
def test_errors_track_the_true_ones():
    basis, fine = real(1.5j, 32), real(1.5j, 256)
    states = jax.jit(lambda: jaxmt.eigenstates(basis, lambda x: x**4, 4))()
    exact = jaxmt.eigenstates(fine, lambda x: x**4, 4).coeffs
    errors = np.linalg.norm(jaxmt.resize(basis, states.coeffs, 256)[1] - exact, axis=1)
    assert (errors < states.errors).all() and (states.errors < 10 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "good", "message"),
    [
        (well, 2, "From state 2 on.*continuum"),
        (lambda x: 0, 0, "continuum"),
        (lambda x: x**2 + 1e-4 * x**3, 0, "no lower bound"),
        (lambda x: x**2 - 1 / x**2, 0, "not resolved"),
        (lambda x: (x - 30) ** 2, 0, "not resolved"),
        (lambda x: jnp.where(abs(x) < 1, 0, 30), 0, "not resolved"),
        (lambda x: x**2 + 30 * jnp.exp(-((x / 0.03) ** 2)), 0, "not resolved"),
    ],
    ids=["continuum", "free", "unbounded", "singular", "misplaced", "jump", "spike"],
)
def test_what_cannot_be_trusted_says_so(potential, good, message):
    with pytest.warns(AccuracyWarning, match=message):
        errors = jaxmt.eigenstates(real(3j), potential, 3, eps=ROOT_2).errors
    assert (errors[:good] < 1e-6).all() and errors[good] > 1e-3


@pytest.mark.slow
def test_a_batch_in_which_one_is_nan():
    def level(a):
        return jaxmt.eigenstates(real(4j, 48), lambda x: a * x**2 / 2, 1).energies[0]

    levels = jax.vmap(level)(np.array([1, np.nan, 4]))
    close(levels[::2], [0.5, 1], 1e-9)
    assert np.isnan(levels[1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"potential": lambda x: 1j * x}, "`potential` must be real"),
        ({"potential": jnp.sqrt}, "`potential` is nan at x = -"),
        ({"potential": lambda x: jnp.stack([x, x])}, "use `jax.vmap`"),
        ({"potential": np.ones(8)}, "`potential` must be a function"),
        ({"count": 9}, "`count` must be between 1 and 8"),
        ({"eps": 0}, "`eps` must be positive"),
        ({"symbol": lambda xi: 1j * xi}, "`symbol` must be real"),
        ({"symbol": lambda xi: xi}, "would make u complex"),
        ({"basis": jaxmt.FourierLaguerre(8)}, "supports MalmquistTakenaka"),
        ({"basis": MultiPole(8, [1j], causal=True)}, "unless it is causal"),
        ({"basis": real(1j, 4098)}, "at most 4096"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmt.eigenstates(**{"basis": real(1j, 8), "potential": abs, "count": 1} | changes)
