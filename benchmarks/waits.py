"""What a user waits for: kernels from a warm cache, Ctrl-C, and the main job."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.jobs import in_new_process, interrupt, load_kernels
from benchmarks.report import Verdict, print_table, under
from benchmarks.timing import seconds

_METHOD = (
    "A warm load is `build(plant)` in a new process, after imports: the median of three. Ctrl-C "
    "is the time from SIGINT until `solve_many` on a million quadrotor starts has raised "
    "KeyboardInterrupt: the worst of both Newton methods on one and two threads. The main job is "
    "the whole command, run once, imports included."
)


def run(_names: Sequence[str]) -> list[Verdict]:
    loads = {
        "robot": _warm_load("robot"),
        "quadrotor": _warm_load("quadrotor"),
        "`van_der_pol_ring(32)`": _warm_load("van_der_pol_ring", 32),
        "`pendulum_chain_on_cart(6)`": _warm_load("pendulum_chain_on_cart", 6),
    }
    latency, (cold, warm) = _interruption(), _main_job()
    waits = {f"Warm load of {name}": took for name, took in loads.items()} | {
        "Ctrl-C": latency,
        "`optihold design robot`, cold cache": cold,
        "`optihold design robot`, warm cache": warm,
    }
    print_table("Waits", _METHOD, [{"Wait": wait, "Seconds": took} for wait, took in waits.items()])
    return [
        under("Slowest warm load", max(loads.values()), 0.2, "s"),
        under("Ctrl-C", latency, 1, "s"),
        under("The main job, cold cache", cold, 20, "s"),
    ]


def _warm_load(name: str, size: int = 0) -> float:
    load_kernels(name, size)
    return median(in_new_process(load_kernels, name, size)["seconds"] for _ in range(3))


def _interruption() -> float:
    return max(
        in_new_process(interrupt, "quadrotor", method, workers, 0.7)["seconds"]
        for method in ("multiple-shooting", "auto")
        for workers in (1, 2)
    )


def _main_job() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "optihold", "design", "robot", "--out"]
        environment = os.environ | {"OPTIHOLD_CACHE": str(Path(folder, "cache"))}
        job = partial(subprocess.check_output, env=environment, stderr=subprocess.STDOUT)
        cold, warm = (seconds(partial(job, [*command, Path(folder, out)])) for out in "ab")
    return cold, warm
