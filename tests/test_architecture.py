"""The imports follow docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import optihold

ROOT = Path(__file__).parents[1]
SHARED = ("optihold.errors", "optihold.limits", "optihold.atomic", "optihold.runtime.arrays")


def imports(folder):
    """Each (file name, imported module) under a folder, those inside functions included."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                if node.module == "optihold":
                    yield from ((path.name, f"optihold.{alias.name}") for alias in node.names)
                else:
                    yield path.name, node.module


@pytest.mark.parametrize(
    ("folder", "exceptions"),
    [
        ("codegen", set()),
        ("runtime", {("law.py", "optihold.symbolic_law")}),
    ],
)
def test_each_half_imports_only_itself_and_the_shared_modules(folder, exceptions):
    allowed = (f"optihold.{folder}", *SHARED)
    ours = {pair for pair in imports(folder) if pair[1].startswith("optihold")}
    assert {pair for pair in ours if not pair[1].startswith(allowed)} == exceptions


def test_the_runtime_knows_nothing_of_symbols_compilers_or_pictures():
    packages = {module.split(".")[0] for _, module in imports("runtime")}
    assert "numpy" in packages
    assert not packages & {"sympy", "Cython", "setuptools", "matplotlib", "click", "rich"}


def test_bundled_plants_use_the_public_names():
    ours = {module for _, module in imports("plants") if module.startswith("optihold")}
    public = {f"optihold.{name}" for name in (*optihold.__all__, "errors", "plants.families")}
    assert ours <= {"optihold", *public}


def test_the_peers_are_for_tests_and_benchmarks_only():
    for folder in ("api", "codegen", "runtime", "plants"):
        assert not {module for _, module in imports(folder)} & {"casadi", "heyoka"}


def test_every_public_name_loads():
    assert all(getattr(optihold, name).__name__ == name for name in optihold.__all__)
