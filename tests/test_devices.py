"""Sharded batches, several processes, and lowering for accelerators.

In CI each operation meets a selection of the bases. `pytest -m exhaustive` runs the rest.
"""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import data_parallel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from lowering import assert_suits_accelerators
from marks import EARLIER_JAX
from meshes import cpu_mesh
from operations import OPERATIONS, operations_for, points
from oracles import close, random

import jaxmt

BASES = {
    "MT": lambda: jaxmt.MalmquistTakenaka(16, 0.1 + 2j),
    "MT real": lambda: jaxmt.MalmquistTakenaka(16, 0.1 + 2j, real=True),
    "poles": lambda: jaxmt.MultiPole(12, [0.1 + 2j, -1 + 1j]),
    "poles real": lambda: jaxmt.MultiPole(18, np.arange(9) + 1j, real=True),
    "poles causal": lambda: jaxmt.MultiPole(6, [0.1 + 2j, -1 + 1j], causal=True),
    "FL": lambda: jaxmt.FourierLaguerre(146, 2.5, 2j),
    "FL real": lambda: jaxmt.FourierLaguerre(66, 2.5, 2j, real=True),
}
OTHERS = {
    "Hermite": lambda: jaxmt.Hermite(8, omega=0.5),
    "PW": lambda: jaxmt.PaleyWiener(4, jax.numpy.ones_like, (-1, 1)),
}
ROUTINE = {
    "MT": set(OPERATIONS),
    "MT real": {"analyze", "synthesize", "to_complex", "differentiate", "hilbert"},
    "poles": {"analyze", "evaluate many", "from_spectrum"},
    "poles real": {"differentiate"},
    "poles causal": {"hilbert"},
    "FL": {"analyze", "evaluate few"},
    "FL real": {"evaluate many"},
    "Hermite": {"analyze", "evaluate few"},
    "PW": {"synthesize", "evaluate few", "fourier"},
}


def cases(bases):
    return [
        pytest.param(
            build,
            name,
            id=f"{label}-{name}",
            marks=() if name in ROUTINE[label] else pytest.mark.exhaustive,
        )
        for label, build in bases.items()
        for name in (ROUTINE[label] if label in OTHERS else operations_for(build()))
        if (label, name) != ("poles real", "fit")  # nine lines are too many for its data
    ]


def arguments(build, rng):
    basis = build()
    return basis, (0.3 * random(rng, (4, basis.size), basis.real)).astype(
        np.float32 if basis.real else np.complex64
    )


def run_sharded(function, mesh, basis, coeffs):
    coeffs = jax.device_put(coeffs, NamedSharding(mesh, PartitionSpec("rows")))
    with jax.set_mesh(mesh):
        program = jax.jit(function).lower(basis, coeffs).compile()
        pattern = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
        return program(basis, coeffs), set(re.findall(pattern, program.as_text()))


@pytest.mark.slow_except("MT-analyze", "MT-evaluate *")
@pytest.mark.parametrize(("build", "name"), sorted(cases(BASES), key=lambda case: case.id))
def test_a_sharded_batch_needs_no_collective(build, name, rng, single):
    operation, args, rows = OPERATIONS[name], arguments(build, rng), PartitionSpec("rows")
    expected = np.asarray(jax.jit(operation)(*args))
    mesh = cpu_mesh((4,), ("rows",), axis_types=(AxisType.Auto,))
    runs = [
        (
            jax.shard_map(operation, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows),
            set(),
        )
    ]
    if not EARLIER_JAX:
        # Under `jit`, a batch of searches is one loop, whose devices must agree when to stop.
        searches = "fit", "solve", "roots", "maxima", "quantile"
        runs.append((operation, {"all-reduce"} if name in searches else set()))
    for function, allowed in runs:
        result, collectives = run_sharded(function, mesh, *args)
        assert collectives <= allowed
        assert len(result.sharding.device_set) == 4
        close(result, expected, 1e-4 * abs(expected).max())


def weighted_fit(basis, c):
    x, line = points(40), basis.replace(size=2)
    y, weights = 1 / (1 + x * x) + 0.01 * c[:, :1], 1 + abs(c[:, :1] * x)
    return jax.vmap(lambda y, w: jaxmt.fit(line, x, y, weights=w).coeffs)(y, weights)


NOT_SHARED_OUT_BY_XLA = {
    "solve": lambda b, c: jaxmt.differentiation_matrix(b.replace(real=False)).shift(2).solve(c),
    "maxima": lambda b, c: jaxmt.maxima(b, c, 20)[0],
    "roots": lambda b, c: jaxmt.roots(b, c, 20),
    "fit": weighted_fit,
}


@pytest.mark.slow_except("solve", "maxima")
@pytest.mark.parametrize("name", NOT_SHARED_OUT_BY_XLA)
def test_library_calls_gather_no_batch_on_automatic_axes(name, rng, single):
    operation, args = NOT_SHARED_OUT_BY_XLA[name], arguments(BASES["MT real"], rng)
    mesh = cpu_mesh((4,), ("rows",), axis_types=(AxisType.Auto,))
    result, collectives = run_sharded(operation, mesh, *args)
    assert collectives <= {"all-reduce"}
    assert np.isfinite(result).any(-1).all()
    np.testing.assert_allclose(result, jax.jit(operation)(*args), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_gradient_of_shared_leaves_under_shard_map(rng):
    def loss(basis, coeffs):
        return abs(
            OPERATIONS["evaluate many"](basis, OPERATIONS["solve first"](basis, coeffs))
        ).sum(keepdims=True)

    mesh, rows = cpu_mesh((4,), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows")
    sharded = jax.shard_map(loss, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows)
    args = BASES["MT"](), random(rng, (4, 16))
    one, many = (jax.jit(jax.grad(lambda *a, f=f: f(*a).sum()))(*args) for f in (loss, sharded))
    close(many.lam, one.lam, 1e-8)


@pytest.mark.slow_except("MT-analyze", "MT-evaluate *", "MT-least_squares")
@pytest.mark.parametrize(("build", "name"), sorted(cases(BASES | OTHERS), key=lambda case: case.id))
def test_value_and_gradient_lower_for_accelerators(build, name, rng, single):
    function = jax.value_and_grad(lambda b, c: abs(OPERATIONS[name](b, c)).sum(), (0, 1))
    assert_suits_accelerators(function, *arguments(build, rng))


@pytest.mark.slow_except("step")
@pytest.mark.parametrize("names", [[], list(data_parallel.OPERATIONS)], ids=["step", "eager"])
def test_a_training_step_and_eager_calls_across_two_processes(names, single):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    # The workers import the jaxmt under test, and not a copy that may be installed.
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(jaxmt.__file__).parents[1])}
    workers = [
        subprocess.Popen(
            [sys.executable, data_parallel.__file__, str(port), str(rank), *names],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for rank in range(2)
    ]
    try:
        totals = data_parallel.eager_totals(jnp.asarray, names)
        outputs = [worker.communicate(timeout=600)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    expected = jax.jit(data_parallel.step)(data_parallel.Y)
    assert abs(np.array(expected) - [0, 1, 0.5]).min() > 1e-3
    for output in outputs:
        leaves, found = json.loads(output.splitlines()[-1])
        close(leaves, expected, 1e-6)
        np.testing.assert_allclose(found, totals, rtol=1e-3, equal_nan=False)


@pytest.mark.exhaustive
def test_large_least_squares_lowers_for_accelerators(single):
    function = jax.jit(jax.grad(lambda b, x: jaxmt.least_squares(b, x, x).sum()))
    args = jaxmt.MalmquistTakenaka(128, real=True), jax.ShapeDtypeStruct((10**4,), np.float32)
    assert re.search("cholesky|potrf", assert_suits_accelerators(function, *args))
