"""Which cases CI leaves to `pytest -m exhaustive`, and which depend on the version of JAX."""

import jax
import pytest

EARLIER_JAX = jax.__version_info__ < (0, 12, 1)  # gathers before an FFT or a factorisation


def import_nnx():
    """Flax's NNX uses JAX's private names, so a new JAX can break it until Flax's next release."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def variant(*values):
    """A further case of a routine test: another operation, form, family or precision."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)
