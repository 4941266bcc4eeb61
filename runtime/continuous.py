"""One period of the continuous plant: RK4 refined until halving the step changes nothing."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from optihold.limits import MAX_STEPS
from optihold.runtime.arrays import Array
from optihold.runtime.native import most_steps
from optihold.runtime.sampled import SampledProblem

POINTS = 16

_TOLERANCE = 1e-8
# Past this error at the finest step, the solution escapes to infinity within the period.
_ESCAPE_ERROR = 0.1
# In units of `state_scale`, relative to the start.
_ESCAPE_GROWTH = 1e9
_ROUNDING = 1e-13
_LINEAR_RANGE = 1e-4


class Hold(NamedTuple):
    """A period under the input `u`.

    `path` has the states at POINTS even times, the period's end last. `costs` has a row for the
    sample-instant and one for the intersample objective, each (total, state part).
    """

    u: Array
    path: Array
    costs: Array
    error: float


class ContinuousPlant:
    """Integrates the periods of one run, carrying the step count from each to the next."""

    def __init__(self, problem: SampledProblem) -> None:
        self.problem = problem
        self._variants: dict[tuple[int, bool], SampledProblem] = {}
        self._steps = POINTS
        self._most_steps = min(MAX_STEPS, most_steps(problem.kernels.module))
        self._start_size: float | None = None
        self._peak_size = 0.0
        self._peak_cost = 0.0

    def hold(self, x: Array, u: Array) -> Hold | None:
        """The period from `x`, or None if the state diverges or stops being a number."""
        start = self.problem.wrap(x)
        size = self._size(start)
        if self._start_size is None:
            self._start_size = max(size, 1.0)
        if not (np.isfinite(u).all() and size <= _ESCAPE_GROWTH * self._start_size):
            return None
        self._peak_size = max(self._peak_size, size)
        X, U = start[None], u[None]
        steps, error, between_costs = self._refine(X, U)
        if not error <= _ESCAPE_ERROR:
            return None
        self._steps = max(POINTS, steps // 2) if error < _TOLERANCE / 32 else steps
        self._peak_cost = max(self._peak_cost, abs(between_costs[0]))
        stride = steps // POINTS
        path = self._variant(steps, True).between(X, U)[0, stride::stride] + (x - start)
        return Hold(u, path, np.array([self._costs(steps, False, X, U), between_costs]), error)

    def tail(self, x: Array) -> Array:
        """What the linear LQR loop costs from `x` on, laid out as `Hold.costs`.

        A quadratic cost summed along the loop equals the cost of one period summed over the
        principal axes of Σ d[k] d[k]ᵀ. That gives both objectives and their parts alike.
        """
        problem, scale = self.problem, self.problem.state_scale
        moment = summed_squares(problem, (problem.wrap(x) - problem.x_eq)[:, None])
        weights, axes = np.linalg.eigh(moment / np.outer(scale, scale))
        # Both signs of each axis, so that the cubic terms cancel.
        deviations = _LINEAR_RANGE * np.vstack([axes.T, -axes.T]) * scale
        X, U = problem.x_eq + deviations, problem.u_eq - deviations @ problem.lqr.K.T
        shares = np.tile(weights, 2) / (2 * _LINEAR_RANGE**2)
        steps = max(self._steps, problem.steps + problem.steps % 2)
        periods = [self._variant(steps, objective).advance(X, U) for objective in (False, True)]
        return np.array([[shares @ p.cost, shares @ p.state_cost] for p in periods])

    def _refine(self, X: Array, U: Array) -> tuple[int, float, tuple[float, float]]:
        """The step count that this period needs, its error and its intersample costs."""
        steps = self._steps
        coarse = self._variant(steps // 2, True).advance(X, U)
        while True:
            fine = self._variant(steps, True).advance(X, U)
            with np.errstate(all="ignore"):
                error = self._error(coarse.x[0], fine.x[0], coarse.cost[0], fine.cost[0])
            if error <= _TOLERANCE or 2 * steps > self._most_steps:
                return steps, error, (float(fine.cost[0]), float(fine.state_cost[0]))
            coarse, steps = fine, 2 * steps

    def _error(self, rough: Array, end: Array, rough_cost: float, cost: float) -> float:
        """The relative change on halving the step; NaN if either result is not finite.

        It is not divided by 15, since RK4 has a lower order at a kink. Near the equilibrium it is
        relative to a share of the run's peak, or rounding alone would call for ever more steps.
        """
        size = max(self._size(end), 1e-3 * self._peak_size, 1e-6)
        change = (np.abs(end - rough) - _ROUNDING * np.abs(end)) / self.problem.state_scale
        cost_size = max(abs(cost), 1e-3 * self._peak_cost, 1e-8)
        return float(np.maximum(change.max() / size, abs(cost - rough_cost) / cost_size))

    def _size(self, x: Array) -> float:
        return float((np.abs(x - self.problem.x_eq) / self.problem.state_scale).max())

    def _costs(self, steps: int, intersample: bool, X: Array, U: Array) -> tuple[float, float]:
        period = self._variant(steps, intersample).advance(X, U)
        return float(period.cost[0]), float(period.state_cost[0])

    def _variant(self, steps: int, intersample: bool) -> SampledProblem:
        key = steps, intersample
        if key not in self._variants:
            self._variants[key] = self.problem.with_steps(steps).with_objective(intersample)
        return self._variants[key]


def summed_squares(problem: SampledProblem, deviations: Array) -> Array:
    """Σ d[k] d[k]ᵀ along the linear LQR loop, summed over the columns d[0] of `deviations`."""
    lqr, scale = problem.lqr, problem.state_scale[:, None]
    loop = (lqr.A - lqr.B @ lqr.K) * scale.T / scale
    scaled = deviations / scale
    return np.asarray(solve_discrete_lyapunov(loop, scaled @ scaled.T) * scale * scale.T)
