"""The solved starts of all the cases, and the ways of adding to them."""

import itertools
from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import ConvergenceError, InfeasibleError, InputError
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.loop import Loop
from optihold.runtime.design.network.neighbours import novelty, solve_from_neighbours
from optihold.runtime.design.network.nodes import Nodes, joined
from optihold.runtime.design.network.policy import Policy
from optihold.runtime.design.network.sampler import (
    Optimum,
    Result,
    Sampler,
    optima_in,
    with_enough_steps,
)
from optihold.runtime.design.network.starts import Starts
from optihold.runtime.design.network.work import of_runs
from optihold.runtime.laws.families.regression import Shape
from optihold.runtime.laws.regions import Region
from optihold.runtime.laws.validation import Candidate, Training
from optihold.runtime.solvers.results import Failure

# Pilot starts; and further ones, with their work, if none of those is solved. More size the search
# more surely, and take longer.
_PILOTS, _MOST_PILOTS, _MOST_PILOT_WORK = 24, 400, 3.0
# The held-out starts: more choose more surely, and leave less for the search.
_HELD_OUT = 400
# The most starts for each unit of work: evenly spread, and where the law goes. More are not worth
# their memory.
_STARTS_PER_WORK, _VISITS_PER_WORK = 1500, 600
# The law's paths are found for so many periods at once: more is quicker, and may waste more.
_GUIDED_PERIODS = 2**13
# A visited state counts as no more novel than this share of them. The farthest are dear to solve.
_MOST_NOVEL = 0.97
# Evenly spread starts take at most this share of the room. The rest is for where the law fails.
_SPREAD_SHARE = 0.75
# Where solves need restarts, the waves' shares of the work. The first has restarts, and finds the
# ways that the others follow.
_WAVES = 0.2, 0.1, 0.15, 0.25, 0.3


class Samples:
    """At most `most` optima are fitted. The `pilots` are of the first case."""

    def __init__(
        self, cases: Sequence[Case], region: Region, sampler: Sampler, most: int, effort: float
    ) -> None:
        self.sampler, self._most = sampler, most
        self.random = np.random.default_rng([sampler.thorough.seed, 2])
        self.known = [Starts(case, region, self.random) for case in cases]
        self.pilots = self._solve_pilots(self.known[0], effort)
        for each in self.known:
            each.case = with_enough_steps(each.case, self.pilots)
        self.cases = [each.case for each in self.known]

    @property
    def optima(self) -> list[Optimum]:
        return [optimum for each in self.known for optimum in each.optima]

    @property
    def nodes(self) -> Nodes:
        return joined([each.nodes for each in self.optima])

    @property
    def room(self) -> int:
        """How many more starts may be fitted."""
        return max(self._most - sum(len(each.optima) for each in self.known), 0)

    def hold_out(self, allowance: float) -> None:
        """Solve starts to judge laws by. If none is solved, the pilots must do."""
        for each in self.known:
            starts, share = (
                each.fresh(-(-_HELD_OUT // len(self.known))),
                allowance / len(self.known),
            )
            results = self.sampler.solve("Solving held-out starts", each.case, starts, share)
            each.held_out = each.sift(starts, results)
        self.known[0].held_out = self.known[0].held_out or self.pilots

    def add_spread(self, allowance: float) -> None:
        """Where solves need restarts, in waves: each is guessed from those before."""
        waves = _WAVES if self.sampler.needs_restarts else (1.0,)
        room = _SPREAD_SHARE * self.room
        for wave, each in itertools.product(waves, self.known):
            part = wave / len(self.known)
            count = int(part * min(room, _STARTS_PER_WORK * allowance))
            if count := min(max(count, 1), self.room):
                starts, is_cold = each.spread(count), wave == waves[0]
                each.add_spread(
                    starts, self.solve("Solving", each, starts, part * allowance, is_cold)
                )

    def add_guided(self, policy: Policy, loops: Sequence[Loop], allowance: float) -> None:
        """Evenly spread starts, each solved from the law's own path.

        The law has learnt the way that most optima take. That leads to a cheaper one than the
        linear loop does, and to data that agree with one another.
        """
        work, share = self.sampler.work, allowance / len(self.known)
        periods = int(np.median([each.horizon for each in self.pilots]))
        size, shape = 1 + _GUIDED_PERIODS // periods, Shape.of(policy.net)
        for loop, each in zip(loops, self.known, strict=True):
            before, done = work.done, 0
            while self.room and (left := before + share - work.done) > 0:
                starts = each.spread(min(size, self.room))
                guesses = loop.guesses(policy.forward, starts, periods)
                work.done += of_runs(each.case, shape, periods, periods * len(starts))
                results = self.sampler.solve(None, each.case, starts, left, guesses)
                each.add_spread(starts, results)
                done += len(results)
                total = max(done, int(done * share / (work.done - before)))
                self.sampler.progress("Solving from the law's paths", done, total)

    def add_visited(
        self, policy: Policy, loops: Sequence[Loop], periods: int, allowance: float
    ) -> None:
        """Solve where the loops go, so that a law learns to mend its own errors (DAgger)."""
        share = allowance / len(self.known)
        for loop, each in zip(loops, self.known, strict=True):
            if count := min(int(_VISITS_PER_WORK * share), self.room // len(self.known)):
                visited, when = loop.visited(policy.forward, each.fresh(count), periods)
                if not (len(visited) and each.optima):
                    continue
                # Early states that are unlike any known come first: there the law only guesses.
                distance = novelty(each.case, each.optima, visited)
                chance = distance.clip(1e-100, np.quantile(distance, _MOST_NOVEL) + 1e-100) ** 2
                turns = self.random.exponential(size=len(when)) * (1 + when) / chance
                starts = visited[np.argsort(turns)[:count]]
                results = self.solve("Solving where the law goes", each, starts, share)
                each.optima += [it for it in optima_in(results) if it.cost > 0]

    def solve(
        self, stage: str, known: Starts, starts: Array, allowance: float, is_cold: bool = False
    ) -> list[Result]:
        """From the neighbours, where a cold solve would need restarts."""
        sampler, case = self.sampler, known.case
        if is_cold or not (sampler.needs_restarts and known.optima and len(starts)):
            return sampler.solve(stage, case, starts, allowance)
        return solve_from_neighbours(sampler, stage, case, known.optima, starts, allowance)

    def record(self, candidates: Sequence[Candidate]) -> Training:
        """An infeasible start is no failure."""
        failures = [
            (np.append(start, each.case.extra), reason)
            for each in self.known
            for start, reason in each.failures
        ]
        size = len(self.cases[0].centre) + len(self.cases[0].extra)
        return Training(
            seed=self.sampler.thorough.seed,
            solved=len(self.optima),
            resolved=0,
            failed_starts=np.reshape([start for start, _ in failures], (-1, size)),
            reasons=tuple(reason for _, reason in failures),
            candidates=tuple(candidates),
        )

    def _solve_pilots(self, known: Starts, effort: float) -> list[Optimum]:
        starts = known.spread(min(_PILOTS, self._most))
        results = self.sampler.calibrate(known.case, starts, effort)
        known.add_spread(starts, results)
        if not known.optima:
            starts = known.spread(_MOST_PILOTS)
            results = self.sampler.solve("Pilot solves", known.case, starts, _MOST_PILOT_WORK)
            known.add_spread(starts, results)
            del known.optima[self._most :]
        if known.optima:
            return list(known.optima)
        failed = [
            pair for pair in zip(starts, results, strict=False) if isinstance(pair[1], Failure)
        ]
        if not failed:
            raise InputError("The region holds only the equilibrium, or starts that cost nothing.")
        start, reason = (known.failures or [(failed[0][0], getattr(failed[0][1], "reason", ""))])[0]
        raise (ConvergenceError if known.failures else InfeasibleError)(
            f"None of {len(known.failures) + len(known.infeasible)} starts in the region could be "
            f"solved, so there is nothing to fit. From {start[: known.case.problem.n]}: {reason}"
        )
