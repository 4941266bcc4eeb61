"""Trajectories kept at some of their periods, to serve as guesses."""

from dataclasses import dataclass, replace

import numpy as np

from optihold.base.angles import deviation
from optihold.base.arrays import Array
from optihold.runtime.problem.data import ProblemData
from optihold.runtime.solvers.results import Solution
from optihold.runtime.solvers.solver import Guess

# More nodes make a closer guess, but a design holds thousands of paths.
_MOST_NODES = 256


@dataclass(frozen=True)
class SparseTrajectory:
    """States and inputs at the increasing period numbers `knots`, read from `first` on."""

    knots: Array
    x: Array
    u: Array
    first: int = 0

    @classmethod
    def of(cls, solution: Solution) -> "SparseTrajectory":
        """A copy of a solution's path. A long one is thinned, least at its start."""
        N = len(solution.u)
        kept = np.arange(N + 1)
        if N > _MOST_NODES:
            kept = np.unique(np.rint(N * np.linspace(0, 1, _MOST_NODES) ** 2).astype(np.intp))
        return cls(kept.astype(np.float64), solution.x[kept], solution.u[np.minimum(kept, N - 1)])

    @property
    def horizon(self) -> int:
        """The number of periods."""
        return max(round(float(self.knots[-1])) - self.first, 1)

    def stretched(self, factor: float) -> "SparseTrajectory":
        """The same motion, counted in periods that are `factor` times shorter."""
        return replace(self, knots=factor * self.knots, first=round(factor * self.first))

    def unwrapped(self, problem: ProblemData) -> "SparseTrajectory":
        """A loop's path with its angles continuous, and ending at the equilibrium itself."""
        moves = np.diff(self.x, axis=0, prepend=self.x[:1])
        way = deviation(moves, 0 * problem.x_eq, problem.angle_periods).cumsum(axis=0)
        return replace(self, x=problem.wrap(self.x[-1]) + way - way[-1])

    def guess(self) -> Guess:
        """The states and inputs at every period."""
        if self.knots[-1] == len(self.knots) - 1 > self.first:
            return self.x[self.first :], self.u[self.first : -1]
        every = np.arange(self.first, self.first + self.horizon + 1)
        x, u = (
            np.column_stack([np.interp(every, self.knots, column) for column in part.T])
            for part in (self.x, self.u)
        )
        return x, u[:-1]
