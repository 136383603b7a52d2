"""With x64 off, data that single precision cannot hold are never rounded in silence."""

import jax
import numpy as np
import pytest
from oracles import close, lorentzian

import jaxmt

with jax.enable_x64(False):
    LINE = jaxmt.MalmquistTakenaka(2, 1j, real=True)
T = np.linspace(-10, 10, 100)
X, Y = 5.123456789e9 + 256 * T, lorentzian(T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmt.fit(LINE, X, Y), "`x` is rounded"),
        (lambda: jaxmt.fit(LINE, np.append(X, 0), np.append(Y, 0)), "moves `x`"),
        (lambda: jaxmt.least_squares(LINE, T, [Y, 1e-44 * Y]), "`y` is rounded"),
        (lambda: jaxmt.least_squares(LINE, T, 1e9 + Y), "`y` is rounded"),
        (lambda: jaxmt.least_squares(LINE, T, Y, weights=1e-60 * Y), "`weights` lie outside"),
        (lambda: jaxmt.MalmquistTakenaka(2, X[50] + 256j), "moves `lam`"),
        (
            lambda: jaxmt.evolve(LINE, [1, 0], [1e9, 1e9 + 1], symbol=lambda xi: -1, dt=1),
            "`times` is rounded",
        ),
    ],
)
def test_the_warning_names_the_cause_both_cures_and_the_caller(call, message, single):
    with pytest.warns(jaxmt.AccuracyWarning, match=f"{message}.*Shift and scale.*x64") as caught:
        call()
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_both_cures_work():
    double = jaxmt.fit(LINE, X, Y).basis
    with jax.enable_x64(False):
        shifted = jaxmt.fit(LINE, X - X.mean(), Y).basis
    close([double.scale, shifted.scale], 256, 1e-2)


def test_a_traced_fit_of_rounded_points_has_not_converged(single):
    x, y = np.append(X, 0), np.append(Y, 0)
    result = jax.jit(lambda y: jaxmt.fit(LINE, x, y))(y)
    assert not result.converged and np.isfinite(result.coeffs).all()
