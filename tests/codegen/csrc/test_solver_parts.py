"""The C solver is parts: each compiles alone, and the core needs no heap."""

import subprocess

import pytest
from places import ROOT

from optihold import plants
from optihold.codegen.generator import SolverVariant, generate

PARTS = sorted(path.name for path in (ROOT / "codegen/csrc/solver").rglob("*.h"))
SOLVE = """#include "newton.h"
int solve(newton *it, arena *memory)
{
    newton_lay_out(it, memory);
    newton_begin(it, 1e-8, COLD);
    while (newton_direction(it) == CONTINUE) newton_advance(it);
    newton_finish(it);
    return it->run.second_order;
}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("solver"), plants.load("robot").problem.plant.model()
    for name, text in generate(model, variant=SolverVariant(True, True)).files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_each_part_compiles_alone(folder):
    assert {"riccati.h", "line_search.h", "horizon.h", "search.h"} <= set(PARTS)
    flags = ["-fsyntax-only", "-DOH_PORTABLE", "-Werror=implicit-function-declaration", "-xc"]
    run(folder, "cc", *flags, *PARTS)


def test_the_core_calls_no_allocator(folder):
    (folder / "core.c").write_text(SOLVE)
    run(folder, "cc", "-c", "-Og", "-DOH_PORTABLE", "core.c")
    called = set(run(folder, "nm", "-u", "core.o").split())
    assert any(name.startswith("oh_period") for name in called)
    assert not called & {"malloc", "calloc", "realloc", "aligned_alloc", "free"}
