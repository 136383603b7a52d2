"""Functions on the whole real line, in JAX: no box and no periodic wrap."""

from jaxmt.banded import Banded
from jaxmt.bases.basis import Basis
from jaxmt.bases.fourier_laguerre import FourierLaguerre
from jaxmt.bases.malmquist_takenaka import MalmquistTakenaka
from jaxmt.calculus import differentiate, differentiation_matrix, integrate, multiply, pointwise
from jaxmt.plotting import plot, plot_coefficients
from jaxmt.spectral import cauchy, fourier, fractional_laplacian, hilbert
from jaxmt.transforms import (
    analyze,
    basis_functions,
    evaluate,
    expand,
    indices,
    nodes,
    resize,
    synthesize,
    to_complex,
    to_real,
    weights,
)
