"""Infinite-horizon costs of a law from many starts at once."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from optihold.base.angles import deviation
from optihold.base.arrays import Array
from optihold.runtime.design.extrapolation import Leaper, next_levels
from optihold.runtime.design.paths import SparseTrajectory
from optihold.runtime.design.work import of_runs
from optihold.runtime.laws.law import Law, inputs_at, quadratic
from optihold.runtime.laws.regions import Mask
from optihold.runtime.problem.sampled import SampledProblem

Rows = NDArray[np.intp]
History = list[tuple[Rows, Array, Array, Array]]

_WINDOW = 4
_MOST_RECORDS = 2000
# Loops shorter than this many periods gain nothing from leaps.
_LONG = 400
# A run whose shortest leap failed tries again after at most this many windows.
_RETRY = 8
# One leap's share of the error allowed to a run. Its estimate is an order too cautious.
_LEAP_SHARE = 0.3
# The share of the cost that may be left to the tail: at first, and once only slow modes remain.
_TAIL_SHARE, _SLOW_TAIL_SHARE = 1e-5, 0.05
# A loop that has behaved as the linear one for this many windows may leave any share to the tail.
_LINEAR_WINDOWS = 200


@dataclass(frozen=True)
class Trial:
    """Starts (k, n) with their optimal costs, and the longest optimal horizon among them."""

    starts: Array
    optimal_cost: Array
    horizon: int


@dataclass(frozen=True)
class Runs:
    """Costs (infinite where the loop did not converge), and the law's evaluations: rows and calls.

    A cost within its `rounding` of the optimum is given as the optimum. Where the allowance ran
    out, a run is `unfinished` and its cost is a guess. Each entry of `history` holds some rows,
    their periods, their states and their inputs.
    """

    cost: Array
    rounding: Array
    unfinished: Mask
    evaluations: int
    calls: int
    history: History

    def path(self, row: int) -> SparseTrajectory:
        """The recorded part of one run."""
        records = []
        for rows, *parts in self.history:
            place = rows.searchsorted(row)
            if place < len(rows) and rows[place] == row:
                records.append([part[place] for part in parts])
        periods, x, u = map(np.array, zip(*records, strict=True))
        return SparseTrajectory(periods, x, u)


def excess_cost(cost: Array, optimal_cost: Array) -> Array:
    """Cost over the optimum, minus one. A start at the equilibrium has no excess."""
    return np.divide(
        cost - optimal_cost,
        optimal_cost,
        out=np.where(cost < np.inf, 0.0, cost),
        where=optimal_cost > 0,
    )


def nonlinearity(problem: SampledProblem, trial: Trial) -> float:
    """The largest share by which the LQR cost-to-go misses an optimal cost."""
    linear = quadratic(deviation(trial.starts, problem.x_eq, problem.angle_periods), problem.lqr.S)
    known = trial.optimal_cost
    linear = np.where(abs(linear - known) <= _cost_rounding(problem, known), known, linear)
    return float(abs(excess_cost(linear, known)).max())


def _cost_rounding(problem: SampledProblem, cost: Array) -> Array:
    """What rounding in the user's coordinates may add to costs of this size."""
    # Errors of single steps add up as a random walk.
    size = problem.local.rounding_size * math.sqrt(problem.steps / problem.time_scales.main)
    size += 1e-14 * math.sqrt(np.diag(problem.lqr.S) @ problem.x_eq**2)
    return np.asarray(size * (2 * np.sqrt(abs(cost)) + size))


def run_closed_loop(
    problem: SampledProblem,
    law: Law,
    trial: Trial,
    *,
    accuracy: float,
    ceiling: float,
    allowance: float = math.inf,
) -> Runs:
    """Run until the LQR tail gives each cost to `accuracy`, or to 3% of its excess.

    A run has not converged if it leaves the plant's domain, stops approaching the equilibrium, or
    costs more than `ceiling` times the optimum. All runs end once their work passes `allowance`.
    """
    loops = _Loops(problem, law, trial.starts)
    referee = _Referee(problem, trial, loops.tail(slice(None)), accuracy, ceiling)
    running, levels = np.ones(len(trial.starts), dtype=bool), np.full(len(trial.starts), -1)
    allowed, windows = _LEAP_SHARE * accuracy * trial.optimal_cost, 0
    with np.errstate(all="ignore"):
        while running.any() and loops.work <= allowance:
            if max(trial.horizon, _WINDOW * windows) > _LONG and windows % _RETRY == 0:
                levels = levels.clip(min=0)
            windows += 1
            if (rows := np.flatnonzero(running & (levels < 0))).size:
                spent = loops.step(rows)
                running[rows] = referee.review(rows, loops.period[rows], spent, loops.tail(rows))
            if (rows := np.flatnonzero(running & (levels >= 0))).size:
                spent, error = loops.leap(rows, levels[rows], allowed[rows])
                levels[rows] = next_levels(levels[rows], error)
                rows, spent = rows[error <= 1], spent[error <= 1]
                running[rows] = referee.review(rows, loops.period[rows], spent, loops.tail(rows))
    cost = np.where(running, referee.estimate, referee.cost)
    rounding = _cost_rounding(problem, trial.optimal_cost) + loops.rounding
    cost = np.where(abs(cost - trial.optimal_cost) <= rounding, trial.optimal_cost, cost)
    return Runs(cost, rounding, running, loops.evaluations, loops.calls, loops.history)


class _Loops:
    """The state of each run, and the period that it has reached."""

    def __init__(self, problem: SampledProblem, law: Law, starts: Array) -> None:
        self._problem, self._law = problem, law
        self._x, self.period = np.array(starts, dtype=np.float64), np.zeros(len(starts))
        self.rounding = np.zeros(len(starts))
        self.history: History = []
        self.evaluations = self.calls = 0

    @property
    def work(self) -> float:
        law = self._law
        family, size = type(law.correction), law.correction.size
        return of_runs(self._problem, family, size, self.evaluations, self.calls)

    def tail(self, rows: Rows | slice) -> Array:
        """The LQR cost-to-go."""
        law = self._law
        return quadratic(deviation(self._x[rows], law.x_eq, law.periods), self._problem.lqr.S)

    def step(self, rows: Rows) -> Array:
        """Advance by a window of single periods, and tell their cost."""
        x, period, spent = self._x[rows], self.period[rows], np.zeros(len(rows))
        for done in range(_WINDOW):
            u = self._inputs(x)
            if len(self.history) < _MOST_RECORDS:
                self.history.append((rows, period + done, x, u))
            x, cost, _ = self._problem.advance(self._problem.wrap(x), u)
            spent += cost
        self._x[rows], self.period[rows] = x, period + _WINDOW
        return spent

    def leap(self, rows: Rows, levels: Rows, allowed: Array) -> tuple[Array, Array]:
        """Try a leap, and tell its cost and error. A run whose error is above 1 stays put."""
        x = self._problem.wrap(self._x[rows])
        leap = self._leaper.leap(x, levels, allowed)
        taken = leap.error <= 1
        rows, x = rows[taken], x[taken]
        if len(rows) and len(self.history) < _MOST_RECORDS:
            self.history.append((rows, self.period[rows], x, leap.u[taken]))
        self._x[rows] = leap.x[taken]
        self.rounding[rows] = np.hypot(self.rounding[rows], leap.rounding[taken])
        self.period[rows] += leap.periods[taken]
        return leap.cost, leap.error

    @cached_property
    def _leaper(self) -> Leaper:
        return Leaper(self._problem, self._advance)

    def _advance(self, x: Array) -> tuple[Array, Array, Array]:
        u = self._inputs(x)
        return u, *self._problem.advance(x, u)[:2]

    def _inputs(self, x: Array) -> Array:
        self.evaluations += len(x)
        self.calls += 1
        return inputs_at(self._law, deviation(x, self._law.x_eq, self._law.periods))


class _Referee:
    """Ends runs, judging by the LQR cost-to-go (the tail) after each window or leap.

    Cost so far plus tail changes by the Bellman residual in each window. Residuals die out at least
    as fast as the slowest mode, which bounds the error of stopping early.
    """

    def __init__(
        self, problem: SampledProblem, trial: Trial, tail: Array, accuracy: float, ceiling: float
    ) -> None:
        count = len(tail)
        self.cost = np.full(count, np.inf)
        self._optimum, self._accuracy, self._ceiling = trial.optimal_cost, accuracy, ceiling
        self._slowest = float(abs(problem.lqr.eigenvalues).max())
        # A loop stalls where its change in one period is lost to rounding.
        self._rounding = problem.n * problem.local.rounding_size**2
        self._rounding += float(np.diag(problem.lqr.S) @ (1e-12 * problem.x_eq) ** 2)
        self._period, self._horizon = np.zeros(count), trial.horizon
        self._next_check = np.full(count, max(2.0 * trial.horizon, 100))
        self._total, self._tail = np.zeros(count), tail.copy()
        self._peak, self._earlier_peak = tail.copy(), np.full(count, np.inf)
        self._was_quiet, self._linear_windows = np.zeros(count, dtype=bool), np.zeros(count)

    @property
    def estimate(self) -> Array:
        """Each run's cost so far, plus its tail."""
        return self._total + self._tail

    def review(self, rows: Rows, period: Array, spent: Array, tail: Array) -> Mask:
        """Take in runs that have come to `period` at a cost of `spent`, and tell which go on."""
        self._total[rows] += spent
        total = self._total[rows]
        quiet = self._is_quiet(rows, period, spent, tail)
        # Twice in a row, so that a residual which merely changes sign does not count.
        settled = quiet & self._was_quiet[rows]
        self._was_quiet[rows], self._tail[rows], self._period[rows] = quiet, tail, period
        self.cost[rows[settled]] = (total + tail)[settled]
        affordable = total <= self._ceiling * self._optimum[rows] + self._rounding
        return np.asarray(~settled & affordable & np.isfinite(tail) & self._is_approaching(rows))

    def _is_quiet(self, rows: Rows, period: Array, spent: Array, tail: Array) -> Mask:
        total, optimum = self._total[rows], self._optimum[rows]
        residual = abs(spent + tail - self._tail[rows])
        error = residual / (1 - self._slowest ** (2 * (period - self._period[rows])))
        allowed = self._accuracy * total + 0.03 * abs(total + tail - optimum)
        # The share of its cost that the slowest mode keeps, once the others have had time.
        remainder = np.where(period > self._horizon, self._slowest ** (2 * period), 0)
        # Of the optimum, since the total of a loop that hangs about grows without bound.
        small = tail <= (_TAIL_SHARE + _SLOW_TAIL_SHARE * remainder) * optimum
        linear = (residual <= spent / 2) & (error <= allowed + self._accuracy * tail)
        self._linear_windows[rows] = streak = (self._linear_windows[rows] + 1) * linear
        lasting = (streak > _LINEAR_WINDOWS) & (period > self._horizon)
        return np.asarray(linear & (small | lasting) | (tail <= 1e-14 * optimum + self._rounding))

    def _is_approaching(self, rows: Rows) -> Mask:
        """Over stretches of doubling length, the tail's peak must keep falling."""
        self._peak[rows] = np.maximum(self._peak[rows], self._tail[rows])
        falling = self._period[rows] < self._next_check[rows]
        if not falling.all():
            due = rows[~falling]
            shrinkage = np.maximum(self._slowest ** (self._next_check[due] / 16), 0.9)
            falling[~falling] = self._peak[due] <= shrinkage * self._earlier_peak[due]
            self._earlier_peak[due], self._peak[due] = self._peak[due], 0
            self._next_check[due] = 2 * self._period[due]
        return np.asarray(falling)
