"""Deciding when a closed loop has settled, or never will."""

import math

import numpy as np

from optihold.runtime.arrays import Array
from optihold.runtime.continuous import summed_squares
from optihold.runtime.sampled import SampledProblem

# Shares of the cost so far: what may be left to the tail, and how wrong the tail may be.
_TAIL_SHARE = 1e-6
_TAIL_ERROR = 1e-9
# Periods in a row, so that merely passing through the equilibrium does not count.
_QUIET_PERIODS = 3
_NOISE_MARGIN = 10.0
_LEAST_NOISY_PERIODS = 20
_LEAST_PATIENCE = 1000
_LEAST_GAIN = 0.9


class Settling:
    """Watches the LQR cost-to-go along a run, period by period."""

    def __init__(self, problem: SampledProblem, noise: Array) -> None:
        self._x_eq, self._S = problem.x_eq, problem.lqr.S
        self._noisy = bool(noise.any())
        rounding = 1e-10 * (np.abs(problem.x_eq) + problem.periods)
        self._floor = float(np.diag(self._S) @ rounding**2)
        if self._noisy:
            self._floor += _NOISE_MARGIN * _noise_floor(problem, noise)
        slowest = float(np.max(np.abs(problem.lqr.eigenvalues)))
        self._next_review = max(_LEAST_PATIENCE, math.ceil(8 / (1 - slowest)))
        self._values: list[float] = []
        self._total = 0.0
        self._quiet = 0
        self._arrival = math.inf
        self._stalled = False

    @property
    def settled(self) -> bool:
        """Whether the state is now at rest, or under noise as near as the noise lets it be."""
        return self._quiet >= _QUIET_PERIODS

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to see. A noisy run stays as long as it took to come."""
        if self._noisy and len(self._values) < max(2 * self._arrival, _LEAST_NOISY_PERIODS):
            return self._stalled
        return self.settled or self._stalled

    def observe(self, before: Array, after: Array, cost: float) -> None:
        """Take in one period, from the wrapped state `before` to `after`."""
        left = self._value(after)
        self._values.append(left)
        self._total += cost
        # The Bellman residual per unit of cost tells how well the LQR tail fits this law.
        misfit = abs(cost + left - self._value(before))
        tail_is_right = self._noisy or misfit * left <= _TAIL_ERROR * self._total * cost
        at_rest = left <= self._floor or (left <= _TAIL_SHARE * self._total and tail_is_right)
        self._quiet = self._quiet + 1 if at_rest else 0
        if self.settled:
            self._arrival = min(self._arrival, len(self._values))
        elif len(self._values) >= self._next_review:
            self._review()

    def _value(self, x: Array) -> float:
        deviation = x - self._x_eq
        return float(deviation @ self._S @ deviation)

    def _review(self) -> None:
        """Give up on a run whose last half came no nearer than the quarter before it."""
        count = len(self._values)
        earlier, later = self._values[count // 4 : count // 2], self._values[count // 2 :]
        self._stalled = max(later) > _LEAST_GAIN * max(earlier)
        self._next_review = 2 * count


def _noise_floor(problem: SampledProblem, noise: Array) -> float:
    """The mean cost-to-go at which measurement noise keeps the LQR loop."""
    lqr = problem.lqr
    covariance = summed_squares(problem, lqr.B @ lqr.K * noise)
    return float(np.sum(lqr.S * covariance))
