"""One period as the solver sees it: with the input that it remembers, and with its limits."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
        self._width = int(np.sum(table[:, 0] >= 0))  # The rest only pad.
        self.limit = table[: self._width, 0].astype(np.intp)
        self.time, self.price = table[: self._width, 1:].T
        self.soft_price = np.where(np.isfinite(self.price), self.price, 0)

    @classmethod
    def of_plant(cls, problem: ProblemData, steps: int, limits: Sequence[Limit]) -> "Stages":
        """With these limits, and no cost on the inputs' rates."""
        return cls(dataclasses.replace(problem, rate_weight=None, limits=tuple(limits)), steps)

    def points(self, x: Array, before: Array, u: Array) -> Array:
        """Rows of states, of the inputs before and of inputs, as the stages' points."""
        return np.concatenate([x, before, u] if self._problem.remembers_input else [x, u], axis=-1)

    def values(self, z: Array, runs: int | None = None) -> StageValues:
        """Nothing is checked, and NaN passes through.

        With `runs`, the rows are that many side by side, period after period, and the plant's
        states after the first period are written into z.
        """
        size, count = self._problem.stage_states, len(z)
        outcomes, sides = np.empty((count, size + 2)), np.empty((count, self._stage.width))
        self._stage.values(z if runs else as_buffer(z), outcomes, sides, runs or count)
        return StageValues(
            outcomes[:, :size], outcomes[:, -2], outcomes[:, -1], sides[:, : self._width]
        )

    def worst(self, z: Array) -> Array:
        """Each limit's largest side at any of the points."""
        sides = np.full(len(self.limits), -np.inf)
        self._stage.worst(z, sides)
        return sides

    def slopes(self, z: Array) -> StageSlopes:
        (count, size), hessian_at = z.shape, 1 + self._problem.stage_states
        rows = np.empty((count, hessian_at + size + self._stage.width, size))
        self._stage.slopes(as_buffer(z), rows)
        rest = rows[:, hessian_at:]
        return StageSlopes(
            rows[:, 1:hessian_at], rows[:, 0], rest[:, :size], rest[:, size : size + self._width]
        )

    def linearised(self) -> LinearPeriod:
        """The stage at the equilibrium."""
        found = self.slopes(self._problem.stage_centre[None])
        A, B = np.hsplit(found.jacobian[0], [self._problem.stage_states])
        return LinearPeriod(A, B, found.hessian[0] / 2)

    def soft_cost(self, sides: Array) -> Array:
        """What the soft inequalities cost, for each of them."""
        return np.where(np.isfinite(self.price), self.soft_price * np.maximum(sides, 0), 0)

    def worst_sides(self, sides: Array) -> Array:
        """The largest side of each limit, along the last axis."""
        order, firsts = self._by_limit
        return np.asarray(np.maximum.reduceat(sides[..., order], firsts, axis=-1))

    @cached_property
    def _by_limit(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        order = np.argsort(self.limit, kind="stable")
        return order, np.searchsorted(self.limit[order], np.arange(len(self.limits)))
