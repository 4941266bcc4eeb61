"""One period as the solver sees it: with the input that it remembers, and with its limits."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.kernels.native import as_buffer
from optihold.runtime.problem.data import ProblemData
from optihold.runtime.problem.limits import Limit
from optihold.runtime.problem.linear import LinearPeriod
from optihold.runtime.problem.period_map import PeriodMap


class StageValues(NamedTuple):
    """Where stages end, what they cost without soft limits, and each inequality's left side."""

    end: Array
    cost: Array
    state_cost: Array
    sides: Array


class StageSlopes(NamedTuple):
    """The derivatives of `StageValues` in a stage's point, and its cost's Gauss-Newton Hessian."""

    jacobian: Array
    gradient: Array
    hessian: Array
    of_sides: Array


class Stages:
    """A stage's point is (x, u), or (x, the input before, u) where the problem remembers that.

    Its inequalities are the limits, each at every point of the period where it holds. For each,
    `limit` is its place in `limits`, `time` how far into the period it is, and `price` what a unit
    of violation costs.
    """

    def __init__(self, problem: ProblemData, steps: int, weights: Array | None = None) -> None:
        setup = PeriodMap(problem, steps, weights).setup
        self._problem, self.limits = problem, problem.limits
        self._stage = problem.kernels.module.Stage(setup, problem.limit_fields)
        table = np.empty((self._stage.width, 3))
        self._stage.table(table)
        self._real = table[:, 0] >= 0  # The rest only pad.
        self.limit = table[self._real, 0].astype(np.intp)
        self.time, self.price = table[self._real, 1:].T

    @classmethod
    def of_plant(cls, problem: ProblemData, steps: int, limits: Sequence[Limit]) -> "Stages":
        """With these limits, and no cost on the inputs' rates."""
        return cls(dataclasses.replace(problem, rate_weight=None, limits=tuple(limits)), steps)

    def points(self, x: Array, before: Array, u: Array) -> Array:
        """Rows of states, of the inputs before and of inputs, as the stages' points."""
        return np.hstack([x, before, u] if self._problem.remembers_input else [x, u])

    def values(self, z: Array) -> StageValues:
        """Nothing is checked, and NaN passes through."""
        size = self._problem.stage_states
        outcomes, sides = np.empty((len(z), size + 2)), np.empty((len(z), len(self._real)))
        self._stage.values(as_buffer(z), outcomes, sides)
        return StageValues(
            outcomes[:, :size], outcomes[:, -2], outcomes[:, -1], sides[:, self._real]
        )

    def slopes(self, z: Array) -> StageSlopes:
        count, size = z.shape
        rows = np.empty((count, 1 + self._problem.stage_states + size + len(self._real), size))
        self._stage.slopes(as_buffer(z), rows)
        gradient, jacobian, hessian, of_sides = np.split(
            rows, np.cumsum([1, self._problem.stage_states, size]), axis=1
        )
        return StageSlopes(jacobian, gradient[:, 0], hessian, of_sides[:, self._real])

    def linearised(self) -> LinearPeriod:
        """The stage at the equilibrium."""
        found = self.slopes(self._problem.stage_centre[None])
        A, B = np.hsplit(found.jacobian[0], [self._problem.stage_states])
        return LinearPeriod(A, B, found.hessian[0] / 2)

    def soft_cost(self, sides: Array) -> Array:
        """What the soft inequalities cost, for each of them."""
        return np.where(np.isfinite(self.price), self.price, 0) * np.maximum(sides, 0)

    def worst_sides(self, sides: Array) -> Array:
        """The largest side of each limit, along the last axis."""
        order = np.argsort(self.limit, kind="stable")
        firsts = np.searchsorted(self.limit[order], np.arange(len(self.limits)))
        return np.asarray(np.maximum.reduceat(sides[..., order], firsts, axis=-1))
