"""What a law adds to the LQR law: the interface that the three families share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from optihold.base.arrays import Array

# Entries of the largest temporary array in one evaluation: small enough to stay in the cache.
_BLOCK_ENTRIES = 2**17


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates y = clip(transform @ z, low, high) in which the data have a size of about one.

    The clip holds the correction constant beyond the data, where a fit would run wild.
    """

    transform: Array
    low: Array
    high: Array

    def __call__(self, z: Array) -> Array:
        return np.minimum(np.maximum(z @ self.transform.T, self.low), self.high)


@dataclass(frozen=True, eq=False)
class Correction(ABC):
    """A function of the deviation z whose value and gradient are zero at z = 0."""

    family: ClassVar[str]
    frame: Frame

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of terms, centres or nodes."""

    @property
    @abstractmethod
    def summary(self) -> str:
        """Family and size in words."""

    @property
    def width(self) -> int:
        """About how many numbers the evaluation at one state holds at once."""
        return self.size

    @abstractmethod
    def _evaluate(self, y: Array) -> Array:
        """The correction (k, outputs) at rows of frame coordinates."""

    def __call__(self, z: Array) -> Array:
        y = self.frame(z)
        block = max(_BLOCK_ENTRIES // max(self.width, 1), 32)
        if len(y) <= block:
            return self._evaluate(y)
        return np.vstack([self._evaluate(y[i : i + block]) for i in range(0, len(y), block)])
