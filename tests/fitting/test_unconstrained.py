"""Free parameters, and a basis as a trainable part of Equinox and Flax modules."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import import_nnx
from oracles import close

import jaxmt

X = np.linspace(-8, 8, 100)
Y = ((1 - 1j * (X - 0.5) / 1.5) ** -1.25).real
START = jaxmt.FourierLaguerre(2, 0.0, 1j, real=True)


@pytest.mark.parametrize("alpha", [-0.999, 0, 20])
def test_round_trip(alpha):
    basis = jaxmt.FourierLaguerre(4, alpha, 1580 - 1e-14j, omega=2)
    back = jaxmt.from_unconstrained(basis, jaxmt.to_unconstrained(basis))
    chex.assert_trees_all_close(back, basis, rtol=1e-13, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(scale=st.floats(-1e30, 1e30), alpha=st.floats(-1e30, 1e30))
def test_no_step_makes_a_basis_invalid(dtype, scale, alpha):
    basis = jaxmt.from_unconstrained(START, {"scale": dtype(scale), "alpha": dtype(alpha)})
    assert 0 < basis.scale < np.inf
    assert -1 < basis.alpha <= 20


def test_nan_is_not_clipped_to_a_number():
    assert np.isnan(jax.jit(jaxmt.from_unconstrained)(START, {"scale": np.nan}).scale)


def test_unknown_parameters_are_refused():
    with pytest.raises(ValueError, match="delta"):
        jaxmt.from_unconstrained(START, {"delta": 1.0})


def check(basis):
    close([basis.lam, basis.alpha], [0.5 + 1.5j, 0.5], 1e-2)


def test_equinox(tmp_path):
    class Model(eqx.Module):
        basis: jaxmt.Basis
        coeffs: jax.Array

    optimizer, traces = optax.adam(0.03), []

    @eqx.filter_jit
    def step(model, state):
        traces.append(1)
        grads = eqx.filter_grad(lambda m: ((jaxmt.evaluate(m.basis, m.coeffs, X) - Y) ** 2).sum())(
            model
        )
        updates, state = optimizer.update(grads, state)
        return eqx.apply_updates(model, updates), state

    model = fresh = Model(START, jnp.array([1.0, 0.0]))
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for _ in range(600):
        model, state = step(model, state)
    assert len(traces) == 1
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    check(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", fresh).basis)


def test_flax_nnx(tmp_path):
    nnx = import_nnx()

    class Model(nnx.Module):
        def __init__(self):
            self.basis = nnx.data(jax.tree.map(nnx.Param, START))
            self.coeffs = nnx.Param(jnp.array([1.0, 0.0]))

    model, traces = Model(), []
    optimizer = nnx.Optimizer(model, optax.adam(0.03), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        traces.append(1)

        def loss(m):
            return ((jaxmt.evaluate(m.basis, m.coeffs, X) - Y) ** 2).sum()

        optimizer.update(model, nnx.grad(loss)(model))

    for _ in range(600):
        step(model, optimizer)
    assert len(traces) == 1
    restored = Model()
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "model", nnx.state(model))
        checkpointer.wait_until_finished()
        nnx.update(restored, checkpointer.restore(tmp_path / "model", nnx.state(restored)))
    check(jax.tree.unflatten(jax.tree.structure(START), jax.tree.leaves(restored.basis)))
