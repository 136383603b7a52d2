import pickle
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from oracles import close, gaussian

import jaxmt

BASIS = jaxmt.MalmquistTakenaka(64, 1580 + 6j)


def test_plot_finds_the_function_and_dashes_its_imaginary_part():
    ax = Figure().subplots()
    assert (
        jaxmt.plot(BASIS, jaxmt.expand(BASIS, lambda x: (1 + 2j) * gaussian(x / 2 - 790)), ax) is ax
    )
    (x, real), (_, imaginary) = (line.get_data() for line in ax.lines)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "f(x)")
    assert 1570 < x[0] < 1577 < 1583 < x[-1] < 1590
    close(real + 1j * imaginary, (1 + 2j) * gaussian(x / 2 - 790), 1e-9)


def test_plot_coefficients_of_a_batch():
    coeffs = np.arange(1.0, 129).reshape(2, 64)
    ax = jaxmt.plot_coefficients(BASIS, -coeffs, Figure().subplots())
    close(ax.lines[1].get_data(), [jaxmt.indices(BASIS), coeffs[1]], 0)


def test_missing_extras_say_what_to_install(monkeypatch):
    for module in ("matplotlib", "tqdm.auto"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jaxmt.plot_coefficients(BASIS, np.ones(64))
    with pytest.raises(ImportError, match="pip install tqdm"):
        jaxmt.evolve(BASIS, np.ones(64), [0, 1], symbol=abs, dt=1, progress=True)


@pytest.mark.slow
def test_a_fit_with_its_data_and_residual():
    x = np.linspace(-5, 5, 40)
    y, weights = 2 + 1 / (1 + x**2) + 0.01 * np.cos(9 * x), np.arange(40) != 3
    line = jaxmt.MalmquistTakenaka(2, real=True)
    result = jaxmt.fit(line, x, np.where(weights, y, np.nan), weights=weights, background=0)
    upper, lower = jaxmt.plot(result).figure.axes
    curve, dots, background = upper.lines
    close(background.get_ydata(), result.background(background.get_xdata()), 1e-14)
    close(curve.get_ydata(), result.predict(curve.get_xdata()), 1e-14)
    close(dots.get_ydata()[weights], y[weights], 0)
    close(lower.lines[0].get_ydata()[weights], (y - result.predict(x))[weights], 1e-14)
    stored = pickle.loads(pickle.dumps(result))
    close(jaxmt.plot(stored, x=x, y=y).lines[1].get_ydata(), y, 0)
    with pytest.raises(ValueError, match="Pass both"):
        jaxmt.plot(stored)


def test_an_ignored_complex_point_shows_neither_part():
    x, weights = np.linspace(-9, 9, 30), np.arange(30) != 12
    result = jaxmt.fit(jaxmt.MalmquistTakenaka(1), x, 1 / (1 - 1j * x), weights=weights)
    for axes in jaxmt.plot(result, ax=Figure().subplots()).figure.axes:
        real, imag = (line.get_ydata() for line in axes.lines if line.get_marker() in ".x")
        assert (np.isfinite([real, imag]) == weights).all()


def test_each_line_stands_on_the_background():
    x, basis = np.linspace(-9, 9, 99), jaxmt.MultiPole(4, [1j, 1j], real=True)
    parts = [lambda x: 2 + 1 / (1 + (x + 3) ** 2), lambda x: 2 + 3 / (4 + (x - 3) ** 2)]
    result = jaxmt.fit(basis, x, parts[0](x) + parts[1](x) - 2, background=0)
    drawn = jaxmt.plot(result, ax=Figure().subplots()).lines[2:]
    for line, part in zip(drawn, [*parts, lambda x: 2], strict=True):
        close(line.get_ydata(), part(line.get_xdata()), 1e-9)
