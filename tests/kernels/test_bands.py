import jax
import numpy as np
import pytest
from oracles import close, random

from jaxmt.kernels import bands


@pytest.mark.parametrize(("first", "count", "size"), [(-11, 23, 50), (-25, 30, 9), (2, 21, 30)])
def test_a_stack_equals_the_dense_matrix(first, count, size, rng):
    rows, other, x = random(rng, (count, size)), random(rng, (2, size)), random(rng, (2, size))
    a = sum(np.eye(size, k=first + k) * row[:, None] for k, row in enumerate(rows))
    b = np.diag(other[0]) + np.diag(other[1][:-3], 3)

    @jax.jit
    def results(rows, other):
        left = bands.block(bands.Stack(rows, first), 0, size)
        right = bands.block({0: other[0], 3: other[1]}, 0, size)
        matrices = bands.transpose(left), bands.add(right, left), bands.product(left, right)
        return [*map(bands.dense, matrices), bands.apply(left, x)]

    for result, exact in zip(results(rows, other), [a.T, a + b, a @ b, x @ a.T], strict=True):
        close(result, exact, 1e-13)
