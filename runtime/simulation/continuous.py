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
from optihold.runtime.simulation.resolution import PEAK_SHARE, Resolution, quadratic_range

Counts = NDArray[np.int32]

POINTS = 16

# A batch stops refining before a doubling that takes this many times its first steps; fewer if
# only costs are wanted. It may always take _LEAST_BUDGET, which resolves a few kinks in full.
_EFFORT, _COSTING_EFFORT, _LEAST_BUDGET = 1024, 4, 2**17
# A period whose state misses the tolerance by this factor was left unresolved on purpose.
_UNRESOLVED = 10
# Numbers on the integrator's grid that are held at once while the fine path is made.
_GRID_ENTRIES = 2**19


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

    Every count that it uses for a period is a power of two.
    """

    def __init__(self, problem: SampledProblem) -> None:
        self.problem, self.resolution = problem, Resolution(problem)
        module, self.label = problem.kernels.module, problem.kernels.integrator.label
        self.most_steps: int = 1 << (most_steps(module).bit_length() - 1)
        # A few long steps can agree with each other and still all miss a kink.
        self.least_steps = 2 if module.SMOOTH else POINTS
        self._variants: dict[tuple[int, bool, bool], SampledProblem] = {}
        self._quadratic_range = quadratic_range(problem) if problem.generated_cost else None
        self._peak_cost = 0.0
        self.work = 0

    def count_from(self, steps: int) -> int:
        """The first usable step count from `steps` up."""
        return min(max(1 << (steps - 1).bit_length(), self.least_steps), self.most_steps)

    def holds(self, X: Array, U: Array, steps: Counts, ends: Array | None = None) -> Holds:
        """The periods from rows of wrapped states, each with at least its `steps`.

        With `ends`, which those steps have already given, periods are refined only for the sake of
        their costs, and the errors include those of `ends`.
        """
        count, resolution = len(X), self.resolution
        budget = max(_LEAST_BUDGET, (_EFFORT if ends is None else _COSTING_EFFORT) * steps.sum())
        # The rougher pass has half the steps, and takes the intersample cost too.
        steps = np.maximum(steps, 2 * self.problem.kernels.integrator.step_multiple)
        found, costs = np.empty_like(X), np.empty((count, 2, 2))
        of_states, of_costs = np.empty((2, count))
        generated = self._needs_generated_cost(X, U)
        sample = self._variant(1, False, generated).advance(X, U)
        costs[:, 0, 0], costs[:, 0, 1] = sample.cost, sample.state_cost
        self._peak_cost = max(self._peak_cost, np.abs(sample.cost).max())
        rows = np.arange(count)
        with np.errstate(all="ignore"):
            while True:
                for level, group in _groups(steps, rows):
                    rough = self._variant(level // 2, True, generated).advance(X[group], U[group])
                    fine = self._variant(level, True, generated).advance(X[group], U[group])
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
                errors = np.maximum(errors, resolution.errors(found, ends, int(steps.max())))
        return Holds(found, costs, steps, errors)

    def _cost_errors(self, rough: Outcome, fine: Outcome, steps: int) -> Array:
        """The relative change in the cost on halving the step, beyond what rounding explains."""
        problem = self.problem
        roots = np.sqrt(problem.h * np.abs(np.diag(problem.weights)[: problem.n]))
        blur = self.resolution.rounding(fine.x, steps) @ roots
        size = np.maximum(np.abs(fine.cost), PEAK_SHARE * self._peak_cost)
        change = np.abs(fine.cost - rough.cost) - blur * (2 * np.sqrt(size) + blur)
        return np.where(change <= 0, 0, change / np.maximum(size, np.abs(rough.cost)))

    def _needs_generated_cost(self, X: Array, U: Array) -> bool:
        if self._quadratic_range is None:
            return False
        deviations = np.hstack([X - self.problem.x_eq, U - self.problem.u_eq])
        return bool((np.abs(deviations) > self._quadratic_range).any())

    def _variant(self, steps: int, intersample: bool, generated: bool) -> SampledProblem:
        key = steps, intersample, generated
        if key not in self._variants:
            self._variants[key] = replace(
                self.problem, steps=steps, intersample=intersample, generated_cost=generated
            )
        return self._variants[key]


@dataclass(frozen=True, eq=False)
class FinePath:
    """All that it takes to make the states between the samples, which is far less than they are.

    Period k runs from `starts[k]`, which need not be `samples[k]`, under `inputs[k]`.
    """

    problem: SampledProblem
    samples: Array
    starts: Array
    inputs: Array
    steps: Counts

    def __call__(self) -> Array:
        """The states at POINTS even times a period, and at the end."""
        count, n = self.starts.shape
        path = np.empty((POINTS * count + 1, n))
        periods = path[:-1].reshape(count, POINTS, n)
        for level, group in _groups(np.maximum(self.steps, POINTS), np.arange(count)):
            variant = self.problem.with_steps(level)
            chunk = max(4, _GRID_ENTRIES // (level * n))
            for first in range(0, len(group), chunk):
                rows = group[first : first + chunk]
                wrapped = self.problem.wrap(self.starts[rows])
                grid = variant.between(wrapped, self.inputs[rows])[:, : -1 : level // POINTS]
                periods[rows] = grid + (self.starts[rows] - wrapped)[:, None]
        path[::POINTS] = self.samples
        return path


def _groups(steps: Counts, rows: NDArray[np.intp]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each step count among `rows`, with the rows that have it."""
    levels = steps[rows]
    for level in np.unique(levels).tolist():
        yield level, rows[levels == level]
