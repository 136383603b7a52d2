"""Derivatives, products, integrals, Fourier multipliers and features of expansions."""

from jaxmt.calculus.convolution import convolve, from_spectrum
from jaxmt.calculus.derivatives import differentiate, differentiation_matrix
from jaxmt.calculus.features import maxima, roots
from jaxmt.calculus.integrals import integrate
from jaxmt.calculus.multipliers import apply_symbol
from jaxmt.calculus.partial_fractions import amplitudes
from jaxmt.calculus.products import multiply, pointwise
from jaxmt.calculus.quantiles import quantile
from jaxmt.calculus.spectral import cauchy, fourier, fractional_laplacian, hilbert

__all__ = [
    "amplitudes",
    "apply_symbol",
    "cauchy",
    "convolve",
    "differentiate",
    "differentiation_matrix",
    "fourier",
    "fractional_laplacian",
    "from_spectrum",
    "hilbert",
    "integrate",
    "maxima",
    "multiply",
    "pointwise",
    "quantile",
    "roots",
]
