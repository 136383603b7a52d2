"""Store what a release's users would store, and the numbers that it computes from that.

Run it against a checkout of the release, and never overwrite a folder:

    PYTHONPATH=RELEASE python tests/releases/write.py tests/releases/format_1

Format 1 is commit 68eab3c.
"""

import pickle
import sys
from pathlib import Path

import equinox
import jax
import numpy as np

import jaxmt

X = np.array([-7.0, -0.4, 0.3, 1.1, 30.0])


def objects():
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


def ramp(size, real):
    return np.cos(np.arange(size)) + (0 if real else 1j * np.sin(2 * np.arange(size)))


def numbers(stored):
    """Results that depend on every leaf, and on the layout and phases of coefficients."""
    if isinstance(stored, jaxmt.Fit):
        basis, coeffs, loss, converged = stored
        return np.append(jaxmt.evaluate(basis, coeffs, X), [loss, converged])
    if isinstance(stored, jaxmt.Banded):
        return np.append(stored.todense(), stored.solve(ramp(stored.shape[0], False)))

    def of_basis(basis):
        coeffs = ramp(basis.size, basis.real)
        return jaxmt.evaluate(basis, coeffs, X), jaxmt.differentiate(basis, coeffs)

    results = jax.vmap(of_basis)(stored) if stored.scale.ndim else of_basis(stored)
    return np.append(*results)


def named_leaves(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def write(folder):
    stored = objects()
    public = {name: getattr(jaxmt, name) for name in jaxmt.__all__}
    with open(folder / "objects.pickle", "xb") as file:
        pickle.dump(stored, file, 4)
    with open(folder / "names.pickle", "xb") as file:
        pickle.dump(public, file, 0)  # as text, so that the module paths can be read
    equinox.tree_serialise_leaves(folder / "leaves.eqx", stored)
    np.savez_compressed(folder / "leaves.npz", **named_leaves(stored))
    np.savez_compressed(folder / "numbers.npz", **{k: numbers(v) for k, v in stored.items()})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
