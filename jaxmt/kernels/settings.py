"""JAX's settings for promotion are about the user's code, so jaxmt's own is traced without them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def own_rules(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `function` with the default promotion of ranks and types.

    A derivative rule needs this too, since JAX calls it after the verb has returned.
    """

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return run
