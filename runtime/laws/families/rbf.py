"""Corrections made of radial basis functions.

The kernel is the inverse quadratic 1 / (1 + s |y - c|²), which needs no maths library on a
controller. Each has its own sharpness s, and its value and slope at zero are taken out.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from optihold.base.arrays import Array, as_count, as_positive
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.laws.families.fit_data import (
    CANDIDATES_PER_POINT,
    LEAST_NODES,
    FitData,
    Frame,
    spread_rows,
)
from optihold.runtime.laws.families.least_squares import LinearCorrection, fit_coefficients
from optihold.runtime.laws.json_values import Data, read_array

# The numbers of centres that a design tries: finer steps find smaller laws, in more fits.
_CAPACITIES = (60, 150, 400, 1000)
# A kernel's width over the gap to its neighbours: wider is smoother, and worse conditioned.
_WIDTH = 5.0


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
class Radial(LinearCorrection):
    """Σ coefficients[j] · the radial function about centres[j]."""

    family: ClassVar[str] = "rbf"
    patience: ClassVar[int] = 1
    centres: Array
    sharpness: Array
    coefficients: Array

    @classmethod
    def capacities(cls, n: int) -> list[int]:
        return list(_CAPACITIES)

    @cached_property
    def _basis(self) -> RadialBasis:
        return RadialBasis(self.centres, self.sharpness)

    @property
    def size(self) -> int:
        return len(self.centres)

    @property
    def summary(self) -> str:
        return f"radial basis functions ({self.size} centres)"

    @classmethod
    def fit(cls, data: FitData, capacity: int) -> Self:
        from scipy.spatial import KDTree  # Slow to import, and a stored law does without.

        frame = data.metric_frame
        z = data.draw(max(CANDIDATES_PER_POINT * capacity, LEAST_NODES), frame).z
        centres = frame(z[spread_rows(frame, z, capacity)])
        rank = min(data.n + 1, len(centres))
        spacing = np.asarray(KDTree(centres).query(centres, k=[rank])[0])[:, 0]
        sharpness = 1 / (_WIDTH * np.where(spacing > 0, spacing, 1)) ** 2
        coefficients = fit_coefficients(RadialBasis(centres, sharpness), data, frame)
        return cls(frame, centres, sharpness, coefficients)

    def _evaluate(self, y: Array) -> Array:
        return self._basis.values(y).T @ self.coefficients

    def encode(self) -> dict[str, Any]:
        return {
            "centres": self.centres,
            "sharpness": self.sharpness,
            "coefficients": self.coefficients,
        }

    @classmethod
    def decode(cls, stored: Data, frame: Frame, n: int, outputs: int) -> Self:
        size = as_count(len(stored["centres"]), "the number of centres")
        sharpness = read_array(stored, "sharpness", size)
        as_positive(sharpness.min(), "sharpness")
        centres = read_array(stored, "centres", size, n)
        return cls(frame, centres, sharpness, read_array(stored, "coefficients", size, outputs))

    def c_source(self, printer: Printer) -> str:
        code = printer.fill(Path(__file__).with_name("rbf.c"), size=self.size)
        return "\n".join([*printer.tables(**self.encode()), code])
