"""What a late call is used for. No function that is passed here may close over an array."""

from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version
from jax import Array

from jaxmt.backend.late_call import Call, Job
from jaxmt.backend.loops import vary_like

BATCHES_HANG = (0, 10) <= jaxlib.version.__version_info__ < (0, 11, 1)
"""These spread a batch of LAPACK calls over XLA's threads, and block one to wait for the rest.
So a few such batches at once, from any threads or programs, leave none to do the work."""


def _call(function: Callable[..., Any], tree: Any, rows: Any, **style: bool) -> list[Array]:
    """`function(tree, rows, job)`, which is linear in the pytree `rows`."""
    operands, structure = jax.tree.flatten((tree, rows))

    def run(job: Job | None, *operands: Array) -> list[Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(structure, operands), job))

    marks = (False,) * len(jax.tree.leaves(tree)) + (True,) * len(jax.tree.leaves(rows))
    call = Call(run, marks, marks, **style)
    # An inline call may reduce over devices itself, and must then know which operands are shared.
    return call(*operands if call.inline else vary_like(operands, lambda: operands))


def deferred(function: Callable[..., Array], tree: Any, rows: Array, points: Array) -> Array:
    """`function(tree, rows, points, job)`, which can choose its method for the whole job.

    It maps (..., n) and (p,) to (..., p), and keeps the type of `rows`.
    """

    def run(both: tuple[Any, Array], rows: Array, job: Job | None) -> Array:
        tree, points = both
        if job is None:  # a cheap array that depends on all, for its type alone
            return rows[..., :1] * sum((leaf.sum() for leaf in jax.tree.leaves(tree)), points)
        return function(tree, rows, points, job)

    return _call(run, (tree, points), rows)[0]


def as_linear(function: Callable[[Any, Any, bool], Array], tree: Any, rows: Any) -> Array:
    """`function(tree, rows, transposed)`, whose result is linear in `rows` though its code is not.

    `jax.linear_transpose` then gives its derivative at zero, and sets `transposed`.
    """

    def run(tree: Any, rows: Any, job: Job | None) -> Array:
        return function(tree, rows, job is not None and job.transposed)

    return _call(run, tree, rows, inline=True)[0]


def lapack(routine: Callable[..., Any], matrix: Any, *rows: Array) -> list[Array]:
    """The results of `routine(matrix, *rows)`, which calls LAPACK and has no batch of its own.

    Every such call must go through here. Where batches hang, `vmap` then makes a loop of it.
    """
    if not BATCHES_HANG:
        return jax.tree.leaves(routine(matrix, *rows))
    return _call(lambda matrix, rows, _: routine(matrix, *rows), matrix, rows, serial=True)
