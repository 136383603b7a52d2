import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from lowering import assert_suits_accelerators
from oracles import random

from jaxmt.kernels import factorisations


@pytest.mark.parametrize("real", [pytest.param(True, marks=pytest.mark.slow), False])
def test_the_derivative_of_qr_equals_differences(real, rng):
    check_grads(jax.jit(factorisations.qr), (random(rng, (7, 4), real),), 1, eps=1e-6, rtol=1e-7)


@pytest.mark.parametrize("name", ["qr", "triangle", "orthonormaliser"])
def test_second_derivatives_of_qr_keep_full_precision_on_accelerators(name, single):
    def total(matrix):
        return sum(part.sum() for part in jax.tree.leaves(getattr(factorisations, name)(matrix)))

    assert_suits_accelerators(jax.hessian(total), np.eye(3, dtype=np.float32))
