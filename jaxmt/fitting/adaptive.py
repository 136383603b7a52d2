"""Choosing the size and λ for a function."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.arguments.conversion import integer, parameter
from jaxmt.arguments.functions import require_callable
from jaxmt.bases.malmquist_takenaka import MalmquistTakenaka
from jaxmt.fitting import one_pole
from jaxmt.fitting.spare import rounds_of, spare_size
from jaxmt.fitting.survey import Survey
from jaxmt.kernels.arrays import epsilon
from jaxmt.transforms import expand, resize


def approximate(
    f: Callable[[Array], Any], *, tol: float | None = None, max_size: int = 2**16, near: float = 0.0
) -> tuple[MalmquistTakenaka, Array]:
    """A Malmquist–Takenaka basis and coefficients, with size and λ chosen automatically.

    The result is confirmed at every point that was sampled. It is in the real form if f is
    real, and has spare modes for a product and two derivatives. The size depends on f, so this
    does not work under `jit`.

    Args:
        f: A vectorised function. It may return leading batch axes, which share the basis.
        tol: The largest error, relative to the peak of each row. The default is 1e-12, or
            1e-5 in single precision.
        max_size: The largest size to try.
        near: Where the search for f's features is centred. It can miss one that is
            narrower than about 10⁻⁴ of its distance from here.

    Raises:
        ValueError: If f does not decay, or `tol` is out of reach.

    >>> basis, coeffs = jaxmt.approximate(lambda x: 1 / (4 + (x - 30) ** 2), tol=1e-4)
    >>> print(f"{basis.lam:.1f}")
    30.0+2.0j
    """
    require_callable(f, "f", "of x")
    max_size = integer(max_size, "max_size", 2, MalmquistTakenaka.max_size) // 2 * 2
    survey = Survey(f, float(parameter(near, "near", jnp.result_type(float))))
    eps = epsilon(survey.values.dtype)
    default = 1e-12 if eps < 1e-10 else 1e-5
    tol = default if tol is None else float(parameter(tol, "tol", float))
    if not 0 < tol < 1:
        raise ValueError(f"`tol` must lie between 0 and 1, but got {tol}.")
    real = not np.iscomplexobj(survey.values)
    if not survey.values.any():
        zero = MalmquistTakenaka(2, real=real)
        return zero, expand(zero, f)

    decays = survey.height[[0, -1]].max() < 1e-3
    lam, best = one_pole.locate(survey, decays), (math.inf, 0)
    for size in sorted({min(256 * 4**k, max_size) for k in range(9 if decays else 1)}):
        lam = one_pole.tune(survey, lam, size, tol) if size <= 2**14 else lam
        basis = MalmquistTakenaka(size, lam, real=real)
        coeffs = expand(basis, f)
        best = min(best, (survey.probe(np.array([lam]), basis, coeffs), size))
        if best[0] <= tol and decays:
            return _trimmed(survey, basis, coeffs, tol, max_size)

    if not decays:
        end = -int(survey.height[-1] > survey.height[0])
        reason = (
            f"does not decay: it is still {survey.height[end]:.2g} of its peak at "
            f"x = {survey.x[end]:.2g}. Subtract its limits first"
        )
    elif best[0] < 30 * eps * (1 + abs(lam.real / lam.imag)):
        reason = "is resolved down to rounding, and `tol` is smaller. Raise it, or the precision"
    else:
        reason = (
            "converges too slowly, as it does with an oscillating tail, a kink or features far "
            "apart. Raise `tol` or `max_size`"
        )
    raise ValueError(
        f"`f` {reason}. The best accuracy reached was {best[0]:.2g} at size {best[1]}, "
        f"for tol = {tol:g}."
    )


def _trimmed(
    survey: Survey, basis: MalmquistTakenaka, coeffs: Array, tol: float, max_size: int
) -> tuple[MalmquistTakenaka, Array]:
    """The fewest rounds that still pass, and spare ones."""
    rounds, known = rounds_of(basis), np.asarray(coeffs)
    low, high = 0, rounds.max() + 1
    while high - low > 1:
        middle = (low + high) // 2
        passes = survey.misfit(basis, np.where(rounds < middle, known, 0)).max() <= tol / 2
        low, high = (low, middle) if passes else (middle, high)
    known = np.where(rounds < high, known, 0)
    return resize(basis, known, min(spare_size(basis, known, tol), max_size))
