"""The jobs that have a budget. Each is a function and its arguments, in single precision."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmt
from benchmarks import training

ROWS, SIZE = 8192, 256


def array(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def malmquist_takenaka(size=SIZE):
    return jaxmt.MalmquistTakenaka(size, 2j, real=True)


def fourier_laguerre(size=SIZE):
    return jaxmt.FourierLaguerre(size, 0.5, 2j, real=True)


def hermite(size=SIZE):
    return jaxmt.Hermite(size, 2j, real=True)


def product(inner=SIZE):
    """A plain matrix product, which is the unit for the operations on a batch."""
    return (
        lambda a, b: jnp.matmul(a, b, precision="highest"),
        array(ROWS, inner),
        array(inner, SIZE),
    )


def on_batch(function, count=1):
    return function, malmquist_takenaka(), *[array(ROWS, SIZE)] * count


def laguerre_analyze():
    basis = fourier_laguerre()
    return jaxmt.analyze, basis, array(ROWS, basis.node_count)


def screened_poisson(basis, rhs):
    """Solve (1 − D²)·u = rhs."""
    return (-jaxmt.differentiation_matrix(basis, 2)).shift(1.0).solve(rhs)


def training_step(family, model=jaxmt.evaluate):
    rows, size, points = training.ROWS, training.SIZE, training.POINTS
    data = array(rows, size), array(points), array(rows, points)
    return training.step(model, shared=True), family(size), *data


def at_size_128(function, *more):
    return function, malmquist_takenaka(128), array(256, 128), *more


def from_spectrum(basis, widths):
    return jaxmt.from_spectrum(basis, lambda xi: jnp.exp(-widths * abs(xi)))


def convolve(other_size=128):
    return at_size_128(jaxmt.convolve, malmquist_takenaka(other_size), array(256, other_size))


def evolve(steps):
    """The Benjamin–Ono equation."""

    def run(basis, coeffs):
        def nonlinear(t, u):
            return -jaxmt.differentiate(basis, jaxmt.multiply(basis, u, u))

        options = {"symbol": lambda xi: 1j * xi * abs(xi), "nonlinear": nonlinear}
        return jaxmt.evolve(basis, coeffs, [0, 1], dt=1 / steps, **options)

    return run, malmquist_takenaka(192), array(192)


def schrodinger(steps):
    def run(basis, coeffs):
        def potential(t, x):
            return x * x / 2 + jnp.sin(t) * x

        return jaxmt.schrodinger(basis, coeffs, [0, 1], potential=potential, dt=1 / steps)

    return run, malmquist_takenaka(192), array(192)


JOBS = {
    "a plain product": product,
    "a plain product from the Fourier–Laguerre nodes": lambda: product(
        fourier_laguerre().node_count
    ),
    "a hand-written training step": lambda: training_step(malmquist_takenaka, training.dense),
    "`analyze`": lambda: on_batch(jaxmt.analyze),
    "`synthesize`": lambda: on_batch(jaxmt.synthesize),
    "`hilbert`": lambda: on_batch(jaxmt.hilbert),
    "`differentiate`": lambda: on_batch(jaxmt.differentiate),
    "`multiply`": lambda: on_batch(jaxmt.multiply, 2),
    "Fourier–Laguerre `analyze`": laguerre_analyze,
    "`Banded.solve`": lambda: on_batch(screened_poisson),
    "a training step": lambda: training_step(malmquist_takenaka),
    "a Hermite training step": lambda: training_step(hermite),
    "a Fourier–Laguerre training step": lambda: training_step(fourier_laguerre),
    "`fourier`": lambda: at_size_128(jaxmt.fourier, array(512)),
    "`from_spectrum`": lambda: (from_spectrum, malmquist_takenaka(128), array(256, 1)),
    "`convolve`": convolve,
    "`fractional_laplacian`": lambda: at_size_128(jaxmt.fractional_laplacian, array()),
}

STEPPERS = {"one step of `evolve`": evolve, "one step of `schrodinger`": schrodinger}
"""Each takes a number of steps. The cost of one is the slope between two such numbers."""
