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
