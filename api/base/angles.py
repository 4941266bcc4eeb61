"""Wrapping angles. `angle_periods` has the period of each state that is an angle, else 0."""

import numpy as np

from optihold.base.arrays import Array


def wrap(x: Array, centre: Array, angle_periods: Array) -> Array:
    """States, with each angle moved by whole periods to within half a period of `centre`."""
    return _subtract_turns(np.array(x, dtype=np.float64), x - centre, angle_periods)


def deviation(x: Array, centre: Array, angle_periods: Array) -> Array:
    """x - centre, with each angle brought within half a period of zero."""
    dx = x - centre
    return _subtract_turns(dx, dx, angle_periods)


def _subtract_turns(x: Array, dx: Array, angle_periods: Array) -> Array:
    """Take the whole turns in dx off x, in place. Ties fall as in an exported law's wrap.c."""
    for i in angle_periods.nonzero()[0].tolist():
        turns = dx.T[i] / angle_periods[i]
        if np.count_nonzero(beyond := abs(turns) > 0.5):
            whole = np.trunc(turns + np.copysign(0.5, turns))
            x.T[i] -= angle_periods[i] * np.where(beyond, whole, 0)
    return x
