"""Starts that Optihold and Fatrop both solve, with the check that they find the same optima."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from benchmarks.fatrop import Fatrop
from benchmarks.timing import Disagreement, require_agreement
from optihold import Solution, plants
from tests.support import casadi_oracle as oracle

METHOD = "multiple-shooting"
STARTS = 256
_MOST_SHARE_APART = 0.1


class Contest:
    """Seeded starts in a plant's region, and our solutions. Fatrop gets their median horizon."""

    def __init__(self, name: str) -> None:
        bundled = plants.load(name)
        self.name, self.problem = name, bundled.problem
        self.starts = bundled.region.sample(STARTS, 0)
        self.solutions = [self.problem.solve(start, method=METHOD) for start in self.starts]
        self.horizon = int(np.median([len(found.u) for found in self.solutions]))
        # Where a mode is too slow to wait for, we alone add the tail's error to the cost.
        self._allowed = 1e-6 + 2 * max(map(self._tail_correction, self.solutions))

    def _tail_correction(self, found: Solution) -> float:
        end = found.x[-1] - self.problem.plant.equilibrium[0]
        return float(abs(found.cost_to_go[-1] - end @ self.problem.lqr.S @ end) / found.cost)

    def ours(self, row: int) -> Callable[[], object]:
        return partial(self.problem.solve, self.starts[row], method=METHOD)

    def agreeing(self, peer: Fatrop, rows: Iterable[int]) -> dict[int, float]:
        """The rows on which both sides reach one optimum, with the relative difference in cost.

        On a few others a local method may end elsewhere; IPOPT must then confirm our answer.
        """
        gaps, apart = {}, []
        for row in rows:
            (u0, cost), ours = peer.solver(self.starts[row])(), self.solutions[row]
            gap = abs(cost[0] / ours.cost - 1)
            input_gap = np.square((u0 - ours.u[0]) / self.problem.sampled.input_scale).sum()
            if gap <= self._allowed and input_gap <= self._allowed * ours.cost:
                gaps[row] = gap
            else:
                apart.append(row)
        if len(apart) > _MOST_SHARE_APART * (len(apart) + len(gaps)):
            raise Disagreement(f"{self.name}: Fatrop's answers differ in the rows {apart}.")
        for row in apart:
            self._confirm(row)
        return gaps

    def _confirm(self, row: int) -> None:
        ours = self.solutions[row]
        ipopt = oracle.Ipopt(oracle.Model(self.problem), len(ours.u))
        found = ipopt.solve(self.starts[row], (ours.x, ours.u))
        what = f"{self.name}, IPOPT started from our answer to row {row}"
        require_agreement(what, found.cost if found else np.nan, ours.cost, self._allowed)
