"""A control problem reduced to numbers and compiled kernels."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from optihold.base import angles
from optihold.base.arrays import Array
from optihold.runtime.kernels.kernels import Kernels


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ProblemData:
    """Minimise the sum of the periods' costs, from checked numbers.

    Attributes:
        weights: W of the running cost zᵀWz in deviations. With a `generated_cost`, which the
            kernels hold, it is that cost's quadratic part.
        angle_periods: the period of each state that is an angle, else 0.
        adaptive: whether solvers may raise `steps` for a start that needs it.
        describe: gives the plant and the cost as JSON-able data.
        rate_rounding, cost_rounding: the absolute errors of dx/dt and of a generated cost, near
            the equilibrium.
        find_kinks: gives the place, text and kind of each term that is not smooth, and whether it
            holds an input.
    """

    kernels: Kernels
    h: float
    steps: int
    intersample: bool
    x_eq: Array
    u_eq: Array
    weights: Array
    generated_cost: bool
    lower: Array
    upper: Array
    angle_periods: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    describe: Callable[[], dict[str, Any]]
    adaptive: bool = False
    rate_rounding: Array | float = 0.0
    cost_rounding: float = 0.0
    find_kinks: Callable[[], Iterable[tuple[str, str, str, bool]]] = tuple

    @property
    def n(self) -> int:
        return len(self.x_eq)

    @property
    def m(self) -> int:
        return len(self.u_eq)

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    @cached_property
    def periodic(self) -> bool:
        return bool(self.angle_periods.any())

    def wrap(self, x: Array) -> Array:
        """States with each angle moved to within half a period of the equilibrium."""
        return angles.wrap(x, self.x_eq, self.angle_periods) if self.periodic else x

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "periods" in state:  # Its name in release 0.1.0.
            state["angle_periods"] = state.pop("periods")
        # Dask hands over arrays that lie unaligned in its message buffers.
        for name, value in state.items():
            self.__dict__[name] = value.copy() if isinstance(value, np.ndarray) else value
