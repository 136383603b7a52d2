"""What a release stored still opens and means the same. Never rewrite the stored files."""

import importlib
import pickle
import re
from pathlib import Path

import equinox
import jax
import numpy as np
import pytest
from oracles import close
from releases.write import named_leaves, numbers, objects

import jaxmt

FOLDER = Path(__file__).parent / "format_1"
NUMBERS = dict(np.load(FOLDER / "numbers.npz"))


@pytest.fixture(scope="module")
def fresh():
    return objects()


@pytest.fixture(scope="module")
def opened(fresh):
    blank = jax.tree.map(jax.numpy.zeros_like, fresh)
    leaves = np.load(FOLDER / "leaves.npz")
    return {
        "pickle": pickle.loads((FOLDER / "objects.pickle").read_bytes()),
        "by order": equinox.tree_deserialise_leaves(FOLDER / "leaves.eqx", blank),
        "by name": jax.tree.map_with_path(
            lambda path, _: jax.numpy.asarray(leaves[jax.tree_util.keystr(path)]), blank
        ),
    }


@pytest.mark.parametrize("name", NUMBERS)
def test_stored_objects_give_the_numbers_that_they_gave(name, opened, fresh):
    for stored in opened.values():
        assert jax.tree.structure(stored[name]) == jax.tree.structure(fresh[name])
        close(numbers(stored[name]), NUMBERS[name], 1e-13 * abs(NUMBERS[name]).max())


def test_leaves_keep_their_names_order_shapes_and_types(opened, fresh):
    def layout(leaves):
        return [(name, leaf.shape, leaf.dtype) for name, leaf in leaves.items()]

    for tree in (fresh, opened["pickle"]):
        assert layout(named_leaves(tree)) == layout(np.load(FOLDER / "leaves.npz"))


def test_module_paths_of_public_names_import_and_unpickle():
    text = (FOLDER / "names.pickle").read_bytes()
    assert all(value is getattr(jaxmt, name) for name, value in pickle.loads(text).items())
    paths = re.findall(r"c(jaxmt\S*)\n(\w+)\n", text.decode())
    assert ("jaxmt.regression", "least_squares") in paths
    for module, name in paths:
        assert getattr(importlib.import_module(module), name) is getattr(jaxmt, name)
        by_attribute = jaxmt
        for part in [*module.split(".")[1:], name]:
            by_attribute = getattr(by_attribute, part)
        assert by_attribute is getattr(jaxmt, name)
