"""Optimal sampled-data feedback laws for nonlinear plants written in SymPy.

Names load on first use, so that reading a stored law imports neither SymPy nor the generator.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from optihold import moved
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
    from optihold.codegen.plant.plant import Plant as Plant
    from optihold.problem import Problem as Problem
    from optihold.python_control import law_system as law_system
    from optihold.python_control import plant_system as plant_system
    from optihold.report import write_report as write_report
    from optihold.runtime.backward import HamiltonianTrajectory as HamiltonianTrajectory
    from optihold.runtime.campaign import WorkerError as WorkerError
    from optihold.runtime.kernels import Kernels as Kernels
    from optihold.runtime.laws.law import Law as Law
    from optihold.runtime.laws.storage import load_law as load_law
    from optihold.runtime.laws.validation import Validation as Validation
    from optihold.runtime.regions import Box as Box
    from optihold.runtime.regions import Points as Points
    from optihold.runtime.regions import Region as Region
    from optihold.runtime.regions import Tube as Tube
    from optihold.runtime.results import BatchSolution as BatchSolution
    from optihold.runtime.results import Solution as Solution
    from optihold.runtime.riccati import LQR as LQR
    from optihold.runtime.simulation import Cost as Cost
    from optihold.runtime.simulation import Simulation as Simulation
    from optihold.tables import read_states as read_states

moved.install()

_HOMES = {
    "BatchSolution": "optihold.runtime.results",
    "Box": "optihold.runtime.regions",
    "Cost": "optihold.runtime.simulation",
    "HamiltonianTrajectory": "optihold.runtime.backward",
    "Kernels": "optihold.runtime.kernels",
    "LQR": "optihold.runtime.riccati",
    "Law": "optihold.runtime.laws.law",
    "Plant": "optihold.codegen.plant.plant",
    "Points": "optihold.runtime.regions",
    "Problem": "optihold.problem",
    "Region": "optihold.runtime.regions",
    "Simulation": "optihold.runtime.simulation",
    "Solution": "optihold.runtime.results",
    "Tube": "optihold.runtime.regions",
    "Validation": "optihold.runtime.laws.validation",
    "WorkerError": "optihold.runtime.campaign",
    "build": "optihold.building",
    "law_system": "optihold.python_control",
    "load_law": "optihold.runtime.laws.storage",
    "plant_system": "optihold.python_control",
    "read_states": "optihold.tables",
    "write_report": "optihold.report",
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
