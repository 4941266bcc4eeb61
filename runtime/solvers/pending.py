"""The whole periods of a delay, through which earlier inputs drive the plant.

Nothing can be decided about them. So the solver begins where the next input arrives, and a long
delay costs it nothing.
"""

from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.kernels.native import most_steps
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.problem.stages import Stages

# The relative change at which a finer prediction is accepted: accuracy against time.
_PREDICTED = 1e-9
# The share of a limit's scale by which a prediction may break it, since the plan that chose these
# inputs kept it only so well.
_KEPT = 1e-6
# A kink keeps a prediction from converging, so its steps double no more often than this.
_MOST_DOUBLINGS = 8


class Periods(NamedTuple):
    """Where periods end, and their cost without what the inputs cost by themselves."""

    end: Array
    cost: Array
    state_cost: Array
    sides: Array


class Prediction(NamedTuple):
    """For k starts and a delay of d whole periods.

    Attributes:
        x: the states at the samples, (k, d+1, n).
        cost, state_cost: what those periods add to the cost of the solver's stages.
        stage_starts: where the solver begins.
        reasons: why a row has no solution, and whether that is a broken limit.
    """

    x: Array
    cost: Array
    state_cost: Array
    stage_starts: Array
    reasons: dict[int, tuple[str, bool]]


class Pending:
    """Runs the plant under given inputs, for one problem."""

    def __init__(self, problem: SampledProblem) -> None:
        self._problem = problem
        self._limits = [limit for limit in problem.limits if limit.is_on_path]
        self._stages: dict[int, Stages] = {}
        self._at_samples = problem.without_limits_or_rates().with_objective(False).with_steps(1)
        # R weighs computed inputs, so the integral must not charge the lag of an earlier one.
        self._held_over = problem.lag if problem.intersample else 0.0

    def stages(self, steps: int) -> Stages:
        if steps not in self._stages:
            self._stages[steps] = Stages.of_plant(self._problem, steps, self._limits)
        return self._stages[steps]

    def run(self, steps: int, x: Array, before: Array, u: Array) -> Periods:
        """One period from each row, in which `u` arrives and takes over from `before`."""
        stages = self.stages(steps)
        found = stages.values(stages.points(x, before, u))
        own = (self._problem.h - self._held_over) * self._input_cost(u) + self.held_over(before)
        cost, state_cost = found.cost - own, found.state_cost
        if not all(limit.is_hard for limit in self._limits):
            soft = stages.soft_cost(found.sides)
            of_states = [not self._limits[place].has_input for place in stages.limit]
            cost, state_cost = cost + soft.sum(axis=1), state_cost + soft[:, of_states].sum(axis=1)
        return Periods(found.end[:, : self._problem.n], cost, state_cost, found.sides)

    def held_over(self, before: Array) -> Array:
        """What a stage charges for the input before it."""
        if not self._held_over:
            return np.zeros(len(before))
        return self._held_over * self._input_cost(before)

    def predict(self, x0: Array, previous: Array) -> Prediction:
        """From states (k, n) and earlier inputs (k, memory, m)."""
        problem, steps = self._problem, self._problem.steps
        found = self._predict(steps, x0, previous)
        rows = np.arange(len(x0) if problem.adaptive and problem.whole_delay else 0)
        most = min(steps * 2**_MOST_DOUBLINGS, most_steps(problem.kernels.module))
        while len(rows) and (steps := 2 * steps) <= most:
            finer = self._predict(steps, x0[rows], previous[rows])
            change = np.abs(finer.x - found.x[rows]) - steps * np.spacing(np.abs(finer.x))
            size = np.abs(finer.x - problem.x_eq) / problem.state_scale
            error = (change / problem.state_scale).max(
                axis=(1, 2)
            ) / 2**problem.kernels.integrator.order
            is_done = error <= _PREDICTED * size.max(axis=(1, 2))
            if problem.intersample:
                allowed = _PREDICTED * 2**problem.kernels.integrator.order * np.abs(finer.cost)
                is_done &= np.abs(finer.cost - found.cost[rows]) <= allowed + problem.cost_rounding
            for whole, part in zip(found[:4], finer[:4], strict=True):
                whole[rows] = part
            rows = rows[~is_done]
        for row in np.flatnonzero(~np.isfinite(found.stage_starts).all(axis=1)).tolist():
            text = "Under the earlier inputs, the state is not finite before the next input acts."
            found.reasons[row] = f"{text} Check the start, and previous.", False
        if self._limits and problem.delay:
            self._check_limits(found, previous)
        return found

    def _predict(self, steps: int, x0: Array, previous: Array) -> Prediction:
        problem = self._problem
        x, cost, state_cost = [x0], np.zeros(len(x0)), np.zeros(len(x0))
        for before, arriving in self._arrivals(previous):
            period = self.run(steps, x[-1], before, arriving)
            x.append(period.end)
            cost, state_cost = cost + period.cost, state_cost + period.state_cost
        starts = np.hstack([x[-1], previous[:, -1]]) if problem.remembers_input else x[-1].copy()
        if problem.lag:
            cost -= self.held_over(previous[:, -1])
        return Prediction(np.stack(x, axis=1), cost, state_cost, starts, {})

    def _arrivals(self, previous: Array) -> list[tuple[Array, Array]]:
        memory = self._problem.memory
        firsts = range(memory - self._problem.whole_delay, memory)
        return [(previous[:, max(k - 1, 0)], previous[:, k]) for k in firsts]

    def _check_limits(self, found: Prediction, previous: Array) -> None:
        """At the points where the solver kept them, when it chose these inputs."""
        problem, last = self._problem, previous[:, -1]
        stages, arrivals = self.stages(problem.steps), [*self._arrivals(previous), (last, last)]
        hard = np.isinf(stages.price)
        size = np.abs((found.x - problem.x_eq) / problem.state_scale).max(axis=(1, 2))
        allowed = _KEPT * (self._margins(stages) + np.outer(size, self._spreads(stages)))
        allowed += [self._limits[place].rounding for place in stages.limit]
        for k, (before, arriving) in enumerate(arrivals):
            sides = self.run(problem.steps, found.x[:, k], before, arriving).sides
            # Of the last period, only the lag is out of the solver's hands.
            is_fixed = hard if k < problem.whole_delay else hard & self._is_in_lag(stages)
            if k == 0 and problem.lag:
                self._check_first_instant(found, before, allowed)
            excess = np.where(is_fixed & (sides > allowed), sides, 0)
            for row in np.flatnonzero(excess.any(axis=1)).tolist():
                first = min(np.flatnonzero(excess[row]), key=lambda i: stages.time[i])
                time = k * problem.h + stages.time[first]
                self._refuse(found, row, stages.limit[first], time, excess[row, first])

    def _check_first_instant(self, found: Prediction, before: Array, allowed: Array) -> None:
        """A stage leaves its first instant to the one before, and at time 0 there is none."""
        stages = self.stages(self._problem.steps)
        for place, limit in enumerate(self._limits):
            if limit.has_input and limit.is_hard:
                values = self._problem.kernels.constraint_values(found.x[:, 0], before)
                sides = limit.sign * (values[:, limit.column] - limit.level)
                broken = sides > allowed[:, stages.limit == place].max(axis=1)
                for row in np.flatnonzero(broken).tolist():
                    self._refuse(found, row, place, 0.0, sides[row])

    def _refuse(self, found: Prediction, row: int, place: int, time: float, amount: float) -> None:
        text = (
            f"No feasible trajectory exists: {self._limits[place].name} is broken by {amount:.3g} "
            f"at t = {time:.6g}, before the next input acts at t = {self._problem.delay:.6g}. "
            "Check previous, or make that limit Soft."
        )
        found.reasons.setdefault(row, (text, True))

    def _is_in_lag(self, stages: Stages) -> Array:
        """Whether each inequality is one that the arriving input cannot change."""
        lag = self._problem.lag
        has_input = np.array([self._limits[place].has_input for place in stages.limit])
        at_junction = np.isclose(stages.time, lag, rtol=1e-9, atol=0)
        return np.asarray(np.where(at_junction, ~has_input, stages.time < lag) & (lag > 0))

    def _margins(self, stages: Stages) -> Array:
        return np.array([self._limits[place].margin for place in stages.limit])

    def _spreads(self, stages: Stages) -> Array:
        """How far each inequality moves for a unit of the states' scales."""
        problem = self._problem
        slopes = stages.slopes(problem.stage_centre[None]).of_sides[0]
        return np.asarray(np.abs(slopes[:, : problem.n]) @ problem.state_scale)

    def _input_cost(self, u: Array) -> Array:
        """The running cost of each input, with the state at its equilibrium."""
        problem = self._problem
        if not problem.generated_cost:
            deviation = u - problem.u_eq
            return np.asarray(
                np.sum(deviation @ problem.weights[problem.n :, problem.n :] * deviation, axis=1)
            )
        return self._at_samples.advance(np.tile(problem.x_eq, (len(u), 1)), u).cost / problem.h
