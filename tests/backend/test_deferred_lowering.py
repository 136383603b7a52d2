"""What is traced only at lowering must not depend on settings that have changed by then."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from oracles import close, lorentzian

import jaxmt
from jaxmt.backend.deferred import BATCHES_HANG

X = np.linspace(-3, 4, 9)


@pytest.mark.parametrize("method", ["matrix", "fft"])
@pytest.mark.parametrize("inner", [True, False])
def test_a_precision_that_holds_only_inside_jit(inner, method):
    dtype = np.float64 if inner else np.float32

    def error(width):
        """That of a line, in units of 50 roundings."""
        with jax.enable_x64(inner):
            width, x = width.astype(dtype), X.astype(dtype)
            basis = jaxmt.MalmquistTakenaka(2, 1j * width, real=True)
            coeffs = jnp.sqrt(np.pi / 2 * width) * np.array([1, 0], dtype)
            misses = jaxmt.evaluate(basis, coeffs, x, method=method) - lorentzian(x / width)
            return (misses / 50 / np.finfo(dtype).eps).astype(np.float32)

    with jax.enable_x64(not inner):
        close(jax.jit(error)(np.float32(1.5)), 0, 1)
        close(jax.vmap(jax.jit(error))(np.float32([1.5, 2])), 0, 1)
        close(jax.jit(jax.jacfwd(error))(np.float32(1.5)), 0, 1)


def test_a_banded_solve_in_double_precision_inside_jit(single):
    def error(shift):
        with jax.enable_x64(True):
            matrix = jaxmt.Banded((-1, 1), np.ones((2, 9))).shift(shift)
            return (matrix.solve(matrix @ X) - X).astype(np.float32)

    close(jax.jit(error)(3.0), 0, 1e-14)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.default_device(jax.devices("cpu")[1]),
        jax.checking_leaks,
        jax.disable_jit,
        jax.ensure_compile_time_eval,
    ],
    ids=["matmul", "rank", "dtype", "device", "leaks", "no jit", "constants"],
)
def test_other_settings_that_hold_only_while_tracing_or_only_while_lowering(setting):
    basis = jaxmt.MalmquistTakenaka(2, 1j, real=True)
    coeffs = jaxmt.expand(basis, lorentzian)

    def inside(coeffs):
        with setting():
            return jaxmt.evaluate(basis, coeffs, X)

    traced = jax.jit(lambda coeffs: jaxmt.evaluate(basis, coeffs, X)).trace(coeffs)
    with setting():
        lowered = traced.lower()
    close([jax.jit(inside)(coeffs), lowered.compile()(coeffs)], [lorentzian(X)] * 2, 1e-15)


def test_checkify_sees_a_nan_that_is_made_inside():
    checked = checkify.checkify(jaxmt.evaluate, checkify.float_checks)
    error, values = jax.jit(checked)(jaxmt.MalmquistTakenaka(4, real=True), jnp.full(4, np.inf), X)
    assert np.isnan(values).any() and "nan" in error.get()


def run(code):
    root, environment = Path(jaxmt.__file__).parents[1], os.environ | {"XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-c", code], check=True, cwd=root, env=environment, timeout=240)


def test_it_imports_without_the_old_table_of_batching_rules():
    run(
        "import jax; vars(jax.interpreters.batching).pop('primitive_batchers', None); import jaxmt;"
        "jax.vmap(lambda c: jaxmt.evaluate(jaxmt.MalmquistTakenaka(2), c, 0.0))(jax.numpy.eye(2))"
    )


@pytest.mark.slow
@pytest.mark.skipif(not BATCHES_HANG, reason="this jaxlib runs batches safely")
@pytest.mark.parametrize(
    "job",
    [
        lambda b, x: jaxmt.least_squares(b, x, x, weights=x * x),
        lambda b, x: jaxmt.fit(b, x, x, background=0, errors=True).covariance.coeffs,
        lambda b, x: (
            jaxmt.differentiation_matrix(b.replace(real=False))
            .shift(x[0])
            .solve(x.reshape(-1, 4))
            .real
        ),
        lambda b, x: (
            jaxmt.evolve(jaxmt.MalmquistTakenaka(4, delta=x[0]), x[:4], [0, 1], symbol=abs).real
        ),
    ],
    ids=["least_squares", "fit", "solve", "evolve"],
)
def test_no_call_of_lapack_has_a_batch(job):
    def loss(basis, x):
        return jax.vmap(job, (None, 0))(basis, x).sum()

    program = jax.jit(jax.grad(loss, (0, 1))).lower(
        jaxmt.MalmquistTakenaka(4, real=True), np.ones((13, 20))
    )
    calls = [line for line in program.as_text().splitlines() if "@lapack" in line]
    assert calls and not any("tensor<13x" in call for call in calls)


@pytest.mark.slow
@pytest.mark.skipif(not BATCHES_HANG, reason="this jaxlib runs batches safely")
def test_batches_from_several_threads_finish():
    run(
        """
from concurrent.futures import ThreadPoolExecutor
import jax, jaxmt, numpy as np
x, basis = np.random.default_rng(0).normal(size=(64, 256)), jaxmt.MalmquistTakenaka(16)
job = jax.jit(jax.vmap(lambda x: jaxmt.least_squares(basis, x, 1 / (1 + x * x))))
first = job(x)
with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(lambda _: np.array_equal(job(x), first), range(300)))
"""
    )
