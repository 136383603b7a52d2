import numpy as np
import pytest
import scipy.special
from oracles import close, gaussian

import jaxmt
from jaxmt import MalmquistTakenaka

X = np.linspace(-5, 5, 11)
BASES = [MalmquistTakenaka(192, 0.2 + 3j, real=True), MalmquistTakenaka(191, 0.2 - 3j)]
both = pytest.mark.parametrize("basis", BASES, ids=["real", "complex mirrored"])


@pytest.mark.slow_except("1-*")
@both
@pytest.mark.parametrize("order", [0, 1, 4])
def test_derivatives_of_a_gaussian(basis, order):
    coeffs = jaxmt.expand(basis, gaussian)
    result = jaxmt.differentiate(basis, coeffs, order)
    exact = (-1) ** order * scipy.special.eval_hermite(order, X) * gaussian(X)
    close(jaxmt.evaluate(basis, result, X), exact, 1e-14 * 60**order)
    close(jaxmt.differentiation_matrix(basis, order) @ coeffs, result, 1e-16 * 60**order)
