"""Derivatives, products, integrals and Fourier multipliers of expansions."""

from jaxmt.calculus.derivatives import differentiate, differentiation_matrix
from jaxmt.calculus.integrals import integrate
from jaxmt.calculus.partial_fractions import amplitudes
from jaxmt.calculus.products import multiply, pointwise
from jaxmt.calculus.spectral import cauchy, fourier, fractional_laplacian, hilbert

__all__ = [
    "amplitudes",
    "cauchy",
    "differentiate",
    "differentiation_matrix",
    "fourier",
    "fractional_laplacian",
    "hilbert",
    "integrate",
    "multiply",
    "pointwise",
]
