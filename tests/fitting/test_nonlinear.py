import jax
import numpy as np
import optax
import pytest
from marks import variant
from oracles import close, gaussian, lorentzian

import jaxmt
from jaxmt import FourierLaguerre, MalmquistTakenaka

X = np.random.default_rng(1).uniform(-15, 15, 600)
LINE = MalmquistTakenaka(2, real=True)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-7), (1e-3, 2e-2)])
@pytest.mark.parametrize("alpha", [-0.7, 0, 0.5, 2, 3.5, 5])
def test_recovers_alpha_and_lam(alpha, noise, tolerance, rng):
    y = ((1 - 1j * (X - 0.7) / 1.6) ** (-1 - alpha / 2)).real + noise * rng.normal(size=600)
    result = jaxmt.fit(FourierLaguerre(2, 0.0, 1j, real=True), X, y, learn=("lam", "alpha"))
    close([result.basis.alpha, result.basis.lam], [alpha, 0.7 + 1.6j], tolerance)
    assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize("real", [True, False])
def test_beats_the_default_lam_a_thousandfold(real):
    basis = MalmquistTakenaka(32, real=real)
    for center in (3.0, -4.0):
        y = gaussian(X - center)
        result = jaxmt.fit(basis, X, y)
        before = jaxmt.evaluate(basis, jax.jit(jaxmt.least_squares)(basis, X, y), X) - y
        after = jaxmt.evaluate(result.basis, result.coeffs, X) - y
        assert abs(after).max() < 1e-3 * abs(before).max()
        np.testing.assert_allclose(result.loss, (abs(after) ** 2).sum(), rtol=1e-6)
        assert result.converged


@pytest.mark.slow
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-9), (False, 1e-3)])
@pytest.mark.parametrize(("center", "width", "height"), [(1580, 2, 1e6), (3e-14, 1e-14, 1e-12)])
def test_works_in_the_users_units(center, width, height, double, tolerance):
    with jax.enable_x64(double):
        result = jaxmt.fit(
            MalmquistTakenaka(2, real=True), center + width * X, height * lorentzian(X)
        )
    close(np.asarray(result.basis.lam) / width, center / width + 1j, tolerance)
    assert result.converged


def test_each_spectrum_gets_its_own_lam(rng):
    lam = rng.uniform(-3, 3, 1000) + 1j * rng.uniform(0.5, 3, 1000)
    y = lorentzian((X - lam.real[:, None]) / lam.imag[:, None])
    y[7, 0] = np.nan
    result = jax.jit(jax.vmap(lambda y: jaxmt.fit(LINE, X, y)))(y)
    assert list(np.flatnonzero(~result.converged)) == [7]
    assert np.isnan(result.coeffs[7]).all() and np.isnan(result.loss[7])
    close(np.delete(result.basis.lam, 7), np.delete(lam, 7), 1e-9)


@pytest.mark.slow
def test_learns_only_what_is_named_from_rows_with_their_own_weights():
    y = np.outer([1, 2j], np.exp(0.3j * X) * gaussian((X - 1) / np.sqrt(8)))
    weights = np.ones(y.shape)
    y[0, :50], weights[0, :50] = np.nan, 0
    basis = jaxmt.Hermite(1, 1 - 1j, omega=0.0)
    result = jaxmt.fit(basis, X, y, learn=("scale", "omega"), weights=weights)
    assert result.basis.center == 1
    close([result.basis.scale, result.basis.omega], [-2, 0.3], 1e-9)


@pytest.mark.slow
def test_learns_delta():
    y = np.exp(0.6j * np.arctan(X)) / (1 - 1j * X)
    result = jaxmt.fit(MalmquistTakenaka(1, 1j, delta=0.0), X, y, learn="delta", smoothing=1e-12)
    close(result.basis.delta, 0.3, 1e-8)


def test_converged_is_honest_and_the_result_is_never_worse(rng):
    start = LINE.replace(lam=1 + 2j)
    early = jax.jit(lambda y: jaxmt.fit(start, X, y, steps=1))
    assert not early(gaussian(X)).converged
    for y in rng.normal(size=(5, 600)):
        given = np.linalg.lstsq(jaxmt.basis_functions(start, X), y)[1]
        assert early(y).loss <= given * (1 + 1e-12)
    assert not early(0 * X).converged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "works"),
    [(optax.adam(0.05), True), (optax.lbfgs(), True), (optax.sgd(1e6), False)],
)
def test_optax_optimisers(optimizer, works, rng, capsys):
    y = lorentzian((X - 1) / 2) + 1e-3 * rng.normal(size=600)
    result = jaxmt.fit(LINE, X, y, optimizer=optimizer, steps=300, progress=True)
    assert result.converged == works
    close(result.basis.lam, 1 + 2j, 5e-3 if works else 0.3)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


def test_derivatives_are_those_of_the_minimum(rng):
    y, direction = gaussian(X / 2), rng.normal(size=600)

    def along(h):
        result = jaxmt.fit(LINE, X, y + h * direction)
        return result.basis.scale + result.basis.center + result.coeffs[0]

    with_slope = jax.jit(jax.value_and_grad(along))
    difference = (with_slope(1e-3)[0] - with_slope(-1e-3)[0]) / 2e-3
    np.testing.assert_allclose(with_slope(0.0)[1], difference, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("basis", "learn"),
    [
        (FourierLaguerre(2, 0.5, real=True), "lam"),
        variant(MalmquistTakenaka(2, omega=0.1), "lam"),
        variant(MalmquistTakenaka(2, 0.1 + 1j, real=True), "scale"),
    ],
    ids=["alpha", "omega", "center"],
)
def test_gradient_of_a_batch_that_shares_a_leaf_it_does_not_learn(basis, learn, rng):
    y, direction = gaussian(X / np.array([[1], [2]])), rng.normal(size=(2, 600))
    shared = next(name for name in reversed(basis.leaves) if name != "scale")

    def along(h):
        start = basis.replace(**{shared: basis.leaves[shared] + h})
        result = jax.vmap(lambda y: jaxmt.fit(start, X, y, learn=learn))(y + h * direction)
        return result.basis.scale.sum() + result.coeffs.real.sum()

    with_slope = jax.jit(jax.value_and_grad(along))
    difference = (with_slope(1e-3)[0] - with_slope(-1e-3)[0]) / 2e-3
    np.testing.assert_allclose(with_slope(0.0)[1], difference, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": ("alpha",)}, "may name 'lam' or"),
        ({"learn": ("omega",)}, "omega=0.0"),
        ({"optimizer": optax.adam}, "optax.adam"),
        ({"optimizer": optax.lookahead(optax.sgd(0.1), 2, 0.5)}, "must work on one array"),
        ({"optimizer": optax.contrib.sophia(0.1)}, "must work on one array"),
        ({"steps": -1}, "`steps`"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxmt.fit(LINE, X, X, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), [(1e-15, 1), (1, 1e20), variant(1e15, 1e-20)])
def test_extreme_units_in_single_precision(width, height, rng, single):
    y = (lorentzian((X - 1) / 2) + 1e-2 * rng.normal(size=600)).astype(np.float32)

    @jax.jit
    def run(width, height):
        def scale(y):
            result = jaxmt.fit(LINE.replace(scale=width), width * X.astype("f"), height * y)
            return result.basis.scale / width, result.converged

        return jax.value_and_grad(scale, has_aux=True)(y)

    ((scale, converged), slopes), ((usual, _), exact) = run(width, height), run(1.0, 1.0)
    assert converged
    close(scale, usual, 1e-4)
    close(slopes, exact, 1e-3 * abs(exact).max())


@pytest.mark.slow
def test_one_huge_weight_pins_a_point_and_keeps_the_rest(single):
    weights = np.append(1e12, np.ones(599))
    result = jaxmt.fit(LINE, X, lorentzian((X - 1) / 2), weights=weights)
    close(result.basis.lam, 1 + 2j, 1e-3)
    assert result.converged
