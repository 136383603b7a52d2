"""Every operation with a tuple of bases under JAX's transformations, and on several devices.

CI runs a selection. `pytest -m exhaustive` runs the rest.
"""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from lowering import assert_suits_accelerators
from meshes import cpu_mesh
from oracles import close, random
from planes import JOBS, plane

import jaxmt
from jaxmt import FourierLaguerre, Hermite, MalmquistTakenaka

# These small bases do not resolve their random fields, and rightly say so.
pytestmark = pytest.mark.filterwarnings("ignore::jaxmt.AccuracyWarning")

SOLVERS = {"eigenstates", "solve", "least_squares", "auto"}
LINEAR = {"analyze", "synthesize", "scattered", "grid", "differentiate", "integrate", "resize"}
LINEAR |= {"to_complex", "to_frequencies", "from_frequencies", "apply_symbol", "linear evolve"}


def cases(*routine, among=JOBS):
    """Each job in both forms. The complex form, and any job that is not listed, is exhaustive."""
    return pytest.mark.parametrize(
        ("name", "real"),
        [
            pytest.param(
                name, real, marks=() if real and name in routine else pytest.mark.exhaustive
            )
            for name in JOBS
            for real in (True, False)
            if name in among
        ],
    )


def arguments(real, rng, batch=()):
    bases = MalmquistTakenaka(8, 0.1 + 2j, real=real), MalmquistTakenaka(8, 1.5j, real=real)
    coeffs = 0.3 * random(rng, (*batch, 8, 8), real)
    return bases, jnp.asarray(coeffs)


def agree(actual, expected, tolerance):
    close(actual, expected, tolerance * abs(np.asarray(expected)).max())


@pytest.mark.slow
@cases(
    "scattered", "multiply", "apply_symbol", "evolve", "eigenstates", among=JOBS.keys() - {"auto"}
)
def test_gradients_against_differences(name, real, rng):
    args = arguments(real, rng)
    direction = jax.tree.map(lambda a: jnp.asarray(random(rng, a.shape, a.dtype.kind == "f")), args)

    @jax.jit
    @jax.value_and_grad
    def total(step):
        values = JOBS[name](*jax.tree.map(lambda a, d: a + step * d, args, direction))
        return (values.ravel() * np.exp(1j * np.arange(values.size))).real.sum()

    difference = (total(1e-6)[0] - total(-1e-6)[0]) / 2e-6
    close(total(0.0)[1], difference, 1e-6 * (1 + abs(difference)))


@pytest.mark.slow
@cases("grid", "pointwise", "eigenstates", "solve")
def test_vmap_over_bases_and_fields_in_single_precision(name, real, rng, single):
    bases, fields = arguments(real, rng, (2,))
    stack = jax.tree.map(lambda leaf: jnp.stack([leaf, 1.1 * leaf]), bases)
    results = jax.jit(jax.vmap(JOBS[name]))(stack, fields)
    assert results.real.dtype == np.float32
    agree(results[0], jax.jit(JOBS[name])(bases, fields[0]), 2e-3 if name == "auto" else 5e-5)


@cases("apply_symbol")
def test_strict_settings(name, real, rng, single):
    args = arguments(real, rng)
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True), jax.debug_infs(True):
        result = JOBS[name](*args)
    agree(result, jax.jit(JOBS[name])(*args), 2e-3)


@pytest.mark.slow
@cases("scattered", "evolve", "eigenstates", "solve")
def test_the_gradient_suits_accelerators(name, real, rng, single):
    def gradient(*args):
        return jax.grad(lambda args: abs(JOBS[name](*args)).sum())(args)

    assert_suits_accelerators(gradient, *arguments(real, rng))


@pytest.mark.slow
def test_a_large_transform_has_a_gradient_and_a_batch_and_can_be_exported(rng, single):
    """From this size on, a CPU gets a hint about the layout."""
    bases, field = plane(512), rng.normal(size=(512, 512)).astype("f")

    def energy(bases, coeffs):
        return (jaxmt.weights(bases) * jaxmt.synthesize(bases, coeffs) ** 2).sum() / 2

    gradient = jax.jit(jax.grad(energy, 1))
    close(jax.export.export(gradient)(bases, field).call(bases, field), field, 1e-4)
    stack = jax.tree.map(lambda leaf: jnp.stack([leaf, 2 * leaf]), bases)
    close(jax.vmap(gradient, (0, None))(stack, field), [field, field], 1e-4)


@pytest.mark.slow
@cases("scattered", "apply_symbol", among=LINEAR)
def test_linear_operations_can_be_transposed(name, real, rng):
    bases, field = arguments(real, rng)
    image = JOBS[name](bases, field)
    transposed = jax.linear_transpose(lambda field: JOBS[name](bases, field), field)
    close((transposed(image.conj())[0] * field).sum().real / (abs(image) ** 2).sum(), 1, 1e-12)


@pytest.mark.slow
def test_symbolic_numbers_of_fields_and_points(rng):
    bases, fields = arguments(True, rng, (3,))
    rows, count = jax.export.symbolic_shape("rows, points")
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in [(rows, 8, 8), (count,)]]

    @jax.jit
    def run(values, x):
        coeffs = jaxmt.analyze(bases, values)
        return [jaxmt.evaluate(bases, coeffs, (x, y)) for y in (x, x[:, None])]

    x = rng.normal(size=5)
    for ours, expected in zip(
        jax.export.export(run)(*shapes).call(fields, x), run(fields, x), strict=True
    ):
        close(ours, expected, 1e-13)


@pytest.mark.slow
@cases("pointwise")
def test_checkify_is_quiet(name, real, rng, single):
    def gradient(*args):
        return jax.grad(lambda args: (abs(JOBS[name](*args)) ** 2).sum())(args)

    checked = jax.jit(checkify.checkify(gradient, checkify.float_checks))
    assert checked(*arguments(real, rng))[0].get() is None


def test_an_invalid_basis_gives_nan(rng):
    (first, second), coeffs = arguments(True, rng)
    bases = first, jax.tree.map(lambda leaf: 0 * leaf, second)
    for name in ("synthesize", "resize", "to_frequencies"):
        assert jnp.isnan(JOBS[name](bases, coeffs)).all()


def compiled_on(kind, spec, function, bases, field):
    """The result, and the text of the program that each device runs."""
    mesh = cpu_mesh((4,), ("parts",), axis_types=(kind,))
    field = jax.device_put(field, NamedSharding(mesh, spec))
    with jax.set_mesh(mesh):
        program = jax.jit(function).lower(bases, field).compile()
        return program(bases, field), program.as_text()


def collectives(text):
    pattern = r" (all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
    return set(re.findall(pattern, text))


def largest_array(text):
    """Among those that are stored, which those inside a fusion are not."""
    stored = [part for part in text.split("\n\n") if not re.match(r"\s*%(fused|wrapped)", part)]
    shapes = re.findall(r"[fc]\d+\[([\d,]+)\]", "".join(stored))
    return max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes)


KINDS = pytest.mark.parametrize(
    "kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"]
)


def spread(*xi):
    return -sum(k * k for k in xi) / 10 + 1j * xi[0]


IN_SPACE = {
    "analyze": jaxmt.analyze,
    "synthesize": jaxmt.synthesize,
    "frequencies": lambda b, c: jaxmt.from_frequencies(b, 1j * jaxmt.to_frequencies(b, c)),
    "apply_symbol": lambda b, c: jaxmt.apply_symbol(b, c, spread),
    "differentiate": lambda b, c: jaxmt.differentiate(b, c, (1, 1, 2)),
    "linear evolve": lambda b, c: jaxmt.evolve(b, c, [0, 0.1], symbol=spread)[1],
    "evolve": lambda b, c: jaxmt.evolve(
        b, c, [0, 0.1], symbol=spread, nonlinear=lambda t, u: jaxmt.multiply(b, u, u), dt=0.05
    )[1],
    "schrodinger": lambda b, c: jaxmt.schrodinger(
        b, c, [0, 0.1], potential=lambda t, x, y, z: jnp.cos(x + y * z), dt=0.1
    )[1],
    "gradient": lambda b, c: jax.grad(
        lambda b, c: (abs(jaxmt.apply_symbol(b, c, spread)) ** 2).sum(), (0, 1)
    )(b, c)[1],
}
ROUTINE = {("analyze", 0, False), ("apply_symbol", 2, True), ("evolve", 0, True)}


@KINDS
@pytest.mark.slow_except("analyze-0-False-*")
@pytest.mark.parametrize(
    ("name", "axis", "real"),
    [
        pytest.param(*case, marks=() if case in ROUTINE else pytest.mark.exhaustive)
        for case in itertools.product(IN_SPACE, range(3), [True, False])
    ],
)
def test_a_field_sharded_along_its_own_axis_is_never_gathered(name, axis, real, kind, rng):
    bases, field = plane(24, 2j, real, 3), 0.1 * random(rng, (24,) * 3, real)
    result, text = compiled_on(kind, P(*[None] * axis, "parts"), IN_SPACE[name], bases, field)
    agree(result, jax.jit(IN_SPACE[name])(bases, field), 1e-11)
    assert "all-to-all" in collectives(text) and "all-gather" not in collectives(text)
    # The grid of a product has 1.5³ times the points, and a trajectory has two fields.
    assert largest_array(text) <= field.size / 4 * (3.5 if "evolve" in name else 2)


@KINDS
@pytest.mark.slow
def test_sizes_that_do_not_split_evenly_and_an_eager_call(kind, rng):
    bases = FourierLaguerre(12, 0.5, real=True), Hermite(9, real=True)
    field = rng.normal(size=(12, 9))
    mesh = cpu_mesh((4,), ("parts",), axis_types=(kind,))
    sharded = jax.device_put(field, NamedSharding(mesh, P("parts")))
    for operation in (jaxmt.synthesize, IN_SPACE["apply_symbol"], JOBS["scattered"]):
        agree(operation(bases, sharded), operation(bases, field), 1e-12)


@KINDS
@pytest.mark.slow
@cases("evolve", among=JOBS.keys() - {"expand", "solve"})  # Those two index the field themselves.
def test_an_eager_call_on_a_sharded_field(name, real, kind, rng):
    bases, field = arguments(real, rng)
    mesh = cpu_mesh((4,), ("parts",), axis_types=(kind,))
    sharded = jax.device_put(field, NamedSharding(mesh, P(None, "parts")))
    with jax.set_mesh(mesh):
        result = JOBS[name](bases, sharded)
    agree(result, jax.jit(JOBS[name])(bases, field), 1e-8)


@KINDS
@pytest.mark.slow
@cases("apply_symbol", "scattered")
def test_a_sharded_vmap_exchanges_no_field(name, real, kind, rng):
    bases, fields = arguments(real, rng, (4,))
    batched = jax.vmap(JOBS[name], (None, 0))
    result, text = compiled_on(kind, P("parts"), batched, bases, fields)
    agree(result, jax.jit(batched)(bases, fields), 1e-8)
    assert name in SOLVERS or "all-to-all" not in collectives(text)


@pytest.mark.slow
@cases("multiply")
def test_shard_map(name, real, rng):
    bases, fields = arguments(real, rng, (4,))
    batched = jax.vmap(JOBS[name], (None, 0))

    def on_each_device(bases, fields):
        return jax.shard_map(batched, in_specs=(P(), P("parts")), out_specs=P("parts"))(
            bases, fields
        )

    result, text = compiled_on(AxisType.Auto, P("parts"), on_each_device, bases, fields)
    agree(result, jax.jit(batched)(bases, fields), 1e-8)
    assert not collectives(text)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pointwise", "evolve", "schrodinger", "eigenstates", "solve"])
def test_no_transformation_leaks_a_tracer(name, single, no_leaks):
    def loss(bases, coeffs):
        return abs(jax.vmap(JOBS[name], (None, 0))(bases, coeffs)).sum()

    assert jax.eval_shape(jax.grad(loss, 1), plane(8), jnp.ones((2, 8, 8))).shape == (2, 8, 8)
