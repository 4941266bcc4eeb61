"""A problem's compiled solvers, whose memory serves solve after solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from optihold import limits
from optihold.runtime.problem.regulator import Regulator

# A node's derivatives, policies and copies take at most this many bytes for each entry of a square.
_BYTES_AN_ENTRY = 32
# An inequality has this many numbers beside its slope.
_INEQUALITY_NUMBERS = 16
# An idle solver that holds more memory is let go; a smaller one spares the next solve its pages.
_MOST_IDLE_BYTES = 2**28


class SolverPool:
    """Any number of threads may borrow from it."""

    def __init__(
        self,
        module: ModuleType,
        setup: Any,
        regulator: Regulator,
        limit_fields: dict[str, Any],
        inequalities: int,
    ) -> None:
        self._limits, self._inequalities = limit_fields, inequalities
        self._module, self._setup, self._regulator = module, setup, regulator
        self._idle: list[Any] = []

    @property
    def horizon_limit(self) -> int:
        """The most periods whose derivatives and policies fit the limits."""
        size = len(self._regulator.scale) + 3
        of_a_node = _BYTES_AN_ENTRY * (
            size**2 + self._inequalities * (size + _INEQUALITY_NUMBERS) // 4
        )
        return min(limits.MAX_HORIZON, limits.MAX_HORIZON_BYTES // of_a_node)

    @contextmanager
    def borrow(self) -> Iterator[Any]:
        """One of the module's Solver objects."""
        try:
            solver = self._idle.pop()
        except IndexError:
            solver = self._module.Solver(self._setup, self._regulator.fields, self._limits)
        yield solver
        if solver.bytes_held() <= _MOST_IDLE_BYTES:
            self._idle.append(solver)
