import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close, gaussian

import jaxmt
from jaxmt import MalmquistTakenaka

REAL = MalmquistTakenaka(192, 0.2 + 3j, real=True)
projects = pytest.mark.filterwarnings("ignore:`multiply` loses")


@pytest.mark.parametrize(("size", "scale"), [(1, 1), (7, 0.5), (8, -2), (5, 1)])
@projects
def test_product_formula_for_all_signs(size, scale):
    basis, units = MalmquistTakenaka(size, 1j * scale), np.eye(size)
    m, n, k = np.meshgrid(*[jaxmt.indices(basis)] * 3, indexing="ij")
    exact = ((k == m + n) - 1j * (k == m + n + 1)) / (2 * np.sqrt(np.pi * abs(scale)))
    close(jaxmt.multiply(basis, units[:, None], units), exact, 1e-15)


@projects
def test_real_product_has_no_aliasing(rng):
    basis, (a, b) = MalmquistTakenaka(8, -2j, real=True), rng.normal(size=(2, 8, 3))
    full, wide = jaxmt.to_complex(basis, a, axis=0)
    exact = jaxmt.multiply(full, wide, jaxmt.to_complex(basis, b, axis=0)[1], axis=0)
    close(jaxmt.multiply(basis, a, b, axis=0), jaxmt.to_real(full, exact, axis=0)[1], 1e-14)


@pytest.mark.slow_except("basis0")
@pytest.mark.parametrize("basis", [REAL, jaxmt.FourierLaguerre(32), jaxmt.Hermite(64, omega=0.5)])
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


@pytest.mark.parametrize(
    "basis", [MalmquistTakenaka(4, omega=0.0), jaxmt.FourierLaguerre(4), jaxmt.Hermite(4)]
)
def test_unsupported_bases_are_told_what_works(basis):
    with pytest.raises(ValueError, match="supports MalmquistTakenaka without"):
        jaxmt.multiply(basis, np.ones(4), np.ones(4))
    with pytest.raises(ValueError, match="or Hermite, without `omega`"):
        jaxmt.integrate(basis.replace(omega=0.0), np.ones(4))


def test_batches_must_broadcast():
    with pytest.raises(ValueError, match="do not broadcast"):
        jaxmt.multiply(MalmquistTakenaka(4), np.ones((2, 4)), np.ones((3, 4)))
    with pytest.raises(ValueError, match="`b` must have 4"):
        jaxmt.multiply(MalmquistTakenaka(4), np.ones(4), np.ones(1))


@pytest.mark.slow
def test_a_factor_that_magnifies_the_error_of_a_poor_series_is_reported():
    basis = MalmquistTakenaka(48, 3j, real=True)
    with pytest.warns(jaxmt.AccuracyWarning, match="does not decay"):
        jaxmt.pointwise(basis, lambda x, u: x**6 * u, jaxmt.expand(basis, gaussian))


@pytest.mark.parametrize("fn", [lambda x, u: u + 1, lambda x, u: jnp.cos(40 * x) * u])
def test_an_unresolved_result_is_reported(fn):
    with pytest.warns(jaxmt.AccuracyWarning, match="not resolved"):
        jaxmt.pointwise(REAL, fn, jaxmt.expand(REAL, gaussian))


@pytest.mark.slow
def test_an_iterative_solve_may_apply_an_unbounded_potential():
    basis = MalmquistTakenaka(64, 4j, real=True)
    second, u = (
        jaxmt.differentiation_matrix(basis, 2),
        jaxmt.expand(basis, lambda x: gaussian(x) ** 0.5),
    )
    solution, _ = jax.scipy.sparse.linalg.cg(
        lambda v: jaxmt.pointwise(basis, lambda x, v: x**2 * v, v) - second @ v, u, tol=1e-12
    )
    close(solution, u, 1e-7)


def test_a_product_that_does_not_fit_is_reported(rng):
    basis, coeffs = MalmquistTakenaka(12, real=True), rng.normal(size=12) * 0.7 ** np.arange(12)
    with pytest.warns(jaxmt.AccuracyWarning, match="`multiply` loses.*`resize`"):
        cut = jaxmt.multiply(basis, coeffs, coeffs)
    close(jax.jit(jaxmt.multiply)(basis, coeffs, coeffs), cut, 1e-15)
    wide, padded = jaxmt.resize(basis, coeffs, 24)
    close(jaxmt.integrate(wide, jaxmt.multiply(wide, padded, padded)), coeffs @ coeffs, 1e-13)
