"""`evaluate` at 10⁵ points against FINUFFT, and the cost of its gradient."""

import finufft
import jax
import numpy as np

import jaxmt
from benchmarks.harness import (
    compare,
    compare_header,
    compiled,
    header,
    megabytes,
    race,
    random,
    rng,
    row,
)

POINTS = 100_000


def reference(coeffs, n, x):
    """The series at λ = i, summed in extended precision."""
    x = x.astype(np.longdouble)
    waves = np.exp(2j * np.outer(n, np.arctan(x)))
    return (coeffs * 1j ** (n % 4)) @ waves / (1 - 1j * x) / np.sqrt(np.pi)


def peer(coeffs, n, x, eps, **options):
    """FINUFFT with its plan made beforehand. New points need the change of variable."""
    plan = finufft.Plan(2, (len(n),), eps=eps, isign=1, **options)
    phases = 1j ** (n % 4) / np.sqrt(np.pi)

    def run():
        plan.setpts(2 * np.arctan(x))
        values = plan.execute(coeffs * phases)
        factor = np.empty_like(values)  # 1/(1 − ix), without a complex division
        np.reciprocal(1 + x * x, out=factor.real)
        np.multiply(factor.real, x, out=factor.imag)
        values *= factor
        return values

    return run


def best_peer(coeffs, n, x, error, ours):
    """The fastest settings at the loosest tolerance that comes within twice our error.

    If none does, it gets the tightest that it accepts, about size × 10⁻¹⁶.
    """
    candidates = []
    for upsampfac in (2.0, 0.0):  # 0 lets it choose
        for eps in 1e-16 * len(n) * np.array([100, 30, 10, 3, 1]):
            if error(peer(coeffs, n, x, eps, upsampfac=upsampfac)()) <= 2 * ours:
                break
        candidates += [
            peer(coeffs, n, x, eps, upsampfac=upsampfac, nthreads=threads, spread_sort=sort, fftw=0)
            for threads in (1, 2)
            for sort in (0, 1)
        ]
    return candidates[np.argmin(race(*candidates, rounds=5))]


def against_finufft(size, target):
    basis, coeffs = jaxmt.MalmquistTakenaka(size, 1j), random(size, complex)
    n, x = jaxmt.indices(basis), rng.standard_cauchy(POINTS)
    exact = reference(coeffs, n, x[:100])

    def error(values):
        return float(np.linalg.norm(np.asarray(values)[:100] - exact) / np.linalg.norm(exact))

    ours = compiled(jaxmt.evaluate, basis, coeffs, x)
    theirs = best_peer(coeffs, n, x, error, error(ours()))
    a, b = race(ours, theirs)
    row(size, a * 1e3, b * 1e3, a / b, target, error(ours()), error(theirs()))


def loss(basis, coeffs, x):
    values = jaxmt.evaluate(basis, coeffs, x)
    return (values.real**2 + values.imag**2).sum()


def main():
    header("size", "jaxmt, ms", "FINUFFT, ms", "ratio", "target", "our error", "its error")
    for size, target in [(256, 0.25), (4096, 0.5), (65536, 0.8)]:
        against_finufft(size, target)
    print()
    compare_header("forward pass")
    args = jaxmt.MalmquistTakenaka(4096, 1j), random(4096, complex), rng.standard_cauchy(POINTS)
    for name, argnums in [("λ and coefficients", (0, 1)), ("λ, coefficients and x", (0, 1, 2))]:
        gradient = jax.grad(loss, argnums)
        times = race(compiled(gradient, *args), compiled(jaxmt.evaluate, *args))
        compare(f"gradient in {name}, {megabytes(gradient, *args):.0f} MB", *times, "5, 200 MB")
