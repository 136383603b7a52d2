"""Peaks, quantiles and convolution, beside what users would write by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.signal
import scipy.stats

import jaxmt
from benchmarks.harness import compare, compare_header, compiled, header, race, rng, row

BASIS = jaxmt.MalmquistTakenaka(64, 3j, real=True)
GRID = 3 * np.tan(np.linspace(-np.pi / 2, np.pi / 2, 514)[1:-1])


def peaks_by_scipy(table, rows):
    """The best point of a grid, for all rows in one product, and then Brent's method."""
    n, found = np.arange(32), []
    modes = (rows[:, ::2] - 1j * rows[:, 1::2]) * 1j**n * (2 / np.pi / 3) ** 0.5
    for own, k in zip(modes, (rows @ table).argmax(1), strict=True):

        def depth(x, own=own):
            return -(own @ np.exp(2j * np.arctan(x / 3) * n) / (1 - 1j * x / 3)).real

        found.append(scipy.optimize.brent(depth, brack=tuple(GRID[k - 1 : k + 2])))
    return np.array(found)


def speed():
    compare_header("peer")
    a, b = rng.uniform(-2, 2, (2, 1000, 1))
    rows = jaxmt.expand(BASIS, lambda x: jnp.exp(-((x - a) ** 2)) + 1 / (1 + (x - 2 * b) ** 2))
    table, rows = np.asarray(jaxmt.basis_functions(BASIS, GRID)).T, np.asarray(rows)
    ours = compiled(jaxmt.maxima, BASIS, rows)
    same = np.mean(abs(ours()[0][:, 0] - peaks_by_scipy(table, rows)) < 1e-6)
    times = race(ours, lambda: peaks_by_scipy(table, rows), rounds=9)
    compare(f"1000 highest peaks, {same:.1%} as SciPy's", *times, 0.05)
    q = rng.uniform(size=10**5)
    quantiles = compiled(jaxmt.quantile, BASIS, rows[0], q)
    values = compiled(jaxmt.evaluate, BASIS, rows[0], quantiles())
    compare("10⁵ quantiles, over `evaluate`", *race(quantiles, values), 15)


def convolution():
    """Of two Cauchy densities. The error is the largest on |x| ≤ 10."""
    header("method", "unknowns", "error")
    f, g, exact = (scipy.stats.cauchy(*shape).pdf for shape in [(0, 1), (1, 2), (1, 3)])
    x = np.linspace(-10, 10, 101)
    for size in (16, 32, 64):
        basis = jaxmt.MalmquistTakenaka(size, 2j, real=True)
        a, b = (jaxmt.analyze(basis, density(jaxmt.nodes(basis))) for density in (f, g))
        values = jaxmt.evaluate(*jaxmt.convolve(basis, a, basis, b), x)
        row("`convolve`", size, float(abs(values - exact(x)).max()))
    for size in (65, 1025, 16385):
        errors = []
        for edge in np.geomspace(10, size, 60):
            x = np.linspace(-edge, edge, size)
            values = scipy.signal.fftconvolve(f(x), g(x), "same") * (x[1] - x[0])
            errors.append(abs(values - exact(x))[abs(x) <= 10].max())
        row("`fftconvolve`, in its best box", size, float(min(errors)))


def fusions():
    header("program", "fusions", "target")
    for name, function in {
        "from_spectrum": lambda b, c: jaxmt.from_spectrum(b, lambda xi: c[0] / (1 + xi * xi)),
        "convolve": lambda b, c: jaxmt.convolve(b, c, b.replace(size=32), c[:32]),
        "apply_symbol": lambda b, c: jaxmt.apply_symbol(b, c, lambda xi: 1 / (1 + xi * xi)),
        "roots": lambda b, c: jaxmt.roots(b, c, 3),
        "maxima": jaxmt.maxima,
        "quantile": lambda b, c: jaxmt.quantile(b, c, c),
    }.items():
        text = jax.jit(function).lower(BASIS, np.ones(64)).compile().as_text()
        row(f"`{name}`", text.count(" fusion("), 60)


def main():
    speed()
    print()
    convolution()
    print()
    fusions()
