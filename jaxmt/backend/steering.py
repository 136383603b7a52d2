"""Operations that change no value, but steer how XLA compiles the code around them.

`python -m benchmarks steering` times the first two against the plain code. The
last prevents a hang.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def computed_once(values: Array, finite: Array) -> Array:
    """End a fused loop at `values`, however often they are used. `finite` is any finite array.

    XLA repeats cheap operations inside each consumer, and then fuses no gather that feeds
    them. It never repeats a division, and it cannot tell that this one is by 1.
    """
    return values / (1 + 0 * lax.stop_gradient(finite))


def table(values: Array) -> Array:
    """Keep a small, finite array from being computed again for each row of a batch."""
    if jnp.iscomplexobj(values):
        return lax.complex(table(values.real), table(values.imag))
    return computed_once(values, values)


def wait_for(values: Tree, result: Array) -> Tree:
    """`values`, once `result` is computed. A barrier would be gone before XLA schedules them.

    On a CPU, jaxlib can deadlock if batched factorisations run at once on all its threads.
    """
    zero = 0 * jnp.isnan(result.ravel()[:1]).sum(dtype=jnp.float32)
    return jax.tree.map(lambda leaf: leaf + zero, values)
