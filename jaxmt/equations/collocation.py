"""An equation at the nodes of a basis, as real equations in real unknowns.

Complex numbers are taken apart, since an equation may hold |u| or conj u.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmt.bases.capabilities import Refinable
from jaxmt.calculus.multipliers import Multiplier
from jaxmt.kernels import bands
from jaxmt.kernels.arrays import matmul

Equation = Callable[[Array, Array], Array]
"""Of one x of shape (1,), and the derivatives there of shape (orders, unknowns, 1)."""


def parts(values: Array, axis: int = -2) -> Array:
    """The real part and any imaginary part, along a new axis."""
    both = [values.real, values.imag] if jnp.iscomplexobj(values) else [values]
    return jnp.stack(both, axis)


def joined(values: Array, axis: int = -2) -> Array:
    """The inverse of `parts`."""
    real, *imag = jnp.unstack(values, axis=axis)
    return lax.complex(real, imag[0]) if imag else real


class Collocation(NamedTuple):
    """Unknowns have the shape (functions, parts, size), and so has their residual.

    Attributes:
        equation: The user's.
        x: The nodes.
        derivatives: Those of each function of the basis there, of shape (orders, size, nodes).
        linear: The symbol's action on each, of shape (1 or functions, size, nodes), or None.
        outermost: Marks the outermost modes.
        poles: How many the basis has.
    """

    equation: Equation
    x: Array
    derivatives: Array
    linear: Array | None
    outermost: Array
    poles: int

    def _pointwise(self, values: Array) -> Array:
        """From parts of shape (orders, functions, parts, nodes)."""
        each = jax.vmap(self.equation, (0, 2), 1)
        return parts(each(self.x[:, None], joined(values)[..., None])[..., 0])

    def _values(self, unknowns: Array) -> Array:
        return parts(matmul(joined(unknowns), self.derivatives))

    def residual(self, unknowns: Array) -> Array:
        """The left side of the equation at the nodes."""
        local = self._pointwise(self._values(unknowns))
        if self.linear is None:
            return local
        return local + parts(matmul(joined(unknowns)[:, None], self.linear)[:, 0])

    def jacobian(self, unknowns: Array) -> Array:
        """A row for each entry of the residual.

        The equation acts point by point, so one pass gives a partial derivative at all nodes.
        """
        values = self._values(unknowns)
        orders, functions, kinds, _ = values.shape
        change = jax.linearize(self._pointwise, values)[1]
        units = np.eye(values[..., 0].size, dtype=values.dtype).reshape(-1, *values.shape[:3], 1)
        partials = jax.vmap(lambda unit: change(jnp.zeros_like(values) + unit))(units)
        partials = partials.reshape(orders, functions, kinds, 1, 1, *unknowns.shape)

        def of_parts(matrix: Array) -> Array:
            """From each part of a coefficient to each part of a value: (..., to, from, n, j)."""
            if kinds == 1:
                return matrix[..., None, None, :, :]
            rows = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
            return jnp.stack([jnp.stack(row, -3) for row in rows], -4)

        matrices = of_parts(self.derivatives)[:, None, :, :, :, None, None]
        terms = (partials[k, :, b] * matrices[k, :, b] for k, b in np.ndindex(orders, kinds))
        total = sum(terms, jnp.zeros((), values.dtype))
        if self.linear is not None:
            own = np.eye(functions, dtype=bool)[:, None, None, :, None, None]
            total += jnp.where(own, jnp.moveaxis(of_parts(self.linear), 1, 3)[:, :, :, None], 0)
        return total.reshape(unknowns.size, unknowns.size).T


def collocate(
    equation: Equation, bases: Sequence[Refinable], order: int, symbols: Sequence[Multiplier | None]
) -> list[Collocation]:
    """For each of these sizes of one basis. Nothing of a derivative is projected away."""
    wide = max(bases, key=lambda basis: basis.size).widened(order)
    grids = [basis.rule()[0] for basis in bases]
    values = [wide.functions(jnp.concatenate(grids))]
    for _ in range(order):
        values.append(matmul(values[-1], bands.dense(wide.first_derivative())))
    tables = jnp.split(jnp.stack(values), np.cumsum([basis.size for basis in bases[:-1]]), 1)

    def one(basis: Refinable, x: Array, table: Array, symbol: Multiplier | None) -> Collocation:
        derivatives = wide.resize(table, basis.size)[1].mT
        if symbol is None:
            return Collocation(equation, x, derivatives, None, basis.outermost(), basis.bandwidth)
        each = symbol._replace(rates=symbol.rates.reshape(-1, 1, symbol.rates.shape[-1]))
        linear = matmul(each(jnp.eye(basis.size, dtype=x.dtype)), derivatives[0])
        return Collocation(equation, x, derivatives, linear, basis.outermost(), basis.bandwidth)

    return list(map(one, bases, grids, tables, symbols))
