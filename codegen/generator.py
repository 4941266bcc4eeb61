"""The driver: from a model to sources, and from sources to an imported module."""

import functools
import hashlib
from pathlib import Path
from types import ModuleType

from optihold.codegen.compiler import Sources, load_module, package_sources
from optihold.codegen.emit import PlantHeader, sizes_header
from optihold.codegen.graph import fingerprint
from optihold.codegen.model import Model

_HERE = Path(__file__).parent
_WRAPPER = ("optihold.h", "reflection.h", "hamiltonian.h")
_SHARED = ("optihold.h", "lanes.h", "period.h")
_PERIOD = (
    "lane_math.h",
    "transpose.h",
    "dense.h",
    "stage.h",
    "workspace.h",
    "running_cost.h",
    "rk4.h",
)
_SOLVER = (
    "tuning.h",
    "vectors.h",
    "arena.h",
    "problem.h",
    "trajectory.h",
    "budget.h",
    "linearisation.h",
    "riccati.h",
    "bounded_step.h",
    "line_search.h",
    "newton.h",
    "probes.h",
    "slow_tail.h",
    "horizon.h",
    "ddp.h",
    "guesses.h",
    "continuation.h",
    "integration_error.h",
    "search.h",
    "step_count.h",
    "solution.h",
)
# The time that -O2 takes grows faster than a function's length.
_MOST_OPERATIONS_AT_O2 = 20_000


def model_fingerprint(model: Model) -> str:
    """A digest of the exact equations, in their order."""
    leaves = [*model.states, *model.inputs, *model.parameters]
    shape = f"{int(model.mass is not None)}{int(model.running_cost is not None)}"
    return fingerprint([*leaves, *model.outputs]) + shape


def generate(model: Model) -> Sources:
    """All the sources of a plant's module."""
    header = PlantHeader(model)
    written = ("solver.c", "period.c", "kernels.pyx", *_WRAPPER, *_SHARED, *_PERIOD, *_SOLVER)
    return Sources(
        module="kernels",
        files=package_sources(*written) | {"sizes.h": sizes_header(model), "plant.h": header.text},
        reusable={"kernels.pyx": _WRAPPER, "solver.c": ("sizes.h", *_SHARED, *_SOLVER)},
        flags={"period.c": ("-O1",)} if header.operations > _MOST_OPERATIONS_AT_O2 else {},
    )


def plant_module(model: Model, label: str, out: Path | None = None) -> ModuleType:
    """The plant's compiled module. A cache hit differentiates and prints nothing."""
    identity = repr((model_fingerprint(model), model.names, _generator_fingerprint()))
    return load_module(identity, lambda: generate(model), label=label, out=out)


def support_module(name: str) -> ModuleType:
    """A compiled module that is the same for every plant: csrc/NAME.pyx, .h and .c."""
    files = (f"{name}.pyx", f"{name}.h", f"{name}.c", "hamiltonian.h")
    identity = repr((name, _generator_fingerprint()))
    return load_module(identity, lambda: Sources(name, package_sources(*files)), label=name)


@functools.cache
def _generator_fingerprint() -> str:
    """With the model, the generator's own files determine every source."""
    digest = hashlib.sha256()
    for path in sorted([*_HERE.glob("*.py"), *_HERE.glob("csrc/*.*")]):
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
