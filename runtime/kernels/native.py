"""Calling a plant's compiled module: the Python side of codegen/csrc/optihold.h."""

import math
from enum import IntEnum
from types import ModuleType
from typing import Any

import numpy as np

from optihold.base.arrays import Array
from optihold.limits import MAX_STEPS, MAX_WORKSPACE_BYTES, check_limit
from optihold.runtime.kernels.threads import share_rows, thread_count

# A chunk touches about this much of the tape: about a millisecond of work.
_TAPE_BYTES_A_CHUNK = 2**25


class CostKind(IntEnum):
    NONE = 0
    QUADRATIC = 1
    GENERATED = 2


class Output(IntEnum):
    NEXT = 0
    COST = 1
    GRID = 2
    DX = 3
    DU = 4
    GRADIENT = 5
    GAUSS_NEWTON = 6
    CURVATURE = 7
    TENSOR = 8


def most_steps(module: ModuleType) -> int:
    """The largest RK4 count whose workspace is within the limits."""
    return min(MAX_STEPS, MAX_WORKSPACE_BYTES // int(module.TAPE_BYTES))


class Period:
    """One sampling period of a plant, with everything but the points fixed."""

    def __init__(
        self,
        module: ModuleType,
        h: float,
        steps: int,
        parameters: Array,
        cost: CostKind = CostKind.NONE,
        *,
        intersample: bool = False,
        centre: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        check_limit("steps", steps, most_steps(module), "Shorten h, or remove the stiffest mode.")
        self.setup: Any = module.Setup(h, steps, parameters, cost, intersample, centre, weights)
        n, m = module.STATES, module.INPUTS
        square = (n + m, n + m)
        self._shapes = [(n,), (2,), (steps + 1, n), (n, n), (n, m), (n + m,), square, square]
        self._shapes.append((n, *square))
        self._widths = [math.prod(shape) for shape in self._shapes]
        self._chunk = 4 * max(1, _TAPE_BYTES_A_CHUNK // (4 * steps * module.TAPE_BYTES))

    def evaluate(
        self,
        x: Array,
        u: Array,
        p: Array | None,
        wanted: tuple[Output, ...],
        workers: int | None = 1,
    ) -> tuple[list[Array], bool]:
        """The wanted outputs for rows of x, u and p, and whether everything is surely finite."""
        count, widths = len(x), self._widths
        # One block: the allocator then reuses its pages, where it would return separate ones.
        block, first = np.empty(count * sum([widths[kind] for kind in wanted])), 0
        found = []
        slots: list[Array | None] = [None] * len(widths)
        for kind in wanted:
            end = first + count * widths[kind]
            slots[kind] = part = block[first:end].reshape(count, *self._shapes[kind])
            found.append(part)
            first = end
        if count <= self._chunk:
            return found, self.setup.evaluate(count, x, u, p, slots)

        verdicts = []

        def task(rows: slice, _: object) -> None:
            parts = [None if array is None else array[rows] for array in (x, u, p, *slots)]
            verdicts.append(self.setup.evaluate(rows.stop - rows.start, *parts[:3], parts[3:]))

        share_rows(task, count, self._chunk, thread_count(workers))
        return found, all(verdicts)
