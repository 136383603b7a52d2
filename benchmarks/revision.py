"""First calls and warm times of this checkout against a git revision, each in a new process.

Run `python -m benchmarks.revision REVISION [job ...]`.
"""

import functools
import math
import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxmt
from benchmarks.accelerators import jobs
from benchmarks.harness import compiled, header, keep_freed_memory, rng, row, seconds, settled
from benchmarks.regression import signals
from benchmarks.training import curvature_job, step_job

MT, FL = jaxmt.MalmquistTakenaka, jaxmt.FourierLaguerre


def one_fit(size, points):
    x, y = signals(1, points)
    return jaxmt.fit, MT(size, 2j, real=True), x, y[0]


def many_fits(basis):
    return jax.vmap(jaxmt.fit, (None, None, 0)), basis, *signals(64, 256)


def least_squares_gradient():
    def loss(basis, x, y):
        return (jaxmt.least_squares(basis, x, y) ** 2).sum()

    return jax.grad(loss), MT(32, 2j, real=True), *signals(1, 1000)


def fractional_loss():
    """A small physics-informed loss, with a learned order."""

    def loss(basis, coeffs, s, x):
        power = jaxmt.evaluate(*jaxmt.fractional_laplacian(basis, coeffs, s), x)
        return ((power + jaxmt.evaluate(basis, coeffs, x) - jnp.exp(-x * x)) ** 2).mean()

    data = jnp.ones(64), jnp.asarray(0.3), jnp.linspace(-5, 5, 256)
    return jax.grad(loss, (0, 1, 2)), MT(64, 2j, real=True), *data


def expand_rows(basis, widths):
    return jaxmt.expand(basis, lambda x: jnp.exp(-((x / widths[:, None]) ** 2)))


def times_tanh(basis, coeffs):
    return jaxmt.pointwise(basis, lambda x, u: jnp.tanh(x) * u, coeffs)


def with_data(job):
    """One of the jobs that the accelerators' compilers are given, with numbers for its shapes."""

    def fill(leaf):
        is_shape = isinstance(leaf, jax.ShapeDtypeStruct)
        return rng.uniform(0.1, 0.3, leaf.shape).astype(leaf.dtype) if is_shape else leaf

    function, *args = job()
    return function, *jax.tree.map(fill, args)


COMPILED = {name: job for name, job in jobs.JOBS.items() if "`" in name or "training" in name}
COMPILED["16 steps of `evolve`"] = lambda: jobs.evolve(16)
COMPILED["16 steps of `schrodinger`"] = lambda: jobs.schrodinger(16)

JOBS = {
    **{name: functools.partial(with_data, job) for name, job in COMPILED.items()},
    "a loss with a learned fractional order": fractional_loss,
    "expand, 4096 rows": lambda: (expand_rows, MT(256, 3j, real=True), np.linspace(0.5, 2, 4096)),
    "pointwise with a factor": lambda: with_data(lambda: jobs.at_size_128(times_tanh)),
    "fit, size 2": lambda: one_fit(2, 256),
    "fit, size 32": lambda: one_fit(32, 256),
    "fit, size 64, 10⁵ points": lambda: one_fit(64, 10**5),
    "64 fits, size 32": lambda: many_fits(MT(32, 2j, real=True)),
    "64 fits, complex Hermite": lambda: many_fits(jaxmt.Hermite(32)),
    "gradient of least_squares": least_squares_gradient,
    "Fourier–Laguerre step, shared": lambda: step_job(FL(128, 0.5, 2j, real=True), True),
    "Fourier–Laguerre step, own": lambda: step_job(FL(128, 0.5, 2j, real=True), False),
    "Fourier–Laguerre u″": lambda: curvature_job(FL(64, 0.5, 2j, real=True), True),
}


def serve(name):
    """Print the time of the first call, and then a warm time for each line of input."""
    keep_freed_memory()
    jax.jit(jnp.sin)(1.0)  # starts the back end
    job = compiled(*JOBS[name]())
    print(seconds(job), flush=True)
    repeats = math.ceil(0.02 / seconds(job))
    for _ in sys.stdin:
        print(settled(job, repeats), flush=True)


def start(name, folder):
    """A process that serves the job with the package in this folder, and its first time."""
    code = f"import sys; sys.path.insert(0, {folder!r}); import jaxmt; sys.path.pop(0); "
    code += f"from benchmarks.revision import serve; serve({name!r})"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-c", code], text=True, **pipes)
    return process, float(process.stdout.readline())


def ask(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(name, folders):
    """First and warm times for each folder. They take turns, so a slow spell hits them all."""
    processes, first = zip(*(start(name, folder) for folder in folders), strict=True)
    warm = np.median([[ask(process) for process in processes] for _ in range(15)], axis=0)
    for process in processes:
        process.communicate()
    return first, warm


def main(revision, *parts):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "jaxmt"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        header("job", "first call, s", f"over {revision}", "warm, ms", f"over {revision}")
        for name in JOBS:
            if not parts or any(part in name for part in parts):
                first, warm = compare(name, [os.getcwd(), folder])
                row(name, first[0], first[0] / first[1], warm[0] * 1e3, warm[0] / warm[1])


if __name__ == "__main__":
    main(*sys.argv[1:])
