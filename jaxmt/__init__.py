"""Functions on the whole real line, in JAX: no box and no periodic wrap."""

from jaxmt import old_names, tensor  # noqa: F401  (`tensor` registers the versions for tuples)
from jaxmt.approximation.adaptive import approximate
from jaxmt.arguments.accuracy import AccuracyWarning
from jaxmt.banded import Banded
from jaxmt.bases.basis import Basis
from jaxmt.bases.chromatic import Chromatic
from jaxmt.bases.fourier_laguerre import FourierLaguerre
from jaxmt.bases.hermite import Hermite
from jaxmt.bases.malmquist_takenaka import MalmquistTakenaka
from jaxmt.bases.multi_pole import MultiPole
from jaxmt.bases.paley_wiener import PaleyWiener
from jaxmt.calculus import (
    amplitudes,
    apply_symbol,
    cauchy,
    convolve,
    differentiate,
    differentiation_matrix,
    fourier,
    fractional_laplacian,
    frequencies,
    from_frequencies,
    from_spectrum,
    hilbert,
    integrate,
    maxima,
    multiply,
    pointwise,
    quantile,
    roots,
    to_frequencies,
)
from jaxmt.equations import Solution, States, eigenstates, solve
from jaxmt.evolution import evolve, schrodinger
from jaxmt.fitting import (
    Fit,
    fit,
    from_samples,
    from_unconstrained,
    least_squares,
    standard_error,
    to_unconstrained,
)
from jaxmt.plotting import plot, plot_coefficients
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
    truncation_error,
    weights,
)

__all__ = [
    "AccuracyWarning",
    "Banded",
    "Basis",
    "Chromatic",
    "Fit",
    "FourierLaguerre",
    "Hermite",
    "MalmquistTakenaka",
    "MultiPole",
    "PaleyWiener",
    "Solution",
    "States",
    "amplitudes",
    "analyze",
    "apply_symbol",
    "approximate",
    "basis_functions",
    "cauchy",
    "convolve",
    "differentiate",
    "differentiation_matrix",
    "eigenstates",
    "evaluate",
    "evolve",
    "expand",
    "fit",
    "fourier",
    "fractional_laplacian",
    "frequencies",
    "from_frequencies",
    "from_samples",
    "from_spectrum",
    "from_unconstrained",
    "hilbert",
    "indices",
    "integrate",
    "least_squares",
    "maxima",
    "multiply",
    "nodes",
    "plot",
    "plot_coefficients",
    "pointwise",
    "quantile",
    "resize",
    "roots",
    "schrodinger",
    "solve",
    "standard_error",
    "synthesize",
    "to_complex",
    "to_frequencies",
    "to_real",
    "to_unconstrained",
    "truncation_error",
    "weights",
]

old_names.install()
