"""A training step in single precision against the same step with a dense basis matrix."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmt
from benchmarks.harness import compare, compare_header, compiled, race, random

ROWS, SIZE, POINTS = 256, 128, 512


def dense(basis, coeffs, x):
    t = (x - basis.center) / basis.scale
    n = jnp.arange(SIZE // 2) if basis.real else jnp.arange(-SIZE // 2, SIZE // 2)
    theta, norm = (
        2 * jnp.arctan(t)[:, None],
        1 / jnp.sqrt(jnp.pi * basis.scale * (1 + t * t))[:, None],
    )
    angle = (n + 0.5) * theta + n % 4 * (jnp.pi / 2)
    if basis.real:
        matrix = jnp.stack([jnp.cos(angle), jnp.sin(angle)], -1).reshape(POINTS, SIZE) * (
            2**0.5 * norm
        )
    else:
        matrix = jax.lax.complex(jnp.cos(angle) * norm, jnp.sin(angle) * norm)
    return jnp.matmul(coeffs, matrix.T, precision="highest")


def step(model, shared):
    def loss(basis, coeffs, x, y):
        residual = (model if shared else jax.vmap(model))(basis, coeffs, x) - y
        return (residual * residual.conj()).real.mean()

    return jax.value_and_grad(loss, (0, 1))


@jax.enable_x64(False)
def main():
    compare_header("dense")
    for shared in (True, False):
        for dtype in (np.float32, np.complex64):
            basis = jaxmt.MalmquistTakenaka(SIZE, 0.1 + 2j, real=dtype == np.float32)
            if not shared:
                basis = jax.tree.map(lambda leaf: leaf * jnp.linspace(1, 2, ROWS), basis)
            x = 3 * random(POINTS if shared else (ROWS, POINTS), np.float32)
            args = basis, random((ROWS, SIZE), dtype), x, random((ROWS, POINTS), dtype)
            ours, plain = (
                compiled(step(model, shared), *args) for model in (jaxmt.evaluate, dense)
            )
            for a, b in zip(jax.tree.leaves(ours()), jax.tree.leaves(plain()), strict=True):
                np.testing.assert_allclose(a, b, atol=2e-3 * abs(b).max())
            name = "shared points and λ" if shared else "each row's own points and λ"
            times = race(ours, plain, rounds=21 if shared else 5)
            compare(f"{name}, {np.dtype(dtype)}", *times, 0.7 if shared else 0.3)
