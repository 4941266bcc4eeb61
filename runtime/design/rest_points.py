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

# Starts, iterations for each, points kept, and the budget's share. More find more, and cost more.
_TRIES, _ITERATIONS, _MOST, _BUDGET_SHARE = 64, 20, 8, 0.02
# The rest are shares of the region's widths. A longer step is quicker, and may pass a point by.
_TRUST_RADIUS = 0.25
# The drift in a period that counts as rest. More lets slow motion pass for it.
_AT_REST = 1e-10
# How near to the region a point must be, and how far from the equilibrium. More admits points
# further out, and drops more near the equilibrium.
_NEAR = 0.01
# Points that agree to so many decimals are one. Fewer merge neighbours; more keep copies.
_DECIMALS = 3
# A width or singular value this far below the largest counts as none. Less follows rounding.
_NEGLIGIBLE = 1e-9


def rest_points(
    problem: SampledProblem, region: Region, seed: int, work: Work | None = None
) -> Array:
    """A few states in or next to `region` that stay put under the equilibrium's input."""
    work = work or Work(0)
    cost = of_periods(problem, _ITERATIONS, problem.steps)
    tries = min(_TRIES, 1 + int(work.allowance(_BUDGET_SHARE) / cost))
    work.done += tries * cost
    x, width = region.sample(tries, seed), region.upper - region.lower
    # A state that the region fixes is sized by what the others cost.
    reach = (
        np.maximum(region.upper - problem.x_eq, problem.x_eq - region.lower)
    ) / problem.state_scale
    scale = np.where(width > 0, width, _NEGLIGIBLE * reach.max() * problem.state_scale)
    u, no_costate = np.tile(problem.u_eq, (tries, 1)), np.zeros_like(x)
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):  # Gauss-Newton, since rest points often come in families.
            period = problem.expand(x, u, no_costate)
            drift = (period.x - x) / scale
            slope = period.jacobian[:, :, : problem.n] * scale / scale[:, None] - np.eye(problem.n)
            usable = np.isfinite(slope).all(axis=(1, 2)) & np.isfinite(drift).all(axis=1)
            step = np.linalg.pinv(slope[usable], _NEGLIGIBLE) @ drift[usable, :, None]
            x[usable] -= step[..., 0].clip(-_TRUST_RADIUS, _TRUST_RADIUS) * scale
        inside = region.contains(np.clip(np.nan_to_num(x), region.lower, region.upper))
        close = (abs(np.clip(x, region.lower, region.upper) - x) <= _NEAR * scale).all(axis=1)
        found = x[inside & close & (abs(drift) < _AT_REST).all(axis=1)]
    dx = deviation(found, problem.x_eq, problem.angle_periods) / scale
    away = abs(dx).max(axis=1, initial=0) > _NEAR
    first = np.unique(dx[away].round(_DECIMALS) + 0.0, axis=0, return_index=True)[1]
    return np.asarray(found[away][np.sort(first)[:_MOST]])
