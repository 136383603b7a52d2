"""A small job for each operation, with its answer in NumPy.

Each depends on a width a of the function, mostly 1/(x² + a²), and a scale s of the basis.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmt
from jaxmt.bases.basis import Basis
from jaxmt.bases.malmquist_takenaka import MalmquistTakenaka
from jaxmt.commands import on_the_plane
from jaxmt.commands.case import Case, X

MANY = np.tan(np.linspace(-1.57, 1.57, 8192))


def _line(a: Any, x: Any = X) -> Any:
    return 1 / (x * x + a * a)


def _slope(a: Any) -> Any:
    return -2 * X * _line(a) ** 2


def _power(a: Any, s: Any, x: Any = X) -> Any:
    return ((1 - 1j * x / a) ** (-1 - s)).real


def _operation(use: Callable[[Basis, Array], Any], exact: Callable[[Any], Any]) -> Case:
    """Of the expanded line, with a result that does not depend on the basis."""

    def ours(a: Array, s: Array) -> Any:
        basis = MalmquistTakenaka(32, 1j * s, real=True)
        return use(basis, jaxmt.expand(basis, lambda x: _line(a, x)))

    return Case(ours, lambda a, s: exact(a))


def _operator(apply: Callable[[Basis, Array], Array], exact: Callable[[Any], Any]) -> Case:
    return _operation(lambda basis, coeffs: jaxmt.evaluate(basis, apply(basis, coeffs), X), exact)


def _family(build: Callable[[Any], Basis], f: Callable[[Any, Any, Any, Any], Any]) -> Case:
    """`expand` and `evaluate` of f(array module, a, s, x)."""

    def ours(a: Array, s: Array) -> Array:
        basis = build(s)
        return jaxmt.evaluate(basis, jaxmt.expand(basis, lambda x: f(jnp, a, s, x)), X)

    return Case(ours, lambda a, s: f(np, a, s, X))


def _laguerre(size: int) -> Case:
    def build(s: Array) -> Basis:
        return jaxmt.FourierLaguerre(size, 2 * s, 1j * s, real=True)

    return _family(build, lambda xp, a, s, x: _power(a, s, x))


def _forms(basis: Basis, coeffs: Array) -> Array:
    basis, coeffs = jaxmt.to_real(*jaxmt.resize(*jaxmt.to_complex(basis, coeffs), 35))
    basis = jaxmt.from_unconstrained(basis, jaxmt.to_unconstrained(basis))
    return (jaxmt.basis_functions(basis, X) * coeffs).sum(-1)


def _solve(basis: Basis, coeffs: Array) -> Array:
    matrix = jaxmt.differentiation_matrix(basis).shift(2.0)
    return matrix.solve(matrix @ jaxmt.differentiate(basis, coeffs))


def _outer_share(a: Any, s: Any) -> Any:
    energy = ((a - s) / (a + s)) ** (2 * np.arange(3))
    return np.sqrt(energy[1:].sum() / energy.sum())


def _least_squares(size: int, x: np.ndarray) -> Case:
    def ours(a: Array, s: Array) -> Array:
        basis = MalmquistTakenaka(size, 1j * s, real=True)
        return jaxmt.evaluate(basis, jaxmt.least_squares(basis, x, _line(a, jnp.asarray(x))), X)

    return Case(ours, lambda a, s: _line(a))


def _fit(a: Array, s: Array) -> Array:
    result = jaxmt.fit(MalmquistTakenaka(2, 1j * s, real=True), X, _line(a, jnp.asarray(X)))
    return jnp.append(result.predict(X), jaxmt.amplitudes(*result[:2]).real)


def _error_bar(a: Array, s: Array) -> Array:
    basis = MalmquistTakenaka(2, 1j * s, real=True)
    result = jaxmt.fit(basis, X, _line(a, jnp.asarray(X)) ** 3, learn=(), errors=True)
    return jaxmt.standard_error(result, lambda basis, coeffs: jaxmt.evaluate(basis, coeffs, 0.0))


def _textbook_error_bar(a: Any, s: Any) -> Any:
    matrix = np.column_stack([_line(s) * s * s, _line(s) * X])
    variance = np.linalg.lstsq(matrix, _line(a) ** 3)[1][0] / (len(X) - 2)
    return np.sqrt(variance * np.linalg.inv(matrix.T @ matrix)[0, 0])


def _spectrum_on_poles(a: Array, s: Array) -> Array:
    basis = jaxmt.MultiPole(40, jnp.array([0, 1]) + 1j * s, real=True)
    coeffs = jaxmt.from_spectrum(basis, lambda xi: jnp.exp(-a * abs(xi)) * (math.pi / 2) ** 0.5 / a)
    return jaxmt.evaluate(basis, coeffs, X)


def _evolve(basis: Basis, coeffs: Array) -> Array:
    def growth(t: Array, coeffs: Array) -> Array:
        return coeffs / 2

    return jaxmt.evolve(
        basis, coeffs, [0, 0.2], symbol=lambda xi: -abs(xi), nonlinear=growth, dt=0.05
    )[1]


def _oscillator(a: Array, s: Array) -> Array:
    basis = jaxmt.Hermite(24, 1j * s)
    start = jaxmt.expand(basis, lambda x: a * jnp.exp(-x * x / 2))
    states = jaxmt.schrodinger(basis, start, [0, 0.2], potential=lambda t, x: x * x / 2, dt=0.05)
    return jaxmt.evaluate(basis, states[1], X)


def _ground_state(a: Array, s: Array) -> Array:
    basis = MalmquistTakenaka(64, 3j * s, real=True)
    states = jaxmt.eigenstates(basis, lambda x: (a * x) ** 2 / 2, 2)
    return jnp.append(jaxmt.evaluate(basis, states.coeffs[0], X), states.energies)


def _soliton(a: Array, s: Array) -> Array:
    basis = MalmquistTakenaka(96, 2j * s, real=True)
    start = jaxmt.expand(basis, lambda x: 2 * jnp.exp(-x * x))
    result = jaxmt.solve(basis, lambda x, u, ux, uxx: uxx - a * a * u + u**3, start)
    return jaxmt.evaluate(basis, result.coeffs, X)


CASES = {
    "expand, evaluate by matrix": _operation(
        lambda b, c: jaxmt.evaluate(b, c, X, method="matrix"), _line
    ),
    "evaluate by FFT, few points": _operation(
        lambda b, c: jaxmt.evaluate(b, c, X, method="fft"), _line
    ),
    "evaluate by FFT, many points": _operation(
        lambda b, c: jaxmt.evaluate(b, c, MANY, order=1, method="fft"),
        lambda a: -2 * MANY * _line(a, MANY) ** 2,
    ),
    "analyze, synthesize": _operator(lambda b, c: jaxmt.analyze(b, jaxmt.synthesize(b, c)), _line),
    "nodes, weights": _operation(
        lambda b, c: (jaxmt.weights(b) * jaxmt.evaluate(b, c, jaxmt.nodes(b)) ** 2).sum(),
        lambda a: math.pi / 2 / a**3,
    ),
    "basis_functions, resize, forms": _operation(_forms, _line),
    "truncation_error": Case(
        lambda a, s: jaxmt.truncation_error(
            *jaxmt.resize(
                b := MalmquistTakenaka(32, 1j * s), jaxmt.expand(b, lambda x: _line(a, x)), 6
            )
        ),
        _outer_share,
    ),
    "differentiate, Banded": _operator(_solve, _slope),
    "multiply": _operator(lambda b, c: jaxmt.multiply(b, c, c), lambda a: _line(a) ** 2),
    "pointwise": _operator(
        lambda b, c: jaxmt.pointwise(b, lambda x, u: x * u * u, c), lambda a: -_slope(a) / 2
    ),
    "integrate": _operation(
        lambda b, c: jaxmt.integrate(b, c, 0.0, X) + jaxmt.integrate(b, c),
        lambda a: (np.arctan(X / a) + math.pi) / a,
    ),
    "hilbert": _operator(jaxmt.hilbert, lambda a: X * _line(a) / a),
    "cauchy": _operation(
        lambda b, c: jaxmt.cauchy(b, c, X + 1j), lambda a: 0.5j / a / (X + 1j + 1j * a)
    ),
    "fourier": _operation(
        lambda b, c: jaxmt.fourier(b, c, X),
        lambda a: np.exp(-a * abs(X)) * (math.pi / 2) ** 0.5 / a,
    ),
    "fractional_laplacian": _operation(
        lambda b, c: jaxmt.evaluate(*jaxmt.fractional_laplacian(b, c, 0.25), X),
        lambda a: math.gamma(1.5) * _power(a, 0.5) / a**2.5,
    ),
    "from_spectrum": _operation(
        lambda b, c: jaxmt.evaluate(
            b, jaxmt.from_spectrum(b, lambda xi: jaxmt.fourier(b, c, xi)), X
        ),
        _line,
    ),
    "convolve": _operation(
        lambda b, c: jaxmt.evaluate(*jaxmt.convolve(b, c, b, c), X),
        lambda a: 2 * math.pi / a * _line(2 * a),
    ),
    "apply_symbol": _operator(
        lambda b, c: jaxmt.apply_symbol(b, c, lambda xi: jnp.exp(-abs(xi))),
        lambda a: (a + 1) / a * _line(a + 1),
    ),
    "to_frequencies, from_frequencies": _operator(
        lambda b, c: jaxmt.from_frequencies(
            b, 1j * jaxmt.frequencies(b) * jaxmt.to_frequencies(b, c)
        ),
        _slope,
    ),
    "from_spectrum, MultiPole": Case(_spectrum_on_poles, lambda a, s: _line(a)),
    "roots": _operation(
        lambda b, c: jaxmt.roots(b, c, 2, level=0.25),
        lambda a: np.sqrt(4 - a * a) * np.array([-1, 1]),
    ),
    "maxima": _operation(
        lambda b, c: jnp.concatenate(jaxmt.maxima(b, jaxmt.hilbert(b, c))),
        lambda a: np.array([a, 0.5 / a**2]),
    ),
    "quantile": _operation(
        lambda b, c: jaxmt.quantile(b, c, (X + 5) / 10), lambda a: a * np.tan(math.pi * X / 10)
    ),
    "least_squares, small": _least_squares(16, MANY[::100]),
    "least_squares, large": _least_squares(96, MANY),
    "fit, amplitudes": Case(_fit, lambda a, s: np.append(_line(a), 1 / a**2)),
    "standard_error": Case(_error_bar, _textbook_error_bar),
    "evolve": _operator(_evolve, lambda a: math.exp(0.1) * (a + 0.2) / a * _line(a + 0.2)),
    "schrodinger, Hermite": Case(_oscillator, lambda a, s: a * np.exp(-X * X / 2 - 0.1j)),
    "eigenstates": Case(
        _ground_state,
        lambda a, s: np.append((a / math.pi) ** 0.25 * np.exp(-a * X * X / 2), [a / 2, 1.5 * a]),
    ),
    "solve": Case(_soliton, lambda a, s: 2**0.5 * a / np.cosh(a * X)),
    "FourierLaguerre, small": _laguerre(32),
    "FourierLaguerre, large": _laguerre(160),
    "MultiPole": _family(
        lambda s: jaxmt.MultiPole(40, jnp.array([0, 2]) + 1j * s, real=True),
        lambda xp, a, s, x: _line(a, x) + _line(a, x - 2),
    ),
    "PaleyWiener": _family(
        lambda s: jaxmt.PaleyWiener(4, np.ones_like, (-1, 1), 1j * s),
        lambda xp, a, s, x: a * xp.sin(x / s) / x,
    ),
    "Chromatic": _family(
        lambda s: jaxmt.Chromatic(8, np.ones_like, (-1, 1), 4j * s),
        lambda xp, a, s, x: xp.cos(a * x / 8),
    ),
    **on_the_plane.CASES,
    "approximate": Case(
        lambda a, s: jaxmt.evaluate(*jaxmt.approximate(lambda x: _line(a, x)), X),
        lambda a, s: _line(a),
        traced=False,
    ),
    "from_samples": Case(
        lambda a, s: jaxmt.from_samples(x := np.linspace(-9, 9, 99), _line(a, x)).predict(X),
        lambda a, s: _line(a),
        traced=False,
    ),
}
