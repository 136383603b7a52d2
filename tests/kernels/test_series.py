import jax
import numpy as np
import pytest
from oracles import close, random

from jaxmt.kernels import series
from jaxmt.kernels.fft import fft


@pytest.mark.parametrize(("first", "runs"), [(0, False), (-16, False), (-16, True)])
@pytest.mark.parametrize(
    ("method", "plan", "dtype", "tolerance"),
    [
        (series.by_table, (512, 11), np.complex128, 2e-14),
        (series.by_window, (128, 16), np.complex128, 2e-13),
        (series.by_window, (128, 8), np.complex64, 5e-6),
    ],
)
def test_fast_paths_equal_the_sum(method, plan, dtype, tolerance, first, runs, rng):
    coeffs = random(rng, (2, 33)).astype(dtype)
    u = np.append(rng.integers(-(2**15), 2**15, 200) / 2**16, [-0.5, 0, 0.5])
    exact = coeffs @ np.exp(2j * np.pi * (np.outer(first + np.arange(33), u) % 1))
    close(method(coeffs, u.astype(coeffs.real.dtype), first, *plan, runs), exact, tolerance)


def test_power_series_in_blocks(rng):
    coeffs, w = random(rng, (2, 300)), np.append(np.exp(1j * rng.normal(size=9)), [0, 0.5j])
    exact = np.polynomial.polynomial.polyval(w, coeffs.T)
    close(jax.jit(series.power_series)(coeffs, w), exact, 3e-12)


def test_split_fft_equals_numpy(rng):
    values = random(rng, (2, 4 * 8640))
    close(jax.jit(fft)(values), np.fft.fft(values), 1e-12)
    close(jax.jit(lambda v: fft(v, inverse=True))(values), np.fft.ifft(values), 1e-16)
