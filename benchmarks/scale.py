"""How time and memory grow with the horizon, the number of starts and the plant's size."""

import tempfile
from collections.abc import Sequence
from functools import partial

import numpy as np

from benchmarks.jobs import grow_plant, in_new_process, many_starts
from benchmarks.report import Verdict, print_table, under
from benchmarks.timing import fastest
from optihold import plants

# Growth counts as linear when the slope on a log-log plot is under this.
_LINEAR = 1.15
_COUNTS = (10**4, 10**5, 10**6)
# Each family's sizes, and how far from rest its start may lie.
_FAMILIES = {
    "van_der_pol_ring": ((4, 8, 16, 32), 0.3),
    "pendulum_chain_on_cart": ((2, 3, 4, 5, 6), 1e-3),
}
_HORIZON = (
    'One `solve` of pvtol from its published start with method="multiple-shooting". A shorter '
    "sampling period, at the same RK4 count, makes the horizon longer."
)
_STARTS = (
    '`solve_many` of robot with method="multiple-shooting" on all cores, once, in a new process. '
    "Added memory is the rise in the peak resident size during the call, results included."
)
_SIZE = (
    "Each plant is built once, in a new process with an empty cache; the build includes "
    'generating. The solve is method="multiple-shooting" from a seeded start with each state '
    "within 0.3 of rest for a ring, and 0.001 for a chain of links. Memory is the peak resident "
    "size of Python, and of the largest process of the build; the target counts one of those a "
    "compiled unit."
)
_UNITS = 3


def run(_names: Sequence[str]) -> list[Verdict]:
    return [*_horizon(), *_starts(), *_size()]


def _slope(sizes: Sequence[float], values: Sequence[float]) -> float:
    return float(np.polyfit(np.log(sizes), np.log(values), 1)[0])


def _horizon() -> list[Verdict]:
    pvtol = plants.load("pvtol")
    problems = [pvtol.problem.replace(h=pvtol.problem.h / 4**k) for k in range(5)]
    tasks = {p.h: partial(p.solve, pvtol.starts[0], method="multiple-shooting") for p in problems}
    solutions, least = [task() for task in tasks.values()], fastest(tasks)
    rows = [
        {
            "h": f"{found.h:.3g}",
            "Periods": f"{len(found.u):,}",
            "Iterations": found.iterations,
            "Time, ms": 1e3 * took,
            "µs a period and iteration": 1e6 * took / len(found.u) / found.iterations,
        }
        for found, took in zip(solutions, least.values(), strict=True)
    ]
    print_table("Growth with the horizon", _HORIZON, rows)
    # The shortest solve is mostly Python's overhead, which would flatter the slope.
    each = [least[found.h] / found.iterations for found in solutions[1:]]
    slope = _slope([len(found.u) for found in solutions[1:]], each)
    return [under("Exponent of an iteration's time in the horizon", slope, _LINEAR)]


def _starts() -> list[Verdict]:
    runs = [in_new_process(many_starts, "robot", count) for count in _COUNTS]
    rows = [
        {
            "Starts": f"{count:,}",
            "Time, s": found["seconds"],
            "µs a start": 1e6 * found["seconds"] / count,
            "Added memory, MB": found["added"] / 1e6,
            "Bytes a start": found["added"] / count,
            "Peak, MB": found["peak"] / 1e6,
            "Converged": f"{found['converged']:.3%}",
        }
        for count, found in zip(_COUNTS, runs, strict=True)
    ]
    print_table("Growth with the starts", _STARTS, rows)
    # Memory that was freed earlier can hold all of the smallest batch.
    time_slope = _slope(_COUNTS, [found["seconds"] for found in runs])
    memory_slope = _slope(_COUNTS[1:], [found["added"] for found in runs[1:]])
    return [
        under("Exponent of time in the starts", time_slope, _LINEAR),
        under("Exponent of added memory in the starts, from 1e5", memory_slope, _LINEAR),
    ]


def _size() -> list[Verdict]:
    rows, verdicts = [], []
    for family, (sizes, spread) in _FAMILIES.items():
        for size in sizes:
            with tempfile.TemporaryDirectory() as cache:
                found = in_new_process(grow_plant, family, size, spread, cache=cache)
            rows.append(
                {
                    "Plant": f"`{family}({size})`",
                    "n, m": f"{found['states']}, {found['inputs']}",
                    "Generate, s": found["generate"],
                    "Build, s": found["build"],
                    "Solve, ms": 1e3 * found["solve"],
                    "Periods": found["periods"],
                    "Iterations": found["iterations"],
                    "Python, MB": found["python"] / 1e6,
                    "Compiler, MB": found["compiler"] / 1e6,
                }
            )
        largest, memory = rows[-1]["Plant"], found["python"] + _UNITS * found["compiler"]
        verdicts.append(under(f"Build of {largest}", found["build"], 60, "s"))
        verdicts.append(under(f"Memory for {largest}, at most", memory / 1e9, 2, "GB"))
    print_table("Growth with the plant", _SIZE, rows)
    return verdicts
