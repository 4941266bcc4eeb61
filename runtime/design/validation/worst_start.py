"""A search for the start from which a law does worst: solve the suspects, and climb from them."""

from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.validation.judging import Judge, Judged, Setting
from optihold.runtime.design.validation.screening import Screened, screen
from optihold.runtime.laws.regions import Region, corners_of
from optihold.runtime.laws.survey import ALLOWED_VIOLATION

# Rounds of climbing, and the starts that each climbs from. More find higher peaks, from fewer tries
# at each.
_ROUNDS, _PARENTS = 4, 3
# The first round's steps as a share of the region's widths, and each later one's share of the last.
# Longer steps find other peaks, and shorter ones the top of this one.
_FIRST_STEP, _STEP_SHRINKAGE = 0.15, 0.5
# The share of the solves that go to suspects. The rest climb.
_SUSPECT_SHARE = 0.4
# The loops of a round that climbs on a margin, for each solve of the search.
_LOOPS_PER_SOLVE = 2
# The most loops that the law's value function screens: more find rarer starts, and take longer.
_MOST_VALUED = 20_000

Candidate = tuple[Setting, Array]


class WorstSearch:
    """`found` has every start that it solved. It ends at a loop that fails: none can be worse."""

    def __init__(
        self, judge: Judge, region: Region, random: np.random.Generator, known: Sequence[Judged]
    ) -> None:
        self._judge, self._region, self._random, self._known = judge, region, random, known
        self.found: list[Judged] = []

    def run(
        self, parts: Sequence[Screened], settings: Sequence[Setting], solves: int, allowance: float
    ) -> None:
        """About `solves` starts in all. `settings` are those whose corners are worth a try."""
        work, share = self._judge.optima.work, int(_SUSPECT_SHARE * solves)
        end, suspects = work.done + allowance, self._near_limits(parts, share // 2, solves)
        count = (share - len(suspects)) // 2
        suspects += [*self._dearest(parts, count), *self._corners(settings, count)]
        self._solve(suspects, _SUSPECT_SHARE * allowance)
        for done in range(_ROUNDS):
            ranked = [each for each in (*self._known, *self.found) if each.is_decided]
            ranked.sort(key=lambda each: -each.badness)
            if not ranked or np.isinf(ranked[0].badness) or work.done >= end:
                return
            count = -(-(solves - share) // (_ROUNDS * _PARENTS))
            children = [
                (parent.setting, start)
                for parent in ranked[:_PARENTS]
                for start in self._around(parent.start, count, done)
            ]
            self._solve(children, (end - work.done) / (_ROUNDS - done))

    def _solve(self, candidates: list[Candidate], allowance: float) -> None:
        groups: dict[Setting, list[Array]] = {}
        for setting, start in candidates:
            groups.setdefault(setting, []).append(start)
        work = self._judge.optima.work
        end = work.done + allowance
        for setting, rows in groups.items():
            if work.done >= end:
                return
            starts = np.array(rows)
            if setting.is_hard.any():  # An infeasible start is dear to solve, and shows nothing.
                screened = screen(self._judge, setting, starts)
                starts = starts[screened.is_good | screened.accepted]
            if len(starts):
                share = len(rows) / len(candidates)
                self.found += self._judge.judge(setting, starts, share * allowance)

    def _around(self, start: Array, count: int, done: int) -> Array:
        region = self._region
        step = _FIRST_STEP * _STEP_SHRINKAGE**done * (region.upper - region.lower)
        moved = start + step * self._random.standard_normal((count, region.n))
        moved = np.unique(moved.clip(region.lower, region.upper), axis=0)
        return np.asarray(moved[region.contains(moved) & (moved != start).any(axis=1)])

    def _corners(self, settings: Sequence[Setting], count: int) -> list[Candidate]:
        """Fits are weakest there, and random starts hardly ever come near."""
        region, found = self._region, list[Candidate]()
        for setting in settings:
            corners = corners_of(region, count, self._random)
            found += [(setting, start) for start in corners[: -(-count // len(settings))]]
        return found

    def _dearest(self, parts: Sequence[Screened], count: int) -> list[Candidate]:
        """The starts whose loops cost the most beside the law's own estimate of the optimum."""
        law, scored = self._judge.law, list[tuple[float, Candidate]]()
        share = min(_MOST_VALUED / max(sum(len(part.starts) for part in parts), 1), 1)
        for part in parts:
            rows = np.flatnonzero(part.is_good[: int(share * len(part.starts)) + 1])
            values = part.setting.values if law.schedule else None
            if len(rows):
                estimate = np.asarray(law.value(part.starts[rows], None, values))
                ratio = part.cost[rows] / np.maximum(estimate, part.cost[rows] / 1e6 + 1e-300)
                best = np.argsort(-ratio, kind="stable")[:count]
                scored += [(ratio[i], (part.setting, part.starts[rows[i]])) for i in best]
        return [each for _, each in sorted(scored, key=lambda pair: -pair[0])[:count]]

    def _near_limits(self, parts: Sequence[Screened], count: int, solves: int) -> list[Candidate]:
        """Starts that the law takes for feasible and fails from, the nearest misses first.

        Loops alone climb there, from the starts that keep the limits most narrowly.
        """
        parts = [part for part in parts if part.setting.is_hard.any()]
        for done in range(_ROUNDS):
            for setting, start in _closest(parts, _PARENTS, kept=True):
                starts = self._around(start, _LOOPS_PER_SOLVE * solves // _PARENTS, done)
                parts += [screen(self._judge, setting, starts)] if len(starts) else []
        return _closest(parts, count, kept=False)


def _closest(parts: Sequence[Screened], count: int, *, kept: bool) -> list[Candidate]:
    """The starts that come nearest to the allowed violation, from one side of it."""
    scored: list[tuple[float, Candidate]] = []
    for part in parts:
        gap = abs(part.closeness - ALLOWED_VIOLATION)
        broken = part.accepted & (part.closeness > ALLOWED_VIOLATION)
        rows = np.flatnonzero(part.is_good if kept else broken)
        rows = rows[np.argsort(gap[rows], kind="stable")[:count]]
        scored += [(gap[row], (part.setting, part.starts[row])) for row in rows]
    return [each for _, each in sorted(scored, key=lambda pair: pair[0])[:count]]
