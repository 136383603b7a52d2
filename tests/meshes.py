"""Meshes of the four CPU devices that `conftest.py` sets up, since most machines have one GPU."""

import jax


def cpu_mesh(shape, names, axis_types):
    return jax.make_mesh(shape, names, axis_types=axis_types, devices=jax.devices("cpu"))
