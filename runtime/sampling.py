"""Solving starts for a design, keeping what a fit needs and counting what fails."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from optihold.runtime.arrays import Array
from optihold.runtime.closed_loop import Trial
from optihold.runtime.laws.correction import deviation
from optihold.runtime.nodes import Nodes, joined, nodes_of
from optihold.runtime.results import Failure, Solution
from optihold.runtime.sampled import SampledProblem
from optihold.runtime.solver import Guess, Options, Solver
from optihold.runtime.work import Work, of_solve

Progress = Callable[[str, int, int], object]

# Whole solutions are large, so only about this many of their numbers are held at a time.
_CHUNK_NUMBERS = 2**23
_PILOT_STARTS = 24
_NEIGHBOURS, _PASSES = 8, 4
# Costs that differ by this share belong to different optima.
_DISTINCT = 3e-4


@dataclass(frozen=True)
class Sample:
    """An optimal trajectory. `start_cost` is that of the start in the region that led here."""

    x: Array
    u: Array
    cost: float
    start_cost: float
    steps: int
    nodes: Nodes
    resolved: bool = False


def trial_of(samples: Sequence[Sample]) -> Trial:
    """The starts of `samples`, as a test for laws."""
    starts, costs = [s.x[0] for s in samples], [s.cost for s in samples]
    return Trial(np.array(starts), np.array(costs), max(len(s.u) for s in samples))


class Sampler:
    """Sends starts to a solver, with the cheapest method that finds the same optima."""

    def __init__(
        self,
        problem: SampledProblem,
        solver: Solver,
        options: Options,
        progress: Progress,
        work: Work,
    ) -> None:
        self.problem, self.options = problem, options
        self._solver, self._progress, self._work = solver, progress, work
        local = "multiple-shooting" if options.method == "auto" else options.method
        self._local = replace(options, method=local)
        self._cold = options
        self._horizon, self._cost = 100, 0.0
        # Pairs of a sample and a neighbour whose path it has tried, known by their costs.
        self._tried: set[tuple[float, float]] = set()
        # The work of one solve: with the full method, and as `solve` has done it lately.
        self.thorough_cost = self.usual_cost = 0.0

    def calibrate(self, starts: Array) -> None:
        """From a few pilot solves, fix the RK4 count and see whether restarts ever pay."""
        pilots = starts[:: max(len(starts) // _PILOT_STARTS, 1)]
        plain = best = self._solve("Pilot solves", pilots, self._local)
        self.usual_cost = self.thorough_cost = self._cost
        if self._local != self.options:
            best = self._solve("Pilot solves", pilots, self.options)
            self.thorough_cost = self._cost
        if any(map(_is_cheaper, best, plain)):
            self.usual_cost = self.thorough_cost
        else:
            self._cold = self._local
        if self.problem.adaptive:
            counts = [found.steps for found in best if isinstance(found, Sample)]
            self.problem = self.problem.with_steps(max(counts, default=self.problem.steps))

    def solve(
        self, stage: str, starts: Array, known: Sequence[Sample], start_costs: Array | None = None
    ) -> list[Sample | Failure]:
        """A result for each start, from the nearest `known` trajectory if there are any."""
        if len(starts) == 0:
            return []
        before, warm = self._work.done, known and self.options.method != "shooting"
        guesses = _nearest_paths(self.problem, starts, known) if warm else None
        options = self._local if warm else self._cold
        results = self._solve(stage, starts, options, start_costs, guesses)
        failed = [i for i, found in enumerate(results) if isinstance(found, Failure)]
        if options != self.options:
            costs = None if start_costs is None else start_costs[failed]
            again = self._solve("Re-solving", starts[failed], self.options, costs)
            for i, found in zip(failed, again, strict=True):
                results[i] = found
        self.usual_cost = (self._work.done - before) / len(starts)
        return results

    def solve_thoroughly(self, stage: str, starts: Array) -> list[Sample | Failure]:
        """A result for each start by the full method, a digit more accurate than for fitting."""
        return self._solve(
            stage, starts, replace(self.options, tolerance=self.options.tolerance / 10)
        )

    def improve(self, samples: list[Sample], guesses: dict[int, Guess]) -> list[int]:
        """Solve some samples again from guesses, in place, and tell which became cheaper."""
        rows = list(guesses)
        starts = np.array([samples[i].x[0] for i in rows])
        costs = np.array([samples[i].start_cost for i in rows])
        again = self._solve("Re-solving", starts, self._local, costs, list(guesses.values()))
        improved = []
        for i, found in zip(rows, again, strict=True):
            if isinstance(found, Sample) and _is_cheaper(found, samples[i]):
                samples[i] = replace(found, resolved=True)
                improved.append(i)
        return improved

    def reconcile(self, samples: list[Sample], others: Sequence[Sample]) -> None:
        """Move samples to the cheaper optima of their neighbours, among themselves and `others`."""
        for _ in range(_PASSES if samples else 0):
            if not self.improve(samples, _cheaper_neighbours(samples, others, self._tried)):
                return

    def _solve(
        self,
        stage: str,
        starts: Array,
        options: Options,
        start_costs: Array | None = None,
        guesses: Sequence[Guess] | None = None,
    ) -> list[Sample | Failure]:
        results: list[Sample | Failure] = []
        done, before = 0, self._work.done

        def count(rows: int) -> None:
            nonlocal done
            done += rows
            self._progress(stage, done, len(starts))

        while len(results) < len(starts):
            numbers = self._horizon * 2 * (self.problem.n + 1) * (self.problem.m + 1)
            rows = slice(len(results), len(results) + max(_CHUNK_NUMBERS // numbers, 8))
            hints = None if guesses is None else guesses[rows]
            for found in self._solver.each(self.problem, starts[rows], options, hints, count):
                self._work.done += of_solve(self.problem, found, self._horizon)
                cost = None if start_costs is None else float(start_costs[len(results)])
                results.append(self._sample(found, cost) if isinstance(found, Solution) else found)
            horizons = [len(found.u) for found in results[rows] if isinstance(found, Sample)]
            self._horizon = int(np.mean(horizons)) if horizons else self._horizon
        self._cost = (self._work.done - before) / max(len(starts), 1)
        return results

    def _sample(self, solution: Solution, start_cost: float | None) -> Sample:
        cost = solution.cost if start_cost is None else start_cost
        nodes = nodes_of(self.problem, solution, cost)
        x, u = solution.x.copy(), solution.u.copy()  # Views would keep the gains alive.
        return Sample(x, u, solution.cost, cost, solution.steps, nodes)


def _is_cheaper(one: Sample | Failure, other: Sample | Failure) -> bool:
    if isinstance(one, Failure) or isinstance(other, Failure):
        return False
    return one.cost < (1 - _DISTINCT) * other.cost


class _Atlas:
    """The nodes of some samples, searchable by nearness."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.samples, self.nodes = samples, joined([sample.nodes for sample in samples])
        self.owner = np.repeat(np.arange(len(samples)), [len(sample.nodes) for sample in samples])
        spread = self.nodes.z.std(axis=0)
        self._scale = np.where(spread > 0, spread, 1)

    def nearest(self, z: Array, count: int) -> NDArray[np.intp]:
        tree = KDTree(self.nodes.z / self._scale, balanced_tree=False)
        found = tree.query(z / self._scale, k=min(count, len(self.nodes)), eps=1)[1]
        return np.reshape(found, (len(z), -1))

    def path_from(self, node: int) -> Guess:
        sample, period = self.samples[self.owner[node]], self.nodes.period[node]
        return sample.x[period:], sample.u[period:]


def _nearest_paths(problem: SampledProblem, starts: Array, known: Sequence[Sample]) -> list[Guess]:
    atlas, z = _Atlas(known), deviation(starts, problem.x_eq, problem.periods)
    return [atlas.path_from(node) for node in atlas.nearest(z, 1)[:, 0]]


def _cheaper_neighbours(
    samples: Sequence[Sample], others: Sequence[Sample], tried: set[tuple[float, float]]
) -> dict[int, Guess]:
    """For each doubtful sample, the untried trajectory nearby that promises the largest saving.

    On one smooth branch of optima, the trapezoid rule on ∇V carries V from a node to the sample.
    """
    atlas = _Atlas([*samples, *others])
    nodes = atlas.nodes
    own = nodes[atlas.owner.searchsorted(np.arange(len(samples)))]
    near = atlas.nearest(own.z, _NEIGHBOURS)
    way = own.z[:, None] - nodes.z[near]
    there, here = (nodes.costate[near] * way).sum(axis=2), (own.costate[:, None] * way).sum(axis=2)
    saving = own.value[:, None] - nodes.value[near] - (there + here) / 2
    saving -= 0.1 * abs(there - here) + 3 * _DISTINCT * own.value[:, None]
    guesses: dict[int, Guess] = {}
    for i in np.flatnonzero((saving > 0).any(axis=1)).tolist():
        for node in near[i, np.argsort(-saving[i])[: (saving[i] > 0).sum()]]:
            attempt = samples[i].cost, atlas.samples[atlas.owner[node]].cost
            if atlas.owner[node] != i and attempt not in tried:
                tried.add(attempt)
                guesses[i] = atlas.path_from(node)
                break
    return guesses
