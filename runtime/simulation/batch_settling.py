"""Deciding when each of many closed loops has given its cost, or is not going to.

`settling.py` follows one run until it rests. Here the optimal costs are known, and only a cost is
wanted, so a run may end much sooner.
"""

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.laws.regions import Mask
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.settling import bellman_residual

Rows = NDArray[np.intp]

# Larger values of the next four end runs sooner, with rougher costs.
# The share of the cost that may be left to the tail: at first, and once only slow modes remain.
_TAIL_SHARE, _SLOW_TAIL_SHARE = 1e-5, 0.05
# The share of its excess over the optimum by which a cost may be wrong.
_EXCESS_ERROR = 0.03
# A tail below this share of the optimum is rounding.
_NEGLIGIBLE_TAIL = 1e-14
# A change below this share of the equilibrium is lost to rounding, and the loop stalls there.
_STALL = 1e-12
# A loop that has behaved as the linear one for this many windows may leave any share to the tail.
# Fewer end slow loops sooner, and may miss a late departure.
_LINEAR_WINDOWS = 200
# Progress is first checked after so many optimal horizons, and at least so many periods. Earlier
# checks spend less on loops that never converge, and may fail slow ones that do.
_FIRST_CHECK, _LEAST_FIRST_CHECK = 2.0, 100
# Between checks the tail's peak must fall as the slowest mode does in this share of the run, or
# to this share of itself. Asking for more has the same trade.
_DECAY_SHARE, _ENOUGH_SHRINKAGE = 1 / 16, 0.9


def tail_rounding(problem: SampledProblem) -> float:
    """An LQR cost-to-go that is no more than rounding."""
    stall = np.diag(problem.lqr.S) @ (_STALL * problem.stage_centre[: problem.stage_states]) ** 2
    return float(problem.n * problem.local.rounding_size**2 + stall)


def progress_checks(problem: SampledProblem, horizon: int) -> tuple[float, float]:
    """The period of a run's first check, and the share to which its tail must fall by the next."""
    first = max(_FIRST_CHECK * horizon, _LEAST_FIRST_CHECK)
    decay = float(abs(problem.lqr.eigenvalues).max()) ** (_DECAY_SHARE * first)
    return float(first), max(decay, _ENOUGH_SHRINKAGE)


class BatchSettling:
    """Ends runs, judging by the LQR cost-to-go (the tail) after each window of periods.

    Cost so far plus tail changes by the Bellman residual in each window. Residuals die out at least
    as fast as the slowest mode, which bounds the error of stopping early.
    """

    def __init__(
        self,
        problem: SampledProblem,
        optimum: Array,
        horizon: int,
        tail: Array,
        accuracy: float,
        ceiling: float,
    ) -> None:
        count = len(tail)
        self.cost = np.full(count, np.inf)
        self._optimum, self._accuracy, self._ceiling = optimum, accuracy, ceiling
        self._slowest = float(abs(problem.lqr.eigenvalues).max())
        self._rounding = tail_rounding(problem)
        self._period, self._horizon = np.zeros(count), horizon
        self._next_check = np.full(count, progress_checks(problem, horizon)[0])
        self._total, self._tail = np.zeros(count), tail.copy()
        self._peak, self._earlier_peak = tail.copy(), np.full(count, np.inf)
        self._had_converged, self._linear_windows = np.zeros(count, dtype=bool), np.zeros(count)

    @property
    def estimate(self) -> Array:
        """Each run's cost so far, plus its tail."""
        return self._total + self._tail

    def observe(self, rows: Rows, period: Array, spent: Array, tail: Array) -> Mask:
        """Take in runs that have come to `period` at a cost of `spent`, and tell which go on."""
        self._total[rows] += spent
        total = self._total[rows]
        converged = self._has_converged(rows, period, spent, tail)
        # Twice in a row, so that a residual which merely changes sign does not count.
        settled = converged & self._had_converged[rows]
        self._had_converged[rows], self._tail[rows], self._period[rows] = converged, tail, period
        self.cost[rows[settled]] = (total + tail)[settled]
        affordable = total <= self._ceiling * self._optimum[rows] + self._rounding
        return np.asarray(~settled & affordable & np.isfinite(tail) & self._is_approaching(rows))

    def _has_converged(self, rows: Rows, period: Array, spent: Array, tail: Array) -> Mask:
        total, optimum = self._total[rows], self._optimum[rows]
        residual = bellman_residual(spent, self._tail[rows], tail)
        error = residual / (1 - self._slowest ** (2 * (period - self._period[rows])))
        allowed = self._accuracy * total + _EXCESS_ERROR * abs(total + tail - optimum)
        # The share of its cost that the slowest mode keeps, once the others have had time.
        remainder = np.where(period > self._horizon, self._slowest ** (2 * period), 0)
        # Of the optimum, since the total of a loop that stays away grows without bound.
        small = tail <= (_TAIL_SHARE + _SLOW_TAIL_SHARE * remainder) * optimum
        linear = (residual <= spent / 2) & (error <= allowed + self._accuracy * tail)
        self._linear_windows[rows] = streak = (self._linear_windows[rows] + 1) * linear
        lasting = (streak > _LINEAR_WINDOWS) & (period > self._horizon)
        at_rest = tail <= _NEGLIGIBLE_TAIL * optimum + self._rounding
        return np.asarray(linear & (small | lasting) | at_rest)

    def _is_approaching(self, rows: Rows) -> Mask:
        """Over stretches of doubling length, the tail's peak must keep falling."""
        self._peak[rows] = np.maximum(self._peak[rows], self._tail[rows])
        falling = self._period[rows] < self._next_check[rows]
        if not falling.all():
            due = rows[~falling]
            decay = self._slowest ** (_DECAY_SHARE * self._next_check[due])
            shrinkage = np.maximum(decay, _ENOUGH_SHRINKAGE)
            falling[~falling] = self._peak[due] <= shrinkage * self._earlier_peak[due]
            self._earlier_peak[due], self._peak[due] = self._peak[due], 0
            self._next_check[due] = 2 * self._period[due]
        return np.asarray(falling)
