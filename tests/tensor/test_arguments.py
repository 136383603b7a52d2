"""Bad input with a tuple of bases gets an error that names the cause."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest
from planes import gaussian, plane

import jaxmt
from jaxmt import Chromatic, FourierLaguerre, MalmquistTakenaka

C, X = np.zeros((8, 8)), np.zeros(5)


def free(x, y, u, grad, hess):
    return hess[0][0] - u


def still(*xi):
    return 0.0


CASES = {
    "all real or all complex": lambda p: jaxmt.analyze((p[0], MalmquistTakenaka(8)), C),
    "2 or 3 bases": lambda p: jaxmt.nodes(p * 2),
    "entry 1 is an array": lambda p: jaxmt.synthesize((p[0], C), C),
    "need them in a tuple": lambda p: jaxmt.synthesize(list(p), C),
    "an orthonormal basis": lambda p: jaxmt.nodes((Chromatic(4, np.ones_like, (-1, 1)),) * 2),
    "8 × 8 coefficients along its last 2 axes": lambda p: jaxmt.synthesize(p, C[0]),
    "8 × 8 values": lambda p: jaxmt.analyze(p, C[:4]),
    "8 × 4 amplitudes": lambda p: jaxmt.from_frequencies(p, C),
    "must be real": lambda p: jaxmt.synthesize(p, 1j * C),
    "`axis` must be a tuple of 2": lambda p: jaxmt.synthesize(p, C, axis=0),
    "2 different axes": lambda p: jaxmt.synthesize(p, C, axis=(1, -1)),
    "only 2 axes": lambda p: jaxmt.synthesize(p, C, axis=(0, 2)),
    "`order` must be a tuple of 2": lambda p: jaxmt.differentiate(p, C),
    r"`order\[1\]` must be between": lambda p: jaxmt.evaluate(p, C, (X, X), order=(0, -1)),
    "`size` must be a tuple of 2": lambda p: jaxmt.resize(p, C, 16),
    r"a tuple of 2 coordinates, \(x, y\), but got 3": lambda p: jaxmt.evaluate(p, C, (X, X, X)),
    r"tuple\(points.T\)": lambda p: jaxmt.evaluate(p, C, np.zeros((5, 2))),
    r"`x\[1\]` \(4,\) do not broadcast": lambda p: jaxmt.evaluate(p, C, (X, X[:4])),
    r"`x\[0\]` must be real": lambda p: jaxmt.evaluate(p, C, (1j * X, X)),
    "needs points on a grid": lambda p: jaxmt.evaluate(p, C, (X, X), method="fft"),
    "`b` .* do not broadcast": lambda p: jaxmt.multiply(p, np.stack([C] * 2), np.stack([C] * 3)),
    "over the whole space": lambda p: jaxmt.integrate(p, C, 0.0, 1.0),
    "a tuple of 2 dicts": lambda p: jaxmt.from_unconstrained(p, {"scale": 0.0}),
    r"returned shape \(8,\)": lambda p: jaxmt.expand(p, lambda x, y: gaussian(x, y).sum(0)),
    r"is nan at \(x, y\) = \(-": lambda p: jaxmt.expand(p, lambda x, y: jnp.log(x) * y),
    "would make f complex": lambda p: jaxmt.apply_symbol(p, C, lambda xi, eta: xi + eta**2),
    r"batch shape \(3,\)": lambda p: jaxmt.evolve(
        p, C, [0, 1], symbol=lambda xi, eta: np.ones((3, 1, 1)) * xi**2
    ),
    "must be Hermitian": lambda p: jaxmt.eigenstates(p, lambda x, y: 1j * x * y, 2),
    "between 1 and 64": lambda p: jaxmt.eigenstates(p, gaussian, 65),
    "`solve` supports": lambda p: jaxmt.solve((p[0], FourierLaguerre(8, real=True)), free),
    "Put higher derivatives in `symbol`": lambda p: jaxmt.solve(p, free, order=4),
    r"called as equation\(x, y, u, grad\)": lambda p: jaxmt.solve(p, free, order=1),
    "combines different points": lambda p: jaxmt.solve(p, lambda x, y, u: u - u.sum(), order=0),
    r"jnp.zeros\(\(2, 8, 8\)\)": lambda p: jaxmt.solve(
        p, lambda x, y, u: jnp.stack([u[1], u[0]]), order=0
    ),
    r"axes with the shape \(5,\)": lambda p: jaxmt.least_squares(p, (X, X), X[:4]),
    r"`weights` must have": lambda p: jaxmt.least_squares(p, (X, X), X, weights=X[:4]),
    r"is nan, the first": lambda p: jaxmt.least_squares(p, (X, X + np.nan), X),
    "`least_squares` inside a training loop": lambda p: jaxmt.fit(p, (X, X), X),
    "a slice through space": lambda p: jaxmt.plot(p + p[:1], np.zeros((8, 8, 8))),
    "shows one function": lambda p: jaxmt.plot(p, np.stack([C, C])),
}


@pytest.mark.parametrize("message", CASES)
def test_errors(message):
    with pytest.raises((TypeError, ValueError), match=message):
        CASES[message](plane(8))


@pytest.mark.parametrize(
    ("size", "call"),
    [
        (2048, lambda b: jaxmt.expand(b, gaussian)),
        (2048, lambda b: jaxmt.evolve(b, 0, [0, 1], symbol=still)),
        (256, lambda b: jaxmt.eigenstates(b, gaussian, 1)),
        (128, lambda b: jaxmt.eigenstates(b, gaussian, 100)),
        (256, lambda b: jaxmt.solve(b, still)),
        (18, lambda b: jaxmt.least_squares(b, (X, X, X), X)),
    ],
)
def test_a_total_size_beyond_the_limit_is_refused_before_any_work(size, call):
    with pytest.raises(ValueError, match=f"total size of at most .* {size} × {size} = "):
        call(plane(size, dimensions=3))


ON_ONE_AXIS = """amplitudes basis_functions cauchy convolve differentiation_matrix fit fourier
fractional_laplacian from_spectrum hilbert indices maxima plot_coefficients quantile roots
to_real"""


@pytest.mark.parametrize("name", ON_ONE_AXIS.split())
def test_every_other_function_says_how_to_use_axis(name):
    function = getattr(jaxmt, name)
    parameters = list(inspect.signature(function).parameters.values())[1:]
    required = [1 for parameter in parameters if parameter.default is parameter.empty]
    with pytest.raises(TypeError, match="along one `axis`"):
        function(plane(8), *required)


def test_the_basis_may_be_passed_by_name():
    assert jaxmt.synthesize(basis=plane(8), coeffs=C).shape == (8, 8)
