"""A map from rows and points to values, whose method is chosen only when it is lowered.

While a function is traced, it cannot see the device, an enclosing `vmap`, or whether reverse
mode will transpose it. All three decide which method is fast. So the map stays one primitive,
which each transformation wraps, and which is traced once the whole job is known.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmt.backend.loops import extent, vary_like
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_shards, mesh_axes


class Job(NamedTuple):
    """Where a map runs, and by how much `vmap` multiplies it."""

    platform: str = "cpu"
    rows: int = 1
    """Lanes that have their own rows, and share the rest."""
    points: int = 1
    """Lanes that share their rows."""
    copies: int = 1
    """Lanes that share nothing."""
    transposed: bool = False


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Map:
    function: Callable[..., Sequence[Array]]
    """Takes a job and the operands. With None for the job, it only gives the right types."""
    holds_rows: tuple[bool, ...]

    def __repr__(self) -> str:
        return "..."


def like_values(rows: Array, points: Array, leaves: Any = ()) -> Array:
    """A cheap array (..., p) that depends on all of its arguments, for its type alone."""
    return rows[..., :1] * sum((leaf.sum() for leaf in jax.tree.leaves(leaves)), points)


def deferred(function: Callable[..., Array], tree: Any, rows: Array, points: Array) -> Array:
    """`function(tree, rows, points, job)`, which maps (..., n) and (p,) to (..., p).

    It must close over no array, and keep the type of `rows`.
    """
    operands = [rows, points, *jax.tree.leaves(tree)]
    structure = jax.tree.structure(tree)

    def run(job: Job | None, rows: Array, points: Array, *leaves: Array) -> list[Array]:
        if job is None:
            return [like_values(rows, points, leaves)]
        return [function(jax.tree.unflatten(structure, leaves), rows, points, job)]

    whole = _Map(run, (True,) + (False,) * (len(operands) - 1))
    return _primitive.bind(*vary_like(operands, lambda: operands), map=whole)[0]


@default_settings
def _types(*avals: Any, map: _Map) -> Any:
    return jax.make_jaxpr(functools.partial(map.function, None))(*avals).out_avals


@default_settings
def _run(platform: str, *operands: Array, map: _Map) -> Sequence[Array]:
    return map.function(Job(platform), *operands)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, map: _Map) -> Any:
    mapped = {holds for holds, axis in zip(map.holds_rows, axes, strict=True) if axis is not None}
    kind = "copies" if len(mapped) == 2 else "rows" if True in mapped else "points"
    first, axis = next((k, axis) for k, axis in enumerate(axes) if axis is not None)
    lanes = extent(operands[first].shape[axis])

    def run(job: Job | None, *operands: Array) -> Sequence[Array]:
        like = jax.vmap(functools.partial(map.function, None), tuple(axes))
        if job is None:
            return like(*operands)
        more: Any = {kind: getattr(job, kind) * lanes}
        function = jax.vmap(functools.partial(map.function, job._replace(**more)), tuple(axes))
        return by_shards(function, like, mesh_axes(operands[first], axis), *operands)

    results = _primitive.bind(*operands, map=_Map(run, map.holds_rows))
    return results, [0] * len(results)


def _of_some(map: _Map, job: Job | None, marks: Sequence[bool], rest: Sequence[Array]) -> Any:
    """The map as a function of its marked operands."""

    def function(*some: Array) -> list[Array]:
        sources = iter(rest), iter(some)
        return list(map.function(job, *(next(sources[mark]) for mark in marks)))

    return function


def _where(marks: Sequence[bool], wanted: bool, items: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(item for item, mark in zip(items, marks, strict=True) if mark == wanted)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, map: _Map) -> Any:
    moves, count = [not isinstance(tangent, ad.Zero) for tangent in tangents], len(primals)

    def run(job: Job | None, *operands: Array) -> Sequence[Array]:
        function = _of_some(map, job, moves, _where(moves, False, operands[:count]))
        return jax.jvp(function, _where(moves, True, operands[:count]), operands[count:])[1]

    change = _Map(run, map.holds_rows + _where(moves, True, map.holds_rows))
    changes = _primitive.bind(*primals, *_where(moves, True, tangents), map=change)
    return _primitive.bind(*primals, map=map), changes


def _transpose(cotangents: Sequence[Any], *operands: Any, map: _Map) -> list[Array | None]:
    linear = [ad.is_undefined_primal(operand) for operand in operands]
    known = _where(linear, False, operands)
    count = len(known)
    zeros = [ad.instantiate_zeros(ad.Zero(a.aval)) for a in _where(linear, True, operands)]
    given = count + len(zeros)

    def run(job: Job | None, *operands: Array) -> Sequence[Array]:
        job = job and job._replace(transposed=not job.transposed)
        function = _of_some(map, job, linear, operands[:count])
        return list(jax.vjp(function, *operands[count:given])[1](list(operands[given:])))

    holds_rows = _where(linear, False, map.holds_rows) + (True,) * (len(zeros) + len(cotangents))
    cotangents = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    results = iter(_primitive.bind(*known, *zeros, *cotangents, map=_Map(run, holds_rows)))
    return [next(results) if mark else None for mark in linear]


_primitive = Primitive("jaxmt_series")
_primitive.multiple_results = True
_primitive.def_abstract_eval(_types)
_primitive.def_impl(lambda *operands, map: _run(jax.default_backend(), *operands, map=map))
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
for _platform in (None, "cpu", "tpu"):
    _lowering = mlir.lower_fun(functools.partial(_run, _platform or "gpu"))
    mlir.register_lowering(_primitive, _lowering, _platform)
