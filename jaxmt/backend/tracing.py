"""Compiling a loop around a user's function, without ever going stale.

JAX knows a function by its identity, so one that reads a changed variable would keep the old
value. Here the function is traced anew on each call, as `lax.scan` traces a new function, and
the arrays that it closes over become arguments, as in Diffrax. The function itself is not
kept. A compiled loop is used again only if the new trace has the very same operations.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.extend.core import Jaxpr, Literal


class _NotComparableError(Exception):
    """The trace holds something that has no value to compare."""


class Traced(NamedTuple):
    """A function's operations, and apart from them the arrays that it closes over.

    The jaxpr takes those arrays first. It holds none of them, so it can be kept without a leak.
    """

    jaxpr: Jaxpr
    consts: list[Any]


def _is_jaxpr(node: Any) -> bool:
    """With or without constants. Those are two classes before JAX 0.11, and one from then on."""
    return hasattr(node, "eqns")


def _plain(node: Any) -> Jaxpr:
    return getattr(node, "jaxpr", node)


def _assembled(like: Jaxpr, inputs: Any, outputs: Any, operations: Any, effects: Any) -> Jaxpr:
    source = like.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr((), inputs, outputs, operations, effects, source)


def trace(function: Callable[..., Any], *example: Any) -> Traced:
    """Trace the function anew, with arguments like these."""
    closed = jax.make_jaxpr(lambda *values: function(*values))(*example)
    jaxpr = _plain(closed)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return Traced(
        _assembled(jaxpr, inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects), closed.consts
    )


def try_trace(function: Callable[..., Any], *example: Any) -> Traced | None:
    """`trace`, or None for a function that needs concrete values or has a state, as NumPy's do."""
    try:
        return trace(function, *example)
    except Exception:
        return None


def may_use_first(count: int, function: Callable[..., Any], *example: Any) -> bool:
    """False only if the function is seen to ignore so many of its first arguments."""
    traced = try_trace(function, *example)
    if traced is None:
        return True
    jaxpr = traced.jaxpr
    first = set(jaxpr.invars[len(traced.consts) :][:count])
    used = [*jaxpr.outvars, *(atom for operation in jaxpr.eqns for atom in operation.invars)]
    return any(atom in first for atom in used if not isinstance(atom, Literal))


def run_operation(operation: Any, jaxpr: Jaxpr, operands: Sequence[Any]) -> list[Array]:
    """The results of one equation of this jaxpr. The values of its literals are ignored."""
    pairs = zip(operation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    single = _assembled(jaxpr, list(given), operation.outvars, [operation], set())
    return jax.core.eval_jaxpr(single, (), *given.values())


def operations_in(node: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, and of those inside it."""
    if isinstance(node, tuple | list):
        for part in node:
            yield from operations_in(part)
    elif _is_jaxpr(node):
        for operation in node.eqns:
            yield operation
            yield from operations_in(list(operation.params.values()))


def _value(array: Any) -> Hashable:
    if isinstance(array, Tracer):
        raise _NotComparableError
    if isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


def _without_rules(params: dict[str, Any]) -> dict[str, Any]:
    """A custom rule is new Python code in each trace. Its place in the source stands in for it."""
    plain = {k: v for k, v in params.items() if _is_jaxpr(v) or isinstance(v, int)}
    return plain | {"place": _plain(params["call_jaxpr"]).debug_info.func_src_info}


@dataclasses.dataclass
class _Reader:
    """Turns a jaxpr into nested tuples that compare by value.

    Attributes:
        skips: Whether to leave out a function's rules, by its place and if it is inside `jit`.
        skipped: The places of those that were left out.
    """

    skips: Callable[[str, bool], bool]
    skipped: set[str] = dataclasses.field(default_factory=set)

    def structure(self, node: Any, jitted: bool = False) -> Hashable:
        if isinstance(node, tuple | list):
            return tuple(self.structure(part, jitted) for part in node)
        if _is_jaxpr(node):
            consts = tuple(map(_value, getattr(node, "consts", ())))
            return consts, self.operations(_plain(node), jitted)
        if isinstance(node, np.ndarray | Array) or not isinstance(node, Hashable):
            raise _NotComparableError
        return node  # Python code equals only itself

    def operations(self, jaxpr: Jaxpr, jitted: bool = False) -> Hashable:
        # Variables are numbered as they appear, since each trace makes new objects for them.
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, _value(atom.val)
            return atom.aval, numbers.setdefault(atom, len(numbers))

        def step(eqn: Any) -> Hashable:
            params = eqn.params
            kind = eqn.primitive.name
            if kind in _WITH_RULES:
                plain = _without_rules(params)
                if self.skips(plain["place"], jitted):
                    params = plain
                    self.skipped.add(plain["place"])
            rest = self.structure(sorted(params.items()), jitted or kind == "jit")
            return eqn.primitive, *map(name, [*eqn.invars, *eqn.outvars]), rest

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        return inputs, tuple(map(step, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _key(traced: Traced, example: tuple[Array, ...], concrete: bool) -> Hashable:
    """What the loop is compiled for. The rules matter only if it may yet be differentiated."""
    reader = _Reader(lambda _, jitted: concrete or not jitted)  # `jit` keeps those inside it
    operations = reader.operations(traced.jaxpr)
    if concrete or not reader.skipped:
        return concrete, operations

    def function(consts: Any, values: Any) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, (), *consts, *values)

    def pulled_back(*args: Any) -> Any:
        results, pull_back = jax.vjp(function, *args)
        return pull_back(results)

    try:  # The derivative shows what the rules do now.
        derivative = jax.make_jaxpr(pulled_back)(traced.consts, example)
    except Exception as error:
        raise _NotComparableError from error
    return operations, _Reader(lambda place, _: place in reader.skipped).structure(derivative)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A trace that compares by its operations, so that it can be a static argument of `jit`."""

    jaxpr: Jaxpr = dataclasses.field(compare=False)
    operations: Hashable


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(body: Any, program: _Program | None, static: tuple, consts: Any, *args: Any) -> Any:
    def function(*values: Array) -> Array:
        assert program is not None
        return jax.core.eval_jaxpr(program.jaxpr, (), *consts, *values)[0]

    return body(None if program is None else function, *static, *args)


def run_around(
    body: Callable[..., Any],
    function: Callable[..., Array] | None,
    example: tuple[Array, ...],
    static: tuple,
    *args: Any,
    differentiates: bool = False,
) -> Any:
    """`body(function, *static, *args)`, where `function` takes arguments like `example`.

    If the body `differentiates` the function, its custom rules matter even in an eager call.
    """
    if function is None:
        return _run(body, None, static, (), *args)
    if jax.sharding.get_abstract_mesh().empty:  # on a mesh, types change inside the loop
        traced = trace(function, *example)
        leaves = jax.tree.leaves((traced.consts, args))
        concrete = not any(isinstance(leaf, Tracer) for leaf in leaves)
        try:
            key = _key(traced, example, concrete and not differentiates)
        except _NotComparableError:
            pass  # Compile anew, below.
        else:
            return _run(body, _Program(traced.jaxpr, key), static, traced.consts, *args)
    return jax.jit(lambda *args: body(function, *static, *args))(*args)


def without_derivatives(function: Callable[[], Any]) -> Any:
    """Its result, with all that it closes over frozen, so that no derivative of it is traced."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jax.core.eval_jaxpr(_plain(traced), jax.lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
