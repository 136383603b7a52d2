"""Draw the pictures of the README and the tutorial. Run `python -m docs.tools.pictures`."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmt
from benchmarks import dimensions
from docs.tools.examples import code_of

ROOT = Path(__file__).parents[2]
SIZE = (9, 2.6)


def save(name: str) -> None:
    """Write the current figure."""
    plt.savefig(ROOT / f"docs/pictures/{name}.png", dpi=120)
    plt.close()


def tutorial() -> None:
    """These show the variables of the tutorial's own examples, before its last one."""
    names: dict = {}
    exec("".join(code_of((ROOT / "docs/tutorial.md").read_text("utf-8"))[:-1]), names)
    basis, coeffs, f = names["basis"], names["coeffs"], names["f"]
    x = np.linspace(-12, 12, 1201)

    _, axes = plt.subplots(1, 4, sharey=True, figsize=(9, 2))
    for ax, k in zip(axes, (0, 1, 4, 12), strict=True):
        ax.plot(x, jaxmt.basis_functions(basis, x)[:, k])
        ax.set(title=f"function {k}", xlabel="x")
    save("basis")

    _, (left, right) = plt.subplots(1, 2, figsize=SIZE)
    jaxmt.plot(basis, coeffs, left, x=x).set(title="the function")
    jaxmt.plot_coefficients(basis, coeffs, right).set(title="its coefficients, two for each n")
    save("coefficients")

    _, ax = plt.subplots(figsize=SIZE)
    ax.plot(x, f(x), color="0.6")
    ax.plot(names["nodes"], f(names["nodes"]), ".")
    ax.set(xlim=(-12, 12), xlabel="x", title="f at the nodes; six more lie beyond this range")
    assert (abs(names["nodes"]) > 12).sum() == 6
    save("nodes")

    _, (left, right) = plt.subplots(1, 2, figsize=SIZE)
    left.plot(names["xi"], abs(names["amplitudes"]), ".-")
    left.set(xlim=(0, 12), xlabel="ξ", ylabel="|amplitude|", title="the amplitudes")
    jaxmt.plot(basis, jnp.stack([coeffs, names["blurred"]]), right, x=x[300:-200])
    right.legend(["f", "blurred"])
    save("frequencies")

    _, (left, right) = plt.subplots(1, 2, figsize=SIZE)
    widths = np.geomspace(0.1, 40, 60)
    bases = [basis.replace(scale=width) for width in widths]
    left.loglog(widths, [abs(jaxmt.evaluate(b, jaxmt.expand(b, f), x) - f(x)).max() for b in bases])
    left.set(xlabel="Im λ", ylabel="largest error", title="the error at size 64")
    for width in (0.3, 2, 15):
        other = basis.replace(scale=width)
        jaxmt.plot_coefficients(other, jaxmt.expand(other, f), right)
    right.legend(["λ = 0.3i", "λ = 2i", "λ = 15i"], markerscale=3)
    save("lambda")


def lump() -> None:
    """The lump of the benchmark, beside the periodic solver at its best."""
    plane = dimensions.space(32, 4)
    coeffs = dimensions.lump_by_newton(plane, 1.0).coeffs
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.1), width_ratios=[1, 1.4])
    x = np.linspace(-10, 10, 301)
    jaxmt.plot(plane, coeffs, left, x=(x, x)).set(title="a Kadomtsev–Petviashvili lump")

    y = np.geomspace(1, 300, 2000)
    places, periodic = dimensions.lump_in_a_box(96, 0.5, 40, 1.0)
    along_y = np.interp(y, places, periodic[48], period=48)
    right.loglog(y, abs(along_y), color="C1", label="a periodic box, 96²")
    right.loglog(y, jaxmt.evaluate(plane, coeffs, (0, y)), color="C0", label="jaxmt, 32²")
    right.loglog(y, dimensions.lump(0, y), "k:", label="exact")
    right.set(xlabel="y", ylabel="u(0, y)", title="its tail")
    right.legend()
    save("lump")


if __name__ == "__main__":
    plt.style.use(ROOT / "notebooks/matplotlibrc")
    tutorial()
    with jax.enable_x64(True):
        lump()
