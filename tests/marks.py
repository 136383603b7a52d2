"""Which cases the default run leaves to `pytest -m exhaustive`."""

import pytest


def variant(*values, id=None):
    """A case that repeats a routine one in another form, family or precision."""
    return pytest.param(*values, id=id, marks=pytest.mark.exhaustive)
