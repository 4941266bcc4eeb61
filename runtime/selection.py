"""Choosing a law's family and size by closed-loop cost on held-out starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optihold.runtime import work as costs
from optihold.runtime.arrays import Array
from optihold.runtime.closed_loop import Runs, Trial, excess_cost, run_closed_loop
from optihold.runtime.fitting import Fitter, work_of_fit
from optihold.runtime.laws.correction import deviation
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.polynomial import term_count
from optihold.runtime.laws.validation import WORST_FACTOR, Candidate, Performance
from optihold.runtime.sampled import SampledProblem

FAMILIES = ("polynomial", "rbf", "mls")
# Held-out starts are a sample too, so the search aims this many times below the tolerance.
_MARGIN = 4
# A loop that costs this many times the optimum is given up, and scores as if it cost that much.
_CEILING = 4.0
# A size has to cut the score to this share for a larger one to be tried.
_GAIN = 0.85
# A family that scores this many times worse than the best is dropped.
_HOPELESS = 4


def ladder(family: str, n: int) -> list[int]:
    """The sizes to try, cheapest first: degrees, or numbers of centres or nodes."""
    if family == "polynomial":
        degrees = [2]
        for degree in range(3, 18):
            if term_count(n, degree) >= 1.5 * term_count(n, degrees[-1]):
                degrees.append(degree)
        return [degree for degree in degrees if term_count(n, degree) <= 3200]
    return [60, 150, 400, 1000] if family == "rbf" else [500, 1500, 4000, 10000]


@dataclass(frozen=True)
class Scored:
    """A law, and its runs from the held-out starts."""

    law: Law
    runs: Runs
    excess: Array

    @property
    def score(self) -> float:
        """Below the tolerance only if both the mean and the worst excess are within theirs."""
        capped = self.excess.clip(0, _CEILING)
        return float(capped.mean() + capped.max() / WORST_FACTOR)


class Selection:
    """Climbs each family's ladder of sizes, and remembers the rung from round to round."""

    def __init__(
        self,
        problem: SampledProblem,
        ladders: dict[str, list[int]],
        tolerance: float,
        work: costs.Work,
        progress: Callable[[str, int, int], object],
    ) -> None:
        self.aim = tolerance / _MARGIN
        self.candidates: list[Candidate] = []
        self._problem, self._work, self._progress = problem, work, progress
        self._ladders = {family: sizes for family, sizes in ladders.items() if sizes}
        self._best: Scored | None = None

    def choose(self, fitter: Fitter, trial: Trial, samples: int) -> Scored:
        """The first law that reaches the aim, or else the best: perhaps the last round's."""
        earlier = self._best
        if earlier:
            self._best = self._run(earlier.law, trial)
        scores = {}
        for done, family in enumerate(self._ladders):
            self._progress("Fitting", done, len(self._ladders))
            scores[family] = self._climb(family, fitter, trial, samples)
        self._progress("Fitting", len(self._ladders), len(self._ladders))
        assert self._best
        if earlier:  # The first round has too few samples to condemn a family.
            bar = _HOPELESS * min(scores.values())
            self._ladders = {f: sizes for f, sizes in self._ladders.items() if scores[f] <= bar}
        return self._best

    def _climb(self, family: str, fitter: Fitter, trial: Trial, samples: int) -> float:
        """Try growing sizes while they pay, and return the family's best score."""
        sizes, lowest, misses = self._ladders[family], math.inf, 0
        for rung, size in enumerate(sizes):
            if self._best and not self._is_worth_trying(family, size, fitter, rung):
                break
            scored = self._run(replace(fitter.base, correction=fitter.fit(family, size)), trial)
            result = Performance(scored.excess)
            self.candidates.append(
                Candidate(scored.law.summary, samples, result.mean, result.worst, result.converged)
            )
            if self._best is None or scored.score < self._best.score:
                self._best = scored
            if scored.score < lowest:
                self._ladders[family] = sizes[rung:]
            misses = 0 if scored.score < _GAIN * lowest else misses + 1
            lowest = min(lowest, scored.score)
            # Two misses, since a plant with odd symmetry gains nothing from an even degree.
            if misses == 2 or (family == "mls" and size >= len(fitter)):
                break
        return lowest

    def _is_worth_trying(self, family: str, size: int, fitter: Fitter, rung: int) -> bool:
        assert self._best
        terms = term_count(self._problem.n, size) if family == "polynomial" else size
        enough_data = rung == 0 or family == "mls" or 2 * terms <= len(fitter)
        affordable = work_of_fit(family, terms, self._problem.n) <= self._work.left
        return self._best.score > self.aim and enough_data and affordable

    def _run(self, law: Law, trial: Trial) -> Scored:
        problem = self._problem
        runs = run_closed_loop(
            problem, law, trial, accuracy=self.aim / 10, ceiling=_CEILING, record=True
        )
        self._work.done += costs.of_runs(problem, law.correction.width, runs.periods, runs.longest)
        return Scored(law, runs, excess_cost(runs.cost, trial.optimal_cost))


def troubled_states(scored: Scored, count: int, aim: float, seed: int) -> tuple[Array, Array]:
    """States that the worst runs visited, and for each the row of the start that it came from."""
    random, law = np.random.default_rng(seed), scored.law
    worst = np.argsort(-scored.excess, kind="stable")[: max(count // 8, 1)]
    states, rows = [np.zeros((0, law.n))], []
    for row in worst[scored.excess[worst] > aim]:
        x = scored.runs.path(row)[0][1:]
        # A run that has flown far beyond the data has already failed: the damage came earlier.
        y = deviation(x, law.x_eq, law.periods) @ law.correction.frame.transform.T
        x = x[np.logical_and.accumulate((abs(y) < 1.5).all(axis=1))]
        if len(x):
            chance = 1 / (np.arange(len(x)) + 3.0)
            picked = random.choice(len(x), min(8, len(x)), replace=False, p=chance / chance.sum())
            states.append(x[picked])
            rows += [row] * len(picked)
    return np.vstack(states)[:count], np.array(rows[:count], dtype=np.intp)
