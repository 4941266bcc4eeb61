"""Optimal sampled-data feedback laws for nonlinear plants written in SymPy.

Names load on first use, so that reading a stored law imports neither SymPy nor the generator.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from optihold.errors import (
    BuildError,
    ConvergenceError,
    FileFormatError,
    InputError,
    LimitError,
    MissingDependencyError,
    NumericalError,
    OptiholdError,
    OptiholdWarning,
    PlantError,
    ProblemError,
)

if TYPE_CHECKING:
    from optihold.building import build as build
    from optihold.codegen.plant import Plant as Plant
    from optihold.problem import Problem as Problem

_HOMES = {
    "Plant": "optihold.codegen.plant",
    "Problem": "optihold.problem",
    "build": "optihold.building",
}

__all__ = [
    "BuildError",
    "ConvergenceError",
    "FileFormatError",
    "InputError",
    "LimitError",
    "MissingDependencyError",
    "NumericalError",
    "OptiholdError",
    "OptiholdWarning",
    "PlantError",
    "ProblemError",
]
__all__ += list(_HOMES)

if not TYPE_CHECKING:  # A type checker would let any misspelt name through a module __getattr__.

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'optihold' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(_HOMES[name]), name)
        return value

    def __dir__() -> list[str]:
        return sorted(__all__)
