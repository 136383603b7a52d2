import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from oracles import close, gaussian, lorentzian

import jaxmt
from jaxmt import MalmquistTakenaka

X = np.linspace(-5, 5, 11)
BASES = [MalmquistTakenaka(192, 0.2 + 3j, real=True), MalmquistTakenaka(191, 0.2 - 3j)]
both = pytest.mark.parametrize("basis", BASES, ids=["real", "complex mirrored"])


@both
@pytest.mark.parametrize("order", [0, 1, 4])
def test_derivatives_of_a_gaussian(basis, order):
    coeffs = jaxmt.expand(basis, gaussian)
    result = jaxmt.differentiate(basis, coeffs, order)
    exact = (-1) ** order * scipy.special.eval_hermite(order, X) * gaussian(X)
    close(jaxmt.evaluate(basis, result, X), exact, 1e-14 * 60**order)
    close(jaxmt.differentiation_matrix(basis, order) @ coeffs, result, 1e-16 * 60**order)


@pytest.mark.parametrize(("size", "scale"), [(1, 1), (7, 0.5), (8, -2), (5, 1)])
def test_product_formula_for_all_signs(size, scale):
    basis, units = MalmquistTakenaka(size, 1j * scale), np.eye(size)
    m, n, k = np.meshgrid(*[jaxmt.indices(basis)] * 3, indexing="ij")
    exact = ((k == m + n) - 1j * (k == m + n + 1)) / (2 * np.sqrt(np.pi * abs(scale)))
    close(jaxmt.multiply(basis, units[:, None], units), exact, 1e-15)


def test_real_product_has_no_aliasing(rng):
    basis, (a, b) = MalmquistTakenaka(8, -2j, real=True), rng.normal(size=(2, 8, 3))
    full, wide = jaxmt.to_complex(basis, a, axis=0)
    exact = jaxmt.multiply(full, wide, jaxmt.to_complex(basis, b, axis=0)[1], axis=0)
    close(jaxmt.multiply(basis, a, b, axis=0), jaxmt.to_real(full, exact, axis=0)[1], 1e-14)


@pytest.mark.parametrize(
    "basis", [BASES[0], jaxmt.FourierLaguerre(32), jaxmt.Hermite(64, omega=0.5)]
)
def test_pointwise_with_a_factor_that_does_not_decay(basis):
    def f(x):
        return 1 / (0.25 + x**2) if basis.size == 32 else gaussian(x)

    u = jaxmt.expand(basis, f)
    result = jaxmt.pointwise(basis, lambda x, u, v: x**2 / (4 + x**2) * u + u * v, u, 2 * u)
    wide = basis.replace(size=256) if basis.size == 64 else basis
    exact = jaxmt.expand(wide, lambda x: x**2 / (4 + x**2) * f(x) + 2 * f(x) ** 2)
    close(result, jaxmt.resize(wide, exact, basis.size)[1], 1e-10)


def test_pointwise_keeps_a_nan_row_but_reports_its_own():
    basis, coeffs = MalmquistTakenaka(4), np.array([[1.0] * 4, [np.nan] * 4])
    assert list(np.isnan(jaxmt.pointwise(basis, lambda x, u: u, coeffs)).any(-1)) == [False, True]
    with pytest.raises(ValueError, match="`fn` is"):
        jaxmt.pointwise(basis, lambda x, u: u * jnp.log(x), coeffs[0])


@both
def test_integrals(basis):
    coeffs = jaxmt.expand(basis, lambda x: jnp.stack([lorentzian(x), gaussian(x)]))
    close(jaxmt.integrate(basis, coeffs), [np.pi, np.sqrt(np.pi)], 1e-12)
    upper, lower = np.append(X, [np.inf, -np.inf, 1e200]), np.array([[-np.inf], [1.0]])
    exact = [
        np.arctan(upper) - np.arctan(lower),
        np.sqrt(np.pi) / 2 * (scipy.special.erf(upper) - scipy.special.erf(lower)),
    ]
    close(jaxmt.integrate(basis, coeffs, lower, upper), exact, 1e-12)


@both
def test_a_tail_like_one_over_x(basis):
    coeffs = jaxmt.expand(basis, lambda x: (x + 1) / (1 + x**2))
    close(jaxmt.integrate(basis, coeffs), np.pi, 1e-12)
    lower, upper = [-np.inf, 0, 0, 0, -np.inf], [np.inf, 3, 1e200, np.inf, 0]
    exact = [np.pi, np.log(10) / 2 + np.arctan(3), np.log(1e200) + np.pi / 2, np.inf, -np.inf]
    close(jaxmt.integrate(basis, coeffs, lower, upper).real, exact, 1e-11)


def test_truncation_is_not_taken_for_a_tail(single):
    basis = MalmquistTakenaka(24, 2j, real=True)
    close(jaxmt.integrate(basis, jaxmt.expand(basis, gaussian), 0), np.sqrt(np.pi) / 2, 1e-3)


def test_gradient_of_an_integral_in_its_limits_and_the_scale():
    basis = MalmquistTakenaka(2, 1j, real=True)
    coeffs, upper = jaxmt.expand(basis, lorentzian), jnp.array([0.0, 2.0, np.inf])
    grads = jax.grad(lambda b, x: jaxmt.integrate(b, coeffs, upper=x).sum(), (0, 1))(basis, upper)
    close(grads[1], [1, 0.2, 0], 1e-14)
    close(grads[0].center, -1.2, 1e-14)
    close(grads[0].scale, (np.arctan(upper) + np.pi / 2).sum() / 2 - 0.4, 1e-14)


@pytest.mark.parametrize(
    "basis", [MalmquistTakenaka(4, omega=0.0), jaxmt.FourierLaguerre(4), jaxmt.Hermite(4)]
)
def test_unsupported_bases_are_told_what_works(basis):
    for call in (jaxmt.integrate, lambda b, c: jaxmt.multiply(b, c, c)):
        with pytest.raises(ValueError, match="supports MalmquistTakenaka without"):
            call(basis, np.ones(4))


def test_batches_must_broadcast():
    with pytest.raises(ValueError, match="do not broadcast"):
        jaxmt.multiply(MalmquistTakenaka(4), np.ones((2, 4)), np.ones((3, 4)))
    with pytest.raises(ValueError, match="`b` must have 4"):
        jaxmt.multiply(MalmquistTakenaka(4), np.ones(4), np.ones(1))
