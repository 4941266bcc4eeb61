"""Measurements that need a process of their own: a cold start, or a peak of memory."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import optihold as oh
from benchmarks.c_library import ROOT
from benchmarks.timing import seconds
from optihold import plants
from optihold.codegen.generator import generate
from optihold.plants import families

Figures = dict[str, float]


def in_new_process(job: Callable[..., Figures], *arguments: object, cache: str = "") -> Figures:
    """Run a job of this module, with another kernel cache if one is named."""
    command = [sys.executable, "-m", __name__, job.__name__, json.dumps(arguments)]
    environment = os.environ | ({"OPTIHOLD_CACHE": cache} if cache else {})
    figures: Figures = json.loads(subprocess.check_output(command, env=environment, cwd=ROOT))
    return figures


def first_solution(name: str, start: list[float]) -> Figures:
    problem = plants.load(name).problem
    began = time.perf_counter()
    cost = problem.solve(start, method="multiple-shooting").cost
    return {"seconds": time.perf_counter() - began, "cost": cost}


def load_kernels(name: str, size: int) -> Figures:
    """Build a bundled plant, or the member of a family that has this size."""
    problem = getattr(families, name)(size) if size else plants.load(name).problem
    return {"seconds": seconds(partial(oh.build, problem.plant))}


def grow_plant(family: str, size: int, spread: float) -> Figures:
    """Build a member of a family, and solve from a seeded start within `spread` of rest."""
    problem: oh.Problem = getattr(families, family)(size)
    start = np.random.default_rng(0).uniform(-spread, spread, problem.plant.n)
    build = seconds(partial(oh.build, problem.plant))
    solve = partial(problem.solve, start, method="multiple-shooting")
    found = solve()
    return {
        "states": problem.plant.n,
        "inputs": problem.plant.m,
        "build": build,
        "generate": seconds(lambda: generate(problem.plant.model())),
        "solve": min(seconds(solve) for _ in range(5)),
        "periods": len(found.u),
        "iterations": found.iterations,
        "python": peak_bytes(),
        "compiler": 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss,
    }


def many_starts(name: str, count: int) -> Figures:
    bundled = plants.load(name)
    solve_many = partial(bundled.problem.solve_many, method="multiple-shooting")
    starts = bundled.region.sample(count, 0)
    solve_many(starts[:100])
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak to the present size.
    before, began = peak_bytes(), time.perf_counter()
    found = solve_many(starts)
    return {
        "seconds": time.perf_counter() - began,
        "added": peak_bytes() - before,
        "peak": peak_bytes(),
        "converged": float(found.converged.mean()),
    }


def interrupt(name: str, method: str, workers: int, delay: float) -> Figures:
    """Time from when SIGINT is due until `solve_many` has raised KeyboardInterrupt."""
    bundled = plants.load(name)
    starts = bundled.region.sample(10**6, 0)
    bundled.problem.solve(starts[0], method=method)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell ignores it.
    due = time.perf_counter() + delay
    threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        bundled.problem.solve_many(starts, method=method, workers=workers)
    except KeyboardInterrupt:
        return {"seconds": time.perf_counter() - due}
    raise RuntimeError("The batch ended without being interrupted.")


def peak_bytes() -> int:
    """getrusage would report the parent's size, if that was larger when it started us."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
