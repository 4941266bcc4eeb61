"""Flow and Jacobians against heyoka's batch variational Taylor integrator, at matched accuracy."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import geometric_mean
from typing import Any

import heyoka as hy
import numpy as np
import sympy as sp

import optihold as oh
from benchmarks.kernel_work import POINTS, Work
from benchmarks.report import Verdict, print_table, times
from benchmarks.timing import Disagreement, difference, fastest
from optihold import plants
from optihold.base.arrays import Array
from optihold.runtime.solvers.method_choice import for_tolerance

_ERROR = 1e-10
# heyoka reads only its order from a tolerance. These give each of the orders 8 to 20.
_TOLERANCES = [math.exp(3 - 2 * order) for order in range(8, 21)]
_MOST_STEPS = 1000
_MOST_UNROLLED_STATES = 8
_QUICK_TO_COMPILE = {"compact_mode": True, "opt_level": 0}
_METHOD = (
    f"Nanoseconds a point for the flow and its Jacobians at {POINTS} points, on one thread. heyoka "
    "integrates the first-order variational equations in SIMD batches, at the loosest tolerance "
    f"that gives an error of {_ERROR:g}. Its slower compact mode is used only where marked, "
    "because the unrolled code takes too long to compile there. The time of the Python loop around "
    'it is measured and subtracted. Optihold takes the method that "auto" takes at that tolerance, '
    "with the fewest steps that give that error. Errors are against heyoka at full precision, "
    "relative to the largest entry of each output."
)


class Taylor:
    """heyoka's integrator of a plant, with sensitivities to the state and the held input."""

    def __init__(self, work: Work, **options: Any) -> None:
        plant, lanes = work.plant, hy.recommended_simd_size()
        x = [hy.expression(f"x{i}") for i in range(plant.n)]
        u = [hy.par[i] for i in range(plant.m)]
        functions = {name: getattr(hy, name) for name in ("sin", "cos", "exp", "sqrt")}
        symbols = [plant.states, plant.inputs, list(plant.parameters)]
        rates = sp.lambdify(symbols, plant.dynamics, [functions, "math"])
        equations = list(zip(x, rates(x, u, plant.parameters.values()), strict=True))
        system = hy.var_ode_sys(equations, x + u, order=1)
        self._integrator = hy.taylor_adaptive_batch(system, work.x[:lanes].T.copy(), **options)
        self._n = plant.n
        self._starts = np.tile(self._integrator.state, (POINTS // lanes, 1, 1))
        self._starts[:, : plant.n] = work.x.reshape(-1, lanes, plant.n).transpose(0, 2, 1)
        self._inputs = work.u.reshape(-1, lanes, plant.m).transpose(0, 2, 1).copy()
        self._ends = np.empty_like(self._starts)

    def advance(self, h: float) -> None:
        integrator = self._integrator
        state, inputs = integrator.state, integrator.pars
        for start, held, end in zip(self._starts, self._inputs, self._ends, strict=True):
            state[:], inputs[:] = start, held
            integrator.set_time(0.0)
            if h:
                integrator.propagate_until(h)
            end[:] = state

    def flow(self, h: float) -> list[Array]:
        self.advance(h)
        n, rows = self._n, self._ends.transpose(0, 2, 1).reshape(POINTS, -1).copy()
        return [rows[:, :n], *np.split(rows[:, n:].reshape(POINTS, n, -1), [n], axis=2)]


def run(names: Sequence[str]) -> list[Verdict]:
    rows, ratios, unrolled = [], [], []
    for name in names:
        work = Work(name)
        compact = work.plant.n > _MOST_UNROLLED_STATES
        row, ratio = _compare(work, compact)
        rows.append(row)
        ratios.append(ratio)
        unrolled += [] if compact else [ratio]
    print_table("Against heyoka", _METHOD, rows)
    mean = geometric_mean(ratios)
    measured = f"{times(mean)} (least: {times(min(ratios))})"
    if unrolled and unrolled != ratios:
        measured += f"; {times(geometric_mean(unrolled))} without compact mode"
    work_done = f"Flow and Jacobians to {_ERROR:g}, against heyoka"
    return [Verdict(work_done, measured, "1×, by the mean alone", mean >= 1)]


def _compare(work: Work, compact: bool) -> tuple[dict[str, object], float]:
    exact = Taylor(work, **_QUICK_TO_COMPILE).flow(work.h)
    tolerance = _loosest_tolerance(work, exact)
    peer = Taylor(work, tol=tolerance, fast_math=True, compact_mode=compact)
    problem = plants.load(work.plant.name).problem.replace(steps=None)
    kernels = for_tolerance(problem.sampled, _ERROR).kernels
    steps = _fewest_steps(kernels, work, exact)
    tasks: dict[str, Callable[[], object]] = {
        "ours": partial(_flow, kernels, work, steps),
        "peer": partial(peer.advance, work.h),
        "loop": partial(peer.advance, 0),
    }
    least = fastest(tasks, 2)
    peer_time = least["peer"] - least["loop"]
    row = {
        "Plant": work.plant.name,
        "heyoka's tolerance": f"{tolerance:.0e}" + (", compact" if compact else ""),
        "heyoka's error": f"{_error(peer.flow(work.h), exact):.0e}",
        "heyoka, ns": 1e9 * peer_time / POINTS,
        "Our steps": f"{steps} of {kernels.integrator.label}",
        "Our error": f"{_error(_flow(kernels, work, steps), exact):.0e}",
        "Optihold, ns": 1e9 * least["ours"] / POINTS,
        "Ratio": times(peer_time / least["ours"]),
    }
    return row, peer_time / least["ours"]


def _flow(kernels: oh.Kernels, work: Work, steps: int) -> list[Any]:
    found = kernels.flow(work.x, work.u, h=work.h, steps=steps, workers=1, check_finite=False)
    return [found.x, found.dx, found.du]


def _error(found: list[Array], exact: list[Array]) -> float:
    return float(np.max([difference(*pair) for pair in zip(found, exact, strict=True)]))


def _loosest_tolerance(work: Work, exact: list[Array]) -> float:
    for tolerance in _TOLERANCES:
        if _error(Taylor(work, tol=tolerance, **_QUICK_TO_COMPILE).flow(work.h), exact) <= _ERROR:
            return tolerance
    raise Disagreement(f"{work.plant.name}: heyoka does not converge to its own flow.")


def _fewest_steps(kernels: oh.Kernels, work: Work, exact: list[Array]) -> int:
    for steps in range(1, _MOST_STEPS):
        if _error(_flow(kernels, work, steps), exact) <= _ERROR:
            return steps
    raise Disagreement(f"{work.plant.name}: Optihold does not converge to heyoka's flow.")
