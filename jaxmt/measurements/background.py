"""A polynomial that is fitted along with an expansion."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments import serialisation
from jaxmt.arguments.axes import at_points, axis_back
from jaxmt.arguments.conversion import Data, arrays, identity
from jaxmt.backend.settings import default_settings
from jaxmt.backend.shards import by_rows
from jaxmt.kernels.arrays import matmul, namespace
from jaxmt.kernels.drivers import TRACED, driver
from jaxmt.verb import real_array


def chebyshev(u: Any, degree: int) -> Any:
    """T₀(u) … T_degree(u) along a new first axis, for a NumPy or a JAX array."""
    xp = namespace(u)
    terms = [xp.ones_like(u), u]
    for _ in range(degree - 1):
        terms.append(2 * u * terms[-1] - terms[-2])
    return xp.stack(terms[: degree + 1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Background:
    """Σ coeffsₖ·Tₖ((x − middle)/radius), in Chebyshev polynomials over the range of the data.

    Call it with x. The axes of x take the place that the points had in `y`.
    """

    middle: Array
    radius: Array
    coeffs: Array
    axis: int = dataclasses.field(default=-1, metadata={"static": True})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Background) and identity(self) == identity(other)

    def __hash__(self) -> int:
        return hash(identity(self))

    @default_settings
    def __call__(self, x: Data) -> Array:
        if jnp.ndim(self.middle):
            return jax.vmap(lambda one: one(x))(self)
        coeffs, x = arrays(self.coeffs.dtype, coeffs=self.coeffs, x=x)
        u, degree = (real_array(x, "x") - self.middle) / self.radius, coeffs.shape[-1] - 1

        def local(_: None, coeffs: Array, u: Array) -> Array:
            return at_points(lambda u: matmul(coeffs, chebyshev(u, degree)), u)

        values = by_rows(local, None, [coeffs], [u])
        return axis_back(values, self.axis, coeffs.ndim)

    def terms(self, x: np.ndarray) -> np.ndarray:
        """The polynomials at x, on the host."""
        return chebyshev((x - float(self.middle)) / float(self.radius), self.coeffs.shape[-1] - 1)


serialisation.register(Background)


def on_range(x: Array, used: Array, degree: int, mirrored: bool = False) -> Background:
    """A background over the range of the used points, with its polynomials there as `coeffs`."""
    run = driver(x, used)
    xp, frozen = run.xp, run.frozen(x)
    high = frozen.max(where=used, initial=-np.inf)
    low = -high if mirrored else frozen.min(where=used, initial=np.inf)
    middle, radius = low + (high - low) / 2, xp.where(high > low, (high - low) / 2, 1)
    return Background(
        middle, radius, chebyshev((xp.where(used, x, middle) - middle) / radius, degree)
    )


class Projector(NamedTuple):
    """Polynomials at the points, orthonormal under the weights, and what gives their share."""

    functions: Array
    dual: Array

    def remove(self, rows: Array) -> Array:
        """Rows less their best polynomials. Batch axes of the weights must be those of `rows`."""
        if self.dual.ndim == 2:
            return rows - matmul(matmul(rows, self.dual.T), self.functions)
        return jax.vmap(Projector.remove)(self, rows)


def prepare(x: Array, weights: Array, degree: int) -> tuple[Projector, Background]:
    """The projector, and a background whose `coeffs` map values to their polynomial's."""
    blank, weights = (
        on_range(x, (weights > 0).reshape(-1, x.size).any(0), degree),
        weights[..., None, :],
    )
    # The factorisation is frozen, as a preconditioner. The Gram matrix has the derivatives.
    mixing = TRACED.orthonormaliser(lax.stop_gradient(blank.coeffs * jnp.sqrt(weights)))
    functions = matmul(mixing, blank.coeffs)
    root = TRACED.whitener(matmul(functions * weights, functions.mT))
    dual = matmul(matmul(root.mT, root), functions * weights)
    return Projector(functions, dual), dataclasses.replace(blank, coeffs=matmul(mixing.mT, dual))
