"""Operations that change no value, but steer how XLA compiles the code around them.

`python -m benchmarks fusion_hints` times them against the plain code.
"""

from collections.abc import Callable

import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint

from jaxmt.backend import platforms
from jaxmt.backend.deferred import by_context
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.loops import extent

ROWS_ARE_SLOW = jaxlib.version.__version_info__ >= (0, 12)
"""These versions multiply one row by a matrix in a plain loop. Version 0.10 has a fast kernel."""

_LEAST_DOUBLED = 32  # For a smaller matrix, that loop costs no more than a call of the library.


def computed_once(values: Array, finite: Array) -> Array:
    """End a fused loop at `values`, however often they are used. `finite` is any finite array.

    XLA repeats cheap operations inside each consumer, and then fuses no gather that feeds
    them. It never repeats a division, and it cannot tell that this one is by 1.
    """
    return values / (1 + 0 * lax.stop_gradient(finite))


def table(values: Array) -> Array:
    """Keep a small, finite array from being computed again for each row of a batch."""
    if jnp.iscomplexobj(values):
        return lax.complex(table(values.real), table(values.imag))
    return computed_once(values, values)


def stored(values: Array) -> Array:
    """On a CPU, keep what reads `values` apart. A slice of `top_k` would make it a full sort."""
    return platforms.branch(lax.optimization_barrier, lambda same: same, values)


def transposed(matrices: Array) -> Array:
    """`matrices.mT`, as a copy of its own if they are large and on a CPU.

    XLA would otherwise hand the transposed layout on to the loops around an FFT, whose reads then
    miss the cache.
    """
    if min(map(extent, matrices.shape[-2:])) < 512:
        return matrices.mT

    def run(_: None, matrices: Array, context: LoweringContext) -> Array:
        if context.platform != "cpu" or context.rows > 1 or context.exported:
            return matrices.mT
        row_major = Layout(major_to_minor=tuple(range(matrices.ndim)))
        return with_layout_constraint(with_layout_constraint(matrices, row_major).mT, row_major)

    return by_context(run, None, matrices)


def doubled(
    product: Callable[[Array, Array], Array],
    rows: Array,
    matrix: Array,
    context: LoweringContext | None = None,
) -> Array:
    """`product(rows, matrix)`, where a single row gets a copy beside it on a CPU.

    XLA hands a product of two matrices to a library, which is up to ten times as fast as its loop
    for one row. Pass the `context` if it is known.
    """
    is_single = extent(*rows.shape[:-1]) == 1
    if not (ROWS_ARE_SLOW and is_single and min(matrix.shape) >= _LEAST_DOUBLED):
        return product(rows, matrix)

    def run(matrix: Array, rows: Array, context: LoweringContext) -> Array:
        if context.forms.accelerator or context.rows > 1:
            return product(rows, matrix)
        return product(jnp.stack([rows, rows]), matrix)[0]

    return by_context(run, matrix, rows) if context is None else run(matrix, rows, context)


def waiting_for(values: Array, earlier: Array) -> Array:
    """On a CPU, let what reads `values` wait for the small array `earlier`.

    XLA runs independent kernels on separate threads. For a job of a tenth of a millisecond,
    handing over the small ones costs more than running them.
    """

    def waiting(earlier: Array, values: Array) -> Array:
        finite = jnp.isnan(earlier[..., :1]).any().astype(values.real.dtype)
        return values * (1 + 0 * finite)

    return platforms.branch(waiting, lambda _, same: same, lax.stop_gradient(earlier), values)
