"""Independent truth: mpmath, SciPy and closed forms. Nothing here calls jaxmt."""

import math
import re

import mpmath as mp
import numpy as np
import scipy.integrate


def close(actual, expected, tolerance):
    """The largest error is at most `tolerance`, absolutely, and nothing is NaN."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def random(rng, shape, real=False):
    values = rng.normal(size=shape)
    return values if real else values + 1j * rng.normal(size=shape)


def gaussian(x):
    return np.e ** -(x**2)


def lorentzian(x):
    return 1 / (1 + x**2)


def table(function, indices, x):
    """function(n, x) in an array (points, indices)."""
    return np.array([[complex(function(int(n), mp.mpf(float(p)))) for n in indices] for p in x])


def _framed(standard, lam, omega):
    def function(n, x):
        t = (x - lam.real) / lam.imag
        return standard(n, t) * mp.expj(omega * x) / mp.sqrt(abs(lam.imag))

    return function


@mp.workdps(40)
def malmquist_takenaka(indices, x, lam=0.5j, omega=0, delta=0):
    def standard(n, t):
        wave = mp.expj((n + mp.mpf(delta)) * 2 * mp.atan(t))
        return mp.j**n * wave / (1 - mp.j * t) / mp.sqrt(mp.pi)

    return table(_framed(standard, lam, omega), indices, x)


@mp.workdps(40)
def multi_pole(indices, x, lam):
    def function(n, x):
        if n < 0:
            return -mp.j * mp.conj(function(-n - 1, x))
        t = [(x - complex(pole).real) / complex(pole).imag for pole in lam]
        rounds, k = divmod(n, len(lam))
        z = [(1 + mp.j * u) / (1 - mp.j * u) for u in t]
        product = mp.fprod(z) ** rounds * mp.fprod(z[:k])
        return mp.j**n * product / (1 - mp.j * t[k]) / mp.sqrt(mp.pi * abs(complex(lam[k]).imag))

    return table(function, indices, x)


@mp.workdps(60)
def fourier_laguerre(indices, x, alpha, lam=0.5j, omega=0):
    """The ₂F₁ formula of Iserles and Webb, section 3.1."""
    a = mp.mpf(alpha)

    def standard(n, t):
        if n < 0:
            return -mp.j * mp.conj(standard(-n - 1, t))
        z = 2 / (1 - mp.j * t)
        norm = (
            mp.sqrt(mp.gamma(n + 1 + a) / mp.factorial(n)) * mp.gamma(1 + a / 2) / mp.gamma(1 + a)
        )
        series = mp.hyp2f1(-n, 1 + a / 2, 1 + a, z, zeroprec=1000, maxprec=20000)
        return (-mp.j) ** n / (2 * mp.sqrt(mp.pi)) * norm * z ** (1 + a / 2) * series

    return table(_framed(standard, lam, omega), indices, x)


def _laguerre(n, alpha, eta):
    norm = mp.sqrt(mp.factorial(n) / mp.gamma(n + 1 + alpha))
    return norm * eta ** (alpha / 2) * mp.exp(-eta / 2) * mp.laguerre(n, alpha, eta, zeroprec=1000)


@mp.workdps(20)
def laguerre_inner_product(n, alpha, spectrum):
    """∫ spectrum(ξ)·conj(φ̂ₙ(ξ)) dξ at λ = i/2, for n ≥ 0, where φ̂ₙ = (−i)ⁿ·ℓₙ."""

    def integrand(s):  # ξ = s⁴ smooths the end
        return 4 * s**3 * spectrum(s**4) * _laguerre(n, mp.mpf(alpha), s**4)

    return complex(mp.j**n * mp.quad(integrand, [0, 1, 1.5, 2, 2.5, 3.5]))


@mp.workdps(40)
def laguerre_spectra(indices, xi, alpha=0):
    """φ̂ₙ(ξ) at λ = i/2, for n ≥ 0 and ξ > 0."""
    return table(lambda n, eta: (-mp.j) ** n * _laguerre(n, mp.mpf(alpha), eta), indices, xi)


@mp.workdps(40)
def hermite(indices, x, lam=1j, omega=0):
    def standard(n, t):
        norm = mp.sqrt(2**n * mp.factorial(n) * mp.sqrt(mp.pi))
        return (-1) ** n * mp.hermite(n, t) * mp.exp(-t * t / 2) / norm

    return table(_framed(standard, lam, omega), indices, x)


def integral(f, low=-np.inf, high=np.inf):
    return scipy.integrate.quad(
        f, low, high, epsabs=1e-13, epsrel=1e-13, limit=400, complex_func=True
    )[0]


def coherent_state(t, shift=2.0):
    """The solution of i·uₜ = −uₓₓ/2 + x²u/2 from a ground state moved by `shift`."""
    q, p = shift * np.cos(t), -shift * np.sin(t)
    return lambda x: np.pi**-0.25 * np.e ** (-((x - q) ** 2) / 2 + 1j * (p * (x - q / 2) - t / 2))


def largest_tensor(text):
    """The most entries that any array of a lowered program has."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)
