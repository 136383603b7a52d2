"""What every verb does around its mathematics: check, convert, compile and cache."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt import inputs
from jaxmt.bases.basis import Basis, require_basis


def prepare(basis: Basis, **named: inputs.Data) -> list[Any]:
    """Check the basis, and bring the array arguments to one precision."""
    require_basis(basis)
    if inputs.are_ready(named.values()):
        return list(named.values())
    return inputs.arrays(basis._dtype, **named)


def require_form(basis: Basis, array: Array, name: str) -> None:
    """Refuse complex data for a real basis."""
    if basis.real:
        advice = (
            "The basis has `real=True`. Take the real part, or use `basis.replace(real=False)`."
        )
        inputs.require_real(array, name, advice)


def enter(basis: Basis, coeffs: Array, axis: int, name: str = "coeffs") -> tuple[Basis, Array]:
    """The basis in the precision of the coefficients, and those along the last axis."""
    require_form(basis, coeffs, name)
    coeffs = inputs.axis_last(coeffs, name, axis, basis.size, "coefficients")
    return basis._cast(coeffs.dtype), coeffs


def samples(
    function: Callable[..., Any], name: str, x: Array, *values: Array, constant: bool = False
) -> Array:
    """`function(x, *values)` as an array with one entry for each x along its last axis.

    If `constant`, a scalar stands for the same value everywhere.
    """
    (result,) = inputs.arrays(x.dtype, **{f"the result of {name}": function(x, *values)})
    if constant and not result.ndim:
        return jnp.broadcast_to(result, x.shape)
    if result.shape[-1:] != x.shape:
        raise ValueError(
            f"`{name}` must return one value for each of the {x.size} points along its last axis, "
            f"but returned shape {result.shape}. Vectorise it, for instance with `jax.vmap`."
        )
    return result


def fingerprint(function: Callable[..., Any], *example: Any) -> str | None:
    """A digest of what `function` computes now, or None if it closes over tracers.

    JAX caches by a function's identity alone, so a function that reads a variable
    which has since changed would silently keep the old value.
    """
    traced = jax.make_jaxpr(lambda *args: function(*args))(*example)
    if not inputs.is_concrete(traced.consts):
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
