"""What a call of `fit` asks for, once it is checked."""

from typing import Any, NamedTuple

Names = tuple[str, ...]


class Options(NamedTuple):
    """The static arguments. `names` are the leaves to learn, and `degree` is the background's."""

    names: Names
    optimizer: Any
    steps: int
    progress: bool
    degree: int | None
    errors: bool
    axis: int

    @property
    def terms(self) -> int:
        """How many coefficients the background has."""
        return 0 if self.degree is None else self.degree + 1
