"""A control problem reduced to numbers and compiled kernels."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np

from optihold.base import angles
from optihold.base.arrays import Array
from optihold.runtime.kernels.kernels import Kernels
from optihold.runtime.problem.limits import Limit, limit_fields

# A delay this near to whole periods, relative to one, is that many: 0.3 / 0.1 is not 3.
_WHOLE = 1e-9


def split_delay(delay: float, h: float) -> tuple[int, float]:
    """Its whole periods, and the lag that is left."""
    whole = math.floor(delay / h + _WHOLE)
    return whole, delay - whole * h if delay / h - whole > _WHOLE else 0.0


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
        limits: every bound and constraint, input bounds included; none if there are only those,
            with the equilibrium strictly inside them.
        limits_at_steps: whether they hold at every integrator step, or only at the samples.
        graded_below, fastest_rate: an implicit method divides the first of any shorter steps, down
            to a mode at least that fast. See radau.h.
        rebuild: gives the kernels with another integrator, if the user left that choice open.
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
    limits: tuple[Limit, ...] = ()
    limits_at_steps: bool = True
    rate_weight: Array | None = None
    delay: float = 0.0
    graded_below: float = 0.0
    fastest_rate: float = 0.0
    rebuild: Callable[[str], Kernels] | None = None

    @property
    def n(self) -> int:
        return len(self.x_eq)

    @property
    def m(self) -> int:
        return len(self.u_eq)

    @property
    def integrator(self) -> str:
        return self.kernels.integrator.name

    @property
    def discrete(self) -> bool:
        return self.kernels.discrete

    @property
    def may_change_integrator(self) -> bool:
        return self.adaptive and self.rebuild is not None

    @property
    def limits_states_at_steps(self) -> bool:
        return self.limits_at_steps and any(limit.has_state for limit in self.limits)

    @cached_property
    def constants(self) -> Array:
        """The parameters and hints of its periods."""
        return self.with_grading(self.kernels.constants())

    def with_grading(self, values: Array) -> Array:
        """Kernels' constants, changed in place to end with this problem's hints for radau.h."""
        if self.kernels.integrator.implicit:
            values[-2:] = max(values[-2], self.fastest_rate), self.graded_below
        return values

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    @cached_property
    def periodic(self) -> bool:
        return bool(self.angle_periods.any())

    @cached_property
    def whole_delay(self) -> int:
        return split_delay(self.delay, self.h)[0]

    @cached_property
    def lag(self) -> float:
        """The time for which each period keeps the input of the one before."""
        return split_delay(self.delay, self.h)[1]

    @cached_property
    def stage_states(self) -> int:
        """The solver's states: the plant's, and then the last input if it remembers that."""
        return int(self.kernels.module.STAGE_STATES)

    @cached_property
    def remembers_input(self) -> bool:
        return self.stage_states > self.n

    @cached_property
    def stage_centre(self) -> Array:
        """The equilibrium as a stage's states and input."""
        return np.concatenate([self.x_eq, *[self.u_eq] * (1 + self.remembers_input)])

    @cached_property
    def memory(self) -> int:
        """How many earlier inputs a start needs."""
        return max(self.whole_delay + (self.lag > 0), int(self.remembers_input))

    @cached_property
    def is_plain(self) -> bool:
        """Whether there are no limits but input bounds, no rates and no delay."""
        return not (self.limits or self.memory)

    @property
    def start_size(self) -> int:
        """The length of a start: a state, and then the earlier inputs."""
        return self.n + self.memory * self.m

    @cached_property
    def limit_fields(self) -> dict[str, Any]:
        W = np.zeros((self.m, self.m)) if self.rate_weight is None else self.rate_weight
        at_steps = self.limits_at_steps and not self.discrete
        return limit_fields(self.limits, self.n, W, at_steps=at_steps, lag=self.lag)

    def algebraic_states(self, x: Array, inputs: Array) -> Array | None:
        """A DAE's at consecutive samples, each under the input then in force.

        `inputs` has the earlier ones and then those computed. The last stays in force at the end.
        """
        if not self.kernels.algebraic.names:
            return None
        first = self.memory - self.whole_delay - (self.lag > 0)
        inputs = inputs if len(inputs) else self.u_eq[None]
        in_force = inputs[np.minimum(first + np.arange(len(x)), len(inputs) - 1)]
        return self.kernels.algebraic_states(self.wrap(x), in_force)

    def without_limits_or_rates(self) -> Self:
        return dataclasses.replace(self, limits=(), rate_weight=None)

    def wrap(self, x: Array) -> Array:
        """States or starts with each angle moved to within half a period of the equilibrium.

        If a state bound rules that turn out, the next one toward the bound's inside is taken.
        """
        if not self.periodic:
            return x
        if self.is_plain:
            return angles.wrap(x, self.x_eq, self.angle_periods)
        states = angles.wrap(x[..., : self.n], self.x_eq, self.angle_periods)
        lower, upper = self.state_bounds
        turned = states + self.angle_periods * ((states < lower) * 1.0 - (states > upper))
        states = np.where((lower <= turned) & (turned <= upper), turned, states)
        return np.concatenate([states, x[..., self.n :]], axis=-1)

    @cached_property
    def state_bounds(self) -> tuple[Array, Array]:
        return self._bounds("state", self.n)

    @cached_property
    def rate_bounds(self) -> tuple[Array, Array]:
        return self._bounds("rate", self.m)

    def _bounds(self, kind: str, size: int) -> tuple[Array, Array]:
        bounds = np.full(size, -np.inf), np.full(size, np.inf)
        for limit in (limit for limit in self.limits if limit.kind == kind):
            bounds[limit.sign > 0][limit.column] = limit.level
        return bounds

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "periods" in state:  # Its name in release 0.1.0.
            state["angle_periods"] = state.pop("periods")
        # Dask hands over arrays that lie unaligned in its message buffers.
        for name, value in state.items():
            self.__dict__[name] = value.copy() if isinstance(value, np.ndarray) else value
