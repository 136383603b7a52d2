"""`python -m jaxmt --check`: each operation and its gradient on the default device."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmt.commands.case import POINT, Case
from jaxmt.commands.closed_forms import CASES

TOLERANCE = 2e-4
"""Relative to the largest value. Products in a reduced precision would miss it tenfold."""


def errors(case: Case) -> list[float]:
    """The error of the values, and that of their gradient in reverse mode if they have one."""
    exact = np.ravel(case.exact(*POINT))
    peak = abs(exact).max()
    if not case.traced:
        return [abs(np.ravel(case.ours(*POINT)) - exact).max() / peak]

    # A sum with turning phases gives one scalar that depends on every real and imaginary part.
    phases = np.exp(1j * np.arange(exact.size)) / exact.size**0.5

    def total(point: Array) -> tuple[Array, Array]:
        values = jnp.ravel(case.ours(point[0], point[1]))
        return (values * jnp.asarray(phases)).real.sum(), values

    def central_difference(step: np.ndarray) -> float:
        change = case.exact(*(POINT + step)) - case.exact(*(POINT - step))
        return (np.ravel(change) @ phases).real / (2 * step.max())

    gradient, values = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(jnp.asarray(POINT)))
    exact_gradient = [central_difference(step) for step in 1e-5 * np.eye(2)]
    return [abs(values - exact).max() / peak, abs(gradient - exact_gradient).max() / peak]


def main(words: Sequence[str] = ()) -> None:
    """Print a row for each case whose name holds one of the words, or for all."""
    names = [name for name in CASES if not words or any(word in name for word in words)]
    if not names:
        raise SystemExit(f"No check has such a name. They are: {'; '.join(CASES)}.")
    device = jax.devices()[0]
    width = max(map(len, names))
    failed = 0
    print(f"JAX {jax.__version__} on {device.device_kind}, in {jnp.result_type(float)}")
    print(f"{'relative error':{width}}  value    gradient")
    for name in names:
        try:
            found = errors(CASES[name])
            verdict = "ok" if all(error < TOLERANCE for error in found) else "WRONG"
        except Exception as error:  # the other rows still say something
            found, verdict = [], f"FAILED: {type(error).__name__}: {str(error)[:200]}"
        failed += verdict != "ok"
        print(f"{name:{width}}  {'  '.join(f'{e:.1e}' for e in found):18} {verdict}", flush=True)
    if failed:
        raise SystemExit(f"{failed} of {len(names)} failed. Please report this table.")
    print("All is well.")
