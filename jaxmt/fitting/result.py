"""What a fit returns, and how JAX, pickle and Flax store it."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
from jax import Array

from jaxmt.arguments import serialisation
from jaxmt.arguments.accuracy import warn
from jaxmt.arguments.conversion import Data, is_concrete
from jaxmt.backend.settings import default_settings
from jaxmt.bases.basis import AnyBasis
from jaxmt.fitting.background import Background
from jaxmt.fitting.records import Covariance, FitRecord
from jaxmt.fitting.report.lines import table_of_lines
from jaxmt.fitting.report.printing import as_text
from jaxmt.transforms import evaluate

_OPTIONAL_CHILDREN = ("background", "covariance")
_PICKLED_EXTRAS = (*_OPTIONAL_CHILDREN, "axis")


class Fit(FitRecord[AnyBasis]):
    """The result of `fit` or `from_samples`. It is a named tuple of its first four attributes.

    `print` shows its lines as a table, then the background, the residual and whether it
    converged. Its methods also take the stack of fits that `vmap(fit)` returns.

    Attributes:
        basis: The basis with its learnt leaves.
        coeffs: The least-squares coefficients in that basis.
        loss: Σ weights·|residual|² and any penalty that was asked for, over all rows.
        converged: Whether this is a local minimum that explains more than noise or a constant
            would. At a minimum, a Gauss–Newton step would lower the loss by less than a
            millionth, or by no more than rounding can. No learnt line may be a spike that
            rests on one sample, and α may not have ended at a bound.
        background: The fitted polynomial, to be called with x, or None.
        covariance: What `standard_error` needs, or None.
    """

    @default_settings
    def predict(self, x: Data) -> Array:
        """The fitted function: the expansion plus the background.

        Args:
            x: Real points of any shape.

        Returns:
            The values. The axes of `x` take the place that the points had in `y`.
        """
        if self.basis.is_stack:
            return jax.vmap(lambda one: one.predict(x))(self)
        values = evaluate(self.basis, self.coeffs, x, self.axis)
        return values if self.background is None else values + self.background(x)

    @default_settings
    def lines(self) -> dict[str, Array]:
        """The parameters of the lines A/(1 − it), ready for `pandas.DataFrame`.

        A line peaks at its centre only if A is real. A complex `MalmquistTakenaka` or
        `FourierLaguerre` of size 1 is one such line too.

        Fourier–Laguerre has `alpha` and no `area`, since its integral is 0 for α > 0 and
        infinite for α < 0. Its `half_width` is still |σ|, which is the half-width at half
        height only for α = 0.

        Returns:
            Arrays of shape (..., lines), named `center`, `half_width` (|σ|), `height` (Re A),
            `area` (π·|σ|·Re A) and `phase` (arg A). If the fit has a covariance, each comes
            with its standard error, as in `center_error`.

        >>> x = jnp.linspace(-9, 9, 200)
        >>> result = jaxmt.fit(jaxmt.MultiPole(2, [1j], real=True), x, 3 / (4 + (x - 1) ** 2))
        >>> print(result.lines()["area"].round(3))  # 3π/2
        [4.712]
        """
        return table_of_lines(self)

    @default_settings
    def __str__(self) -> str:
        return as_text(self) or repr(self)

    def with_extras(self, **extras: Any) -> Self:
        """A copy with other values for the attributes that are not in the tuple."""
        other = type(self)(*self)
        vars(other).update(vars(self) | extras)
        return other

    # A named tuple's own ways to copy itself would drop the extras.

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc]
        return super()._replace(**changes).with_extras(**vars(self))

    __replace__ = _replace  # type: ignore[misc]

    @classmethod
    def _make(cls, iterable: Iterable[Any]) -> Self:  # type: ignore[misc, override]
        extras = vars(iterable) if isinstance(iterable, Fit) else {}
        return super()._make(iterable).with_extras(**extras)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in _PICKLED_EXTRAS}

    def extras_to_state(self) -> dict[str, Any]:
        """What the tuple leaves out, as nested dictionaries for Flax."""
        state: dict[str, Any] = {}
        if self.axis != -1:
            state["axis"] = self.axis
        if self.background is not None:
            state["background"] = dict(vars(self.background))
        if self.covariance is not None:
            state["covariance"] = self.covariance._asdict()
        return state

    def extras_from_state(self, state: dict[str, Any]) -> dict[str, Any]:
        """The extras in such a state, whether or not this template has them."""

        def static(axis: Any) -> int:
            # A state holds `axis` as a leaf, so it may have become an array or a tracer.
            return int(axis) if is_concrete(axis) else self.axis

        extras: dict[str, Any] = {}
        if "background" in state:
            fields = dict(state["background"])
            fields["axis"] = static(fields.get("axis", -1))
            extras["background"] = Background(**fields)
        if "covariance" in state:
            extras["covariance"] = Covariance(**state["covariance"])

        lost = [name for name in _present_children(self) if name not in state]
        if lost:
            warn(f"The stored `Fit` has no {' and no '.join(lost)}, though its template has.")
        # An earlier release stored no extras at all. Then only the template knows the axis.
        default_axis = -1 if extras else self.axis
        return extras | {"axis": static(state.get("axis", default_axis))}


_Static = tuple[int, tuple[str, ...]]  # the axis, and the names of the optional children


def _present_children(fit: Fit) -> tuple[str, ...]:
    return tuple(name for name in _OPTIONAL_CHILDREN if getattr(fit, name) is not None)


def _flatten(fit: Fit) -> tuple[list[tuple[jax.tree_util.GetAttrKey, Any]], _Static]:
    optional = _present_children(fit)
    names = fit._fields + optional
    children = [(jax.tree_util.GetAttrKey(name), getattr(fit, name)) for name in names]
    return children, (fit.axis, optional)


def _unflatten(static: _Static, children: Sequence[Any]) -> Fit:
    axis, optional = static
    basis, coeffs, loss, converged, *rest = children
    extras = dict(zip(optional, rest, strict=True))
    return Fit(basis, coeffs, loss, converged).with_extras(axis=axis, **extras)


jax.tree_util.register_pytree_with_keys(Fit, _flatten, _unflatten)  # type: ignore[arg-type]
serialisation.register(Fit)
