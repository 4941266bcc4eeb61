"""Rounds of solving, imitating and descending, each far longer than the last."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import ConvergenceError, InfeasibleError, InputError
from optihold.runtime.design.network import descent
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.imitation import examples_of, new_policy
from optihold.runtime.design.network.loop import Corrector, Loop, Runs
from optihold.runtime.design.network.neighbours import solve_from_neighbours
from optihold.runtime.design.network.nodes import Nodes, joined
from optihold.runtime.design.network.policy import Policy
from optihold.runtime.design.network.sampler import (
    Optimum,
    Result,
    Sampler,
    StageProgress,
    optima_in,
    with_enough_steps,
)
from optihold.runtime.design.network.sizing import Sizes
from optihold.runtime.design.network.starts import Starts
from optihold.runtime.design.network.work import of_runs
from optihold.runtime.design.violations import ALLOWED_VIOLATION, limit_scales
from optihold.runtime.design.work import Work, of_operations
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.regression import RATE, Shape, regress
from optihold.runtime.laws.regions import Region
from optihold.runtime.laws.validation import WORST_FACTOR, Candidate, Performance, Training

# Pilot starts, the most that are tried if none of those is solved, and their work. More size the
# search more surely, and leave less for it.
_PILOTS, _MOST_PILOTS, _PILOT_WORK = 24, 400, 1.0
# The held-out starts, and their share of the budget: the same trade.
_HELD_OUT, _HELD_OUT_SHARE = 400, 0.05
# The rounds' shares of what is left. An early one ends an easy design soon, and is else wasted.
_ROUNDS = 0.1, 0.25, 1.0
# If a law's error is this many times the aim, only the last round can mend it.
_FAR = 10
# Plain LQR is tried first if every optimal input is within this share of its own.
_NEARLY_LINEAR = 0.01
# A round's shares for solving and for imitating. Descent has the rest. Where solves need restarts
# the law has jumps, which descent cannot move, and data matter more.
_SHARES, _SHARES_WITH_RESTARTS = (0.15, 0.2), (0.17, 0.07)
# The waves' shares of those solves. The first has restarts, and finds the ways that others follow.
_WAVES = 0.2, 0.1, 0.15, 0.25, 0.3
# The most starts that a round solves for each unit of work, and the fewest and most steps that it
# imitates for. More are not worth their memory or time.
_STARTS_PER_WORK, _IMITATION_STEPS = 1500, (150, 30_000)
# Then the law is corrected so many times. Each has these shares for solving where it goes and for
# imitating, at this share of the first step size. More mend later errors, each from fewer starts.
_CORRECTIONS, _CORRECTION_SHARES, _CORRECTION_RATE = 6, (0.055, 0.035), 0.5
# The most states that a correction solves for each unit of work.
_VISITS_PER_WORK = 600
# Descent has so many legs, with screenings of fresh starts between, which take this share of it.
# More screening finds rarer failures, and leaves less to mend them with.
_LEGS, _SCREENING_SHARE = 3, 0.2
# The most starts of a screening, and of one batch of runs: the latter is for memory.
_MOST_SCREENED, _MOST_RUNS = 12_000, 2000
# A screening expects to meet at most this many failures: more are more than can be solved.
_ENOUGH_FAILURES = 500
# Descent is left out if its allowance buys fewer steps than this.
_LEAST_DESCENT = 30
# Its first step size, over the root of the excess cost; and the least and most. Larger ones move
# further from the imitation, and shake it more.
_RATE, _RATES, _RATE_WITH_RESTARTS = 0.07, (2e-4, 0.012), 1.5e-3
# A leg that raises the error this many times, and the score too, is undone, and the step size is
# divided by as much. Less also undoes the passing harm of a large step.
_SETBACK = 3.0
# Held-out starts are a sample too, so the search aims this many times below the tolerance, and at
# this violation.
_MARGIN, _KEPT = 1.5, 0.7 * ALLOWED_VIOLATION
# A loop that does not converge scores as this excess cost, and one that breaks a limit as this.
_LOST, _BROKEN = 4.0, 0.5
# Runs may be this many times as long as most optima: for descent, and to be judged.
_TRAINED_LENGTH, _JUDGED_LENGTH = 1.5, 6
# Judged costs are this many times more accurate than the aim: more ranks surely, and slowly.
_RUN_ACCURACY = 6


@dataclass(frozen=True)
class Scored:
    """A correction, or None for plain LQR, and how it did on the held-out starts.

    `error` is the mean excess, with what violations hide of it.
    """

    network: Network | None
    score: float
    error: float
    worst_sides: Array


class Search:
    """One network for all of `cases`. The first is the usual one, which sets the scales.

    `work.allowed` is set here, from `effort` and from what the pilots show of the problem.
    At `effort=1` it is at most `most_work`.
    """

    def __init__(
        self,
        cases: Sequence[Case],
        region: Region,
        sampler: Sampler,
        work: Work,
        progress: StageProgress,
        *,
        tolerance: float,
        effort: float,
        most_samples: int,
        most_work: float,
    ) -> None:
        self.sampler, self.work, self._progress = sampler, work, progress
        self.aim, self._most = tolerance / _MARGIN, most_samples
        self.random = np.random.default_rng([sampler.thorough.seed, 2])
        self.known = [Starts(case, region, self.random) for case in cases]
        self.candidates: list[Candidate] = []
        pilots = self._pilots(self.known[0], _PILOT_WORK * min(effort, 1))
        for each in self.known:
            each.case = with_enough_steps(each.case, pilots)
        first = self.known[0].case
        self._sizes = Sizes.of(first, pilots)
        work.allowed = work.done + effort * min(
            self._sizes.budget(sampler.needs_restarts), most_work
        )
        for each in self.known:
            starts = each.fresh(-(-_HELD_OUT // len(cases)))
            allowance = _HELD_OUT_SHARE * work.allowed / len(cases)
            results = sampler.solve("Solving held-out starts", each.case, starts, allowance)
            each.held_out = each.sift(starts, results)
        usual = self.known[0].held_out = self.known[0].held_out or pilots
        usual = pilots + usual
        starts, inputs = np.array([it.start for it in usual]), [it.first_input for it in usual]
        self.scales = limit_scales(first.problem, starts, np.array(inputs))
        self.loops = [Loop(each.case, self.scales) for each in self.known]

    @property
    def optima(self) -> list[Optimum]:
        return [optimum for each in self.known for optimum in each.optima]

    @property
    def nodes(self) -> Nodes:
        return joined([each.nodes for each in self.optima])

    @property
    def room(self) -> int:
        """How many more starts may be fitted."""
        return max(self._most - len(self.optima), 0)

    def run(self, choose_width: Callable[[int], int], *, allow_lqr: bool) -> Scored:
        """The first correction that reaches the aim, or else the best.

        `choose_width` gives the width to use, from the one that suits a round; or 0 if none fits.
        """
        best, must = None, not choose_width(self._sizes.width(0, False))
        if must or (allow_lqr and self.nodes.relative.max() < _NEARLY_LINEAR):
            best = self._judge_lqr()
            if must or best.score <= self.aim:
                return best
            best = None
        for share in _ROUNDS[-1:] if self.sampler.needs_restarts else _ROUNDS:
            is_last = share == _ROUNDS[-1]
            if best is None or best.error <= _FAR * self.aim or is_last:
                found = self._round(share * max(self.work.left, 0.0), choose_width, is_last)
                best = found if best is None or found.score < best.score else best
                if best.score <= self.aim:
                    break
        assert best
        return best

    def record(self) -> Training:
        failures = [
            (np.append(start, each.case.extra), reason)
            for each in self.known
            for start, reason in each.failures
        ]
        return Training(
            seed=self.sampler.thorough.seed,
            solved=len(self.optima),
            resolved=0,
            failed_starts=np.reshape([start for start, _ in failures], (-1, self._sizes.arguments)),
            reasons=tuple(reason for _, reason in failures),
            candidates=tuple(self.candidates),
        )

    def _pilots(self, known: Starts, allowance: float) -> list[Optimum]:
        starts = known.spread(min(_PILOTS, self._most))
        results = self.sampler.calibrate(known.case, starts, allowance)
        known.add_spread(starts, results)
        if not known.optima:
            starts = known.spread(_MOST_PILOTS)
            more = self.sampler.solve("Pilot solves", known.case, starts, 3 * _PILOT_WORK)
            known.add_spread(starts, more)
            results += more
            del known.optima[self._most :]
        if known.optima:
            return list(known.optima)
        if optima_in(results):
            raise InputError(
                "The region holds only the equilibrium, or starts that cost nothing. Choose a "
                "larger one."
            )
        kind = ConvergenceError if known.failures else InfeasibleError
        start = known.failures[0][0] if known.failures else known.infeasible[0]
        reason = known.failures[0][1] if known.failures else getattr(results[0], "reason", "")
        raise kind(
            f"None of {len(results)} starts in the region could be solved, so there is nothing to "
            f"fit. From {start[: known.case.problem.n]}: {reason}"
        )

    def _round(self, allowance: float, choose_width: Callable[[int], int], is_last: bool) -> Scored:
        end = self.work.done + allowance
        solving, imitating = _SHARES_WITH_RESTARTS if self.sampler.needs_restarts else _SHARES
        self._add_samples(solving * allowance)
        width = choose_width(self._sizes.width(_SHARES[1] * allowance, self.sampler.needs_restarts))
        policy = new_policy([each.case for each in self.known], self.nodes, width, self.random)
        self._imitate(policy, imitating * allowance)
        for _ in range(_CORRECTIONS * self.sampler.needs_restarts):
            self._add_visited(policy, _CORRECTION_SHARES[0] * allowance)
            self._imitate(policy, _CORRECTION_SHARES[1] * allowance, _CORRECTION_RATE * RATE)
        screening = _SCREENING_SHARE * (end - self.work.done) / (_LEGS + 1)
        best = self._judge(policy, "imitation", screening)
        is_far = not is_last and best.error > _FAR * self.aim
        if is_far or end - self.work.done < _LEAST_DESCENT * self._sizes.descent_step(width):
            return best
        penalty = self._penalty(best)
        rate = float(np.clip(_RATE * math.sqrt(best.error), *_RATES))
        rate = min(rate, _RATE_WITH_RESTARTS) if self.sampler.needs_restarts else rate
        for leg in range(_LEGS):
            if best.score <= self.aim:
                break
            share = max((end - self.work.done) / (_LEGS - leg) - screening, screening)
            before = copy.deepcopy(policy)
            self._descend(policy, penalty, share, rate * (1 - np.array([leg, leg + 1]) / _LEGS))
            found = self._judge(policy, "descent", screening)
            if found.score > _SETBACK * best.score and found.error > _SETBACK * best.error:
                policy, rate = before, rate / _SETBACK
            best = found if found.score < best.score else best
        return best

    def _add_samples(self, allowance: float) -> None:
        """Where solves need restarts, in waves: each is guessed from those before."""
        waves = _WAVES if self.sampler.needs_restarts else (1.0,)
        for wave, each in itertools.product(waves, self.known):
            share = wave * allowance / len(self.known)
            count = min(self.room // len(self.known), int(_STARTS_PER_WORK * share))
            if count := max(count, min(self.room, 1)):
                starts, is_cold = each.spread(count), wave == waves[0]
                each.add_spread(starts, self._solve("Solving", each, starts, share, is_cold))

    def _solve(
        self, stage: str, known: Starts, starts: Array, allowance: float, is_cold: bool = False
    ) -> list[Result]:
        sampler, case = self.sampler, known.case
        if is_cold or not (sampler.needs_restarts and known.optima and len(starts)):
            return sampler.solve(stage, case, starts, allowance)
        return solve_from_neighbours(sampler, stage, case, known.optima, starts, allowance)

    def _imitate(self, policy: Policy, allowance: float, rate: float = RATE) -> None:
        cases, step = [it.case for it in self.known], Shape.of(policy.net).step_operations()
        steps = int(np.clip(allowance / of_operations(step), *_IMITATION_STEPS))
        examples = examples_of(cases, self.nodes, policy, self.sampler.needs_restarts)

        def count(done: int) -> None:
            self._progress("Imitating", done, steps)

        regress(policy.net, examples, steps, self.random, rate, count)
        self.work.done += steps * of_operations(step)

    def _add_visited(self, policy: Policy, allowance: float) -> None:
        """Solve where the loop goes, so that it learns the way on from its own errors (DAgger)."""
        share = allowance / len(self.known)
        for loop, each in zip(self.loops, self.known, strict=True):
            count = min(int(_VISITS_PER_WORK * share), self.room // len(self.known), _MOST_RUNS)
            if count:
                visited = loop.visited(
                    policy.forward, each.fresh(count), int(self._sizes.length), self.random
                )
                results = self._solve("Solving where the law goes", each, visited, share)
                each.optima += [it for it in optima_in(results) if it.cost > 0]

    def _penalty(self, imitation: Scored) -> descent.Penalty:
        held = np.array([each.multipliers for each in self.optima]) * self.scales
        usual = [np.median(each[each > 0]) if each.any() else 0.0 for each in held[:, 1].T]
        free_band = self.aim / 4 / (held[:, 0].mean(axis=0) + 1e-300)
        return descent.Penalty.at_first(np.array(usual), free_band, imitation.worst_sides)

    def _descend(
        self, policy: Policy, penalty: descent.Penalty, allowance: float, rates: Array
    ) -> None:
        if not self._needs_screening:
            for each in self.known:
                each.add_proven(each.fresh(_MOST_SCREENED // len(self.known) + 1))
        pools = [each.pool(self._dear_cost) for each in self.known]
        descent.descend(
            policy,
            [case for case in zip(self.loops, pools, strict=True) if len(case[1].starts)],
            penalty,
            most_periods=self._most_periods(_TRAINED_LENGTH),
            allowance=allowance,
            work=self.work,
            random=self.random,
            rates=rates,
            progress=lambda percent: self._progress("Descending", percent, 100),
        )

    @property
    def _needs_screening(self) -> bool:
        """Whether some start may be one that no law can bring back within the limits."""
        problem = self.known[0].case.problem
        return not problem.is_plain or problem.bounded or any(it.failures for it in self.known)

    def _screen(self, policy: Policy, allowance: float, failing: float) -> float:
        """Run from fresh starts and solve those that fail. Tell the share that need not fail."""
        share, mendable = allowance / len(self.known), 0
        cost = of_runs(self._sizes.case, Shape.of(policy.net), 0, self._sizes.length)
        # A law that often fails needs few starts to show it, and its runs are long.
        most = min(_MOST_SCREENED, _ENOUGH_FAILURES / (failing + 1e-300)) / len(self.known)
        count = int(max(min(share / 2 / cost, most), descent.BATCH))
        for loop, each in zip(self.loops, self.known, strict=True):
            before, starts = self.work.done, each.fresh(count, mixed=True)
            parts = np.array_split(starts, -(-count // _MOST_RUNS))
            runs = [self._run(loop, policy, part, descent.ACCURACY / 10) for part in parts]
            fault = np.concatenate([np.where(it.settled, it.violation, np.inf) for it in runs])
            is_sound = fault <= _KEPT
            each.add_proven(starts[is_sound])
            # The slightest failures first: they are the likeliest to be the law's own.
            failed = starts[np.argsort(fault, kind="stable")[is_sound.sum() :]][: self.room]
            left = max(before + share - self.work.done, share / 2)
            results = self._solve("Solving where the law fails", each, failed, left)
            # As in the validation, only those count that have the equilibrium's earlier inputs.
            n, centre = each.case.problem.n, each.case.centre
            mendable += sum(
                (it.start == centre)[n:].all() for it in each.add_troubled(failed, results)
            )
        return mendable / count / len(self.known)

    def _judge_lqr(self) -> Scored:
        policy = new_policy([self.known[0].case], self.nodes, 1, self.random)
        policy.net.layers[-1][:] = 0
        found = self._judge(policy, "", _ROUNDS[0] * _SCREENING_SHARE * self.work.allowed)
        self.candidates[-1] = replace(self.candidates[-1], summary="LQR")
        return replace(found, network=None)

    def _judge(self, policy: Policy, method: str, screening: float) -> Scored:
        excess, sides = [], []
        for loop, each in zip(self.loops, self.known, strict=True):
            if each.held_out:
                starts = np.array([it.start for it in each.held_out])
                runs = self._run(loop, policy, starts, self.aim / _RUN_ACCURACY)
                ratio = runs.cost / [it.cost for it in each.held_out]
                excess.append(np.where(runs.settled, ratio - 1, np.inf))
                sides.append(runs.worst)
        result, worst = Performance(np.concatenate(excess)), np.vstack(sides)
        network, violation = policy.frozen(self.known[0].case), worst.max(axis=1, initial=0)
        capped = result.excess.clip(0, _LOST)
        score = capped.mean() + min(capped.max() / WORST_FACTOR, _MARGIN * self.aim)
        failing = float(np.mean(violation > _KEPT))
        if self._needs_screening:
            failing = max(failing, self._screen(policy, screening, failing + 1 - result.converged))
        score += failing and self.aim + _BROKEN * failing
        summary, samples = f"{network.summary} by {method}", len(self.optima)
        self.candidates.append(
            Candidate(summary, samples, result.mean, result.worst, result.converged)
        )
        # A violation saves about a tenth of itself, which hides that much error.
        error = np.mean(abs(result.excess).clip(max=1) + violation.clip(max=1) / 10)
        return Scored(network, float(score), float(error), worst)

    def _run(self, loop: Loop, policy: Policy, starts: Array, accuracy: float) -> Runs:
        most = self._most_periods(_JUDGED_LENGTH)
        runs = loop.run(
            policy.forward, starts, self._dear_cost, accuracy=accuracy, most_periods=most
        )
        self.work.done += of_runs(loop.case, Shape.of(policy.net), runs.length, runs.evaluations)
        return runs

    def judged_runs(self, corrector: Corrector, starts: Array, accuracy: float) -> Runs:
        """Loops of the first case, long enough to be judged."""
        most = self._most_periods(_JUDGED_LENGTH)
        return self.loops[0].run(
            corrector, starts, self._dear_cost, accuracy=accuracy, most_periods=most
        )

    def _most_periods(self, factor: float) -> int:
        horizons = [each.horizon for each in self.optima]
        settling = 4 * self._sizes.case.problem.time_scales.main
        return int(factor * max(np.quantile(horizons, 0.95), settling, self._sizes.length))

    @property
    def _dear_cost(self) -> float:
        return max(each.cost for each in self.optima)
