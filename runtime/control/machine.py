"""A compiled controller with its memory: the calls of online.h, on arrays that stay in place."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.limits import MAX_WORKSPACE_BYTES, check_limit

# The memory that is tried first. It doubles until the controller fits.
_FIRST_BYTES = 2**18
_WORD, _LINE = 8, 64


class Sizes(NamedTuple):
    n: int
    m: int
    measurements: int
    parameters: int
    horizon: int


class Report(NamedTuple):
    """What the last step worked from, and its plan as rows of (x, u)."""

    x: Array
    parameters: Array
    target: Array
    plan: Array
    iterations: int


class Machine:
    """Write `y` and `parameters`, call `step`, and read `u`."""

    def __init__(self, library: ctypes.CDLL, sizes: Sizes, precision: str) -> None:
        self._library, self._sizes = library, sizes
        self._real = np.dtype(np.float64 if precision == "double" else np.float32)
        self._reset = self._function("reset", 1, ctypes.c_size_t)
        self._step = self._function("step", 3, ctypes.c_int)
        self._report = self._function("report", 4, ctypes.c_int)
        self.y, self.parameters, self.u = (
            np.zeros(size, self._real) for size in (sizes.measurements, sizes.parameters, sizes.m)
        )
        self._hold(_FIRST_BYTES)
        while not (needed := self._reset(*self._block, None)):
            remedy = "Shorten the horizon, or take fewer steps."
            check_limit("The controller's bytes", 2 * self.bytes, MAX_WORKSPACE_BYTES, remedy)
            self._hold(2 * self.bytes)
        self._hold(needed)
        self.reset(None)

    def _function(self, name: str, pointers: int, result: type) -> Any:
        function = self._library[f"controller_oh_online_{name}"]
        function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_void_p] * pointers]
        function.restype = result
        return function

    def _hold(self, size: int) -> None:
        # The bytes that a controller asks for depend on where its block lies within a cache line.
        spare = np.zeros((size + _LINE) // _WORD, np.uint64)
        self._memory = spare[-spare.ctypes.data % _LINE // _WORD :][: size // _WORD]
        self._block = self._memory.ctypes.data, self.bytes
        self._arguments = *self._block, *(a.ctypes.data for a in (self.y, self.parameters, self.u))

    @property
    def bytes(self) -> int:
        return self._memory.nbytes

    def reset(self, previous: Array | None) -> None:
        given = None if previous is None else np.ascontiguousarray(previous, self._real)
        self._reset(*self._block, None if given is None else given.ctypes.data)

    def step(self) -> int:
        status: int = self._step(*self._arguments)
        return status

    def report(self) -> Report:
        n, m, _, parameters, horizon = self._sizes
        arrays = [
            np.empty(size, self._real) for size in (n, parameters, n + m, (horizon + 1, n + m))
        ]
        iterations = self._report(*self._block, *(array.ctypes.data for array in arrays))
        return Report._make([*(array.astype(np.float64) for array in arrays), iterations])

    def take_over(self, other: "Machine") -> None:
        """Go on from where another machine of the same build stands."""
        self._memory[:] = other._memory
