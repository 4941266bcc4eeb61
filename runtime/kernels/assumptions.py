"""What SymPy was told about the plant's symbols, and whether numbers keep to it.

SymPy simplifies by assumptions as an equation is written, so the compiled plant is the intended
one only where they hold, and what was dropped cannot be recovered.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array

# Computed values may stray past an edge by this share of the largest number beside them.
ROUNDING = 64 * float(np.finfo(np.float64).eps)


def _off_multiple(values: Array, step: int) -> Array:
    with np.errstate(invalid="ignore"):
        return np.abs(values - step * np.round(values / step))


# How far a value is from the closure of each range.
_DISTANCE: dict[str, Callable[[Array], Array]] = {
    "positive": np.negative,
    "nonnegative": np.negative,
    "negative": np.positive,
    "nonpositive": np.positive,
    "zero": np.abs,
    "not real": np.abs,
    "an integer": lambda v: _off_multiple(v, 1),
    "even": lambda v: _off_multiple(v, 2),
    "odd": lambda v: _off_multiple(v - 1, 2),
}
# The edges that open ranges leave out. A parameter is exact, but a trajectory may rest on one.
_ON_EDGE: dict[str, Callable[[float], bool]] = {
    **dict.fromkeys(("positive", "negative", "nonzero", "not real"), lambda v: v == 0),
    "not an integer": float.is_integer,
}


class Assumption(NamedTuple):
    """A fact, such as "positive", about the variable in a column of its group."""

    name: str
    column: int
    fact: str

    @property
    def claim(self) -> str:
        return f"{self.name} is {self.fact}"


class Assumptions(NamedTuple):
    """Those on the states, the inputs and the parameters."""

    states: tuple[Assumption, ...] = ()
    inputs: tuple[Assumption, ...] = ()
    parameters: tuple[Assumption, ...] = ()

    @property
    def on_trajectories(self) -> list[str]:
        """The claims that states and inputs can break."""
        return [a.claim for a in (*self.states, *self.inputs) if a.fact in _DISTANCE]

    def parameter_warnings(self, values: Array) -> tuple[str, ...]:
        return tuple(
            warning(a.claim, f"its value is {value:g}")
            for a in self.parameters
            if _excludes(a.fact, value := float(values[a.column]))
        )


def broken(
    assumptions: Iterable[Assumption], rows: Array, slack: Callable[[Assumption], Array | float]
) -> set[str]:
    """The claims that some row breaks by more than the slack, which is rarely needed."""
    claims = set()
    for a in (a for a in assumptions if a.fact in _DISTANCE):
        distance = _DISTANCE[a.fact](rows[..., a.column])
        if np.count_nonzero(distance > 0) and np.count_nonzero(distance > slack(a)):
            claims.add(a.claim)
    return claims


def warning(claim: str, finding: str) -> str:
    return (
        f"SymPy was told that {claim}, but {finding}. SymPy simplifies by such assumptions, "
        "dropping an Abs for example, so the result may not be that of the equations as written. "
        "Declare the symbol without that assumption."
    )


def _excludes(fact: str, value: float) -> bool:
    outside = fact in _DISTANCE and _DISTANCE[fact](np.array(value)) > 0
    return bool(outside or (fact in _ON_EDGE and _ON_EDGE[fact](value)))
