"""Where the modules of release 0.1.0 are now, so that its imports and pickles keep working."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PREFIX = "optihold."
MOVED = {
    "atomic": "base.atomic",
    "building": "posing.building",
    "codegen.c_printer": "codegen.emit.c_printer",
    "codegen.cache": "codegen.compilation.cache",
    "codegen.compiler": "codegen.compilation.compiler",
    "codegen.definition": "codegen.plant.definition",
    "codegen.description": "codegen.plant.description",
    "codegen.differentiation": "codegen.ir.differentiation",
    "codegen.dynamics": "codegen.plant.dynamics",
    "codegen.equations": "codegen.plant.equations",
    "codegen.equilibrium": "codegen.plant.equilibrium",
    "codegen.expressions": "codegen.symbols.expressions",
    "codegen.functions": "codegen.ir.functions",
    "codegen.graph": "codegen.ir.graph",
    "codegen.lowering": "codegen.ir.lowering",
    "codegen.mass_matrix": "codegen.ir.mass_matrix",
    "codegen.mechanics": "codegen.plant.mechanics",
    "codegen.model": "codegen.ir.model",
    "codegen.recipe": "codegen.plant.recipe",
    "codegen.sensitivity": "codegen.ir.sensitivity",
    "codegen.stage": "codegen.emit.stage",
    "codegen.symbolic": "codegen.symbols.calculus",
    "codegen.toolchain": "codegen.compilation.toolchain",
    "codegen.variables": "codegen.symbols.variables",
    "csv_states": "io.csv_states",
    "matching": "interop.matching",
    "mathml": "report.mathml",
    "numerals": "io.numerals",
    "pictures": "report.pictures",
    "python_control": "interop.python_control",
    "running_cost": "posing.running_cost",
    "runtime.arrays": "base.arrays",
    "runtime.backward": "runtime.solvers.backward",
    "runtime.campaign": "runtime.parallel.campaign",
    "runtime.checkpoint": "runtime.parallel.checkpoint",
    "runtime.closed_loop": "runtime.design.closed_loop",
    "runtime.continuous": "runtime.simulation.continuous",
    "runtime.evidence": "runtime.design.evidence",
    "runtime.fitting": "runtime.design.fitting",
    "runtime.laws.correction": "runtime.laws.families.correction",
    "runtime.laws.mls": "runtime.laws.families.mls",
    "runtime.laws.polynomial": "runtime.laws.families.polynomial",
    "runtime.laws.rbf": "runtime.laws.families.rbf",
    "runtime.laws.storage": "runtime.laws.law",
    "runtime.least_squares": "runtime.laws.families.least_squares",
    "runtime.linear": "runtime.problem.linear",
    "runtime.multiple_shooting": "runtime.solvers.multiple_shooting",
    "runtime.native": "runtime.kernels.native",
    "runtime.neighbours": "runtime.design.neighbours",
    "runtime.nodes": "runtime.design.nodes",
    "runtime.options": "runtime.solvers.options",
    "runtime.regions": "runtime.laws.regions",
    "runtime.regulator": "runtime.problem.regulator",
    "runtime.rest_points": "runtime.design.rest_points",
    "runtime.results": "runtime.solvers.results",
    "runtime.riccati": "runtime.problem.riccati",
    "runtime.sampled": "runtime.problem.sampled",
    "runtime.sampling": "runtime.design.data_generation",
    "runtime.selection": "runtime.design.selection",
    "runtime.settling": "runtime.simulation.settling",
    "runtime.shooting": "runtime.solvers.shooting",
    "runtime.solver": "runtime.solvers.solver",
    "runtime.step_count": "runtime.problem.step_count",
    "runtime.threads": "runtime.kernels.threads",
    "runtime.training_set": "runtime.design.training_set",
    "runtime.weights": "runtime.kernels.weights",
    "runtime.work": "runtime.design.work",
    "symbolic_law": "interop.symbolic_law",
    "tables": "io.tables",
}


class _Aliases:
    """An importer that gives an old name the very module that now has a new one."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new_name = _PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = import_module(new_name)


def install() -> None:
    sys.meta_path.append(_Aliases())


def forward(package: str, module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that has taken the name of its `module`."""

    def find(name: str) -> Any:
        # The import system asks for a submodule by name before it loads it.
        if name.startswith("__") or find_spec(f"{package}.{name}") is not None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{module}"), name)

    return find
