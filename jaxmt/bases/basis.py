"""What a basis is: an immutable pytree of parameters, and a family's standard form."""

import abc
import inspect
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmt import inputs
from jaxmt.kernels.arrays import (
    as_complex,
    cast,
    counting,
    deinterleave,
    interleave,
    matmul,
    powers_of_i,
    times,
)

_PICKLE_FORMAT = 1

_SUPPORT = {
    "inner product": "an orthonormal basis, which is any but Chromatic",
    "grid": "MalmquistTakenaka, FourierLaguerre or Hermite",
    "spectrum": "any basis without `delta`",
    "half planes": "MalmquistTakenaka or FourierLaguerre, without `omega` and `delta`",
    "products": "MalmquistTakenaka without `omega` and `delta`",
    "real form": "MalmquistTakenaka or FourierLaguerre, without `omega` and `delta`",
}


class Basis(abc.ABC):
    """The functions φₙ(x) = |σ|^(−1/2)·exp(iωx)·Φₙ(t), with t = (x − μ)/σ and λ = μ + iσ.

    Use this class in annotations. Its methods with a leading underscore are the interface
    that a family fills in. They see only the t-line.

    Attributes:
        size: The number of coefficients. Static.
        real: Whether this is the real form. Static.
        center: μ, a leaf.
        scale: σ, a leaf.
        omega: ω, a leaf, or None.
    """

    _max_size: ClassVar[int] = 2**24
    _static: ClassVar[tuple[str, ...]] = ("size",)
    _leaves: ClassVar[tuple[str, ...]] = ("center", "scale", "omega")
    _bounds: ClassVar[dict[str, tuple[float, float]]] = {}  # low < leaf ≤ high

    size: int
    real: bool = False
    center: Array
    scale: Array
    omega: Array | None

    # The standard form.

    @property
    def _features(self) -> set[str]:
        """Which keys of `_SUPPORT` hold."""
        return {"inner product", "spectrum"}

    @property
    def _modes(self) -> range:
        """The indices n. In the real form, only those from 0 up."""
        return range(self.size)

    @abc.abstractmethod
    def _values(self, t: Array) -> Array:
        """Φₙ(t), of shape (points, modes)."""

    @abc.abstractmethod
    def _couplings(self) -> tuple[Array, Array]:
        """bₙ and dₙ of Φₙ′ = −bₙ₋₁Φₙ₋₁ + i·dₙΦₙ + bₙΦₙ₊₁."""

    @abc.abstractmethod
    def _spectra(self, eta: Array) -> Array:
        """The Fourier transforms of the Φₙ, of shape (points, modes)."""

    def _rule(self) -> tuple[Array, Array]:
        """Nodes and weights under which the Φₙ are orthonormal."""
        raise NotImplementedError

    # Plain paths, for a family to replace with fast ones.

    @property
    def _node_count(self) -> int:
        return self.size

    def _analyze(self, values: Array, factor: Array) -> Array:
        """The coefficients of factor·values, given at the nodes."""
        t, weights = self._rule()
        modes = matmul(times(values, factor * weights), self._values(t).conj())
        return self._from_modes(as_complex(modes))

    def _synthesize(self, coeffs: Array, factor: Array) -> Array:
        """The series at the nodes, times `factor`."""
        values = matmul(self._to_modes(coeffs), self._values(self._rule()[0]).T)
        return times(values.real if self.real else values, factor)

    def _expand(self, function: Callable[[Array], Array], twist: Array) -> Array:
        """The coefficients of function(t)·exp(−i·twist·t), for a family with no inner product."""
        raise NotImplementedError

    def _prefers_series(self, rows: int, points: int) -> bool:
        """Whether `_series` beats a product with `_values` for a job of this shape."""
        return False

    def _series(self, modes: Array, t: Array, tangent: bool) -> Array:
        """The series at any points, of shape (..., points). `tangent` hints at a transpose."""
        raise NotImplementedError

    @property
    def _workspace(self) -> int:
        """How many numbers `_values` holds for each point."""
        return self.size

    def _phases(self, sign: int) -> Array:
        """i^(sign·n) for the modes n ≥ 0."""
        n, xp = counting(0, self._modes.stop, self._dtype)
        return cast(powers_of_i(sign * n, xp), self._dtype)

    # The layout of the real form, whose series is √2·Re of that of its modes.

    def _to_modes(self, coeffs: Array) -> Array:
        if not self.real:
            return as_complex(coeffs)
        even, odd = deinterleave(coeffs)
        return jax.lax.complex(even, -odd)

    def _from_modes(self, modes: Array) -> Array:
        return interleave(modes.real, -modes.imag) if self.real else modes

    # Parameters.

    def _build(self, size: Any, lam: Any, *, static: dict[str, Any], **leaves: Any) -> None:
        """Check and store what a user passed to a constructor."""
        given = {"lam": lam} | {k: v for k, v in leaves.items() if v is not None}
        dtype = np.finfo(inputs.arrays(float, **given)[0].dtype).dtype
        lam = inputs.scalar(lam, "lam", dtype, real=False)
        flat = inputs.is_concrete(lam) and abs(lam.imag) < np.finfo(dtype).tiny
        if flat or not jnp.iscomplexobj(lam):
            raise ValueError(
                f"`lam` must have an imaginary part that is not zero in {dtype}, but got "
                f"{inputs.describe(given['lam'])}. Write it as center + 1j * scale."
            )
        fields = {"center": lam.real, "scale": lam.imag}
        fields |= {k: inputs.scalar(v, k, dtype) for k, v in given.items() if k != "lam"}
        for name, (low, high) in self._bounds.items():
            if name not in fields or (
                inputs.is_concrete(fields[name]) and not low < fields[name] <= high
            ):
                raise ValueError(
                    f"`{name}` must satisfy {low:g} < {name} <= {high:g}, but got {leaves[name]}."
                )
        vars(self).update(leaves | {k: jnp.asarray(v, dtype) for k, v in fields.items()})
        vars(self).update(static, size=inputs.integer(size, "size", 1, self._max_size))

    @property
    def lam(self) -> Array:
        """λ = center + i·scale."""
        return self.center + 1j * self.scale

    def replace(self, **changes: Any) -> Self:
        """A checked copy with other constructor arguments, or another `center` or `scale`.

        >>> jaxmt.MalmquistTakenaka(8, lam=2j).replace(size=16, center=1)
        MalmquistTakenaka(16, lam=(1+2j))
        """
        names = list(inspect.signature(type(self)).parameters)
        for name in changes.keys() - {*names, "center", "scale"}:
            raise TypeError(
                f"{type(self).__name__} has no argument `{name}`. "
                f"Choose from {', '.join(names)}, center and scale."
            )
        parts = {"center": self.center, "scale": self.scale}
        if "lam" in changes and parts.keys() & changes.keys():
            raise TypeError("Pass `lam`, or `center` and `scale`, but not both.")
        if "lam" in changes:
            (changes["lam"],) = inputs.arrays(self._dtype, lam=changes["lam"])
        else:
            parts = {name: changes.pop(name, old) for name, old in parts.items()}
            center, scale = inputs.arrays(self._dtype, **parts)
            center = inputs.scalar(center, "center", center.dtype)
            changes["lam"] = center + 1j * inputs.scalar(scale, "scale", scale.dtype)
        return type(self)(
            **{name: getattr(self, name) for name in names if name != "lam"} | changes
        )

    def _with(self, **fields: Any) -> Self:
        """An unchecked copy."""
        return rebuild(type(self), vars(self) | fields)

    @property
    def _parameters(self) -> dict[str, Array]:
        """The leaves by name."""
        return {name: vars(self)[name] for name in self._leaves if vars(self)[name] is not None}

    @property
    def _dtype(self) -> np.dtype:
        dtype: Any = getattr(self.scale, "dtype", None)
        return dtype if dtype in (np.float32, np.float64) else jnp.result_type(float)

    def _cast(self, dtype: DTypeLike) -> Self:
        """This basis in the precision of `dtype`. If any leaf is invalid, all become NaN."""
        leaves = {}
        for name, leaf in self._parameters.items():
            leaves[name] = jnp.asarray(inputs.scalar(leaf, f"basis.{name}", dtype))
        valid = leaves["scale"] != 0
        for name, leaf in leaves.items():
            low, high = self._bounds.get(name, (-np.inf, np.inf))
            valid &= jnp.isfinite(leaf) & (low < leaf) & (leaf <= high)
        return self._with(**{k: v * jnp.where(valid, 1, jnp.nan) for k, v in leaves.items()})

    def _require(self, feature: str, verb: str) -> None:
        if feature not in self._features:
            raise ValueError(f"`{verb}` supports {_SUPPORT[feature]}, but `basis` is {self!r}.")

    # Python and JAX protocols.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        leaves, static = (
            operator.attrgetter(*cls._leaves),
            operator.attrgetter(*cls._static, "real"),
        )
        keys = [jax.tree_util.GetAttrKey(name) for name in cls._leaves]
        names = (*cls._static, "real", *cls._leaves)
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda basis: (list(zip(keys, leaves(basis), strict=True)), static(basis)),
            lambda aux, children: rebuild(cls, dict(zip(names, (*aux, *children), strict=True))),
            lambda basis: (leaves(basis), static(basis)),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A basis is immutable. Use `basis.replace({name}=...)`.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A basis is immutable.")

    def __getstate__(self) -> dict[str, Any]:
        # NumPy leaves keep a pickle independent of JAX's internals.
        fields = {name: getattr(self, name) for name in self._static + self._leaves}
        stored = {
            name: np.asarray(value)
            if isinstance(value, Array) and inputs.is_concrete(value)
            else value
            for name, value in fields.items()
        }
        return {"format": _PICKLE_FORMAT, **stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(f"This basis was stored in format {state['format']}. Upgrade jaxmt.")
        for name in self._static + self._leaves:
            value = state[name]
            vars(self)[name] = jnp.asarray(value) if isinstance(value, np.ndarray) else value

    def __repr__(self) -> str:
        def is_number(leaf: Any) -> bool:
            return isinstance(leaf, Array | np.ndarray | np.number | float) and (
                inputs.is_concrete(leaf)
                and np.ndim(leaf) == 0
                and np.asarray(leaf).dtype.kind == "f"
            )

        # Going through str keeps a single-precision 0.1 short.
        shown: dict[str, Any] = {
            name: float(str(np.asarray(leaf))) if is_number(leaf) else leaf
            for name, leaf in self._parameters.items()
        }
        if is_number(self.center) and is_number(self.scale):
            shown["lam"] = complex(shown.pop("center"), shown.pop("scale"))
        shown |= {name: getattr(self, name) for name in self._static[1:] if getattr(self, name)}
        order = [*inspect.signature(type(self)).parameters, "center", "scale"]
        arguments = [f"{name}={shown[name]!r}" for name in order if name in shown]
        return f"{type(self).__name__}({', '.join([str(self.size), *arguments])})"


def rebuild(cls: Any, fields: dict[str, Any]) -> Any:
    """A basis of class `cls` from its fields, unchecked."""
    basis = object.__new__(cls)
    vars(basis).update(fields)
    return basis


def require_basis(basis: Any) -> None:
    """Refuse a first argument that is no basis."""
    if Basis not in type(basis).__mro__:  # several times faster than isinstance on an ABC
        raise TypeError(
            f"`basis` must be a jaxmt basis, such as MalmquistTakenaka(64), but got "
            f"{inputs.describe(basis)}. The basis is always the first argument."
        )
