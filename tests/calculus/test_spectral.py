import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.test_util import check_grads
from oracles import close, gaussian, lorentzian, random
from scipy.special import dawsn, gamma, hyp1f1, wofz

import jaxmt
from jaxmt import FourierLaguerre, MalmquistTakenaka

X = np.linspace(-5, 5, 11)
BASES = [MalmquistTakenaka(192, 0.2 + 3j, real=True), MalmquistTakenaka(191, 0.2 - 3j)]
both = pytest.mark.parametrize("basis", BASES, ids=["real", "complex mirrored"])


@both
def test_hilbert_transform_is_dawsons_function(basis):
    result = jaxmt.hilbert(basis, jaxmt.expand(basis, gaussian))
    close(jaxmt.evaluate(basis, result, X), 2 / np.sqrt(np.pi) * dawsn(X), 1e-13)


@both
def test_cauchy_transform_is_the_faddeeva_function(basis):
    z = X + 1j * np.array([0, 1e-12, 1e-3, 3, 1e4, 1e200, -1e-12, -3, -1e4])[:, None]
    z[3, 0] = 0.2 + 3j
    exact = np.where(z.imag >= 0, 0.5, -0.5) * wofz(np.where(z.imag >= 0, z, -z))
    close(jaxmt.cauchy(basis, jaxmt.expand(basis, gaussian), z), exact, 1e-13)


def test_cauchy_and_hilbert_transforms_of_a_power_law():
    basis, z = FourierLaguerre(81, 3.4, 2j), np.array([0.3, 1 + 2j, -1 - 1j])

    def upper(x):
        return (1 - 1j * x) ** -2.7

    coeffs = jaxmt.expand(basis, lambda x: upper(x) + 3 * upper(-x))
    close(jaxmt.cauchy(basis, coeffs, z), np.where(z.imag >= 0, upper(z), -3 * upper(-z)), 1e-13)
    close(
        jaxmt.hilbert(basis, coeffs),
        jaxmt.expand(basis, lambda x: -1j * upper(x) + 3j * upper(-x)),
        1e-13,
    )


@pytest.mark.slow
def test_cauchy_gradients_also_at_lam(rng):
    args = MalmquistTakenaka(5, 1 + 2j), random(rng, 5), np.array([1 + 2j, -3 - 1j])
    check_grads(jaxmt.cauchy, args, 1)


@pytest.mark.slow_except("real")
@both
def test_fourier_transforms(basis):
    coeffs = jaxmt.expand(
        basis, lambda x: jnp.stack([gaussian(x - 1), lorentzian(x), x * lorentzian(x)])
    )
    xi = np.append(X, 1e200)
    decay = np.sqrt(np.pi / 2) * np.exp(-abs(xi))
    bell = np.append(np.exp(-(X**2) / 4 - 1j * X) / np.sqrt(2), 0)
    close(jaxmt.fourier(basis, coeffs, xi), [bell, decay, -1j * np.sign(xi) * decay], 1e-11)
    slope = jax.grad(lambda xi: jaxmt.fourier(basis, coeffs[0], xi).imag)(0.0)
    close(slope, -1 / np.sqrt(2), 1e-11)


@pytest.mark.parametrize("alpha", [-0.5, 0, 7])
def test_fourier_where_the_plain_recurrence_overflows(alpha):
    n, xi = np.array([0, 1000, 2047]), np.array([1e-6, 0.01, 3, 1600, 8000, 9000])
    units = np.arange(-2048, 2048) == n[:, None]
    result = jaxmt.fourier(FourierLaguerre(4096, alpha), units, xi)
    close(result, oracles.laguerre_spectra(n, xi, alpha).T, 1e-11)


def test_fourier_at_zero_depends_on_alpha():
    values = [jaxmt.fourier(FourierLaguerre(2, alpha), [0, 1], 0.0) for alpha in (1, 0, -0.5)]
    close(values[:2], [0, 0.5], 1e-15)
    assert np.isnan(values[2])


def fractional_gaussian(s):
    return 4**s * gamma(s + 0.5) / np.sqrt(np.pi) * hyp1f1(s + 0.5, 0.5, -(X**2))


@pytest.mark.slow_except("real")
@both
def test_fractional_laplacian_and_its_slope_in_s(basis):
    coeffs = jaxmt.expand(basis, gaussian)

    def values(s):
        return jaxmt.evaluate(*jaxmt.fractional_laplacian(basis, coeffs, s), X)

    with_slope = jax.jit(lambda s: jax.jvp(values, (s,), (1.0,)))
    for s in (-0.2, 0.0, 0.01, 0.25, 0.5, 0.77, 0.99):
        value, slope = with_slope(s)
        close(value, fractional_gaussian(s), 1e-10)
        close(slope, (fractional_gaussian(s + 1e-6) - fractional_gaussian(s - 1e-6)) / 2e-6, 1e-7)
    assert np.isnan(with_slope(-0.3)[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "s"), [(-0.7, 0.4), (12.3, 0.6), (9, -0.8)])
def test_fractional_laplacian_is_its_multiplier_at_any_alpha(alpha, s, rng):
    basis, coeffs, xi = FourierLaguerre(101, alpha, 1 - 2j), random(rng, 101), X + 0.5
    exact = abs(xi) ** (2 * s) * jaxmt.fourier(basis, coeffs, xi)
    close(jaxmt.fourier(*jaxmt.fractional_laplacian(basis, coeffs, s), xi), exact, 1e-10)


@pytest.mark.slow
def test_single_precision(single):
    basis = MalmquistTakenaka(64, 3j, real=True)
    coeffs = jaxmt.expand(basis, gaussian)
    close(jaxmt.cauchy(basis, coeffs, X), wofz(X) / 2, 1e-6)
    close(jaxmt.fourier(basis, coeffs, X), np.exp(-(X**2) / 4) / np.sqrt(2), 3e-6)
    close(
        jaxmt.evaluate(*jaxmt.fractional_laplacian(basis, coeffs, 0.3), X),
        fractional_gaussian(0.3),
        1e-5,
    )


def test_refusals():
    for basis in (MalmquistTakenaka(4, delta=0.1), FourierLaguerre(4, omega=1), jaxmt.Hermite(4)):
        for operation, rest in [
            (jaxmt.hilbert, ()),
            (jaxmt.cauchy, (1j,)),
            (jaxmt.fractional_laplacian, (0.5,)),
        ]:
            with pytest.raises(ValueError, match="supports MalmquistTakenaka or FourierLaguerre"):
                operation(basis, np.ones(4), *rest)
    with pytest.raises(ValueError, match="without `delta`"):
        jaxmt.fourier(MalmquistTakenaka(4, delta=0.1), np.ones(4), 1.0)
    with pytest.raises(ValueError, match="`s` must keep"):
        jaxmt.fractional_laplacian(MalmquistTakenaka(4), np.ones(4), -0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "s"), [(4, -1), (0, 1), (7.3, -1.9), (-0.5, 2.3)])
def test_fractional_laplacian_does_not_depend_on_spare_modes(alpha, s, single):
    """The first function is C(α)·(1 − ix)^(−1−α/2), and the result is that of α + 4s."""
    target, result = jaxmt.fractional_laplacian(
        FourierLaguerre(1024, alpha, 1j, real=True), np.eye(1024)[0], s
    )
    height = 2 ** (alpha / 2) * gamma(1 + alpha / 2 + 2 * s) / np.sqrt(np.pi * gamma(1 + alpha))
    exact = np.sqrt(2) * height * ((1 - 1j * X) ** (-1 - alpha / 2 - 2 * s)).real
    close(jaxmt.evaluate(target, result, X) / height, exact / height, 5e-5)


@pytest.mark.slow
def test_fractional_laplacian_says_when_it_magnifies_rounding(single):
    basis = FourierLaguerre(4096, 8, 1j, real=True)
    coeffs = jaxmt.analyze(basis, ((2 - 1j * jaxmt.nodes(basis)) ** -5).real)  # with its rounding
    with pytest.warns(jaxmt.AccuracyWarning, match="magnifies the rounding"):
        eager = jaxmt.fractional_laplacian(basis, coeffs, -2)[1]
    close(jax.jit(jaxmt.fractional_laplacian)(basis, coeffs, -2)[1], eager, 1e-5 * abs(eager).max())
    small = jaxmt.fractional_laplacian(*jaxmt.resize(basis, coeffs, 32), -2)
    close(jaxmt.evaluate(*small, X), (1 / (24 * (2 - 1j * X))).real, 1e-5)


@pytest.mark.slow
def test_derivatives_of_fourier_at_zero():
    """x·exp(−x²) has the spectrum −iξ·exp(−ξ²/4)/√8. Its slope grows like σ^1.5."""
    basis = FourierLaguerre(128, 2.0, 3j, real=True)
    coeffs = jaxmt.expand(basis, lambda x: x * gaussian(x))
    slope = jax.jit(
        jax.value_and_grad(jax.grad(lambda b, xi: jaxmt.fourier(b, coeffs, xi).imag, 1))
    )
    value, change = slope(basis, 0.0)
    close([value, change.scale], np.array([1, 1.5 / 3]) / -np.sqrt(8), 1e-9)
    assert slope(basis.replace(alpha=2.5), 0.0)[0] == 0
    assert np.isnan(slope(basis.replace(alpha=1.0), 0.0)[0])
    grads = jax.grad(lambda b: jaxmt.fourier(b, coeffs, X).imag.sum())(basis.replace(alpha=1.0))
    assert np.isfinite(jax.tree.leaves(grads)).all()
