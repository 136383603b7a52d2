"""Computing a table while a program is traced, so that the program holds it as a constant."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax import lax

from jaxmt.backend.settings import default_settings

Result = TypeVar("Result")

MAX_CONSTANT = 2**22
"""The most entries that a constant should have. Larger ones make a program slow to compile."""


def is_staging() -> bool:
    """Whether operations are being recorded for a compiled program, even on concrete values."""
    return isinstance(lax.iota("int32", 1), jax.core.Tracer)


def untraced(function: Callable[[], Result], double: bool, device: Any) -> Result:
    """Run a function now, with or without x64 and on this device, whatever the caller is tracing.

    JAX keeps its traces and its settings per thread, so a new one starts clean.
    """

    @default_settings
    def run() -> Result:
        with jax.enable_x64(double), jax.default_device(device):
            return function()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


def precomputed(function: Callable[[Any], Result], tree: Any, entries: int) -> Result:
    """`function(tree)`, which has about so many entries.

    Under `jit`, a concrete `tree` would have it computed again in every call of the program,
    since XLA folds neither loops nor factorisations. So it is computed once, now.
    """
    leaves = jax.tree.leaves(tree)
    can_be_read = all(
        not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "is_fully_addressable", True)
        for leaf in leaves
    )
    if not (can_be_read and entries <= MAX_CONSTANT and is_staging()):
        return function(tree)
    return untraced(
        lambda: jax.device_get(function(tree)), jax.enable_x64.value, jax.default_device.value
    )
