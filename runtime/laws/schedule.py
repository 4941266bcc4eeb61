"""How the equilibrium and the LQR law depend on the parameters that a law is scheduled on."""

from dataclasses import dataclass

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.chebyshev import Series
from optihold.runtime.laws.regions import Mask

# A value may lie outside by this share of the range's ends: rounding is forgiven, and no more.
_ROUNDING = 1e-12
# Or by this share of its width, which covers a value that has been through a float.
_FLOAT_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """Parameters with their ranges and defaults.

    Attributes:
        equilibrium, K, S: series in the `scaled` parameters. The first gives x_eq and then u_eq;
            the others give their matrices row by row.
    """

    names: tuple[str, ...]
    lower: Array
    upper: Array
    defaults: Array
    equilibrium: Series
    K: Series
    S: Series

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """As `design` takes them."""
        ends = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    def scaled(self, values: Array) -> Array:
        """Values, or rows of them, with each range mapped to [-1, 1]."""
        centre, radius = (self.lower + self.upper) / 2, (self.upper - self.lower) / 2
        return np.asarray(np.minimum(np.maximum((values - centre) / radius, -1), 1))

    @property
    def accepted(self) -> tuple[Array, Array]:
        """The ends of the ranges, widened by rounding."""
        slack = _ROUNDING * np.maximum(abs(self.lower), abs(self.upper))
        slack = np.maximum(slack, _FLOAT_ROUNDING * (self.upper - self.lower))
        return self.lower - slack, self.upper + slack

    def covers(self, values: Array) -> Mask:
        """Whether each value lies in its range."""
        lowest, highest = self.accepted
        return np.asarray((lowest <= values) & (values <= highest))

    def __repr__(self) -> str:
        ranges = (f"{name} in [{low:g}, {high:g}]" for name, (low, high) in self.ranges.items())
        return f"Schedule({', '.join(ranges)})"
