"""Every choice that depends on the platform.

A CPU does well with FFTs and with short serial loops. An accelerator pays for each kernel, and
multiplies matrices almost for free. So there, up to a size limit, a linear operation is a product
with a matrix, which is a constant or is built in logarithmic depth.

A GPU's limits come from timing both forms on an H100, with `python -m benchmarks crossovers`. A
product is kept while it is within 1.5 times the other form, since it compiles sooner. A TPU's are
where its compiler's figures cross, in `python -m benchmarks.accelerators sweep`.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import jax
from jax import lax

Result = TypeVar("Result")


class Costs(NamedTuple):
    """What the parts of `evaluate` cost on an accelerator, in multiply-adds of a matrix product.

    Attributes:
        kernel: Starting one kernel.
        entry: Computing one entry of the Malmquist–Takenaka matrix.
        transform: The FFTs, for each coefficient of each row.
        gather: Gathering from one place.
        gather_per_row: What each row adds to that.
        scatter: What reverse mode adds for each point.
        scatter_per_row: What each row adds to that.
    """

    kernel: float
    entry: float
    transform: float
    gather: float
    gather_per_row: float
    scatter: float
    scatter_per_row: float


class Forms(NamedTuple):
    """The forms that the kernels take on one platform.

    Attributes:
        costs: Those of an accelerator. On a CPU, each family has a fitted model of its time.
        tiled: Whether arrays lie in tiles of 8 × 128, which makes a short last axis costly.
        dense_transform: The largest real Malmquist–Takenaka transform that is a product.
        dense_laguerre: The most modes n ≥ 0 for which a Fourier–Laguerre transform is one.
        dense_laguerre_batch: The same, with at least half as many rows as modes.
        dense_power: The most modes n ≥ 0 for which `fractional_laplacian` is one.
        dense_per_diagonal: A derivative is a product up to this size for each of its diagonals.
        dense_solve: The largest band matrix that an accelerator factors as a dense one.
        sweep_batch: From so many band matrices at once, a serial sweep fills the device.
    """

    costs: Costs | None
    tiled: bool
    dense_transform: int
    dense_laguerre: int
    dense_laguerre_batch: int
    dense_power: int
    dense_per_diagonal: int
    dense_solve: int
    sweep_batch: int

    @property
    def accelerator(self) -> bool:
        """Whether each step of a serial loop costs kernels of its own."""
        return self.costs is not None


CPU = Forms(
    costs=None,
    tiled=False,
    dense_transform=128,
    dense_laguerre=72,
    dense_laguerre_batch=72,
    dense_power=512,
    dense_per_diagonal=0,
    dense_solve=0,
    sweep_batch=1,
)
GPU = Forms(
    # A multiply-add takes 45 fs, and a launch 2 µs. A scatter is one atomic sum for each number.
    costs=Costs(
        kernel=4e7,
        entry=100,
        transform=300,
        gather=0,
        gather_per_row=60,
        scatter=0,
        scatter_per_row=6000,
    ),
    tiled=False,
    dense_transform=256,
    dense_laguerre=512,
    dense_laguerre_batch=1024,
    dense_power=4096,
    dense_per_diagonal=0,  # the diagonals fuse into one pass over the batch
    dense_solve=2048,
    sweep_batch=2**14,
)
TPU = Forms(
    # From `python -m benchmarks.accelerators costs`. A scatter is a serial loop over the points.
    costs=Costs(
        kernel=4e6,
        entry=40,
        transform=3000,
        gather=1e4,
        gather_per_row=110,
        scatter=2.4e7,
        scatter_per_row=0,
    ),
    tiled=True,
    dense_transform=2048,
    dense_laguerre=256,
    dense_laguerre_batch=1024,
    dense_power=4096,
    dense_per_diagonal=100,
    dense_solve=2048,
    sweep_batch=1024,  # one tile
)
_FORMS = {"cpu": CPU, "gpu": GPU, "tpu": TPU}

DENSE_ENTRIES = 2**26
"""The most entries that the matrices of one dense form may have, over a whole `vmap` batch."""

DENSE_DRIFT = 1024
"""The largest size at which an accelerator takes the kinetic step of `schrodinger` as a product."""

PANEL = 256
"""The most columns of a large band matrix that an accelerator eliminates at once."""


def _named(name: str | None) -> Forms | None:
    if name is not None and name not in _FORMS:
        raise ValueError(f'JAXMT_FORMS must be "cpu", "gpu" or "tpu", but is {name!r}.')
    return None if name is None else _FORMS[name]


# `jit` includes this context in its keys, so no program outlives a change of forms.
_selected = jax.make_user_context(_named(os.environ.get("JAXMT_FORMS") or None))


def select(choice: str | Forms | None) -> AbstractContextManager[Any]:
    """Run these forms on any device, as the variable JAXMT_FORMS does. For tests and benchmarks."""
    return _selected(choice if isinstance(choice, Forms) else _named(choice))


def forms(platform: str) -> Forms:
    """The forms to lower for this platform. One that is unknown counts as a GPU."""
    return _selected.value or _FORMS.get(platform, GPU)


def branch(
    on_cpu: Callable[..., Result], on_accelerator: Callable[..., Result], *args: Any
) -> Result:
    """Call one of two functions with equal result types. Both are traced, and one is compiled."""
    if _selected.value is None:
        return lax.platform_dependent(*args, cpu=on_cpu, default=on_accelerator)
    return on_accelerator(*args) if _selected.value.accelerator else on_cpu(*args)


def of(operands: Sequence[Any]) -> str:
    """Where an eager operation runs: on the device of a committed array, or the default one."""
    committed = [array for array in operands if getattr(array, "committed", False)]
    array = committed[0] if committed else jax.device_put(0)
    return next(iter(array.devices())).platform
