"""First calls and warm times of this checkout against a git revision, each in a new process.

Run `python -m benchmarks.revision REVISION [job ...]`.
"""

import json
import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxmt
from benchmarks.harness import compiled, header, keep_freed_memory, race, row, seconds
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


JOBS = {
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


def measure(name):
    keep_freed_memory()
    jax.jit(jnp.sin)(1.0)  # starts the back end
    job = compiled(*JOBS[name]())
    print(json.dumps([seconds(job), race(job, rounds=5)[0]]))


def in_new_process(name, folder):
    code = f"import sys; sys.path.insert(0, {folder!r}); import jaxmt; sys.path.pop(0); "
    code += f"from benchmarks.revision import measure; measure({name!r})"
    return np.array(json.loads(subprocess.check_output([sys.executable, "-c", code])))


def main(revision, *parts):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "jaxmt"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        header("job", "first call, s", f"over {revision}", "warm, ms", f"over {revision}")
        for name in JOBS:
            if not parts or any(part in name for part in parts):
                now, then = (in_new_process(name, root) for root in (os.getcwd(), folder))
                row(name, now[0], now[0] / then[0], now[1] * 1e3, now[1] / then[1])


if __name__ == "__main__":
    main(*sys.argv[1:])
