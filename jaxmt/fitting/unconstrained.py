"""A basis as free real parameters, for optimisers."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.arguments.conversion import Data, arrays, describe, parameter
from jaxmt.arguments.tuples import takes_tuples
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import AnyBasis, Basis, require_basis
from jaxmt.operation import operation


@takes_tuples
@operation
def to_unconstrained(basis: Basis) -> dict[str, Array]:
    """The leaves by name, as numbers that any optimiser step leaves valid.

    "scale" holds log |σ|, and "alpha" holds log((α + 1)/(20 − α)). The rest are unchanged.

    A tuple of bases gives a tuple of dicts.

    Args:
        basis: Any basis.

    Returns:
        A real array for each leaf, in the shape of that leaf.

    >>> sorted(jaxmt.to_unconstrained(jaxmt.FourierLaguerre(8)))
    ['alpha', 'center', 'scale']
    """
    return {name: basis.leaf_fields[name].to_free(leaf) for name, leaf in basis.leaves.items()}


@takes_tuples
@default_settings
def from_unconstrained(basis: AnyBasis, params: Mapping[str, Data]) -> AnyBasis:
    """The inverse of `to_unconstrained`.

    With a tuple of bases, `params` is a tuple of dicts.

    Args:
        basis: It gives the family, the size, the sign of σ, and any leaf that `params` lacks.
        params: Unconstrained values for some or all of the leaves, by name.

    Returns:
        The basis with those leaves. It is valid for any finite `params`.

    >>> jaxmt.from_unconstrained(jaxmt.MalmquistTakenaka(8), {"center": 3.0, "scale": 0.0})
    MalmquistTakenaka(8, lam=(3+1j))
    """
    require_basis(basis)
    if not isinstance(params, Mapping):
        raise TypeError(f"`params` must be a dict of parameters, but got {describe(params)}.")
    if unknown := params.keys() - basis.leaves.keys():
        raise ValueError(f"`params` has {sorted(unknown)}, but the leaves are {[*basis.leaves]}.")
    values = arrays(basis.dtype, **params)
    checked = {
        name: parameter(value, name, value.dtype, basis.leaf_shape(name))
        for name, value in zip(params, values, strict=True)
    }
    return _from_unconstrained(basis, checked)


@jax.jit
def _from_unconstrained(basis: AnyBasis, params: dict[str, Array]) -> AnyBasis:
    if params:
        basis = basis.cast(next(iter(params.values())).dtype)

    def leaf(name: str) -> Array:
        free = params[name]
        value = basis.leaf_fields[name].from_free(free, basis.leaves[name])
        return jnp.where(jnp.isnan(free), free, value)  # A clip must not hide a NaN.

    return basis.with_fields(**{name: leaf(name) for name in params})
