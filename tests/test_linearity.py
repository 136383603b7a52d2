"""Every operation that is linear can be transposed, and so can stand in an iterative solver."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax.scipy.sparse import linalg
from oracles import close, gaussian, random

import jaxmt

X, MANY = np.linspace(-6, 7, 40), np.tan(np.linspace(-1.57, 1.57, 8192))
BASES = {
    "MT": jaxmt.MalmquistTakenaka(12, 0.1 + 2j, real=True),
    "complex": jaxmt.MalmquistTakenaka(11, 0.1 - 2j),
    "poles": jaxmt.MultiPole(8, [0.1 + 2j, -1 + 1j], real=True),
    "FL": jaxmt.FourierLaguerre(6, 2.5, 2j),
    "Hermite": jaxmt.Hermite(6, 3j, real=True),
}


def spread(c, count):
    """So many values, linear in the coefficients."""
    return c @ np.cos(np.outer(np.arange(1, c.shape[-1] + 1), np.arange(count)))


def fitted(size, x, **options):
    return lambda b, c: jaxmt.least_squares(b.replace(size=size), x, spread(c, len(x)), **options)


def first_round(basis, c):
    return jaxmt.resize(*jaxmt.resize(basis, c, 2 * basis.bandwidth), basis.size)


LINEAR = {
    "analyze": lambda b, c: jaxmt.analyze(b, spread(c, b.node_count)),
    "synthesize": jaxmt.synthesize,
    "expand": lambda b, c: jaxmt.expand(b, lambda x: c[:, :1] * jnp.exp(-x * x)),
    "evaluate": lambda b, c: jaxmt.evaluate(b, c, X, order=1),
    "by fft": lambda b, c: jaxmt.evaluate(b, c, X, method="fft"),
    "forms": lambda b, c: jaxmt.to_real(*jaxmt.resize(*jaxmt.to_complex(b, c), 16))[1],
    "differentiate": lambda b, c: jaxmt.differentiate(b, c, 2),
    "Banded": lambda b, c: jaxmt.differentiation_matrix(b) @ c,
    "solve first": lambda b, c: jaxmt.differentiation_matrix(b).shift(2.0).solve(c),
    "solve second": lambda b, c: jaxmt.differentiation_matrix(b, 2).shift(-2.0).solve(c),
    "multiply": lambda b, c: jaxmt.multiply(b, np.ones(b.size), c),
    "pointwise": lambda b, c: jaxmt.pointwise(b, lambda x, u: jnp.tanh(x) * u, c),
    "growing factor": lambda b, c: jaxmt.pointwise(b, lambda x, u: x * x * u, c),
    "integrate": jaxmt.integrate,
    "with limits": lambda b, c: jaxmt.integrate(b, c, -1.0, X),
    "with traced limits": lambda b, c: jax.jit(jaxmt.integrate)(b, c, -1.0, X),
    "hilbert": jaxmt.hilbert,
    "cauchy": lambda b, c: jaxmt.cauchy(b, c, X + 1j),
    "fourier": lambda b, c: jaxmt.fourier(b, c, X),
    "fractional_laplacian": lambda b, c: jaxmt.fractional_laplacian(b, c, 0.3)[1],
    "from_spectrum": lambda b, c: jaxmt.from_spectrum(b, lambda xi: c[:, :1] * jnp.exp(-abs(xi))),
    "convolve": lambda b, c: jaxmt.convolve(b, np.ones(b.size), b, c)[1],
    "apply_symbol": lambda b, c: jaxmt.apply_symbol(b, c, lambda xi: jnp.exp(1j * xi)),
    "to_frequencies": jaxmt.to_frequencies,
    "from_frequencies": lambda b, c: jaxmt.from_frequencies(
        b, 1j * spread(c, len(jaxmt.frequencies(b)))
    ),
    "evolve": lambda b, c: jaxmt.evolve(b, c, [0, 1], symbol=lambda xi: 1j * xi),
    "schrodinger": lambda b, c: jaxmt.schrodinger(
        b, c, [0, 0.2], potential=lambda t, x: jnp.exp(-x * x), dt=0.1
    ),
    "amplitudes": lambda b, c: jaxmt.amplitudes(*first_round(b, c)),
    "least_squares": fitted(4, X, smoothing=0),
    "determined": fitted(4, X),
    "smoothed": fitted(4, X, smoothing=0.1, weights=np.exp(X / 9)),
    "pinned": fitted(4, X, weights=np.where(X[9] == X, 1e20, 1)),
    "large": fitted(96, MANY, smoothing=0),
    "large and smoothed": fitted(96, MANY / 200, smoothing=0.1),
}
NOT_FOR = {
    "MT": (),
    "complex": ("amplitudes",),
    "poles": ("fractional", "large", "convolve"),
    "FL": ("multiply", "amplitudes", "large", "schrodinger"),
    "Hermite": (
        "by fft",
        "multiply",
        "convolve",
        "hilbert",
        "cauchy",
        "fractional",
        "amplitudes",
        "large",
    ),
}
IN_CI = {
    "complex-solve first",
    "complex-least_squares",
    "poles-with limits",
    "poles-fourier",
    "FL-by fft",
    "FL-with limits",
    "Hermite-with limits",
}
CASES = [
    pytest.param(
        b, name, marks=() if b == "MT" or f"{b}-{name}" in IN_CI else pytest.mark.exhaustive
    )
    for b in BASES
    for name in LINEAR
    if not name.startswith(NOT_FOR[b])
]


@pytest.mark.slow_except("MT-pointwise", "MT-solve first", "MT-with limits", "MT-smoothed")
@pytest.mark.parametrize(("family", "name"), CASES)
def test_the_transpose_is_the_transpose(family, name, rng):
    basis = BASES[family]
    c = jnp.asarray(random(rng, (2, basis.size), basis.real))

    @jax.jit
    def both_products(basis, c):
        image = LINEAR[name](basis, c)
        back = random(rng, image.shape, np.isrealobj(image))
        (pulled,) = jax.linear_transpose(lambda c: LINEAR[name](basis, c), c)(back)
        return (image * back).real.sum(), (c * pulled).real.sum()

    np.testing.assert_allclose(*both_products(basis, c), rtol=1e-9)


@pytest.mark.parametrize("name", ["x", "basis"])
def test_what_is_not_linear_is_refused(name):
    given = {"basis": BASES["MT"], "coeffs": np.ones(12), "x": X}
    with pytest.raises(TypeError):
        jax.linear_transpose(lambda value: jaxmt.evaluate(**given | {name: value}), given[name])(X)


def problem(potential, drift, size=96):
    """−u″ + drift·u′ + V·u, its preconditioner, and the right side for which u = exp(−x²)."""
    basis = jaxmt.MalmquistTakenaka(size, 4j, real=True)
    second = jaxmt.differentiation_matrix(basis, 2)

    def operator(u):
        rest = drift * jaxmt.differentiate(basis, u) - second @ u
        return jaxmt.pointwise(basis, lambda x, u: potential(x) * u, u) + rest

    source = jaxmt.expand(
        basis, lambda x: (2 - 4 * x**2 - 2 * drift * x + potential(x)) * gaussian(x)
    )
    return basis, operator, (-second).shift(2.0).solve, source


@pytest.mark.slow_except("gmres")
@pytest.mark.parametrize("method", [linalg.gmres, linalg.bicgstab], ids=["gmres", "bicgstab"])
def test_an_operator_that_is_not_symmetric(method):
    basis, operator, preconditioner, source = problem(lambda x: 2 + jnp.tanh(x), 1.0)
    u, _ = method(operator, source, M=preconditioner, tol=1e-13, maxiter=50)
    close(jaxmt.evaluate(basis, u, X), gaussian(X), 1e-10)


@pytest.mark.slow
def test_the_gradient_of_a_solve_by_lineax():
    source = problem(jnp.ones_like, 1.0, 32)[3]

    def solution(height, solve):
        basis, operator, *_ = problem(lambda x: 2 + height * jnp.tanh(x), 1.0, 32)
        return jaxmt.evaluate(basis, solve(operator), 0.3)

    def by_lineax(operator):
        wrapped = lineax.FunctionLinearOperator(operator, jax.eval_shape(lambda: source))
        return lineax.linear_solve(wrapped, source, lineax.GMRES(1e-11, 1e-11, restart=32)).value

    def dense(operator):
        return jnp.linalg.solve(operator(jnp.eye(32)).T, source)

    ours, exact = (
        jax.jit(jax.grad(solution), static_argnums=1)(1.0, way) for way in (by_lineax, dense)
    )
    np.testing.assert_allclose(ours, exact, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-6), (False, 1e-2)])
def test_conjugate_gradients_with_a_potential_that_grows(double, tolerance):
    with jax.enable_x64(double):
        basis, operator, preconditioner, source = problem(lambda x: 1 + x**4, 0.0)
        u, _ = linalg.cg(operator, source, M=preconditioner, tol=1e-13, maxiter=2000)
        close(jaxmt.evaluate(basis, u, 0.0), 1, tolerance)
