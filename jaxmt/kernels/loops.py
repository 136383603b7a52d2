"""Loops that keep reverse-mode memory small and work under `shard_map`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmt.kernels.arrays import pad_to
from jaxmt.kernels.settings import own_rules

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
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    zeros = [jnp.zeros_like(leaf, bool, shape=()) for leaf in jax.tree.leaves(trial())]
    zero = functools.reduce(jnp.logical_or, zeros)
    return jax.tree.map(lambda leaf: leaf + zero, tree)


def first_carry(carry: Carry, step: Callable[[Carry], Any]) -> Carry:
    """Give a loop's first carry the type of its later ones."""
    return vary_like(carry, lambda: step(carry))


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any, reverse: bool = False
) -> tuple[Carry, Any]:
    """`lax.scan` with `first_carry` applied."""

    def trial(carry: Carry) -> Carry:
        return step(carry, jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), xs))[0]

    return lax.scan(step, first_carry(carry, trial), xs, reverse=reverse)


def cut(count: Any, longest: int) -> tuple[Any, Any]:
    """The number and the length of the fewest equal pieces that cover `count`."""
    if jax.export.is_symbolic_dim(count):
        length = jax.core.min_dim(longest, count)
        return (count + length - 1) // length, length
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
    padded = jnp.pad(points, [(0, 0)] * len(rows) + [(0, pieces * length - count)], mode="edge")
    results = lax.map(
        jax.checkpoint(function), jnp.moveaxis(padded.reshape(*rows, pieces, length), -2, 0)
    )
    results = jnp.moveaxis(results, 0, -2)
    return pad_to(results.reshape(*results.shape[:-2], pieces * length), count)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """`flag`, joined across `vmap`, so that a `cond` on it still skips work."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_lane(flag.any(0) if batched[0] else flag), False


@jax.custom_batching.custom_vmap
def lanes_sharing(own: Array, shared: Array) -> Array:
    """How many lanes of `vmap` have their `own` flag and one `shared` flag. A constant."""
    return jnp.ones((), jnp.float32)


@lanes_sharing.def_vmap
@own_rules
def _lanes_sharing_vmap(size: int, batched: list[bool], *flags: Array) -> tuple[Array, bool]:
    own, shared = (
        flag.any(0) if mapped else flag for flag, mapped in zip(flags, batched, strict=True)
    )
    return lanes_sharing(own, shared) * (1 if batched[1] else extent(size)), False


def while_loop(
    going: Callable[[Carry], Array], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, whose condition has no batch axis under `vmap`.

    JAX can neither shard one that has along an explicit mesh axis, nor `checkify` it.
    """

    def advance(carry: Carry) -> Carry:
        flag = going(carry)
        return jax.tree.map(lambda new, old: jnp.where(flag, new, old), step(carry), carry)

    return lax.while_loop(lambda c: in_any_lane(going(c)), advance, first_carry(carry, advance))


def repeat(step: Callable[[Array, Carry], Carry], carry: Carry, count: Array, bound: int) -> Carry:
    """Apply `step(k, carry)` for k = 0 … count − 1, where `count` ≤ `bound` may be traced.

    Nested, checkpointed scans skip whole blocks past `count`. Unlike a while loop this
    has a reverse mode, which stores at most 128 carries for each level of nesting.
    """
    levels = max(1, math.ceil(math.log(max(bound, 1), 128) - 1e-9))
    width = math.ceil(max(bound, 1) ** (1 / levels) - 1e-9)

    def block(level: int, start: Array, carry: Carry) -> Carry:
        if level == 0:
            moved = step(start, carry)
            return jax.tree.map(lambda new, old: jnp.where(start < count, new, old), moved, carry)

        def part(carry: Carry, first: Array) -> tuple[Carry, None]:
            needed = in_any_lane(first < count)
            return lax.cond(needed, lambda c: block(level - 1, first, c), lambda c: c, carry), None

        firsts = start + width ** (level - 1) * jnp.arange(width, dtype=jnp.int32)
        return lax.scan(jax.checkpoint(part, prevent_cse=False), carry, firsts)[0]

    zero = jnp.zeros((), jnp.int32)
    return block(levels, zero, first_carry(carry, lambda c: block(0, zero, c)))
