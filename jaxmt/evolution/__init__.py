"""Time stepping."""

from jaxmt.evolution.quantum import schrodinger
from jaxmt.evolution.semilinear import evolve

__all__ = ["evolve", "schrodinger"]
