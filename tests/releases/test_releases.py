"""What a release stored still opens and means the same. Never rewrite the stored files."""

import functools
import importlib
import pickle
import re
import subprocess
import sys
import warnings
from pathlib import Path

import equinox
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint
import orbax.checkpoint as ocp
import pytest
from oracles import close
from releases.write import OBJECTS, named_leaves, numbers

import jaxmt

FOLDERS = {name: Path(__file__).parent / name for name in OBJECTS}
NUMBERS = {name: dict(np.load(folder / "numbers.npz")) for name, folder in FOLDERS.items()}
CURRENT = "format_1_equations", "format_1_tuples"  # whose files have today's shapes
every_release = pytest.mark.parametrize("release", FOLDERS)


@functools.cache
def fresh(release):
    with warnings.catch_warnings():  # two Hermite functions cannot fit two lines, and say so
        warnings.filterwarnings("ignore", "The residual is not independent noise")
        return OBJECTS[release]()


@functools.cache
def opened(release):
    folder, blank = FOLDERS[release], jax.tree.map(jax.numpy.zeros_like, fresh(release))
    leaves = np.load(folder / "leaves.npz")
    with open(folder / "leaves.eqx", "rb") as file:  # the manual's way, for shapes that have grown
        like = jax.tree.map(lambda _: jax.numpy.load(file), blank)
    routes = {
        "pickle": pickle.loads((folder / "objects.pickle").read_bytes()),
        "by order": equinox.tree_deserialise_leaves(folder / "leaves.eqx", like),
        "by name": jax.tree.map_with_path(
            lambda path, _: jax.numpy.asarray(leaves[jax.tree_util.keystr(path)]), blank
        ),
    }
    if release in CURRENT:  # They need no special template.
        routes["by order"] = equinox.tree_deserialise_leaves(folder / "leaves.eqx", blank)
        flax_bytes = (folder / "objects.flax").read_bytes()
        routes["flax"] = flax.serialization.from_bytes(blank, flax_bytes)
        with orbax.checkpoint.StandardCheckpointer() as checkpointer:
            routes["orbax"] = checkpointer.restore(folder / "orbax", blank)
    return routes


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in NUMBERS for name in NUMBERS[r]])
def test_stored_objects_give_the_numbers_that_they_gave(release, name):
    expected = NUMBERS[release][name]
    for stored in opened(release).values():
        assert jax.tree.structure(stored[name]) == jax.tree.structure(fresh(release)[name])
        close(numbers(stored[name]), expected, 1e-13 * abs(expected).max())


@every_release
def test_leaves_keep_their_names_order_shapes_and_types(release):
    grown = [
        f"[{name!r}].covariance"
        for name, tree in fresh(release).items()
        if getattr(tree, "background", None) and release not in CURRENT
    ]

    def layout(leaves):
        """In the first releases, a covariance had no room for the background."""
        return [
            (name, leaf.ndim if name.startswith(tuple(grown)) else leaf.shape, leaf.dtype)
            for name, leaf in leaves.items()
        ]

    for tree in (fresh(release), opened(release)["pickle"]):
        assert layout(named_leaves(tree)) == layout(np.load(FOLDERS[release] / "leaves.npz"))


@pytest.mark.parametrize("name", ["fit_of_lines", "fit_of_causal_lines", "fit_of_alpha"])
def test_a_new_fit_has_the_coefficients_and_errors_of_the_stored_one(name):
    release = "format_1_poles"
    close(numbers(fresh(release)[name]), NUMBERS[release][name], 1e-3)


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in CURRENT for name in NUMBERS[r]])
def test_a_new_result_has_the_layout_and_phases_of_the_stored_one(release, name):
    close(numbers(fresh(release)[name]), NUMBERS[release][name], 1e-3)


@pytest.mark.parametrize("way", ["pickle", "by order", "by name", "flax", "orbax"])
@pytest.mark.parametrize("name", ["fit_without_phases", "fit_with_background"])
def test_a_stored_fit_keeps_the_errors_of_its_background(name, way):
    def error(fit):
        return jaxmt.standard_error(fit, lambda fit: fit.predict(0.0))

    release = "format_1_equations"
    stored, new = opened(release)[way][name], fresh(release)[name]
    close(error(stored), error(new), 1e-3 * error(new))
    for column, values in new.lines().items():
        close(stored.lines()[column], values, 1e-3 * abs(values).max() + 1e-12)


@pytest.mark.parametrize("way", ["pickle", "by order", "by name"])
def test_a_stored_fit_has_its_lines_but_no_errors_for_its_background(way):
    stored, new = (
        tree["fit_of_lines"] for tree in (opened("format_1_poles")[way], fresh("format_1_poles"))
    )
    for name, column in new.lines().items():
        close(stored.lines()[name], column, 1e-3 * abs(column).max())
    assert "±" not in str(stored).split("background")[1]
    with pytest.warns(jaxmt.AccuracyWarning, match="stored without the errors of its background"):
        errors = jaxmt.standard_error(stored, lambda fit: (fit.predict(0.0), fit.basis.center))
    assert np.isnan(errors[0])
    close(errors[1], stored.lines()["center_error"], 1e-12)


@every_release
def test_module_paths_of_public_names_import_and_unpickle(release):
    def public(name):
        return getattr(jaxmt if name in jaxmt.__all__ else jaxmt.bases, name)

    text = (FOLDERS[release] / "names.pickle").read_bytes()
    assert all(value is public(name) for name, value in pickle.loads(text).items())
    paths = re.findall(r"c(jaxmt\S*)\n(\w+)\n", text.decode())
    assert {("jaxmt.regression", "least_squares"), ("jaxmt.bases.leaves", "Leaf")} & {*paths}
    for module, name in paths:
        assert getattr(importlib.import_module(module), name) is public(name)
        by_attribute = jaxmt
        for part in [*module.split(".")[1:], name]:
            by_attribute = getattr(by_attribute, part)
        assert by_attribute is public(name)


def test_bytes_from_flax_open_and_say_what_the_release_dropped():
    release = "format_1_poles"
    stored = opened(release)["pickle"]
    with pytest.warns(jaxmt.AccuracyWarning, match="stored `Fit` has no background"):
        loaded = flax.serialization.from_bytes(
            jax.tree.map(np.zeros_like, stored), (FOLDERS[release] / "objects.flax").read_bytes()
        )
    for name, tree in stored.items():
        fields = [tuple(a) if isinstance(a, jaxmt.Fit) else a for a in (loaded[name], tree)]
        assert jax.tree.all(jax.tree.map(np.array_equal, *fields))
    assert loaded["fit_by_columns"].axis == stored["fit_by_columns"].axis


def test_old_modules_can_be_found_before_and_after_the_import_and_reloaded():
    code = "from importlib.util import find_spec as f; assert f('jaxmt.spectral')"
    code += " and f('jaxmt.quantum')"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(jaxmt.__file__).parents[1])
    assert importlib.reload(jaxmt.spectral).hilbert is jaxmt.hilbert
    assert jaxmt.fitting.Fit is jaxmt.Fit and jaxmt.fitting.from_samples is jaxmt.from_samples


def test_an_earlier_fit_with_a_background_loads_from_orbax_by_the_manuals_recipe(tmp_path):
    stored, like = (
        tree["fit_of_lines"]
        for tree in (opened("format_1_poles")["pickle"], fresh("format_1_poles"))
    )
    manual = (Path(jaxmt.__file__).parents[1] / "CHANGELOG.md").read_text("utf-8")
    (recipe,) = re.findall(r"```py\n(with ocp.*?)```", manual, re.DOTALL)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "fit", stored)
    names = {"jax": jax, "ocp": ocp, "like": like, "path": tmp_path / "fit"}
    exec(recipe, names)
    assert jax.tree.all(jax.tree.map(np.array_equal, names["result"], stored))


def test_a_covariance_that_a_loader_padded_with_zeros_gives_no_small_error():
    stored, like = (
        tree["fit_of_lines"]
        for tree in (opened("format_1_poles")["pickle"], fresh("format_1_poles"))
    )

    def padded(old, new):
        return (
            np.pad(old, [(0, b - a) for a, b in zip(old.shape, new.shape, strict=True)])
            if old.ndim
            else old
        )

    def at_zero(fit):
        return jaxmt.standard_error(fit, lambda fit: fit.predict(0.0))

    loaded = jax.tree.map(padded, stored, like)
    with pytest.warns(jaxmt.AccuracyWarning, match="stored without the errors of its background"):
        assert np.isnan(at_zero(loaded))
    assert np.isnan(jax.jit(at_zero)(loaded))
    assert "±" not in str(loaded).split("background")[1]
    close(loaded.lines()["center_error"], stored.lines()["center_error"], 1e-12)
