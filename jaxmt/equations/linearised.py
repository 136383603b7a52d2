"""The Jacobian of a collocated equation, inverted in all directions but those in which it slides.

A soliton can be moved or turned at no cost, so its Jacobian is singular as far as the basis and
the precision can tell. An equation may also have directions that are soft but real, as near a
resonance. No fixed damping separates the two. So the softest few directions are found, and each
is left out only if its stiffness is within its own uncertainty.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.kernels import factorisations
from jaxmt.kernels.arrays import cast, epsilon, inverse_or_one, matmul, quotient, row_norms

_MOST_SLIDES = 16
_STIFFNESS_ROUNDING = 64  # in eps. The slides of solitons show up to 20.
_WORST_TAIL = 1e-2  # Beyond this, the nodes pin a solution in place.


def _aliasing(vectors: Array, outermost: Array) -> Array:
    """The relative error that the nodes cause in an inner product with each row of coefficients.

    It is a power of the fraction in the outermost modes: the square for geometric convergence, and
    about 1.4 for exponential tails.
    """
    tail = quotient((abs(vectors) * outermost).sum(-1), abs(vectors).sum(-1))
    return jnp.minimum(tail, _WORST_TAIL) ** 1.4


class Linearised(NamedTuple):
    """A Jacobian, for unknowns and residuals that are flattened.

    Attributes:
        sizes: The absolute values of its entries.
        row_scales: The factors that bring the largest entry of each row to 1.
        units: Those for the columns, which are equal within each function.
        factors: The LU factors of the scaled matrix.
        right: The softest scaled directions, as orthonormal rows.
        left: Their left singular vectors.
        stiffness: Their singular values, each over the size of the terms that cancel in it.
        aliasing: The error that the nodes may cause in those.
        is_free: Which of the directions are left out.
    """

    sizes: Array
    row_scales: Array
    units: Array
    factors: factorisations.Factored
    right: Array
    left: Array
    stiffness: Array
    aliasing: Array
    is_free: Array

    @property
    def slides(self) -> Array:
        """The directions that no step takes, with zeros for the others."""
        return self.right * self.is_free[:, None]

    @property
    def defects(self) -> Array:
        """The directions of the scaled residual that no step can reach."""
        return self.left * self.is_free[:, None]

    def loosened(self, error: Array | float) -> "Linearised":
        """For an iterate with this relative error, which blurs the stiffnesses by as much."""
        rounding = _STIFFNESS_ROUNDING * epsilon(self.stiffness.dtype)
        return self._replace(is_free=self.stiffness <= rounding + self.aliasing + error)

    def solve(self, residuals: Array) -> Array:
        """The shortest changes of the unknowns that account for these residuals."""
        reachable = _without(residuals * self.row_scales, self.defects)
        return _without(self.factors.solve(reachable), self.slides) * self.units

    def solve_transposed(self, changes: Array) -> Array:
        """The transpose of `solve`."""
        reachable = _without(changes * self.units, self.slides)
        return _without(self.factors.solve_transposed(reachable), self.defects) * self.row_scales

    def terms(self, unknowns: Array) -> Array:
        """For each entry of the residual, how large the terms are that cancel in it."""
        return matmul(self.sizes, abs(unknowns))

    def is_consistent(self, residual: Array, unknowns: Array, outermost: Array) -> Array:
        """Whether the residual is negligible in the directions that no step can reach."""
        left = abs(matmul(self.defects, residual * self.row_scales))
        terms = row_norms(self.defects * self.terms(unknowns) * self.row_scales)[:, 0]
        aliasing = self.aliasing + _aliasing(unknowns / self.units, outermost)
        return (left <= 8 * (epsilon(left.dtype) + aliasing) * terms).all()


def _without(rows: Array, directions: Array) -> Array:
    return rows - matmul(matmul(rows, directions.T), directions)


def _scales(sizes: Array, functions: int) -> tuple[Array, Array]:
    """Row and column scales that undo any units of the equations and of the unknowns.

    Rows need their own, since coefficients may grow. Pivoting does not depend on the columns'.
    Those only set the norm in which a step is short.
    """
    if functions == 1:
        return inverse_or_one(sizes.max(-1)), jnp.ones_like(sizes[0])
    blocks = sizes.reshape(len(sizes), functions, -1).max(-1)
    rows = inverse_or_one(blocks.max(-1))
    units = inverse_or_one((blocks * rows[:, None]).max(0))
    return inverse_or_one((blocks * units).max(-1)), jnp.repeat(units, len(sizes) // functions)


def first_guess(shape: tuple[int, ...], poles: int, dtype: np.dtype) -> Array:
    """Patternless rows, from which inverse iteration finds the softest directions.

    For unknowns of the shape (functions, parts, size). Each may move and turn, at each pole.
    """
    functions, parts, size = shape
    count = min(1 + functions * parts * poles, _MOST_SLIDES, functions * parts * size)
    return cast(np.random.default_rng(0).normal(size=(count, *shape)), dtype)


def _orthonormal(rows: Array) -> Array:
    return factorisations.qr(rows.T)[0].T


def linearise(jacobian: Array, functions: int, outermost: Array, guess: Array) -> Linearised:
    """`outermost` marks the outermost modes, and `guess` has rows like the softest directions."""
    sizes = abs(jacobian)
    row_scales, units = _scales(sizes, functions)
    matrix = jacobian * row_scales[:, None] * units
    factors = factorisations.Factored.of(matrix)

    # One round of inverse iteration is enough for a slide, which is softer than all else by far.
    # The others settle over the steps of Newton's method.
    left = _orthonormal(factors.solve_transposed(guess))
    right = _orthonormal(factors.solve(left))
    values = abs((left * matmul(right, matrix.T)).sum(-1))
    stiffness = quotient(values, row_norms(left * matmul(abs(right), abs(matrix).T))[:, 0])
    aliasing = _aliasing(right, outermost)
    none = jnp.zeros(len(right), bool)
    model = Linearised(sizes, row_scales, units, factors, right, left, stiffness, aliasing, none)
    return model.loosened(0.0)
