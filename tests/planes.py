"""Tuples of bases, functions on them, and a job for each operation that takes them."""

import jax
import jax.numpy as jnp
import numpy as np
from oracles import largest_tensor

import jaxmt
from jaxmt import FourierLaguerre, Hermite, MalmquistTakenaka, MultiPole

X, Y = np.linspace(-5, 5, 11)[:, None], np.linspace(-4, 6, 9)


def plane(size=64, lam=4j, real=True, dimensions=2):
    return (MalmquistTakenaka(size, lam, real=real),) * dimensions


MIXED = {
    "real": lambda: (Hermite(7, 1.5j, real=True), MalmquistTakenaka(6, 0.3 - 2j, real=True)),
    "complex": lambda: (MalmquistTakenaka(5, 1 - 1j, omega=0.5), FourierLaguerre(6, 0.5, 2j)),
    "space": lambda: (
        MultiPole(8, [1j, 1 + 2j], real=True),
        FourierLaguerre(4, 1.0, -1j, real=True),
        Hermite(5, real=True),
    ),
}


def shape_of(bases):
    return tuple(basis.size for basis in bases)


def gaussian(*point):
    return jnp.exp(-sum(x * x for x in point))


def laplacian_of_gaussian(*point):
    return (4 * sum(x * x for x in point) - 2 * len(point)) * gaussian(*point)


def laplacian(hess):
    return sum(hess[k][k] for k in range(len(hess)))


def lump(x, y):
    """It solves (1 + ξ² + η²/ξ²)·u = u², and so moves at unit speed under the KP-I equation."""
    return 12 * (3 - x * x + y * y) / (3 + x * x + y * y) ** 2


def on_grid(bases, coeffs):
    return jaxmt.evaluate(bases, coeffs, (X, Y))


def largest_array(function, *args):
    return largest_tensor(jax.jit(function).lower(*args).as_text())


def _points(count):
    return tuple(jnp.sin(k * jnp.arange(count, dtype="f")) * 4 for k in (1.0, 2.3))


def _decay(xi, eta):
    return -(xi * xi + eta * eta) / 10


def _evolve(b, c):
    def nonlinear(t, u):
        return jaxmt.multiply(b, u, u) / 10

    return jaxmt.evolve(b, c, [0, 0.2], symbol=_decay, nonlinear=nonlinear, dt=0.1)[-1]


def _schrodinger(b, c):
    return jaxmt.schrodinger(b, c, [0, 0.1], potential=lambda t, x, y: gaussian(x, y), dt=0.1)[-1]


def _eigenstates(b, c):
    strength = 1 + abs(c).mean()
    states = jaxmt.eigenstates(b, lambda x, y: strength * (x * x + 2 * y * y), 2)
    return states.coeffs[0] * states.energies.sum()


def _solve(b, c):
    def equation(x, y, u, grad, hess):
        return laplacian(hess) + grad[0] / 4 - u - u**3 + (1 + c[0, 0]) * gaussian(x, y)

    return jaxmt.solve(b, equation).coeffs


def _least_squares(b, c, **options):
    points = _points(200)
    y = jaxmt.evaluate(b, c, points) + 0.01 * jnp.cos(7 * points[0])
    return jaxmt.least_squares(b, points, y, **options)


# Each takes two bases and one field of coefficients.
JOBS = {
    "expand": lambda b, c: jaxmt.expand(b, lambda x, y: c[0, 0] * gaussian(x, y)),
    "analyze": lambda b, c: jaxmt.analyze(b, c),
    "synthesize": lambda b, c: jaxmt.synthesize(b, c),
    "weights": lambda b, c: jaxmt.weights(b) * c,
    "scattered": lambda b, c: jaxmt.evaluate(b, c, _points(12), order=(1, 0)),
    "grid": lambda b, c: jaxmt.evaluate(b, c, (_points(4)[0][:, None], _points(8)[1])),
    "differentiate": lambda b, c: jaxmt.differentiate(b, c, (1, 2)),
    "integrate": lambda b, c: jaxmt.integrate(b, c),
    "truncation_error": lambda b, c: jaxmt.truncation_error(b, c),
    "resize": lambda b, c: jaxmt.resize(b, c, (12, 4))[1],
    "to_complex": lambda b, c: jaxmt.to_complex(b, c)[1],
    "multiply": lambda b, c: jaxmt.multiply(b, c, c),
    "pointwise": lambda b, c: jaxmt.pointwise(b, lambda x, y, u: jnp.tanh(x + y) * u * u, c),
    "to_frequencies": lambda b, c: jaxmt.to_frequencies(b, c),
    "from_frequencies": lambda b, c: jaxmt.from_frequencies(b, 1j * jaxmt.to_frequencies(b, c)),
    "apply_symbol": lambda b, c: jaxmt.apply_symbol(b, c, _decay),
    "linear evolve": lambda b, c: jaxmt.evolve(b, c, [0, 0.5], symbol=_decay)[-1],
    "evolve": _evolve,
    "schrodinger": _schrodinger,
    "eigenstates": _eigenstates,
    "solve": _solve,
    "least_squares": lambda b, c: _least_squares(b, c, smoothing=0.01),
    "auto": lambda b, c: _least_squares(b, c, smoothing="auto"),
}
