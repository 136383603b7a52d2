"""The Hilbert transform's error against time, beside `scipy.signal.hilbert` in its best box."""

import numpy as np
import scipy.fft
import scipy.signal
import scipy.special

import jaxmt
from benchmarks.harness import compiled, header, race, row

CASES = {
    "Gaussian": (
        lambda x: np.exp(-(x**2)),
        lambda x: 2 / np.sqrt(np.pi) * scipy.special.dawsn(x),
        4j,
    ),
    "Lorentzian": (lambda x: 1 / (1 + x**2), lambda x: x / (1 + x**2), 2j),  # λ = i would be exact
}


def periodic(values):
    with scipy.fft.set_workers(2):
        return scipy.signal.hilbert(values).imag


def ours(basis, values):
    return jaxmt.synthesize(basis, jaxmt.hilbert(basis, jaxmt.analyze(basis, values)))


def main():
    """Both go from samples to samples. The error is the largest at the samples with |x| ≤ 5."""
    header("function", "method", "unknowns", "error", "time, µs")
    for name, (f, exact, lam) in CASES.items():

        def error(x, result, exact=exact):
            return float(abs(np.asarray(result) - exact(x))[abs(x) <= 5].max())

        for size in (32, 64, 128):
            basis = jaxmt.MalmquistTakenaka(size, lam, real=True)
            x = np.asarray(jaxmt.nodes(basis))
            job = compiled(ours, basis, f(x))
            row(name, "jaxmt", size, error(x, job()), race(job, repeats=100)[0] * 1e6)
        for size in (128, 4096, 2**20):
            grids = ((np.arange(size) - size // 2) * step for step in np.geomspace(0.08, 1, 24))
            x = min(grids, key=lambda x, f=f: error(x, periodic(f(x))))
            values = f(x)
            (time,) = race(
                lambda values=values: periodic(values), rounds=5, repeats=1 + 2**14 // size
            )
            row(name, "SciPy", size, error(x, periodic(values)), time * 1e6)
