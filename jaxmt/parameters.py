"""A basis as free real parameters, for optimisers."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt import inputs
from jaxmt.bases.basis import Basis, require_basis
from jaxmt.inputs import Data
from jaxmt.kernels.arrays import epsilon
from jaxmt.transforms import AnyBasis


def free(basis: Basis, name: str, leaf: Array) -> Array:
    """One leaf on the whole real line."""
    if name == "scale":
        return jnp.log(abs(leaf))
    if name not in basis._bounds:
        return leaf
    low, high = basis._bounds[name]
    # The upper end is allowed, so it must map to a finite number.
    return jnp.log((leaf - low) / jnp.maximum(high - leaf, epsilon(leaf.dtype) * (high - low) / 4))


def bound(basis: Basis, name: str, value: Array) -> Array:
    """The inverse of `free`, valid even where exp or the sigmoid would saturate."""
    if name == "scale":
        limit = 0.9 * math.log(np.finfo(value.dtype).max)
        return jnp.sign(basis.scale).astype(value.dtype) * jnp.exp(jnp.clip(value, -limit, limit))
    if name not in basis._bounds:
        return value
    low, high = basis._bounds[name]
    return jnp.maximum(low + (high - low) * jax.nn.sigmoid(value), low + epsilon(value.dtype))


def to_unconstrained(basis: Basis) -> dict[str, Array]:
    """The leaves by name, as numbers that any optimiser step leaves valid.

    "scale" holds log |σ|, and "alpha" holds log((α + 1)/(20 − α)). The rest are unchanged.

    >>> sorted(jaxmt.to_unconstrained(jaxmt.FourierLaguerre(8)))
    ['alpha', 'center', 'scale']
    """
    require_basis(basis)
    return _to_unconstrained(basis)


@jax.jit
def _to_unconstrained(basis: Basis) -> dict[str, Array]:
    basis = basis._cast(basis._dtype)
    return {name: free(basis, name, leaf) for name, leaf in basis._parameters.items()}


def from_unconstrained(basis: AnyBasis, params: Mapping[str, Data]) -> AnyBasis:
    """The inverse of `to_unconstrained`. The sign of σ and missing leaves come from `basis`.

    >>> jaxmt.from_unconstrained(jaxmt.MalmquistTakenaka(8), {"center": 3.0, "scale": 0.0})
    MalmquistTakenaka(8, lam=(3+1j))
    """
    require_basis(basis)
    if not isinstance(params, Mapping):
        raise TypeError(
            f"`params` must be a dict of parameters, but got {inputs.describe(params)}."
        )
    if unknown := params.keys() - basis._parameters.keys():
        raise ValueError(
            f"`params` has {sorted(unknown)}, but the leaves are {[*basis._parameters]}."
        )
    values = zip(params, inputs.arrays(basis._dtype, **params), strict=True)
    return _from_unconstrained(basis, {k: inputs.scalar(v, k, v.dtype) for k, v in values})


@jax.jit
def _from_unconstrained(basis: AnyBasis, params: dict[str, Array]) -> AnyBasis:
    basis = basis._cast(next(iter(params.values()), basis.scale).dtype) if params else basis
    leaves = {k: jnp.where(jnp.isnan(v), v, bound(basis, k, v)) for k, v in params.items()}
    return basis._with(**leaves)
