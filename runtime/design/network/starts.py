"""What a design knows about the starts of one case: which are solved, feasible or neither."""

from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.descent import Pool
from optihold.runtime.design.network.nodes import joined
from optihold.runtime.design.network.sampler import Optimum, Result
from optihold.runtime.laws.regions import Region
from optihold.runtime.solvers.results import is_infeasible

# The share of starts with earlier inputs other than the equilibrium's, as after a disturbance.
# More serve those better, and the starts that the validation uses less well.
_MIXED_SHARE = 0.25
# The share of descent's starts that lie along optimal trajectories, down to this share of their
# cost. More of them tend the neighbourhood of the equilibrium, where other runs have ended.
_ALONG_SHARE, _ALONG_COST = 0.12, 1e-3
# How badly a start counts as doing before its first run, and if it was seen to fail.
_UNTRIED, _FAILED = 0.3, 30.0
# Suspects lie about so many of the latest failures, at these least and most shares of the region's
# widths. Nearer ones fail more often, and show less that is new.
_RECENT, _REACHES = 200, (0.01, 0.15)


class Starts:
    """`optima` are fitted, and `held_out` ones only judge."""

    def __init__(self, case: Case, region: Region, random: np.random.Generator) -> None:
        self.case, self._region, self._random = case, region, random
        self.optima: list[Optimum] = []
        self.held_out: list[Optimum] = []
        self.infeasible: list[Array] = []
        self.failures: list[tuple[Array, str]] = []
        self._proven, self._troubled = [np.empty((0, case.problem.start_size))], list[Array]()
        self._cover_seed, self._covered = int(random.integers(2**63)), 0

    def fresh(self, count: int, *, mixed: bool = False) -> Array:
        """Random starts from a stream that no other call shares."""
        return self._completed(self._region.sample(count, int(self._random.integers(2**63))), mixed)

    def suspects(self, count: int) -> Array:
        """Starts on the region's rim, and about those where a law failed.

        Limits are broken in slivers of the region, which random starts seldom meet.
        """
        region, random, n = self._region, self._random, self.case.problem.n
        starts, widths = self.fresh(count), region.upper - region.lower
        is_out = random.random((count, n)) < random.random((count, 1))
        is_high = starts[:, :n] > region.lower + widths / 2
        states = np.where(is_out, np.where(is_high, region.upper, region.lower), starts[:, :n])
        if troubled := self._troubled[-_RECENT:]:
            near = np.array(troubled)[random.integers(len(troubled), size=count // 2)]
            least, most = np.log(_REACHES)
            reach = np.exp(random.uniform(least, most, (len(near), 1))) * widths
            near[:, :n] += reach * random.standard_normal((len(near), n))
            starts[: len(near)] = near
            states[: len(near)] = near[:, :n].clip(region.lower, region.upper)
        is_inside = np.asarray(region.contains(states))
        starts[:, :n] = states
        return np.asarray(starts[is_inside])

    def spread(self, count: int) -> Array:
        """The next evenly spread starts. `add_spread` takes the results of the first of them."""
        states = self._region.cover(self._covered + count, self._cover_seed)[self._covered :]
        return self._completed(states, mixed=True)

    def add_spread(self, starts: Array, results: Sequence[Result]) -> None:
        self._covered += len(results)
        self.optima += self.sift(starts, results)

    def add_troubled(self, starts: Array, results: Sequence[Result], room: int) -> None:
        """Take the results from starts where the law failed. At most `room` will be fitted."""
        found = self.sift(starts, results)
        self.optima += found[:room]
        self._troubled += [each.start for each in found]

    def add_proven(self, starts: Array) -> None:
        """Take starts from which some law has reached the equilibrium within the limits."""
        self._proven.append(starts)

    def sift(self, starts: Array, results: Sequence[Result]) -> list[Optimum]:
        """Note the starts that have no optimum, and return those of the others."""
        for start, result in zip(starts, results, strict=False):
            if is_infeasible(result):
                self.infeasible.append(start)
            elif not isinstance(result, Optimum):
                self.failures.append((start, result.reason))
        return [each for each in results if isinstance(each, Optimum) and each.cost > 0]

    @property
    def feasible(self) -> Array:
        return np.vstack([*(each.start for each in self.optima), *self._proven])

    def pool(self, reference: float) -> Pool:
        """For descent. `reference` is the cost of a dear start."""
        starts = self.feasible
        if self.optima:
            nodes = joined([each.nodes for each in self.optima])
            later = np.flatnonzero(nodes.value >= _ALONG_COST * nodes.start_cost)
            rows = self._random.choice(later, int(_ALONG_SHARE * len(starts)))
            starts = np.vstack([starts, nodes.z[rows, : starts.shape[1]] + self.case.centre])
        trouble = np.repeat([_UNTRIED, _FAILED], [len(starts), len(self._troubled)])
        return Pool(np.vstack([starts, *self._troubled]), reference, trouble)

    def _completed(self, states: Array, mixed: bool) -> Array:
        """With earlier inputs: the equilibrium's, or those at some node of an optimum."""
        n, centre = self.case.problem.n, self.case.centre
        starts = np.hstack([states, np.tile(centre[n:], (len(states), 1))])
        if mixed and self.optima and len(centre) > n:
            for row in np.flatnonzero(self._random.random(len(starts)) < _MIXED_SHARE):
                z = self.optima[self._random.integers(len(self.optima))].nodes.z
                # Early nodes are likelier, since their inputs are far from rest.
                starts[row, n:] += z[int(len(z) * self._random.random() ** 2), n : len(centre)]
        return starts
