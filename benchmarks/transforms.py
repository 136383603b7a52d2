"""Batched transforms and derivatives against SciPy, compile time, and call overhead."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse

import jaxmt
from benchmarks.harness import compare, compare_header, compiled, race, random

ROWS = 1024
SIZES = 64, 256, 1024


def recipes(basis, dtype):
    """Multiply, FFT and multiply in SciPy, in place where it can be, with precomputed factors."""
    t, n = np.asarray(jaxmt.nodes(basis)), jaxmt.indices(basis)
    theta = 2 * np.arctan(t)
    before = (np.sqrt(np.pi) / basis.size * (1 - 1j * t) * np.exp(-1j * n[0] * theta)).astype(dtype)
    after = ((-1j) ** (n % 4) * np.exp(-1j * (n - n[0]) * theta[0])).astype(dtype)

    def recipe(transform, first, last):
        def run(data):
            result = transform(data * first, workers=2, overwrite_x=True)
            result *= last
            return result

        return run

    return recipe(scipy.fft.fft, before, after), recipe(scipy.fft.ifft, 1 / after, 1 / before)


def transforms(size, dtype, real):
    full = jaxmt.MalmquistTakenaka(size, 1j)
    basis = full.replace(real=real)
    forward, backward = recipes(full, dtype)
    values = random((ROWS, size), np.finfo(dtype).dtype if real else dtype)
    coeffs, peer_coeffs = jaxmt.analyze(basis, values), forward(values)
    np.testing.assert_allclose(
        jaxmt.to_complex(basis, coeffs)[1], peer_coeffs, atol=1e4 * np.finfo(dtype).eps
    )
    times = race(
        compiled(jaxmt.analyze, basis, values),
        lambda: forward(values),
        compiled(jaxmt.synthesize, basis, coeffs),
        lambda: backward(peer_coeffs),
        compiled(jnp.fft.fft, peer_coeffs),
        rounds=11,
    )
    name = f"size {size}, {values.dtype}"
    compare(f"`analyze`, {name}", times[0], times[1], 0.4 if real else 0.7)
    compare(f"`synthesize`, {name}", times[2], times[3], 0.7 if real else 1.0)
    compare(f"a complex `jnp.fft.fft` alone, {name}", times[4], times[1], "")


def derivative(dtype):
    basis = jaxmt.MalmquistTakenaka(256, 1j, real=np.dtype(dtype).kind == "f")
    matrix = scipy.sparse.csr_array(
        np.asarray(jaxmt.differentiation_matrix(basis).todense(), dtype)
    )
    coeffs = random((2048, basis.size), dtype)
    columns = np.ascontiguousarray(coeffs.T)  # the layout that suits CSR
    ours, sparse, one_pass = race(
        compiled(jaxmt.differentiate, basis, coeffs),
        lambda: matrix @ columns,
        compiled(lambda coeffs: 2 * coeffs, coeffs),
    )
    compare(f"`differentiate` over CSR, {coeffs.dtype}", ours, sparse, 0.7)
    compare(f"`differentiate` over one elementwise pass, {coeffs.dtype}", ours, one_pass, 2)


def compile_time(size):
    def job(basis, values):
        return jaxmt.differentiate(basis, jaxmt.analyze(basis, values))

    basis, times = jaxmt.MalmquistTakenaka(size), []
    for _ in range(5):
        jax.clear_caches()
        start = time.perf_counter()
        jax.jit(job).lower(basis, jax.ShapeDtypeStruct((size,), complex)).compile()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def overhead():
    basis, c = jaxmt.MalmquistTakenaka(64), jnp.asarray(random(64, complex))
    for operation, args in [
        (jaxmt.analyze, (basis, c)),
        (jaxmt.differentiate, (basis, c)),
        (jaxmt.evaluate, (basis, c, jnp.linspace(-1, 1, 16))),
    ]:
        times = race(
            lambda operation=operation, args=args: operation(*args),
            compiled(operation, *args),
            repeats=300,
        )
        compare(f"eager `{operation.__name__}` over the same under `jit`, size 64", *times, 3)


def main():
    compare_header("peer")
    for real in (False, True):
        for dtype in (np.complex128, np.complex64):
            for size in SIZES:
                transforms(size, dtype, real)
    for dtype in (np.complex128, np.complex64, np.float64, np.float32):
        derivative(dtype)
    overhead()
    compare("compiling at size 2²⁰ over 2⁸", compile_time(2**20), compile_time(2**8), 4)
