"""Compiling once for each user function."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmt.arguments.conversion import is_concrete


def fingerprint(function: Callable[..., Any], *example: Any) -> str | None:
    """A digest of what `function` computes now, or None if it closes over tracers.

    JAX caches by a function's identity alone, so a function that reads a variable
    which has since changed would silently keep the old value.
    """
    traced = jax.make_jaxpr(lambda *args: function(*args))(*example)
    if not is_concrete(traced.consts):
        return None
    digest = hashlib.sha256(str(traced).encode())
    for constant in traced.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


class _Identity:
    """Any object as a static argument, hashable or not."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _call(body: Callable[..., Any], user: _Identity, _: str, static: tuple, *args: Any) -> Any:
    return body(user.value, *static, *args)


def call_cached(
    body: Callable[..., Any], user: Any, key: str | None, static: tuple, *args: Any
) -> Any:
    """`body(user, *static, *args)`, compiled once for each user function and `fingerprint`."""
    if key is None:
        return body(user, *static, *args)
    return _call(body, _Identity(user), key, static, *args)
