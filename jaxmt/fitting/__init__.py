"""Coefficients and leaves of any basis from data."""

from jaxmt.fitting.linear import least_squares
from jaxmt.fitting.nonlinear import fit
from jaxmt.fitting.uncertainty import standard_error
from jaxmt.fitting.unconstrained import from_unconstrained, to_unconstrained

__all__ = ["fit", "from_unconstrained", "least_squares", "standard_error", "to_unconstrained"]
