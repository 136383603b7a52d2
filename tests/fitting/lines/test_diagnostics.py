"""A fit is right, or it says that it is not. Good input stays quiet, since warnings are errors."""

import jax
import numpy as np
import pytest
from marks import variant
from oracles import close, gaussian, random
from scipy.special import voigt_profile

import jaxmt
from jaxmt import AccuracyWarning, MultiPole
from jaxmt.fitting.report.residuals import PLAINLY_NOT_NOISE, structure

ONE, TWO = MultiPole(2, [1j], real=True), MultiPole(4, [1j, 1j], real=True)
MT = jaxmt.MalmquistTakenaka(128, 3j, real=True)
backends = pytest.mark.parametrize("wrap", [lambda f: f, variant(jax.jit)], ids=["host", "traced"])


def line(x, center=0.0, width=1.0):
    return 1 / (1 + ((x - center) / width) ** 2)


def area(result):
    return result.lines()["area"].sum()


def test_noise_of_any_profile_has_no_structure_and_a_slow_wave_has(rng):
    for points in (20, 300, 5000):
        levels = 1 + 100 * line(np.linspace(-9, 9, points))
        assert (
            max(structure(levels * rng.normal(size=points)) for _ in range(100)) < PLAINLY_NOT_NOISE
        )
    assert (
        structure(1e-200 * (rng.normal(size=5000) + 0.3 * np.sin(np.arange(5000) / 90)))
        > PLAINLY_NOT_NOISE
    )


@pytest.mark.parametrize(("count", "points"), [(20, 400), variant(45, 900)])
def test_a_band_of_equal_lines(count, points, rng):
    x = np.linspace(-3, count + 2, points)
    y = sum(line(x, k, 0.1) for k in range(count)) + 1e-3 * rng.normal(size=points)
    result = jaxmt.from_samples(x, y)
    close(result.basis.lam, np.arange(count) + 0.1j, 1e-3)
    close(area(result) / count, np.pi / 10, 1e-3)
    with pytest.warns(AccuracyWarning, match="not noise.*max_poles"):
        jaxmt.from_samples(x, y, max_poles=5)


def test_no_line_is_invented_where_the_noise_is_largest(rng):
    x = np.linspace(-10, 10, 300)
    tables = rng.poisson(2 + 4000 * line(x, 0, 0.5), (12, 300))
    results = [jaxmt.from_samples(x, y, background=0) for y in tables]
    assert sum(result.basis.pole_count for result in results) <= 13
    close([result.lines()["height"].sum() for result in results], 4000, 150)


def test_a_line_that_is_its_own_mirror_image():
    x = np.linspace(0, 10, 101)
    result = jaxmt.from_samples(x, line(x), parity="even")
    close(result.predict(x - 5), line(x - 5), 1e-7)


def test_a_response_that_is_nearly_causal_is_fitted_with_a_warning(rng):
    w = np.linspace(0.5, 6, 120)
    chi = 10 / (9 - w**2 - 0.5j * w)
    with pytest.warns(AccuracyWarning, match="not quite causal"):
        result = jaxmt.from_samples(
            w, chi + 0.08 * chi.conj() + 0.01 * random(rng, 120), causal=True, max_poles=4
        )
    close(result.predict(w), chi, 0.08 * abs(chi).max())


@backends
def test_the_units_of_x_do_not_matter_beside_a_background(wrap, rng, single):
    x = np.linspace(1000, 1100, 400)
    y = 0.2 + line(x, 1030, 3) + 0.5 * line(x, 1042, 5) + 0.01 * rng.normal(size=400)
    widths = wrap(lambda x: jaxmt.fit(TWO, x, y, background=1).basis.scale)
    for unit in (1e-9, 1e-12, 1e12):
        close(widths(x * unit) / unit, widths(x), 1e-3)
    close(widths(x), [3, 5], 0.15)


@backends
@pytest.mark.parametrize("more", [{}, variant({"smoothing": 1e-9})], ids=["lines", "general"])
def test_held_widths_find_their_own_peaks(wrap, more, rng):
    x = np.linspace(132, 146, 300)
    y = 0.5 + 5 * line(x, 137.5, 0.4) + 3.75 * line(x, 141.9, 0.3) + 0.02 * rng.normal(size=300)
    fit = wrap(lambda basis: jaxmt.fit(basis, x, y, learn=("center",), background=0, **more))
    for widths, centers in [([0.3, 0.4], [141.9, 137.5]), ([0.4, 0.3], [137.5, 141.9])]:
        result = fit(MultiPole(4, 1j * np.array(widths), real=True))
        close(result.basis.center, centers, 0.01)
        close(result.basis.scale, widths, 0)


def test_lines_keep_the_order_of_a_start_that_is_near_them(rng):
    x, lam = np.linspace(0, 50, 500), np.array([30 + 1j, 10 + 0.5j, 40 + 2j, 20 + 0.7j])
    y = sum(line(x, pole.real, pole.imag) for pole in lam) + 0.01 * rng.normal(size=500)
    for start, learn, order in [
        (lam + 0.8 + 0.5j, "lam", lam),
        (1j * lam.imag, "center", lam),
        (lam.real + 9j, "scale", lam),
        (1e3 + lam, "lam", np.sort(lam)),
    ]:
        close(jaxmt.fit(MultiPole(8, start, real=True), x, y, learn=learn).basis.lam, order, 0.05)


def spiked(rng):
    x = np.linspace(480, 560, 300)
    return x, 0.2 + line(x, 520, 3) + 0.01 * rng.normal(size=300) + 10 * (np.arange(300) == 50)


@pytest.mark.parametrize(
    "fit",
    [
        lambda *data, **more: jaxmt.fit(ONE.replace(lam=[520 + 3j]), *data, **more),
        jaxmt.from_samples,
        variant(lambda *data, **more: jaxmt.fit(jaxmt.MalmquistTakenaka(2), *data, **more)),
    ],
    ids=["fit", "from_samples", "general"],
)
def test_a_spike_is_named(fit, rng):
    x, y = spiked(rng)
    with pytest.warns(AccuracyWarning, match=r"point 50, at x = 493\.37.*weight 0"):
        assert not fit(x, y, background=0).converged
    result = fit(x, y, weights=np.arange(300) != 50, background=0)
    close(result.basis.lam, 520 + 3j, 0.1)
    assert result.converged


def test_a_spike_that_shrinks_to_the_rounding_of_x_is_named_too(single, rng):
    x = np.linspace(-5, 5, 200)
    y = line(x) + 0.01 * rng.normal(size=200) + (np.arange(200) == 170)
    start = jaxmt.MultiPole(4, [1j, x[170] + 0.01j], real=True)
    with pytest.warns(AccuracyWarning, match="point 170,") as caught:
        result = jaxmt.fit(start, x, y)
    assert result.basis.scale.min() < 1e-5 and len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("basis", [ONE, variant(jaxmt.Hermite(1))], ids=["lines", "general"])
def test_spikes_and_blank_rows_of_a_batch_do_not_converge(basis, rng, single):
    x, y = spiked(rng)
    rows = [np.minimum(y, 0.2 + line(x, 520, 3) + 0.02), y, 0 * x, 0 * x + 1e4 / 7, x / 7]
    result = jax.vmap(lambda y: jaxmt.fit(basis, x, y, background=1))(np.array(rows))
    assert list(result.converged) == [True, False, False, False, False]


@pytest.mark.parametrize("double", [True, False])
def test_data_that_are_all_background_do_not_converge(double):
    x = np.linspace(480, 560, 300)
    with jax.enable_x64(double):
        for y in (0 * x, 0 * x + 0.3, x / 7):
            result = jaxmt.fit(ONE, x, y, background=1)
            assert not result.converged
            close(result.background.coeffs, [y.mean(), np.ptp(y) / 2], 1e-4)


def test_an_offset_at_the_level_of_the_noise(rng):
    x = np.linspace(-100, 100, 2000)
    y = line(x) + 1e-3 * rng.normal(size=2000)
    close(area(jaxmt.from_samples(x, y)), np.pi, 0.01)
    for offset in (1e-3, -3e-3, (x + 100) / 400):
        with pytest.warns(AccuracyWarning, match="does not decay.*`background"):
            jaxmt.from_samples(x, y + offset)
        close(area(jaxmt.from_samples(x, y + offset, background=1)), np.pi, 0.01)


def test_an_offset_on_a_causal_response(rng):
    w = np.linspace(0.5, 6, 200)
    with pytest.warns(AccuracyWarning, match="does not decay"):
        jaxmt.from_samples(w, 2 + 10 / (9 - w**2 - 0.5j * w) + 0.01 * random(rng, 200), causal=True)


@pytest.mark.slow
def test_weight_at_the_outer_nodes(rng):
    x = np.linspace(-25, 25, 1200)
    with pytest.warns(AccuracyWarning, match="off the data"):
        jaxmt.least_squares(MT, x, gaussian(x) + 1e-3 * rng.normal(size=1200), smoothing=0)
    x = np.linspace(-12, 12, 1200)
    y = gaussian(x - np.c_[[8, -8, 5, 0]]) + np.c_[[1e-3, 1e-2, 1e-3, 1e-3]] * rng.normal(size=1200)
    close(jaxmt.integrate(MT, jaxmt.least_squares(MT, x, y, smoothing="auto")), np.pi**0.5, 0.03)


@pytest.mark.slow
def test_a_metal_needs_both_parts():
    x = np.linspace(0.64, 6.6, 49)
    response = -81 / (x * (x + 0.07j))
    with pytest.warns(AccuracyWarning, match="inner end.*both parts"):
        jaxmt.from_samples(x, response.imag, parity="odd")
    for parity in (None, "even"):
        close(
            jaxmt.from_samples(x, response, causal=True, parity=parity).predict(x), response, 1e-3
        )


@pytest.mark.parametrize("noise", [0, 0.003, 0.03])
@pytest.mark.parametrize("lorentzian_width", [0, 1])
def test_errors_of_the_wrong_shape_are_called_too_hopeful(lorentzian_width, noise, rng):
    x = rng.permutation(np.linspace(-10, 10, 300))
    y, noise = voigt_profile(x, 1, lorentzian_width), noise * rng.normal(size=300)
    with pytest.warns(AccuracyWarning, match="too hopeful"):
        jaxmt.fit(ONE, x, y / y.max() + noise, background=1, errors=True)
    jaxmt.fit(ONE, x, y / y.max() + noise, background=1)
    assert jaxmt.fit(ONE, x, line(x) + noise, background=1, errors=True).converged
