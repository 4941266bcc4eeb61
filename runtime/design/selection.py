"""Choosing a law's family and capacity by closed-loop cost on held-out starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import InputError
from optihold.runtime.design import work as costs
from optihold.runtime.design.closed_loop import (
    Runs,
    Trial,
    excess_cost,
    nonlinearity,
    run_closed_loop,
)
from optihold.runtime.design.fitting import Fitter
from optihold.runtime.design.neighbours import DISTINCT
from optihold.runtime.laws.families.correction import Family
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.validation import WORST_FACTOR, Candidate, Performance
from optihold.runtime.problem.sampled import SampledProblem

# Held-out starts are a sample too, so the search aims this many times below the tolerance.
_MARGIN = 8
# A loop that costs this many times the optimum is given up, and scores as if it cost that much.
_CEILING = 4.0
# A capacity has to cut the score to this share for a larger one to be tried.
_GAIN = 0.85
# A family that scores this many times worse than the best in two rounds running is dropped.
_DROP_FACTOR = 3
# Plain LQR is tried first if it predicts every optimal cost to within this share.
_NEARLY_LINEAR = 0.01
# The share of the budget after which one law's runs are cut short.
_RUN_SHARE = 0.2
# Closed-loop costs are this many times more accurate than the aim: more ranks surely, and slowly.
_RUN_ACCURACY = 5


@dataclass(frozen=True)
class Scored:
    """A law, and its runs from the held-out starts."""

    law: Law
    runs: Runs
    excess: Array
    score: float


def _score(excess: Array, tolerance: float) -> float:
    """The mean excess, plus the worst one's share of the tolerance while it is within that."""
    capped = excess.clip(0, _CEILING)
    return float(capped.mean() + min(capped.max() / WORST_FACTOR, tolerance))


def _is_better(new: Scored, old: Scored, aim: float) -> bool:
    """A law that is dearer to evaluate must be clearly better, or reach the aim."""
    dearer = new.law.correction.size > old.law.correction.size
    return new.score < (_GAIN if dearer else 1) * old.score or new.score <= aim


class Selection:
    """Tries each family at growing capacities. A round begins at the last capacity that paid.

    With `allow_lqr`, a law may have no correction at all. None takes more than `max_bytes` of
    flash, and with `may_shrink` a size is lowered until it does not.
    """

    def __init__(
        self,
        problem: SampledProblem,
        capacities: dict[Family, list[int]],
        tolerance: float,
        work: costs.Work,
        progress: Callable[[str, int, int], object],
        *,
        allow_lqr: bool,
        max_bytes: float = math.inf,
        may_shrink: bool = False,
    ) -> None:
        self._allow_lqr, self._max_bytes, self._may_shrink = allow_lqr, max_bytes, may_shrink
        # Whether any family has a law that fits, and the smallest that did not.
        self.has_room, self._smallest = False, math.inf
        # The families that would have been tried larger, but for `max_bytes`.
        self.cramped: set[Family] = set()
        self.tolerance, self.aim = tolerance, tolerance / _MARGIN
        self.candidates: list[Candidate] = []
        self._problem, self._work, self._progress = problem, work, progress
        self._capacities = {family: each for family, each in capacities.items() if each}
        self._best: Scored | None = None
        self._behind: set[Family] = set()
        # The trial of the last candidates, and their loops' costs.
        self._trial: Trial | None = None
        self._costs: list[Array] = []

    def choose(self, fitter: Fitter, trial: Trial, samples: int) -> Scored:
        """The first law that reaches the aim, or else the best: perhaps the last round's."""
        is_limited = self._max_bytes < math.inf
        if self._best:
            self._best = self.run(self._best.law, trial)
        elif self._allow_lqr and (
            is_limited or nonlinearity(self._problem, trial) <= _NEARLY_LINEAR
        ):
            plain = self.judge(fitter.base, trial, samples)
            if plain.score <= self.aim:
                return plain
            self._best = plain if is_limited else None
        scores = {}
        for done, family in enumerate(self._capacities):
            self._progress("Fitting", done, len(self._capacities))
            scores[family] = self._search_family(family, fitter, trial, samples)
        self._progress("Fitting", len(self._capacities), len(self._capacities))
        if self._best is None:
            raise InputError(
                f"The smallest such law takes {self._smallest:,} bytes in float, and max_bytes is "
                f"{self._max_bytes:,}. Raise max_bytes, or allow other families and sizes."
            )
        bar = _DROP_FACTOR * min(scores.values())
        behind = {family for family, score in scores.items() if score > bar}
        for family in behind & self._behind - {type(self._best.law.correction)}:
            del self._capacities[family]
        self._behind = behind
        return self._best

    def _search_family(self, family: Family, fitter: Fitter, trial: Trial, samples: int) -> float:
        """Try growing capacities while they pay, and return the family's best score."""
        capacities, lowest, misses = self._capacities[family], math.inf, 0
        for index, capacity in enumerate(capacities):
            if self._best and not self._is_worth_trying(family, capacity, fitter, first=index == 0):
                break
            law = fitter.law_within(family, capacity, self._max_bytes, may_shrink=self._may_shrink)
            if self._max_bytes < math.inf and (size := law.flash_bytes()) > self._max_bytes:
                self._smallest = min(self._smallest, size)
                self.cramped.add(family)
                break
            self.has_room = True
            scored = self.judge(law, trial, samples)
            if self._best:  # The optima may have become cheaper.
                self._best = self._scored(self._best.law, self._best.runs, trial)
            if self._best is None or _is_better(scored, self._best, self.aim):
                self._best = scored
            misses += 1
            if scored.score < _GAIN * lowest:
                self._capacities[family], misses = capacities[index:], 0
            lowest = min(lowest, scored.score)
            is_shrunk = self._max_bytes < math.inf and law.correction.capacity < capacity
            if is_shrunk and capacity <= len(fitter):
                self.cramped.add(family)
            if misses == family.patience or is_shrunk:
                break
        return lowest

    def _is_worth_trying(self, family: Family, capacity: int, fitter: Fitter, first: bool) -> bool:
        assert self._best
        problem, runs = self._problem, self._best.runs
        size = family.size_at(capacity, problem.n)
        enough_data = first or size * family.nodes_per_size <= len(fitter)
        work = costs.of_fit(family, size, problem.n, problem.m)
        work += costs.of_runs(problem, family, size, runs.evaluations, runs.calls)
        return self._best.score > self.aim and enough_data and work <= self._work.left

    def judge(self, law: Law, trial: Trial, samples: int) -> Scored:
        """Run a law, and list it among the candidates.

        Where it beats the trial's optima they are lowered, in place and for earlier candidates too.
        """
        runs = self.run(law, trial).runs
        cost = np.where(runs.unfinished, np.inf, runs.cost)
        self._lower_optima(trial, runs, cost)
        self._costs = [*(self._costs if trial is self._trial else []), cost]
        self._trial = trial
        self.candidates.append(Candidate(law.summary, samples, math.nan, math.nan, math.nan))
        for place, each in enumerate(self._costs, -len(self._costs)):
            result = Performance(excess_cost(each, trial.optimal_cost))
            self.candidates[place] = replace(
                self.candidates[place],
                mean=result.mean,
                worst=result.worst,
                converged=result.converged,
            )
        return self._scored(law, runs, trial)

    def _lower_optima(self, trial: Trial, runs: Runs, cost: Array) -> None:
        """A loop that is cheaper than its optimum shows a better one, and is the guess for it."""
        optimum = trial.optimal_cost
        rows = np.flatnonzero(cost < (1 - DISTINCT) * optimum).tolist()
        if rows and trial.solve_again:
            guesses = {row: runs.path(row).unwrapped(self._problem) for row in rows}
            np.minimum(optimum, trial.solve_again(guesses), out=optimum)
        np.copyto(optimum, cost, where=cost < (1 - min(self.aim, DISTINCT)) * optimum)

    def run(self, law: Law, trial: Trial) -> Scored:
        """A law's closed loops, charged to the budget."""
        problem, allowance = self._problem, self._work.allowance(_RUN_SHARE)
        runs = run_closed_loop(
            problem,
            law,
            trial,
            accuracy=self.aim / _RUN_ACCURACY,
            ceiling=_CEILING,
            allowance=allowance,
        )
        family, size = type(law.correction), law.correction.size
        self._work.done += costs.of_runs(problem, family, size, runs.evaluations, runs.calls)
        return self._scored(law, runs, trial)

    def _scored(self, law: Law, runs: Runs, trial: Trial) -> Scored:
        excess = excess_cost(runs.cost, trial.optimal_cost)
        excess[runs.unfinished] = abs(excess[runs.unfinished])  # A low guess earns no credit.
        return Scored(law, runs, excess, _score(excess, _MARGIN * self.aim))
