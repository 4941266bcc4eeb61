"""Convex quadratic constraints on the inputs alone, such as a limit on a voltage's magnitude.

An optimum rides such a limit, and no fit follows it closely enough. So a network's input is moved
back onto it, much as it is clipped to a bound.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from optihold.base.arrays import Array, as_count
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.laws.json_values import Data, read_array

# Newton steps on each constraint. Each at least halves the distance; more bring back wilder inputs.
_SWEEPS = 24
# Python stops early once every side is below this share of its room, which is mere rounding.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class InputSet:
    """The deviations v of the input with slope · v + vᵀ curvature v ≤ room, for c constraints.

    A step onto one follows its gradient times its row of `metric`. The shapes are (c,), (c, m),
    (c, m, m) and (c, m).
    """

    room: Array
    slope: Array
    curvature: Array
    metric: Array

    def side(self, which: int, v: Array) -> tuple[Array, Array]:
        """One constraint's excess over its room at rows v, and its gradient there."""
        bent = v @ self.curvature[which]
        mean = self.slope[which] + bent
        return _dot(mean, v) - self.room[which], mean + bent

    def shift(self, v: Array) -> Array:
        """What brings each row into the set: exactly zero for one that is inside."""
        moved, rows = v.copy(), np.arange(len(v))
        for _ in range(_SWEEPS):
            part, is_out = moved[rows], np.zeros(len(rows), bool)
            for which, room in enumerate(self.room):
                side, gradient = self.side(which, part)
                if (beyond := side > _ROUNDING * room).any():
                    way = self.metric[which] * gradient
                    part -= way * (beyond * side / (_dot(way, gradient) + 1e-300))[:, None]
                    is_out |= beyond
            moved[rows] = part
            if not len(rows := rows[is_out]):
                break
        return moved - v

    @classmethod
    def decode(cls, stored: Data, m: int) -> Self:
        count = as_count(len(stored["room"]), "the number of constraints on the inputs")
        room, metric = read_array(stored, "room", count), read_array(stored, "metric", count, m)
        if min(room.min(), metric.min()) <= 0:
            raise ValueError("room or metric holds a number that is not positive")
        slope = read_array(stored, "slope", count, m)
        return cls(room, slope, read_array(stored, "curvature", count, m, m), metric)

    def c_source(self, printer: Printer, gain: Array) -> list[str]:
        """Tables, and ${name}_keep_inside(y, u). LQR's input is −gain @ y."""
        template = Path(__file__).with_name("input_set.c")
        code = printer.fill(template, count=len(self.room), sweeps=_SWEEPS)
        tables = {f"set_{key}": array for key, array in (vars(self) | {"gain": gain}).items()}
        return [*printer.tables(**tables), code]


def _dot(one: Array, other: Array) -> Array:
    return np.asarray(np.einsum("ki,ki->k", one, other))
