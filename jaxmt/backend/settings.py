"""JAX's strict and debugging settings are about the user's code, so jaxmt's own runs without them.

It broadcasts and promotes freely, sends small tables to the device, and passes through NaN and ∞
in branches that it discards. Its results, and the functions that users pass, stay under them.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OWN: dict[Any, Any] = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.transfer_guard_host_to_device: "allow",
    jax.transfer_guard_device_to_device: "allow",
    jax.transfer_guard_device_to_host: "allow",
}
_set_aside: contextvars.ContextVar[Mapping[Any, Any] | None]
_set_aside = contextvars.ContextVar("set_aside", default=None)


@contextlib.contextmanager
def _under(settings: Mapping[Any, Any], aside: Mapping[Any, Any] | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_set_aside.reset, _set_aside.set(aside))
        for setting, value in settings.items():
            stack.enter_context(setting(value))
        yield


def default_settings(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with those settings at their defaults. Every public function needs this."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        users = {key: now for key, own in _OWN.items() if (now := key.value) and now != own}
        if not users:
            return function(*args, **kwargs)
        with _under({key: _OWN[key] for key in users}, users):
            result = function(*args, **kwargs)
            for setting, found in [(jax.debug_nans, np.isnan), (jax.debug_infs, np.isinf)]:
                if setting in users and any(found(a).any() for a in _concrete_arrays(result)):
                    place = f"({found.__name__[2:]}) encountered in {function.__name__.lstrip('_')}"
                    raise FloatingPointError(f"invalid value {place}")
        return result

    return run


def late_rule(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`default_settings` for a rule that JAX calls after the user's `with` blocks have ended.

    It also turns x64 on again for arguments in double precision.
    """

    @default_settings
    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        typed = [getattr(leaf, "aval", leaf) for leaf in jax.tree.leaves(args)]
        double = any(getattr(leaf, "dtype", "") in ("float64", "complex128") for leaf in typed)
        with jax.enable_x64(True) if double else contextlib.nullcontext():
            return function(*args, **kwargs)

    return run


def _concrete_arrays(tree: Any) -> Iterator[np.ndarray]:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            yield from (np.asarray(shard.data) for shard in leaf.addressable_shards)


def under_users_settings(function: Callable[..., Result], *args: Any) -> Result:
    """Call a user's function with the settings that `default_settings` has set aside."""
    with _under(_set_aside.get() or {}, None):
        return function(*args)
