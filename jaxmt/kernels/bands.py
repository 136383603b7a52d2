"""Band matrices as dictionaries: `bands[k][i]` is entry (i, i + k), or 0 outside the matrix."""

import jax.numpy as jnp
from jax import Array

from jaxmt.kernels.arrays import pad, times

Bands = dict[int, Array]


def _shift(values: Array, offset: int) -> Array:
    """values[..., i + offset], with zeros beyond the ends."""
    offset = max(-values.shape[-1], min(offset, values.shape[-1]))
    return pad(values, -offset, offset)


def apply(bands: Bands, vectors: Array) -> Array:
    """The product with vectors along the last axis."""
    terms = [times(_shift(vectors, offset), band) for offset, band in bands.items()]
    return sum(terms[1:], terms[0])


def product(left: Bands, right: Bands) -> Bands:
    """The matrix product."""
    result: Bands = {}
    for j, a in left.items():
        for k, b in right.items():
            result[j + k] = result.get(j + k, 0) + a * _shift(b, j)
    return result


def transpose(bands: Bands) -> Bands:
    """The transpose, not conjugated."""
    return {-offset: _shift(band, -offset) for offset, band in bands.items()}


def block(bands: Bands, start: int, size: int) -> Bands:
    """The square block of `size` rows and columns from (start, start)."""
    row = jnp.arange(size, dtype=jnp.int32)
    return {
        offset: jnp.where((row >= -offset) & (row < size - offset), band[start : start + size], 0)
        for offset, band in bands.items()
        if abs(offset) < size
    }


def dense(bands: Bands) -> Array:
    """The full matrix."""
    index = jnp.arange(len(next(iter(bands.values()))), dtype=jnp.int32)
    parts = [jnp.where(index - index[:, None] == k, b[:, None], 0) for k, b in bands.items()]
    return sum(parts[1:], parts[0])
