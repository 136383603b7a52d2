"""Error against time for two equations, beside periodic Fourier ETDRK4 in its best box.

Exponax 0.2.0 drops the imaginary parts of its ETDRK coefficients, which costs it the fourth
order on dispersive equations. So the peer is the same scheme, written here in JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmt
from benchmarks.harness import compiled, header, race, row
from jaxmt.kernels.powers import phi_functions

# Both are uₜ + u·uₓ = symbol(−i∂ₓ)·u, from a soliton, up to t = 2.
END = 2.0
EQUATIONS = {
    "Benjamin–Ono": (lambda xi: 1j * xi * abs(xi), lambda t, x: 4 / (1 + (x - t) ** 2)),
    "KdV": (lambda xi: 1j * xi**3, lambda t, x: 3 / jnp.cosh((x - t) / 2) ** 2),
}


def whole_line(equation, size, scale, steps):
    symbol, exact = EQUATIONS[equation]
    basis = jaxmt.MalmquistTakenaka(size, END / 2 + 1j * scale, real=True)

    def solve(basis, start):
        def advection(t, c):
            return -0.5 * jaxmt.differentiate(basis, jaxmt.multiply(basis, c, c))

        return jaxmt.evolve(
            basis, start, [0, END], symbol=symbol, nonlinear=advection, dt=END / steps
        )[-1]

    job = compiled(solve, basis, jaxmt.expand(basis, lambda x: exact(0, x)))
    x = np.linspace(-10, 10, 201)
    return job, float(abs(jaxmt.evaluate(basis, job(), x) - exact(END, x)).max())


def periodic(equation, size, steps, spacings):
    """The job and its error on |x| ≤ 10, for the best grid spacing."""
    symbol, exact = EQUATIONS[equation]

    def solve(length, start):
        xi = 2 * np.pi / length * jnp.arange(size // 2 + 1)
        h = END / steps
        z = h * symbol(xi)
        whole, half, midway = jnp.exp(z), jnp.exp(z / 2), h / 2 * phi_functions(z / 2)[0]
        one, two, three = (h * phi for phi in phi_functions(z))
        first, middle, last = one - 3 * two + 4 * three, 2 * two - 4 * three, 4 * three - two

        def force(v):
            return -0.5j * xi * jnp.fft.rfft(jnp.fft.irfft(v) ** 2)

        def step(_, v):
            at_v = force(v)
            at_a = force(a := half * v + midway * at_v)
            at_b = force(half * v + midway * at_a)
            at_c = force(half * a + midway * (2 * at_b - at_v))
            return whole * v + first * at_v + middle * (at_a + at_b) + last * at_c

        return jnp.fft.irfft(jax.lax.fori_loop(0, steps, step, jnp.fft.rfft(start)))

    results = []
    for spacing in spacings:
        x = (np.arange(size) - size // 2) * spacing + END / 2
        job = compiled(solve, size * spacing, exact(0, x))
        error = abs(job() - exact(END, x))[abs(x) <= 10].max()
        results.append((job, float(np.nan_to_num(error, nan=np.inf))))
    return min(results, key=lambda result: result[1])


def main():
    header("equation", "method", "unknowns", "steps", "error", "time, ms")
    fine, coarse = np.linspace(0.1, 0.2, 11), np.linspace(0.2, 0.6, 9)
    for equation, ours, theirs in [
        (
            "Benjamin–Ono",
            [(32, 1.5, 200), (48, 1.35, 740), (64, 1.5, 2000)],
            [(128, 100, coarse), (1024, 200, fine), (3840, 740, fine)],
        ),
        ("KdV", [(128, 8.0, 200)], [(128, 200, coarse)]),
    ]:
        runs = [
            ("jaxmt", size, steps, *whole_line(equation, size, scale, steps))
            for size, scale, steps in ours
        ]
        runs += [
            ("periodic", size, steps, *periodic(equation, size, steps, h))
            for size, steps, h in theirs
        ]
        for (method, size, steps, _, error), time in zip(
            runs, race(*(run[3] for run in runs), rounds=5), strict=True
        ):
            row(equation, method, size, steps, error, time * 1e3)
