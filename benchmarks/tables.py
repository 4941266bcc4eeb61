"""What the size of a lookup table costs a build and a kernel call."""

import os
import tempfile
import time
from collections.abc import Sequence
from unittest import mock

import numpy as np
import sympy as sp

import optihold as oh
from benchmarks.report import Verdict, print_table, times, under

_TABLES = {
    "11": ((11,), False),
    "2,001": ((2001,), False),
    "2,001, even": ((2001,), True),
    "100,001": ((100_001,), False),
    "11 by 11": ((11, 11), False),
    "201 by 201": ((201, 201), False),
}
_ROUNDS, _POINTS, _STEPS = 3, 4096, 10
_METHOD = (
    "An oscillator whose force is a table, on uneven knots unless marked. A build is the CPU time "
    "from the table's data to imported kernels, the compiler's included, with the solver already "
    f"cached; the least of {_ROUNDS}. A step is one of RK4 with Jacobians, at scattered points on "
    "one thread."
)


def run(names: Sequence[str]) -> list[Verdict]:
    builds, steps = dict.fromkeys(_TABLES, np.inf), dict.fromkeys(_TABLES, np.inf)
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, OPTIHOLD_CACHE=cache, CCACHE_DISABLE="1"),
    ):
        _build((5,), False, 0)
        for seed in range(_ROUNDS):
            for label, table in _TABLES.items():
                began = _cpu_seconds()
                kernels = _build(*table, seed)
                builds[label] = min(builds[label], _cpu_seconds() - began)
                steps[label] = min(steps[label], _step_seconds(kernels))
    rows = [
        {
            "Knots": label,
            "Build, s": seconds,
            "Against 11": times(seconds / builds["11"]),
            "Step, ns": 1e9 * steps[label],
        }
        for label, seconds in builds.items()
    ]
    print_table("Lookup tables", _METHOD, rows)
    return [under("Build with 2,001 knots over one with 11", builds["2,001"] / builds["11"], 1.2)]


def _build(shape: Sequence[int], is_even: bool, seed: int) -> oh.Kernels:
    """Each seed gives other data, and so a real build."""
    x, v, u = sp.symbols("x v u")
    even = [np.linspace(-2, 2, count) for count in shape]
    grid = even if is_even else [np.sinh(knots) for knots in even]
    force = oh.Lookup(grid, (1 + seed) * np.tanh(sum(np.ix_(*grid))))
    return oh.build(oh.Plant([x, v], [u], [v, u - force(*[x, v][: len(shape)])]))


def _step_seconds(kernels: oh.Kernels) -> float:
    z = np.random.default_rng(0).uniform(-2, 2, (_POINTS, 3))
    began = time.process_time()
    kernels.flow(z[:, :2], z[:, 2:], h=0.1, steps=_STEPS, workers=1)
    return (time.process_time() - began) / (_POINTS * _STEPS)


def _cpu_seconds() -> float:
    return sum(os.times()[:4])
