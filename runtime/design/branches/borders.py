"""Where a law jumps. Its errors are largest there, and random starts seldom come so near."""

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.branches.curvature import resting_curvature
from optihold.runtime.laws.law import Law
from optihold.runtime.problem.sampled import SampledProblem

# A segment reaches this share of the way to another start. Longer ones cross more jumps, and more
# steep parts that draw the bisection away from them.
_SEGMENT = 0.15
# Halvings of a segment. Fewer leave steep parts looking like jumps.
_BISECTIONS = 12


def law_jumps(problem: SampledProblem, law: Law, starts: Array) -> tuple[Array, Array, int]:
    """A state by each start where the law changes most abruptly.

    Also about what a wrong input of that size costs, and the law's evaluations.
    """
    curvature = resting_curvature(problem)
    ends = np.array([starts, starts + _SEGMENT * (np.roll(starts, 1, axis=0) - starts)])
    inputs, every = np.array([law(ends[0]), law(ends[1])]), np.arange(len(starts))
    for _ in range(_BISECTIONS):
        middle = ends.mean(axis=0)
        u = law(middle)
        nearer = ((inputs - u) ** 2 @ curvature).argmin(axis=0)
        ends[nearer, every], inputs[nearer, every] = middle, u
    return ends[0], (inputs[1] - inputs[0]) ** 2 @ curvature / 2, (_BISECTIONS + 2) * len(starts)
