"""Infinite-horizon costs of a law from many starts at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optihold import limits
from optihold.runtime.arrays import Array
from optihold.runtime.laws.correction import deviation
from optihold.runtime.laws.law import Law, inputs_at, quadratic
from optihold.runtime.regions import Mask
from optihold.runtime.sampled import SampledProblem

History = list[tuple[NDArray[np.intp], Array, Array]]

_WINDOW = 4
_RECORDED_PERIODS = 2000
# The share of the cost that may be left to the tail: at first, and once only slow modes remain.
_TAIL_SHARE, _SLOW_TAIL_SHARE = 1e-5, 0.05


@dataclass(frozen=True)
class Trial:
    """Starts (k, n) with their optimal costs, and the longest optimal horizon among them."""

    starts: Array
    optimal_cost: Array
    horizon: int


@dataclass(frozen=True)
class Runs:
    """Costs (infinite where the loop did not converge), and the periods run: in all, and at most.

    Each entry of `history` is one period: the rows still running, their states and their inputs.
    """

    cost: Array
    periods: int
    longest: int
    history: History

    def path(self, row: int) -> tuple[Array, Array]:
        """The recorded states and inputs of one run."""
        x, u = [], []
        for rows, states, inputs in self.history:
            place = rows.searchsorted(row)
            if place == len(rows) or rows[place] != row:
                break
            x.append(states[place])
            u.append(inputs[place])
        return np.array(x), np.array(u)


def excess_cost(cost: Array, optimal_cost: Array) -> Array:
    """Cost over the optimum, minus one. A start at the equilibrium has no excess."""
    return np.divide(
        cost - optimal_cost,
        optimal_cost,
        out=np.where(cost < np.inf, 0.0, cost),
        where=optimal_cost > 0,
    )


def run_closed_loop(
    problem: SampledProblem,
    law: Law,
    trial: Trial,
    *,
    accuracy: float,
    ceiling: float,
    record: bool = False,
) -> Runs:
    """Run until the LQR tail gives each cost to `accuracy`, or to 3% of its excess.

    A run has not converged if it leaves the plant's domain, stops approaching the equilibrium, or
    costs more than `ceiling` times the optimum.
    """
    x = trial.starts
    z = deviation(x, law.x_eq, law.periods)
    referee = _Referee(problem, trial, quadratic(z, law.S), accuracy, ceiling)
    history: History = []
    periods = 0
    with np.errstate(all="ignore"):
        while len(x):
            spent = np.zeros(len(x))
            for _ in range(_WINDOW):
                u = inputs_at(law, z)
                if record and len(history) < _RECORDED_PERIODS:
                    history.append((referee.rows, x, u))
                period = problem.advance(problem.wrap(x), u)
                x, z = period.x, deviation(period.x, law.x_eq, law.periods)
                spent += period.cost
            periods += _WINDOW * len(x)
            running = referee.review(spent, quadratic(z, law.S))
            x, z = x[running], z[running]
    return Runs(referee.cost, periods, referee.period, history)


class _Referee:
    """Ends runs, judging by the LQR cost-to-go (the tail) after each window of periods.

    Cost so far plus tail changes by the Bellman residual in each window. Residuals die out at least
    as fast as the slowest mode, which bounds the error of stopping early.
    """

    def __init__(
        self, problem: SampledProblem, trial: Trial, tail: Array, accuracy: float, ceiling: float
    ) -> None:
        count = len(tail)
        self.rows, self.cost = np.arange(count), np.full(count, np.inf)
        self._optimum, self._accuracy, self._ceiling = trial.optimal_cost, accuracy, ceiling
        self._slowest = float(abs(problem.lqr.eigenvalues).max())
        self._rounding = float(np.diag(problem.lqr.S) @ (1e-12 * problem.x_eq) ** 2)
        self.period, self._horizon = 0, trial.horizon
        self._next_check = max(2 * trial.horizon, 100)
        self._total, self._tail = np.zeros(count), tail.copy()
        self._peak, self._earlier_peak = tail.copy(), np.full(count, np.inf)
        self._was_quiet = np.zeros(count, dtype=bool)

    def review(self, spent: Array, tail: Array) -> Mask:
        """Take in one window of the runs in `rows`, and tell which go on."""
        rows = self.rows
        self.period += _WINDOW
        self._total[rows] += spent
        total = self._total[rows]
        quiet = self._is_quiet(spent, tail)
        # Twice in a row, so that a residual which merely changes sign does not count.
        settled = quiet & self._was_quiet[rows]
        self._was_quiet[rows], self._tail[rows] = quiet, tail
        self.cost[rows[settled]] = (total + tail)[settled]
        affordable = total <= self._ceiling * self._optimum[rows] + self._rounding
        running = ~settled & affordable & np.isfinite(tail) & self._is_approaching(tail)
        self.rows = rows[running]
        return np.asarray(running)

    def _is_quiet(self, spent: Array, tail: Array) -> Mask:
        total = self._total[self.rows]
        residual = abs(spent + tail - self._tail[self.rows])
        error = residual / (1 - self._slowest ** (2 * _WINDOW))
        optimum = self._optimum[self.rows]
        allowed = self._accuracy * total + 0.03 * abs(total + tail - optimum)
        # Of the optimum, since the total of a loop that hangs about grows without bound.
        share = _TAIL_SHARE + _SLOW_TAIL_SHARE * self._slow_remainder
        linear = (residual <= spent / 2) & (error <= allowed) & (tail <= share * optimum)
        return np.asarray(linear | (tail <= 1e-14 * optimum + self._rounding))

    @property
    def _slow_remainder(self) -> float:
        """The share of its cost that the slowest mode keeps, once the others have had time."""
        return self._slowest ** (2 * self.period) if self.period > self._horizon else 0.0

    def _is_approaching(self, tail: Array) -> Mask:
        """Over stretches of doubling length, the tail's peak must keep falling."""
        self._peak[self.rows] = np.maximum(self._peak[self.rows], tail)
        if self.period < self._next_check:
            return np.ones(len(tail), dtype=bool)
        shrinkage = max(self._slowest ** (self.period / 16), 0.9)
        falling = self._peak <= shrinkage * self._earlier_peak
        self._earlier_peak, self._peak = self._peak, np.zeros_like(self._peak)
        self._next_check *= 2
        return np.asarray(falling[self.rows] & (self.period < limits.MAX_HORIZON))
