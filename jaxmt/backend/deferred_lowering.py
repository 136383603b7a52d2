"""A call that stays one primitive, and is traced only when it is lowered.

While a function is traced, it cannot see the device, an enclosing `vmap`, or whether reverse
mode will transpose it. Each transformation wraps this call, and tells it so.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmt.backend import platforms
from jaxmt.backend.loops import extent
from jaxmt.backend.settings import deferred_rule
from jaxmt.backend.shards import by_shards, mesh_axes


class LoweringContext(NamedTuple):
    """Where a call runs, and by how much enclosing `vmap`s multiply it.

    Attributes:
        platform: "cpu", "gpu" or "tpu".
        rows: The size of the batch whose members have their own rows, and share the rest.
        points: That of the batch whose members share their rows, but not the rest.
        copies: That of the batch whose members have both their own rows and other operands.
        transposed: Whether reverse mode runs the call's transpose.
        exported: Whether the program is for `jax.export`, which allows fewer operations.
    """

    platform: str = "cpu"
    rows: int = 1
    points: int = 1
    copies: int = 1
    transposed: bool = False
    exported: bool = False

    @property
    def forms(self) -> platforms.Forms:
        """The forms that suit the platform."""
        return platforms.forms(self.platform)

    @property
    def matrices(self) -> int:
        """How many members of the batch would each build a matrix of their own."""
        return self.points * self.copies

    def chunk_width(self, entries: int) -> int:
        """The `width` of `in_chunks`, for a matrix with so many entries for each point.

        An accelerator takes longer chunks, since it pays for the kernels of each.
        """
        return entries * self.matrices // (4 if self.forms.accelerator else 1)

    def has_room_for(self, entries: int) -> bool:
        """Whether each of those members may hold a matrix with so many entries."""
        return entries * self.matrices <= platforms.DENSE_ENTRIES


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Call:
    """A function, and what the transformations must know of it.

    Attributes:
        function: Takes a context and the operands. With no context, only its types matter.
        holds_rows: For each operand, whether it is rows that the rest act on.
        linear: For each operand, whether the function may be transposed in it.
        serial: On a CPU, `vmap` becomes a loop, unless it runs over the rows alone.
        inline: Its derivatives need not know the context, and so are traced at once.
    """

    function: Callable[..., Sequence[Array]]
    holds_rows: tuple[bool, ...]
    linear: tuple[bool, ...]
    serial: bool = False
    inline: bool = False

    def __repr__(self) -> str:
        return "..."

    def __call__(self, *operands: Array) -> list[Array]:
        # `checkify` cannot look inside, but it does check a sum. XLA drops this one.
        return [result + 0 for result in _primitive.bind(*operands, call=self)]

    def of_some(
        self, context: LoweringContext | None, marks: Sequence[bool], operands: Sequence[Any]
    ) -> Any:
        """The function of its marked operands. The others are taken from `operands`."""

        def function(*some: Array) -> list[Array]:
            given = iter(some)
            merged = [next(given) if mark else a for mark, a in zip(marks, operands, strict=True)]
            return list(self.function(context, *merged))

        return function


def _marked(marks: Sequence[bool], items: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(item for item, mark in zip(items, marks, strict=True) if mark)


@deferred_rule
def _types(*avals: Any, call: Call) -> Any:
    return jax.make_jaxpr(functools.partial(call.function, None))(*avals).out_avals


@deferred_rule
def _run(platform: str, *operands: Array, call: Call, exported: bool = False) -> Sequence[Array]:
    return call.function(LoweringContext(platform, exported=exported), *operands)


def _lower(platform: str, context: Any, *operands: Any, call: Call) -> Any:
    parameters = getattr(context.module_context, "lowering_parameters", None)
    exported = getattr(parameters, "for_export", True)  # which is the safe answer if JAX hides it
    lower = mlir.lower_fun(functools.partial(_run, platform, exported=exported))
    return deferred_rule(lambda _: lower(context, *operands, call=call))(context.avals_in)


@deferred_rule
def _batch(axis_data: Any, operands: Sequence[Array], axes: Sequence[Any], *, call: Call) -> Any:
    mapped = [axis is not None for axis in axes]
    if not any(mapped):
        results = _primitive.bind(*operands, call=call)
        return results, [None] * len(results)
    mapped_holds_rows = _marked(mapped, call.holds_rows)
    if all(mapped_holds_rows):
        kind = "rows"
    elif any(mapped_holds_rows):
        kind = "copies"
    else:
        kind = "points"
    first = mapped.index(True)

    def together(context: LoweringContext | None, *operands: Array) -> Sequence[Array]:
        return jax.vmap(functools.partial(call.function, context), tuple(axes))(*operands)

    def in_turn(context: LoweringContext, *operands: Array) -> Sequence[Array]:
        one = call.of_some(context, mapped, operands)
        stacks = [
            jnp.moveaxis(operand, axis, 0)
            for operand, axis in zip(operands, axes, strict=True)
            if axis is not None
        ]
        return lax.map(lambda member: one(*member), stacks)

    def run(context: LoweringContext | None, *operands: Array) -> Sequence[Array]:
        if context is None:
            return together(None, *operands)
        more: Any = {kind: getattr(context, kind) * extent(axis_data.size)}
        serial = call.serial and context.platform == "cpu" and kind != "rows"
        function = functools.partial(in_turn if serial else together, context._replace(**more))
        sharded = mesh_axes(operands[first], axes[first])
        return by_shards(function, functools.partial(together, None), sharded, *operands)

    results = _primitive.bind(*operands, call=dataclasses.replace(call, function=run))
    return results, [0] * len(results)


@deferred_rule
def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, call: Call) -> Any:
    count = len(primals)
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    tangents = _marked(moves, tangents)

    def both(context: LoweringContext | None, *operands: Array) -> Any:
        function = call.of_some(context, moves, operands[:count])
        return jax.jvp(function, _marked(moves, operands[:count]), operands[count:])

    if call.inline:
        return both(LoweringContext(), *primals, *tangents)
    change = dataclasses.replace(
        call,
        function=lambda *args: both(*args)[1],
        holds_rows=call.holds_rows + _marked(moves, call.holds_rows),
        linear=call.linear + (True,) * len(tangents),
    )
    return _primitive.bind(*primals, call=call), _primitive.bind(*primals, *tangents, call=change)


@deferred_rule
def _transpose(cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Array | None]:
    unknown = [ad.is_undefined_primal(operand) for operand in operands]
    if not all(_marked(unknown, call.linear)):
        raise TypeError(
            "jaxmt's functions are linear in coefficients and data, so they can be transposed in "
            "those, but not in the points or the basis. For a derivative, use `jax.vjp`."
        )
    count = len(operands)
    more = (True,) * len(cotangents)  # The cotangents are further rows, and linear.

    def run(context: LoweringContext | None, *operands: Array) -> Sequence[Array]:
        context = context and context._replace(transposed=not context.transposed)
        function = call.of_some(context, unknown, operands[:count])
        pull_back = jax.vjp(function, *_marked(unknown, operands[:count]))[1]
        return list(pull_back(list(operands[count:])))

    # The function is linear in the unknown operands, so its transpose is its `vjp` at zero.
    given = [ad.Zero(a.aval) if mark else a for a, mark in zip(operands, unknown, strict=True)]
    transposed = dataclasses.replace(
        call, function=run, holds_rows=call.holds_rows + more, linear=call.linear + more
    )
    results = iter(transposed(*map(ad.instantiate_zeros, [*given, *cotangents])))
    return [next(results) if mark else None for mark in unknown]


_primitive = Primitive("jaxmt_call")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_types)
_primitive.def_impl(lambda *operands, call: _run(platforms.of(operands), *operands, call=call))
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
for _platform in (None, "cpu", "tpu"):
    mlir.register_lowering(_primitive, functools.partial(_lower, _platform or "gpu"), _platform)
