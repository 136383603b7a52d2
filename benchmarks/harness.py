"""Timing and reporting that all benchmarks share."""

import ctypes
import platform
import time

import jax
import numpy as np

rng = np.random.default_rng(0)


def keep_freed_memory():
    """For both sides alike. Otherwise a job with arrays of 8 MB or more may take fresh pages
    from the kernel in each call, and four times as long."""
    if platform.libc_ver()[0] == "glibc":
        # The trim threshold, the top pad, the count of maps, and one arena for all threads.
        for option, value in {-1: 2**31 - 1, -2: 2**27, -4: 0, -8: 1}.items():
            ctypes.CDLL(None).mallopt(option, value)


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


def settled(job, repeats):
    """The time of a job, once the threads of the one before have stopped spinning."""
    start, took = time.perf_counter(), seconds(job)
    if took > 0.5:
        return took
    while time.perf_counter() - start < 0.03:
        seconds(job)
    return seconds(job, repeats)


def race(*jobs, rounds=21, repeats=1):
    """Median warm times. The jobs take turns, so that a slow spell hits them all."""
    for job in jobs:
        seconds(job)
    return np.median([[settled(job, repeats) for job in jobs] for _ in range(rounds)], axis=0)


def compiled(function, *args):
    """A call of `function` under `jit`, with all of `args` as arguments on the device."""
    function, args = jax.jit(function), jax.device_put(args)
    return lambda: function(*args)


def first_call(function, *args):
    """The median time to trace, compile and run."""
    times = []
    for _ in range(3):
        jax.clear_caches()
        times.append(seconds(compiled(function, *args)))
    return float(np.median(times))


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
