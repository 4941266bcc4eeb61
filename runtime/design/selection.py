"""Choosing a law's family and size by closed-loop cost on held-out starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design import work as costs
from optihold.runtime.design.closed_loop import (
    Runs,
    Trial,
    excess_cost,
    nonlinearity,
    run_closed_loop,
)
from optihold.runtime.design.fitting import Fitter
from optihold.runtime.laws.families.polynomial import term_count
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.validation import WORST_FACTOR, Candidate, Performance
from optihold.runtime.problem.sampled import SampledProblem

FAMILIES = ("polynomial", "rbf", "mls")
# Held-out starts are a sample too, so the search aims this many times below the tolerance.
_MARGIN = 8
# A loop that costs this many times the optimum is given up, and scores as if it cost that much.
_CEILING = 4.0
# A size has to cut the score to this share for a larger one to be tried.
_GAIN = 0.85
# A family that scores this many times worse than the best in two rounds running is dropped.
_HOPELESS = 3
# Plain LQR is tried first if it predicts every optimal cost to within this share.
_NEARLY_LINEAR = 0.01
# The share of the budget after which one law's runs are cut short.
_RUN_SHARE = 0.2


def ladder(family: str, n: int) -> list[int]:
    """The sizes to try, cheapest first: degrees, or numbers of centres or nodes."""
    if family == "polynomial":
        degrees = [2]
        for degree in range(3, 18):
            if term_count(n, degree) >= 1.3 * term_count(n, degrees[-1]):
                degrees.append(degree)
        return [degree for degree in degrees if term_count(n, degree) <= 3200]
    return [60, 150, 400, 1000] if family == "rbf" else [500, 1500, 4000, 10000]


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
    """Climbs each family's ladder of sizes, and remembers the rung from round to round.

    With `allow_lqr`, a law may have no correction at all.
    """

    def __init__(
        self,
        problem: SampledProblem,
        ladders: dict[str, list[int]],
        tolerance: float,
        work: costs.Work,
        progress: Callable[[str, int, int], object],
        *,
        allow_lqr: bool,
    ) -> None:
        self._allow_lqr = allow_lqr
        self.aim = tolerance / _MARGIN
        self.candidates: list[Candidate] = []
        self._problem, self._work, self._progress = problem, work, progress
        self._ladders = {family: sizes for family, sizes in ladders.items() if sizes}
        self._best: Scored | None = None
        self._behind: set[str] = set()

    def choose(self, fitter: Fitter, trial: Trial, samples: int) -> Scored:
        """The first law that reaches the aim, or else the best: perhaps the last round's."""
        if self._best:
            self._best = self._run(self._best.law, trial)
        elif self._allow_lqr and nonlinearity(self._problem, trial) <= _NEARLY_LINEAR:
            plain = self._try(fitter.base, trial, samples)
            if plain.score <= self.aim:
                return plain
        scores = {}
        for done, family in enumerate(self._ladders):
            self._progress("Fitting", done, len(self._ladders))
            scores[family] = self._climb(family, fitter, trial, samples)
        self._progress("Fitting", len(self._ladders), len(self._ladders))
        assert self._best
        bar = _HOPELESS * min(scores.values())
        behind = {family for family, score in scores.items() if score > bar}
        for family in behind & self._behind - {self._best.law.family}:
            del self._ladders[family]
        self._behind = behind
        return self._best

    def _climb(self, family: str, fitter: Fitter, trial: Trial, samples: int) -> float:
        """Try growing sizes while they pay, and return the family's best score."""
        sizes, lowest, misses = self._ladders[family], math.inf, 0
        for rung, size in enumerate(sizes):
            if self._best and not self._is_worth_trying(family, size, fitter, rung):
                break
            law = replace(fitter.base, correction=fitter.fit(family, size))
            scored = self._try(law, trial, samples)
            if self._best is None or _is_better(scored, self._best, self.aim):
                self._best = scored
            misses += 1
            if scored.score < _GAIN * lowest:
                self._ladders[family], misses = sizes[rung:], 0
            lowest = min(lowest, scored.score)
            # An odd plant gains nothing from an even degree, and more nodes show only near jumps.
            if misses == (1 if family == "rbf" else 2):
                break
        return lowest

    def _is_worth_trying(self, family: str, size: int, fitter: Fitter, rung: int) -> bool:
        assert self._best
        problem, runs = self._problem, self._best.runs
        terms = term_count(problem.n, size) if family == "polynomial" else size
        enough_data = rung == 0 or terms * (1 if family == "mls" else 3) <= len(fitter)
        work = costs.of_fit(family, terms, problem.n, problem.m)
        work += costs.of_runs(problem, family, terms, runs.evaluations, runs.calls)
        return self._best.score > self.aim and enough_data and work <= self._work.left

    def _try(self, law: Law, trial: Trial, samples: int) -> Scored:
        scored = self._run(law, trial)
        result = Performance(np.where(scored.runs.unfinished, np.inf, scored.excess))
        self.candidates.append(
            Candidate(law.summary, samples, result.mean, result.worst, result.converged)
        )
        return scored

    def _run(self, law: Law, trial: Trial) -> Scored:
        problem, allowance = self._problem, self._work.allowance(_RUN_SHARE)
        runs = run_closed_loop(
            problem, law, trial, accuracy=self.aim / 5, ceiling=_CEILING, allowance=allowance
        )
        size = law.correction.size
        self._work.done += costs.of_runs(problem, law.family, size, runs.evaluations, runs.calls)
        excess = excess_cost(runs.cost, trial.optimal_cost)
        excess[runs.unfinished] = abs(excess[runs.unfinished])  # A low guess earns no credit.
        return Scored(law, runs, excess, _score(excess, _MARGIN * self.aim))
