"""Wrapping angles. `periods` has the period of each state that is an angle, else 0."""

import numpy as np

from optihold.base.arrays import Array


def wrap(x: Array, centre: Array, periods: Array) -> Array:
    """States, with each angle moved by whole periods to within half a period of `centre`."""
    return _subtract_turns(np.array(x, dtype=np.float64), x - centre, periods)


def deviation(x: Array, centre: Array, periods: Array) -> Array:
    """x - centre, with each angle brought within half a period of zero."""
    z = x - centre
    return _subtract_turns(z, z, periods)


def _subtract_turns(x: Array, z: Array, periods: Array) -> Array:
    """Take the whole turns in z off x, in place. Ties fall as in an exported law's wrap.c."""
    for i in periods.nonzero()[0].tolist():
        turns = z.T[i] / periods[i]
        if np.count_nonzero(beyond := abs(turns) > 0.5):
            x.T[i] -= periods[i] * np.where(beyond, np.trunc(turns + np.copysign(0.5, turns)), 0)
    return x
