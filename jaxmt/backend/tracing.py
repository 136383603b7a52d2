"""Compiling a loop around a user's function, without ever going stale.

JAX knows a function by its identity, so one that reads a changed variable would keep the old
value. Here the function is traced anew on each call, as `lax.scan` traces a new function, and
the arrays that it closes over become arguments, as in Diffrax. The function itself is not
kept. A compiled loop is used again only if the new trace has the very same operations.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


class _NotComparableError(Exception):
    """The trace holds something that has no value to compare."""


def _value(array: Any) -> Hashable:
    if isinstance(array, Tracer):
        raise _NotComparableError
    if isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


def _structure(thing: Any) -> Hashable:
    """A jaxpr or one of its parameters, as nested tuples that compare by value."""
    if isinstance(thing, tuple | list):
        return tuple(map(_structure, thing))
    if isinstance(thing, ClosedJaxpr | Jaxpr):
        closed: Any = thing  # one class from JAX 0.12 on
        consts = tuple(map(_value, getattr(closed, "consts", ())))
        return consts, _operations(getattr(closed, "jaxpr", closed))
    if isinstance(thing, np.ndarray | Array) or not isinstance(thing, Hashable):
        raise _NotComparableError
    return thing  # Python code, such as a custom derivative, equals only itself


def _operations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def names(atoms: Any) -> Hashable:
        return tuple(
            (
                a.aval,
                _value(a.val) if isinstance(a, Literal) else numbers.setdefault(a, len(numbers)),
            )
            for a in atoms
        )

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (e.primitive, names(e.invars), names(e.outvars), _structure(sorted(e.params.items())))
        for e in jaxpr.eqns
    )
    return inputs, steps, names(jaxpr.outvars)


@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    operations: Hashable


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(body: Any, program: _Program | None, static: tuple, consts: Any, *args: Any) -> Array:
    def function(*values: Array) -> Array:
        assert program is not None
        return jax.core.eval_jaxpr(program.jaxpr, consts, *values)[0]

    return body(None if program is None else function, *static, *args)


def run_around(
    body: Callable[..., Array],
    function: Callable[..., Array] | None,
    example: tuple[Array, ...],
    static: tuple,
    *args: Any,
) -> Array:
    """`body(function, *static, *args)`, where `function` takes arguments like `example`."""
    if function is None:
        return _run(body, None, static, (), *args)
    if jax.sharding.get_abstract_mesh().empty:  # on a mesh, types change inside the loop
        traced = jax.make_jaxpr(lambda *values: function(*values))(*example)
        try:
            program = _Program(traced.jaxpr, _operations(traced.jaxpr))
        except _NotComparableError:
            pass
        else:
            return _run(body, program, static, traced.consts, *args)
    return jax.jit(lambda *args: body(function, *static, *args))(*args)
