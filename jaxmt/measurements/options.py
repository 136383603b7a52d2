"""What a call of `fit` asks for, once it is checked."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmt.arguments.conversion import describe, is_concrete
from jaxmt.bases.basis import Basis

Names = tuple[str, ...]
Learn = Sequence[str] | Mapping[str, Any]
Masks = tuple[tuple[str, tuple[bool, ...]], ...]


class Options(NamedTuple):
    """The static arguments. `masks` are those of the leaves to learn, flat and not all false."""

    masks: Masks
    optimizer: Any
    steps: int
    progress: bool
    degree: int | None
    errors: bool
    phase: bool
    axis: int

    @property
    def names(self) -> Names:
        """The leaves of which something is learnt."""
        return tuple(name for name, _ in self.masks)

    @property
    def terms(self) -> int:
        """How many coefficients the background has."""
        return 0 if self.degree is None else self.degree + 1

    def learnt(self, basis: Basis, name: str) -> np.ndarray:
        """The mask of a leaf, in its shape."""
        mask, shape = dict(self.masks).get(name), basis.leaf_shape(name)
        return np.zeros(shape, bool) if mask is None else np.reshape(mask, shape)

    @property
    def free(self) -> np.ndarray:
        """The masks of `names`, end to end."""
        return np.array([flag for _, mask in self.masks for flag in mask], bool)


def check_learn(basis: Basis, learn: Learn) -> Masks:
    """The masks, in the order of the leaves. "lam" serves both its parts, unless they are named."""
    if not isinstance(learn, Mapping):
        learn = dict.fromkeys([learn] if isinstance(learn, str) else learn, True)
    masks: dict[str, tuple[bool, ...]] = {}
    for name in sorted(learn, key=lambda name: name != "lam"):
        for leaf in ("center", "scale") if name == "lam" else (name,):
            if leaf not in basis.leaves:
                cure = f" Build the basis with `{name}=0.0` to give it that leaf."
                raise ValueError(
                    f"`learn` names {name!r}, but may name 'lam' or {[*basis.leaves]}."
                    + cure * (name in basis.leaf_fields)
                )
            masks[leaf] = _mask(learn[name], f"learn[{name!r}]", basis.leaf_shape(leaf))
    return tuple((name, masks[name]) for name in basis.leaves if any(masks.get(name, ())))


def _mask(value: Any, name: str, shape: tuple[int, ...]) -> tuple[bool, ...]:
    if not is_concrete(value):
        raise TypeError(f"`{name}` must be static, but it is traced. Pass Python or NumPy flags.")
    flags = np.asarray(value, object)
    if not all(isinstance(flag, bool | np.bool_) for flag in flags.flat):
        raise TypeError(f"`{name}` must be a mask of True and False, but got {describe(value)}.")
    if flags.shape not in ((), shape):
        raise ValueError(
            f"`{name}` must be one flag or a mask of the leaf's shape {shape}, but has shape "
            f"{flags.shape}."
        )
    return tuple(map(bool, np.broadcast_to(flags, shape).flat))
