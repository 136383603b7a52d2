"""How time and memory grow when a job is ten times as large."""

import jax
import numpy as np

import jaxmt
from benchmarks.evaluation import loss
from benchmarks.harness import compiled, header, megabytes, race, random, rng, row
from benchmarks.laguerre import round_trip

MT, FL = jaxmt.MalmquistTakenaka, jaxmt.FourierLaguerre


def points(count):
    return rng.standard_cauchy(count)


def wave(basis, c):
    return jaxmt.schrodinger(basis, c, [0, 0.01], potential=lambda t, x: x * x, dt=1e-3)


def solve(basis, c):
    return jaxmt.differentiation_matrix(basis, 2).shift(-1.0).solve(c)


JOBS = {
    "`analyze`, 1024 rows, size 1024": (
        jaxmt.analyze,
        lambda k: (MT(1024 * k), random((1024, 1024 * k), complex)),
    ),
    "`differentiate`, the same": (
        jaxmt.differentiate,
        lambda k: (MT(1024 * k), random((1024, 1024 * k), complex)),
    ),
    "`evaluate`, size 4096 and 10⁵ points": (
        jaxmt.evaluate,
        lambda k: (MT(4096 * k), random(4096 * k, complex), points(10**5 * k)),
    ),
    "its gradient": (
        jax.grad(loss, (0, 1)),
        lambda k: (MT(4096 * k), random(4096 * k, complex), points(10**5 * k)),
    ),
    "Fourier–Laguerre round trip, size 65536": (
        round_trip,
        lambda k: (FL(65536 * k, 3.0), random(65536 * k, complex)),
    ),
    "`multiply`, size 65536": (
        jaxmt.multiply,
        lambda k: (MT(65536 * k), *random((2, 65536 * k), complex)),
    ),
    "`Banded.solve`, second derivative, size 10⁵": (
        solve,
        lambda k: (MT(10**5 * k), random(10**5 * k, complex)),
    ),
    "`least_squares`, size 256, 10⁵ points": (
        jaxmt.least_squares,
        lambda k: (MT(256, real=True), points(10**5 * k), random(10**5 * k, float)),
    ),
    "1000 fits": (
        jax.vmap(jaxmt.fit, (None, None, 0)),
        lambda k: (
            MT(2, real=True),
            (x := points(600)),
            1 / (1 + (x - rng.normal(size=(1000 * k, 1))) ** 2),
        ),
    ),
    "`schrodinger`, 10 steps, size 6400": (
        wave,
        lambda k: (MT(6400 * k), random(6400 * k, complex)),
    ),
}


def main():
    header("job", "ms", "MB", "time at ten times", "memory at ten times")
    for name, (function, arguments) in JOBS.items():
        small, large = arguments(1), arguments(10)
        times = race(compiled(function, *small), compiled(function, *large), rounds=5)
        memory = np.array([megabytes(function, *small), megabytes(function, *large)])
        row(name, times[0] * 1e3, memory[0], times[1] / times[0], memory[1] / memory[0])
