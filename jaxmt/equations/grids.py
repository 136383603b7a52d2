"""The bases in which an equation can be posed at the nodes, and a second grid to check it on."""

from jax import Array, lax

from jaxmt.bases.basis import Basis, require_basis
from jaxmt.bases.capabilities import Refinable
from jaxmt.kernels.arrays import matmul
from jaxmt.kernels.powers import change

MAX_SIZE = 4096

RESOLVED = 1e-3
"""The estimated error up to which a function counts as resolved."""


def require_grid(basis: Basis, operation: str) -> Refinable:
    """`basis`, if it has one node for each function."""
    require_basis(basis)
    if not (isinstance(basis, Refinable) and basis.node_count == basis.size):
        raise ValueError(
            f"`{operation}` supports MalmquistTakenaka, Hermite, and MultiPole unless it is "
            f"causal, but `basis` is {basis!r}."
        )
    if basis.size > MAX_SIZE:
        raise ValueError(
            f"`{operation}` factors a dense matrix, so `size` is at most {MAX_SIZE}, "
            f"not {basis.size}."
        )
    return basis


def other_grid(basis: Refinable, share: float) -> Refinable:
    """The basis that is larger by about this share. At the limit of sizes, a smaller one."""
    unit = 2 * basis.bandwidth
    more = unit * max(round(share * basis.size / unit), 1)
    larger = basis.size + more <= MAX_SIZE
    return basis.with_fields(
        size=basis.size + (more if larger else -unit * (basis.size // 8 // unit))
    )


def following(basis: Refinable) -> Array:
    """A matrix of zeros, with derivatives such that c + c·matrix stays one function as λ moves."""
    fixed = lax.stop_gradient(basis)
    x, weights = fixed.rule()
    return change(matmul(fixed.functions(x).T * weights, basis.functions(x).conj()))
