"""The rows of `python -m jaxmt --check` for tuples of bases, with their answers in NumPy."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmt
from jaxmt.bases.basis import Basis
from jaxmt.commands.case import Case, X

Y = X[::-1] / 2


def _plane(s: Array, size: int = 40) -> tuple[Basis, ...]:
    return (jaxmt.MalmquistTakenaka(size, 3j * s, real=True),) * 2


def _bell(xp: Any, a: Any, *point: Any) -> Any:
    return xp.exp(-a * sum(x * x for x in point) / 2)


def _expanded(bases: tuple[Basis, ...], a: Array) -> Array:
    return jaxmt.expand(bases, lambda *point: _bell(jnp, a, *point))


def _calculus(a: Array, s: Array) -> Array:
    bases = (*_plane(s), _plane(s)[0])
    square = jaxmt.multiply(bases, *[_expanded(bases, a / 2)] * 2)
    slope = jaxmt.evaluate(bases, jaxmt.differentiate(bases, square, (1, 0, 0)), (X, Y, 0.5))
    return jnp.append(slope, jaxmt.integrate(bases, square) / 10)


def _least_squares(a: Array, s: Array) -> Array:
    x = np.tan(np.linspace(-1.5, 1.5, 20))
    bases = (jaxmt.MalmquistTakenaka(10, 1j * s, real=True),) * 2
    image = 1 / (x[:, None] ** 2 + a * a) / (x * x + 1)
    return jaxmt.evaluate(bases, jaxmt.least_squares(bases, (x[:, None], x), image), (X, Y))


def _evolve(a: Array, s: Array) -> Array:
    def symbol(xi: Array, eta: Array) -> Array:
        return -(xi * xi + eta * eta) / 2

    start = _expanded(_plane(s), a)
    u = jaxmt.evolve(_plane(s), start, [0, 0.2], symbol=symbol, nonlinear=lambda t, u: u, dt=0.1)
    return jaxmt.evaluate(_plane(s), u[1], (X, Y))


def _schrodinger(a: Array, s: Array) -> Array:
    def trap(t: Array, x: Array, y: Array) -> Array:
        return a * a * (x * x + y * y) / 2

    bases = tuple(basis.replace(real=False) for basis in _plane(s))
    u = jaxmt.schrodinger(bases, _expanded(bases, a), [0, 0.2], potential=trap, dt=0.1)
    return jaxmt.evaluate(bases, u[1], (X, Y))


def _eigenstates(a: Array, s: Array) -> Array:
    states = jaxmt.eigenstates(_plane(s), lambda x, y: a * a * (x * x + y * y) / 2, 3)
    return jnp.append(jaxmt.evaluate(_plane(s), states.coeffs[0], (X, Y)), states.energies)


def _solve(a: Array, s: Array) -> Array:
    def equation(x: Array, y: Array, u: Array, grad: Any, hess: Any) -> Array:
        bell = _bell(jnp, a, x, y)
        source = (a * a * (x * x + y * y) - 2 * a - 1 - bell**2) * bell
        return hess[0][0] + hess[1][1] - u - u**3 - source

    return jaxmt.evaluate(_plane(s), jaxmt.solve(_plane(s), equation).coeffs, (X, Y))


CASES = {
    "space: transforms and calculus": Case(
        _calculus,
        lambda a, s: np.append(-a * X * _bell(np, a, X, Y, 0.5), (2 * math.pi / a) ** 1.5 / 10),
    ),
    "plane: least_squares": Case(_least_squares, lambda a, s: 1 / (X * X + a * a) / (Y * Y + 1)),
    "plane: evolve": Case(
        _evolve, lambda a, s: math.exp(0.2) * _bell(np, a / (1 + a / 5), X, Y) / (1 + a / 5)
    ),
    "plane: schrodinger": Case(_schrodinger, lambda a, s: _bell(np, a, X, Y) * np.exp(-0.2j * a)),
    "plane: eigenstates": Case(
        _eigenstates,
        lambda a, s: np.append((a / math.pi) ** 0.5 * _bell(np, a, X, Y), [a, 2 * a, 2 * a]),
    ),
    "plane: solve": Case(_solve, lambda a, s: _bell(np, a, X, Y)),
}
