"""Stages that carry a solution on until nothing is left of it.

A solve stops where LQR is right for the problem as it stands. It need not be right there for the
neighbouring problems, and its S changes with them. Far enough out, neither matters.
"""

import math

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.problem.riccati import LQR

# Time constants that a tail lasts. What is left after them enters the derivatives squared.
_TIME_CONSTANTS = 14
# A dying mode lets stages grow e-fold in this many of its time constants: accuracy against stages.
_RELEASE = 8
# A tail is cut off here, and the error of that is reported: accuracy against memory.
MOST_STAGES = 200_000


def _modes(lqr: LQR) -> tuple[Array, Array]:
    """How fast each mode decays, up to one e-fold a period, and how much it changes in a period."""
    return -np.log(np.abs(lqr.eigenvalues).clip(1 / math.e)), np.abs(lqr.eigenvalues - 1)


def tail_periods(lqr: LQR) -> int:
    return math.ceil(_TIME_CONSTANTS / float(_modes(lqr)[0].min())) + len(lqr.A)


def graded_lengths(lqr: LQR, growth: float, stretch: float) -> Array:
    """Stages' lengths in periods, for a loop `stretch` times slower than LQR.

    Each is `growth` times the time gone by or the time scale of the liveliest mode left, so the
    midpoint rule's error is of second order in `growth`.
    """
    (decays, changes), last = _modes(lqr), stretch * tail_periods(lqr)
    lengths: list[float] = []
    time = 0.0
    while time < last and len(lengths) < MOST_STAGES:
        pace = (changes * np.exp(-time * decays / (_RELEASE * stretch))).max()
        lengths.append(math.hypot(1, growth * min(time, 1 / pace)))
        time += lengths[-1]
    return np.array(lengths)


def linear_tail(lqr: LQR, start: Array, lengths: Array) -> tuple[Array, Array]:
    """The LQR loop on those stages, in deviations: their points, and the states at their ends."""
    identity = np.eye(len(start))
    change = lqr.A - identity - lqr.B @ lqr.K
    means, ends = np.empty((2, len(lengths), len(start)))
    for k, length in enumerate(lengths):
        means[k] = (
            start if length == 1 else np.linalg.solve(identity - (length - 1) / 2 * change, start)
        )
        ends[k] = start = start + length * change @ means[k]
    return np.hstack([means, -means @ lqr.K.T]), ends
