"""The Fourier–Laguerre transforms, with α traced."""

import jax.numpy as jnp

import jaxmt
from benchmarks.harness import compare, compare_header, compiled, header, race, random, row


def round_trip(basis, coeffs):
    return jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs))


def by_matrix(basis, coeffs):
    matrix = jaxmt.basis_functions(basis, jaxmt.nodes(basis))
    values = jnp.matmul(matrix, coeffs, precision="highest")
    return jnp.matmul((values * jaxmt.weights(basis)).conj(), matrix, precision="highest").conj()


def main():
    header(
        "α",
        "size 4096, ms",
        "65536 over 4096 (≤ 30)",
        "matrix over ours (≥ 20)",
        "over MT",
        "over MT, 64 rows",
    )
    one, many, long = random(4096, complex), random((64, 4096), complex), random(65536, complex)
    plain = jaxmt.MalmquistTakenaka(4096)
    (matrix,) = race(compiled(by_matrix, jaxmt.FourierLaguerre(4096, 0.5), one), rounds=2)
    for alpha in (0.5, 3.0, 20.0):
        basis = jaxmt.FourierLaguerre(4096, alpha)
        small, mt = race(
            compiled(round_trip, basis, one), compiled(round_trip, plain, one), repeats=10
        )
        large, batch, mt_batch = race(
            compiled(round_trip, basis.replace(size=65536), long),
            compiled(round_trip, basis, many),
            compiled(round_trip, plain, many),
            rounds=7,
        )
        row(alpha, small * 1e3, large / small, matrix / small, small / mt, batch / mt_batch)
    print()
    compare_header("Malmquist–Takenaka")
    for size, target in [(128, 8), (1024, 8)]:
        for alpha in (0.5, 3.0):
            bases = [
                jaxmt.FourierLaguerre(size, alpha, real=True),
                plain.replace(size=size, real=True),
            ]
            jobs = [compiled(jaxmt.analyze, b, random((800, b.node_count), "f")) for b in bases]
            compare(f"`analyze`, 800 real rows, size {size}, α = {alpha}", *race(*jobs), target)
