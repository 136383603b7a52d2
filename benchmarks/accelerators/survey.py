"""Every public operation that can be traced, and its gradient, at a moderate size."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmt
from benchmarks.accelerators.compilers import measure
from benchmarks.accelerators.jobs import array, screened_poisson
from benchmarks.harness import header, row

ROWS, SIZE, POINTS = 256, 128, 512

BASES = {
    "MT": lambda: jaxmt.MalmquistTakenaka(SIZE, 2j, real=True),
    "complex MT": lambda: jaxmt.MalmquistTakenaka(SIZE, 2j, omega=0.5),
    "FL": lambda: jaxmt.FourierLaguerre(SIZE, 0.5, 2j, real=True),
    "Hermite": lambda: jaxmt.Hermite(SIZE, 2j, real=True),
    "4 poles": lambda: jaxmt.MultiPole(SIZE, np.arange(4) + 1j, real=True),
    "Paley–Wiener": lambda: jaxmt.PaleyWiener(16, jnp.ones_like, (-1, 1)),
    "chromatic": lambda: jaxmt.Chromatic(16, jnp.ones_like, (-1, 1)),
}


def line(basis):
    return basis.replace(size=2 * basis.bandwidth)


def fit_with_errors(basis, c, x, y):
    result = jaxmt.fit(line(basis), x, y[0], background=1, errors=True)
    return result.predict(x), jaxmt.standard_error(result, lambda basis, coeffs: coeffs)


def steady(basis, c, x, y):
    return jaxmt.solve(basis, lambda x, u, ux, uxx: uxx - u - u**3 + c[0, 0] / (1 + x * x)).coeffs


def evolve(basis, c, x, y):
    def nonlinear(t, u):
        return jaxmt.pointwise(basis, lambda x, u: u * u, u)

    return jaxmt.evolve(basis, c, [0, 1], symbol=lambda xi: -xi * xi, nonlinear=nonlinear, dt=0.25)


def schrodinger(basis, c, x, y):
    return jaxmt.schrodinger(basis, c, [0, 1], potential=lambda t, x: jnp.exp(-x * x), dt=0.25)


def spectral_layer(basis, c, x, y):
    amplitudes = jaxmt.to_frequencies(basis, c)
    return jaxmt.from_frequencies(basis, amplitudes * jnp.exp(1j * jaxmt.frequencies(basis)))


def gaussians(c):
    return lambda x: c[:, :1] * jnp.exp(-x * x)


# Each takes a basis, rows of coefficients, points and rows of data. Then come its bases.
OPERATIONS = {
    "nodes, weights": (lambda b, c, x, y: (jaxmt.nodes(b), jaxmt.weights(b)), "FL", "4 poles"),
    "expand, analyze": (lambda b, c, x, y: jaxmt.expand(b, gaussians(c)), *BASES),
    "synthesize": (lambda b, c, x, y: jaxmt.synthesize(b, c), "MT", "FL", "4 poles"),
    "basis_functions": (lambda b, c, x, y: jaxmt.basis_functions(b, x), "MT", "FL", "Hermite"),
    "evaluate": (lambda b, c, x, y: jaxmt.evaluate(b, c, x), *BASES),
    "evaluate by FFT": (lambda b, c, x, y: jaxmt.evaluate(b, c, x, method="fft"), "MT"),
    "resize": (lambda b, c, x, y: jaxmt.resize(b, c, 2 * SIZE)[1], "MT"),
    "to_complex": (lambda b, c, x, y: jaxmt.to_complex(b, c)[1], "MT"),
    "to_real": (lambda b, c, x, y: jaxmt.to_real(b.replace(omega=None), c)[1], "complex MT"),
    "truncation_error": (lambda b, c, x, y: jaxmt.truncation_error(b, c), "MT"),
    "differentiate": (lambda b, c, x, y: jaxmt.differentiate(b, c), "MT", "complex MT", "4 poles"),
    "Banded @": (lambda b, c, x, y: jaxmt.differentiation_matrix(b) @ c, "MT"),
    "Banded.solve": (lambda b, c, x, y: screened_poisson(b, c), "MT", "complex MT"),
    "multiply": (lambda b, c, x, y: jaxmt.multiply(b, c, c), "MT", "4 poles"),
    "pointwise": (lambda b, c, x, y: jaxmt.pointwise(b, lambda x, u: u * u, c), "MT", "FL"),
    "integrate": (
        lambda b, c, x, y: jaxmt.integrate(b, c, 0.0, x),
        "MT",
        "FL",
        "Hermite",
        "4 poles",
    ),
    "hilbert": (lambda b, c, x, y: jaxmt.hilbert(b, c), "MT"),
    "cauchy": (lambda b, c, x, y: jaxmt.cauchy(b, c, x + 1j), "MT", "FL", "4 poles"),
    "fourier": (lambda b, c, x, y: jaxmt.fourier(b, c, x), "FL", "Hermite", "4 poles"),
    "fractional_laplacian": (lambda b, c, x, y: jaxmt.fractional_laplacian(b, c, x[0])[1], "FL"),
    "from_spectrum": (
        lambda b, c, x, y: jaxmt.from_spectrum(b, gaussians(c)),
        "FL",
        "Hermite",
        "4 poles",
    ),
    "frequencies": (spectral_layer, "MT", "complex MT", "FL", "Hermite", "4 poles"),
    "convolve": (lambda b, c, x, y: jaxmt.convolve(b, c, b, c)[1], "FL"),
    "apply_symbol": (lambda b, c, x, y: jaxmt.apply_symbol(b, c, lambda xi: -xi * xi), "MT", "FL"),
    "amplitudes": (lambda b, c, x, y: jaxmt.amplitudes(line(b), c[:, :8]), "4 poles"),
    "roots": (lambda b, c, x, y: jaxmt.roots(b, c, 4), "MT"),
    "maxima": (lambda b, c, x, y: jaxmt.maxima(b, c), "MT"),
    "quantile": (lambda b, c, x, y: jaxmt.quantile(b, c, jax.nn.sigmoid(x[:8])), "MT"),
    "unconstrained": (
        lambda b, c, x, y: jaxmt.from_unconstrained(b, jaxmt.to_unconstrained(b)),
        "FL",
    ),
    "least_squares": (lambda b, c, x, y: jaxmt.least_squares(b, x, y), "MT", "Hermite"),
    "least_squares, auto": (
        lambda b, c, x, y: jaxmt.least_squares(b, x, y[0], smoothing="auto"),
        "MT",
    ),
    "fit": (lambda b, c, x, y: jaxmt.fit(b.replace(size=16), x, y[0])[:2], "MT"),
    "fit of lines, standard_error": (fit_with_errors, "4 poles"),
    "eigenstates": (lambda b, c, x, y: jaxmt.eigenstates(b, lambda x: x * x, 4)[:2], "MT"),
    "solve": (steady, "MT"),
    "evolve": (evolve, "MT"),
    "schrodinger": (schrodinger, "MT"),
}


def trap(bases, c):
    return jaxmt.eigenstates(bases, lambda *r: sum(x * x for x in r), 4)[:2]


def steady_field(bases, c):
    def equation(*args):
        x, y, *_, u, _, hess = args
        return hess[0][0] + hess[1][1] - u - u**3 + c.mean() / (1 + x * x + y * y) ** 2

    return jaxmt.solve(bases, equation).coeffs


def spreading(*xi):
    return -sum(k * k for k in xi)


def evolve_field(bases, c):
    def nonlinear(t, u):
        return jaxmt.multiply(bases, u, u)

    return jaxmt.evolve(bases, c, [0, 1], symbol=spreading, nonlinear=nonlinear, dt=0.25)


def scattered(bases, c):
    return (c.ravel()[:POINTS],) * len(bases)


def fit_field(bases, c):
    small = tuple(basis.replace(size=6) for basis in bases)
    return jaxmt.least_squares(small, scattered(bases, c), c.ravel()[-POINTS:], smoothing="auto")


# Each takes a tuple of bases and a field of coefficients.
IN_SEVERAL_DIMENSIONS = {
    "analyze, synthesize": lambda b, c: jaxmt.synthesize(b, jaxmt.analyze(b, c) ** 2),
    "evaluate": lambda b, c: jaxmt.evaluate(b, c, scattered(b, c)),
    "differentiate, integrate": lambda b, c: jaxmt.integrate(
        b, jaxmt.differentiate(b, c, (1,) * len(b))
    ),
    "pointwise": lambda b, c: jaxmt.pointwise(b, lambda *args: jnp.tanh(args[-1]), c),
    "frequencies": lambda b, c: jaxmt.from_frequencies(b, jaxmt.to_frequencies(b, c) ** 2),
    "apply_symbol": lambda b, c: jaxmt.apply_symbol(b, c, spreading),
    "least_squares": fit_field,
    "eigenstates": trap,
    "solve": steady_field,
    "evolve": evolve_field,
    "schrodinger": lambda b, c: jaxmt.schrodinger(
        b, c, [0, 1], potential=lambda t, *r: jnp.exp(spreading(*r)), dt=0.25
    ),
}


def with_gradient(operation):
    """Its results, and their pull-back to the basis and to every array."""

    def run(*args):
        results, pull_back = jax.vjp(operation, *args)
        return results, pull_back(results)

    return run


def jobs():
    """For each case: its name, the operation and its arguments."""
    for name, (operation, *families) in OPERATIONS.items():
        for family in families:
            basis = BASES[family]()
            coeffs = array(ROWS, basis.size, dtype=np.float32 if basis.real else np.complex64)
            yield f"{name}; {family}", operation, basis, coeffs, array(POINTS), array(ROWS, POINTS)
    for name, operation in IN_SEVERAL_DIMENSIONS.items():
        for label, shape in {"the plane": (128, 128), "space": (32, 32, 32)}.items():
            bases = tuple(BASES["MT"]().replace(size=size) for size in shape)
            yield f"{name}; {label}", operation, bases, array(*shape)


def report(platform, selected):
    """Print a row for each case, and return those that do not compile."""
    header("operation", "cost", "host waits", "temporary MB", "CPU s to compile", "library calls")
    faults = []
    for name, operation, *args in jobs():
        if not selected(name):
            continue
        try:
            found = measure(platform, with_gradient(operation), *args)
        except Exception as error:  # the other rows still say something
            faults.append(f"{name} does not compile: {error!r:.300}")
            continue
        memory = found.temporary / 1e6
        row(name, found.cost, found.waits, memory, found.compile_seconds, found.library_text)
    return faults
