"""What a call of `fit` asks for, once it is checked."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmt.arguments.conversion import describe, is_concrete
from jaxmt.bases.basis import Basis

if TYPE_CHECKING:
    import optax

Names = tuple[str, ...]
Learn = Sequence[str] | Mapping[str, Any]
Mask = tuple[bool, ...]
Masks = tuple[tuple[str, Mask], ...]


class Options(NamedTuple):
    """The static arguments of `fit`. They are hashable, so that `jit` can cache on them.

    Attributes:
        masks: For each leaf of which something is learnt, its name and its flattened mask.
        optimizer: An optax optimiser, or None for Levenberg–Marquardt.
        steps: The most steps that it may take.
        progress: Whether to show a progress bar.
        degree: That of the background, or None.
        errors: Whether to keep the covariance.
        phase: Whether the heights of lines may be complex.
        axis: The axis of `y` that holds the points, counted from the end.
        dtype: The precision of the result. The NumPy backend itself works in double precision.
    """

    masks: Masks
    optimizer: "optax.GradientTransformation | None"
    steps: int
    progress: bool
    degree: int | None
    errors: bool
    phase: bool
    axis: int
    dtype: np.dtype

    @property
    def names(self) -> Names:
        """The leaves of which something is learnt."""
        return tuple(name for name, _ in self.masks)

    @property
    def free(self) -> np.ndarray:
        """The masks of those leaves, end to end."""
        return np.array([flag for _, mask in self.masks for flag in mask], bool)

    def learnt(self, basis: Basis, name: str) -> np.ndarray:
        """The mask of any leaf, in the shape of that leaf."""
        mask = dict(self.masks).get(name)
        shape = basis.leaf_shape(name)
        return np.zeros(shape, bool) if mask is None else np.reshape(mask, shape)

    def learns_side(self, basis: Basis) -> bool:
        """Whether the fit chooses the sign of Im λ, which a single complex line leaves open.

        The two signs are the two conventions for a response. A causal basis has made its choice.
        """
        return basis.is_lines and not (basis.real or basis.causal) and "scale" in self.names

    def unknowns(self, basis: Basis) -> int:
        """How many coefficients, parameters and terms of the background one row determines."""
        terms = 0 if self.degree is None else self.degree + 1
        return basis.size + int(self.free.sum()) + terms


def check_learn(basis: Basis, learn: Learn) -> Masks:
    """The masks that `learn` stands for, in the order of the leaves."""
    if isinstance(learn, str):
        learn = [learn]
    if not isinstance(learn, Mapping):
        learn = dict.fromkeys(learn, True)

    masks: dict[str, Mask] = {}
    # "lam" goes first, so that a mask for one of its parts overrides it.
    for name in sorted(learn, key=lambda name: name != "lam"):
        for leaf in ("center", "scale") if name == "lam" else (name,):
            if leaf not in basis.leaves:
                message = f"`learn` names {name!r}, but may name 'lam' or {[*basis.leaves]}."
                if name in basis.leaf_fields:
                    message += f" Build the basis with `{name}=0.0` to give it that leaf."
                raise ValueError(message)
            masks[leaf] = _check_mask(learn[name], f"learn[{name!r}]", basis.leaf_shape(leaf))
    return tuple((name, masks[name]) for name in basis.leaves if any(masks.get(name, ())))


def _check_mask(value: Any, name: str, shape: tuple[int, ...]) -> Mask:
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
