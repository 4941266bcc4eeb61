"""Descent on the closed loop's own cost, with a penalty that keeps it inside the hard limits.

The objective is the mean over starts of log(cost) + penalty. Its first part is the mean relative
excess but for a constant, so descent needs no optimum, and every start is new data.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.network.loop import HOPELESS, Loop, Runs
from optihold.runtime.design.network.policy import Policy
from optihold.runtime.design.network.work import of_runs
from optihold.runtime.design.work import Work, of_operations
from optihold.runtime.laws.families.perceptron import Matrix
from optihold.runtime.laws.families.regression import Shape
from optihold.runtime.laws.families.soap import Soap

# Starts in a step, and the share of them drawn by how badly they last did. More of those help the
# worst start, at the price of the mean.
BATCH, _HARD_SHARE = 64, 0.4
# Runs end when their costs are this accurate. Finer ones are longer, and teach the last periods.
ACCURACY = 2e-3
# A run's pull is clipped at a multiple of this quantile of all runs': without hard limits, with
# them, and at jumps, where the many runs that pass near one would drown the rest. Less tames those,
# and weakens a penalty.
_CLIP, _CLIP_WITH_LIMITS, _CLIP_AT_JUMPS = (4.0, 0.9), (10.0, 0.9), (2.0, 0.5)
# On its limit, the penalty is this many times as steep as the usual multiplier. Steeper keeps the
# limit with a narrower band, and makes descent rougher.
_STEEPNESS = 10.0
# Beyond so many bands the penalty grows linearly.
_QUADRATIC_BANDS = 3.0
# Beyond the limit it also gains this slope, within this share of the scale, if it is strict or at
# jumps: near the edge of the feasible set a multiplier is many times the usual one. Steeper makes
# descent rougher, and drowns the cost.
_WALL, _WALL_WIDTH = 5.0, 3e-3
# The band in which the penalty begins, as a share of a limit's scale: least and most.
_BANDS = 2e-4, 0.025
# The band is at first this many times the violation of all but a tenth of the runs, or at jumps
# a quarter.
_FIRST_BAND = 2.0
# A multiplier counts as at least this, or a limit that costs little would be lost in the noise.
# It may be raised to the second: more keeps a limit more surely, and drowns the cost.
_LEAST_MULTIPLIER, _MOST_MULTIPLIER = 0.02, 0.5
# A band widens while more than this share of runs break its limit by this share of its scale,
# and else narrows, by so much in a step. Fewer broken runs cost a wider margin.
_BROKEN_SHARE, _BROKEN, _BAND_PACE = 0.01, 3e-4, 0.01
# The same share at jumps, where no margin saves the runs that pass through one.
_BROKEN_SHARE_AT_JUMPS = 0.03


@dataclass
class Pool:
    """Starts from which the limits can be kept, a dear one's cost, and how badly each did."""

    starts: Array
    reference: float
    trouble: Array

    def draw(self, random: np.random.Generator) -> tuple[np.ndarray, int]:
        hard, ends = int(_HARD_SHARE * BATCH), np.cumsum(self.trouble + 1e-300)
        by_trouble = ends.searchsorted(random.random(hard) * ends[-1])
        return np.append(random.integers(len(ends), size=BATCH - hard), by_trouble), BATCH - hard


@dataclass
class Penalty:
    """For each limit on the path, with its side taken over its scale.

    Attributes:
        band, least_band: how far inside the limit the penalty begins.
        multiplier: the share of its cost that a usual optimum would save by room in one period.
        is_strict: whether the tolerance leaves room to keep the limits from the worst starts too.
        has_jumps: whether the optimum has any.
    """

    band: Array
    least_band: Array
    multiplier: Array
    is_strict: bool = False
    has_jumps: bool = False

    @classmethod
    def at_first(
        cls, multiplier: Array, free_band: Array, worst: Array, has_jumps: bool
    ) -> "Penalty":
        """`free_band` costs nothing to speak of, and `worst` is that of some runs."""
        least = free_band.clip(_BANDS[0], _BANDS[1] / 2)
        broken = np.quantile(worst.clip(0, 1), 0.75 if has_jumps else 0.9, axis=0)
        band = (_FIRST_BAND * broken).clip(least, _BANDS[1])
        return cls(band, least, multiplier.clip(min=_LEAST_MULTIPLIER), has_jumps=has_jumps)

    def forces(self, loop: Loop) -> Callable[[Array], Array]:
        """The penalty's slope, as a function of the sides."""
        limit = loop.stages.limit
        # Where the equilibrium lies in a band, the penalty would never end.
        margin = np.array([each.margin for each in loop.limits])[limit]
        width = self.band[limit] * loop.scales
        is_exact = np.array([each.name in loop.case.input_sets for each in loop.limits], bool)
        begins = np.where(is_exact[limit], 0, np.minimum(width, margin / 2))
        slope = _STEEPNESS * loop.hard * self.multiplier[limit] / np.bincount(limit)[limit]
        slope /= loop.scales
        wall = _WALL * (self.is_strict or self.has_jumps) * loop.hard * ~is_exact[limit]
        wall /= loop.scales
        return lambda sides: (
            slope * ((sides + begins) / width).clip(0, _QUADRATIC_BANDS)
            + wall * (sides / (_WALL_WIDTH * loop.scales)).clip(0, 1)
        )

    def adapt(self, worst: Array) -> None:
        share = _BROKEN_SHARE_AT_JUMPS if self.has_jumps else _BROKEN_SHARE
        excess = ((worst > _BROKEN) & (worst <= HOPELESS)).mean(axis=0) / share - 1
        band = self.band * np.exp(_BAND_PACE * excess.clip(max=3))
        # Where the widest band is not enough, the penalty steepens.
        steeper = (self.multiplier * (band / _BANDS[1]).clip(min=1)).clip(max=_MOST_MULTIPLIER)
        self.multiplier = np.maximum(self.multiplier, steeper)
        self.band = band.clip(self.least_band, _BANDS[1])


@np.errstate(all="ignore")
def gradient(
    loop: Loop, policy: Policy, runs: Runs, penalty: Penalty, clip: float = np.inf
) -> tuple[list[Matrix], Array]:
    """That of the objective's sum over recorded runs, and each run's strongest pull on an input.

    Where an input is clipped but should not be, the network is pulled as if it were not.
    """
    gradients, peak = policy.net.zero_gradients(), np.zeros(len(runs.cost))
    weights = np.divide(1, runs.cost, out=np.zeros_like(peak), where=runs.cost > 0)
    # In units of the run's own cost, so that runs of any size compare.
    units = np.sqrt(np.where(weights > 0, runs.cost, 0))
    weights[runs.violation > HOPELESS] = 0
    inverse, forces = np.linalg.inv(loop.case.curvature), penalty.forces(loop)
    costate, stuck = np.empty(0), []
    for period in reversed(runs.periods):
        rows, weight = period.rows, weights[period.rows]
        if period.going is not None:
            later, costate = costate, weight[:, None] * loop.tail_slope(period.next_state)
            if period.going.any():
                costate[period.going] = later
        pushes = forces(period.sides) * (period.sides <= HOPELESS * loop.scales)
        of_state, of_input = loop.pull_back(period, costate, weight, pushes)
        of_free, heeded = loop.through_clips(period, of_input)
        size = np.sqrt((heeded @ inverse * heeded).sum(axis=1)) * units[rows]
        if not np.isfinite(size.sum() + of_state.sum() + of_input.sum()):
            lost = ~np.isfinite(size + of_state.sum(axis=1) + of_input.sum(axis=1))
            for each in (size, of_state, of_input, of_free, heeded):
                each[lost] = 0
            for part in (*period.tape.inputs, *period.tape.slopes, *period.tape[-2:]):
                part[..., lost] = 0
        peak[rows] = np.maximum(peak[rows], size)
        if size.max() > clip:
            factor = (clip / np.maximum(size, clip))[:, None]
            of_state, of_input = factor * of_state, factor * of_input
            of_free, heeded = factor * of_free, factor * heeded
        of_z = policy.backward(period.tape, of_free, gradients)
        loop.add_feedback(period, of_state, of_input, of_free, of_z)
        costate = of_state
        if (wrongly := (rest := heeded - of_free).any(axis=1)).any():
            stuck.append((period.state[wrongly], rest[wrongly]))
    if stuck:
        states, pulls = map(np.vstack, zip(*stuck, strict=True))
        policy.backward(policy.forward(loop.arguments(states))[1], pulls, gradients)
    return gradients, peak


def descend(
    policy: Policy,
    cases: Sequence[tuple[Loop, Pool]],
    penalty: Penalty,
    *,
    most_periods: int,
    allowance: float,
    work: Work,
    random: np.random.Generator,
    rates: Array,
    progress: Callable[[int], object],
) -> None:
    """Improve `policy` in place until `allowance` is spent. The cases take turns.

    The step size goes from the first to the second of `rates`.
    """
    optimiser, before, usual, turn = Soap(policy.net.layers), work.done, np.inf, 0
    smooth = _CLIP_WITH_LIMITS if cases[0][0].hard.any() else _CLIP
    factor, quantile = _CLIP_AT_JUMPS if penalty.has_jumps else smooth
    shape, queue = Shape.of(policy.net), list[int]()
    while (share := (work.done - before) / allowance) < 1:
        if not queue:
            queue = _turns([pool for _, pool in cases], random)
        loop, pool = cases[queue.pop()]
        rows, even = pool.draw(random)
        runs = loop.run(
            policy.forward,
            pool.starts[rows],
            pool.reference,
            accuracy=ACCURACY,
            most_periods=most_periods,
            record=True,
        )
        gradients, peak = gradient(loop, policy, runs, penalty, factor * usual)
        level = float(np.quantile(peak[:even], quantile)) + 1e-300
        if turn:
            rate = float(rates[0] + share * (rates[1] - rates[0]))
            optimiser.step([each / np.float32(usual) for each in gradients], rate)
        usual = usual * (level / usual) ** 0.05 if turn else level
        pool.trouble[rows] = np.minimum(peak / usual, factor) ** 2
        pool.trouble[rows[runs.violation > _BROKEN]] = factor**2
        penalty.adapt(runs.worst if penalty.is_strict else runs.worst[:even])
        work.done += of_runs(loop.case, shape, runs.length, runs.evaluations, with_gradient=True)
        work.done += of_operations(shape.step_operations(0))
        turn += 1
        progress(int(100 * share))
    progress(100)


def _turns(pools: Sequence[Pool], random: np.random.Generator) -> list[int]:
    """One for each case, and as many again for those whose starts do worst, in a random order."""
    trouble = np.array([each.trouble.mean() for each in pools]) + 1e-300
    again = random.choice(len(pools), len(pools), p=trouble / trouble.sum())
    return [int(each) for each in random.permutation([*range(len(pools)), *again.tolist()])]
