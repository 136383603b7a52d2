import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import close

import jaxmt
from jaxmt import FourierLaguerre, Hermite, MalmquistTakenaka, PaleyWiener

STORED = [
    (
        MalmquistTakenaka(5, 1 - 2j, omega=3, delta=0.25),
        {"center": 1, "scale": -2, "omega": 3, "delta": 0.25},
    ),
    (FourierLaguerre(4, 0.5, 2j, real=True), {"center": 0, "scale": 2, "alpha": 0.5}),
    (FourierLaguerre(4, 0.5, 2j, omega=1), {"center": 0, "scale": 2, "alpha": 0.5, "omega": 1}),
    (Hermite(3, omega=2), {"center": 0, "scale": 1, "omega": 2}),
    (PaleyWiener(3, np.ones_like, (-1, 1)), {"center": 0, "scale": 1}),
]


@pytest.mark.parametrize(("basis", "expected"), STORED)
def test_leaves_keep_their_names_and_order(basis, expected):
    for same in (basis, pickle.loads(pickle.dumps(basis)), copy.deepcopy(basis)):
        leaves = jax.tree_util.tree_leaves_with_path(same)
        assert [(path[0].name, leaf) for path, leaf in leaves] == list(expected.items())
        assert all(isinstance(leaf, jax.Array) and leaf.dtype == float for _, leaf in leaves)
        assert jax.tree.structure(same) == jax.tree.structure(basis)


@pytest.mark.parametrize(
    ("path", "fields"),
    [
        ("malmquist_takenaka\nMalmquistTakenaka", {"real": False, "delta": None}),
        ("fourier_laguerre\nFourierLaguerre", {"real": True, "alpha": np.array(0.5)}),
        ("hermite\nHermite", {}),
        ("paley_wiener\nPaleyWiener", {"weight": np.ones_like, "support": (-1.0, 1.0)}),
        ("chromatic\nChromatic", {"weight": np.ones_like, "support": (-1.0, 1.0)}),
    ],
)
def test_pickles_of_format_1_open(path, fields):
    """The class paths and the state here are what users have stored. Never edit them."""
    state = {"format": 1, "size": 4, "center": np.array(1.0), "scale": np.array(2.0), "omega": None}

    def stored(state):
        return f"cjaxmt.bases.{path}\n)".encode() + b"\x81" + pickle.dumps(state, 2)[2:-1] + b"b."

    basis = pickle.loads(stored(state | fields))
    assert (basis.size, basis.lam) == (4, 1 + 2j)
    assert basis.__getstate__() == state | fields
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(stored(state | fields | {"format": 2}))


def test_repr_and_immutability():
    basis = MalmquistTakenaka(8, jnp.complex64(0.1 + 2j), delta=0.1)
    assert repr(basis) == "MalmquistTakenaka(8, lam=(0.1+2j), delta=0.1)"
    assert "center=" in repr(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), basis))
    with pytest.raises(AttributeError, match="replace"):
        basis.scale = 1.0


def test_replace():
    basis = FourierLaguerre(8, 0.5, 1 + 2j, omega=3).replace(
        size=4, scale=-1, omega=None, real=True
    )
    assert repr(basis) == "FourierLaguerre(4, alpha=0.5, lam=(1-1j), real=True)"
    for changes, message in [
        ({"delta": 1}, "no argument `delta`"),
        ({"lam": 1j, "scale": 1}, "not both"),
    ]:
        with pytest.raises(TypeError, match=message):
            basis.replace(**changes)
    with pytest.raises(ValueError, match="lam"):
        basis.replace(scale=0)


def test_new_values_never_recompile():
    traces = []
    function = jax.jit(lambda basis: traces.append(1) or basis.lam)
    basis = FourierLaguerre(8, 0, jnp.complex64(1j))
    stepped = jax.tree.map(lambda leaf: leaf + 0.5, basis)
    for other in (
        basis,
        basis.replace(alpha=3),
        basis.replace(lam=2j),
        basis.replace(scale=4),
        stepped,
    ):
        assert function(other).dtype == np.complex64
    assert len(traces) == 1


def test_rebuilt_trees_hold_any_values():
    zero = jax.tree.map(jnp.zeros_like, MalmquistTakenaka(4))
    assert zero.scale == 0
    assert np.isnan(jaxmt.nodes(zero)).all()


def test_one_basis_per_function():
    scales = jnp.array([1.0, 2.0, -3.0])
    stack = jax.vmap(lambda scale: MalmquistTakenaka(2, 1j * scale))(scales)
    close(jax.vmap(jaxmt.nodes)(stack), np.outer(scales, [-1, 1]), 1e-15)
    with pytest.raises(ValueError, match="vmap"):
        jaxmt.nodes(stack)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MalmquistTakenaka(0), "`size` must be between 1"),
        (lambda: MalmquistTakenaka(2**24 + 1), "16777216"),
        (lambda: MalmquistTakenaka(8.0), "`size` must be an integer"),
        (lambda: MalmquistTakenaka(True), "`size` must be an integer"),
        (lambda: jax.jit(MalmquistTakenaka)(8), "static"),
        (lambda: MalmquistTakenaka(8, 2.0), "`lam` must have an imaginary part"),
        (lambda: MalmquistTakenaka(8, 2 + 0j), "`lam` must have an imaginary part"),
        (lambda: jax.jit(lambda s: MalmquistTakenaka(8, s))(2.0), "imaginary part"),
        (lambda: MalmquistTakenaka(8, complex(np.nan, 1)), "`lam` must be finite"),
        (lambda: MalmquistTakenaka(8, np.array([1j, 2j])), "vmap"),
        (lambda: MalmquistTakenaka(8, "1j"), "`lam` must be a number"),
        (lambda: MalmquistTakenaka(8, omega=1j), "`omega` must be real"),
        (lambda: MalmquistTakenaka(7, real=True), "even"),
        (lambda: MalmquistTakenaka(8, delta=0.0, real=True), "None"),
        (lambda: MalmquistTakenaka(8, real="no"), "True or False"),
        (lambda: FourierLaguerre(8, -1), "-1 < alpha <= 20"),
        (lambda: FourierLaguerre(8, 20.5), "-1 < alpha <= 20"),
        (lambda: FourierLaguerre(8, None), "alpha"),
        (lambda: FourierLaguerre(8, 2j), "`alpha` must be real"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_scale_that_underflows_is_refused(single):
    with pytest.raises(ValueError, match="not zero in float32"):
        MalmquistTakenaka(8, 1e-50j)
