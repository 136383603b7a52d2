"""The main jobs against their budgets. The counts have no noise on one version of JAX."""

import functools

from benchmarks.accelerators.compilers import measure
from benchmarks.accelerators.hlo import Counts
from benchmarks.accelerators.jobs import JOBS, STEPPERS
from benchmarks.harness import header, row

PRODUCT = "a plain product"
WIDE_PRODUCT = "a plain product from the Fourier–Laguerre nodes"
HAND_WRITTEN = "a hand-written training step"

# For a TPU: the peer, and the most estimated cycles over the peer's.
CYCLES = {
    "`analyze`": (PRODUCT, 1.5),
    "`synthesize`": (PRODUCT, 1.5),
    "`hilbert`": (PRODUCT, 1.5),
    "`differentiate`": (PRODUCT, 1.5),
    "`multiply`": (PRODUCT, 6),
    "Fourier–Laguerre `analyze`": (WIDE_PRODUCT, 4),
    "`Banded.solve`": (PRODUCT, 10),
    "a training step": (HAND_WRITTEN, 1.3),
    "a Hermite training step": (HAND_WRITTEN, 3),
    "a Fourier–Laguerre training step": (HAND_WRITTEN, 12),
}

# For a GPU: the most launches. No job may make the host wait.
LAUNCHES = {
    "`analyze`": 8,
    "`synthesize`": 8,
    "`hilbert`": 4,
    "`differentiate`": 8,
    "`multiply`": 10,
    "Fourier–Laguerre `analyze`": 20,
    "`Banded.solve`": 60,
    "a training step": 20,
    "a Hermite training step": 30,
    "a Fourier–Laguerre training step": 50,
    "`fourier`": 40,
    "`from_spectrum`": 40,
    "`convolve`": 60,
    "`fractional_laplacian`": 80,
    "one step of `evolve`": 45,
    "one step of `schrodinger`": 60,
}


@functools.cache
def counts(platform, name):
    if name in JOBS:
        return measure(platform, *JOBS[name]())
    # What 16 more steps add, for each of them. The waits are those of the whole run.
    few, many = (measure(platform, *STEPPERS[name](steps)) for steps in (16, 32))
    added = many.library - few.library
    return Counts(
        launches=(many.launches - few.launches) // 16,
        waits=many.waits,
        library={call: number // 16 for call, number in added.items()},
    )


def report_tpu(selected):
    header("job", "cycles", "over", "ratio", "budget", "CPU s to compile", "with no estimate")
    for name in filter(selected, CYCLES):
        (peer, budget), found = CYCLES[name], counts("tpu", name)
        ratio = found.cycles / counts("tpu", peer).cycles
        row(name, found.cycles, peer, ratio, budget, found.compile_seconds, found.library_text)
        if ratio > budget:
            yield f"{name} takes {ratio:.3g} times the cycles of {peer}. The budget is {budget}."


def report_gpu(selected):
    header(
        "job", "launches", "budget", "host waits", "bytes over input and output", "library calls"
    )
    for name in filter(selected, LAUNCHES):
        budget, found = LAUNCHES[name], counts("gpu", name)
        traffic = found.moved / found.input_and_output if found.input_and_output else ""
        row(name, found.launches, budget, found.waits, traffic, found.library_text)
        if found.launches > budget:
            yield f"{name} takes {found.launches} launches. The budget is {budget}."
        if found.waits:
            yield f"{name} makes the host wait {found.waits} times."


def report(platform, selected):
    """Print the table, and return a sentence for each budget that is exceeded."""
    return list((report_tpu if platform == "tpu" else report_gpu)(selected))
