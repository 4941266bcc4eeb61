"""A problem's limits as numbers: every bound and constraint, each with one side."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from optihold.base.arrays import Array

# A limit counts as broken beyond this share of its size: solvers keep it only so well.
KEPT = 1e-6


class Limit(NamedTuple):
    """sign · (value − level) ≤ 0.

    Attributes:
        name: as the user would write it.
        kind: what the value is: a "state", a compiled "constraint", an "input" or its "rate".
        column: which one of that kind.
        price: of a unit of violation for a unit of time; infinite if the limit is hard.
        margin: by how much the equilibrium keeps it; zero if it lies on the limit.
        rounding: what rounding may add to the value near there.
        source: a constraint's exact expression, which tells one problem from another.
    """

    name: str
    kind: str
    column: int
    sign: float
    level: float
    margin: float
    rounding: float
    has_state: bool
    has_input: bool
    price: float = math.inf
    source: str = ""

    def scaled(self, factor: float) -> "Limit":
        return self._replace(level=factor * self.level, margin=factor * self.margin)

    def input_sides(self, inputs: Array, before: Array) -> Array:
        """The left side of a limit on an input or its rate, for rows of inputs and those before."""
        values = inputs - before if self.kind == "rate" else inputs
        return self.sign * (values[:, self.column] - self.level)

    @property
    def is_hard(self) -> bool:
        return math.isinf(self.price)

    @property
    def is_on_path(self) -> bool:
        """Whether it concerns the plant and the input in force, and not the computed inputs."""
        return self.kind in ("state", "constraint")


def limit_fields(
    limits: Sequence[Limit], n: int, rate_weight: Array, *, at_steps: bool, lag: float
) -> dict[str, Any]:
    """An oh_limits of optihold.h, for a plant of n states."""
    m = len(rate_weight)
    first = {"state": (0, 1), "constraint": (n, 1), "input": (-1, -1), "rate": (-1 - m, -1)}
    columns = {"function": [first[it.kind][0] + first[it.kind][1] * it.column for it in limits]}
    for name in ("sign", "level", "price", "has_state", "has_input", "margin", "rounding"):
        columns[name] = [getattr(limit, name) for limit in limits]
    return {name: np.array(column, dtype=np.float64) for name, column in columns.items()} | {
        "rate_weight": np.ascontiguousarray(rate_weight),
        "count": len(limits),
        "at_steps": at_steps,
        "rests_on_limit": any(limit.margin == 0 for limit in limits),
        "lag": lag,
    }
