"""Periods of the continuous plant in batches: RK4 refined until a finer step changes nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.runtime.arrays import Array
from optihold.runtime.native import most_steps
from optihold.runtime.resolution import PEAK_SHARE, Resolution
from optihold.runtime.sampled import Outcome, SampledProblem

Counts = NDArray[np.int32]

POINTS = 16

# The steps that any batch may spend on one doubling: enough to resolve a few kinks in full.
_LEAST_BUDGET = 2**17
# Periods whose ends are known need refining only for their costs: this many times their steps.
_CHECK_EFFORT = 4
# Numbers on the RK4 grid that are held at once while the fine path is made.
_GRID_ENTRIES = 2**19


class Holds(NamedTuple):
    """Periods under held inputs, with their RK4 counts and estimated relative errors.

    `costs` has, for each, a row for the sample-instant and one for the intersample objective,
    each (total, state part).
    """

    ends: Array
    costs: Array
    steps: Counts
    errors: Array


class ContinuousPlant:
    """Integrates and costs the periods of one run, and counts the RK4 steps in `work`.

    Every count that it uses for a period is a power of two.
    """

    def __init__(self, problem: SampledProblem) -> None:
        self.problem, self.resolution = problem, Resolution(problem)
        module = problem.kernels.module
        self.most_steps: int = 1 << (most_steps(module).bit_length() - 1)
        # A few long steps can agree with each other and still all miss a kink.
        self.least_steps = 2 if module.SMOOTH else POINTS
        self._at_samples = problem.with_objective(False).with_steps(1)
        self._variants: dict[int, SampledProblem] = {}
        self._peak_cost = 0.0
        self.work = 0

    def count_from(self, steps: int) -> int:
        """The first usable RK4 count from `steps` up."""
        return min(max(1 << (steps - 1).bit_length(), self.least_steps), self.most_steps)

    def holds(self, X: Array, U: Array, steps: Counts, effort: float) -> Holds:
        """The periods from rows of wrapped states, each with at least its `steps`.

        Refining stops before a doubling that would take `effort` times the steps given.
        """
        count, tolerance = len(X), self.resolution.tolerance
        budget = max(_LEAST_BUDGET, effort * steps.sum())
        steps = np.maximum(steps, 4)  # Simpson's rule needs two for the rougher pass.
        ends, costs, errors = np.empty_like(X), np.empty((count, 2, 2)), np.empty(count)
        sample = self._at_samples.advance(X, U)
        costs[:, 0, 0], costs[:, 0, 1] = sample.cost, sample.state_cost
        self._peak_cost = max(self._peak_cost, np.abs(sample.cost).max())
        rows = np.arange(count)
        with np.errstate(all="ignore"):
            while True:
                for level, group in _groups(steps, rows):
                    starts, inputs = X[group], U[group]
                    rough = self._variant(level // 2).advance(starts, inputs)
                    fine = self._variant(level).advance(starts, inputs)
                    ends[group], errors[group] = fine.x, self._errors(rough, fine, level)
                    costs[group, 1, 0], costs[group, 1, 1] = fine.cost, fine.state_cost
                    self.work += len(group) * level * 3 // 2
                rows = rows[~(errors[rows] <= tolerance) & (steps[rows] < self.most_steps)]
                if not len(rows) or 2 * steps[rows].sum() > budget:
                    return Holds(ends, costs, steps, errors)
                steps[rows] *= 2

    def check(self, X: Array, U: Array, ends: Array, steps: Counts) -> Holds:
        """The costs of periods that reached `ends` with `steps`, and the errors of both."""
        holds = self.holds(X, U, steps, _CHECK_EFFORT)
        drift = self.resolution.errors(holds.ends, ends, int(holds.steps.max()))
        return holds._replace(errors=np.maximum(holds.errors, drift))

    def _errors(self, rough: Outcome, fine: Outcome, steps: int) -> Array:
        """The relative change on halving the step; NaN if either result is not finite.

        It is not divided by 15, since RK4 has a lower order at a kink.
        """
        problem, cost = self.problem, np.abs(fine.cost)
        roots = np.sqrt(problem.h * np.abs(np.diag(problem.weights)[: problem.n]))
        blur = self.resolution.rounding(fine.x, steps) @ roots
        size = np.maximum(cost, PEAK_SHARE * self._peak_cost)
        change = np.abs(fine.cost - rough.cost) - blur * (2 * np.sqrt(size) + blur)
        of_cost = np.where(change <= 0, 0, change / np.maximum(size, np.abs(rough.cost)))
        return np.asarray(np.maximum(self.resolution.errors(fine.x, rough.x, steps), of_cost))

    def _variant(self, steps: int) -> SampledProblem:
        if steps not in self._variants:
            self._variants[steps] = self.problem.with_steps(steps).with_objective(True)
        return self._variants[steps]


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
    """Each RK4 count among `rows`, with the rows that have it."""
    levels = steps[rows]
    for level in np.unique(levels).tolist():
        yield level, rows[levels == level]
