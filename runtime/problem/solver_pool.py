"""A problem's compiled solvers, whose memory serves solve after solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from optihold import limits
from optihold.runtime.problem.regulator import Regulator

# A node's derivatives, policies and copies take at most this many bytes for each entry of a square.
_BYTES_AN_ENTRY = 32
# An idle solver that holds more memory is let go; a smaller one spares the next solve its pages.
_MOST_IDLE_BYTES = 2**28


class SolverPool:
    """Any number of threads may borrow from it."""

    def __init__(self, module: ModuleType, setup: Any, regulator: Regulator) -> None:
        self._module, self._setup, self._regulator = module, setup, regulator
        self._idle: list[Any] = []

    @property
    def horizon_limit(self) -> int:
        """The most periods whose derivatives and policies fit the limits."""
        of_a_node = _BYTES_AN_ENTRY * (len(self._regulator.scale) + 3) ** 2
        return min(limits.MAX_HORIZON, limits.MAX_HORIZON_BYTES // of_a_node)

    @contextmanager
    def borrow(self) -> Iterator[Any]:
        """One of the module's Solver objects."""
        try:
            solver = self._idle.pop()
        except IndexError:
            solver = self._module.Solver(self._setup, self._regulator.fields)
        yield solver
        if solver.bytes_held() <= _MOST_IDLE_BYTES:
            self._idle.append(solver)
