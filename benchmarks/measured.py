"""Functions from noisy and measured tables, with no starting guess, beside the usual methods."""

import itertools
import warnings

import jax
import lmfit
import numpy as np
import scipy.interpolate
import scipy.optimize
import scipy.signal
import skrf
from scipy.special import dawsn
from skrf.vectorFitting import VectorFitting

import jaxmt
from benchmarks.harness import compiled, header, race, row
from benchmarks.spectra import EV, table, toluene

SEEDS = range(10)


def partner(x, y):
    """The real part that causality gives to an odd imaginary part."""
    result = jaxmt.from_samples(x, y, parity="odd")
    return -np.asarray(jaxmt.evaluate(result.basis, jaxmt.hilbert(result.basis, result.coeffs), x))


def direct_sum(x, y):
    """The same as the exact integral of a broken line, which falls to 0 just beyond the table."""
    knots = np.concatenate([[x[0] ** 2 / x[1]], x, [2 * x[-1] - x[-2]]]).astype(np.longdouble)
    bends = np.diff(np.pad(np.diff(np.pad(y, 1)) / np.diff(knots), 1))
    kernel = sum(d * np.log(abs(d) + (d == 0)) for d in (knots - x[:, None], knots + x[:, None]))
    return (kernel @ bends / np.pi).astype(float)


def noise(seed, size):
    return np.random.default_rng(seed).normal(size=size)


def oscillator(seed, method):
    w = np.linspace(0.5, 6, 200)
    chi = 10 / (9 - w**2 - 0.5j * w)
    return abs(method(w, chi.imag + 0.01 * noise(seed, 200)) - chi.real).max()


def impedance(seed, method):
    w = 2 * np.pi * np.geomspace(1e-6, 1e7, 131)
    z = 200 / (1 + 1.6e-4j * w) + 500 / (1 + 0.2 * np.sqrt(1j * w))
    return abs(method(w, -z.imag + 0.3 * noise(seed, 131)) - z.real).max()


def two_peaks(seed, ours):
    x = np.linspace(-12, 12, 1200)
    y = np.exp(-(x**2)) + 0.5 / (1 + (x - 2) ** 2) + 1e-3 * noise(seed, 1200)
    if ours:
        basis, coeffs, *_ = jaxmt.from_samples(x, y)
        values = jaxmt.evaluate(basis, jaxmt.hilbert(basis, coeffs), x)
        area = jaxmt.integrate(basis, coeffs)
    else:
        values, area = scipy.signal.hilbert(y, 2**17)[:1200].imag, np.trapezoid(y, x)
    exact = 2 / np.sqrt(np.pi) * dawsn(x) + 0.5 * (x - 2) / (1 + (x - 2) ** 2)
    return abs(values - exact)[abs(x) < 8].max(), abs(area - np.sqrt(np.pi) - np.pi / 2)


def spread(errors):
    return f"{np.median(errors):.2g}, worst {np.max(errors):.2g}"


def noisy():
    header("largest error, median and worst of 10 draws", "double", "single", "peer")
    for name, job, ours, peer in [
        ("oscillator, Re χ", oscillator, partner, direct_sum),
        ("impedance, Re Z", impedance, partner, direct_sum),
        ("two peaks, Hilbert transform", lambda *a: two_peaks(*a)[0], True, False),
        ("two peaks, integral", lambda *a: two_peaks(*a)[1], True, False),
    ]:
        double = [job(seed, ours) for seed in SEEDS]
        with jax.enable_x64(False):
            single = [job(seed, ours) for seed in SEEDS]
        row(name, spread(double), spread(single), spread([job(seed, peer) for seed in SEEDS]))


def lorentzians(p, x):
    """Four lines (height, centre, width) on a straight background, and the Jacobian."""
    height, center, width = np.reshape(p[:12], (3, 4, 1))
    t = (x - center) / width
    line = 1 / (1 + t * t)
    slope = 2 * height * t * line**2 / width
    jacobian = np.vstack([line, slope, slope * t, x**0, x - x.mean()])
    return (height * line).sum(0) + p[12] + p[13] * (x - x.mean()), jacobian.T


def by_lmfit(x, y, start):
    def residual(params):
        p = np.array(params)
        t = (x - p[4:8, None]) / p[8:12, None]
        return p[:4] @ (1 / (1 + t * t)) + p[12] + p[13] * (x - x.mean()) - y

    return lmfit.minimize(
        residual, lmfit.create_params(**{f"p{k}": v for k, v in enumerate(start)})
    )


def by_scipy(x, y, start):
    parts = {}

    def residual(p):
        values, parts["jacobian"] = lorentzians(p, x)
        return values - y

    return scipy.optimize.least_squares(residual, start, lambda p: parts["jacobian"], method="lm").x


def four_lines(x, y, **options):
    return jaxmt.fit(jaxmt.MultiPole(8, [1j] * 4, real=True), x, y, background=1, **options)


def vector_fit(x, y, poles):
    """scikit-rf's fit, at the best of its settings. Its two free terms match our complex one."""
    network = skrf.Network(frequency=skrf.Frequency.from_f(x, unit="Hz"), s=y.conj())
    fits = []
    for spacing, exact_dc, slope in itertools.product(("lin", "log"), (False, True), (False, True)):
        fits.append(VectorFitting(network))
        with warnings.catch_warnings(action="ignore"):
            fits[-1].vector_fit(
                n_poles_real=0,
                n_poles_cmplx=poles,
                init_pole_spacing=spacing,
                enforce_dc=exact_dc,
                fit_proportional=slope,
            )
    best = min(fits, key=lambda fit: fit.get_rms_error())
    return lambda x: best.get_model_response(0, 0, x).conj()


def rms(values):
    return float(np.sqrt(np.mean(abs(values) ** 2)))


def tables():
    header("measured table", "jaxmt", "peer")
    x, index = table("main/Si/Aspnes", EV)
    e = index**2
    errors = [np.std(f(x, e.imag) - e.real) / abs(e.real).max() for f in (partner, direct_sum)]
    row("silicon, Re ε less a constant: rms over the peak", *errors)
    x, index = table("main/H2O/Segelstein", EV)
    shown = (x >= 1e-6) & (x <= 20)
    errors = [
        abs((1 + f(x, index.imag)) / index.real - 1)[shown].max() for f in (partner, direct_sum)
    ]
    row("water, n from k: largest relative error", *errors)

    x, index = toluene(1012, 1120)
    k, start = index.imag, [0.02, 0.005, 0.02, 0.003, 1030, 1042, 1081, 1104, 3, 5, 5, 5, 0, 0]
    peer = rms(by_lmfit(x, k, start).residual) / k.max()
    for name, phase in {"plain lines": False, "lines with phases": True}.items():
        ours = rms(four_lines(x, k, phase=phase).predict(x) - k) / k.max()
        row(f"toluene, four {name}: rms over the peak", ours, peer)

    x, index = toluene(1000, 1130)
    for poles in (4, 8):
        basis, seen = jaxmt.MultiPole(poles, [1j] * poles, causal=True), (x[::2], index[::2])
        with warnings.catch_warnings(action="ignore"):
            aaa = scipy.interpolate.AAA(*seen, max_terms=poles + 1)
        models = jaxmt.fit(basis, *seen, background=0).predict, vector_fit(*seen, poles), aaa
        ours, peer, third = (rms(model(x[1::2]) - index[1::2]) for model in models)
        row(f"toluene, n + ik, {poles} poles: rms held out", ours, f"{peer:.3g}; AAA {third:.3g}")


def spectra(count, jitter):
    """Spectra of 400 points with noise of 1%, and their true parameters."""
    rng, x = np.random.default_rng(1), np.linspace(1000, 1130, 400)
    typical = np.array([1, 0.4, 0.8, 0.3, 1030, 1045, 1080, 1104, 3, 4, 5, 4, 0.2, 1e-3])
    sizes = np.append(np.repeat([0.1, 3, 1], 4), [0.1, 1e-3])
    truth = typical + jitter * sizes * rng.uniform(-1, 1, (count, 14))
    y = np.array([lorentzians(p, x)[0] for p in truth]) + 0.01 * rng.normal(size=(count, 400))
    return x, y, typical, truth


def error_bars():
    header("standard error over the scatter of 500 repeats", "least", "greatest")
    x, y, start, _ = spectra(500, 0)

    lines = jax.vmap(lambda y: four_lines(x, y, phase=False, errors=True))(y).lines()
    names = "height", "center", "half_width"
    ours = [np.hstack([lines[name + end] for name in names]) for end in ("", "_error")]
    fits = [list(by_lmfit(x, row, start).params.values())[:12] for row in y]
    theirs = [[[getattr(p, name) for p in fit] for fit in fits] for name in ("value", "stderr")]
    for name, (values, errors) in {"jaxmt": ours, "lmfit": theirs}.items():
        ratios = np.mean(errors, 0) / np.std(values, 0, ddof=1)
        row(name, ratios.min(), ratios.max())


def speed():
    header("1000 spectra of four lines", "ms", "jaxmt's time over it", "all centres within 1")
    x, y, start, truth = spectra(1000, 1)
    jobs = {
        "jaxmt, no guess": compiled(jax.vmap(lambda y: four_lines(x, y, phase=False)), y),
        "jaxmt, with phases too": compiled(jax.vmap(lambda y: four_lines(x, y)), y),
        "lmfit, from typical values": lambda: [np.array(by_lmfit(x, a, start).params) for a in y],
        "SciPy with a Jacobian, the same": lambda: [by_scipy(x, a, start) for a in y],
    }
    times = race(*jobs.values(), rounds=1)
    for (name, job), seconds in zip(jobs.items(), times, strict=True):
        centers = job().basis.center if "jaxmt" in name else np.array(job())[:, 4:8]
        found = (abs(np.sort(centers) - truth[:, 4:8]) < 1).all(1).mean()
        row(name, seconds * 1e3, times[0] / seconds, f"{found:.1%}")


def main():
    for part in (noisy, tables, error_bars, speed):
        with warnings.catch_warnings(action="error", category=jaxmt.AccuracyWarning):
            part()  # All of these are good input.
        print()
