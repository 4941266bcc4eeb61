"""The samples that a design fits: spread evenly at first, then where the law is worst."""

from dataclasses import replace

import numpy as np

from optihold.base.angles import deviation
from optihold.base.arrays import Array
from optihold.errors import ConvergenceError, InputError
from optihold.runtime.design.closed_loop import Trial
from optihold.runtime.design.data_generation import Sampler, solved, trial_of
from optihold.runtime.design.neighbours import undominated
from optihold.runtime.design.nodes import Nodes, Sample, joined
from optihold.runtime.design.paths import SparseTrajectory
from optihold.runtime.design.rest_points import rest_points
from optihold.runtime.design.selection import Scored
from optihold.runtime.design.work import Work
from optihold.runtime.laws.regions import Box, Mask, Points, Region, corners_of
from optihold.runtime.laws.validation import Candidate, Training
from optihold.runtime.solvers.results import Failure

# The first samples. More make a better first law, and leave less for where it is worst.
_SAMPLES_PER_STATE = 200
# The same trade, in shares of the budget: the usual one for them, and the most for barely enough.
_FIRST_SHARE, _FIRST_MOST_SHARE = 1 / 4, 0.15
# Up to one in so many of them are corners of a box, with this share of a start's weight. A fit
# would only extrapolate there. More of either serves them better, at the expense of the mean.
_CORNER_PARTS, _CORNER_WEIGHT = 8, 0.1
# Held-out starts: one for so many samples, within bounds and a share of the work left. More find
# rarer faults, and leave less to mend them with.
_SAMPLES_PER_HELD_OUT, _LEAST_HELD_OUT, _MOST_HELD_OUT, _HELD_OUT_SHARE = 4, 400, 1000, 0.15
# The share of the work left that a round's new samples take: fewer fits against better aim.
_ROUND_SHARE = 0.35
# One in so many of them goes to the worst runs, and to jumps. The rest cover the region evenly.
_WORST_RUN_PARTS, _JUMP_PARTS = 3, 2
# New samples for each bad run, at most: about its start, and along its way. More mend fewer runs.
_MOST_NEARBY, _VISITED = 20, 6
# Those about a start lie this base to these powers of the way to a fresh one. Nearer ones locate a
# jump more finely, and miss it more often.
_NEARBY_BASE, _NEARBY_POWERS = 0.2, (1, 2.5)
# Along a run, state k is drawn with weight 1 / (k + this). Less favours the first ones more.
_RANK_OFFSET = 3
# A run this many times the data's extent away has already failed: the damage came earlier.
_BEYOND_DATA = 1.5
# Each halves the gap across jumps. More locate fewer jumps, more finely.
_BISECTIONS = 3


class TrainingSet:
    """The samples that are fitted, and the starts that failed. `room` more may be added.

    A piecewise law has samples of its own, `branch_samples`, and at most `branch_room` of them.
    """

    def __init__(
        self,
        sampler: Sampler,
        region: Region,
        seed: int,
        most: int,
        work: Work,
        branch_room: int = 0,
    ) -> None:
        self._sampler, self._region, self._seed, self._work = sampler, region, seed, work
        self._random = np.random.default_rng(seed)
        self._cover_seed = self._new_seed()
        self._failures: list[tuple[Array, str]] = []
        self.samples: list[Sample] = []
        self.branch_samples: list[Sample] = []
        self.branch_room = branch_room
        given = len(region.points) if isinstance(region, Points) else 0
        starts = region.cover(
            min(max(_SAMPLES_PER_STATE * region.n, given), most), self._cover_seed
        )
        sampler.calibrate(starts)
        usual = sampler.budget_share * work.allowed * _FIRST_SHARE
        share = sampler.budget_share * _FIRST_MOST_SHARE
        self._covered = work.affordable_starts(len(starts), usual, sampler.cold_cost, share)
        self.room = most - self._covered
        count = self._covered // _CORNER_PARTS * isinstance(region, Box)
        corners = corners_of(region, count, np.random.default_rng(self._cover_seed))
        self._covered -= len(corners)
        self.samples = self._solved(starts[: self._covered], "Solving")
        self.samples += [it.weighted(_CORNER_WEIGHT) for it in self._solved(corners, "Solving")]
        if not any(sample.cost > 0 for sample in self.samples):
            raise self._nothing_to_fit()
        resting = rest_points(sampler.problem, region, self._new_seed(), work)[: self.room]
        self.samples += self._kept(resting, sampler.solve_pinned(resting))
        self.room -= len(resting)

    def _new_seed(self) -> int:
        return int(self._random.integers(2**63))

    def fresh_starts(self, count: int) -> Array:
        """Random starts from a stream that no other call shares."""
        return self._region.sample(count, self._new_seed())

    def testing_starts(self, count: int) -> Array:
        """As `fresh_starts`, but the later half are denser at the rim, where laws err most."""
        fresh = self.fresh_starts(count // 2)
        return np.vstack([fresh, self._region.cover(count - len(fresh), self._new_seed())])

    def contains(self, states: Array) -> Mask:
        """Whether each state is in the region."""
        return np.asarray(self._region.contains(states))

    def nodes(self, *, retimed: bool = False) -> Nodes:
        """What there is to fit: for the sampler's period, or `retimed` to the true one."""
        nodes = joined([(retimed and sample.retimed) or sample.nodes for sample in self.samples])
        return undominated(nodes) if self._sampler.problem.periodic else nodes

    def held_out(self) -> list[Sample]:
        """Fresh solved starts, more of them as the law's faults get rarer."""
        wanted = max(len(self.samples) // _SAMPLES_PER_HELD_OUT, _LEAST_HELD_OUT)
        count = self._share(min(wanted, _MOST_HELD_OUT), _HELD_OUT_SHARE)
        return self._solved(self.fresh_starts(count), "Solving held-out starts") or self.samples

    def trial(self, samples: list[Sample]) -> Trial:
        """Their starts. A cheaper optimum that a law shows takes the sample's place in the list."""

        def solve_again(guesses: dict[int, SparseTrajectory]) -> Array:
            self._sampler.improve(samples, guesses)
            return trial_of(samples).optimal_cost

        return replace(trial_of(samples), solve_again=solve_again)

    def grow(self, held_out: list[Sample], best: Scored, aim: float) -> None:
        """Add samples at the worst runs, the spent held-out starts, at jumps, and Sobol points."""
        self._sampler.budget_share = 1.0  # The region is not as linear as the pilots were.
        count = min(self._share(len(self.samples), _ROUND_SHARE), self.room)
        goal = self.room - count
        self._add(
            "Solving at the worst runs",
            *self._states_of_worst_runs(held_out, best, aim, count // _WORST_RUN_PARTS),
        )
        if held_out is not self.samples:
            spent = held_out[:goal]
            self.samples += spent
            self.room, goal = self.room - len(spent), goal - len(spent)
        for _ in range(_BISECTIONS):
            index = self._sampler.neighbour_index(self.samples)
            halfway = index.across_jumps(count // _JUMP_PARTS // _BISECTIONS, aim)
            if not self._add("Locating jumps", *halfway):
                break
        first, self._covered = self._covered, self._covered + self.room - goal
        self._add("Solving", self._region.cover(self._covered, self._cover_seed)[first:], None)
        self._sampler.reconcile(self.samples, [])

    def _add(self, stage: str, starts: Array, start_costs: Array | None) -> int:
        self.samples += self._solved(starts, stage, start_costs)
        self.room -= len(starts)
        return len(starts)

    def _states_of_worst_runs(
        self, held_out: list[Sample], best: Scored, aim: float, count: int
    ) -> tuple[Array, Array]:
        """States along the worst runs and about their starts, with the costs of those starts.

        Optimal trajectories run away from a jump of the law, so only starts can locate one.
        """
        worst = np.argsort(-best.excess, kind="stable")[: max(count // (2 * _VISITED), 1)]
        worst = worst[best.excess[worst] > max(aim, best.excess.clip(0, 1).mean() / 2)]
        nearby = min(max(count // max(len(worst), 1) - _VISITED, 1), _MOST_NEARBY)
        states, costs = [np.zeros((0, self._region.n))], []
        for row in worst:
            start = held_out[row].start
            way = _NEARBY_BASE ** self._random.uniform(*_NEARBY_POWERS, (nearby, 1))
            along = visited(best, row, self._random)
            states += [along, start + way * (self.fresh_starts(nearby) - start)]
            costs += [held_out[row].cost] * (len(along) + nearby)
        return np.vstack(states)[:count], np.array(costs[:count])

    def record(self, candidates: list[Candidate]) -> Training:
        """The counts and failures, for the law to keep."""
        samples = max(self.samples, self.branch_samples, key=len)
        return Training(
            seed=self._seed,
            solved=len(samples),
            resolved=sum(sample.resolved for sample in samples),
            failed_starts=np.reshape([x for x, _ in self._failures], (-1, self._region.n)),
            reasons=tuple(reason for _, reason in self._failures),
            candidates=tuple(candidates),
        )

    def _share(self, wanted: int, part: float) -> int:
        usual = self._sampler.budget_share * part * self._work.left
        return self._work.affordable_starts(wanted, usual, self._sampler.warm_cost)

    def _solved(self, starts: Array, stage: str, start_costs: Array | None = None) -> list[Sample]:
        return self._kept(starts, self._sampler.solve(stage, starts, self.samples, start_costs))

    def note_failures(self, starts: Array, results: list[Sample | Failure]) -> None:
        """Keep the starts that failed, with their reasons."""
        self._failures += [
            (start, found.reason)
            for start, found in zip(starts, results, strict=False)
            if isinstance(found, Failure)
        ]

    def _kept(self, starts: Array, results: list[Sample | Failure]) -> list[Sample]:
        self.note_failures(starts, results)
        samples = solved(results)
        self._sampler.reconcile(samples, self.samples)
        return samples

    def _nothing_to_fit(self) -> Exception:
        if not self._failures:
            return InputError("The region holds only the equilibrium. Give it some width.")
        start, reason = self._failures[0]
        return ConvergenceError(
            f"None of {len(self._failures)} starts in the region could be solved, so there is "
            f"nothing to fit. From {start}: {reason}"
        )


def visited(best: Scored, row: int, random: np.random.Generator) -> Array:
    """Some states of one run, early ones rather than late."""
    x, law = best.runs.path(row).x[1:], best.law
    with np.errstate(all="ignore"):  # A lost run may have overflowed.
        y = deviation(x, law.x_eq, law.periods) @ law.correction.frame.transform.T
    x = x[np.logical_and.accumulate((abs(y) < _BEYOND_DATA).all(axis=1))]
    keys = random.exponential(size=len(x)) * (np.arange(len(x)) + _RANK_OFFSET)
    return np.asarray(x[np.argsort(keys)[:_VISITED]])
