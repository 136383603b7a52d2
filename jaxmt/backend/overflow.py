"""Derivatives of a formula that overflows at some of its points.

Far out, cosh x is ∞ and 1/cosh x is rightly 0. But the chain rule then multiplies ∞ by 0, and one
NaN spoils the gradient of a sum over all points. So a derivative runs the formula again, and holds
each step constant at the points where that step has saturated. Every path into and out of the step
is cut there, which serves both modes and every order. At all other points nothing changes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, Literal

from jaxmt.backend.settings import deferred_rule
from jaxmt.backend.tracing import Traced, run_operation, try_trace

_ROOTS = {"sqrt", "cbrt", "pow"}
_GROWING = {"exp", "exp2", "expm1", "cosh", "sinh", "square", "integer_pow", "pow"}
_NONLINEAR = {
    *_ROOTS,
    *_GROWING,
    *("mul", "div", "rsqrt", "abs", "log", "log1p", "asinh"),
    *("tanh", "logistic", "erf", "erfc", "atan", "atan2"),
}
"""The primitives that act point by point, and whose derivative multiplies by a varying factor."""

_HEADROOM = 1e6
"""A power or an exponential this close to overflow counts as ∞, since its derivatives may be."""


def call_safely(function: Callable[..., Array], *args: Array) -> Array:
    """`function(*args)`, with derivatives that an overflow at some points does not spoil."""
    # This first call is an ordinary one, so the function may use NumPy or set itself up.
    result = function(*args)
    traced = try_trace(function, *args) if isinstance(result, jax.core.Tracer) else None
    return result if traced is None else with_safe_derivatives(result, traced, *args)


def with_safe_derivatives(result: Array, traced: Traced, *args: Array) -> Array:
    """`result`, which is what the traced function gives for these arguments."""
    jaxpr = traced.jaxpr
    varies = [False] * len(traced.consts) + [True] * len(args)

    @jax.custom_jvp
    def known(result: Array, inputs: list[Array]) -> Array:
        return result

    @deferred_rule
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        inputs = primals[1]
        moving = {k: t for k, t in enumerate(tangents[1]) if not isinstance(t, SymbolicZero)}

        def again(moved: dict[int, Array]) -> Array:
            return _run(jaxpr, [moved.get(k, a) for k, a in enumerate(inputs)], varies)[0][0]

        return jax.jvp(again, ({k: inputs[k] for k in moving},), (moving,))

    known.defjvp(rule, symbolic_zeros=True)
    # `vmap` may hand over a bare NumPy array, on which `custom_jvp` fails inside `jit`.
    result, *inputs = (
        jnp.copy(a) if isinstance(a, jax.core.Tracer) else a
        for a in (result, *traced.consts, *args)
    )
    return known(result, inputs)


def _run(
    jaxpr: Jaxpr, inputs: Sequence[Any], varies: Sequence[bool]
) -> tuple[list[Any], list[bool]]:
    """The results of a jaxpr, and which of them vary from point to point."""
    variables = [*jaxpr.constvars, *jaxpr.invars]
    known = dict(zip(variables, zip(inputs, varies, strict=True), strict=True))

    def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
        pairs = [(a.val, False) if isinstance(a, Literal) else known[a] for a in atoms]
        return [value for value, _ in pairs], [flag for _, flag in pairs]

    for operation in jaxpr.eqns:
        operands, flags = read(operation.invars)
        name = operation.primitive.name
        if name == "jit" and any(flags):  # as are most functions of `jax.numpy`
            inner = operation.params["jaxpr"]
            fixed = [False] * len(inner.consts)
            results, flags = _run(inner.jaxpr, [*inner.consts, *operands], fixed + flags)
        else:
            is_guarded = name in _NONLINEAR and any(flags) and _is_inexact(operands[0])
            run = _guarded if is_guarded else run_operation
            results = run(operation, jaxpr, operands)
            flags = [any(flags)] * len(results)
        known.update(zip(operation.outvars, zip(results, flags, strict=True), strict=True))
    return read(jaxpr.outvars)


def _is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def _held(where: Array, value: Any) -> Any:
    """`value`, with no derivatives at the marked points."""
    if not (isinstance(value, jax.core.Tracer) and _is_inexact(value)):
        return value
    return jnp.where(where, lax.stop_gradient(value), value)


def _flushed(value: Any) -> Array:
    """`value` as a constant, with subnormal numbers set to 0. A CPU does that, but not a GPU."""
    value = lax.stop_gradient(value)
    return jnp.where(abs(value) < jnp.finfo(jnp.result_type(value)).tiny, 0, value)


def _is_huge(value: Array) -> Array:
    """Where the square overflows. A derivative of such a number may do so too."""
    return abs(value) > math.sqrt(jnp.finfo(jnp.result_type(value)).max)


def _guarded(operation: Any, jaxpr: Jaxpr, operands: list[Any]) -> list[Array]:
    """One step of the formula, held constant where it has saturated."""

    def step(*operands: Any) -> Array:
        return run_operation(operation, jaxpr, operands)[0]

    name = operation.primitive.name
    first, *others = fixed = [_flushed(a) if _is_inexact(a) else a for a in operands]
    result = step(*fixed)
    is_saturated = functools.reduce(jnp.logical_or, map(jnp.isinf, [*fixed, result]))
    if name in _GROWING:
        is_saturated |= abs(result) > jnp.finfo(result.dtype).max / _HEADROOM
    if name not in ("mul", "div"):
        # A function that has gone flat must not be multiplied by its argument's derivative.
        slope = jax.jvp(lambda a: step(a, *others), (first,), (jnp.ones_like(first),))[1]
        is_flat = ~(abs(slope) >= jnp.finfo(result.dtype).tiny)
        is_saturated |= _is_huge(first) & is_flat
        if name in _ROOTS:  # The root of a number that has underflowed is 0 nearby too.
            is_saturated |= (result == 0) & ~jnp.isfinite(slope)
    is_saturated &= jnp.isinf(result) | ~jnp.isnan(result)  # A true NaN stays in sight.

    if name != "div":
        return [_held(is_saturated, step(*(_held(is_saturated, a) for a in operands)))]
    # A quotient has gone flat in a huge divisor, but is still linear in its dividend.
    is_special = is_saturated | _is_huge(others[0])
    ordinary = step(*(_held(is_special, a) for a in operands))
    linear = step(_held(is_saturated | ~is_special, operands[0]), *others)
    return [jnp.where(is_special, _held(is_saturated, linear), ordinary)]
