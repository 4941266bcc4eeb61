"""Corrections made of radial basis functions.

The kernel is the inverse quadratic 1 / (1 + s |y - c|²), which needs no maths library on a
controller. Each has its own sharpness s, and its value and slope at zero are taken out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from optihold.base.arrays import Array
from optihold.runtime.laws.families.correction import Correction


class RadialBasis:
    """Kernels minus their first-order Taylor polynomials at zero."""

    def __init__(self, centres: Array, sharpness: Array) -> None:
        self.size = len(centres)
        self._centres, self._sharpness = centres, sharpness[:, None]
        self._denominator = 1 + self._sharpness * (centres**2).sum(axis=1, keepdims=True)
        self._rate = self._sharpness / self._denominator

    def values(self, y: Array) -> Array:
        """The functions at rows y, shape (size, k)."""
        # The subtraction is done on paper: nothing cancels, and the value at zero is exactly zero.
        linear, square = self._parts(y)
        change = linear + square
        linear *= change
        linear -= square
        change += 1
        change *= self._denominator
        linear /= change
        return linear

    def slopes(self, y: Array, directions: Array) -> Array:
        """Their derivatives along one direction (k, n) for each row, shape (size, k)."""
        linear, square = self._parts(y)
        of_linear = (-2 * self._rate * self._centres) @ directions.T
        of_square = 2 * self._rate * (y * directions).sum(axis=1)
        bent = (of_linear + of_square) / (1 + linear + square) ** 2
        slopes: Array = (of_linear - bent) / self._denominator
        return slopes

    def _parts(self, y: Array) -> tuple[Array, Array]:
        """The parts of the denominator that are linear and quadratic in y, over its constant."""
        return (-2 * self._rate * self._centres) @ y.T, self._rate * (y**2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Radial(Correction):
    """Σ coefficients[j] · the radial function about centres[j]."""

    family: ClassVar[str] = "rbf"
    centres: Array
    sharpness: Array
    coefficients: Array

    @cached_property
    def _basis(self) -> RadialBasis:
        return RadialBasis(self.centres, self.sharpness)

    @property
    def size(self) -> int:
        return len(self.centres)

    @property
    def summary(self) -> str:
        return f"radial basis functions ({self.size} centres)"

    def _evaluate(self, y: Array) -> Array:
        return self._basis.values(y).T @ self.coefficients
