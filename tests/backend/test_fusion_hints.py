import jax
import numpy as np
import pytest
from oracles import close, random

from jaxmt.backend import fusion_hints
from jaxmt.kernels.arrays import matmul


@pytest.fixture
def product(monkeypatch, own_forms):
    monkeypatch.setattr(fusion_hints, "ROWS_ARE_SLOW", True)
    return lambda rows, matrix: fusion_hints.doubled(matmul, rows, matrix)


@pytest.mark.parametrize("shape", [(32,), (1, 32)])
def test_a_doubled_row_has_the_plain_value_derivatives_and_transpose(shape, product, rng):
    row, matrix = random(rng, shape), random(rng, (32, 40))
    cotangent = random(rng, (*shape[:-1], 40))

    @jax.jit
    def results(row, matrix):
        value, pull_back = jax.vjp(product, row, matrix)
        transposed = jax.linear_transpose(lambda row: product(row, matrix), row)
        return value, *pull_back(cotangent), *transposed(cotangent)

    by_row = cotangent @ matrix.T
    exact = row @ matrix, by_row, np.outer(row, cotangent), by_row
    for found, expected in zip(results(row, matrix), exact, strict=True):
        close(found, expected, 1e-13)


def test_only_a_single_row_on_a_cpu_is_doubled(product, single):
    def is_doubled(function, rows, platform="cpu"):
        traced = jax.jit(function).trace(rows, np.eye(32, dtype=np.float32))
        return "stablehlo.concatenate" in traced.lower(lowering_platforms=(platform,)).as_text()

    rows = np.ones((3, 32), np.float32)
    assert is_doubled(product, rows[0])
    assert not is_doubled(product, rows)
    assert not is_doubled(jax.vmap(product, (0, None)), rows)
    assert not is_doubled(product, rows[0], "tpu")
