"""A controller as a function of a state and a measurement, as python-control takes a system."""

import copy
import math
import warnings
import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array
from optihold.errors import InputError, OptiholdWarning
from optihold.runtime.control.controller import Controller


class ReplayedController:
    """Every call starts from a copy of the memory at its sample, so a trial leaves no trace.

    That memory is too large to be the state, which only names it: by the periods since the reset,
    and a fraction that is a checksum of all that was measured in them. Kept are the memories at the
    reset, at the latest sample, and after it.
    """

    def __init__(
        self, controller: Controller, told: Sequence[str], previous: ArrayLike | None
    ) -> None:
        self._told, self._first = told, copy.copy(controller)
        self._first.reset(previous)
        self._now, self._next, self._trial = (copy.copy(self._first) for _ in range(3))
        self._now_state = self._next_state = 0.0
        self._tried: tuple[float, bytes] | None = None
        self._u = np.empty(0)

    def output(self, t: float, state: Array, signals: Array, params: object) -> Array:
        signals = np.asarray(signals, np.float64)
        if (asked := (float(state[0]), signals.tobytes())) != self._tried:
            self._tried, count = None, len(signals) - len(self._told)
            self._trial.take_over(self._at(asked[0]))
            values = dict(zip(self._told, signals[count:].tolist(), strict=True))
            self._u, self._tried = self._trial.step_quietly(signals[:count], values or None), asked
        return self._u.copy()

    def update(self, t: float, state: Array, signals: Array, params: object) -> Array:
        self.output(t, state, signals, params)
        before = self._at(now := float(state[0]))
        if new := self._trial.status & ~before.status:
            warnings.warn(f"At t = {t:.6g}: {new.meaning}", OptiholdWarning, stacklevel=2)
        if before is self._next:
            self._now, self._next, self._now_state = self._next, self._now, now
        checksum = zlib.crc32(np.append(signals, now).tobytes())
        self._next.take_over(self._trial)
        self._next_state = math.floor(now) + 1 + checksum / 2**33
        return np.array([self._next_state])

    def _at(self, state: float) -> Controller:
        known = {self._next_state: self._next, self._now_state: self._now, 0.0: self._first}
        if state not in known:
            raise InputError(
                f"The controller has no memory for the state {state:.12g}. Its state counts the "
                "periods: start it at 0, or where its latest run ended. It cannot be linearised; "
                "use law_system or problem.lqr for that."
            )
        return known[state]
