"""One process of a data-parallel training step: `python data_parallel.py PORT RANK`."""

import json
import sys

import jax
import numpy as np
import optax
from jax.sharding import NamedSharding, PartitionSpec

import jaxmt

X = np.linspace(-5, 5, 50, dtype=np.float32)
Y = 1 / (1 + (X - np.linspace(-1, 2, 8, dtype=np.float32)[:, None]) ** 2)


def step(y):
    """λ and α after one step of gradient descent on all rows."""

    def loss(basis):
        return ((jaxmt.evaluate(basis, y[:, ::12][:, :4], X) - y) ** 2).mean()

    basis, optimizer = jaxmt.FourierLaguerre(4, 0.5, 1j, real=True), optax.sgd(1.0)
    updates, _ = optimizer.update(jax.grad(loss)(basis), optimizer.init(basis))
    return jax.tree.leaves(optax.apply_updates(basis, updates))


if __name__ == "__main__":
    address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, initialization_timeout=120
    )
    rows = NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    y = jax.make_array_from_process_local_data(rows, np.split(Y, 2)[rank])
    print(json.dumps([float(leaf) for leaf in jax.jit(step)(y)]))
