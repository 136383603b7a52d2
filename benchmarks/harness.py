"""Timing and reporting that all benchmarks share."""

import time

import jax
import numpy as np

rng = np.random.default_rng(0)


def random(shape, dtype):
    values = rng.normal(size=shape)
    if np.issubdtype(dtype, np.complexfloating):
        values = values + 1j * rng.normal(size=shape)
    return values.astype(dtype)


def seconds(job, repeats=1):
    start = time.perf_counter()
    for _ in range(repeats):
        result = job()
    jax.block_until_ready(result)
    return (time.perf_counter() - start) / repeats


def race(*jobs, rounds=21, repeats=1):
    """Median warm times. The jobs take turns, so that a slow spell hits them all."""
    for job in jobs:
        seconds(job)
    times = []
    for _ in range(rounds):
        # The first call after a switch meets another library's spinning threads.
        times.append([min(seconds(job, repeats), seconds(job, repeats)) for job in jobs])
    return np.median(times, axis=0)


def compiled(function, *args):
    """A call of `function` under `jit`, with all of `args` as arguments on the device."""
    function, args = jax.jit(function), jax.device_put(args)
    return lambda: function(*args)


def megabytes(function, *args):
    """The arguments, results and temporaries of the compiled program."""
    usage = jax.jit(function).lower(*args).compile().memory_analysis()
    return (
        usage.temp_size_in_bytes + usage.argument_size_in_bytes + usage.output_size_in_bytes
    ) / 1e6


def header(*columns):
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def compare(job, ours, peer, target):
    row(job, ours * 1e3, peer * 1e3, ours / peer, target)


def compare_header(peer):
    header("job", "jaxmt, ms", f"{peer}, ms", "ratio", "target")
