"""Choosing coefficients and bases for data and for functions."""

from jaxmt.fitting.adaptive import approximate
from jaxmt.fitting.linear import least_squares
from jaxmt.fitting.nonlinear import Fit, fit
from jaxmt.fitting.unconstrained import from_unconstrained, to_unconstrained

__all__ = ["Fit", "approximate", "fit", "from_unconstrained", "least_squares", "to_unconstrained"]
