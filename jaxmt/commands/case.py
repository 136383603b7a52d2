"""One row of `python -m jaxmt --check`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

POINT = np.array([1.3, 1.1])
"""The width a of the function, and the scale s of the basis."""

X = np.linspace(-3, 4, 9)
"""The points at which functions are compared."""


class Case(NamedTuple):
    """Two functions of a and s. Ours has no gradient unless it can be `traced`."""

    ours: Callable[[Any, Any], Any]
    exact: Callable[[Any, Any], Any]
    traced: bool = True
