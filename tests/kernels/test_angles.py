import mpmath as mp
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import close

from jaxmt.kernels.angles import cis, turns


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_polynomials_are_right_to_rounding(dtype, rng):
    t = np.concatenate([rng.standard_cauchy(400), [0, 1, -1, 1e-30, 1e30, np.inf]]).astype(dtype)
    u, eps = rng.uniform(-1e3, 1e3, 400).astype(dtype), np.finfo(dtype).eps
    with mp.workdps(30):
        angles = [float(mp.atan(float(v)) / mp.pi) for v in t]
        waves = [complex(mp.expjpi(2 * float(v))) for v in u]
    np.testing.assert_allclose(turns(t), angles, rtol=3 * eps)
    close(cis(u), waves, 2 * eps)


@pytest.mark.slow
@pytest.mark.parametrize("function", [turns, cis])
def test_derivatives_across_the_range_reduction(function):
    check_grads(function, (np.array([0, 0.125, 0.25, np.tan(np.pi / 8), -1]),), 2, eps=1e-6)
