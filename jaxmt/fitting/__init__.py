"""Choosing coefficients and bases for data and for functions."""

from jaxmt.fitting.adaptive import approximate
from jaxmt.fitting.errors import standard_error
from jaxmt.fitting.linear import least_squares
from jaxmt.fitting.nonlinear import fit
from jaxmt.fitting.result import Fit
from jaxmt.fitting.tables import from_samples
from jaxmt.fitting.unconstrained import from_unconstrained, to_unconstrained

__all__ = [
    "Fit",
    "approximate",
    "fit",
    "from_samples",
    "from_unconstrained",
    "least_squares",
    "standard_error",
    "to_unconstrained",
]
