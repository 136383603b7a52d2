"""One complex line, whose side `fit` chooses, under JAX's transformations."""

import jax
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from marks import variant
from meshes import cpu_mesh
from oracles import close

import jaxmt

X = np.linspace(-20, 20, 60)
SCALES = np.array([1.5, -2.0, -1.0, 3.0])
ROWS = (1 - 1j * (X - 1) / SCALES[:, None]) ** -1.25
BY_ROWS = PartitionSpec("rows")


def scale(y, x=X, **options):
    basis = jaxmt.FourierLaguerre(1)
    return jaxmt.fit(basis, x, y, learn=("lam", "alpha"), **options).basis.scale


def on_mesh(function, axis_type):
    mesh = cpu_mesh((4,), ("rows",), axis_types=(axis_type,))
    with jax.set_mesh(mesh):
        return jax.jit(function)(jax.device_put(ROWS, NamedSharding(mesh, BY_ROWS)))


def in_shard_map():
    return on_mesh(
        jax.shard_map(jax.vmap(scale), in_specs=BY_ROWS, out_specs=BY_ROWS), AxisType.Explicit
    )


def checked():
    error, result = jax.jit(jax.vmap(checkify.checkify(scale, checkify.float_checks)))(ROWS)
    error.throw()
    return result


def exported():
    return jax.export.export(jax.jit(jax.vmap(scale)))(ROWS).call(ROWS)


def by_optax():
    return jax.vmap(lambda y: scale(y, optimizer=optax.lbfgs(), steps=60))(ROWS)


BATCHES = {
    "explicit axis": lambda: on_mesh(jax.vmap(scale), AxisType.Explicit),
    "shard_map": in_shard_map,
    "checkify": checked,
    "export": exported,
    "optax": by_optax,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["shard_map", *map(variant, ["explicit axis", "checkify", "export", "optax"])]
)
def test_each_row_finds_its_own_side(name):
    close(BATCHES[name](), SCALES, 1e-5)


@pytest.mark.slow
def test_a_stretch_of_x_stretches_the_line_on_the_side_that_was_found():
    derivative = jax.jit(jax.grad(lambda stretch: scale(ROWS[1], stretch * X)))
    close(derivative(1.0), SCALES[1], 1e-6)


def test_rows_with_their_own_weights_share_a_side():
    y, weights = np.outer([1, 2j], ROWS[1]), np.ones((2, 60))
    y[0, :9], weights[0, :9] = np.nan, 0
    close(scale(y, weights=weights), SCALES[1], 1e-8)
