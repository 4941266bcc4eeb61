"""Solving starts for a design, keeping what a fit needs and counting what fails."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from optihold.runtime.arrays import Array
from optihold.runtime.closed_loop import Trial
from optihold.runtime.laws.correction import deviation
from optihold.runtime.neighbours import DISTINCT, Atlas
from optihold.runtime.nodes import Sample, sample_of
from optihold.runtime.results import Failure
from optihold.runtime.sampled import SampledProblem
from optihold.runtime.solver import Guess, Options, Solver
from optihold.runtime.work import Work, of_passes, of_solve

Progress = Callable[[str, int, int], object]

# Whole solutions are large, so only about this many of their numbers are held at a time.
_CHUNK_NUMBERS = 2**23
_PILOT_STARTS = 24
_PASSES = 3


def trial_of(samples: Sequence[Sample]) -> Trial:
    """The starts of `samples`, as a test for laws."""
    starts, costs = [s.start for s in samples], [s.cost for s in samples]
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
        self.options = options
        self._use(problem)
        self._solver, self._progress, self._work = solver, progress, work
        local = "multiple-shooting" if options.method == "auto" else options.method
        self._local = replace(options, method=local)
        self._cold = options
        self._horizon, self._cost = 100, 0.0
        # Pairs of a sample and a neighbour whose path it has tried, known by their costs.
        self._tried: set[tuple[float, float]] = set()
        # The work of one solve: by the full method, and by `solve` without and with known samples.
        self.thorough_cost = self.cold_cost = self.warm_cost = 0.0

    def calibrate(self, starts: Array) -> None:
        """From a few pilot solves, fix the RK4 count and see whether restarts are worthwhile."""
        pilots = starts[:: max(len(starts) // _PILOT_STARTS, 1)]
        plain = best = self._solve("Pilot solves", pilots, self._local)
        self.cold_cost = self.warm_cost = self.thorough_cost = self._cost
        if self._local != self.options:
            best = self._solve("Pilot solves", pilots, self.options)
            self.thorough_cost = self._cost
        cheap = self.thorough_cost * len(starts) <= self._work.allowed / 10
        if cheap or any(map(_is_cheaper, best, plain)):
            self.cold_cost = self.thorough_cost
        else:
            self._cold = self._local
        if self.problem.adaptive:
            counts = [found.steps for found in best if isinstance(found, Sample)]
            self._use(self.problem.with_steps(max(counts, default=self.problem.steps)))

    def solve(
        self, stage: str, starts: Array, known: Sequence[Sample], start_costs: Array | None = None
    ) -> list[Sample | Failure]:
        """A result for each start, from the nearest `known` trajectory if there are any."""
        if len(starts) == 0:
            return []
        before, warm = self._work.done, known and self.options.method != "shooting"
        guesses = self.atlas(known).nearest_paths(starts) if warm else None
        options = self._local if warm else self._cold
        results = self._solve(stage, starts, options, start_costs, guesses)
        failed = [i for i, found in enumerate(results) if isinstance(found, Failure)]
        if options != self.options:
            costs = None if start_costs is None else start_costs[failed]
            again = self._solve("Re-solving", starts[failed], self.options, costs)
            for i, found in zip(failed, again, strict=True):
                results[i] = found
        if known:
            self.warm_cost = (self._work.done - before) / len(starts)
        return results

    def solve_thoroughly(self, stage: str, starts: Array) -> list[Sample | Failure]:
        """A result for each start by the full method, a digit more accurate than for fitting."""
        return self._solve(
            stage, starts, replace(self.options, tolerance=self.options.tolerance / 10)
        )

    def solve_pinned(self, starts: Array) -> list[Sample | Failure]:
        """A result for each of a few starts that matter most, with more restarts than usual."""
        options = replace(self.options, effort=4) if self.options.method == "auto" else self.options
        return self._solve("Solving from rest", starts, options, pinned=[True] * len(starts))

    def improve(self, samples: list[Sample], guesses: dict[int, Guess]) -> list[int]:
        """Solve some samples again from guesses, in place, and tell which became cheaper."""
        if not (rows := list(guesses)):
            return []
        starts = np.array([samples[i].start for i in rows])
        costs = np.array([samples[i].start_cost for i in rows])
        pinned = [samples[i].pinned for i in rows]
        again = self._solve("Re-solving", starts, self._local, costs, [*guesses.values()], pinned)
        improved = []
        for i, found in zip(rows, again, strict=True):
            if isinstance(found, Sample) and _is_cheaper(found, samples[i]):
                samples[i] = replace(found, resolved=True)
                improved.append(i)
        return improved

    def reconcile(self, samples: list[Sample], others: Sequence[Sample]) -> None:
        """Move samples to the cheaper optima of their neighbours, among themselves and `others`."""
        for _ in range(_PASSES if samples else 0):
            atlas = self.atlas([*samples, *others])
            if not self.improve(samples, atlas.cheaper_neighbours(len(samples), self._tried)):
                return

    def atlas(self, samples: Sequence[Sample]) -> Atlas:
        """A searchable map of `samples`, whose work is counted."""
        self._work.done += of_passes(5e3 * len(samples) + 1e7)
        return Atlas(self.problem, samples)

    def _use(self, problem: SampledProblem) -> None:
        self.problem = self._unwrapped = problem
        if problem.periodic:
            self._unwrapped = replace(problem, periods=np.zeros(problem.n))

    def _on_best_turn(self, starts: Array, guesses: Sequence[Guess] | None) -> Array:
        """Angles on the turn that a guess starts from, or else nearest to the equilibrium.

        A law that wraps may head for any copy of the equilibrium, so samples must be free to.
        """
        if not guesses or not self.problem.periodic:
            return self.problem.wrap(starts)
        firsts = np.array([x[0] for x, _ in guesses])
        return firsts + deviation(starts, firsts, self.problem.periods)

    def _solve(
        self,
        stage: str,
        starts: Array,
        options: Options,
        start_costs: Array | None = None,
        guesses: Sequence[Guess] | None = None,
        pinned: Sequence[bool] | None = None,
    ) -> list[Sample | Failure]:
        results: list[Sample | Failure] = []
        done, before, turned = 0, self._work.done, self._on_best_turn(starts, guesses)

        def count(rows: int) -> None:
            nonlocal done
            done += rows
            self._progress(stage, done, len(starts))

        while len(results) < len(starts):
            numbers = self._horizon * 2 * (self.problem.n + 1) * (self.problem.m + 1)
            rows = slice(len(results), len(results) + max(_CHUNK_NUMBERS // numbers, 8))
            hints = None if guesses is None else guesses[rows]
            for found in self._solver.each(self._unwrapped, turned[rows], options, hints, count):
                self._work.done += of_solve(self.problem, found, options.method, self._horizon)
                if isinstance(found, Failure):
                    results.append(found)
                    continue
                row = len(results)
                cost = found.cost if start_costs is None else float(start_costs[row])
                pin = bool(pinned and pinned[row])
                results.append(sample_of(self.problem, starts[row], found, cost, pin))
            horizons = [len(found.u) for found in results[rows] if isinstance(found, Sample)]
            self._horizon = int(np.mean(horizons)) if horizons else self._horizon
        self._cost = (self._work.done - before) / max(len(starts), 1)
        return results


def _is_cheaper(one: Sample | Failure, other: Sample | Failure) -> bool:
    if isinstance(one, Failure) or isinstance(other, Failure):
        return False
    return one.cost < (1 - DISTINCT) * other.cost
