"""A batch of closed loops, and the derivatives of their costs by the adjoint method.

A loop runs in the solver's stages. Under a delay its state holds the plant's state at this sample
and at each one until the next input arrives, and then the earlier inputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.design.network.case import Case
from optihold.runtime.laws.law import quadratic
from optihold.runtime.laws.regions import Mask
from optihold.runtime.problem.period_map import PeriodMap
from optihold.runtime.problem.stages import Stages
from optihold.runtime.solvers.pending import Pending
from optihold.runtime.solvers.solver import Guess

Rows = NDArray[np.intp]
# From rows of a law's arguments to its correction, and to whatever its derivatives will need.
Corrector = Callable[[Array], tuple[Array, Any]]

# Periods between checks of a run. More make fewer checks, and run further past its end.
_WINDOW = 4
# A run that costs this many times a dear optimum is given up. More lets wilder ones teach.
_CEILING = 10.0
# The linear loop is checked against the limits at so many times, over so many time constants.
_LOOKS, _LOOK_AHEAD = 24, 4
# It may break a limit by this share of the limit's scale, or no run could end on one.
_NEGLIGIBLE = 1e-5
# A run is followed until it breaks a limit by this share of its scale. Few can recover after.
_ASTRAY = 0.01
# A run ends once it breaks a hard limit by this share of its scale. It has gone where its cost says
# nothing of the way back.
HOPELESS = 0.25
# A path is a guess if LQR's cost-to-go falls to this share along it. More lets wilder ones guide.
_NEAR_END = 0.3
# An input within this share of its room from the input set's edge was moved there.
_ON_LIMIT = 1e-9


class Period(NamedTuple):
    """One period of the runs in `rows`.

    `free` is the input before the clip, and `follows` where a rate bound holds it. `going` tells
    which runs go on, or is None if all do.
    """

    rows: Rows
    state: Array
    points: Array
    free: Array
    follows: Mask | None
    sides: Array
    tape: Any
    going: Mask | None
    next_state: Array


class Runs(NamedTuple):
    """Costs, with the LQR cost-to-go as their tail, which is a guess unless a run `settled`.

    `worst` has each hard limit's largest side, over its scale. `evaluations` counts the periods of
    all runs, and `length` those of the longest.
    """

    cost: Array
    settled: Mask
    worst: Array
    periods: list[Period]
    evaluations: int
    length: int

    @property
    def violation(self) -> Array:
        return np.asarray(self.worst.max(axis=1, initial=0))


class _PlainPeriod(PeriodMap):
    def slopes(self, points: Array) -> tuple[Array, Array, Array]:
        """The derivatives of the next state in x and in u, and the cost's gradient."""
        x, u = map(np.ascontiguousarray, np.hsplit(points, [self._resting[0].size]))
        dx, du, gradient = self._period.evaluate(x, u, None, ("DX", "DU", "GRADIENT"))[0]
        return dx, du, gradient


class Loop:
    """`scales` has one for each of the problem's limits on its path."""

    def __init__(self, case: Case, scales: Array) -> None:
        self.case, problem = case, case.problem
        n, m, first_input = problem.n, problem.m, (problem.whole_delay + 1) * problem.n
        self.limits = tuple(limit for limit in problem.limits if limit.is_on_path)
        self.stages = Stages(dataclasses.replace(problem, limits=self.limits), problem.steps)
        self.scales, self.hard = scales[self.stages.limit], np.isinf(self.stages.price)
        self._hopeless = np.where(self.hard, HOPELESS * self.scales, np.inf)
        self._plain = _PlainPeriod(problem, problem.steps)
        self._pending, self._first_input = Pending(problem), first_input
        inputs = first_input + np.arange(problem.memory * m)
        self._seen = np.concatenate([np.arange(n), inputs])
        self._staged = np.arange(first_input - n, first_input)
        if problem.remembers_input:
            self._staged = np.concatenate([self._staged, inputs[-m:]])
        self._rates = np.array([[-np.inf], [np.inf]]).repeat(m, axis=1)
        for limit in (limit for limit in problem.limits if limit.kind == "rate"):
            self._rates[int(limit.sign > 0), limit.column] = limit.level
        self._has_rates = bool(np.isfinite(self._rates).any())
        self._forecast = self._linear_sides()

    @np.errstate(all="ignore")
    def run(
        self,
        corrector: Corrector,
        starts: Array,
        reference: float,
        *,
        accuracy: float,
        most_periods: int,
        record: bool = False,
    ) -> Runs:
        """Run until the tail gives each cost to `accuracy`, and no limit lies ahead.

        `reference` is the cost of a dear optimum.
        """
        problem, count = self.case.problem, len(starts)
        state, cost, broken = self._first_state(starts)
        rows, settled, periods = np.arange(count), np.zeros(count, bool), []
        worst = np.full((count, len(self.scales)), -np.inf)
        spent, highest, evaluations = cost.copy(), worst.copy(), 0
        cost += self._tail(state)
        change, last = np.full(count, np.inf), -(-most_periods // _WINDOW) * _WINDOW
        for length in range(1, last + 1):
            period, paid = self._advance(corrector, rows, state)
            state, evaluations = period.next_state, evaluations + len(rows)
            spent += paid
            np.maximum(highest, period.sides, out=highest)
            if length % _WINDOW == 0:
                tail = self._tail(state)
                total, before = spent + tail, change
                change = abs(total - cost[rows])
                drift = (change + before) * max(problem.time_scales.main / (4 * _WINDOW), 0.5)
                done = (drift <= accuracy * total) & (tail <= accuracy**0.5 * total)
                if len(self._forecast[1]):
                    ahead = self._stage_deviation(state) @ self._forecast[0]
                    done &= (ahead <= self._forecast[1]).all(axis=1)
                sound = np.isfinite(total) & (spent <= _CEILING * reference)
                sound &= ~(highest > self._hopeless).any(axis=1)
                cost[rows], settled[rows] = np.where(np.isnan(total), np.inf, total), done & sound
                worst[rows], going = highest, sound & ~done & (length < last)
                if not going.all():
                    period = period._replace(going=going)
                    rows, state, spent, highest, change = (
                        each[going] for each in (rows, state, spent, highest, change)
                    )
            if record:
                periods.append(period)
            if not len(rows):
                break
        worst = np.where(self.hard, np.nan_to_num(worst / self.scales, nan=-np.inf), -np.inf)
        if self.limits:
            worst = self.stages.worst_sides(worst)
            worst[broken] = np.inf
        return Runs(cost, settled, worst, periods, evaluations, length)

    @np.errstate(all="ignore")
    def visited(self, corrector: Corrector, starts: Array, periods: int) -> tuple[Array, Rows]:
        """As starts, the states that the runs reach before they break a limit; and when they do."""
        state, found = self._first_state(starts)[0], list[Array]()
        most = np.where(self.hard, _ASTRAY * self.scales, np.inf)
        while len(state) and len(found) < periods:
            period = self._advance(corrector, np.arange(len(state)), state)[0]
            state = period.next_state
            state = state[np.isfinite(state).all(axis=1) & (period.sides <= most).all(axis=1)]
            found.append(state[:, self._seen])
        return np.vstack(found), np.repeat(np.arange(len(found)), [len(each) for each in found])

    @np.errstate(all="ignore")
    def guesses(self, corrector: Corrector, starts: Array, periods: int) -> list[Guess | None]:
        """For a plain problem: each run's path, unless it is far from its end."""
        x, u = [self.case.problem.wrap(starts)], []
        for _ in range(periods):
            period = self._advance(corrector, np.arange(len(starts)), x[-1])[0]
            x.append(period.next_state)
            u.append(period.points[:, starts.shape[1] :])
        is_near = self._tail(x[-1]) <= _NEAR_END * self._tail(x[0])
        paths = zip(np.stack(x, axis=1), np.stack(u, axis=1), strict=True)
        return [path if near else None for path, near in zip(paths, is_near, strict=True)]

    def tail_slope(self, state: Array) -> Array:
        """The gradient of the LQR cost-to-go in the loop's state."""
        slope = np.zeros_like(state)
        slope[:, self._staged] = 2 * self._stage_deviation(state) @ self.case.problem.lqr.S
        return slope

    def pull_back(
        self, period: Period, costate: Array, weight: Array, forces: Array
    ) -> tuple[Array, Array]:
        """The gradient, in a period's state with its input held and in that input, of the sum of
        costate · the next state, weight · the cost and forces · the sides."""
        problem, first_input = self.case.problem, self._first_input
        n, m = problem.n, problem.m
        of_end = costate[:, None, first_input - n : first_input]
        if not (problem.remembers_input or self.limits):
            dx, du, gradient = self._plain.slopes(period.points)
            of_point = np.concatenate([of_end @ dx, of_end @ du], axis=2)[:, 0]
        else:
            jacobian, gradient, _, of_sides = self.stages.slopes(period.points)
            forces = forces + weight[:, None] * self.stages.soft_price * (period.sides > 0)
            of_point = (of_end @ jacobian[:, :n] + forces[:, None] @ of_sides)[:, 0]
        of_point += weight[:, None] * gradient
        if not problem.memory:
            return of_point[:, :n], of_point[:, n:]
        of_state = np.zeros_like(costate)
        of_state[:, n:first_input] = costate[:, : first_input - n]
        of_state[:, first_input + m :] = costate[:, first_input:-m]
        of_state[:, self._staged] += of_point[:, :-m]
        return of_state, of_point[:, -m:] + costate[:, -m:]

    def through_clips(self, period: Period, of_input: Array) -> tuple[Array, Array]:
        """The gradient in the input before any clip; and the same, but with the clips that a step
        downhill would leave taken for absent."""
        problem, inside = self.case.problem, self.case.input_set
        if not (problem.bounded or problem.limits):
            return of_input, of_input
        beyond = period.free - period.points[:, -problem.m :]
        exact, heeded = of_input * (beyond == 0), of_input * (beyond * of_input >= 0)
        for which, room in enumerate(inside.room) if inside else ():
            assert inside
            side, gradient = inside.side(which, period.free - problem.u_eq)
            way = inside.metric[which] * gradient
            way *= ((side > -_ON_LIMIT * room) / ((way * gradient).sum(axis=1) + 1e-300))[:, None]
            exact = exact - gradient * (way * exact).sum(axis=1, keepdims=True)
            heeded = heeded - gradient * (way * heeded).sum(axis=1, keepdims=True).clip(max=0)
        return exact, heeded

    def add_feedback(
        self, period: Period, of_state: Array, of_input: Array, of_free: Array, of_z: Array
    ) -> None:
        """Add what reaches the state through the input: by LQR, the correction or a rate bound."""
        problem = self.case.problem
        of_state[:, self._seen] += of_z[:, : len(self._seen)] - of_free @ problem.start_lqr.K
        if period.follows is not None:
            of_state[:, -problem.m :] += of_input * period.follows

    def arguments(self, state: Array) -> Array:
        """The law's, at rows of the loop's state."""
        case = self.case
        z = (state[:, self._seen] if case.problem.memory else state) - case.centre
        return np.hstack([z, np.tile(case.extra, (len(z), 1))]) if len(case.extra) else z

    def _first_state(self, starts: Array) -> tuple[Array, Array, Mask]:
        """With what the earlier inputs cost, and whether they break a limit."""
        problem, count = self.case.problem, len(starts)
        starts, broken = problem.wrap(starts), np.zeros(count, bool)
        if not problem.memory:
            return starts, np.zeros(count), broken
        x, earlier = np.hsplit(starts, [problem.n])
        ahead = self._pending.predict(x, earlier.reshape(count, problem.memory, problem.m))
        broken[[row for row, (_, is_limit) in ahead.reasons.items() if is_limit]] = True
        states = problem.wrap(ahead.x.reshape(-1, problem.n)).reshape(count, -1)
        return np.hstack([states, earlier]), ahead.cost.copy(), broken

    def _advance(self, corrector: Corrector, rows: Rows, state: Array) -> tuple[Period, Array]:
        problem, follows = self.case.problem, None
        z = self.arguments(state)
        correction, tape = corrector(z)
        u = free = problem.u_eq - z[:, : len(self._seen)] @ problem.start_lqr.K.T + correction
        if self.case.input_set:
            u = free = free + self.case.input_set.shift(free - problem.u_eq)
        if self._has_rates:
            latest = state[:, -problem.m :]
            u = free.clip(latest + self._rates[0], latest + self._rates[1])
            follows = (u != free) & (problem.lower < u) & (u < problem.upper)
        if problem.bounded:
            u = u.clip(problem.lower, problem.upper)
        points = np.concatenate([state[:, self._staged] if problem.memory else state, u], axis=1)
        end, paid, _, sides = self.stages.values(points)
        if not self.hard.all():
            paid = paid + self.stages.soft_cost(sides).sum(axis=1)
        after = problem.wrap(end[:, : problem.n])
        if problem.memory:
            earlier = state[:, self._first_input + problem.m :]
            after = np.concatenate([state[:, problem.n : self._first_input], after, earlier, u], 1)
        return Period(rows, state, points, free, follows, sides, tape, None, after), paid

    def _stage_deviation(self, state: Array) -> Array:
        centre = self.case.problem.stage_centre[: len(self._staged)]
        return np.asarray(state[:, self._staged] - centre)

    def _tail(self, state: Array) -> Array:
        return quadratic(self._stage_deviation(state), self.case.problem.lqr.S)

    def _linear_sides(self) -> tuple[Array, Array]:
        """Columns that give the linear loop's later sides from a stage's state, and their room."""
        problem = self.case.problem
        lqr, centre = problem.lqr, problem.stage_centre[None]
        law = np.vstack([np.eye(len(lqr.A)), -lqr.K])
        slopes = self.stages.slopes(centre).of_sides[0] @ law
        room = _NEGLIGIBLE * self.scales - self.stages.values(centre).sides[0]
        times = np.unique(np.geomspace(1, _LOOK_AHEAD * problem.time_scales.awaited, _LOOKS) // 1)
        maps = [np.linalg.matrix_power(lqr.A - lqr.B @ lqr.K, int(time) - 1) for time in times]
        return np.vstack([slopes @ each for each in maps]).T, np.tile(room, len(times))
