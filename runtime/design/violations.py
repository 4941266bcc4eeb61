"""The scales against which a law's violations of its limits are measured."""

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.survey import ALLOWED_VIOLATION as ALLOWED_VIOLATION
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.problem.stages import Stages

# A limit's least scale, as a share of how far the region moves its side. That matters only where
# the equilibrium and the optima all lie on the limit.
_LEAST_SHARE = 0.05


def limit_scales(problem: SampledProblem, starts: Array, first_inputs: Array) -> Array:
    """For each limit on the path: how far from it the equilibrium is.

    If three quarters of the starts lie farther from it, their distance is the scale instead.
    The starts are feasible ones of the region, and `first_inputs` are the optimal ones there.
    """
    limits = [limit for limit in problem.limits if limit.is_on_path]
    if not limits:
        return np.empty(0)
    stages = Stages.of_plant(problem, problem.steps, limits)
    points = stages.points(problem.wrap(starts)[:, : problem.n], first_inputs, first_inputs)
    usual = np.quantile(abs(stages.worst_sides(stages.values(points).sides)), 0.25, axis=0)
    slopes = stages.slopes(problem.stage_centre[None]).of_sides[0]
    moved = stages.worst_sides(abs(slopes) @ abs(points - problem.stage_centre).mean(axis=0))
    least = [max(limit.margin, limit.rounding, 1e-300) for limit in limits]
    return np.asarray(np.fmax(np.fmax(usual, _LEAST_SHARE * moved), least))
