"""Every operation and family under JAX's settings, on explicit meshes, and exported.

In CI each operation meets each transformation and mesh in one family, and a few meet each setting.
`pytest -m exhaustive` runs all pairs.
"""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from jobs import BASES, EACH_OPERATION, JOBS, arguments, cases
from marks import EARLIER_JAX
from meshes import cpu_mesh
from oracles import close, largest_tensor

import jaxmt
from jaxmt import FourierLaguerre, MalmquistTakenaka

# These small bases do not resolve their data or their products, and rightly say so.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The fit has",
    "ignore:`multiply` loses",
    "ignore:The result of `apply_symbol`",
    "ignore:The result of `evolve`",
    "ignore:.*`quantile`",
    "ignore:`integrate` cannot",
)


def with_gradient(job):
    def run(*args):
        results, pullback = jax.vjp(job, *args)
        return results, pullback(jax.tree.map(jnp.conj, results))

    return run


def agree(actual, expected, tolerance=2e-3):
    """The results, and the gradients, each against the largest of their kind."""
    for ours, theirs in zip(actual, expected, strict=True):
        peak = max(abs(np.asarray(leaf)).max() for leaf in jax.tree.leaves(theirs))
        for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            close(a, b, tolerance * peak)


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


@pytest.mark.slow_except("MT-by fft")
@cases("MT-by fft", "MT-pointwise", "MT-Banded", "MT-maxima", "MT-frequencies")
def test_strict_settings(family, name, rng, single):
    args = arguments(family, rng)
    job = (lambda *a: jax.jit(JOBS[name])(*a)) if name == "errors" else JOBS[name]
    with strict():
        BASES[family]().replace(center=np.ones_like(np.asarray(args[0].lam), "f"))
        eager = job(*args)
        with jax.transfer_guard("allow"):  # `jit` itself sends constants
            compiled = jax.jit(with_gradient(job))(*args)
    agree([eager], compiled[:1])


@pytest.mark.slow
@cases("MT-hilbert", only=JOBS.keys() - {"auto", "errors", "schrodinger"})
def test_debugging_without_jit(family, name, rng, single):
    args = arguments(family, rng)
    with jax.disable_jit(), jax.debug_nans(True), jax.debug_infs(True):
        results = JOBS[name](*args)
    agree([results], [jax.jit(JOBS[name])(*args)])


def test_settings_still_hold_for_results_and_for_the_users_functions(single):
    basis, x = MalmquistTakenaka(4), jnp.ones((2, 1))
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="broadcast"):
        jaxmt.expand(basis, lambda nodes: x * nodes)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match=r"nan.* in hilbert"):
        jaxmt.hilbert(basis, np.full(4, np.nan))


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode", [strict, pytest.param(jax.disable_jit, marks=pytest.mark.exhaustive)]
)
def test_the_operations_that_run_on_the_host(mode, single):
    x = np.linspace(-9, 9, 50)
    with mode():
        table = jaxmt.from_samples(x, 1 / (1 + x * x)).predict(0.0)
        formula = jaxmt.evaluate(*jaxmt.approximate(lambda x: jnp.exp(-jnp.square(x))), 0.0)
    close([table, formula], 1, 1e-4)


@pytest.mark.slow
@cases(*EACH_OPERATION, "FL-integrate")
def test_no_transformation_leaks_a_tracer(family, name, rng, single, no_leaks):
    basis, coeffs, x, y = arguments(family, rng)
    job = with_gradient(jax.vmap(JOBS[name], (None, 0, None, 0)))
    _, gradients = jax.eval_shape(job, basis, coeffs[None], x, y[None])
    assert gradients[1].shape == (1, *coeffs.shape)


@pytest.mark.slow
@cases(*EACH_OPERATION)
def test_checkify(family, name, rng, single):
    checked = checkify.checkify(with_gradient(JOBS[name]), checkify.float_checks)
    assert jax.jit(checked)(*arguments(family, rng))[0].get() is None


EDGES = {
    "shares out of reach": lambda b, c: jaxmt.quantile(b, c, jnp.array([0, 1e-9, 1 - 1e-7, 1])),
    "roots of a blank row": lambda b, c: jaxmt.roots(b, jnp.stack([c, 0 * c]), 3, level=0.5),
    "maxima of a blank row": lambda b, c: jaxmt.maxima(b, jnp.stack([c, 0 * c]), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EDGES)
def test_checkify_where_a_search_finds_nothing(name, single):
    basis = FourierLaguerre(16, 0.0, 2j, real=True)
    coeffs = jaxmt.expand(basis, lambda x: jnp.exp(-x * x))
    checked = checkify.checkify(EDGES[name], checkify.float_checks)
    assert jax.jit(checked)(basis, coeffs)[0].get() is None


@pytest.mark.slow
@cases("MT-weighted", "MT-expand", "MT-frequencies")
def test_arrays_that_a_jitted_function_closes_over(family, name, rng, single):
    basis, *arrays = arguments(family, rng)
    expected = JOBS[name](basis, *arrays)
    agree([jax.jit(lambda b: JOBS[name](b, *arrays))(basis)], [expected])
    agree([jax.jit(lambda: JOBS[name](basis, *arrays))()], [expected])


def test_closed_over_data_are_still_checked():
    x, y = jnp.arange(3.0), jnp.array([[1, 2, 3], [1, 2, np.nan]]).T
    with pytest.raises(ValueError, match=r"`y\[2, 1\]` is nan"):
        jax.jit(lambda b: jaxmt.fit(b, x, y, weights=x, axis=0))(MalmquistTakenaka(2))


def on_mesh(job, args, specs):
    mesh = cpu_mesh((2, 2), ("rows", "points"), axis_types=(AxisType.Explicit,) * 2)
    args = jax.device_put(args, tuple(NamedSharding(mesh, spec) for spec in specs))
    with jax.set_mesh(mesh):
        program = jax.jit(job).lower(*args).compile()
        pattern = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
        return program(*args), set(re.findall(pattern, program.as_text()))


@pytest.mark.slow_except("MT-by fft")
@cases(*EACH_OPERATION, "Hermite-evaluate")
def test_rows_and_points_on_an_explicit_mesh(family, name, rng, single):
    job, args = with_gradient(JOBS[name]), arguments(family, rng, 1024)
    specs = P(), P("rows"), P("points"), P(None if name == "errors" else "rows", "points")
    results, collectives = on_mesh(job, args, specs)
    agree(results, jax.jit(job)(*args))
    needs_all = name == "errors" or (family, name) == ("poles", "fit")
    before_fft = {"all-gather"} if name == "schrodinger" and EARLIER_JAX else set()
    assert needs_all or collectives <= {"all-reduce"} | before_fft


@pytest.mark.slow_except("MT-fit")
@cases(*EACH_OPERATION, "MT-fit", "Hermite-fit", "MT-auto")
def test_vmap_of_rows_along_an_explicit_axis(family, name, rng, single):
    basis, coeffs, x, y = arguments(family, rng)
    args = basis, coeffs.reshape(2, 2, -1), x, y.reshape(2, 2, -1)
    job = with_gradient(jax.vmap(JOBS[name], (None, 0, None, 0)))
    results, collectives = on_mesh(job, args, (P(), P("rows"), P(), P("rows")))
    agree(results, jax.jit(job)(*args))
    assert EARLIER_JAX or collectives <= {"all-reduce"}


@pytest.mark.slow
def test_a_batch_on_an_explicit_axis_takes_its_own_gradients_of_least_squares(rng, single):
    basis, _, x, y = arguments("MT", rng)

    def loss(basis, y):
        return (abs(jaxmt.least_squares(basis, x, y)) ** 2).sum()

    job = jax.vmap(lambda y: jax.grad(loss)(basis, y))  # closed over, the basis is on no mesh
    results, _ = on_mesh(job, (y,), (P("rows"),))
    agree([results], [jax.jit(job)(y)])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["evaluate", "least_squares", "fit"])
def test_vmap_with_sharded_points(name, rng, single):
    basis, coeffs, x, y = arguments("MT", rng, 1024)
    axes = (None, None, 0, None) if name == "evaluate" else (None, None, None, 0)
    job = with_gradient(jax.vmap(JOBS["by fft" if name == "evaluate" else name], axes))
    specs = P(), P(), P("points"), P() if name == "evaluate" else P("rows", "points")
    results, collectives = on_mesh(job, (basis, coeffs, x, y), specs)
    agree(results, jax.jit(job)(basis, coeffs, x, y))
    assert collectives <= {"all-reduce"} or (name == "fit" and EARLIER_JAX)


@pytest.mark.exhaustive
@pytest.mark.parametrize("operation", [jaxmt.least_squares, jaxmt.fit])
def test_large_fits_on_an_explicit_mesh(operation, rng, single):
    x = (2 * rng.standard_cauchy(8192)).astype("f")
    args = (
        MalmquistTakenaka(96, 2j, real=True),
        x,
        np.exp(-x * x) + 0.01 * rng.normal(size=8192).astype("f"),
    )

    def job(basis, x, y):
        result = operation(basis, x, y, weights=1 + 0 * x)
        return jaxmt.evaluate(*(result[:2] if operation is jaxmt.fit else (basis, result)), x)

    results, collectives = on_mesh(job, args, (P(), P("points"), P("points")))
    close(results, jax.jit(job)(*args), 1e-2 if operation is jaxmt.fit else 1e-5)
    assert collectives == {"all-reduce"}


@pytest.mark.slow
def test_an_eager_call_on_sharded_points_needs_no_mesh_context(rng, single):
    basis, coeffs, x, y = arguments("MT", rng, 1024)
    mesh = cpu_mesh((4,), ("points",), axis_types=(AxisType.Explicit,))
    grid = jax.device_put(x.reshape(4, -1), NamedSharding(mesh, P(None, "points")))
    values = jaxmt.evaluate(basis, coeffs, grid)
    assert values.sharding.spec == P(None, None, "points")
    close(np.reshape(np.asarray(values), (4, -1)), jaxmt.evaluate(basis, coeffs, x), 1e-6)
    spread = jax.device_put((x, y[0]), NamedSharding(mesh, P("points")))
    close(jaxmt.least_squares(basis, *spread), jaxmt.least_squares(basis, x, y[0]), 1e-3)


@pytest.mark.slow_except("MT-evaluate")
@cases(*EACH_OPERATION, "poles-cauchy", "PW-basis_functions")
def test_export_with_symbolic_sizes(family, name, rng, single):
    basis, *arrays = arguments(family, rng)
    rows, points = jax.export.symbolic_shape("rows, points")
    if name == "errors" or (family, name) == ("poles", "fit"):
        points = 64  # the search for lines halves the points level by level
    shapes = (rows, basis.size), (points,), (rows, points)
    specs = [jax.ShapeDtypeStruct(shape, a.dtype) for shape, a in zip(shapes, arrays, strict=True)]
    job = jax.jit(JOBS[name])
    stored = jax.export.export(job)(basis, *specs).serialize()
    agree([jax.export.deserialize(stored).call(basis, *arrays)], [job(basis, *arrays)])


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", pytest.param("tpu", marks=pytest.mark.exhaustive)])
def test_a_batch_of_fits_needs_little_more_than_its_design_matrices(platform, single):
    x, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(1000,), (4096, 1000)])
    fits = jax.jit(jax.vmap(jaxmt.fit, (None, None, 0)))
    traced = fits.trace(MalmquistTakenaka(32, real=True), x, y)
    assert (
        largest_tensor(traced.lower(lowering_platforms=(platform,)).as_text()) < 1.5 * 32 * y.size
    )


@pytest.mark.parametrize(
    "name",
    [
        "evolve",
        *(
            pytest.param(n, marks=pytest.mark.exhaustive)
            for n in ["fit", "auto", "errors", "weighted"]
        ),
    ],
)
def test_no_factorisation_sees_an_invalid_basis(name, rng, monkeypatch, single):
    seen = []

    def watched(routine):
        def run(matrix, *args, **kwargs):
            jax.debug.callback(seen.append, jnp.isfinite(matrix).all())
            return routine(matrix, *args, **kwargs)

        return run

    for routine in ("eigh", "svd", "qr", "cholesky", "inv", "solve", "pinv"):
        monkeypatch.setattr(jnp.linalg, routine, watched(getattr(jnp.linalg, routine)))
    _, coeffs, x, y = arguments("FL", rng, 61)  # sizes of its own, so that nothing stays cached

    @jax.jit
    def job(alpha):
        # Only with `delta` does `evolve` need an eigensolver.
        shifted = jaxmt.MalmquistTakenaka(5, 1j * (alpha + 2), delta=0.1)
        basis = shifted if name == "evolve" else FourierLaguerre(5, alpha)
        return JOBS[name](basis, coeffs[:, :5], x, y)

    result = jax.tree.leaves(job(-2.0))[-1]
    jax.effects_barrier()
    assert seen and all(seen) and np.isnan(result).all()


def test_a_weight_is_set_up_on_the_host(single):
    devices = []

    def weight(xi):
        values = 3 + jnp.cos(xi)
        devices.extend([] if isinstance(values, jax.core.Tracer) else values.devices())
        return values

    with (
        jax.default_device(jax.devices("cpu")[1]),
        mock.patch("jaxmt.kernels.oscillatory.legendre_waves") as on_device,
    ):
        nodes = jaxmt.nodes(jaxmt.PaleyWiener(2, weight, (-1, 1)))
    assert np.isfinite(nodes).all() and not on_device.called
    assert set(devices) == {jax.devices("cpu")[0]}
