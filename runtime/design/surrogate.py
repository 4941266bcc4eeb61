"""A longer period to search with, when the true one is far shorter than the plant's time scales.

To second order in the period, an optimal input is the mean of the continuous optimum over the time
that it is held. So the inputs of a few long periods tell those of a short one at their start.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optihold.runtime.design.nodes import Nodes, finite
from optihold.runtime.design.paths import SparseTrajectory
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.results import Solution

# The share by which an input may change in a period. The excess cost that is left goes with its
# fourth power, and the work with its inverse.
_PACE, _AT_TOLERANCE = 0.15, 1e-4
# A period that is fewer times longer than the true one saves too little.
_LEAST_STRETCH = 3
# The next period aims at this share of the pace, and grows by a factor within these bounds. Finer
# steps end nearer the longest period, and solve more Riccati equations.
_AIM, _GROWTH = 0.45, (1.3, 4)
# Added to the scaled S, so that a state which costs nothing does not outweigh all the others.
_REGULARISATION = 1e-9


def pace_for(tolerance: float) -> float:
    """The change in a period that leaves an excess cost well below `tolerance`."""
    return float(_PACE * min(tolerance / _AT_TOLERANCE, 1) ** 0.25)


def surrogate_of(problem: SampledProblem, pace: float, longest: float = math.inf) -> SampledProblem:
    """The problem with the longest period whose linear law keeps to `pace`; perhaps its own."""
    decay = -math.log(max(float(abs(problem.lqr.eigenvalues).max()), 1e-300))
    longest = min(longest, problem.h * pace / decay)
    best, h = problem, _LEAST_STRETCH * problem.h
    while h <= longest and (coarse := problem.coarsened(h)):
        lag = _gain_change(problem, coarse)
        if not lag <= pace / 2:
            break
        best, h = coarse, h * float(np.clip(_AIM * pace / (lag + 1e-300), *_GROWTH))
    return best


def _gain_change(problem: SampledProblem, other: SampledProblem) -> float:
    """How far the LQR gains differ, as a share, on states of equal cost."""
    states, inputs = problem.state_scale, problem.input_scale[:, None]
    S = problem.lqr.S * np.outer(states, states) + _REGULARISATION * np.eye(problem.n)
    change, size = (
        np.sum(K.T * np.linalg.solve(S, K.T))
        for K in (gain * states / inputs for gain in (other.lqr.K - problem.lqr.K, problem.lqr.K))
    )
    return math.sqrt(change / size) if size > 0 else 0.0


def pace_along(problem: SampledProblem, paths: Sequence[SparseTrajectory]) -> float:
    """The share by which the inputs change in a period, which may be more far from equilibrium."""
    squares = []
    for path in paths:
        u = (path.guess()[1] - problem.u_eq) / problem.input_scale
        squares.append(np.sum(np.diff(u, axis=0) ** 2) / (np.sum(u**2) + 1e-300))
    return math.sqrt(np.mean(squares)) if squares else 0.0


def retimed(
    nodes: Nodes, solution: Solution, surrogate: SampledProblem, problem: SampledProblem
) -> Nodes:
    """Some nodes of a solution of `surrogate`, with the inputs and gains of `problem`."""
    ratio, n, lqr = problem.h / surrogate.h, problem.n, surrogate.lqr
    # Newton's series for a parabola's mean over the short period, from those over three long ones.
    first, second = (ratio - 1) / 2, (ratio - 1) * (ratio - 2) / 6
    shares = np.array([1 - first + second, first - 2 * second, second])
    last = len(solution.u) - 1
    rows = np.minimum(nodes.period + np.arange(3)[:, None], last)
    with np.errstate(all="ignore"):
        early = rows[:2].ravel()
        slopes = surrogate.expand(solution.x[early], solution.u[early], solution.p[early]).jacobian
        one, two = (slopes[..., :n] + slopes[..., n:] @ solution.gain[early]).reshape(2, -1, n, n)
        gains, loop = solution.gain_unsaturated[rows], lqr.A - lqr.B @ lqr.K
        gains[1], gains[2] = gains[1] @ one, gains[2] @ two @ one
        # What is left of the error in the linear part is known, and is taken out.
        rest = np.tensordot(shares, [lqr.K, lqr.K @ loop, lqr.K @ loop @ loop], 1) - problem.lqr.K
        dx = solution.x[nodes.period] - problem.x_eq
        u = np.tensordot(shares, solution.u_unsaturated[rows], 1) + dx @ rest.T
        gain = np.tensordot(shares, gains, 1) + rest
        # So near the end that no periods follow, a node keeps its correction as it is.
        late, change = nodes.period + 2 > last, lqr.K - problem.lqr.K
        u[late], gain[late] = nodes.u[late] + dx[late] @ change.T, nodes.gain[late] + change
        return finite(replace(nodes, u=u, gain=gain))
