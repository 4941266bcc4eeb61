"""Deciding when a closed loop has settled, or is not going to."""

import math
from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import NumericalError
from optihold.limits import MAX_HORIZON
from optihold.runtime.laws.law import quadratic
from optihold.runtime.problem.linear import LinearPeriod
from optihold.runtime.problem.riccati import policy_cost
from optihold.runtime.simulation.actuator import Actuator, allowed_inputs
from optihold.runtime.simulation.continuous import ContinuousPlant
from optihold.runtime.simulation.slow_tail import LostError, SlowTail, SlowWay, is_slow
from optihold.runtime.simulation.stepping import Stretch
from optihold.runtime.simulation.tail import LinearTail, lqr_tail

# Shares of the cost so far: what may be left to the tail, and how wrong the tail may be.
_TAIL_SHARE = 1e-6
_TAIL_ERROR = 1e-9
# A mode that would take this many more periods, and this many times the run so far, is left to
# the tail whatever its share.
_SLOW_PERIODS, _SLOW_FACTOR = 1e6, 10
# A linear loop is worth checking along its way if it predicts the latest costs this well.
_SLOW_MISFIT = 1e-3
# A state that is still beyond this share of its peak has its way ahead of it, however little that
# costs near the equilibrium, unless the run has lasted this many of the slowest time constants.
_LINGERING, _OUTLASTED = 0.05, 3
# Following a nonlinear way is dear, so it is tried again only in a run this many times longer.
_FOLLOWING_GROWTH = 8
# The relative misfit within which a law counts as linear.
_LINEAR_LAW = 1e-7
# The cost-to-go that counts as rest, over the mean at which noise keeps the LQR loop.
_NOISE_MARGIN = 10.0
# Rounding is taken to pile up for this many time constants: a slower mode would hide the others.
_DRIFT_TIME = 10
# Progress must promise this many e-folds of the cost-to-go within the longest run.
_LEAST_DECAY = 3.0
# A cost-to-go that grows this much between reviews is followed until it diverges or turns.
_RUNAWAY = 1e3
# The run grows by this factor between tries to leave slow modes. Less ends it sooner, by more fits.
_SLOW_CHECK_GROWTH = 1.5


class _Span(NamedTuple):
    """A length in the loop's time constants, within bounds in periods."""

    time_constants: float
    least: float
    most: float

    def periods(self, time_constant: float) -> int:
        return math.ceil(min(max(self.time_constants * time_constant, self.least), self.most))


# Between checks of the run: shorter ones end it sooner, and cost more.
_STRETCH = _Span(1 / 8, 4, 4096)
_STRETCH_SHARE = 1 / 32  # Of the run so far, if that is longer.
# At rest, so that merely passing through the equilibrium does not count.
_QUIET = _Span(1 / 4, 3, 4096)
# The least length under noise: a longer run gives steadier means.
_NOISY_RUN = _Span(2, 20, MAX_HORIZON)
# Before a run may be given up: the longer of the two.
_PATIENCE, _LEAST_PATIENCE = _Span(50, 1000, 1e6), _Span(8, 0, MAX_HORIZON)
# Before a slow mode may be left to the tail, so that the run shows the faster ones.
_TRANSIENT = _Span(8, 100, _SLOW_PERIODS)
# A longer limit lets slower loops settle, and takes longer to give up on the others.
_LONGEST_RUN = _Span(1000, 1e5, MAX_HORIZON)
# The same where no slow mode can be left to the tail, and each period may take a solver's time.
_LONGEST_IN_TURN = 300_000


class _Check(NamedTuple):
    """A stretch: where it ended, its largest cost-to-go, and its Bellman residual for each cost."""

    period: int
    value: float
    misfit: float


def bellman_residual(cost: Array, before: Array, after: Array) -> Array:
    """How far the fall of a cost-to-go is from the cost of the periods between."""
    return np.abs(cost + after - before)


class Settling:
    """Watches the LQR cost-to-go along a run, stretch by stretch.

    Attributes:
        stalled: whether the run comes nearer too slowly to settle within `longest`, or not at all.
        slow_tail: the rest of the run, once it has been left to its slow modes.
        lost: why they could not be followed, if that was tried.
    """

    def __init__(
        self, plant: ContinuousPlant, actuator: Actuator, noise: Array, *, is_filtered: bool = False
    ) -> None:
        """`noise` is in the states. If it `is_filtered`, an error of that size may last."""
        self._plant, self._problem, self._actuator = plant, plant.problem, actuator
        self._time = time = max(plant.resolution.time_constant, plant.problem.memory)
        self._slowest = 1 / plant.lqr.stability_margin
        self._noisy = bool(noise.any())
        self._noise_floor = _NOISE_MARGIN * _noise_floor(plant, noise) if self._noisy else 0.0
        if is_filtered:
            self._noise_floor += _NOISE_MARGIN * float(
                np.diag(plant.lqr.S)[: len(noise)] @ noise**2
            )
        self._drift = _drift(plant, _DRIFT_TIME * time)
        self._longest, self.stalled = _LONGEST_RUN.periods(time), False
        self._next_review = max(_PATIENCE.periods(time), _LEAST_PATIENCE.periods(time))
        self._next_slow_check = _TRANSIENT.periods(self._time_of_transient())
        self._checks: list[_Check] = []
        self._count = self._quiet = 0
        self._total = 0.0
        self._at_rounding = False
        self._arrival = math.inf
        self.slow_tail: SlowTail | None = None
        self.lost, self._next_following = "", 0
        self._lingers = self._law_is_spoilt = False

    @property
    def longest(self) -> int:
        """The most periods for a run of no set length."""
        return min(self._longest, _LONGEST_IN_TURN) if self._actuator.is_in_turn else self._longest

    @property
    def next_stretch(self) -> int:
        """The periods to run before the next check."""
        share = min(_STRETCH_SHARE * self._count, _STRETCH.most)
        usual = max(_STRETCH.periods(self._time), int(share))
        return min(usual, max(self._count, int(_STRETCH.least)))  # The start may be at rest.

    @property
    def settled(self) -> bool:
        """Whether the state is now at rest, or under noise as near as the noise lets it be."""
        return (self._is_quiet and not self._lingers) or self.slow_tail is not None

    @property
    def _is_quiet(self) -> bool:
        return self._quiet >= max(min(_QUIET.periods(self._time), self._count), _QUIET.least)

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to see. A noisy run stays as long as it took to come."""
        # At rounding level more periods would only add the cost of a state that cannot move.
        least = 0 if self._at_rounding else _QUIET.periods(self._time)
        if self._noisy:
            least = int(min(max(2 * self._arrival, _NOISY_RUN.periods(self._time)), self.longest))
        if self._law_is_spoilt or self.slow_tail:
            return True
        return self.stalled or (self.settled and self._count >= least)

    def observe(self, stretch: Stretch, costs: Array) -> None:
        """Take in the next periods, and their costs by the problem's objective."""
        left, misfit = self._bellman(stretch, costs, self._plant.lqr.S)
        self._count += len(costs)
        self._total += float(costs.sum())
        value = float(left.mean() if self._noisy else left.max())
        self._checks.append(_Check(self._count, value, misfit))
        rounding = self._plant.rounding(self._plant.centre, int(stretch.steps[-1]))
        floor = self._noise_floor + float(self._drift @ rounding) ** 2
        # A law may keep the state near and still spend much on its input.
        remaining = value if self._noisy else max(value, float(costs.sum()))
        tail_is_right = self._noisy or misfit * remaining <= _TAIL_ERROR * self._total
        at_rest = remaining <= floor or (remaining <= _TAIL_SHARE * self._total and tail_is_right)
        self._quiet = self._quiet + len(costs) if at_rest else 0
        self._at_rounding = remaining <= floor and not self._noisy
        if at_rest and not self._noisy and self._count < _OUTLASTED * self._slowest:
            n, d = self._problem.n, np.abs(self._problem.wrap(stretch.ends) - self._plant.centre)
            near = _LINGERING * self._plant.peak + _DRIFT_TIME * self._time * rounding
            self._lingers = bool((d > near)[:, :n].any())
        else:
            self._lingers = False
        if self.settled:
            self._arrival = min(self._arrival, self._count)
        elif self._count >= self._next_review and not self._is_quiet:
            self._review()

    def leave_slow_modes(
        self, stretches: list[Stretch], costs: Array, *, last_chance: bool, set_length: bool
    ) -> None:
        """Settle if only slow modes are left, and the loop can be followed along their way.

        That asks the law about states out of turn, which spoils one with a state of its own. So a
        run that could be run out does it only if the law has shown that it has none.
        """
        if self._noisy or self.settled or self._actuator.is_in_turn:
            return
        if set_length and not (last_chance and self._is_quiet):
            return
        is_last_resort = last_chance
        if not last_chance:
            if self._count < self._next_slow_check:
                return
            self._next_slow_check = int(_SLOW_CHECK_GROWTH * self._count)
            # The cost-to-go falls by the cost, which gives its time constant.
            with np.errstate(all="ignore"):
                needed = -math.log(_TAIL_SHARE) * self._checks[-1].value * len(costs) / costs.sum()
            needed = _OUTLASTED * self._slowest if self._is_quiet else needed
            affordable = max(min(_SLOW_PERIODS, self.longest), _SLOW_FACTOR * self._count)
            if not needed > (_SLOW_FACTOR * self._count if self._is_quiet else affordable):
                return
            is_last_resort = needed > self.longest
        gains = _fitted_gain(self._plant, stretches)
        if gains or is_last_resort or self._actuator.is_stateless:
            self._follow(stretches, costs, [*gains, self._plant.lqr.K], last_chance)

    def _follow(
        self, stretches: list[Stretch], costs: Array, gains: list[Array], last_chance: bool
    ) -> None:
        plant, last = self._plant, stretches[-1]
        tail, fitting = LinearTail(plant, int(last.steps[-1])), []
        for K in gains:
            if (matrices := tail.matrices(K)) is not None:
                S = matrices[int(self._problem.intersample), 0]
                if self._is_quiet or self._bellman(last, costs, S)[1] <= _SLOW_MISFIT:
                    fitting.append((K, matrices))
        has_slow_modes = bool(fitting) or self._count < _OUTLASTED * self._slowest
        is_due = last_chance or self._count >= self._next_following
        may_follow = has_slow_modes and is_due and is_slow(plant, last)
        if not (fitting or may_follow):
            return
        way, found = SlowWay(plant, self._actuator, last, self._count, self._total), None
        if way.repeats(stretches):
            try:
                found = next(filter(None, (way.linear(tail, *each) for each in fitting)), None)
                if not found and may_follow:
                    self._next_following = _FOLLOWING_GROWTH * self._count
                    found = way.followed()
            except LostError as seen:
                self.lost = str(seen)
            except (NumericalError, OverflowError):
                self.lost = "the law overflowed on the way"
            if way.repeats(stretches):
                self.slow_tail = found
                return
        self._law_is_spoilt = True
        self.lost = "the law gave another input when it was asked again about the same state"

    def tail(self, start: Array, steps: int) -> Array:
        """The costs from a wrapped start on, laid out as `Holds.costs`."""
        return self.slow_tail.costs if self.slow_tail else lqr_tail(self._plant, start, steps)

    def _time_of_transient(self) -> float:
        """The time constant of the slowest mode that is quick enough to be run out."""
        constants = np.sort(1 / (1 - np.abs(self._problem.lqr.eigenvalues)))
        quick = _TRANSIENT.time_constants * constants <= _SLOW_PERIODS
        return float(constants[quick].max(initial=constants[0]))

    def _bellman(self, stretch: Stretch, costs: Array, S: Array) -> tuple[Array, float]:
        """xᵀSx after each period, and how far its fall is from the cost, relative to the cost.

        What the rounding of the states explains is left out.
        """
        plant = self._plant
        d = stretch.starts - plant.centre
        left = quadratic(plant.problem.wrap(stretch.ends) - plant.centre, S)
        rounding = plant.rounding(stretch.starts, int(stretch.steps.max()))
        explained = 2 * np.sum(np.abs(d @ S) * rounding, axis=1)
        residual = np.maximum(bellman_residual(costs, quadratic(d, S), left) - explained, 0).sum()
        spent = np.abs(costs).sum()
        return left, float(residual / spent) if spent else math.inf

    def _review(self) -> None:
        """Compare the last half of the run with the quarter before it."""
        count = self._count
        earlier = [check for check in self._checks if count // 4 < check.period <= count // 2]
        later = [check for check in self._checks if check.period > count // 2]
        before, after = (max(check.value for check in part) for part in (earlier, later))
        decay = _LEAST_DECAY * count / 4 / self.longest
        nearing = after < math.exp(-decay) * before
        # Beneath a slow mode, progress shows only in how well the tail fits.
        fitting = max(check.misfit for check in later) < min(check.misfit for check in earlier) / 2
        self.stalled = not (nearing or fitting or after > _RUNAWAY * before)
        self._next_review = 2 * count


def _fitted_gain(plant: ContinuousPlant, stretches: list[Stretch]) -> list[Array]:
    """The gain of the law if it has been linear wherever it was not clipped.

    Where no state went, it is LQR's.
    """
    problem = plant.problem
    stride = 1 + sum(len(stretch.starts) for stretch in stretches) // int(_STRETCH.most)
    starts = np.vstack([stretch.starts[::stride] for stretch in stretches])
    inputs = np.vstack([stretch.inputs[::stride] for stretch in stretches])
    lower, upper = allowed_inputs(problem, starts[:, -problem.m :])
    free = ((lower < inputs) & (inputs < upper)).all(axis=1)
    if free.sum() <= len(plant.centre):
        return []
    d, e = starts[free] - plant.centre, inputs[free] - problem.u_eq
    K, scale = plant.lqr.K, plant.scale
    K = K - np.linalg.lstsq(d / scale, e + d @ K.T, rcond=None)[0].T / scale
    misfit, size = (np.abs(part / problem.input_scale).max() for part in (e + d @ K.T, e))
    return [K] if misfit <= _LINEAR_LAW * size else []


def _noise_floor(plant: ContinuousPlant, noise: Array) -> float:
    """The mean cost-to-go at which measurement noise keeps the LQR loop."""
    lqr, scale, problem = plant.lqr, plant.scale, plant.problem
    period = LinearPeriod(lqr.A, lqr.B, np.pad(lqr.S, (0, problem.m)))
    cost = policy_cost(period.scaled(scale, np.ones(problem.m)), lqr.K * scale)
    disturbances = lqr.B @ lqr.K[:, : problem.n] * noise / scale[:, None]
    return float(quadratic(disturbances.T, cost).sum())


def _drift(plant: ContinuousPlant, periods: float) -> Array:
    """The root of the LQR cost-to-go after `periods` of a unit error a period in each state."""
    lqr, scale = plant.lqr, plant.scale
    loop = (lqr.A - lqr.B @ lqr.K) * scale / scale[:, None]
    offsets = np.linalg.inv(np.eye(len(scale)) - (1 - 1 / periods) * loop).T * scale
    return np.sqrt(np.maximum(quadratic(offsets, lqr.S) / scale**2, np.diag(lqr.S)))
