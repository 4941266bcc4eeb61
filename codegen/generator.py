"""The driver: from a model to sources, and from sources to an imported module."""

import functools
import hashlib
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from optihold.codegen.compilation.compiler import Sources, load_module
from optihold.codegen.emit.integrator_header import integrator_header
from optihold.codegen.emit.plant_header import PlantHeader, sizes_header, variant_header
from optihold.codegen.emit.tables_header import tables_header
from optihold.codegen.integrators.integrator import Integrator
from optihold.codegen.integrators.registry import DEFAULT
from optihold.codegen.ir.model import Model, model_fingerprint

_HERE = Path(__file__).parent
_C_SUFFIXES = (".c", ".h", ".pyx")
# The time that -O2 takes grows faster than a function's length.
_MOST_OPERATIONS_AT_O2 = 20_000


class SolverVariant(NamedTuple):
    """What the solver is compiled for, so that a problem pays only for the features it uses."""

    constrained: bool = False
    remembers_input: bool = False
    is_needed: bool = True


PLAIN = SolverVariant()
WITHOUT_SOLVER = SolverVariant(is_needed=False)


def generate(
    model: Model, integrator: Integrator = DEFAULT, variant: SolverVariant = PLAIN
) -> Sources:
    """All the sources of a plant's module."""
    header = PlantHeader(model, integrator)
    solver, wrapper = c_sources("solver"), c_sources("interface")
    solver["solver_variant.h"] = variant_header(model, variant.constrained, variant.remembers_input)
    if not variant.is_needed:
        solver = {"solver.c": c_sources("without_solver")["without_solver.c"]}
    sizes, shared = {"sizes.h": sizes_header(model)}, c_sources("simd") | wrapper
    period = c_sources("period") | {
        **c_sources("integrators"),
        "integrator.h": integrator_header(integrator),
        "plant.h": header.text,
    }
    if tables := tables_header(model.graph):
        period |= {"tables.h": tables, "plant.h": f'#include "tables.h"\n\n{header.text}'}
    return Sources(
        module="kernels",
        files=solver | period | shared | sizes | c_sources("loops"),
        reusable={
            "kernels.pyx": tuple(wrapper),
            "closed_loops.c": tuple(wrapper),
            "solver.c": (*solver, *shared, *sizes),
        },
        flags={"period.c": ("-O1",)} if header.operations > _MOST_OPERATIONS_AT_O2 else {},
    )


def plant_module(
    model: Model,
    label: str,
    out: Path | None = None,
    integrator: Integrator = DEFAULT,
    variant: SolverVariant = PLAIN,
) -> ModuleType:
    """The plant's compiled module, with its INTEGRATOR. A cache hit derives and prints nothing."""
    identity = repr(
        (model_fingerprint(model), model.names, integrator, variant, _generator_fingerprint())
    )
    module = load_module(
        identity, lambda: generate(model, integrator, variant), label=label, out=out
    )
    vars(module)["INTEGRATOR"] = integrator
    return module


def support_module(name: str) -> ModuleType:
    """A compiled module that is the same for every plant: NAME.pyx and the files beside it."""
    identity = repr((name, _generator_fingerprint()))

    def sources() -> Sources:
        folder = next((_HERE / "csrc").rglob(f"{name}.pyx")).parent.name
        interface = {"hamiltonian.h": c_sources("interface")["hamiltonian.h"]}
        return Sources(name, c_sources(folder) | interface)

    return load_module(identity, sources, label=name)


def c_sources(folder: str) -> dict[str, str]:
    """The hand-written files under a folder of csrc. A build holds them flat, by bare name."""
    paths = sorted((_HERE / "csrc" / folder).rglob("*"), reverse=True)  # The slowest unit first.
    files = [path for path in paths if path.suffix in _C_SUFFIXES]
    return {path.name: path.read_text(encoding="utf-8") for path in files}


@functools.cache
def _generator_fingerprint() -> str:
    """With the model, the generator's own files determine every source."""
    digest = hashlib.sha256()
    written = [path for path in (_HERE / "csrc").rglob("*") if path.suffix in _C_SUFFIXES]
    for path in sorted([*_HERE.rglob("*.py"), *written]):
        if path.parent.name != "online":  # A controller's sources are no part of a module.
            digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
