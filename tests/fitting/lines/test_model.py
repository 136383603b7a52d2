"""The model of a sum of lines, against differences of plain least squares, by both backends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import variant
from oracles import close, gaussian, lorentzian, random

import jaxmt
from jaxmt import FourierLaguerre, MalmquistTakenaka, MultiPole
from jaxmt.fitting.minimise.lines import model
from jaxmt.fitting.minimise.lines.functions import moved
from jaxmt.fitting.minimise.lines.table import tabulate
from jaxmt.fitting.prepare.polynomials import best_polynomials
from jaxmt.fitting.prepare.samples import Samples
from jaxmt.kernels.array_backends import JAX, NUMPY
from jaxmt.kernels.residues import Poles

X = np.random.default_rng(2).uniform(-15, 15, 300)
THREE = np.array([[-6, -4, 7], [0.4, 1, 2]])


@pytest.mark.parametrize(
    ("poles", "chained", "causal", "rows"),
    [
        (THREE, True, False, 2),
        (THREE, True, True, 1),
        (THREE, False, True, 2),
        (THREE[:, :1], True, False, 1),
        (np.array([[1], [2], [0.7]]), True, False, 1),
    ],
    ids=["chained", "causal", "plain", "one line", "alpha"],
)
def test_the_model_equals_that_of_a_projected_jacobian(poles, chained, causal, rows, rng):
    y, weights = random(rng, (rows, 300), not causal), rng.uniform(0.5, 1, 300)

    def matrix(step):
        center, width, *alpha = np.array(jax.tree.leaves(moved(Poles(*poles), step)))[..., None]
        lines = (1 - 1j * (X - center) / width) ** (-1 - sum(alpha) / 2)
        functions = np.vstack([lines, X**0, X, 1j * lines, *[1j * X**0, 1j * X][: 2 * causal]])
        return as_rows(functions)

    def as_rows(values):
        values = values * np.sqrt(weights)
        return np.hstack([values.real, values.imag]) if causal else values.real

    inverse = np.linalg.pinv(design := matrix(np.zeros(poles.size)))
    steps = 1e-6 * np.eye(poles.size)
    slopes = [as_rows(y) @ inverse @ (matrix(h) - matrix(-h)) / 2e-6 for h in steps]
    columns = np.array([as_rows(y), *slopes])
    columns = (columns - columns @ inverse @ design).reshape(len(columns), -1)
    exact = columns @ columns.T

    def ours(data, poles):
        free = Poles(*np.ones(poles.shape, bool))
        projector, _ = best_polynomials(*data.observations, 1, causal)
        table = tabulate(data._replace(background=projector), 1 if causal else None)
        settings = model.Settings(chained, free, free.center)
        return model.quadratic_model(table, settings, Poles(*poles))[:3]

    for run in (ours, jax.jit(ours)):
        parts = run(Samples(X, y, weights, None), poles)
        for part, value in zip(parts, [exact[0, 0], -exact[0, 1:], exact[1:, 1:]], strict=True):
            close(part, value, 1e-7 * abs(value).max())


@pytest.mark.parametrize("count", [2, 9, variant(70)])
def test_small_factorisations(count, rng):
    mixing = np.linalg.qr(rng.normal(size=(count, count)))[0] * np.geomspace(1, 1e-9, count)
    plain, scales = rng.normal(size=(2, count, 200)), np.geomspace(1e-6, 1e6, count)[:, None]
    for run, wrap in [(NUMPY, lambda f: f), (JAX, jax.jit)]:
        rows, gram = scales * (mixing @ plain), (scales * plain) @ (scales * plain).mT
        mixer, factor = wrap(run.orthonormaliser)(rows), wrap(run.inverse_cholesky)(gram)
        close((mixer @ rows) @ (mixer @ rows).mT - np.eye(count), 0, 1e-5)
        close(np.triu(mixer, 1), 0, 0)
        close(factor @ gram @ factor.mT - np.eye(count), 0, 1e-13)
        close(
            wrap(run.dots)([(plain, plain), (plain[:, :1], plain)])[1],
            plain[:, :1] @ plain.mT,
            1e-12,
        )


def three(x):
    return np.array([1, 0.5 - 0.2j, 0.2]) @ (
        1 / (1 - 1j * (x - THREE[0, :, None]) / THREE[1, :, None])
    )


RESPONSE = (1 + 1j * (X - 1) / 2) ** -1.4
POWER, PINNED = RESPONSE.real, np.append(1e20, np.ones(299))
JOBS = {
    "three lines": (MultiPole(6, [1j] * 3, real=True), three(X).real + 2, {"background": 1}),
    "alpha": (FourierLaguerre(2, real=True), POWER, {"learn": ("lam", "alpha")}),
    "alpha below the axis": (
        FourierLaguerre(2, 0.5, -1j, real=True),
        POWER + 1,
        {"learn": ("lam", "alpha"), "background": 0},
    ),
    "causal": (MultiPole(3, [-1j] * 3, causal=True), three(X).conj() + 1j, {"background": 0}),
    "a complex line": (
        FourierLaguerre(1),
        RESPONSE + 1j,
        {"learn": ("lam", "alpha"), "background": 0},
    ),
    "widths alone": (MultiPole(6, THREE[0] + 1j, real=True), three(X).real, {"learn": "scale"}),
    "pinned": (MalmquistTakenaka(2, real=True), lorentzian(X - 1), {"weights": PINNED}),
}


@pytest.mark.slow_except("alpha-True")
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", JOBS)
def test_both_backends_agree_with_each_other_and_with_the_general_fit(name, double, rng):
    basis, y, options = JOBS[name]
    y = y + 0.01 * random(rng, 300, basis.real)

    def numbers(result):
        errors = jaxmt.standard_error(result, lambda *both: both)
        values = [*jax.tree.leaves(result.basis), result.coeffs, result.predict(X)]
        return np.hstack(values), np.hstack(jax.tree.leaves(errors))

    def fit(y, **more):
        return jaxmt.fit(basis, X, y, errors=True, **options, **more)

    with jax.enable_x64(double):
        basis = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), basis)
        eager, others = fit(y), [jax.jit(fit)(y)]
        if double and name in ("alpha below the axis", "causal", "a complex line"):
            # An array as the penalty selects the general method, even if it is 0.
            others.append(fit(y, smoothing=np.zeros(())))
        for other in others:
            assert eager.converged and other.converged
            assert jax.tree.structure(other) == jax.tree.structure(eager)
            assert [*map(jax.typeof, jax.tree.leaves(other))] == [
                *map(jax.typeof, jax.tree.leaves(eager))
            ]
            (values, errors), (exact, exact_errors) = numbers(other), numbers(eager)
            close(values, exact, 1e-5 if double else 2e-3)
            close(errors, exact_errors, (1e-4 if double else 1e-2) * abs(exact_errors).max())
            np.testing.assert_allclose(other.loss, eager.loss, rtol=1e-5 if double else 1e-2)
    if name == "pinned":
        close([eager.predict(X[0]), others[0].predict(X[0])], y[0], 1e-12 if double else 1e-6)


@pytest.mark.slow
def test_both_methods_take_the_noise_of_real_data_from_their_real_part():
    def error(**options):
        basis = MalmquistTakenaka(1, lam=1 - 2j)
        with pytest.warns(jaxmt.AccuracyWarning, match="not independent noise"):
            result = jaxmt.fit(basis, X, POWER, learn=(), errors=True, **options)
        return jaxmt.standard_error(result, lambda fit: fit.coeffs)

    close(error(), error(smoothing=np.zeros(())), 1e-12)


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        seen.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax._src.monitoring._event_duration_secs_listeners.remove(listen)


@pytest.mark.parametrize("double", [True, False])
def test_an_eager_fit_of_lines_compiles_nothing(double, compilations):
    jax.clear_caches()
    with jax.enable_x64(double):
        basis, weights = MultiPole(6, [1j] * 3, real=True), np.linspace(1, 2, 300)
        result = jaxmt.fit(basis, X, three(X).real, weights=weights, background=1, errors=True)
        alpha = jaxmt.fit(FourierLaguerre(2, real=True), X, POWER, learn=("lam", "alpha"))
        table = jaxmt.from_samples(X, three(X).real, background=0, errors=True)
        response = jaxmt.fit(FourierLaguerre(1), X, RESPONSE, learn=("lam", "alpha"), errors=True)
        for fit in (result, alpha, table, response):
            assert fit.lines() and "half_width" in str(fit)
    assert not compilations
    close([result.basis.center, table.basis.center], [THREE[0]] * 2, 1e-4)
    close([alpha.basis.alpha, response.basis.alpha], 0.8, 1e-4)
    close(response.basis.lam, 1 - 2j, 1e-4)


def test_other_eager_fits_share_a_program_across_lengths(compilations):
    basis = jaxmt.Hermite(1, real=True)
    for points in (300, 299, 270):
        compilations.clear()
        x, y = X[:points], gaussian(X[:points] - 1)
        result = jaxmt.fit(basis, x, y)
        coeffs = jaxmt.least_squares(result.basis, x, y)
    assert not compilations
    close(result.basis.lam, 1 + 0.5**0.5 * 1j, 1e-8)
    close(coeffs, result.coeffs, 1e-14)


@pytest.mark.slow_except("False-*")
@pytest.mark.parametrize(("traced", "tolerance"), [(False, 1e-9), (True, 1e-4)])
def test_poles_may_merge(traced, tolerance):
    y = lorentzian(X - 1) ** 3

    def fit(y):
        return jaxmt.fit(MultiPole(6, [1j] * 3, real=True), X, y, steps=300)

    with jax.enable_x64(not traced):
        close((jax.jit(fit) if traced else fit)(y).predict(X), y, tolerance)


@pytest.mark.slow
def test_the_slope_in_a_weight_of_zero(rng):
    y = lorentzian(X) + 0.1 * rng.normal(size=300)

    def width(weight):
        weights = jnp.where(abs(X) < 0.2, weight, 1)
        return jaxmt.fit(MalmquistTakenaka(2, real=True), X, y, weights=weights).basis.scale

    with_slope = jax.jit(jax.value_and_grad(width))
    np.testing.assert_allclose(
        with_slope(0.0)[1], (with_slope(2e-3)[0] - with_slope(0.0)[0]) / 2e-3, rtol=0.02
    )
