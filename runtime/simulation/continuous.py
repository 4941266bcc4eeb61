"""Periods of the continuous plant in batches: refined until a finer step changes nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.kernels.native import most_steps
from optihold.runtime.problem.period_map import Outcome
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.actuator import acting
from optihold.runtime.simulation.margins import PathLimits
from optihold.runtime.simulation.resolution import PEAK_SHARE, Resolution, quadratic_range
from optihold.runtime.simulation.scenario import Changes, spans

Counts = NDArray[np.int32]

POINTS = 16

# A batch stops refining before a doubling that takes this many times its first steps; fewer if
# only costs are wanted. It may always take _LEAST_BUDGET, which resolves a few kinks in full.
_EFFORT, _COSTING_EFFORT, _LEAST_BUDGET = 1024, 4, 2**17
# A period whose state misses the tolerance by this factor was left unresolved on purpose.
_UNRESOLVED = 10
# Numbers on the integrator's grid that are held at once while the fine path is made.
_GRID_ENTRIES = 2**19
# Soft limits are priced on the problem's own grid, unless that misses a period's end by this much.
_PRICING_ERROR = 1e-3


class Holds(NamedTuple):
    """Periods under held inputs, with their step counts and estimated relative errors.

    `costs` has, for each, a row for the sample-instant and one for the intersample objective,
    each (total, state part).
    """

    ends: Array
    costs: Array
    steps: Counts
    errors: Array


class ContinuousPlant:
    """Integrates and costs the periods of one run, and counts the steps in `work`.

    Every count that it uses for a period is a power of two. Under a fractional delay, the lag and
    the rest of the period each get that count.

    Attributes:
        centre, scale, lqr: in the terms of a start: the state, and then the earlier inputs.
    """

    def __init__(
        self,
        problem: SampledProblem,
        priced_steps: int | None = None,
        before: "ContinuousPlant | None" = None,
    ) -> None:
        """With `before`, it takes over a run from that plant, and keeps its scales."""
        self.problem = problem
        self.resolution: Resolution = (
            before.resolution.about(problem) if before else Resolution(problem)
        )
        module, self.label = problem.kernels.module, problem.kernels.integrator.label
        self.most_steps: int = 1 << (most_steps(module).bit_length() - 1)
        # A few long steps can agree with each other and still all miss a kink.
        self.least_steps = 2 if module.SMOOTH else POINTS
        if problem.kernels.integrator.implicit:  # Or miss a transient, or damp a ringing away.
            self.least_steps = self.count_from(problem.steps + 1)
        if problem.discrete:
            self.least_steps = self.most_steps = 2
        self._variants: dict[tuple[int, bool, bool, float], SampledProblem] = {}
        self._quadratic_range = None
        if problem.generated_cost:  # The weights are its quadratic part only on the model.
            nowhere = np.full(problem.n + problem.m, -1.0)
            self._quadratic_range = nowhere if before else quadratic_range(problem)
        self._peak_cost: float = before._peak_cost if before else 0.0
        self.work: int = before.work if before else 0
        self.lqr = problem.start_lqr
        self.centre = np.append(problem.x_eq, np.tile(problem.u_eq, problem.memory))
        self.scale = np.append(problem.state_scale, np.tile(problem.input_scale, problem.memory))
        self._priced_steps, self._soft = priced_steps or problem.steps, None
        if not all(limit.is_hard for limit in problem.limits):
            self._soft = PathLimits(problem, at_steps=problem.limits_at_steps)

    @property
    def peak(self) -> Array:
        """The largest deviation so far of each state in a start; zero for the earlier inputs."""
        return np.pad(self.resolution.peak, (0, len(self.scale) - self.problem.n)) * self.scale

    def rounding(self, starts: Array, steps: int) -> Array:
        """What rounding alone may change in a period, in each entry of these starts."""
        n = self.problem.n
        of_states = self.resolution.rounding(starts[..., :n], steps)
        if not self.problem.memory:
            return of_states
        of_law = np.tile(of_states @ np.abs(self.lqr.K[:, :n]).T, self.problem.memory)
        return np.concatenate([of_states, of_law + np.spacing(np.abs(starts[..., n:]))], axis=-1)

    def tail_steps(self, steps: int) -> int:
        """A count for what follows a run, whose last may be too low for a mode that had died."""
        return self.count_from(max(steps, 4 * self.problem.steps, POINTS))

    def periods(self, starts: Array, U: Array, steps: int) -> tuple[Array, Array]:
        """The next starts and the costs, as in `Holds`, with this very step count."""
        problem, X = self.problem, starts[:, : self.problem.n]
        before, arriving = acting(problem, starts, U)
        generated = self._needs_generated_cost(starts, U)
        sample = self._variant(1, False, generated).advance(X, arriving)
        fine = self._advance(steps, generated, X, before, arriving)
        self.work += len(X) * steps
        costs = np.array([sample[1:], fine[1:]]).transpose(2, 0, 1)
        if not problem.is_plain:
            self._add_charges(costs, starts, U, np.full(len(X), steps, np.int32), fine.x)
        return np.hstack([fine.x, np.hstack([starts, U])[:, problem.n + problem.m :]]), costs

    def count_from(self, steps: int) -> int:
        """The first usable step count from `steps` up."""
        return min(max(1 << (steps - 1).bit_length(), self.least_steps), self.most_steps)

    def holds(self, starts: Array, U: Array, steps: Counts, ends: Array | None = None) -> Holds:
        """The periods from wrapped starts at which U is computed, each with at least its `steps`.

        With `ends`, which those steps have already given, periods are refined only for the sake of
        their costs, and the errors include those of `ends`.
        """
        count, resolution, X = len(starts), self.resolution, starts[:, : self.problem.n]
        before, arriving = acting(self.problem, starts, U)
        budget = max(_LEAST_BUDGET, (_EFFORT if ends is None else _COSTING_EFFORT) * steps.sum())
        # The rougher pass has half the steps, and takes the intersample cost too.
        steps = np.maximum(steps, 2 * self.problem.kernels.integrator.step_multiple)
        found, costs = np.empty(X.shape), np.empty((count, 2, 2))
        of_states, of_costs = np.empty((2, count))
        generated = self._needs_generated_cost(starts, U)
        sample = self._variant(1, False, generated).advance(X, arriving)
        costs[:, 0, 0], costs[:, 0, 1] = sample.cost, sample.state_cost
        self._peak_cost = max(self._peak_cost, np.abs(sample.cost).max())
        rows = np.arange(count)
        with np.errstate(all="ignore"):
            while True:
                for level, group in _groups(steps, rows):
                    held = X[group], before[group], arriving[group]
                    rough = self._advance(level // 2, generated, *held)
                    fine = self._advance(level, generated, *held)
                    self.work += len(group) * level * 3 // 2
                    found[group] = fine.x
                    costs[group, 1, 0], costs[group, 1, 1] = fine.cost, fine.state_cost
                    # Changes are not divided by 2^order − 1, since a kink lowers the order.
                    of_states[group] = resolution.errors(fine.x, rough.x, level)
                    of_costs[group] = self._cost_errors(rough, fine, level)
                errors = np.maximum(of_states, of_costs)
                wanting = ~(errors <= resolution.tolerance) & (steps < self.most_steps)
                if ends is not None:  # No count will mend the cost of a period that chatters.
                    wanting &= ~(of_states > _UNRESOLVED * resolution.tolerance)
                rows = np.flatnonzero(wanting)
                if not len(rows) or 2 * steps[rows].sum() > budget:
                    break
                steps[rows] *= 2
            if ends is not None:
                ends = ends[:, : self.problem.n]
                errors = np.maximum(errors, resolution.errors(found, ends, int(steps.max())))
            if not self.problem.is_plain:
                self._add_charges(costs, starts, U, steps, found)
        return Holds(found, costs, steps, errors)

    def _advance(self, steps: int, generated: bool, X: Array, before: Array, U: Array) -> Outcome:
        """Periods in which U takes over from `before`, with their intersample costs."""
        h, lag = self.problem.h, self.problem.lag
        if not lag:
            return self._variant(steps, True, generated).advance(X, U)
        first = self._variant(steps, True, generated, lag).advance(X, before)
        rest = self._variant(steps, True, generated, h - lag).advance(first.x, U)
        return Outcome(rest.x, first.cost + rest.cost, first.state_cost + rest.state_cost)

    def _add_charges(
        self, costs: Array, starts: Array, U: Array, steps: Counts, ends: Array
    ) -> None:
        """Charge the computed inputs in place of those that act, their rates, and soft limits."""
        problem = self.problem
        if problem.delay:
            at_rest = np.tile(problem.x_eq, (len(U), 1))
            sample = self._variant(1, False, self._needs_generated_cost(starts, U))
            inputs = U, *acting(problem, starts, U)
            computed, before, arriving = (sample.advance(at_rest, u).cost for u in inputs)
            costs[:, :, 0] += (computed - arriving)[:, None]
            costs[:, 1, 0] += problem.lag / problem.h * (arriving - before)
        if problem.rate_weight is not None:
            change = U - starts[:, -problem.m :]
            costs[:, :, 0] += problem.h * np.sum(change @ problem.rate_weight * change, 1)[:, None]
        if self._soft:
            own = np.full(len(U), self._priced_steps, np.int32)
            paid, reached = self._soft.soft_costs(starts, U, own)
            rough = ~(self.resolution.errors(ends, reached, self._priced_steps) <= _PRICING_ERROR)
            paid[rough] = self._soft.soft_costs(starts[rough], U[rough], steps[rough])[0]
            costs += paid[:, None]

    def _cost_errors(self, rough: Outcome, fine: Outcome, steps: int) -> Array:
        """The relative change in the cost on halving the step, beyond what rounding explains."""
        problem = self.problem
        roots = np.sqrt(problem.h * np.abs(np.diag(problem.weights)[: problem.n]))
        blur = self.resolution.rounding(fine.x, steps) @ roots
        size = np.maximum(np.abs(fine.cost), PEAK_SHARE * self._peak_cost)
        change = np.abs(fine.cost - rough.cost) - blur * (2 * np.sqrt(size) + blur)
        return np.where(change <= 0, 0, change / np.maximum(size, np.abs(rough.cost)))

    def _needs_generated_cost(self, starts: Array, U: Array) -> bool:
        if self._quadratic_range is None:
            return False
        problem, reach = self.problem, self._quadratic_range
        deviations = np.hstack([starts - self.centre, U - problem.u_eq])
        reach = np.append(reach, np.tile(reach[problem.n :], problem.memory))
        return bool((np.abs(deviations) > reach).any())

    def _variant(
        self, steps: int, intersample: bool, generated: bool, time: float = 0.0
    ) -> SampledProblem:
        """For a whole period, unless a `time` is given."""
        key = steps, intersample, generated, time
        if key not in self._variants:
            self._variants[key] = replace(
                self.problem,
                h=time or self.problem.h,
                steps=steps,
                intersample=intersample,
                generated_cost=generated,
            )
        return self._variants[key]


@dataclass(frozen=True, eq=False)
class FinePath:
    """All that it takes to make the states between the samples, which is far less than they are.

    Period k runs from `starts[k]`, which need not be `samples[k]`. `inputs` has the problem's
    earlier inputs, and then the one computed in each period. Each of the `changes` is a period, and
    the problem that holds from there on.
    """

    problem: SampledProblem
    samples: Array
    starts: Array
    inputs: Array
    steps: Counts
    changes: Changes = ()

    def __call__(self) -> Array:
        """The states at POINTS even times a period, and at the end."""
        count, n = self.starts.shape
        path = np.empty((POINTS * count + 1, n))
        periods = path[:-1].reshape(count, POINTS, n)
        arriving = self.problem.memory - self.problem.whole_delay
        steps = np.maximum(self.steps, POINTS)
        groups = (
            (problem.with_steps(level), group)
            for problem, span in spans(self.problem, self.changes, count)
            for level, group in _groups(steps, np.arange(span.start, span.stop))
        )
        for variant, group in groups:
            chunk = max(4, _GRID_ENTRIES // (variant.steps * n))
            for first in range(0, len(group), chunk):
                rows = group[first : first + chunk]
                wrapped = variant.wrap(self.starts[rows])
                inputs = self.inputs[rows + arriving]
                if self.problem.lag:
                    grid = _lagged_grid(variant, wrapped, self.inputs[rows + arriving - 1], inputs)
                else:
                    grid = _grid(variant, wrapped, inputs)
                periods[rows] = grid + (self.starts[rows] - wrapped)[:, None]
        path[::POINTS] = self.samples
        return path


def _grid(problem: SampledProblem, x: Array, u: Array) -> Array:
    return problem.between(x, u)[:, : -1 : problem.steps // POINTS]


def _lagged_grid(problem: SampledProblem, x: Array, before: Array, u: Array) -> Array:
    """The points within the lag, and then those counted from the first one after it."""
    within = int(POINTS * problem.lag / problem.h) + 1
    switched = replace(problem, h=problem.lag).advance(x, before).x
    if (gap := within * problem.h / POINTS - problem.lag) > 0:
        switched = replace(problem, h=gap).advance(switched, u).x
    later = _grid(problem, switched, u)[:, : POINTS - within]
    return np.concatenate([_grid(problem, x, before)[:, :within], later], axis=1)


def _groups(steps: Counts, rows: NDArray[np.intp]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each step count among `rows`, with the rows that have it."""
    levels = steps[rows]
    for level in np.unique(levels).tolist():
        yield level, rows[levels == level]
