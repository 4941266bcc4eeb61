"""The cubic spline through a table, as data: its value and curvature at every knot.

Inside the grid it is SciPy's not-a-knot spline. Two more knots at each end continue it with two
derivatives: its curvature fades to zero up to the first, and from there on it is straight.
"""

import hashlib
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from optihold.base.arrays import Array

DEGREE = 3


def digest_of(*arrays: Array) -> str:
    """The same on every machine, and different for any other shape or number."""
    digest = hashlib.sha256(repr([array.shape for array in arrays]).encode())
    for array in arrays:
        digest.update((array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


class Rows:
    """Numbers that are read by row. A last row of NaN answers every row that does not exist."""

    def __init__(self, rows: Array, digest: str) -> None:
        self.count, self.columns = rows.shape
        self.data = np.vstack([rows, np.full(self.columns, np.nan)])
        self.digest = digest

    def entry(self, column: int, row: Any) -> Any:
        row = np.rint(row)
        exists = (row >= 0) & (row < self.count)
        return self.data[np.where(exists, row, self.count).astype(np.intp), column]


class Axis(Rows):
    """The knots in one variable, with those of the continuation."""

    def __init__(self, grid: Array) -> None:
        before = grid[0] - (grid[1] - grid[0]) * np.array([2.0, 1.0])
        after = grid[-1] + (grid[-1] - grid[-2]) * np.array([1.0, 2.0])
        self.knots: Array = np.concatenate([before, grid, after])
        self._borders = 0.5 * self.knots[1:-2] + 0.5 * self.knots[2:-1]
        super().__init__(self.knots[:, None], digest_of(grid))

    def nearest(self, x: Any) -> Any:
        """The number of the nearest knot that has two neighbours; NaN for NaN."""
        return np.where(np.isnan(x), np.nan, 1.0 + np.searchsorted(self._borders, x))


def neighbour(knot: Any, offset: Any) -> Any:
    """The knot at the other end of the interval that lies `offset` from this one."""
    return knot + np.where(offset < 0, -1.0, 1.0)


class Reader(NamedTuple):
    """How a spline's data is reached: at once for numbers, or by operations of a graph."""

    nearest: Callable[[Axis, Any], Any]
    neighbour: Callable[[Any, Any], Any]
    entry: Callable[[Rows, int, Any], Any]


NUMBERS = Reader(Axis.nearest, neighbour, Rows.entry)


class Spline(Rows):
    """A row for each point of the grid, the last variable changing fastest.

    A row is (f, f_xx/6) in one variable, and (f, f_yy/6, f_xx/6, f_xxyy/36) in two.
    """

    def __init__(self, grid: Sequence[Array], values: Array) -> None:
        self.axes = tuple(map(Axis, grid))
        data = values
        for k, axis in enumerate(self.axes):
            data = np.moveaxis(_with_curvature(axis.knots, np.moveaxis(data, k, 0)), 0, k)
        super().__init__(data.reshape(-1, 2 ** len(grid)), digest_of(*grid, values))

    def at(self, point: Sequence[Any], orders: Sequence[int], read: Reader = NUMBERS) -> Any:
        """The derivative of these orders.

        It is expanded about the nearest knot, so it is exact there and keeps its digits nearby.
        """
        ends, offsets, widths = [], [], []
        for axis, x in zip(self.axes, point, strict=True):
            near = read.nearest(axis, x)
            offsets.append(x - read.entry(axis, 0, near))
            far = read.neighbour(near, offsets[-1])
            widths.append(read.entry(axis, 0, far) - read.entry(axis, 0, near))
            ends.append((near, far))
        terms = []
        for choice in product(range(DEGREE + 1), repeat=len(ends)):
            row, column = 0.0, 0
            for axis, end, k in zip(self.axes, ends, choice, strict=True):
                row, column = row * axis.count + end[k // 2], 2 * column + k % 2
            terms.append(read.entry(self, column, row))
        # All coefficients come before any offset, which leaves the least to differentiate.
        for width in reversed(widths):
            cubics = [_coefficients(*four, width) for four in _in_fours(terms)]
            terms = [cubic[power] for power in range(DEGREE + 1) for cubic in cubics]
        for offset, order in zip(reversed(offsets), reversed(orders), strict=True):
            terms = [_horner(cubic, offset, order) for cubic in _in_fours(terms)]
        return terms[0]


def _with_curvature(knots: Array, values: Array) -> Array:
    """Values along the first axis, continued, with a sixth of their curvature on a new last one."""
    from scipy.interpolate import CubicSpline  # Slow to import, and most plants have no table.

    grid = knots[2:-2]
    spline = CubicSpline(grid, values)
    continued = np.zeros((len(knots), *values.shape[1:], 2))
    continued[2:-2, ..., 0], continued[2:-2, ..., 1] = values, spline(grid, 2) / 6
    for end, faded, last in ((2, 1, 0), (-3, -2, -1)):
        width, slope = knots[faded] - knots[end], spline(knots[end], 1)
        value, sixth = continued[end, ..., 0], continued[end, ..., 1]
        continued[faded, ..., 0] = value + width * (slope + 2 * sixth * width)
        rise = (knots[last] - knots[faded]) * (slope + 3 * sixth * width)
        continued[last, ..., 0] = continued[faded, ..., 0] + rise
    return continued


def _in_fours(terms: Sequence[Any]) -> list[Sequence[Any]]:
    return [terms[k : k + DEGREE + 1] for k in range(0, len(terms), DEGREE + 1)]


def _coefficients(value: Any, sixth: Any, far_value: Any, far_sixth: Any, width: Any) -> list[Any]:
    """The cubic in powers of the offset from the near end of an interval."""
    slope = (far_value - value) / width - width * (2 * sixth + far_sixth)
    return [value, slope, 3 * sixth, (far_sixth - sixth) / width]


def _horner(coefficients: Sequence[Any], offset: Any, order: int) -> Any:
    for _ in range(order):
        coefficients = [power * c for power, c in enumerate(coefficients) if power]
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * offset + coefficient
    return total
