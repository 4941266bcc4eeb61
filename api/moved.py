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
