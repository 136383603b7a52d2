"""A basis as free real parameters, for optimisers."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxmt.arguments.conversion import Data, arrays, describe, parameter
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import AnyBasis, Basis, require_basis
from jaxmt.verb import verb


@verb
def to_unconstrained(basis: Basis) -> dict[str, Array]:
    """The leaves by name, as numbers that any optimiser step leaves valid.

    "scale" holds log |σ|, and "alpha" holds log((α + 1)/(20 − α)). The rest are unchanged.

    >>> sorted(jaxmt.to_unconstrained(jaxmt.FourierLaguerre(8)))
    ['alpha', 'center', 'scale']
    """
    return {name: basis.leaf_fields[name].to_free(leaf) for name, leaf in basis.leaves.items()}


@default_settings
def from_unconstrained(basis: AnyBasis, params: Mapping[str, Data]) -> AnyBasis:
    """The inverse of `to_unconstrained`. The sign of σ and missing leaves come from `basis`.

    >>> jaxmt.from_unconstrained(jaxmt.MalmquistTakenaka(8), {"center": 3.0, "scale": 0.0})
    MalmquistTakenaka(8, lam=(3+1j))
    """
    require_basis(basis)
    if not isinstance(params, Mapping):
        raise TypeError(f"`params` must be a dict of parameters, but got {describe(params)}.")
    if unknown := params.keys() - basis.leaves.keys():
        raise ValueError(f"`params` has {sorted(unknown)}, but the leaves are {[*basis.leaves]}.")
    values = zip(params, arrays(basis.dtype, **params), strict=True)
    free = {k: parameter(v, k, v.dtype, basis.leaf_shape(k)) for k, v in values}
    return _from_unconstrained(basis, free)


@jax.jit
def _from_unconstrained(basis: AnyBasis, params: dict[str, Array]) -> AnyBasis:
    basis = basis.cast(next(iter(params.values())).dtype) if params else basis
    leaves = {k: basis.leaf_fields[k].from_free(v, basis.leaves[k]) for k, v in params.items()}
    return basis.with_fields(
        **{k: jnp.where(jnp.isnan(v), v, leaves[k]) for k, v in params.items()}
    )
