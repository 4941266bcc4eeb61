"""Flow and Jacobians against heyoka's batch variational Taylor integrator, at matched accuracy."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import heyoka as hy
import numpy as np
import sympy as sp

from benchmarks.kernel_work import POINTS, Work
from benchmarks.report import Verdict, print_table, times
from benchmarks.timing import Disagreement, difference, fastest
from optihold.base.arrays import Array

_TOLERANCES = (1e-3, 1e-9)
# Rounding keeps thousands of RK4 steps from doing reliably better.
_LEAST_ERROR = 1e-12
_MOST_STEPS = 4096
_MOST_UNROLLED_STATES = 8
_METHOD = (
    f"Nanoseconds a point for the flow and its Jacobians at {POINTS} points, on one thread. heyoka "
    "integrates the first-order variational equations in SIMD batches. Its slower compact mode "
    "is used only where marked, because the unrolled code takes too long to compile there. The "
    "time of the Python loop around it is measured and subtracted. Errors are against heyoka at "
    "full precision, relative to the largest entry of each output. Optihold takes the fewest RK4 "
    f"steps that are as accurate as heyoka turned out to be, or good to {_LEAST_ERROR:g}. "
    "heyoka wins where the ratio is below 1."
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
    rows = []
    for name in names:
        work = Work(name)
        exact = Taylor(work, compact_mode=True, opt_level=0).flow(work.h)
        rows += [_compare(work, exact, tolerance) for tolerance in _TOLERANCES]
    print_table("Against heyoka", _METHOD, rows)
    return []


def _compare(work: Work, exact: list[Array], tolerance: float) -> dict[str, object]:
    compact = work.plant.n > _MOST_UNROLLED_STATES and tolerance < max(_TOLERANCES)
    peer = Taylor(work, tol=tolerance, fast_math=True, compact_mode=compact)
    peer_error = _error(peer.flow(work.h), exact)
    steps = _fewest_steps(work, exact, max(peer_error, _LEAST_ERROR))
    tasks: dict[str, Callable[[], object]] = {
        "ours": partial(_rk4, work, steps),
        "peer": partial(peer.advance, work.h),
        "loop": partial(peer.advance, 0),
    }
    least = fastest(tasks)
    peer_time = least["peer"] - least["loop"]
    return {
        "Plant": work.plant.name,
        "heyoka's tolerance": f"{tolerance:.0e}" + (", compact" if compact else ""),
        "heyoka's error": f"{peer_error:.0e}",
        "heyoka, ns": 1e9 * peer_time / POINTS,
        "RK4 steps": steps,
        "RK4's error": f"{_error(_rk4(work, steps), exact):.0e}",
        "Optihold, ns": 1e9 * least["ours"] / POINTS,
        "Ratio": times(peer_time / least["ours"]),
    }


def _rk4(work: Work, steps: int) -> list[Any]:
    found = work.kernels.flow(work.x, work.u, h=work.h, steps=steps, workers=1, check_finite=False)
    return [found.x, found.dx, found.du]


def _error(found: list[Array], exact: list[Array]) -> float:
    return float(np.max([difference(*pair) for pair in zip(found, exact, strict=True)]))


def _fewest_steps(work: Work, exact: list[Array], allowed: float) -> int:
    def suffices(steps: int) -> bool:
        return _error(_rk4(work, steps), exact) <= allowed

    enough = 1
    while not suffices(enough):
        enough *= 2
        if enough > _MOST_STEPS:
            raise Disagreement(f"{work.plant.name}: RK4 does not converge to heyoka's flow.")
    return bisect_left(range(enough), True, lo=enough // 2 + 1, key=suffices) if enough > 1 else 1
