"""Sending a call with a tuple of bases to its version for several dimensions.

Those versions are built from the operations on the line, so they lie in a higher layer,
`jaxmt.tensor`. They register themselves here, as with `functools.singledispatch`.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar, overload

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)
Function = TypeVar("Function", bound=Callable[..., Any])

_VERSIONS: dict[Callable[..., Any], Callable[..., Any]] = {}


class TakesTuples(Protocol[Arguments, Result]):
    """What callers see of a function that also takes a tuple of bases."""

    @overload
    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result: ...

    @overload
    def __call__(self, basis: tuple[Any, ...], *args: Any, **kwargs: Any) -> Any: ...


def takes_tuples(on_the_line: Callable[Arguments, Result]) -> TakesTuples[Arguments, Result]:
    """Let a public function take a tuple as its `basis`."""

    @functools.wraps(on_the_line)
    def call(*args: Any, **kwargs: Any) -> Any:
        basis = args[0] if args else kwargs.get("basis")
        chosen = _VERSIONS[call] if type(basis) is tuple else on_the_line
        return chosen(*args, **kwargs)

    return call


def for_tuples(public: Callable[..., Any]) -> Callable[[Function], Function]:
    """Register the version of a public function that takes a tuple of bases."""

    def register(version: Function) -> Function:
        _VERSIONS[public] = version
        return version

    return register
