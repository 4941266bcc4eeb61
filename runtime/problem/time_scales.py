"""The closed loop's own time scales, in periods. Horizons and budgets are set in them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array

# Modes this many times slower than all others are priced and not waited for. A smaller gap would
# end solutions sooner, but before motion that a user expects to see.
_GAP = 300.0
# Any mode takes this many periods as far as the gap goes, since a horizon is never shorter.
_QUICKEST = 4.0
# A time constant of more periods than this cannot be waited for in the memory of a desktop.
_LONGEST_WAIT = 1e5
# A mode that turns through more radians in a time constant counts as oscillating.
_OSCILLATING = 3.0
# A coarse period is at most these shares of the main and of the median time constant, and this many
# radians or e-folds of what the plant does unchecked. Shorter ones are surer, and slower.
_OF_MAIN, _OF_MEDIAN, _OF_OPEN_LOOP = 1 / 16, 1 / 2, 1 / 4

# A first coarse period spans at least this many: fewer save less than the extra solve costs.
_LEAST_HOLD = 16
# Should it fail, a second is this many times shorter: a surer one, against a dearer failure.
_SECOND_LEVEL = 8


class TimeScales(NamedTuple):
    """Time constants in periods, of at least 1.

    Attributes:
        main: the longest among the modes that a solution follows until they have died.
        slowest: the longest of all. If it is longer than `main`, there are slow modes.
        awaited: the longest that a solution can follow if it must.
        slow_modes_oscillate: whether any slow mode does.
        longest_hold: for how many periods an input may be held with little loss.
    """

    main: float
    slowest: float
    awaited: float
    slow_modes_oscillate: bool
    longest_hold: float

    @property
    def coarse_holds(self) -> list[int]:
        """Under fast sampling: the periods that each coarse level spans, in the order to try."""
        hold = int(self.longest_hold)
        return [hold, hold // _SECOND_LEVEL] if hold >= _LEAST_HOLD else []


def time_scales(
    closed_loop: NDArray[np.complex128], open_loop: NDArray[np.complex128]
) -> TimeScales:
    """From the sampled closed loop's eigenvalues, and h times the continuous plant's."""
    with np.errstate(divide="ignore"):
        exponents = np.log(closed_loop.astype(np.complex128))
    exponents = exponents[np.argsort(exponents.real)]
    times = np.maximum(-1 / exponents.real, 1)
    growth = open_loop.real[open_loop.real > 0]
    count = _count_main_modes(times, growth)
    main = float(times[count - 1]) if count else 1.0
    lively = np.abs(open_loop[np.abs(open_loop.imag) >= -open_loop.real])
    holds = [_OF_MAIN * main, _OF_MEDIAN * times[count // 2], *(_OF_OPEN_LOOP / lively[lively > 0])]
    return TimeScales(
        main=main,
        slowest=float(times[-1]),
        awaited=float(times[times <= _LONGEST_WAIT].max(initial=main)),
        slow_modes_oscillate=bool(np.any(np.abs(exponents.imag * times)[count:] > _OSCILLATING)),
        longest_hold=float(min(holds)),
    )


def _count_main_modes(times: Array, growth: Array) -> int:
    """How many of the ascending `times` come before the slow modes.

    Past a gap, modes are slow if they are too slow to wait for. Otherwise they must be the lesser
    part of the plant, and no instability may unfold at their pace: else they are the plant's main
    motion, and what comes before the gap is a fast actuator.
    """
    for count in range(1, len(times)):
        before = max(times[count - 1], _QUICKEST)
        if times[count] < _GAP * before:
            continue
        middle = np.sqrt(before * times[count])
        is_unstable = np.any((growth * middle < 1) & (growth * times[-1] * _GAP**0.5 > 1))
        if times[count] > _LONGEST_WAIT or (2 * count >= len(times) and not is_unstable):
            return count
    return len(times)
