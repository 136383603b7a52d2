"""Eigenstates and steady equations, at the nodes of a basis."""

from jaxmt.equations.eigenproblem import States, eigenstates
from jaxmt.equations.steady import Solution, solve

__all__ = ["Solution", "States", "eigenstates", "solve"]
