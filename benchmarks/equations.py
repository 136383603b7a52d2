"""Eigenstates and steady equations, beside the usual solvers at the same accuracy."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pyslise
import scipy.integrate
import scipy.linalg
import scipy.special

import jaxmt
from benchmarks.harness import compiled, header, race, row

MT = functools.partial(jaxmt.MalmquistTakenaka, real=True)
DEPTHS, X = np.linspace(0, 4, 200), np.linspace(-4, 4, 41)


def levels(basis, a):
    return jaxmt.eigenstates(basis, lambda x: x**4 - a * x**2, 6, eps=2**0.5).energies


def levels_by_pyslise(a, edge, tolerance):
    """On half of the line, since the potential is even."""
    problem = pyslise.PysliseHalf(lambda x: x**4 - a * x * x, edge, tolerance)
    return [energy for _, energy in problem.eigenvaluesByIndex(0, 6, (0, 1))]


def source(xp, a, x):
    return (3 + a - 4 * x**2 + x**4) * xp.exp(-(x**2))


def solution(basis, a):
    """With its estimate of the error, which takes a second factorisation."""
    result = jaxmt.solve(basis, lambda x, u, ux, uxx: (1 + a + x**4) * u - uxx - source(jnp, a, x))
    return jaxmt.evaluate(basis, result.coeffs, X) + 0 * result.error


def solution_by_scipy(a, tolerance, nodes):
    def slopes(x, y):
        return np.stack([y[1], (1 + a + x**4) * y[0] - source(np, a, x)])

    def jacobian(x, y):
        return np.array([[0 * x, 1 + 0 * x], [1 + a + x**4, 0 * x]])

    x = np.linspace(-4.7, 4.7, nodes)
    result = scipy.integrate.solve_bvp(
        slopes,
        lambda low, high: np.array([low[0], high[0]]),
        x,
        np.zeros((2, nodes)),
        fun_jac=jacobian,
        tol=tolerance,
        max_nodes=10**5,
    )
    return result.sol(X)[0]


def smallest(function, family, scales, exact, goal):
    """The basis of the least size that reaches the goal."""
    run = jax.jit(jax.vmap(function, (None, 0)))
    for size, scale in itertools.product(range(24, 129, 4), scales):
        basis = family(size, 1j * scale, real=True)
        if abs(run(basis, DEPTHS) - exact).max() < goal:
            return basis
    raise ValueError("No basis reaches the goal.")


def fastest(function, settings, exact, goal):
    """The peer's loop, at the best of these settings that reaches the goal."""

    def loop(setting, depths=DEPTHS):
        return np.array([function(a, *setting) for a in depths])

    good = [s for s in settings if abs(loop(s, DEPTHS[::33]) - exact[::33]).max() < goal]
    times = race(*(functools.partial(loop, s, DEPTHS[::33]) for s in good), rounds=1)
    return functools.partial(loop, good[times.argmin()])


def speed():
    header(
        "200 problems", "basis", "ms", "peer, ms", "ratio", "target", "gradient (2.5)", "fusions"
    )
    exact = np.array([levels_by_pyslise(a, 6, 1e-13) for a in DEPTHS])
    boxes = itertools.product((3.6, 4, 4.5), (1e-5, 1e-6, 1e-7, 1e-8, 1e-9))
    meshes = itertools.product((1e-3, 1e-6, 1e-7), (50, 500, 700, 900, 1200))
    gaussians = np.tile(np.exp(-X * X), (200, 1))
    shooting = fastest(levels_by_pyslise, boxes, exact, 1e-8)
    collocation = fastest(solution_by_scipy, meshes, gaussians, 1e-9)
    rational, hermite = (
        (jaxmt.MalmquistTakenaka, (2, 2.5, 3, 3.5, 4)),
        (jaxmt.Hermite, (0.45, 0.5, 0.55)),
    )
    for name, ours, (family, scales), peer, truth, goal, target in [
        ("six levels; pyslise", levels, hermite, shooting, exact, 1e-8, 0.3),
        ("six levels; pyslise", levels, rational, shooting, exact, 1e-8, 0.3),
        ("linear; `solve_bvp`", solution, rational, collocation, gaussians, 1e-9, 0.02),
    ]:
        basis, batch = smallest(ours, family, scales, truth, goal), jax.vmap(ours, (None, 0))
        gradient = jax.value_and_grad(lambda *args, batch=batch: batch(*args).sum(), (0, 1))
        a, b, c = race(
            compiled(batch, basis, DEPTHS), compiled(gradient, basis, DEPTHS), peer, rounds=5
        )
        fusions = jax.jit(ours).lower(basis, 1.0).compile().as_text().count(" fusion(")
        row(name, basis, a * 1e3, c * 1e3, a / c, target, b / a, fusions)


def in_a_box(potential, symbol, count, size, length):
    x = (np.arange(size) - size // 2) * length / size
    kinetic = scipy.linalg.circulant(
        np.fft.ifft(symbol(2 * np.pi * np.fft.fftfreq(size, x[1] - x[0]))).real
    )
    return scipy.linalg.eigvalsh(kinetic + np.diag(potential(x)), subset_by_index=(0, count - 1))


def unknowns():
    header("levels", "method", "unknowns", "largest relative error")

    def soft(x):
        return -((1 + x * x) ** -0.5)

    airy = np.sort(-np.ravel(scipy.special.ai_zeros(2)[:2]))
    for name, potential, symbol, exact, scales, lengths in [
        (
            "twenty of −1/√(1 + x²)",
            soft,
            lambda xi: xi**2 / 2,
            in_a_box(soft, lambda xi: xi**2 / 2, 20, 4096, 900),  # far finer than those below
            (5, 7, 10, 14, 20, 30),
            (300, 400, 500, 600, 700, 800),
        ),
        ("four of abs(ξ) + x²", jnp.square, abs, airy, (2, 3), (20, 50, 120, 300, 700)),
    ]:
        options = {"potential": potential, "count": len(exact), "symbol": symbol}
        run = jax.jit(functools.partial(jaxmt.eigenstates, **options))
        for size in (32, 64, 128, 256):
            errors = [abs(run(MT(size, 1j * s)).energies / exact - 1).max() for s in scales]
            row(name, "jaxmt", size, float(min(errors)))
        for size in (256, 512, 1024, 2048):
            found = [in_a_box(potential, symbol, len(exact), size, length) for length in lengths]
            row(name, "periodic box", size, float(abs(found / exact - 1).max(1).min()))


def main():
    speed()
    print()
    unknowns()
