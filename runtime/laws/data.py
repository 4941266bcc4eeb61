"""What a law holds, apart from what can be done with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from optihold.base.arrays import Array
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.regions import Region
from optihold.runtime.laws.validation import Training, Validation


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

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.x_eq)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.u_eq)

    @property
    def family(self) -> str:
        """The name of the correction's family, such as "polynomial"."""
        return self.correction.family

    @property
    def summary(self) -> str:
        """The family and its size in words."""
        return self.correction.summary
