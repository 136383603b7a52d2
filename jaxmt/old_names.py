"""Module paths of earlier releases, which imports and pickles may still name."""

import sys
from types import ModuleType

_OLD_MODULES = {
    "adaptive": ["approximate", "truncation_error"],
    "parameters": ["from_unconstrained", "to_unconstrained"],
    "quantum": ["schrodinger"],
    "regression": ["least_squares"],
    "spectral": ["cauchy", "fourier", "fractional_laplacian", "hilbert"],
}


def install(package: ModuleType) -> None:
    """Give the package those modules, with the public names that they held."""
    for old, names in _OLD_MODULES.items():
        module = ModuleType(f"{package.__name__}.{old}")
        vars(module).update({name: getattr(package, name) for name in names})
        vars(package)[old] = sys.modules[module.__name__] = module
