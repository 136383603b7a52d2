"""`least_squares` on many points, and batches of fits with many coefficients."""

import itertools

import jax
import numpy as np
import scipy.interpolate

import jaxmt
from benchmarks.harness import compare, compare_header, compiled, header, race, rng, row

SIZE, POINTS = 256, 10**5


def signals(rows, points):
    """Pulses with a few wiggles and 1% of noise, each at its own place and width."""
    x = np.sort(rng.uniform(-10, 10, points))
    t = (x - rng.uniform(-1, 1, (rows, 1))) / rng.uniform(0.7, 1.4, (rows, 1))
    y = np.exp(-t * t / 4) * np.cos(2 * t) + 0.3 / (1 + (t - 2) ** 2)
    return x.astype(np.float32), (y + 0.01 * rng.normal(size=y.shape)).astype(np.float32)


def spline(x, y):
    """A cubic spline with as many coefficients, by its banded normal equations. x is sorted."""
    knots = np.pad(np.quantile(x, np.linspace(0, 1, SIZE - 2)), 3, mode="edge")
    return lambda: scipy.interpolate.make_lsq_spline(x, y, knots, method="norm-eq").c


def plain(basis, x, y):
    return jaxmt.least_squares(basis, x, y, smoothing=0)


@jax.enable_x64(False)
def damping():
    """The default `smoothing` on [−5, 5] with 1% of noise: its time, and the error of an area."""
    header("size", "points", "rows", "ms", "over `smoothing=0` (≤ 2)", "worst area", "with 0")
    for size, points, rows in [
        (32, 200, 1),
        (64, 200, 256),
        (32, 1000, 16384),
        (256, 10**5, 1),
        (1024, 10**5, 1),
    ]:
        basis, x = jaxmt.MalmquistTakenaka(size, 2j, real=True), np.linspace(-5, 5, points)
        y = np.exp(-x * x) + 0.01 * rng.normal(size=(rows, points))
        jobs = [compiled(solve, basis, x, y) for solve in (jaxmt.least_squares, plain)]
        ours, theirs = race(*jobs, rounds=9)
        areas = [np.asarray(jax.jit(jaxmt.integrate)(basis, job())) for job in jobs]
        errors = [float(abs(area / np.sqrt(np.pi) - 1).max()) for area in areas]
        row(size, points, rows, ours * 1e3, ours / theirs, *errors)


def large(name, x, noise, dtype):
    basis, x = jaxmt.MalmquistTakenaka(SIZE, 2j, real=True), np.sort(x).astype(dtype)
    y = (np.exp(-x * x) + 1 / (1 + (x - 1) ** 2) + noise * rng.normal(size=POINTS)).astype(dtype)
    ours = compiled(plain, basis, x, y)
    peers = [compiled(jaxmt.evaluate, basis, ours(), x)] + [spline(x, y)] * (dtype == np.float64)
    times = race(ours, *peers, rounds=5)
    compare(f"{name}, {x.dtype}, over `evaluate`", *times[:2], 40)
    if dtype == np.float64:
        compare("the same, over `make_lsq_spline`", times[0], times[2], "")


def penalised():
    basis, x = jaxmt.MalmquistTakenaka(200, 3j, real=True), np.linspace(-30, 30, 150_000, dtype="f")
    for smoothing, noise in itertools.product((1e-6, 1e-2, 1.0), (0, 0.01)):
        y = (np.exp(-x * x) + 1 / (1 + (x - 1) ** 2) + noise * rng.normal(size=x.size)).astype("f")
        ours = compiled(
            lambda b, x, y, s: jaxmt.least_squares(b, x, y, smoothing=s), basis, x, y, smoothing
        )
        times = race(ours, compiled(jaxmt.evaluate, basis, ours(), x), rounds=5)
        compare(f"smoothing {smoothing:g}, noise {noise:g}, over `evaluate`", *times, 40)


def main():
    damping()
    print()
    compare_header("peer")
    penalised()
    for dtype in (np.float32, np.float64):
        large("the whole line", 2 * rng.standard_cauchy(POINTS), 0.01, dtype)
        large("part of it", rng.uniform(-10, 10, POINTS), 0.01, dtype)
        large("part of it, with no noise", rng.uniform(-10, 10, POINTS), 0, dtype)
    bases = jaxmt.Hermite(32, 2j, real=True), jaxmt.MalmquistTakenaka(32, 2j, real=True)
    fits, data = jax.vmap(jaxmt.fit, (None, None, 0)), signals(64, 256)
    times = race(*(compiled(fits, basis, *data) for basis in bases), rounds=5)
    compare("64 fits of size 32 to 256 points, Hermite over Malmquist–Takenaka", *times, "")
