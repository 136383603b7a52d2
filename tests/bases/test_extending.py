"""Families from outside the package go through the operations."""

import pickle
import re
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from operations import OPERATIONS
from oracles import close, coherent_state, gaussian, random

import jaxmt
from jaxmt.bases import Leaf, Orthonormal
from jaxmt.kernels.arrays import interleave

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8")
exec(re.search(r"```python\n(.*?)\n\n\ndef f\(", PAGE, re.DOTALL)[1], globals())
TanhLegendre = globals()["TanhLegendre"]
X = np.linspace(-3, 3, 7)
REFUSED = {"to_real", "multiply", "integrate", "hilbert", "cauchy", "fourier"}
REFUSED |= {"fractional_laplacian", "from_spectrum", "convolve", "roots", "maxima", "quantile"}


class TwoCarriers(Orthonormal):
    """Hermite functions on two distant carriers in turn: a vector leaf, and five diagonals."""

    leaf_fields: ClassVar = {**Orthonormal.leaf_fields, "carriers": Leaf(dimension=-1)}
    bandwidth = 2

    def __init__(self, size, lam, carriers):
        self.initialise(size, lam, carriers=carriers)

    def leaf_shape(self, name):
        return (2,) if name == "carriers" else ()

    def parts(self):
        return [jaxmt.Hermite(self.size // 2, self.lam, omega=omega) for omega in self.carriers]

    def functions(self, x):
        return interleave(*(part.functions(x) for part in self.parts()))

    def mode_derivative(self):
        one, other = (part.mode_derivative() for part in self.parts())
        return {2 * k: interleave(one[k], other[k]) for k in one}

    node_count = 400

    def rule(self):
        t = jnp.linspace(-10, 10, 400)
        return self.center + self.scale * t, jnp.full(400, 20 / 399) * abs(self.scale)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_the_family_of_the_manual_takes_each_operation_or_is_refused(name):
    args = OPERATIONS[name], TanhLegendre(6, 1j, omega=0.5), np.ones((2, 6), complex)
    if name in REFUSED:
        with pytest.raises(ValueError, match=r"supports .* but `basis` is TanhLegendre\(6"):
            jax.eval_shape(*args)
    else:
        assert jax.eval_shape(*args).shape[0] == 2


def test_the_family_of_the_manual_gives_right_answers():
    basis = pickle.loads(pickle.dumps(TanhLegendre(48, 3j)))
    u = jaxmt.expand(basis, gaussian)
    close(
        jaxmt.evaluate(basis, jaxmt.pointwise(basis, lambda x, u: x * u, u), X),
        X * gaussian(X),
        1e-7,
    )
    heat = jaxmt.evolve(basis, u, [0, 0.25], symbol=lambda xi: -(xi**2), dt=1.0)[-1]
    close(jaxmt.evaluate(basis, heat, X), gaussian(X / 2**0.5) / 2**0.5, 1e-7)
    start = jaxmt.expand(basis, coherent_state(0, 0.5))
    wave = jaxmt.schrodinger(basis, start, [0, 0.1], potential=lambda t, x: x * x / 2, dt=0.01)
    close(jaxmt.evaluate(basis, wave[-1], X), coherent_state(0.1, 0.5)(X), 1e-5)


@pytest.mark.slow
def test_vector_leaves_and_a_wider_derivative(rng):
    basis, coeffs = TwoCarriers(6, 1j, [-9.0, 9.0]), random(rng, 6)
    assert repr(basis) == "TwoCarriers(6, lam=1j, carriers=[-9.0, 9.0])"
    close(jaxmt.analyze(basis, jaxmt.synthesize(basis, coeffs)), coeffs, 1e-13)
    wide, padded = jaxmt.resize(basis, coeffs, 10)
    second = jax.vmap(jax.jacfwd(jax.jacfwd(lambda x: jaxmt.evaluate(basis, coeffs, x))))(X)
    close(jaxmt.evaluate(wide, jaxmt.differentiate(wide, padded, 2), X), second, 1e-12)
    moved = jaxmt.evolve(
        *jaxmt.resize(basis, coeffs, 24), [0, 0.1], symbol=lambda xi: -1j * xi, dt=1
    )
    close(
        jaxmt.evaluate(basis.replace(size=24), moved[-1], X),
        jaxmt.evaluate(basis, coeffs, X - 0.1),
        1e-9,
    )

    x = np.linspace(-4, 4, 200)
    y = gaussian(x / 2**0.5) * (np.exp(-8.7j * x) + 2 * np.exp(9.4j * x))
    close(
        jaxmt.fit(basis.replace(size=2), x, y, learn="carriers").basis.carriers, [-8.7, 9.4], 1e-8
    )
    close(jaxmt.from_unconstrained(basis, {"carriers": [1, 2]}).carriers, [1, 2], 0)
    with pytest.raises(ValueError, match=r"`carriers` must have shape \(2,\)"):
        basis.replace(carriers=1.0)
