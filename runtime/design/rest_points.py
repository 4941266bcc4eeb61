"""The other states at which a plant rests, such as a hanging pendulum.

A controller is often switched on at one, and optimal laws tend to jump next to them, since there
are several ways to leave. So a design solves them with extra care and keeps their trajectories.
"""

import numpy as np

from optihold.base.angles import deviation
from optihold.base.arrays import Array
from optihold.runtime.design.work import Work, of_periods
from optihold.runtime.laws.regions import Region
from optihold.runtime.problem.sampled import SampledProblem

_TRIES, _ITERATIONS, _MOST = 64, 20, 8


def rest_points(
    problem: SampledProblem, region: Region, seed: int, work: Work | None = None
) -> Array:
    """A few states in or next to `region` that stay put under the equilibrium's input."""
    work = work or Work(0)
    cost = of_periods(problem, _ITERATIONS, problem.steps)
    tries = min(_TRIES, 1 + int(work.allowance(0.02) / cost))
    work.done += tries * cost
    x, width = region.sample(tries, seed), region.upper - region.lower
    # A state that the region fixes is sized by what the others cost.
    reach = (
        np.maximum(region.upper - problem.x_eq, problem.x_eq - region.lower)
    ) / problem.state_scale
    scale = np.where(width > 0, width, 1e-9 * reach.max() * problem.state_scale)
    u, no_costate = np.tile(problem.u_eq, (tries, 1)), np.zeros_like(x)
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):  # Gauss-Newton, since rest points often come in families.
            period = problem.expand(x, u, no_costate)
            drift = (period.x - x) / scale
            slope = period.jacobian[:, :, : problem.n] * scale / scale[:, None] - np.eye(problem.n)
            usable = np.isfinite(slope).all(axis=(1, 2)) & np.isfinite(drift).all(axis=1)
            step = np.linalg.pinv(slope[usable], 1e-9) @ drift[usable, :, None]
            x[usable] -= step[..., 0].clip(-0.25, 0.25) * scale
        inside = region.contains(np.clip(np.nan_to_num(x), region.lower, region.upper))
        close = (abs(np.clip(x, region.lower, region.upper) - x) <= 0.01 * scale).all(axis=1)
        found = x[inside & close & (abs(drift) < 1e-10).all(axis=1)]
    dx = deviation(found, problem.x_eq, problem.angle_periods) / scale
    away = abs(dx).max(axis=1, initial=0) > 0.01
    first = np.unique(dx[away].round(3) + 0.0, axis=0, return_index=True)[1]
    return np.asarray(found[away][np.sort(first)[:_MOST]])
