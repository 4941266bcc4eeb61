"""Default designs for every bundled plant: their quality beside LQR's, and what they cost."""

import ctypes
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import optihold as oh
from benchmarks.c_library import load_library, source
from benchmarks.jobs import peak_bytes
from benchmarks.report import figure, print_table
from benchmarks.timing import fastest, require_agreement
from optihold import plants
from optihold.base.arrays import Array
from optihold.runtime.laws import Law, lqr_law
from optihold.runtime.laws.validation import Performance, percent

_SWING_UP = "pendulum swing-up"
_REGIONS = {
    "robot": oh.Box([-1, -1, -2], [1, 1, 2]),
    _SWING_UP: oh.Box([-np.pi, -3], [np.pi, 3]),
}
_STATES, _REPEATS = 256, 10
_CORTEX_M4 = ("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-std=c99", "-Os")


def main(names: Sequence[str] = ()) -> None:
    """Print the tables, for the named plants or for all."""
    quality, price, notes = [], [], ""
    for name in names or (*plants.names(constrained=False), _SWING_UP):
        problem = plants.load(name.split()[0]).problem
        optimum = problem.solve([np.pi, 0] if name == _SWING_UP else problem.sampled.x_eq)
        # A new process for each, so that its peak memory is this design's alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            law, seconds, megabytes = pool.submit(_design, name).result()
        assert law.validation
        quality.append(
            {"Plant": name, "Starts": len(law.validation.starts)}
            | _cells("Law", law.validation.law)
            | _cells("LQR", law.validation.lqr)
        )
        ours, linear = _nanoseconds(law, lqr_law(problem.sampled))
        price.append(
            {"Plant": name, "Law": law.summary, "Design, CPU s": seconds}
            | {"Peak, MB": megabytes, "Call, ns": ours, "LQR call, ns": linear}
            | {"Flash, kB": _flash(law)}
        )
        if name == _SWING_UP:
            excess = problem.simulate(law, [np.pi, 0]).cost / optimum.cost - 1
            notes = f" From hanging at rest the swing-up law's excess is {percent(excess)}."
    regions = "; ".join(f"{name}: `{region}`" for name, region in _REGIONS.items())
    print_table(
        "Laws: excess closed-loop cost",
        "Cost over the optimum, minus one, from the validation's fresh starts, with default "
        "settings. Mean and worst cover the starts that converge. Each plant has its bundled "
        f"region, except {regions}.{notes}",
        quality,
    )
    print_table(
        "Laws: design and evaluation",
        "One design on one thread of a new process with a warm kernel cache, in CPU seconds with "
        "its own imports. A call is of the exported C in double, timed in a C loop. Flash is code "
        "and constants of the export "
        f"in float, by `arm-none-eabi-gcc {' '.join(_CORTEX_M4)}`.",
        price,
    )


def _design(name: str) -> tuple[Law, float, float]:
    """The law, the CPU seconds it took and the process's peak memory in MB."""
    example = plants.load(name.split()[0])
    warnings.simplefilter("ignore", oh.OptiholdWarning)  # The table shows what is missed.
    began = time.process_time()
    law = example.problem.design(_REGIONS.get(name, example.region), workers=1)
    seconds = time.process_time() - began
    return law, seconds, peak_bytes() / 1e6


def _cells(label: str, performance: Performance) -> dict[str, str]:
    return {
        f"{label} mean": percent(performance.mean),
        f"{label} worst": percent(performance.worst),
        f"{label} converge": percent(performance.converged),
    }


def _nanoseconds(law: Law, linear: Law) -> list[float]:
    assert law.region
    x = law.region.sample(_STATES)
    times = fastest({each: _c_loop(each, x) for each in (law, linear)}, budget=0.3)
    return [1e9 * seconds / (_STATES * _REPEATS) for seconds in times.values()]


def _c_loop(law: Law, x: Array) -> Callable[[], object]:
    with tempfile.TemporaryDirectory() as folder:
        files = {path.name: path.read_text() for path in law.export_c(folder)}
    library, u = load_library(files | source("law_loop.c")), np.zeros((len(x), law.m))

    def loop() -> None:
        library.run(x.ctypes, u.ctypes, ctypes.c_long(len(x)), ctypes.c_long(_REPEATS))

    loop()
    require_agreement(f"The exported law of {law.name}", u, law(x), 1e-8)
    return loop


def _flash(law: Law) -> str:
    if not shutil.which("arm-none-eabi-gcc"):
        return "no compiler"
    with tempfile.TemporaryDirectory() as folder:
        unit, target = law.export_c(folder, precision="float")[1], Path(folder) / "law.o"
        subprocess.run(["arm-none-eabi-gcc", *_CORTEX_M4, "-c", unit, "-o", target], check=True)
        listing = subprocess.check_output(["arm-none-eabi-size", target], text=True)
    text, data = listing.splitlines()[1].split()[:2]
    return figure((int(text) + int(data)) / 1000)


if __name__ == "__main__":
    main(sys.argv[1:])
