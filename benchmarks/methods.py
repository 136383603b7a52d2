"""The method that `evaluate` chooses, against the faster of the two, over many kinds of job."""

import itertools

import jax
import numpy as np

import jaxmt
from benchmarks.harness import compiled, header, race, random, row

FAMILIES = {
    "Malmquist–Takenaka": lambda size: jaxmt.MalmquistTakenaka(size, 2j, real=True),
    "Fourier–Laguerre": lambda size: jaxmt.FourierLaguerre(size, 0.5, 2j, real=True),
    "four poles": lambda size: jaxmt.MultiPole(size, np.arange(4) + 1j, real=True),
}
SIZES = 8, 64, 512
JOBS = [  # rows, points, whether each row has its own λ and points, and whether with a gradient
    (1, 32, False, False),
    (1, 8192, False, True),
    (16, 1024, False, False),
    (256, 256, False, True),
    (256, 16, True, False),
    (32, 512, True, True),
]


def job(basis, method, rows, points, own, gradient):
    def model(basis, coeffs, x):
        return jaxmt.evaluate(basis, coeffs, x, method=method)

    def loss(*args):
        return (batched(*args) ** 2).sum()

    batched = jax.vmap(model) if own else model
    if own:
        basis = jax.tree.map(lambda leaf: np.stack([leaf] * rows), basis)
    x = random((rows, points) if own else points, np.float32)
    function = jax.value_and_grad(loss, (0, 1)) if gradient else batched
    return function, basis, random((rows, basis.size), np.float32), x


@jax.enable_x64(False)
def main():
    header("family", "size", "rows", "points", "own", "gradient", "ms", "over the best (≤ 1.5)")
    for (name, build), shape, size in itertools.product(FAMILIES.items(), JOBS, SIZES):
        jobs = [compiled(*job(build(size), method, *shape)) for method in ("auto", "matrix", "fft")]
        chosen, *others = race(*jobs, rounds=5, repeats=3)
        row(name, size, *shape, chosen * 1e3, chosen / min(others))
