"""Many fits in one call against a loop over SciPy, and the default solver against optax."""

import functools

import jax
import numpy as np
import optax
import scipy.optimize

import jaxmt
from benchmarks.harness import compiled, header, race, rng, row

FITS, POINTS = 600, 600
TYPICAL = np.array([[1, 0.4, 0.8], [1030, 1045, 1080], [3, 4, 5]])


def shape(x, center, scale, alpha):
    base = 1 - 1j * (x - center) / scale
    return 1 / base if alpha is None else base ** (-1 - alpha / 2)


def scipy_fit(x, y, learn_alpha):
    """MINPACK's Levenberg–Marquardt with an analytic Jacobian, from the start that `fit` takes."""

    @functools.lru_cache(maxsize=1)
    def parts(center, scale, alpha=None):
        return shape(x, center, scale, alpha)

    def residual(p):
        return (complex(*p[:2]) * parts(*p[2:])).real - y

    def jacobian(p):
        f, t = parts(*p[2:]), (x - p[2]) / p[3]
        model = complex(*p[:2]) * f
        slope = model * (-1j * (1 + (p[4] / 2 if learn_alpha else 0)) / p[3]) / (1 - 1j * t)
        columns = [f.real, -f.imag, slope.real, slope.real * t]
        if learn_alpha:
            columns.append((model * (1j * np.arctan(t) - np.log1p(t * t) / 2)).real / 2)
        return np.array(columns).T

    share = y**4 / (y**4).sum()
    center = share @ x
    start = [y.max(), 0, center, 3 * share @ abs(x - center)] + [0] * learn_alpha
    return scipy.optimize.least_squares(residual, start, jacobian, method="lm").x[2]


def batch(basis, learn, **options):
    return jax.vmap(lambda x, y: jaxmt.fit(basis, x, y, learn=learn, **options), (None, 0))


def three_lines_by_scipy(x, y):
    """With an analytic Jacobian, from typical values."""
    parts, middle = {}, x - x.mean()

    def residual(p):
        heights, widths = (p[:3] + 1j * p[3:6])[:, None], p[9:12, None]
        t = (x - p[6:9, None]) / widths
        lines = 1 / (1 - 1j * t)
        slopes = (-1j * heights * lines * lines / widths).real
        parts["jacobian"] = np.vstack([lines.real, -lines.imag, slopes, slopes * t, x**0, middle]).T
        return (heights * lines).real.sum(0) + p[12] + p[13] * middle - y

    start = np.concatenate([TYPICAL[0], np.zeros(3), *TYPICAL[1:], [0.2, 0]])
    return scipy.optimize.least_squares(residual, start, lambda p: parts["jacobian"], method="lm").x


def three_lines():
    x, changes = np.linspace(1000, 1130, 400), rng.uniform(-1, 1, (FITS, 3, 3))
    heights, centers, widths = (TYPICAL + np.c_[[0.1, 3, 1]] * changes).T.swapaxes(0, 1)[..., None]
    y = (heights / (1 + ((x - centers) / widths) ** 2)).sum(0) + rng.normal(0.2, 0.01, (FITS, 400))
    ours = compiled(batch(jaxmt.MultiPole(6, [1j] * 3, real=True), ("lam",), background=1), x, y)

    def loop():
        return np.array([three_lines_by_scipy(x, spectrum)[6:9] for spectrum in y])

    (a, b), result = race(ours, loop, rounds=5), ours()
    same = (abs(result.basis.center - loop()) < 1e-4).all(1).mean()
    row("three lines", a * 1e3, b * 1e3, a / b, f"{same:.1%}", f"{result.converged.mean():.1%}", "")


def main():
    header(
        "model",
        "jaxmt, ms",
        "SciPy, ms",
        "ratio (0.05; 0.35 for three)",
        "same centres",
        "converged",
        "10 steps of `optax.lbfgs` over the default",
    )
    x = rng.uniform(-15, 15, POINTS)
    centers, scales = rng.uniform(-2, 2, (FITS, 1)), rng.uniform(0.5, 2, (FITS, 1))
    for name, basis, learn, alphas in [
        ("Lorentzian", jaxmt.MalmquistTakenaka(2, 1j, real=True), ("lam",), None),
        (
            "power law",
            jaxmt.FourierLaguerre(2, 0.0, 1j, real=True),
            ("lam", "alpha"),
            rng.uniform(-0.5, 3, (FITS, 1)),
        ),
    ]:
        y = shape(x, centers, scales, alphas).real + 1e-3 * rng.normal(size=(FITS, POINTS))
        ours = compiled(batch(basis, learn), x, y)
        lbfgs = compiled(batch(basis, learn, optimizer=optax.lbfgs(), steps=10), x, y[:50])

        def loop(y=y, learn=learn):
            return np.array([scipy_fit(x, spectrum, "alpha" in learn) for spectrum in y])

        a, b = race(ours, loop, rounds=5)
        same = np.mean(abs(ours().basis.center - loop()) < 1e-6)
        other = race(lbfgs, rounds=1)[0] / 50 / (a / FITS)
        row(name, a * 1e3, b * 1e3, a / b, f"{same:.1%}", f"{ours().converged.mean():.1%}", other)
    three_lines()
