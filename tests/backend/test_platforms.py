"""Which forms a program gets, and what the accelerators' forms leave out."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.jet import jet
from oracles import close, largest_tensor

import jaxmt
from benchmarks.accelerators.jobs import JOBS, STEPPERS, array, screened_poisson
from jaxmt.backend import constants, deferred, platforms

pytestmark = pytest.mark.usefixtures("own_forms", "single")
every_accelerator = pytest.mark.parametrize("platform", ["cuda", "tpu"])


def lowered(platform, function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def test_the_platform_or_a_selection_chooses_the_form_and_no_cache_hides_that():
    function, args = jax.jit(jaxmt.analyze), (jaxmt.MalmquistTakenaka(160, real=True), np.ones(160))
    assert "stablehlo.fft" in lowered("cpu", function, *args)
    assert "stablehlo.fft" not in lowered("tpu", function, *args)
    with platforms.select("tpu"):
        assert "stablehlo.fft" not in lowered("cpu", function, *args)
    with platforms.select("cpu"):
        assert "stablehlo.fft" in lowered("tpu", function, *args)
    assert "stablehlo.fft" in lowered("cpu", function, *args)


def test_a_wrong_name_in_the_environment_is_refused():
    environment = os.environ | {"JAXMT_FORMS": "cuda"}
    command = [sys.executable, "-c", "import jaxmt"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert 'JAXMT_FORMS must be "cpu", "gpu" or "tpu", but is \'cuda\'' in result.stderr


def test_one_export_holds_the_form_of_each_platform():
    basis, x = jaxmt.FourierLaguerre(8, 0.5, 1j, real=True), np.linspace(-3, 3, 5, dtype="f")
    coeffs = np.arange(8, dtype="f")
    export = jax.export.export(jax.jit(jaxmt.evaluate), platforms=["tpu", "cpu", "cuda"])
    program = export(basis, coeffs, x)
    assert "optimization_barrier" in program.mlir_module()  # of the doubling
    close(program.call(basis, coeffs, x), jaxmt.evaluate(basis, coeffs, x), 1e-5)


@pytest.mark.slow_except("cuda-`analyze`", "tpu-Fourier*")
@pytest.mark.parametrize("name", [name for name in JOBS if "`" in name and "solve" not in name])
@every_accelerator
def test_the_main_jobs_have_no_loop(platform, name):
    assert "stablehlo.while" not in lowered(platform, *JOBS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPPERS)
def test_known_times_need_no_branch(name):
    with platforms.select("gpu"):
        function, basis, _ = STEPPERS[name](200)
        text = jax.jit(function).lower(basis, np.ones(basis.size, "f")).compile().as_text()
    assert " while(" in text
    assert " conditional(" not in text


OWN_MATRICES = {
    "analyze": lambda basis, c: jaxmt.analyze(basis, jaxmt.synthesize(basis, c)),
    "differentiate": jaxmt.differentiate,
    "fractional_laplacian": lambda b, c: jaxmt.fractional_laplacian(b, c, b.center)[1],
    "solve": screened_poisson,
}


@pytest.mark.slow_except("tpu-differentiate")
@pytest.mark.parametrize("name", OWN_MATRICES)
@every_accelerator
def test_a_large_vmap_over_bases_builds_no_matrix_for_each(platform, name):
    lanes, size = 8192, 256
    stack = jax.tree.map(lambda _: array(lanes), jaxmt.FourierLaguerre(size, real=True))
    text = lowered(platform, jax.vmap(OWN_MATRICES[name]), stack, array(lanes, size))
    assert largest_tensor(text) <= 64 * lanes * size


def test_taylor_mode_passes_through_the_maps_that_it_always_has():
    basis, c = jaxmt.MalmquistTakenaka(8, 1j, real=True), jnp.arange(8.0)
    matrix = jaxmt.differentiation_matrix(basis)
    for function in [
        lambda c: jaxmt.hilbert(basis, c),
        lambda c: jaxmt.to_complex(basis, c)[1],
        lambda c: matrix @ c,
    ]:
        _, (slope,) = jet(function, (c,), ([2 * c],))
        close(slope, 2 * function(c), 1e-5)


def test_a_table_is_computed_on_the_default_device():
    def table(_):
        used.extend(jnp.zeros(1).devices())
        return np.zeros(1)

    used, device = [], jax.devices("cpu")[1]
    with jax.default_device(device):
        jax.jit(lambda: constants.precomputed(table, (), 1))()
    assert used == [device]


def test_an_eager_kernel_is_that_of_the_device_that_runs_it():
    """Only a machine with an accelerator has two platforms to tell apart."""

    def record(_, rows, context):
        seen.append(context.platform)
        return rows

    cpu = jax.devices("cpu")[0]
    for default, rows, expected in [
        (None, jnp.ones(2), jax.default_backend()),
        (cpu, jnp.ones(2), "cpu"),
        (None, jax.device_put(jnp.ones(2), cpu), "cpu"),
    ]:
        seen = []
        with jax.default_device(default):
            deferred.same_shape(record, (), rows)
        assert seen == [expected]
