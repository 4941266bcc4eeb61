"""What a problem asks beyond its cost: bounds, constraints, rates and a delay, all checked."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array, as_real
from optihold.codegen.generator import SolverVariant
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import pack, unpack
from optihold.errors import InputError
from optihold.limits import MAX_DELAY_PERIODS, check_limit
from optihold.posing.constraints import Constraint, as_list, read_constraints
from optihold.posing.limits import Bounds, expressions_of, make_limits
from optihold.runtime.kernels.weights import as_bounds, as_weight
from optihold.runtime.problem.data import split_delay
from optihold.runtime.problem.limits import Limit

GivenBounds = tuple[Any, Any] | None  # Each side is None, a number, or one of those for each.
_POINTS = ("steps", "samples")


@dataclass(frozen=True, eq=False)
class Restrictions:
    """`written` holds the constraints as the user gave them, and `limits` everything as numbers."""

    input_bounds: Bounds
    state_bounds: Bounds
    rate_bounds: Bounds
    written: tuple[Any, ...]
    constraints: tuple[Constraint, ...]
    constraints_at: str
    rate_weight: Array | None
    delay: float
    limits: tuple[Limit, ...]

    def variant(self, h: float) -> SolverVariant:
        has_rates = self.rate_weight is not None or bool(np.isfinite(self.rate_bounds).any())
        return SolverVariant(bool(self.limits), has_rates or split_delay(self.delay, h)[1] > 0)

    @property
    def expressions(self) -> tuple[Any, ...]:
        return expressions_of(self.constraints)

    @property
    def arguments(self) -> dict[str, Any]:
        """What would give them again."""
        return {
            "input_bounds": copied(self.input_bounds),
            "state_bounds": copied(self.state_bounds),
            "rate_bounds": copied(self.rate_bounds),
            "constraints": self.written or None,
            "constraints_at": self.constraints_at,
            "rate_weight": self.rate_weight,
            "delay": self.delay,
        }

    def __getstate__(self) -> dict[str, Any]:
        """The compiled expressions travel as written, where SymPy would simplify them anew."""
        bare = tuple(it._replace(expression=None) for it in self.constraints)
        return vars(self) | {
            "constraints": (bare, pack([it.expression for it in self.constraints]))
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        bare, packed = state["constraints"]
        whole = (it._replace(expression=e) for it, e in zip(bare, unpack(*packed), strict=True))
        vars(self).update(state | {"constraints": tuple(whole)})


def copied(bounds: Bounds) -> Bounds | None:
    """Bounds for the user to keep, or None if there are none."""
    return (bounds[0].copy(), bounds[1].copy()) if np.isfinite(bounds).any() else None


def read_restrictions(
    plant: Plant,
    h: float,
    *,
    input_bounds: GivenBounds = None,
    state_bounds: GivenBounds = None,
    rate_bounds: GivenBounds = None,
    constraints: Any = None,
    constraints_at: str = "steps",
    rate_weight: ArrayLike | None = None,
    delay: float = 0.0,
) -> Restrictions:
    if not isinstance(constraints_at, str) or constraints_at not in _POINTS:
        raise InputError(f'constraints_at must be "steps" or "samples"; got {constraints_at!r}.')
    bounds = (
        as_bounds(input_bounds, plant.input_names, "input_bounds"),
        as_bounds(state_bounds, plant.state_names, "state_bounds"),
        as_bounds(
            rate_bounds, tuple(f"the change of {u}" for u in plant.input_names), "rate_bounds"
        ),
    )
    written = as_list(constraints)
    read = tuple(read_constraints(plant, written))
    W = None if rate_weight is None else as_weight(rate_weight, plant.m, "rate_weight")
    return Restrictions(
        *bounds,
        written,
        read,
        constraints_at,
        W if W is not None and W.any() else None,
        _as_delay(delay, h),
        make_limits(plant, *bounds, read),
    )


def _as_delay(delay: Any, h: float) -> float:
    given = (
        np.array(math.nan)
        if isinstance(delay, bool | str)
        else as_real(0 if delay is None else delay, "delay")
    )
    if given.ndim or not given >= 0:
        raise InputError(f"delay must be one time for all inputs, and not negative; got {delay!r}.")
    remedy = "A delay is a time, in the unit of h. The limit is optihold.limits.MAX_DELAY_PERIODS."
    check_limit("The delay in periods", math.ceil(min(given / h, 1e18)), MAX_DELAY_PERIODS, remedy)
    return float(given)
