"""The Malmquist–Takenaka transform, on the midpoints θⱼ = π·oddⱼ/size with oddⱼ = 2j + 1 − size.

The complex form is an FFT between two diagonals. The real form is a constant matrix on an
accelerator up to a size limit, and otherwise an FFT too. Every routine takes a `factor` for the
values at the nodes, which it folds into a diagonal of its own.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmt.backend import fusion_hints
from jaxmt.backend.deferred import by_context
from jaxmt.backend.deferred_lowering import LoweringContext
from jaxmt.backend.loops import extent
from jaxmt.kernels.arrays import (
    cast,
    counting,
    deinterleave,
    interleave,
    matmul,
    pad,
    pad_to,
    powers_of_i,
    times,
)

_ROOT_PI = math.sqrt(math.pi)


def grid(size: int, dtype: DTypeLike) -> tuple[Any, Any, Any]:
    """oddⱼ, cos(θⱼ/2) and their array module. The cosine is exact near the ends too."""
    j, xp = counting(0, size, dtype)
    odd = 2 * j - size + 1
    return odd, xp.sin((size - abs(odd)) * (math.pi / 2 / size)), xp


def _diagonals(size: int, sign: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Those on the nodes and on the modes, around the FFT of analysis (1) or synthesis (−1)."""
    odd, cos, xp = grid(size, dtype)
    k, _ = counting(0, size, dtype)
    n = k - size // 2
    # exp(−i(n + ½)θⱼ), split at the first mode so that no angle is large.
    rest = (1 + size % 2) / 2  # the first n + ½, less −size/2
    on_nodes = powers_of_i(sign * odd, xp) * xp.exp(odd * (-sign * 1j * math.pi * rest / size))
    on_nodes = on_nodes * (_ROOT_PI / size / cos) ** sign
    on_modes = powers_of_i(sign * (2 * (k % 2) - n), xp) * xp.exp(k * (-sign * 1j * math.pi / size))
    return cast(on_nodes, dtype), cast(on_modes, dtype)


def analyze(values: Array, factor: Array) -> Array:
    """The complex coefficients of factor·values."""
    on_nodes, on_modes = _diagonals(values.shape[-1], 1, values.dtype)
    return times(jnp.fft.fft(times(values, fusion_hints.table(on_nodes * factor))), on_modes)


def synthesize(coeffs: Array, factor: Array) -> Array:
    """The complex series at the nodes, times `factor`."""
    on_nodes, on_modes = _diagonals(coeffs.shape[-1], -1, coeffs.dtype)
    return times(jnp.fft.ifft(times(coeffs, on_modes)), fusion_hints.table(on_nodes * factor))


# The real form, in which the factor is one number. There may be more nodes than coefficients.


def analyze_real(values: Array, factor: Array, count: int) -> Array:
    """The first `count` real coefficients of factor·values."""
    size = values.shape[-1]

    def run(factor: Array, values: Array, context: LoweringContext) -> Array:
        if count <= context.forms.dense_transform:
            return _scaled_product(values, _matrix(size, count, True), factor, context)
        if context.forms.tiled:
            modes = analyze(values, factor)[..., size // 2 : (size + count) // 2]
            return interleave(modes.real, -modes.imag)
        return pad_to(_analyze_packed(values, factor), count)

    return by_context(run, factor, values)


def synthesize_real(coeffs: Array, factor: Array, size: int) -> Array:
    """The real series at `size` nodes, times `factor`."""
    count = coeffs.shape[-1]

    def run(factor: Array, coeffs: Array, context: LoweringContext) -> Array:
        if count <= context.forms.dense_transform:
            return _scaled_product(coeffs, _matrix(size, count, False).T, factor, context)
        if context.forms.tiled:
            even, odd = deinterleave(coeffs)
            modes = pad(lax.complex(even, -odd), size // 2, (size - count) // 2)
            return synthesize(modes, factor).real
        return _synthesize_packed(pad_to(coeffs, size), factor)

    return by_context(run, factor, coeffs)


def _scaled_product(
    rows: Array, matrix: np.ndarray, factor: Array, context: LoweringContext
) -> Array:
    """factor·rows·matrix. A CPU fuses nothing into a product, so it scales the smaller array."""
    is_tall = extent(context.rows, *rows.shape[:-1]) > len(matrix)
    if is_tall and not context.forms.accelerator:
        return matmul(rows, cast(matrix, rows.dtype) * factor)
    return fusion_hints.doubled(matmul, rows, cast(matrix, rows.dtype), context) * factor


@functools.lru_cache(maxsize=8)
def _matrix(size: int, count: int, weighted: bool) -> np.ndarray:
    """Re Φₙ and Im Φₙ in turn at the nodes, of shape (size, count), times the weights if asked."""
    odd, cos, _ = grid(size, float)
    k = np.arange(count)
    n = k // 2
    # (n + ½)·θⱼ + nπ/2, less π/2 for an imaginary part. In this unit it is a whole number.
    angle = (odd[:, None] * (2 * n + 1) + (n - k % 2) * size) % (4 * size)
    heights = _ROOT_PI / size / cos if weighted else cos / _ROOT_PI
    return np.cos(angle * (math.pi / 2 / size)) * heights[:, None]


# Real data packed into an FFT of half the length. Each step around it is written as one pass
# over the batch, from small tables. The short last axes make this form a poor one for a TPU.


def _packed_diagonals(size: int, sign: int, dtype: DTypeLike) -> tuple[Any, Any, Any]:
    """`_diagonals` with modes in pairs (even, odd), and their array module.

    With g = f/cos(θ/2), the FFT of (left half of g) − i·(right half) gives the modes
    n = 2k. Those of negative k are the mirror images of the odd modes.
    """
    odd, cos, xp = grid(size, dtype)
    turn = xp.exp(odd[: size // 2] * (-sign * 0.5j * math.pi / size))
    on_nodes = (_ROOT_PI / size / cos.reshape(2, -1)) ** sign * xp.stack([turn, -sign * 1j * turn])
    n = xp.arange(2 * ((size + 2) // 4), dtype=odd.dtype).reshape(-1, 2)
    on_modes = powers_of_i(-sign * n, xp) * xp.exp((n + n % 2) * (-sign * 1j * math.pi / size))
    return on_nodes, on_modes, xp


def _analyze_packed(values: Array, factor: Array) -> Array:
    size = values.shape[-1]
    on_nodes, on_modes, xp = _packed_diagonals(size, 1, values.dtype)
    on_nodes = fusion_hints.table(cast(on_nodes, values.dtype) * factor)
    pairs = len(on_modes)
    left, right = jnp.split(values, 2, -1)
    spectrum = jnp.fft.fft(times(left, on_nodes[0]) + times(right, on_nodes[1]))
    even = spectrum[..., :pairs, None]
    odd = spectrum[..., ::-1][..., :pairs, None]
    # What each of the four real numbers adds to the four coefficients of a pair.
    units = on_modes * np.array([[[1, 0]], [[1j, 0]], [[0, 1]], [[0, -1j]]])
    a, b, c, d = cast(xp.stack([units.real, -units.imag], -1).reshape(4, -1, 4), values.dtype)
    coeffs = even.real * a + even.imag * b + odd.real * c + odd.imag * d
    return pad_to(coeffs.reshape(*values.shape[:-1], 4 * pairs), size)


def _synthesize_packed(coeffs: Array, factor: Array) -> Array:
    *batch, size = coeffs.shape
    on_nodes, on_modes, xp = _packed_diagonals(size, -1, coeffs.dtype)
    pairs = len(on_modes)
    fours = pad_to(coeffs, 4 * pairs).reshape(*batch, 1, pairs, 4)
    even = lax.complex(fours[..., 0], -fours[..., 1])
    odd = lax.complex(fours[..., ::-1, 2], fours[..., ::-1, 3])
    on_modes = cast(xp.stack([on_modes[:, 0], on_modes[::-1, 1].conj()]), coeffs.dtype)
    spectrum = times(jnp.where(np.array([[True], [False]]), even, odd), on_modes)
    spectrum = spectrum.reshape(*batch, 2 * pairs)
    if size % 4:  # the last pair has no odd mode
        spectrum = jnp.concatenate([spectrum[..., :pairs], spectrum[..., pairs + 1 :]], -1)
    packed = jnp.fft.ifft(spectrum)[..., None, :]
    on_nodes = fusion_hints.table(cast(on_nodes, coeffs.dtype) * (factor / 2))
    return (packed.real * on_nodes.real - packed.imag * on_nodes.imag).reshape(coeffs.shape)
