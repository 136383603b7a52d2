"""Which cases CI leaves to `pytest -m exhaustive`."""

import pytest


def variant(*values):
    """A further case of a routine test: another verb, form, family or precision."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)
