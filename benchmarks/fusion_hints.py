"""What each of the fusion hints gains: the time without it over the time with it."""

from unittest import mock

import jax
import numpy as np

import jaxmt
from benchmarks.evaluation import loss
from benchmarks.frequencies import blur
from benchmarks.harness import header, race, random, rng, row
from benchmarks.training import step
from jaxmt.backend import fusion_hints

MT = jaxmt.MalmquistTakenaka


def plane(size):
    return (MT(size, real=True),) * 2


def unhinted(trick):
    plain = {
        "transposed": lambda values: values.mT,
        "doubled": lambda product, rows, matrix, *_: product(rows, matrix),
    }
    return plain.get(trick, lambda values, *_: values)


def jobs():
    x, batch = rng.standard_cauchy(10**5), random((1024, 1024), complex)
    stack = jax.vmap(lambda s: MT(128, 1j * s, real=True))(np.linspace(1, 2, 256))
    rows = [random((256, n), np.float32) for n in (128, 512, 512)]
    series = {
        "`evaluate`, size 256": (jaxmt.evaluate, MT(256), random(256, complex), x),
        "`evaluate`, size 65536": (jaxmt.evaluate, MT(65536), random(65536, complex), x),
        "its gradient, size 4096": (jax.grad(loss, (0, 1, 2)), MT(4096), random(4096, complex), x),
        "a training step": (step(jaxmt.evaluate, False), stack, *rows),
    }
    return {
        "table": {
            "`analyze` with `omega`": (jaxmt.analyze, MT(1024, omega=1.0), batch),
            "`differentiate`": (jaxmt.differentiate, MT(1024, real=True), np.float32(batch.real)),
        },
        "computed_once": series,
        "waiting_for": {"`apply_symbol`": (blur, MT(384, real=True), random((32, 384), float))},
        "doubled": {"`apply_symbol`, one row": (blur, MT(1024, real=True), random(1024, float))},
        "stored": {
            "`maxima`": (jaxmt.maxima, MT(64, real=True), random((1000, 64), float)),
            "`evaluate`, 32²": (jaxmt.evaluate, plane(32), random((32, 32), float), (x, x[::-1])),
        },
        "transposed": {"`analyze`, 1024²": (jaxmt.analyze, plane(1024), np.float32(batch.real))},
    }


def program(function, *args):
    jax.clear_caches()
    args = jax.device_put(args)
    executable = jax.jit(function).lower(*args).compile()
    return lambda: executable(*args)


def main():
    header("trick", "job", "ms", "gain")
    for trick, cases in jobs().items():
        for name, job in cases.items():
            steered = program(*job)
            with mock.patch.object(fusion_hints, trick, unhinted(trick)):
                plain = program(*job)
            a, b = race(steered, plain)
            row(f"`{trick}`", name, a * 1e3, b / a)
    jax.clear_caches()
