"""Store what a release's users would store, and the numbers that it computes from that.

Run it against a checkout of the release, and never overwrite a folder:

    PYTHONPATH=RELEASE python tests/releases/write.py tests/releases/FOLDER

`format_1` is from commit 68eab3c. The later folders added to that format: `format_1_poles` is from
0586619, `format_1_equations` from 569b2a4, and `format_1_tuples` from 008f4fa. Only the last two
hold an Orbax checkpoint.
"""

import pickle
import sys
import warnings
from pathlib import Path

import equinox
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint

import jaxmt

X = np.array([-7.0, -0.4, 0.3, 1.1, 30.0])


def first_objects():
    x = np.linspace(-9, 9, 41)
    line = jaxmt.MalmquistTakenaka(2, real=True)
    return {
        "malmquist_takenaka": jaxmt.MalmquistTakenaka(5, 1 - 2j, omega=3, delta=0.25),
        "malmquist_takenaka_real": jaxmt.MalmquistTakenaka(6, 0.5 + 2j, real=True),
        "single_precision": jaxmt.MalmquistTakenaka(4, np.complex64(0.5 + 2j)),
        "fourier_laguerre": jaxmt.FourierLaguerre(5, -0.5, 1 - 2j, omega=0.5),
        "fourier_laguerre_real": jaxmt.FourierLaguerre(66, 2.5, 1 + 2j, real=True),
        "hermite": jaxmt.Hermite(5, 1 + 2j, omega=2),
        "paley_wiener": jaxmt.PaleyWiener(4, np.ones_like, (-1, 2), 1 + 2j, omega=0.5),
        "chromatic": jaxmt.Chromatic(4, np.ones_like, (-1, 1), 1 + 2j),
        "stack": jax.vmap(lambda a: jaxmt.FourierLaguerre(4, a, a + 1j))(np.arange(3.0)),
        "banded": jaxmt.differentiation_matrix(jaxmt.MalmquistTakenaka(6, 2j), 2).shift(-1),
        "fit": jaxmt.fit(line, x, (2 + x) / (4 + (x - 1) ** 2)),
    }


def two_lines(heights):
    """Points, two poles, and their lines on a sloping background with a little noise."""
    x, lam = np.linspace(-9, 9, 61), np.array([-2 + 1j, 3 + 0.5j])
    t = (x - lam.real[:, None]) / lam.imag[:, None]
    lines = (np.array(heights)[:, None] / (1 - 1j * t)).sum(0)
    return x, lam, lines + 3 + 0.1 * x + 0.01 * np.sin(99 * x**3)


def added_objects():
    x, lam, y = two_lines([1, 0.5j])
    pair = jaxmt.MultiPole(4, lam, real=True)
    power_law = jaxmt.FourierLaguerre(2, 0.5, real=True)
    options = {"background": 1, "errors": True}
    return {
        "poles": jaxmt.MultiPole(8, lam),
        "poles_real": jaxmt.MultiPole(12, lam.conj(), real=True),
        "poles_causal": jaxmt.MultiPole(6, lam, causal=True),
        "hermite_real": jaxmt.Hermite(5, 1 + 2j, real=True),
        "fit_of_lines": jaxmt.fit(pair, x, y.real, **options),
        "fit_of_causal_lines": jaxmt.fit(jaxmt.MultiPole(2, lam, causal=True), x, y, **options),
        "fit_of_alpha": jaxmt.fit(power_law, x, y.real, learn=("lam", "alpha"), **options),
        "fit_by_columns": jaxmt.fit(pair, x, np.outer(y.real, [1, 2]), background=2, axis=0),
        "from_samples": jaxmt.from_samples(x, y.real, background=1),
        "from_causal_samples": jaxmt.from_samples(x, y, causal=True, background=1),
    }


def equation_objects():
    x, lam, y = two_lines([1, 0.5])
    pair = jaxmt.MultiPole(4, lam, real=True)
    options = {"background": 1, "errors": True}
    line = jaxmt.MalmquistTakenaka(48, 3j, real=True)

    def equation(x, u, ux, uxx):
        return uxx - u + 1 / (1 + x * x)

    return {
        "states": jaxmt.eigenstates(jaxmt.Hermite(24, real=True), lambda x: x * x / 2 + x, 3),
        "solution": jaxmt.solve(line, equation),
        "fit_without_phases": jaxmt.fit(pair, x, y.real, phase=False, **options),
        "fit_with_background": jaxmt.fit(pair, x, y.real, **options),
        "fit_of_any_basis": jaxmt.fit(jaxmt.Hermite(2, 3 + 1j, real=True), x, y.real, **options),
    }


def tuple_objects():
    plane = jaxmt.MalmquistTakenaka(24, 0.5 + 3j, real=True), jaxmt.Hermite(16, 1j, real=True)
    space = (
        jaxmt.FourierLaguerre(3, 0.5, 1 + 2j),
        jaxmt.MultiPole(4, np.array([-2 + 1j, 3 + 0.5j])),
        jaxmt.MalmquistTakenaka(5, 1 - 2j, omega=3),
    )

    def equation(x, y, u):
        return u + u**3 - (1 + y) * jax.numpy.exp(-y * y / 2) / (9 + (x - 0.5) ** 2)

    def potential(x, y):
        return 0.1 * x * x + y * y / 2 + 0.3 * y

    with warnings.catch_warnings(action="ignore", category=jaxmt.AccuracyWarning):  # small sizes
        states = jaxmt.eigenstates(plane, potential, 3)
        solution = jaxmt.solve(plane, equation, order=0)
    return {"plane": plane, "space": space, "states": states, "solution": solution}


OBJECTS = {
    "format_1": first_objects,
    "format_1_poles": added_objects,
    "format_1_equations": equation_objects,
    "format_1_tuples": tuple_objects,
}


def ramp(size, real):
    return np.cos(np.arange(size)) + (0 if real else 1j * np.sin(2 * np.arange(size)))


def numbers(stored):
    """Results that depend on every leaf, and on the layout and phases of coefficients."""
    if isinstance(stored, jaxmt.Fit):
        basis, coeffs, loss, converged = stored
        parts = [jaxmt.evaluate(basis, coeffs, X, stored.axis), loss, converged]
        if stored.background is not None:
            parts.append(stored.predict(X))
        if stored.covariance is not None:
            parts += jax.tree.leaves(jaxmt.standard_error(stored, lambda *both: both))
        return np.concatenate([np.ravel(part) for part in parts])
    if type(stored) is tuple:  # of bases
        shape = [basis.size for basis in stored]
        coeffs = ramp(np.prod(shape), stored[0].real).reshape(shape)
        points = tuple(np.roll(X, k) for k in range(len(stored)))
        slope = jaxmt.differentiate(stored, coeffs, (1,) * len(stored))
        return np.append(jaxmt.evaluate(stored, coeffs, points), slope)
    if isinstance(stored, tuple):  # `States` or a `Solution`, whose fields are all arrays
        return np.concatenate([np.ravel(getattr(stored, name)) for name in sorted(stored._fields)])
    if isinstance(stored, jaxmt.Banded):
        return np.append(stored.todense(), stored.solve(ramp(stored.shape[0], False)))

    def of_basis(basis):
        coeffs = ramp(basis.size, basis.real)
        return jaxmt.evaluate(basis, coeffs, X), jaxmt.differentiate(basis, coeffs)

    stacked = stored.scale.shape != stored.leaf_shape("scale")
    results = jax.vmap(of_basis)(stored) if stacked else of_basis(stored)
    return np.append(*results)


def named_leaves(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def write(folder):
    stored = OBJECTS[folder.name]()
    public = {name: getattr(jaxmt, name) for name in jaxmt.__all__}
    public |= {name: getattr(jaxmt.bases, name) for name in jaxmt.bases.__all__}
    (folder / "objects.flax").write_bytes(flax.serialization.to_bytes(stored))
    with open(folder / "objects.pickle", "xb") as file:
        pickle.dump(stored, file, 4)
    with open(folder / "names.pickle", "xb") as file:
        pickle.dump(public, file, 0)  # as text, so that the module paths can be read
    equinox.tree_serialise_leaves(folder / "leaves.eqx", stored)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder.resolve() / "orbax", stored)
    (folder / "orbax/commit_success.txt").write_text("")  # Orbax writes the folder's path there
    np.savez_compressed(folder / "leaves.npz", **named_leaves(stored))
    np.savez_compressed(folder / "numbers.npz", **{k: numbers(v) for k, v in stored.items()})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
