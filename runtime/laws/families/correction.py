"""The protocol of a law family: a subclass of `Correction`, whose instances are its fits.

A fit's *capacity* is the one number that a design chooses, such as a degree. Its *size* counts
what it then holds, such as terms. Work is counted in *operations* of about a nanosecond each.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import numpy as np

from optihold import limits
from optihold.base.arrays import Array, as_count
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.laws.families.fit_data import FitData, Frame, Indices
from optihold.runtime.laws.json_values import Data

# Entries of the largest temporary array in one evaluation: small enough to stay in the cache.
_BLOCK_ENTRIES = 2**17
# With fewer rows in a block, Python's overhead would cost more than the cache saves.
_LEAST_BLOCK_ROWS = 32


@dataclass(frozen=True, eq=False)
class Correction(ABC):
    """A function of the deviation z whose value and gradient are zero at z = 0."""

    # The name in law files and in `design(family=...)`.
    family: ClassVar[str]
    # The keyword of `design` that fixes the capacity, and the least capacity worth fitting.
    capacity_keyword: ClassVar[str] = "size"
    least_capacity: ClassVar[int] = 2
    # The search leaves a family after so many capacities in a row that gain little. More are
    # slower, and get past a plateau: an odd plant gains nothing from an even degree.
    patience: ClassVar[int] = 2
    # A size is tried once there are this many times as many nodes: fewer risk overfitting.
    nodes_per_size: ClassVar[int] = 3

    frame: Frame

    # Sizing

    @classmethod
    @abstractmethod
    def capacities(cls, n: int) -> list[int]:
        """Those that a design tries for n states, cheapest first."""

    @classmethod
    def value_capacities(cls, n: int, most_size: int) -> list[int]:
        """Those that it tries for the value function. `most_size` is a guide to what pays."""
        return []

    @classmethod
    def checked_capacity(cls, given: object) -> int:
        """A capacity that a user passed."""
        return as_count(given, cls.capacity_keyword, least=cls.least_capacity)

    @classmethod
    def size_at(cls, capacity: int, n: int) -> int:
        """The size of a fit with this capacity."""
        return capacity

    @classmethod
    def largest_size(cls, workspace_bytes: int) -> int:
        """The largest that can be fitted in so much memory."""
        return limits.MAX_BASIS_SIZE

    @classmethod
    @abstractmethod
    def call_operations(cls, size: int, n: int, outputs: int) -> float:
        """The work of evaluating at one state of a batch."""

    @classmethod
    @abstractmethod
    def fit_operations(cls, size: int, n: int, outputs: int) -> float:
        """The work of one fit."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of terms, centres, nodes or the like."""

    @property
    def capacity(self) -> int:
        """What `fit` takes to give one like this."""
        return self.size

    @property
    @abstractmethod
    def summary(self) -> str:
        """Family and size in words."""

    # Fitting and evaluating

    @classmethod
    @abstractmethod
    def fit(cls, data: FitData, capacity: int) -> Self:
        """A fit by any method that gives the same result each time."""

    @abstractmethod
    def _evaluate(self, y: Array) -> Array:
        """The correction (k, outputs) at rows of frame coordinates. NaN must not raise."""

    @property
    def width(self) -> int:
        """About how many numbers the evaluation at one state holds at once."""
        return self.size

    def __call__(self, z: Array) -> Array:
        """The correction at one deviation, or at rows of them."""
        y = self.frame(z)
        if y.ndim == 1:
            return cast(Array, self._evaluate(y[None])[0])
        if len(y) <= _LEAST_BLOCK_ROWS:
            return self._evaluate(y)
        block = max(_BLOCK_ENTRIES // max(self.width, 1), _LEAST_BLOCK_ROWS)
        return np.vstack([self._evaluate(y[i : i + block]) for i in range(0, len(y), block)])

    # Storing and printing

    @abstractmethod
    def encode(self) -> dict[str, Any]:
        """Numbers and arrays by their keys in a law file, which adds `family` and `frame`."""

    @classmethod
    @abstractmethod
    def decode(cls, stored: Data, frame: Frame, n: int, outputs: int) -> Self:
        """The inverse of `encode`. Raises KeyError, TypeError or ValueError on anything else."""

    @abstractmethod
    def c_source(self, printer: Printer) -> str:
        """Tables, and `static void ${name}_correction(const $real *y, $real *u)`."""

    def monomials(self) -> tuple[Indices, Array] | None:
        """Exponents (terms, n) of y and coefficients (terms, outputs), if it is such a sum."""
        return None


Family = type[Correction]
