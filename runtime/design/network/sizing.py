"""How much work a design may do, and how wide a network that work can train."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.descent import BATCH
from optihold.runtime.design.network.sampler import Optimum
from optihold.runtime.design.network.work import of_runs
from optihold.runtime.design.work import of_operations
from optihold.runtime.laws.families.network import DEPTH
from optihold.runtime.laws.families.regression import Shape

# The budget at effort=1 is the work of so many steps of descent with a network of at most this
# width, within these bounds. More comes nearer the optimum, and waits longer.
_DESCENT_STEPS, _BUDGETED_WIDTH, _BUDGETS = 1100, 96, (7.0, 36.0)
# The budget where solves need restarts. Most of it goes to solves, which are quick for their work.
_BUDGET_AT_JUMPS = 70.0
# Nor is it more than this for each argument: in few, imitation alone does most of the work.
_BUDGET_PER_ARGUMENT = 5.0
# A network has at most so many units in a layer, and so many more for each argument. Wider ones
# gain little, and take more flash.
_WIDTH, _WIDTH_PER_ARGUMENT = 16, 8
# It is narrow enough for so many steps of imitation: fewer leave a wider one half trained.
_IMITATION_STEPS = 3000
# Widths are multiples of this, which suits vector units, and at least twice it.
_WIDTH_STEP = 8
# A run lasts about this many times as long as an optimum is under way, and at least so long.
_RUN_LENGTH, _SHORTEST_RUN = 1.3, 12


@dataclass(frozen=True)
class Sizes:
    """What the pilots show of a problem. `length` is a usual run's, in periods."""

    case: Case
    arguments: int
    length: float

    @classmethod
    def of(cls, case: Case, pilots: Sequence[Optimum]) -> "Sizes":
        length = max(_RUN_LENGTH * float(np.median([it.under_way for it in pilots])), _SHORTEST_RUN)
        return cls(case, case.problem.start_size + len(case.extra), length)

    @property
    def widest(self) -> int:
        return _WIDTH + _WIDTH_PER_ARGUMENT * self.arguments

    def shape(self, width: int) -> Shape:
        weights = (DEPTH - 1) * width**2 + width * (self.arguments + self.case.problem.m + DEPTH)
        return Shape(weights, width, DEPTH)

    def descent_step(self, width: int) -> float:
        """The work of one."""
        shape, length = self.shape(width), self.length
        runs = of_runs(self.case, shape, 1.5 * length, BATCH * length, with_gradient=True)
        return runs + of_operations(shape.step_operations(0))

    def budget(self, needs_restarts: bool) -> float:
        """A problem whose solves need restarts has the most."""
        wanted = _DESCENT_STEPS * self.descent_step(min(self.widest, _BUDGETED_WIDTH))
        wanted = min(wanted, _BUDGET_PER_ARGUMENT * self.arguments)
        return _BUDGET_AT_JUMPS if needs_restarts else float(np.clip(wanted, *_BUDGETS))

    def width(self, imitating: float, needs_restarts: bool) -> int:
        """For a round with so much work for imitation. Jumps take a wider network."""
        width = 2 * _WIDTH_STEP
        while width < self.widest * (1 + needs_restarts):
            step = of_operations(self.shape(width + _WIDTH_STEP).step_operations())
            if _IMITATION_STEPS * step > imitating:
                break
            width += _WIDTH_STEP
        return width
