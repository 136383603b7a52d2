"""An FFT for a few long rows."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.kernels.angles import cis
from jaxmt.kernels.arrays import as_complex, cast, times


def fft(values: Array) -> Array:
    """`jnp.fft.fft`, with a long row first split into four on a CPU.

    That back end spreads only whole rows over its cores and vector lanes.
    """
    values, length = as_complex(values), values.shape[-1]
    if length < 2**15 or length % 4 or math.prod(values.shape[:-1]) >= 4:
        return jnp.fft.fft(values)
    return lax.platform_dependent(values, cpu=_split_fft, default=jnp.fft.fft)


def _split_fft(values: Array) -> Array:
    """One radix-4 step of decimation in frequency."""
    length, dtype = values.shape[-1], values.real.dtype
    quarters = values.reshape(*values.shape[:-1], 4, 1, length // 4)
    signs = cast(np.array([1, -1j, -1, 1j]) ** np.arange(4)[:, None], dtype)[..., None]
    a, b, c, d = (quarters[..., k, :, :] * signs[k] for k in range(4))
    twiddles = cis(lax.iota(dtype, 4)[:, None] * lax.iota(dtype, length // 4) / -length)
    spectra = jnp.fft.fft(times(a + b + c + d, twiddles))
    return spectra.swapaxes(-1, -2).reshape(values.shape)
