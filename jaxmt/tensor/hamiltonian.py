"""The lowest eigenpairs of T + V at the nodes, and their derivatives, with no dense matrix.

Vectors are rows of flattened nodal values.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.arguments.accuracy import tolerable
from jaxmt.backend.settings import deferred_rule
from jaxmt.calculus import multipliers
from jaxmt.kernels import eigenpairs
from jaxmt.kernels.arrays import dot, epsilon, matmul, quotient, scrambled_signs, squared
from jaxmt.kernels.krylov import conjugate_gradients
from jaxmt.kernels.lobpcg import lobpcg
from jaxmt.kernels.powers import change
from jaxmt.tensor import arguments, axiswise
from jaxmt.tensor.multipliers import Multiplier

SPARE = 3
"""So many more vectors than are wanted speed up the last ones, and hold any that tie with them."""

_LEVEL_ROUNDING = 32  # in eps. Levels that are exactly equal differ by up to 10.

Kinetic = Multiplier | tuple[Array, ...]
"""A multiplier, or a matrix for each axis, of which the operator is the sum."""


def apply_kinetic(kinetic: Kinetic, fields: Array) -> Array:
    """The kinetic term."""
    if isinstance(kinetic, Multiplier):
        return kinetic(fields)
    terms = (axiswise.contract_one(fields, kinetic, k) for k in range(len(kinetic)))
    return functools.reduce(jnp.add, terms)


def kinetic_range(kinetic: Kinetic) -> tuple[Array, Array]:
    """A bound below the spectrum of the kinetic term, and about how wide that spectrum is."""
    if isinstance(kinetic, Multiplier):
        least = kinetic.rates.min()
        width = kinetic.rates.max() - least
    else:
        width = functools.reduce(jnp.maximum, (abs(matrix).max() for matrix in kinetic))
        least = 0 * width
    return lax.stop_gradient((least, jnp.where(width == 0, 1, width)))


class Hamiltonian(NamedTuple):
    """The kinetic term, and the potential at the nodes."""

    kinetic: Kinetic
    potential: Array

    def __call__(self, rows: Array) -> Array:
        fields = rows.reshape(-1, *self.potential.shape)
        return (apply_kinetic(self.kinetic, fields) + self.potential * fields).reshape(rows.shape)


def _profiles(field: Array) -> list[Array]:
    """For each axis, the least of a field across the others, above its overall least."""
    return [field.min(axiswise.others(field.ndim, k)) - field.min() for k in range(field.ndim)]


def _axis_matrices(kinetic: Kinetic) -> Sequence[Array]:
    """A matrix for each axis, whose sum is like the kinetic term above its least."""
    if not isinstance(kinetic, Multiplier):
        return kinetic
    matrices = []
    for profile, eigen in zip(_profiles(kinetic.rates), kinetic.transform.eigens, strict=True):
        size = len(eigen.matrix)
        if len(profile) > len(eigen.frequencies):  # both signs, of which a real basis needs one
            profile = jnp.minimum(profile, profile[::-1])[size // 2 :]
        matrices.append(multipliers.Multiplier(profile, eigen)(jnp.eye(size, dtype=profile.dtype)))
    return matrices


class _Separable(NamedTuple):
    """H₀, a sum of one Hamiltonian for each axis, which stands in for H less its lower bound.

    Its potential is Σ vₖ(xₖ), where vₖ is the least of V − min V across the other axes.

    Attributes:
        modes: For each axis, the eigenvectors as rows.
        levels: The eigenvalues of H₀, as a field with the lowest first along each axis.
        potential: That of H₀.
        excess: V − min V.
    """

    modes: tuple[Array, ...]
    levels: Array
    potential: Array
    excess: Array

    @classmethod
    def of(cls, hamiltonian: Hamiltonian) -> "_Separable":
        profiles = _profiles(hamiltonian.potential)
        pairs = zip(_axis_matrices(hamiltonian.kinetic), profiles, strict=True)
        levels, modes = zip(*(eigenpairs.every(matrix, v) for matrix, v in pairs), strict=True)
        return cls(
            modes=modes,
            levels=functools.reduce(jnp.add, arguments.as_grid(levels)),
            potential=functools.reduce(jnp.add, arguments.as_grid(profiles)),
            excess=hamiltonian.potential - hamiltonian.potential.min(),
        )

    def precondition(self, energies: Array, rows: Array) -> Array:
        """W·(H₀ − shift)⁻¹·W, for states with these energies above the lower bound of H.

        W makes up for where V is far from separable. The shift leaves the lowest level of H₀ as
        far above 0 as the energies are spread.
        """
        top = energies[-1]
        spread = jnp.maximum(top - energies[0], top / 10)
        scaling = jnp.sqrt((self.potential + top) / (self.excess + top))
        fields = rows.reshape(-1, *scaling.shape) * scaling
        weights = axiswise.contract(fields, [modes.conj().T for modes in self.modes])
        weights /= self.levels - self.levels.min() + spread
        return (axiswise.contract(weights, self.modes) * scaling).reshape(rows.shape)

    def start(self, count: int) -> tuple[Array, Array]:
        """The lowest states of H₀, with a little of the others, and the highest of their levels."""
        corner = self.levels[(slice(count),) * self.levels.ndim]
        below, chosen = lax.top_k(-corner.ravel(), count)
        is_chosen = chosen[:, None] == jnp.arange(corner.size, dtype=chosen.dtype)
        room = [(0, n - m) for n, m in zip(self.levels.shape, corner.shape, strict=True)]
        weights = jnp.pad(is_chosen.reshape(count, *corner.shape), [(0, 0), *room])

        # H₀ may have a symmetry, and its lowest states lack a kind that H has among its own.
        top = -below[-1]
        noise = scrambled_signs(weights.size, top.dtype).reshape(weights.shape)
        noise *= (top / (self.levels + top)) ** 2
        noise *= 0.1 / jnp.sqrt(squared(noise).sum() / count)
        return axiswise.contract(weights + noise, self.modes).reshape(count, -1), top


class _Found(NamedTuple):
    """The result of the iteration. Energies count from `bottom`, in the `unit`."""

    energies: Array
    vectors: Array
    residuals: Array
    bottom: Array
    unit: Array
    separable: _Separable

    def precondition(self, energies: Array, rows: Array) -> Array:
        return self.unit * self.separable.precondition(energies * self.unit, rows)


def _tolerance(dtype: np.dtype) -> float:
    return epsilon(dtype) ** 0.75


def _ties(energies: Array) -> Array:
    """Which pairs of levels are equal, as far as their rounding can tell."""
    rounding = _LEVEL_ROUNDING * epsilon(energies.dtype) * jnp.maximum(energies, energies[:, None])
    return abs(energies - energies[:, None]) <= rounding


def _wanted(count: int, energies: Array) -> Array:
    """The first so many levels, and any close enough above to slow the solve of a derivative."""
    return energies <= energies[count - 1] * (1 + math.sqrt(epsilon(energies.dtype)))


def _iterate(hamiltonian: Hamiltonian, count: int) -> _Found:
    separable = _Separable.of(hamiltonian)
    least, width = kinetic_range(hamiltonian.kinetic)
    start, top = separable.start(min(count + SPARE, separable.levels.size))
    # The margin keeps the operator positive definite in spite of rounding.
    margin = 64 * epsilon(top.dtype) * (width + abs(least))
    unit = top + margin
    shifted = hamiltonian._replace(potential=separable.excess - (least - margin))
    bottom = hamiltonian.potential.min() + least - margin
    found = _Found(unit, start, unit, bottom, unit, separable)
    wanted = functools.partial(_wanted, count)
    tolerance = _tolerance(unit.dtype)
    block = lobpcg(lambda rows: shifted(rows) / unit, found.precondition, start, wanted, tolerance)
    return found._replace(energies=block.values, vectors=block.vectors, residuals=block.residuals)


def lowest(hamiltonian: Hamiltonian, count: int) -> tuple[Array, Array, Array]:
    """So many eigenvalues and vectors, and about how far the iteration left each from its limit."""
    found = _iterate(lax.stop_gradient(hamiltonian), count)
    values, vectors = _pairs(count, hamiltonian, found)
    return values[:count], vectors[:count], found.residuals[:count]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pairs(count: int, hamiltonian: Hamiltonian, found: _Found) -> tuple[Array, Array]:
    return found.bottom + found.unit * found.energies, found.vectors


@_pairs.defjvp
@deferred_rule
def _pairs_jvp(count: int, primals: Any, tangents: Any) -> Any:
    """First-order perturbation theory. A vector leaves out those that it ties with."""
    hamiltonian, found = primals
    values, vectors = _pairs(count, hamiltonian, found)
    _, pushed = jax.jvp(lambda h: h(vectors), (hamiltonian,), (tangents[0],))
    couplings = dot(pushed, vectors.conj())
    # Exactly Hermitian, so that close states turn into each other and stay orthonormal.
    couplings = (couplings + couplings.conj().T) / 2
    rises = jnp.diagonal(couplings).real

    # Among the states that have converged, the resolvent is known.
    is_known = _wanted(count, found.energies)
    is_mixed = is_known & ~_ties(found.energies)
    heights = found.unit * found.energies + change(values)  # with no offset of V to blur them
    gaps = jnp.where(is_mixed, heights[:, None] - heights, 0)
    within = matmul(couplings * quotient(1.0, gaps), vectors)

    # Beyond those, H less each energy is positive definite.
    known = vectors * is_known[:, None]
    shifts = jnp.where(is_known, values, found.bottom)[:, None]

    def beyond(rows: Array) -> Array:
        return rows - matmul(dot(rows, known.conj()), known)

    def operator(rows: Array) -> Array:
        outside = beyond(rows)
        return beyond(hamiltonian(outside) - shifts * outside) / found.unit + (rows - outside)

    def precondition(rows: Array) -> Array:
        outside = beyond(rows)
        return beyond(found.precondition(found.energies, outside)) + (rows - outside)

    def solve(_: Any, rows: Array) -> Array:
        result = conjugate_gradients(operator, precondition, rows, _tolerance(rows.dtype))
        # The system is singular if more states tie with this one than there are spare vectors.
        return jnp.where(result.residual <= tolerable(rows.dtype), result.solution, jnp.nan)

    def transposed(_: Any, rows: Array) -> Array:
        return solve(_, rows.conj()).conj()

    misfit = beyond(pushed) * is_known[:, None] / -found.unit
    rest = lax.custom_linear_solve(operator, misfit, solve, transposed)
    return (values, vectors), (rises, within + rest)
