"""A thousand fits in one call against a loop over SciPy, and the default solver against optax."""

import functools

import jax
import numpy as np
import optax
import scipy.optimize

import jaxmt
from benchmarks.harness import compiled, header, race, rng, row

FITS, POINTS = 1000, 600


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


def main():
    header(
        "model",
        "jaxmt, ms",
        "SciPy, ms",
        "speed-up (≥ 10)",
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
        row(name, a * 1e3, b * 1e3, b / a, f"{same:.1%}", f"{ours().converged.mean():.1%}", other)
