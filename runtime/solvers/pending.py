"""The whole periods of a delay, through which earlier inputs drive the plant.

Nothing can be decided about them. So the solver begins where the next input arrives, and a long
delay costs it nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.kernels.native import most_steps
from optihold.runtime.problem.limits import KEPT
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.problem.stages import Stages

# The relative change at which a finer prediction is accepted: accuracy against time.
_PREDICTED = 1e-9
# A kink keeps a prediction from converging, so its steps double no more often than this.
MOST_DOUBLINGS = 8


class Periods(NamedTuple):
    """Stages' points and ends, and their cost without what the inputs cost by themselves."""

    points: Array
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
        self.has_soft = not all(limit.is_hard for limit in self._limits)
        self._stages: dict[int, Stages] = {}
        self._at_samples = problem.without_limits_or_rates().with_objective(False).with_steps(1)
        # R weighs computed inputs, so the integral must not charge the lag of an earlier one.
        self._held_over = problem.lag if problem.intersample else 0.0

    def stages(self, steps: int) -> Stages:
        if steps not in self._stages:
            self._stages[steps] = Stages.of_plant(self._problem, steps, self._limits)
        return self._stages[steps]

    def run(
        self, steps: int, x: Array, before: Array, u: Array, runs: int | None = None
    ) -> Periods:
        """One period from each row, in which `u` arrives and takes over from `before`."""
        stages = self.stages(steps)
        found = stages.values(points := stages.points(x, before, u), runs)
        cost = found.cost - (self._problem.h - self._held_over) * self._input_cost(u)
        state_cost = found.state_cost
        if self._held_over:
            cost -= self.held_over(before)
        if self.has_soft:
            soft = stages.soft_cost(found.sides)
            of_states = [not self._limits[place].has_input for place in stages.limit]
            cost, state_cost = cost + soft.sum(axis=1), state_cost + soft[:, of_states].sum(axis=1)
        return Periods(points, found.end[:, : self._problem.n], cost, state_cost, found.sides)

    def held_over(self, before: Array) -> Array | float:
        """What a stage charges for the input before it."""
        return self._held_over and self._held_over * self._input_cost(before)

    def predict(self, x0: Array, previous: Array) -> Prediction:
        """From states (k, n) and earlier inputs (k, memory, m)."""
        problem, steps = self._problem, self._problem.steps
        found = self._predict(steps, x0, previous)
        if problem.adaptive and problem.whole_delay:
            self._refine(found, x0, previous)
        if not np.isfinite(found.stage_starts).all():
            text = "Under the earlier inputs, the state is not finite before the next input acts."
            for row in np.flatnonzero(~np.isfinite(found.stage_starts).all(axis=1)).tolist():
                found.reasons[row] = f"{text} Check the start, and previous.", False
        if self._limits and problem.delay:
            self._check_limits(found, previous)
        return found

    def _refine(self, found: Prediction, x0: Array, previous: Array) -> None:
        """Double the steps for each row until its prediction has converged."""
        problem, steps, rows = self._problem, self._problem.steps, np.arange(len(x0))
        most = min(steps * 2**MOST_DOUBLINGS, most_steps(problem.kernels.module))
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

    def _predict(self, steps: int, x0: Array, previous: Array) -> Prediction:
        problem, count = self._problem, len(x0)
        x, costs = np.empty((1 + problem.whole_delay, *x0.shape)), np.zeros((2, count))
        x[:] = x0
        if problem.whole_delay and count:
            before, arriving = self._arrivals(previous, problem.whole_delay)
            periods = self.run(steps, x[1:].reshape(-1, problem.n), before, arriving, count)
            x[1:] = periods.end.reshape(-1, *x0.shape)
            costs = np.reshape((periods.cost, periods.state_cost), (2, -1, count)).sum(axis=1)
        starts = x[-1].copy()
        if problem.remembers_input:
            starts = np.concatenate([starts, previous[:, -1]], axis=1)
            costs[0] -= self.held_over(previous[:, -1])
        return Prediction(x.swapaxes(0, 1), costs[0], costs[1], starts, {})

    def _arrivals(self, previous: Array, periods: int) -> tuple[Array, Array]:
        """For each period and start in turn: the input before, and the one that arrives.

        Where none is known, its neighbour stands in and has no effect.
        """
        first = self._problem.memory - self._problem.whole_delay
        by_time = previous.swapaxes(0, 1).take(range(first - 1, first + periods), 0, mode="clip")
        return by_time[:-1].reshape(-1, self._problem.m), by_time[1:].reshape(-1, self._problem.m)

    def _check_limits(self, found: Prediction, previous: Array) -> None:
        """At the points where the solver kept them, when it chose these inputs."""
        problem, count = self._problem, len(previous)
        stages, periods = self.stages(problem.steps), problem.whole_delay + (problem.lag > 0)
        before, arriving = self._arrivals(previous, periods)
        x = found.x.swapaxes(0, 1)[:periods].reshape(-1, problem.n)
        sides = stages.values(stages.points(x, before, arriving)).sides
        sides = sides.reshape(periods, count, len(stages.limit))
        size = np.abs((found.x - problem.x_eq) / problem.state_scale).max(axis=(1, 2))
        least, spread = self._allowance
        allowed = least + size[:, None] * spread
        is_broken = (sides > allowed) & (stages.soft_price == 0)
        if problem.lag:
            self._check_first_instant(found, before[:count], allowed)
            is_broken[-1] &= self._is_in_lag  # The rest of that period is in the solver's hands.
        for row in np.flatnonzero(is_broken.any(axis=(0, 2))).tolist():
            times = problem.h * np.arange(periods)[:, None] + stages.time
            first = np.where(is_broken[:, row], times, np.inf).argmin()
            k, i = np.unravel_index(first, times.shape)
            self._refuse(found, row, stages.limit[i], times[k, i], sides[k, row, i])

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
            "Check the start and previous, or make that limit Soft."
        )
        found.reasons.setdefault(row, (text, True))

    @cached_property
    def _is_in_lag(self) -> Array:
        """Whether each inequality is one that the arriving input cannot change."""
        lag, stages = self._problem.lag, self.stages(self._problem.steps)
        has_input = np.array([self._limits[place].has_input for place in stages.limit])
        at_junction = np.isclose(stages.time, lag, rtol=1e-9, atol=0)
        return np.asarray(np.where(at_junction, ~has_input, stages.time < lag))

    @cached_property
    def _allowance(self) -> tuple[Array, Array]:
        """By how much each inequality may be broken: at rest, and for a unit of deviation."""
        problem, stages = self._problem, self.stages(self._problem.steps)
        limits = [self._limits[place] for place in stages.limit]
        slopes = stages.slopes(problem.stage_centre[None]).of_sides[0]
        least = np.array([KEPT * limit.margin + limit.rounding for limit in limits])
        return least, KEPT * np.abs(slopes[:, : problem.n]) @ problem.state_scale

    def _input_cost(self, u: Array) -> Array:
        """The running cost of each input, with the state at its equilibrium."""
        problem = self._problem
        if not problem.generated_cost:
            deviation = u - problem.u_eq
            R = problem.weights[problem.n :, problem.n :]
            return np.asarray((deviation @ R * deviation).sum(axis=1))
        return self._at_samples.advance(np.tile(problem.x_eq, (len(u), 1)), u).cost / problem.h
