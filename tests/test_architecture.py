"""The imports follow docs/architecture.md: one way, with no circles."""

import ast
import graphlib
import importlib
import tomllib
from pathlib import Path

import pytest

import optihold
from optihold import moved

ROOT = Path(optihold.__file__).parents[1]
FOLDERS = {
    "api": "optihold",
    "codegen": "optihold.codegen",
    "runtime": "optihold.runtime",
    "plants": "optihold.plants",
}
SHARED = ("errors", "limits", "moved", "base")
# Each part may import the shared ones, itself, and those before it in its own line.
GENERATOR = ("symbols", "ir", "plant", "integrators", "emit", "compilation", "generator", "online")
RUNTIME = (
    "kernels",
    "problem",
    "solvers",
    "sensitivity",
    "parallel",
    "laws",
    "control",
    "simulation",
    "design",
)
PUBLIC = (
    "posing",
    "embedding",
    "problem",
    "io",
    "interop",
    "plots",
    "report",
    "plants",
    "cli",
    "__main__",
)
LINES = (
    [f"codegen.{part}" for part in GENERATOR],
    [f"runtime.{part}" for part in RUNTIME],
    [*(f"codegen.{part}" for part in GENERATOR), *(f"runtime.{part}" for part in RUNTIME), *PUBLIC],
)
# The one exception: Law.to_sympy is a released method, and imports its SymPy code when called.
TO_SYMPY = ("optihold.runtime.laws.law", "optihold.interop.symbolic_law")


def _modules():
    for folder, package in FOLDERS.items():
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT / folder).with_suffix("").parts
            if "templates" not in parts:
                yield ".".join([package, *parts]).removesuffix(".__init__"), path


MODULES = dict(_modules())


def imports(module):
    """What a module imports: at its top, inside functions, and for type checking."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else node.module


IMPORTS = {module: set(imports(module)) for module in MODULES}
OURS = {module: {m for m in found if m.startswith("optihold")} for module, found in IMPORTS.items()}


def part_of(module):
    names = module.split(".")[1:]
    return ".".join(names[: 2 if names[:1] in (["codegen"], ["runtime"]) else 1])


def may_import(part):
    line = next((line for line in LINES if part in line), [part])
    return {*SHARED, *line[: line.index(part) + 1]}


def packages_used(prefix):
    found = (found for module, found in IMPORTS.items() if module.startswith(prefix))
    return {name.split(".")[0] for names in found for name in names}


def test_every_part_has_its_place_in_the_pipeline():
    parts = {part_of(module) for module in MODULES} - {"", "codegen", "runtime"}
    assert parts == {*SHARED, *LINES[-1]}


def test_each_part_imports_only_those_before_it():
    wrong = {
        (module, other)
        for module, others in OURS.items()
        for other in others
        if part_of(module) not in ("", "plants")
        and other != "optihold"
        and part_of(other) not in may_import(part_of(module))
    }
    assert wrong == {TO_SYMPY}


def test_there_are_no_circles_even_within_a_part():
    graph = {module: others - {"optihold"} for module, others in OURS.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_the_source_uses_no_old_import_path():
    assert {other for others in OURS.values() for other in others} <= MODULES.keys()


@pytest.mark.parametrize("old", moved.MOVED)
def test_an_old_import_path_gives_the_module_itself(old):
    new = importlib.import_module(f"optihold.{moved.MOVED[old]}")
    assert importlib.import_module(f"optihold.{old}") is new


def test_the_runtime_knows_nothing_of_symbols_compilers_or_pictures():
    packages = packages_used("optihold.runtime")
    assert "numpy" in packages
    assert not packages & {"sympy", "Cython", "setuptools", "matplotlib", "click", "rich"}


def test_bundled_plants_use_the_public_names():
    used = {other for module in OURS if part_of(module) == "plants" for other in OURS[module]}
    assert {other for other in used if part_of(other) != "plants"} <= {
        "optihold",
        "optihold.errors",
    }


def test_the_peers_are_for_tests_and_benchmarks_only():
    assert not packages_used("optihold") & {"casadi", "heyoka"}


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {name for name, path in MODULES.items() if path.name == "__init__.py"}


def test_every_public_name_loads():
    assert all(getattr(optihold, name).__name__ == name for name in optihold.__all__)
