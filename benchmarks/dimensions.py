"""The plane and space: transforms, levels and a lump, beside the usual methods in a box."""

import functools
import itertools
import math

import finufft
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg

import jaxmt
from benchmarks.harness import (
    compare,
    compare_header,
    compiled,
    header,
    megabytes,
    race,
    random,
    rng,
    row,
    seconds,
)

LEVELS = np.array([-0.43382701530, -0.17408299744, -0.17408299744, -0.12117308842])
WINDOW = 5  # Errors are the largest for |x| and |y| up to this.


def space(size, scale, dimensions=2):
    return (jaxmt.MalmquistTakenaka(size, 1j * scale, real=True),) * dimensions


def outer(vector, dimensions):
    return functools.reduce(np.multiply.outer, [vector] * dimensions)


def analysis(size, dimensions, dtype):
    """The peer multiplies, calls `fftn` and multiplies, with precomputed factors."""
    bases, full = space(size, 1, dimensions), jaxmt.MalmquistTakenaka(size, 1j)
    t, n = np.asarray(jaxmt.nodes(full)), jaxmt.indices(full)
    theta, kind = 2 * np.arctan(t), np.result_type(dtype, np.complex64)
    before = np.sqrt(np.pi) / size * (1 - 1j * t) * np.exp(-1j * n[0] * theta)
    after = (-1j) ** (n % 4) * np.exp(-1j * (n - n[0]) * theta[0])
    before, after = (outer(factor, dimensions).astype(kind) for factor in (before, after))
    values = random((size,) * dimensions, dtype)

    def peer():
        result = scipy.fft.fftn(values * before, workers=2, overwrite_x=True)
        result *= after
        return result

    found = jaxmt.to_complex(bases, jaxmt.analyze(bases, values))[1]
    assert abs(found - peer()).max() < 1e4 * np.finfo(dtype).eps * abs(found).max()
    times = race(compiled(jaxmt.analyze, bases, values), peer, rounds=11)
    compare(f"`analyze`, {size}^{dimensions}, {values.dtype}", *times, 1)


def evaluation(size):
    """FINUFFT has its plan made beforehand, and its fastest settings that match our error."""
    bases, points = space(size, 1), tuple(rng.standard_cauchy((2, 100_000)))
    coeffs = random((size, size), float)
    full, modes = jaxmt.to_complex(bases, coeffs)
    n = jaxmt.indices(full[0])
    scaled = np.asarray(modes) * outer(1j ** (n % 4), 2) / np.pi
    ours = compiled(jaxmt.evaluate, bases, coeffs, points)

    x, y = (coordinate[:200].astype(np.longdouble) for coordinate in points)
    waves = [np.exp(2j * np.outer(np.arctan(z), n)) / (1 - 1j * z[:, None]) for z in (x, y)]
    exact = ((waves[0] @ scaled) * waves[1]).sum(-1).real

    def error(job):
        return float(abs(np.asarray(job())[:200] - exact).max() / abs(exact).max())

    def peer(eps, threads, sort):
        plan = finufft.Plan(2, (size, size), eps=eps, isign=1, nthreads=threads, spread_sort=sort)

        def run():
            x, y = points
            plan.setpts(2 * np.arctan(x), 2 * np.arctan(y))
            values = plan.execute(scaled)
            return (values.real * (1 - x * y) - values.imag * (x + y)) / ((1 + x * x) * (1 + y * y))

        return run

    # If no tolerance comes within ten times our error, it gets the tightest of them.
    tolerances = 1e-12, 1e-13, 3e-14
    eps = next((e for e in tolerances if error(peer(e, 1, 0)) < 10 * error(ours)), tolerances[-1])
    peers = [peer(eps, *options) for options in itertools.product((1, 2), (0, 1))]
    best = peers[race(*peers, rounds=3).argmin()]
    name = f"`evaluate`, {size}², errors {error(ours):.0e} and {error(best):.0e}"
    compare(name, *race(ours, best, rounds=11), 1 if size == 32 else "")


def levels(bases, charge):
    return jaxmt.eigenstates(bases, lambda x, y: -charge / jnp.sqrt(1 + x * x + y * y), 4)


def levels_by_differences(order, step, edge):
    """Central differences in a box, with a symmetric sparse LU factorisation for the shift."""
    half = order // 2
    x = step * np.arange(-round(edge / step), round(edge / step) + 1)
    k = np.arange(1, half + 1)
    binomials = np.array([math.comb(order, half - j) for j in k]) / math.comb(order, half)
    weights = 2 * (-1.0) ** (k + 1) * binomials / k**2
    stencil = np.concatenate([weights[::-1], [-2 * weights.sum()], weights]) / step**2
    second = scipy.sparse.diags(stencil, range(-half, half + 1), (len(x), len(x)))
    potential = -1 / np.sqrt(1 + x[:, None] ** 2 + x**2)
    matrix = scipy.sparse.diags(potential.ravel()) - scipy.sparse.kronsum(second, second) / 2
    shift = -0.44
    factors = scipy.sparse.linalg.splu(
        (matrix - shift * scipy.sparse.identity(potential.size)).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    inverse = scipy.sparse.linalg.LinearOperator(matrix.shape, factors.solve, dtype=float)
    options = {"sigma": shift, "OPinv": inverse, "tol": 1e-8, "return_eigenvectors": False}
    return np.sort(scipy.sparse.linalg.eigsh(matrix, 4, **options))


def lump(x, y):
    return 12 * (3 - x * x + y * y) / (3 + x * x + y * y) ** 2


def guess(x, y):
    return 0.8 * lump(x / 1.2, y)


def lump_by_newton(bases, speed):
    def symbol(xi, eta):
        return speed + xi**2 + (eta / xi) ** 2

    start = jax.lax.stop_gradient(jaxmt.expand(bases, guess))
    return jaxmt.solve(bases, lambda x, y, u: -u * u, start, order=0, symbol=symbol)


def lump_in_a_box(size, step, iterations, speed):
    """Petviashvili's iteration, which is the usual periodic solver for a lump.

    The inverse of the symbol has no limit at the frequency 0. It gets its mean over all
    directions there, so that the lump's copies cancel to first order. Taking 0 is far worse.
    """
    x = step * (jnp.arange(size) - size // 2)
    xi = 2 * jnp.pi * jnp.fft.fftfreq(size, step)[:, None]
    eta = 2 * jnp.pi * jnp.fft.rfftfreq(size, step)
    inverse = xi**2 / jnp.where(xi == 0, 1, xi**2 * (speed + xi**2) + eta**2)
    inverse = inverse.at[0, 0].set(0.5 / speed)
    twice = jnp.where(eta == 0, 1, 2)

    def improve(_, state):
        u, spectrum = state
        forced = jnp.fft.rfft2(u * u)
        pushed = twice * abs(spectrum) ** 2 / jnp.where(inverse == 0, jnp.inf, inverse)
        gain = pushed.sum() / (twice * (inverse != 0) * (spectrum.conj() * forced).real).sum()
        spectrum = gain**2 * inverse * forced
        return jnp.fft.irfft2(spectrum, u.shape), spectrum

    start = guess(x[:, None], x)
    spectrum = jnp.fft.rfft2(start) * jnp.minimum(inverse * (speed + xi**2), 1)
    return x, jax.lax.fori_loop(0, iterations, improve, (start, spectrum))[0]


@functools.cache
def error_in_a_box(size, step, iterations):
    x, u = jax.jit(lump_in_a_box, static_argnums=0)(size, step, iterations, 1.0)
    x, near = np.asarray(x), np.asarray(abs(x) <= WINDOW)
    return abs(np.asarray(u) - lump(x[:, None], x))[np.ix_(near, near)].max()


def best_box(goal, steps):
    """The smallest size that reaches the goal, with its best step and the fewest iterations."""
    for size in (64, 80, 96, 128, 192, 256, 320, 384, 512, 640, 768):
        step = min(steps, key=lambda step: error_in_a_box(size, step, 60))
        if error_in_a_box(size, step, 60) < goal:
            enough = (n for n in range(8, 61, 2) if error_in_a_box(size, step, n) < goal)
            return size, step, next(enough)
    raise ValueError("No box reaches the goal.")


def smallest(job, error, sizes, scales, goal):
    run = jax.jit(job)
    for size, scale in itertools.product(sizes, scales):
        if error(bases := space(size, scale), run(bases, 1.0)) < goal:
            return bases
    raise ValueError("No basis reaches the goal.")


def report(name, job, loss, bases, peer, setting, peers_first_call):
    """The forward pass keeps its estimate of the error, and so does the gradient."""

    def with_results(*args):
        results = job(*args)
        return loss(results), results

    gradient = jax.grad(with_results, (0, 1), has_aux=True)
    ours, both, theirs = race(
        compiled(job, bases, 1.0), compiled(gradient, bases, 1.0), peer, rounds=7
    )
    jax.clear_caches()
    firsts = f"{seconds(compiled(job, bases, 1.0)):.2g}; {peers_first_call():.2g}"
    row(name, bases[0], ours * 1e3, setting, theirs * 1e3, ours / theirs, both / ours, firsts)


def solvers():
    columns = "ms", "the peer's setting", "peer, ms", "ratio (0.1)", "gradient (3)"
    header("job", "each basis", *columns, "first calls, s")
    bases = smallest(
        levels, lambda _, s: abs(s.energies - LEVELS).max(), range(24, 65, 4), (3, 4, 5, 6), 1e-7
    )
    boxes = [(8, 0.36, 25.5), (8, 0.32, 25.5), (10, 0.4, 25.5), (10, 0.36, 25.5), (12, 0.4, 25.5)]
    jobs = {box: functools.partial(levels_by_differences, *box) for box in boxes}
    good = [box for box, job in jobs.items() if abs(job() - LEVELS).max() < 1e-7]
    box = min(good, key=lambda box: seconds(jobs[box]))
    setting = "order {}, step {}, half-width {}".format(*box)
    for name, loss in [
        ("four levels, to 1e-7", lambda states: states.energies.sum()),
        ("the same, with the gradient of a state", lambda states: (states.coeffs[0] ** 4).sum()),
    ]:
        report(name, levels, loss, bases, jobs[box], setting, lambda: seconds(jobs[box]))

    x = np.linspace(-WINDOW, WINDOW, 41)

    def error(bases, solution):
        return abs(
            jaxmt.evaluate(bases, solution.coeffs, (x[:, None], x)) - lump(x[:, None], x)
        ).max()

    for goal, steps in {1e-3: (0.45, 0.5, 0.55), 1e-5: (0.3, 0.33, 0.36)}.items():
        bases = smallest(lump_by_newton, error, range(16, 49, 4), (2.5, 3, 4), goal)
        box = best_box(goal, steps)
        periodic = functools.partial(lump_in_a_box, *box)
        report(
            f"the lump, to {goal:.0e}",
            lump_by_newton,
            lambda solution: (solution.coeffs**2).sum(),
            bases,
            compiled(periodic, 1.0),
            "{}², step {}, {} iterations".format(*box),
            functools.partial(seconds, lambda periodic=periodic: jax.jit(periodic)(1.0)),
        )


def memory():
    def trap(bases):
        return jaxmt.eigenstates(bases, lambda x, y, z: (x * x + y * y + z * z + x * y) / 2, 4)

    def reaction(bases, u):
        def symbol(xi, eta, zeta):
            return -(xi**2 + eta**2 + zeta**2)

        def nonlinear(t, u):
            return -jaxmt.multiply(bases, u, u)

        return jaxmt.evolve(bases, u, [0, 0.1], symbol=symbol, nonlinear=nonlinear, dt=0.01)

    header("job", "MB (2000)", "s")
    large = space(128, 4, 3)
    start = jaxmt.expand(large, lambda x, y, z: jnp.exp(-(x * x + y * y + z * z)))
    for name, *job in [
        ("four states at 64³", trap, space(64, 4, 3)),
        ("ten nonlinear steps of `evolve` at 128³", reaction, large, start),
    ]:
        row(name, megabytes(*job), race(compiled(*job), rounds=1)[0])


def main():
    compare_header("SciPy or FINUFFT")
    for shape, dtype in itertools.product([(1024, 2), (128, 3)], (np.float64, np.float32)):
        analysis(*shape, dtype)
    for size in (32, 128):
        evaluation(size)
    print()
    solvers()
    print()
    memory()
