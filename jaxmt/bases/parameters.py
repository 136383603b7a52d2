"""The parameters of a basis: how they are checked, changed and shown."""

import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmt.arguments import serialisation
from jaxmt.arguments.accuracy import PRECISION_ADVICE, rounding_of, warn
from jaxmt.arguments.conversion import Data, arrays, describe, integer, is_concrete, parameter
from jaxmt.backend.settings import default_settings
from jaxmt.bases.leaves import Leaf, Scale
from jaxmt.bases.tree import Tree
from jaxmt.kernels.arrays import AnyArray, epsilon, namespace, real_dtype, times
from jaxmt.kernels.residues import Poles


class Parameters(Tree):
    """A size, and real leaves. The first two are the parts of λ, which may be a vector."""

    static_fields: ClassVar[tuple[str, ...]] = ("size",)
    leaf_fields: ClassVar[Mapping[str, Leaf]] = {"center": Leaf(dimension=1), "scale": Scale()}
    max_size: ClassVar[int] = 2**24

    size: int
    real: bool = False
    center: Array
    scale: Array

    @default_settings
    def initialise(self, size: int, lam: Data, *, real: bool = False, **fields: Any) -> None:
        """Check and store what a user passed to the constructor."""
        serialisation.register_with_flax()
        if not isinstance(real, bool | np.bool_):
            raise TypeError(f"`real` must be True or False, but got {describe(real)}.")
        fields = dict.fromkeys(self.leaf_fields) | fields
        vars(self).update(fields, real=bool(real), size=integer(size, "size", 1, self.max_size))

        given = {name: fields[name] for name in self.leaf_fields if fields[name] is not None}
        dtype = real_dtype(arrays(float, lam=lam, **given)[0].dtype)
        pole = self._checked_pole(lam, dtype)
        leaves = {"center": pole.real, "scale": pole.imag}
        leaves |= {name: self._checked_leaf(name, value, dtype) for name, value in given.items()}
        vars(self).update({name: jnp.asarray(leaf, dtype) for name, leaf in leaves.items()})
        self.check_size(self.size)

    def _checked_pole(self, lam: Data, dtype: np.dtype) -> AnyArray:
        """λ as a complex array. A traced one cannot be checked here, and is left to `cast`."""
        shape = arrays(dtype, lam=lam)[0].shape
        if shape and not self.leaf_shape("scale"):
            raise ValueError(
                f"`lam` must be a scalar, but got an array of shape {shape}. For one λ per "
                "function, use `jax.vmap`. For several poles in one basis, use `MultiPole`."
            )
        pole = parameter(lam, "lam", dtype, self.leaf_shape("scale"), real=False)
        is_on_axis = is_concrete(pole) and (abs(pole.imag) < np.finfo(dtype).tiny).any()
        if is_on_axis or not jnp.iscomplexobj(pole):
            raise ValueError(
                f"`lam` must have an imaginary part that is not zero in {dtype}, but got "
                f"{describe(lam)}. Write it as center + 1j * scale."
            )
        if is_concrete(pole) and np.ptp(np.sign(pole.imag)):
            raise ValueError(
                f"The imaginary parts of `lam` must share one sign, but got {pole}. Each pole also "
                "stands for its conjugate, so conjugate the poles on one side of the axis."
            )
        error = rounding_of(lam, pole)
        if error is not None and (error > 1e-2 * abs(pole.imag)).any():
            warn(
                f"Single precision moves `lam` = {lam} by much of its imaginary part. "
                f"{PRECISION_ADVICE}"
            )
        return pole

    def _checked_leaf(self, name: str, value: Data, dtype: np.dtype) -> AnyArray:
        leaf = parameter(value, name, dtype, self.leaf_shape(name))
        allowed = self.leaf_fields[name]
        if is_concrete(leaf) and not allowed.holds(leaf).all():
            raise ValueError(f"`{name}` must satisfy {allowed.rule(name)}, but got {value}.")
        return leaf

    def leaf_shape(self, name: str) -> tuple[int, ...]:
        """The shape of a leaf. It must follow from static fields, or a stack would pass."""
        return ()

    def check_size(self, size: int) -> None:
        """Refuse a size, from 1 to `max_size`, that this basis cannot have."""

    @property
    @default_settings
    def lam(self) -> Array:
        """λ = center + i·scale."""
        return self.center + 1j * self.scale

    @property
    def is_stack(self) -> bool:
        """Whether the leaves have leading axes, as those that `vmap` returns."""
        return np.ndim(self.scale) > len(self.leaf_shape("scale"))

    @property
    def dtype(self) -> np.dtype:
        """The real type of the leaves."""
        dtype: Any = getattr(self.scale, "dtype", None)
        return dtype if dtype in (np.float32, np.float64) else jnp.result_type(float)

    @default_settings
    def replace(self, **changes: Any) -> Self:
        """A checked copy with other constructor arguments, or another `center` or `scale`.

        Args:
            **changes: New values, by the names that the constructor takes.

        Returns:
            A basis of the same family.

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
            (changes["lam"],) = arrays(self.dtype, lam=changes["lam"])
        else:
            parts = {name: changes.pop(name, old) for name, old in parts.items()}
            center, scale = (
                parameter(part, name, part.dtype, self.leaf_shape(name))
                for name, part in zip(parts, arrays(self.dtype, **parts), strict=True)
            )
            changes["lam"] = center + 1j * scale
        kept = {name: getattr(self, name) for name in names if name != "lam"}
        return type(self)(**kept | changes)

    def cast(self, dtype: DTypeLike) -> Self:
        """This basis in the precision of `dtype`. If any leaf is invalid, all become NaN."""
        leaves = {
            name: jnp.asarray(parameter(leaf, f"basis.{name}", dtype, self.leaf_shape(name)))
            for name, leaf in self.leaves.items()
        }
        # Dividing keeps the derivative NaN too, where selecting NaN would make it 0.
        one = jnp.where(self._in_range(leaves), 1, jnp.nan)
        return self.with_fields(**{name: leaf / one for name, leaf in leaves.items()})

    def on_host(self, dtype: DTypeLike) -> Self | None:
        """`cast` into NumPy, which compiles nothing. None unless all leaves are known and valid."""
        plain = all(isinstance(leaf, Array | np.ndarray) for leaf in self.leaves.values())
        if not (plain and is_concrete(self)):
            return None
        with np.errstate(over="ignore"):
            leaves: Any = {name: np.asarray(leaf, dtype) for name, leaf in self.leaves.items()}
        shaped = all(leaf.shape == self.leaf_shape(name) for name, leaf in leaves.items())
        return self.with_fields(**leaves) if shaped and self._in_range(leaves) else None

    def _in_range(self, leaves: dict[str, Array]) -> Array:
        xp = namespace(leaves)
        signs = xp.sign(leaves["scale"]).ravel()
        flags = [xp.isfinite(leaf) & self.leaf_fields[k].holds(leaf) for k, leaf in leaves.items()]
        return xp.concatenate([signs == signs[0], *(flag.ravel() for flag in flags)]).all()

    def nan_if_invalid(self, result: Array) -> Array:
        """A result that depends on no leaf, or NaN if `cast` found one invalid."""
        one = jnp.ones_like(self.scale, shape=())
        return times(result, jnp.where(jnp.isnan(self.scale).any(), jnp.nan, one))

    # What a search over the leaves needs.

    def named_poles(self) -> Poles:
        """μ, σ and any α, each as a vector with an entry for each pole."""
        alpha = self.leaves.get("alpha")
        return Poles(self.center, self.scale, alpha).map(lambda leaf: leaf.ravel())

    def poles(self) -> Array:
        """A matrix with a column for each pole: μ, σ and any further leaves of their shape."""
        alike = [leaf for leaf in self.leaves.values() if leaf.shape == self.scale.shape]
        return namespace(self).stack([leaf.ravel() for leaf in alike])

    def step_unit(self, name: str) -> Array:
        """The change in a leaf's free number that counts as 1, whatever the unit of x."""
        width = abs(self.scale) if self.leaf_shape(name) else abs(self.scale).min()
        return jax.lax.stop_gradient(width) ** self.leaf_fields[name].dimension

    def with_poles(self, center: Array, width: Array) -> Self:
        """An unchecked copy with these centres and |scales|, on the same side of the axis."""
        shape = self.leaf_shape("scale")
        scale = jnp.sign(self.scale) * width.reshape(shape)
        return self.with_fields(center=center.reshape(shape), scale=scale)

    def remoteness(self) -> Array:
        """By how much rounding in x is magnified: the largest |center/scale|."""
        return abs(self.center / self.scale).max()

    def blurred_by(self, rounding: float) -> Array:
        """Whether points near a centre, rounded by at most this, move by 1% of its scale."""
        near = namespace(self).minimum(rounding, epsilon(self.dtype) / 2 * abs(self.center))
        return (near > 1e-2 * abs(self.scale)).any()

    def survey_points(self) -> np.ndarray:
        """Ascending points that show every function of a concrete basis."""
        # They are even within a width of each centre, and geometric out to 137 widths.
        t = np.sinh(np.linspace(-7, 7, 4001))[:, None] / 4
        return np.unique(np.asarray(self.center, float) + np.asarray(self.scale, float) * t)

    @default_settings
    def __repr__(self) -> str:
        shown = {name: _shown(leaf, self.leaf_shape(name)) for name, leaf in self.leaves.items()}
        # Join the centre and the scale into λ, if both are numbers or both are traced.
        if all(type(shown.get(name)) in (float, list) for name in ("center", "scale")):
            shown["lam"] = np.vectorize(complex)(shown.pop("center"), shown.pop("scale")).tolist()
        elif shown.get("center") is ... and shown.get("scale") is ...:
            shown["lam"] = shown.pop("center")
            del shown["scale"]

        order = [*inspect.signature(type(self)).parameters, "center", "scale"]
        for name in set(order) - {"size", "lam", *self.leaf_fields}:
            value = getattr(self, name, None)
            if value is not None and value is not False:
                shown[name] = value
        arguments = [
            f"{name}={'...' if shown[name] is ... else repr(shown[name])}"
            for name in order
            if name in shown
        ]
        return f"{type(self).__name__}({', '.join([str(self.size), *arguments])})"


def _shown(leaf: Any, shape: tuple[int, ...]) -> Any:
    """A leaf as Python numbers, or `...` if it is traced. Anything unusual stays as it is."""
    if not isinstance(leaf, Array | np.ndarray | np.number | float):
        return leaf
    if not is_concrete(leaf):
        return ...
    array = np.asarray(leaf)
    if array.shape != shape or array.dtype.kind != "f":
        return leaf
    # Going through str keeps a single-precision 0.1 short.
    return array.astype(str).astype(float).tolist()
