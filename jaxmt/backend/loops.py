"""Loops that keep reverse-mode memory small and work under `shard_map`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, PartitionSpec

from jaxmt.backend.vmap_batch import any_in_batch

Carry = TypeVar("Carry")

CHUNK_ENTRIES = 2**21
"""The most entries that a temporary matrix should have."""


def extent(*dimensions: Any) -> int:
    """Their product, for choosing a method. A symbolic one counts as a moderate size."""
    return math.prod(256 if jax.export.is_symbolic_dim(n) else n for n in dimensions)


def vary_like(tree: Carry, trial: Callable[[], Any]) -> Carry:
    """Under `shard_map`, mark `tree` as varying over the devices that `trial()` varies over.

    Only the type of the trial is used, so it is never computed.
    """
    if not (jax.sharding.get_abstract_mesh().manual_axes and jax.tree.leaves(tree)):
        return tree
    # A zero that is made like a varying array varies too, and so does any sum with it.
    zeros = [jnp.zeros_like(leaf, bool, shape=()) for leaf in jax.tree.leaves(trial())]
    zero = functools.reduce(jnp.logical_or, zeros)
    return jax.tree.map(lambda leaf: leaf + zero, tree)


def first_carry(carry: Carry, step: Callable[[Carry], Any]) -> Carry:
    """Give a loop's first carry the type of its later ones."""

    def on_mesh(leaf: Array) -> Array:
        constant = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if constant else leaf

    if AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types:
        carry = jax.tree.map(on_mesh, carry)
    return vary_like(carry, lambda: step(carry))


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]],
    carry: Carry,
    xs: Any,
    reverse: bool = False,
    unroll: bool = False,
) -> tuple[Carry, Any]:
    """`lax.scan` with `first_carry` applied."""

    def trial(carry: Carry) -> Carry:
        return step(carry, jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), xs))[0]

    return lax.scan(step, first_carry(carry, trial), xs, reverse=reverse, unroll=unroll)


def cut(count: Any, longest: int) -> tuple[Any, Any]:
    """The number and the length of the fewest equal pieces that cover `count`."""
    if jax.export.is_symbolic_dim(count):
        length = jax.core.min_dim(longest, count)
        return jax.core.max_dim((count - 1) // length + 1, 1), length
    pieces = math.ceil(count / longest)
    return pieces, math.ceil(count / pieces)


def in_chunks(function: Callable[[Array], Array], points: Array, width: int) -> Array:
    """`function(points)`, a piece at a time if it needs `width` numbers for each point.

    `function` maps shape (..., p) to (..., p).
    """
    *rows, count = points.shape
    length = max(CHUNK_ENTRIES // max(width, 1), 64)
    if not jax.export.is_symbolic_dim(count) and count <= length:
        return function(points)
    pieces, length = cut(count, length)
    # The padding repeats a real point, since 0 need not be a valid one.
    filler = jnp.broadcast_to(points[..., :1], (*rows, pieces * length))
    padded = lax.dynamic_update_slice_in_dim(filler, points, 0, len(rows))
    chunks = jnp.moveaxis(padded.reshape(*rows, pieces, length), -2, 0)
    results = jnp.moveaxis(lax.map(jax.checkpoint(function), chunks), 0, -2)
    joined = results.reshape(*results.shape[:-2], pieces * length)
    return lax.slice_in_dim(joined, 0, count, axis=-1)


def while_loop(
    going: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop` that under `vmap` steps the whole batch while any member is going.

    So a step must leave a finished member alone. JAX can neither shard a condition
    with a batch axis along an explicit mesh axis, nor `checkify` it.
    """
    return lax.while_loop(lambda c: any_in_batch(going(c)), step, first_carry(carry, step))


def _widths(bound: int) -> list[int]:
    """The lengths, up to 128, of the fewest nested loops that cover `bound`. Innermost first."""
    levels = max(1, math.ceil(math.log(max(bound, 1), 128) - 1e-9))
    widths = []
    left = max(bound, 1)
    for level in range(levels, 0, -1):
        shortest = math.ceil(left ** (1 / level) - 1e-9)
        # Take the width that wastes the fewest steps.
        _, width = min((-left % width, width) for width in range(shortest, 129))
        widths.append(width)
        left = math.ceil(left / width)
    return widths


def repeat(
    step: Callable[[Array, Carry], Carry], carry: Carry, count: Array, bound: int, skip: bool = True
) -> Carry:
    """Apply `step(k, carry)` for k = 0 … count − 1, where 1 ≤ `count` ≤ `bound` may be traced.

    Unlike a while loop, these nested, checkpointed scans have a reverse mode, which stores at most
    128 carries for each level of nesting. With `skip`, a branch leaves out whole blocks past
    `count`. Without it, their steps run and are discarded, so that a GPU never waits for the host.
    """
    widths = _widths(bound)

    def block(level: int, start: Array, carry: Carry) -> Carry:
        if level == 0:
            # A step past the end is discarded, but it must be valid, or its gradient would be NaN.
            moved = step(jnp.minimum(start, count - 1), carry)
            return jax.tree.map(lambda new, old: jnp.where(start < count, new, old), moved, carry)

        def part(carry: Carry, first: Array) -> tuple[Carry, None]:
            inner = functools.partial(block, level - 1, first)
            if not skip:
                return inner(carry), None
            return lax.cond(any_in_batch(first < count), inner, lambda same: same, carry), None

        stride = math.prod(widths[: level - 1])
        firsts = start + stride * jnp.arange(widths[level - 1], dtype=jnp.int32)
        return lax.scan(jax.checkpoint(part, prevent_cse=False), carry, firsts)[0]

    zero = jnp.zeros((), jnp.int32)
    return block(len(widths), zero, first_carry(carry, lambda c: block(0, zero, c)))
