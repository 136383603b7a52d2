"""Values, coefficients and calculus in several dimensions, against the operations on the line."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from marks import variant
from oracles import close, random
from planes import MIXED, X, Y, gaussian, largest_array, on_grid, plane, shape_of

import jaxmt
from jaxmt import AccuracyWarning, FourierLaguerre, Hermite, MalmquistTakenaka


def by_definition(bases, coeffs, points):
    """Σ c·φ(x)·φ(y)…, with every coordinate broadcast."""
    points = np.broadcast_arrays(*points)
    tables = [
        np.asarray(jaxmt.basis_functions(basis, np.resize(x, 64)))[: x.size]
        for basis, x in zip(bases, points, strict=True)
    ]
    pattern = "...ij,pi,pj->...p" if len(bases) == 2 else "...ijk,pi,pj,pk->...p"
    values = np.einsum(pattern, coeffs, *tables)
    return values.reshape(values.shape[:-1] + points[0].shape)


@pytest.mark.slow_except("real")
@pytest.mark.parametrize("name", MIXED)
def test_the_transforms_are_inverse_and_keep_the_norm(name, rng):
    bases = MIXED[name]()
    coeffs = random(rng, (2, *shape_of(bases)), bases[0].real)
    values = jaxmt.synthesize(bases, coeffs)
    close(values, jaxmt.evaluate(bases, coeffs, jaxmt.nodes(bases)), 1e-12)
    close(jaxmt.analyze(bases, values), coeffs, 1e-12)
    close((jaxmt.weights(bases) * abs(values) ** 2).sum(), (abs(coeffs) ** 2).sum(), 1e-10)


class TestAGaussian(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_values_derivatives_and_integral(self):
        @self.variant
        def run(bases):
            coeffs = jaxmt.expand(bases, lambda x, y: gaussian(x, y - 1))
            mixed = jaxmt.evaluate(bases, coeffs, (X, Y), order=(2, 1))
            projected = on_grid(bases, jaxmt.differentiate(bases, coeffs, (2, 1)))
            return on_grid(bases, coeffs), mixed, projected, jaxmt.integrate(bases, coeffs)

        values, mixed, projected, total = run(plane())
        close(values, gaussian(X, Y - 1), 1e-9)
        close([mixed, projected], [(4 * X * X - 2) * (2 - 2 * Y) * gaussian(X, Y - 1)] * 2, 1e-6)
        close(total, math.pi, 1e-8)


def test_single_precision(single):
    bases = plane()
    coeffs = jaxmt.expand(bases, lambda x, y: 1 / (1 + x * x + y * y) ** 2)
    assert coeffs.dtype == np.float32
    close(on_grid(bases, coeffs), 1 / (1 + X * X + Y * Y) ** 2, 5e-6)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(["real", "space"]), st.data())
def test_points_of_any_shapes_that_broadcast(name, data):
    bases, rng = MIXED[name](), np.random.default_rng(0)
    shapes = hnp.mutually_broadcastable_shapes(num_shapes=len(bases), max_dims=3, max_side=4)
    points = [3 * rng.normal(size=shape) for shape in data.draw(shapes).input_shapes]
    coeffs = rng.normal(size=(2, *shape_of(bases)))
    close(jaxmt.evaluate(bases, coeffs, tuple(points)), by_definition(bases, coeffs, points), 1e-12)


@pytest.mark.slow_except("scattered")
@pytest.mark.parametrize(
    "shapes",
    [[(5,), (5,), (5,)], [(4,), (3, 1, 1), (2, 1)], [(5, 1), (3,), (5, 1)], [(0,), (0,), ()]],
    ids=["scattered", "a grid in another order", "columns", "none"],
)
def test_points_in_space(shapes, rng):
    bases = plane(4, 1j, dimensions=3)
    points, coeffs = tuple(map(rng.normal, [0] * 3, [2] * 3, shapes)), rng.normal(size=(4, 4, 4))
    expected = by_definition(bases, coeffs, points) if points[0].size else np.zeros(0)
    values = jaxmt.evaluate(bases, coeffs, points)
    assert values.shape == expected.shape
    close(values, expected, 1e-12)


def test_a_grid_costs_no_more_than_its_values_and_scattered_points_come_in_chunks():
    def run(x, y):
        return jaxmt.evaluate(plane(), jnp.ones((64, 64)), (x, y))

    assert largest_array(run, np.zeros((1000, 1)), np.zeros(1000)) <= 1000**2
    assert largest_array(run, np.zeros(10**6), np.zeros(10**6)) <= 3 * 10**6


def test_axis_names_the_axes_of_the_bases(rng):
    bases = MIXED["real"]()
    coeffs = rng.normal(size=(3, 7, 6))
    moved = coeffs.transpose(2, 0, 1)
    for operation in (jaxmt.analyze, jaxmt.to_frequencies):
        close(
            operation(bases, moved, axis=(2, 0)), operation(bases, coeffs).transpose(2, 0, 1), 1e-13
        )
    values = jaxmt.evaluate(bases, moved, (X, Y), axis=(-1, 0))
    close(values, on_grid(bases, coeffs).transpose(1, 2, 0), 1e-13)


@pytest.mark.parametrize("name", ["real", variant("space")])
def test_other_sizes_and_forms_keep_the_function(name, rng):
    bases = MIXED[name]()
    coeffs, points = rng.normal(size=shape_of(bases)), tuple(rng.normal(size=(len(bases), 5)))
    expected = by_definition(bases, coeffs, points)
    larger = tuple(2 * basis.size for basis in bases)
    for other, changed in (jaxmt.resize(bases, coeffs, larger), jaxmt.to_complex(bases, coeffs)):
        close(by_definition(other, changed, points), expected, 1e-12)


def test_each_basis_has_its_own_free_parameters():
    bases = MIXED["complex"]()
    params = jaxmt.to_unconstrained(bases)
    assert ["alpha" in each for each in params] == [False, True]
    first, second = jaxmt.from_unconstrained(bases, (params[0], {"scale": 0.0}))
    close([first.lam, second.lam, second.alpha], [1 - 1j, 1j, 0.5], 1e-12)


def test_the_truncation_error_is_that_of_the_worst_axis():
    bases = plane(32, 2j)
    line = jaxmt.expand(bases[0], lambda x: jnp.exp(-((x - 3) ** 2)))
    other = jaxmt.expand(bases[0], gaussian)
    both = np.stack([np.outer(line, other), np.outer(other, line)])
    close(jaxmt.truncation_error(bases, both), jaxmt.truncation_error(bases[0], line), 1e-14)


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("real", [True, False])
def test_products(real):
    bases = plane(real=real)
    u = jaxmt.expand(bases, lambda x, y: gaussian(x / 2, y / 2))
    close(on_grid(bases, jaxmt.multiply(bases, u, u)), gaussian(X / 2, Y / 2) ** 2, 1e-7)
    scaled = jaxmt.pointwise(bases, lambda x, y, u: jnp.cos(x - y) * u, u)
    close(on_grid(bases, scaled), jnp.cos(X - Y) * gaussian(X / 2, Y / 2), 1e-6)


@pytest.mark.slow
def test_a_product_is_projected_exactly_and_a_loss_is_reported(rng):
    bases = plane(6, 1j)
    a, b = rng.normal(size=(2, 6, 6))
    wide, padded = jaxmt.resize(bases, np.stack([a, b]), (16, 16))
    whole = jaxmt.analyze(wide, jaxmt.synthesize(wide, padded).prod(0))
    close(jax.jit(jaxmt.multiply)(bases, a, b), jaxmt.resize(wide, whole, (6, 6))[1], 1e-12)
    with pytest.warns(AccuracyWarning, match="`multiply` loses"):
        jaxmt.multiply(bases, a, b)
    with pytest.warns(AccuracyWarning, match="`pointwise` does not decay"):
        jaxmt.pointwise(plane(), lambda x, y, u: 1 + u, jaxmt.expand(plane(), gaussian))


def test_a_function_that_does_not_decay_along_one_axis_warns():
    with pytest.warns(AccuracyWarning, match="does not decay along y"):
        jaxmt.expand(plane(), lambda x, y: gaussian(x))


@pytest.mark.slow
def test_integrals_in_other_families_and_those_that_diverge():
    bases = Hermite(40, 1j, real=True), FourierLaguerre(64, 0.0, 4j, real=True)
    close(jaxmt.integrate(bases, jaxmt.expand(bases, gaussian)), math.pi, 1e-7)
    square = jaxmt.expand(plane(), lambda x, y: 1 / (4 + x * x + y * y) ** 2)
    close(jaxmt.integrate(plane(), square), math.pi / 4, 1e-4)
    with pytest.warns(AccuracyWarning, match="1/r²"):
        jaxmt.integrate(plane(), jaxmt.expand(plane(), lambda x, y: 1 / (1 + x * x + y * y)))
    massless = (FourierLaguerre(64, 1.0, 4j, real=True),) * 2
    with pytest.warns(AccuracyWarning, match="only at α = 0"):
        jaxmt.integrate(massless, jaxmt.expand(massless, gaussian))


@pytest.mark.slow_except("real")
@pytest.mark.parametrize("name", MIXED)
def test_frequencies_diagonalise_each_derivative(name, rng):
    bases = MIXED[name]()
    coeffs = random(rng, shape_of(bases), bases[0].real)
    amplitudes, grid = jaxmt.to_frequencies(bases, coeffs), jaxmt.frequencies(bases)
    *leading, last = shape_of(bases)
    assert amplitudes.shape == (*leading, (last + 1) // 2 if bases[0].real else last)
    close((abs(amplitudes) ** 2).sum(), (abs(coeffs) ** 2).sum(), 1e-11)
    for k, xi in enumerate(grid):
        assert (np.diff(np.ravel(xi)) > 0).all()
        slope = jaxmt.differentiate(bases[k], coeffs, axis=k)
        close(jaxmt.from_frequencies(bases, 1j * xi * amplitudes), slope, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("real", [True, False])
def test_an_amplitude_is_a_positive_multiple_of_the_spectrum(real, rng):
    bases = MalmquistTakenaka(6, -2j, real=real), MalmquistTakenaka(8, 1j, real=real)
    coeffs = random(rng, (6, 8), real)
    xi, eta = map(np.ravel, jaxmt.frequencies(bases))
    rows, columns = (
        jaxmt.fourier(b, np.eye(b.size), k) for b, k in zip(bases, (xi, eta), strict=True)
    )
    close(np.angle(jaxmt.to_frequencies(bases, coeffs) / (rows.T @ coeffs @ columns)), 0, 1e-10)


def test_a_symbol_with_a_batch():
    bases, times = plane(), np.array([0.1, 0.3])[:, None, None]
    start = jaxmt.expand(bases, gaussian)
    blurred = jaxmt.apply_symbol(bases, start, lambda xi, eta: jnp.exp(-times * (xi**2 + eta**2)))
    spread = np.sqrt(1 + 4 * times)
    close(on_grid(bases, blurred), gaussian(X / spread, Y / spread) / spread**2, 1e-8)


@pytest.mark.slow_except("Poisson")
@pytest.mark.parametrize(
    "symbol",
    [lambda xi, eta: 1 / (xi**2 + eta**2), lambda xi, eta: jnp.exp(30j * eta)],
    ids=["Poisson", "a long shift"],
)
def test_a_result_that_the_bases_cannot_hold_warns(symbol):
    with pytest.warns(AccuracyWarning, match="`apply_symbol` is not resolved"):
        jaxmt.apply_symbol(plane(), jaxmt.expand(plane(), gaussian), symbol)


@pytest.mark.slow
def test_ten_times_the_size_and_far_from_unit_scale(single):
    bases = MalmquistTakenaka(640, 3e6 + 4e5j, real=True), MalmquistTakenaka(640, 4e-7j, real=True)
    coeffs = jaxmt.expand(bases, lambda x, y: 1e-12 * gaussian((x - 3e6) / 1e5, y / 1e-7))
    shifted = jaxmt.apply_symbol(bases, coeffs, lambda xi, eta: jnp.exp(-1e-7j * eta))
    values = jaxmt.evaluate(bases, shifted, (3e6 + 1e5 * X, 1e-7 * Y))
    close(1e12 * values, gaussian(X, Y - 1), 5e-5)


def test_a_heat_map():
    bases = plane()
    ax = jaxmt.plot(bases, jaxmt.expand(bases, lambda x, y: gaussian(x - 2, y / 2)))
    (mesh,) = ax.collections
    corners, values = mesh.get_coordinates(), mesh.get_array()
    peak = corners[np.unravel_index(values.argmax(), values.shape)]
    close([*peak, values.max()], [2, 0, 1], 0.05)
    assert np.ptp(ax.get_ylim()) > 1.8 * np.ptp(ax.get_xlim())
