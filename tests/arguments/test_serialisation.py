"""Bases, matrices and fits as other libraries copy, compare and store them."""

import copy
import functools
import pickle
import typing

import chex
import equinox as eqx
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from marks import import_nnx

import jaxmt
from jaxmt.fitting.background import Background
from jaxmt.fitting.records import Covariance


def matrix():
    return jaxmt.Banded((-1, 2), np.arange(8.0).reshape(2, 4))


def result():
    basis, (one, two) = jaxmt.MalmquistTakenaka(2), jax.device_put((np.ones(()), np.ones(2)))
    return jaxmt.Fit(basis, two, one, one > 0).with_extras(
        background=Background(one, one, two, 0), covariance=Covariance({"scale": two}, two), axis=0
    )


TREES = {
    "MT": lambda: jaxmt.MalmquistTakenaka(4, 1 + 2j, delta=0.3),
    "FL": lambda: jaxmt.FourierLaguerre(4, 0.5, real=True),
    "poles": lambda: jaxmt.MultiPole(4, [1j, 2j], causal=True),
    "Hermite": lambda: jaxmt.Hermite(3, real=True),
    "partial": lambda: jaxmt.Chromatic(3, functools.partial(np.add, 2), (-1, 1)),
    "polynomial": lambda: jaxmt.PaleyWiener(3, np.polynomial.Polynomial([2, 1]), (-1, 1)),
    "Banded": matrix,
    "Fit": result,
}
every = pytest.mark.parametrize("build", TREES.values(), ids=TREES)


def same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    chex.assert_trees_all_equal(jax.tree.leaves(actual), jax.tree.leaves(expected))


@every
def test_copies_and_pickles_of_one_and_of_a_stack(build):
    tree = build()
    for kind in (tree, jax.vmap(lambda _: tree)(np.ones(3)), jax.tree.map(lambda _: None, tree)):
        same(copy.deepcopy(kind), kind)
        same(pickle.loads(pickle.dumps(kind)), kind)


@every
def test_flax_stores_it(build):
    tree = {"model": build()}
    template = jax.tree.map(np.zeros_like, tree)
    same(flax.serialization.from_bytes(template, flax.serialization.to_bytes(tree)), tree)


def test_flax_refuses_a_template_with_other_leaves():
    stored = flax.serialization.to_bytes(jaxmt.MalmquistTakenaka(4, omega=1.0))
    with pytest.raises(ValueError, match="omega"):
        flax.serialization.from_bytes(jaxmt.MalmquistTakenaka(4), stored)


@every
def test_an_exported_function_takes_and_returns_it(build):
    stored = jax.export.export(jax.jit(lambda tree: tree))(build()).serialize()
    same(jax.export.deserialize(stored).call(build()), build())


@every
def test_the_static_half_does_not_trace_again(build):
    traces = []
    join = jax.jit(lambda *halves: traces.append(1) or eqx.combine(*halves), static_argnums=1)
    for _ in range(2):
        same(join(*eqx.partition(build(), eqx.is_array)), build())
    assert len(traces) == 1


def test_only_static_halves_compare_by_value():
    one, other = jaxmt.Hermite(3), jaxmt.Hermite(3)
    assert one == one and one != other and len({one, other, one}) == 2
    halves = [eqx.partition(b, eqx.is_array)[1] for b in (one, other, one.replace(size=4))]
    assert halves[0] == halves[1] != halves[2]


def by_orbax(fit, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "fit", {"fit": fit})
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "fit", {"fit": jax.tree.map(np.zeros_like, fit)})[
            "fit"
        ]


def by_nnx(fit, _):
    nnx = import_nnx()

    class Model(nnx.Module):
        def __init__(self):
            self.fit = nnx.data(jax.tree.map(nnx.Variable, fit))

    leaves = jax.tree.leaves(nnx.merge(*nnx.split(Model())).fit)
    return jax.tree.unflatten(jax.tree.structure(fit), leaves)


COPIES = {
    "copy": lambda fit, _: copy.copy(fit),
    "replace": lambda fit, _: getattr(copy, "replace", type(fit).__replace__)(fit, loss=fit.loss),
    "_make": lambda fit, _: jaxmt.Fit._make(fit),
    "device_get": lambda fit, _: jax.device_get(fit),
    "tree_at": lambda fit, _: eqx.tree_at(lambda fit: fit.coeffs, fit, fit.coeffs),
    "Flax, into a plain template": lambda fit, _: flax.serialization.from_bytes(
        jaxmt.Fit(*fit), flax.serialization.to_bytes(fit)
    ),
    "Orbax": by_orbax,
    "NNX": by_nnx,
}


@pytest.mark.parametrize("way", COPIES.values(), ids=COPIES)
def test_no_copy_of_a_fit_loses_what_is_not_in_the_tuple(way, tmp_path):
    x = np.linspace(-9, 9, 50)
    line = jaxmt.MalmquistTakenaka(2, real=True)
    fit = jaxmt.fit(line, x, 3 + 1 / (1 + x * x), background=0, errors=True)
    other = way(fit, tmp_path)
    same(other, fit)
    assert abs(other.predict(0.0) - 4) < 1e-9
    assert other._fields == ("basis", "coeffs", "loss", "converged") and len(other) == 4


def test_flax_still_stores_other_named_tuples():
    pair = typing.NamedTuple("Pair", [("a", float), ("b", jaxmt.Fit)])(1.0, result())
    same(flax.serialization.from_bytes(pair, flax.serialization.to_bytes(pair)), pair)
