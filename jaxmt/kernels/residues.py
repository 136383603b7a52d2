"""Between the amplitudes of K lines and the K orthonormal modes that span them, by either driver.

Poles are an array with a column for each line, and the rows μ, σ and, for one line, α. The lines
are Lₖ = (1 − itₖ)^(−1−α/2), and the modes are normalised iⁿ·z₀⋯zₙ₋₁·Lₙ, with z = 2L − 1.
"""

import math

import numpy as np
from jax import Array

from jaxmt.kernels.arrays import AnyArray, complex_dtype, powers_of_i
from jaxmt.kernels.connection import first_height, first_height_rate
from jaxmt.kernels.drivers import driver


def peaks(poles: Array) -> Array:
    """The factor that normalises each mode, with its power of i."""
    height = first_height(poles[2]) if len(poles) == 3 else 1 / math.sqrt(math.pi)
    phases = powers_of_i(np.arange(poles.shape[1]), np).astype(complex_dtype(poles.dtype))
    return height * abs(poles[1]) ** -0.5 * phases


def peak_change(poles: Array, changes: Array) -> Array:
    """How its logarithm changes with the poles. `changes` may have leading axes."""
    by_alpha = changes[..., 2, :] * first_height_rate(poles[2]) if len(poles) == 3 else 0
    return by_alpha - changes[..., 1, :] / poles[1] / 2


def _earlier(factors: Array) -> Array:
    """The products of all the rows before each."""
    xp = driver(factors).xp
    return xp.concatenate([xp.ones_like(factors[:1]), xp.cumprod(factors[:-1], 0)])


def values(poles: Array, modes: Array, x: AnyArray) -> Array:
    """The series of these modes at x, on the host."""
    center, scale, *alpha = poles[..., None]
    lines = 1 / (1 - 1j * ((x - center) / scale).clip(-1e150, 1e150))
    powers = lines ** (1 + alpha[0] / 2) if alpha else lines
    return (modes * peaks(poles)) @ (_earlier(2 * lines - 1) * powers)


def amplitudes(poles: Array, modes: Array) -> Array:
    """The Aₖ with Σ modesₙφₙ = Σ Aₖ·Lₖ. They are not finite if poles repeat."""
    run, (center, scale, *_) = driver(poles, modes), poles
    xp, same = run.xp, np.eye(len(scale), dtype=bool)
    # Row n holds Lₙ at each pole. Its own infinite entry stands for the line itself.
    gaps = (scale[:, None] - scale - 1j * (center - center[:, None])) / scale[:, None]
    lines = 1 / xp.where(same, 1, gaps)
    residues = xp.tril(_earlier(xp.where(same, 2, 2 * lines - 1)) * lines)
    return run.matmul(xp.atleast_2d(modes * peaks(poles)), residues).reshape(modes.shape)


def _fractions(poles: Array) -> tuple[Array, Array]:
    """The numerator and the denominator of zₙ(λₖ), at [n, k]. They are linear in the poles."""
    center, scale = poles[..., 0, :, None], poles[..., 1, :, None]
    run, offsets = driver(poles), center.mT - center
    return run.complex(scale - scale.mT, offsets), run.complex(scale + scale.mT, -offsets)


def modes_of_lines(poles: Array, heights: Array, changes: Array | None = None) -> Array:
    """The inverse of `amplitudes`, or how it changes with `changes` of the poles.

    A line is a reproducing kernel, so its share of a mode is a value of that mode at its λ.
    """
    run, (above, below) = driver(poles, heights, changes), _fractions(poles)
    above = run.xp.where(above == 0, 1e-18 * below, above)  # so that it has a logarithm
    shares = (_earlier(above / below) / below).conj() * 2 * poles[1] / peaks(poles)[:, None]
    if changes is not None:
        more_above, more_below = _fractions(changes)
        factors = more_above / above - more_below / below
        earlier = run.matmul(np.tri(len(below), k=-1, dtype=poles.dtype), factors)
        own = changes[..., 1, None, :] / poles[1] - peak_change(poles, changes)[..., None]
        shares = shares * ((earlier - more_below / below).conj() + own)
    return (shares * heights[..., None, :]).sum(-1)
