"""How many periods a controller plans, unless it is told."""

import math

import numpy as np

from optihold.runtime.laws.law import Law, quadratic
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.pending import Pending

# Time constants of the LQR loop: without limits, and with them. After a longer horizon the Riccati
# cost is truer, and each period takes longer.
_TIME_CONSTANTS = {False: 2, True: 4}
# The least periods, with the same trade. Without limits, a large plant gets fewer, down to the
# second: as many as have the third number of entries in their Hessians, which suits a small chip.
_LEAST, _FEWEST, _HESSIAN_ENTRIES = 32, 8, 2048
# A saturated input regains an unstable plant more slowly than LQR would. So its horizon spans this
# many e-folds of the instability, up to the second number of periods.
_E_FOLDS, _MOST_FOR_INSTABILITY = 6.5, 64
_MOST = 400
# Periods are evaluated this many at a time.
_GROUP = 4
# A law's runs are over once this share of their largest LQR cost is left. The same trade.
_LEFT, _RUNS = 0.02, 64


def default_horizon(problem: SampledProblem, law: Law | None) -> int:
    is_limited = problem.bounded or bool(problem.limits)
    least = min(max(_HESSIAN_ENTRIES // (problem.stage_states + problem.m) ** 2, _FEWEST), _LEAST)
    if is_limited:
        least = _LEAST
    growth = math.log(max(np.abs(np.linalg.eigvals(problem.lqr.A)).max(), 1))
    if problem.bounded and growth * _LEAST > 1:
        least = max(least, min(round(_E_FOLDS / growth), _MOST_FOR_INSTABILITY))
    periods = max(_TIME_CONSTANTS[is_limited] * problem.time_scales.main, least)
    if law is not None:
        periods = max(periods, _periods_of_runs(problem, law))
    return _GROUP * round(min(periods, _MOST) / _GROUP)


def _periods_of_runs(problem: SampledProblem, law: Law) -> int:
    """A plan that is shorter than the law's swing-up would undo it."""
    if law.region is None:
        return 0
    x = problem.wrap(law.region.sample(_RUNS, seed=0))
    inputs = np.tile(problem.u_eq, (problem.whole_delay + 2, _RUNS, 1))
    pending, S = Pending(problem), problem.lqr.S[: problem.n, : problem.n]
    peak, ends = np.zeros(_RUNS), np.zeros(_RUNS, int)
    with np.errstate(all="ignore"):
        for period in range(_MOST):
            value = quadratic(x - problem.x_eq, S)
            peak = np.fmax(peak, value)
            ends[(ends == 0) & (value < _LEFT * peak)] = period
            going = (ends == 0) & (value < np.inf)
            if not going.any():
                break
            earlier = inputs[len(inputs) - law.memory :, going].swapaxes(0, 1)
            inputs[:-1] = inputs[1:]
            inputs[-1, going] = law(x[going], earlier if law.memory else None)
            x = problem.wrap(pending.run(problem.steps, x, inputs[0], inputs[1]).end)
    return int(ends.max())
