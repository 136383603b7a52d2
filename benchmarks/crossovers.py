"""Both kernels of each choice in `jaxmt.backend.platforms`, timed on the default device.

A limit belongs where the ratio passes 1. All jobs are in single precision and the real form.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxmt
from benchmarks import methods
from benchmarks.accelerators.jobs import fourier_laguerre, malmquist_takenaka, screened_poisson
from benchmarks.accelerators.sweep import fractional_laplacian
from benchmarks.harness import header, race, random, row
from jaxmt.backend import platforms

ALWAYS, NEVER = 2**30, 0


def round_trip(basis, coeffs):
    return jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs) ** 2)


LIMITS = {  # the fields of `Forms`, the operation, the family, the sizes, and the most entries
    "real transforms": (
        ["dense_transform"],
        round_trip,
        malmquist_takenaka,
        (32, 64, 128, 256, 512, 1024),
        2**24,
    ),
    "Fourier–Laguerre transforms": (
        ["dense_laguerre", "dense_laguerre_batch"],
        jaxmt.synthesize,
        fourier_laguerre,
        (512, 2048, 3072),
        2**23,
    ),
    "`fractional_laplacian`": (
        ["dense_power"],
        fractional_laplacian,
        malmquist_takenaka,
        (2048, 8192, 16384),
        2**23,
    ),
    "`differentiate`": (
        ["dense_per_diagonal"],
        jaxmt.differentiate,
        malmquist_takenaka,
        (64,),
        2**24,
    ),
    "`Banded.solve`": (
        ["dense_solve"],
        screened_poisson,
        malmquist_takenaka,
        (512, 1024, 2048, 4096),
        2**21,
    ),
}


def lowered(function, *args, **limits):
    """The job with these limits in place of the device's own, and its arguments."""
    forms = platforms.forms(jax.default_backend())._replace(**limits)
    args = jax.device_put(args)
    with platforms.select(forms):
        return jax.jit(function).lower(*args), args


def products():
    """Each operation as a product with a matrix, and in the form for large sizes."""
    for name, (fields, operation, family, sizes, entries) in LIMITS.items():
        for size in sizes:
            for rows in (1, 128, entries // size):
                job = operation, family(size), random((rows, size), np.float32)
                pair = [lowered(*job, **dict.fromkeys(fields, limit)) for limit in (ALWAYS, NEVER)]
                yield f"{name}, size {size}, {rows} rows", pair


def own_matrices():
    """A `vmap` of band matrices, by dense factorisations and by one serial sweep."""
    for size, count in itertools.product((64, 512), (16, 256, 4096)):
        stack = jax.vmap(lambda scale, n=size: malmquist_takenaka(n).replace(lam=1j * scale))
        job = jax.vmap(screened_poisson), stack(np.linspace(1, 2, count))
        rhs = random((count, size), np.float32)
        pair = [lowered(*job, rhs, sweep_batch=limit) for limit in (ALWAYS, NEVER)]
        yield f"`Banded.solve`, size {size}, {count} matrices", pair


def evaluations():
    """`evaluate` by a matrix and by FFT."""
    shared = itertools.product((1, 64, 1024), (512, 65536), [False], (False, True))
    own = [(1024, 64, True, False), (1024, 512, True, True)]
    for shape, size in itertools.product([*shared, *own], (32, 256, 2048)):
        basis = malmquist_takenaka(size)
        pair = [lowered(*methods.job(basis, method, *shape)) for method in ("matrix", "fft")]
        rows, points, is_own, gradient = shape
        notes = ", each with its own λ" * is_own + ", with the gradient" * gradient
        yield f"`evaluate`, size {size}, {points} points, {rows} rows{notes}", pair


def ready(program, args):
    executable = program.compile()
    return lambda: executable(*args)


@jax.enable_x64(False)
def main():
    header("job", "dense, ms", "the other, ms", "ratio")
    for group in (products, own_matrices, evaluations):
        with ThreadPoolExecutor() as pool:  # compiling takes far longer than timing
            jobs = {name: [pool.submit(ready, *job) for job in pair] for name, pair in group()}
        for name, pair in jobs.items():
            dense, other = race(*(job.result() for job in pair), rounds=3, repeats=5)
            row(name, dense * 1e3, other * 1e3, dense / other)
