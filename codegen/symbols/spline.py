"""The cubic spline through a table, as data: its value, slope and curvature at every knot.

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
_STORED = 3  # The Taylor terms kept at a knot. The last one follows from the next knot's.
# Where in an interval one knot takes over from the other, with a step of a rounding. Off the
# middle, where an equilibrium may well lie and have its two sides compared.
_BORDER = 0.5 + 1 / (10 * np.pi)
# A slope is zero if its rise over an interval is below both these shares: of the largest value,
# and of that interval's own rise. More would forgive rougher data, and bend the spline.
_ROUNDING, _LEVEL = 16 * np.finfo(float).eps, 1e-9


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
        self._borders = self.knots[1:-2] + _BORDER * np.diff(self.knots[1:-1])
        super().__init__(self.knots[:, None], digest_of(grid))

    def nearest(self, x: Any) -> Any:
        """The number of about the nearest knot that has two neighbours; NaN for NaN."""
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

    A row holds the Taylor coefficients of 1, x and x², in two variables each times 1, y and y².
    """

    def __init__(self, grid: Sequence[Array], values: Array) -> None:
        self.axes = tuple(map(Axis, grid))
        data = values
        for k, axis in enumerate(self.axes):
            data = np.moveaxis(_taylor_terms(axis.knots, np.moveaxis(data, k, 0)), 0, k)
        super().__init__(data.reshape(-1, _STORED ** len(grid)), digest_of(*grid, values))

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
                row = row * axis.count + end[k == DEGREE]
                column = column * _STORED + min(k, _STORED - 1)
            terms.append(read.entry(self, column, row))
        # All coefficients come before any offset, which leaves the least to differentiate.
        for width in reversed(widths):
            cubics = [(a, b, c, (far - c) / (3 * width)) for a, b, c, far in _in_fours(terms)]
            terms = [cubic[power] for power in range(DEGREE + 1) for cubic in cubics]
        for offset, order in zip(reversed(offsets), reversed(orders), strict=True):
            terms = [_horner(cubic, offset, order) for cubic in _in_fours(terms)]
        return terms[0]


def _taylor_terms(knots: Array, values: Array) -> Array:
    """Values along the first axis, continued, as (f, f', f''/2) along a new last one."""
    from scipy.interpolate import CubicSpline  # Slow to import, and most plants have no table.

    grid = knots[2:-2]
    spline = CubicSpline(grid, values)
    terms = np.zeros((len(knots), *values.shape[1:], _STORED))
    slopes = _without_noise(spline(grid, 1), grid, values)
    terms[2:-2] = np.stack([values, slopes, spline(grid, 2) / 2], axis=-1)
    for end, faded, last in ((2, 1, 0), (-3, -2, -1)):
        width, (value, slope, half) = knots[faded] - knots[end], np.moveaxis(terms[end], -1, 0)
        value, slope = value + width * (slope + width * half * 2 / 3), slope + width * half
        for k in (faded, last):
            terms[k, ..., 0], terms[k, ..., 1] = value + (knots[k] - knots[faded]) * slope, slope
    return terms


def _without_noise(slopes: Array, grid: Array, values: Array) -> Array:
    """Symmetric data is level at its centre, so that f(|x|) is smooth and a cost is least there."""
    widths = np.diff(grid).reshape(-1, *[1] * (values.ndim - 1))
    rounding = _ROUNDING * np.abs(values).max(axis=0)
    noise = np.minimum(rounding, _LEVEL * np.abs(np.diff(values, axis=0))) / widths
    return np.where(np.abs(slopes) <= np.concatenate([noise, noise[-1:]]), 0.0, slopes)


def _in_fours(terms: Sequence[Any]) -> list[Sequence[Any]]:
    return [terms[k : k + DEGREE + 1] for k in range(0, len(terms), DEGREE + 1)]


def _horner(coefficients: Sequence[Any], offset: Any, order: int) -> Any:
    for _ in range(order):
        coefficients = [power * c for power, c in enumerate(coefficients) if power]
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * offset + coefficient
    return total
