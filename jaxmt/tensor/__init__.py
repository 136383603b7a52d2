"""Tuples of bases: the same operations in two and three dimensions.

Each module registers its functions as the versions of the public ones, whose docstrings say what
the arguments mean.
"""

from jaxmt.tensor import (
    calculus,
    eigenproblem,
    evaluation,
    frequencies,
    least_squares,
    multipliers,
    plotting,
    products,
    quantum,
    semilinear,
    steady,
    transforms,
)

__all__ = [
    "calculus",
    "eigenproblem",
    "evaluation",
    "frequencies",
    "least_squares",
    "multipliers",
    "plotting",
    "products",
    "quantum",
    "semilinear",
    "steady",
    "transforms",
]
