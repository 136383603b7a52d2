"""A GPU does not flush subnormal numbers to 0. From JAX 0.12 on, a CPU can be told not to."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close

import jaxmt
from jaxmt.kernels import special


def check():
    assert jax.jit(lambda a: a / 2)(np.float32(1e-40)) > 0
    x = np.float32([1e-40, 1.5e-45, 1e-38])
    close(special.log(x), np.log(x.astype(float)), 2e-5)

    basis = jaxmt.MalmquistTakenaka(16, 2j, real=True)
    rows = np.float32([[1], [1e-40], [1e-44]]) * np.float32(0.7) ** np.arange(16, dtype="f")
    for job in (
        jaxmt.truncation_error,
        lambda basis, rows: jaxmt.roots(basis, rows, 1),
        lambda basis, rows: jaxmt.maxima(basis, rows)[0],
    ):
        gradient = jax.jit(jax.grad(lambda *args, job=job: jnp.nansum(job(*args)), (0, 1)))
        (together, of_rows), (alone, of_first) = gradient(basis, rows), gradient(basis, rows[:1])
        assert np.isfinite(of_rows).all()
        close(of_rows[:1], of_first, 1e-5)
        close(together.scale, alone.scale, 1e-5)


@pytest.mark.slow
def test_a_subnormal_row_spoils_nothing(single):
    if jax.default_backend() == "gpu":
        return check()
    if jax.__version_info__ < (0, 12):
        pytest.skip("This JAX always flushes on a CPU.")
    tests = Path(__file__).parents[1]
    paths = os.pathsep.join(map(str, [tests, tests.parent]))
    environment = os.environ | {"XLA_FLAGS": "--xla_cpu_ftz=false", "PYTHONPATH": paths}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


if __name__ == "__main__":
    import test_overflow

    check()
    test_overflow.test_every_mode_and_order_at_every_width("a root of an underflow")
