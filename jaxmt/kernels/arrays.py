"""Small array operations that every layer shares."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmt.backend.loops import CHUNK_ENTRIES, extent

AnyArray = Array | np.ndarray


def real_dtype(dtype: DTypeLike) -> np.dtype:
    """The real type with the precision of `dtype`."""
    return np.finfo(np.dtype(dtype)).dtype


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    """The complex type with the precision of `dtype`."""
    return np.result_type(np.dtype(dtype), np.complex64)


def epsilon(dtype: DTypeLike) -> float:
    """The spacing of `dtype` at 1."""
    return float(np.finfo(np.dtype(dtype)).eps)


def cast(values: Any, dtype: DTypeLike) -> Array:
    """`values` in the precision of `dtype`, real or complex as they came."""
    kind = complex_dtype if jnp.iscomplexobj(values) else real_dtype
    if isinstance(values, np.ndarray):
        values = values.astype(kind(dtype))  # so that no double reaches the device
    return jnp.asarray(values, kind(dtype))


def as_complex(values: Array) -> Array:
    """`values` as complex numbers of the same precision."""
    return values.astype(complex_dtype(values.dtype))


def counting(start: int, stop: int, dtype: DTypeLike) -> tuple[Any, Any]:
    """The numbers start … stop − 1, and the array module to build tables from them.

    Short tables are constants, made in double precision by NumPy. Long ones are
    computed on the device, which keeps the time to compile independent of the size.
    """
    if stop - start <= 2**16:
        return np.arange(start, stop, dtype=np.float64), np
    return jnp.arange(start, stop, dtype=jnp.int32).astype(real_dtype(dtype)), jnp


def powers_of_i(n: Any, xp: Any) -> Any:
    """iⁿ, exactly, for whole numbers n."""
    k = n % 4
    return (k % 2 == 0) * (1 - k) + 1j * xp.where(k % 2 == 1, 2 - k, 0)


def phases(sign: int, count: int, dtype: DTypeLike) -> Array:
    """i^(sign·n) for n = 0 … count − 1."""
    n, xp = counting(0, count, dtype)
    return cast(powers_of_i(sign * n, xp), dtype)


def scrambled_signs(count: int, dtype: DTypeLike) -> Array:
    """Fixed numbers ±1 with no pattern, to stand in for noise."""
    # The top bit of a multiplicative hash of n². The factor is near 2³² over the golden ratio.
    n = jnp.arange(count, dtype=jnp.uint32)
    return jnp.where((n * n * jnp.uint32(2654435761)) >> 31 == 1, 1, -1).astype(dtype)


def times(a: Array, b: Array) -> Array:
    """a·b in real arithmetic, which skips the products with a zero imaginary part."""
    if not jnp.iscomplexobj(a):
        a, b = b, a
    if not jnp.iscomplexobj(a):
        return a * b
    if not jnp.iscomplexobj(b):
        return lax.complex(a.real * b, a.imag * b)
    return lax.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def namespace(*trees: Any) -> Any:
    """NumPy if no leaf is an array of JAX, so that nothing compiles. Else `jax.numpy`."""
    return jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees)) else np


def is_readable(*trees: Any) -> bool:
    """Whether this process can read every leaf now."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(trees)
    )


def local_entries(values: Any) -> np.ndarray:
    """The entries of a concrete array that this process holds, flattened. Others see the rest."""
    if is_readable(values):
        return np.asarray(values).ravel()
    return np.concatenate([np.asarray(shard.data).ravel() for shard in values.addressable_shards])


def in_numpy(tree: Any, dtype: DTypeLike = float) -> Any:
    """The tree with its real and complex leaves on the host, in this precision."""
    kinds = {"f": real_dtype(dtype), "c": complex_dtype(dtype)}
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda a: np.asarray(a, kinds.get(a.dtype.kind)), arrays)


def vanishes(values: Any) -> Any:
    """Where a number is 0, or so small that its inverse may overflow.

    A CPU flushes such subnormal numbers to 0, but a GPU does not.
    """
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        return values == 0
    return abs(values) < np.finfo(values.dtype).tiny


def quotient(a: AnyArray | float, b: AnyArray) -> Any:
    """a/b, or 0 where b vanishes. Nothing is divided by 0, which `checkify` would report."""
    xp = namespace(a, b)
    is_zero = vanishes(xp.asarray(b))
    return xp.where(is_zero, 0, a / xp.where(is_zero, 1, b))


def inverse_or_one(sizes: Array) -> Array:
    """The factors that bring these sizes to 1. A size of 0 gets the factor 1."""
    return 1 / jnp.where(sizes >= np.finfo(sizes.dtype).tiny, sizes, 1)


def row_norms(matrix: Array) -> Array:
    """Along a last axis of length 1, free of overflow."""
    peak = abs(matrix).max(-1, keepdims=True, initial=0)
    return peak * squared(quotient(matrix, peak)).sum(-1, keepdims=True) ** 0.5


def first_largest(values: Array) -> Array:
    """`argmax`, which JAX cannot lower in double precision once x64 is off again."""
    index = jnp.arange(values.size, dtype=jnp.int32)
    return jnp.where(values < values.max(), values.size - 1, index).min()


def squared(values: Array) -> Array:
    """|values|², smooth at 0."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def norm_fraction(values: Array, marked: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """The norm of the marked entries along `axis` over that of all, or 0 if they are 0."""
    peak = abs(lax.stop_gradient(values)).max(axis, keepdims=True)
    energy = squared(values / jnp.where(vanishes(peak), 1, peak))
    part = (energy * marked).sum(axis)
    total = energy.sum(axis)
    # The inner selections keep √0 and 0/0 out of the gradient.
    none = vanishes(part)
    return jnp.where(none, 0, jnp.sqrt(jnp.where(none, 1, part) / jnp.where(none, 1, total)))


def matmul(a: Array, b: Array) -> Array:
    """a @ b without the rounding to three digits that accelerators default to."""
    if jnp.iscomplexobj(a) and not jnp.iscomplexobj(b):
        return lax.complex(matmul(a.real, b), matmul(a.imag, b))
    if jnp.iscomplexobj(b) and not jnp.iscomplexobj(a):
        return lax.complex(matmul(a, b.real), matmul(a, b.imag))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Array:
    """a @ bᵀ, with no transposed copy of b. Its leading axes, if any, are those of a."""
    pattern = "...m,km->...k" if b.ndim == 2 else "...jm,...km->...jk"
    return jnp.einsum(pattern, a, b, precision=lax.Precision.HIGHEST)


def real_inner(a: Array, b: Array) -> Array:
    """Re⟨aⱼ, bₖ⟩, summed over all axes but the first."""
    return matmul(a.reshape(len(a), -1).conj(), b.reshape(len(b), -1).T).real


def interval_of(ends: Array, x: Array) -> Array:
    """For ascending ends, the interval that holds each x, or the nearest one."""
    few = ends.size * extent(x.size) <= CHUNK_ENTRIES  # which compiles sooner
    return jnp.searchsorted(ends[1:-1], x, "right", method="compare_all" if few else "scan")


def pad(values: Array, before: int, after: int) -> Array:
    """Add zeros to the ends of the last axis. A negative count cuts."""
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), widths)


def pad_to(values: Array, length: int) -> Array:
    """Pad or cut the end of the last axis."""
    return pad(values, 0, length - values.shape[-1])


def interleave(even: Any, odd: Any) -> Any:
    """Alternate the entries of two arrays along the last axis.

    Here and in `deinterleave`, a reshape to a last axis of 2 would cost a TPU several times more.
    """
    if namespace(even, odd) is np:
        return np.stack([even, odd], -1).reshape(*even.shape[:-1], 2 * even.shape[-1])

    def spread(values: Array, before: int) -> Array:
        widths = [(0, 0, 0)] * (values.ndim - 1) + [(before, 1 - before, 1)]
        return lax.pad(values, jnp.zeros((), values.dtype), widths)

    return spread(even, 0) + spread(odd, 1)


def deinterleave(values: Array) -> tuple[Array, Array]:
    """The even and the odd entries of the last axis."""
    if namespace(values) is np:
        return values[..., ::2], values[..., 1::2]
    return lax.slice_in_dim(values, 0, None, 2, -1), lax.slice_in_dim(values, 1, None, 2, -1)


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """Σ coefficients[k]·xᵏ."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
