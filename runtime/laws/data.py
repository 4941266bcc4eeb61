"""What a law holds, apart from what can be done with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from optihold.base.arrays import Array
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.regions import Region
from optihold.runtime.laws.schedule import Schedule
from optihold.runtime.laws.validation import Training, Validation


@dataclass(frozen=True, eq=False)
class Feasibility:
    """The limits can be kept from z if offset + function(z) >= 0. The function has one output."""

    offset: float
    function: Correction

    def __call__(self, z: Array) -> Array:
        """That sum at rows of what the law's corrections take."""
        return self.offset + self.function(z)[..., 0]


@dataclass(frozen=True, eq=False, repr=False)
class LawData:
    """The fields of a `Law`, which describes them. Storing and printing need no more."""

    name: str
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    h: float
    x_eq: Array
    u_eq: Array
    K: Array
    S: Array
    lower: Array
    upper: Array
    periods: Array
    correction: Correction
    value_correction: Correction
    description: Mapping[str, Any]
    region: Region | None = None
    validation: Validation | None = None
    training: Training | None = None
    memory: int = 0
    rate_lower: Array | None = None
    rate_upper: Array | None = None
    state_lower: Array | None = None
    state_upper: Array | None = None
    feasibility: Feasibility | None = None
    schedule: Schedule | None = None

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.x_eq)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.u_eq)

    @property
    def start_size(self) -> int:
        """The length of z: the states, and then the earlier inputs."""
        return self.n + self.memory * self.m

    @property
    def argument_size(self) -> int:
        """What the corrections take: z, and then the scheduled parameters."""
        return self.start_size + (len(self.schedule.names) if self.schedule else 0)

    @property
    def is_plain(self) -> bool:
        """Whether the law depends on the state alone, and knows no limits but input bounds."""
        limited = self.feasibility or self.state_lower is not None
        return not (self.memory or self.schedule or limited)

    def equilibrium_at(self, scaled: Array | None) -> tuple[Array, Array]:
        """x_eq and u_eq at scaled parameters or rows of them; the defaults for None."""
        if self.schedule is None or scaled is None:
            return self.x_eq, self.u_eq
        both = self.schedule.equilibrium(scaled)
        return both[..., : self.n], both[..., self.n :]

    @property
    def family(self) -> str:
        """The name of the correction's family, such as "polynomial"."""
        return self.correction.family

    @property
    def summary(self) -> str:
        """The family and its size in words."""
        return self.correction.summary
