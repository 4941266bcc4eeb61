"""Checking the grid and the values of a lookup table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from optihold.base.arrays import Array
from optihold.errors import PlantError
from optihold.limits import check_limit

# More allow finer tables, and let a slip or a file cost more memory and compiling.
MOST_VALUES = 500_000
# Within these, the cube of a spacing and a value divided by it stay inside double precision.
_LEAST_SPACING, _LARGEST_KNOT, _LARGEST_VALUE = 1e-50, 1e50, 1e100


def read_table(grid: Any, values: Any) -> tuple[tuple[Array, ...], Array]:
    """Read-only copies of the knots in each variable, and of the values."""
    is_list = isinstance(grid, list | tuple) or (isinstance(grid, np.ndarray) and grid.ndim > 1)
    is_nested = is_list and any(map(_is_row, grid[:1]))
    given = list(grid) if is_nested else [grid]
    if len(given) > 2:
        raise PlantError(
            f"A Lookup has one or two variables, and its grid holds {len(given):,} lists. "
            "Pass one flat list of knots, or a pair of them."
        )
    labels = ["grid"] if len(given) == 1 else ["grid[0]", "grid[1]"]
    axes = tuple(_knots(knots, label) for knots, label in zip(given, labels, strict=True))
    shape = tuple(map(len, axes))
    check_limit("The number of values in a Lookup", math.prod(shape), MOST_VALUES, "Thin its grid.")
    table = _numbers(values, "values", _LARGEST_VALUE)
    if table.shape != shape:
        remedy = "Give one value for each knot, in a flat list."
        if len(shape) == 2:
            remedy = "values[i][j] belongs to grid[0][i] and grid[1][j]."
            remedy += " Transpose it." * (table.shape == shape[::-1])
        raise PlantError(
            f"The Lookup's values has shape {table.shape}, and its grid needs {shape}. {remedy}"
        )
    return axes, table


def _is_row(entry: Any) -> bool:
    is_single = isinstance(entry, str | bytes) or getattr(entry, "ndim", None) == 0
    return hasattr(entry, "__len__") and not is_single


def _knots(given: Any, what: str) -> Array:
    knots = _numbers(given, what, _LARGEST_KNOT)
    if knots.ndim != 1 or len(knots) < 2:
        raise PlantError(
            f"The Lookup's {what} has shape {knots.shape}. Pass a flat list of at least two knots "
            "for each variable."
        )
    for k in np.flatnonzero(np.diff(knots) < _LEAST_SPACING)[:1]:
        a, b = knots[k : k + 2].tolist()
        pair = f"entries {k} and {k + 1} are {a!r} and {b!r}"
        if a < b:
            raise PlantError(
                f"The Lookup's {what} has knots less than {_LEAST_SPACING:g} apart: {pair}. "
                "Use other units."
            )
        remedy = "Keep one value for each knot." if a == b else "Sort it, and the values with it."
        raise PlantError(f"The Lookup's {what} must be strictly increasing, but {pair}. {remedy}")
    return knots


def _numbers(given: Any, what: str, largest: float) -> Array:
    if isinstance(given, sp.MatrixBase):
        given = list(given) if 1 in given.shape else given.tolist()
    try:
        array = np.asarray(given)
        if array.dtype.kind not in "iufO" or (array.dtype == object and _holds_text(array)):
            raise TypeError
        numbers = np.array(array, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise PlantError(
            f"The Lookup's {what} must be an array of real numbers, with rows of one length; got "
            f"{given!r:.60}."
        ) from None
    if np.ma.is_masked(given):
        numbers[np.ma.getmaskarray(given)] = np.nan
    for place in np.argwhere(~(np.abs(numbers) <= largest))[:1].tolist():
        number, entry = float(numbers[tuple(place)]), _entry(what, place)
        if math.isfinite(number):
            raise PlantError(
                f"The Lookup's {entry} is {number!r}, beyond ±{largest:g}. Use other units."
            )
        raise PlantError(
            f"The Lookup's {entry} is {number!r}, and a table must be finite. Fill that entry in, "
            "or leave its knot out."
        )
    numbers.flags.writeable = False
    return numbers


def _holds_text(array: Any) -> bool:
    return any(isinstance(entry, str | bytes) for entry in array.flat)


def _entry(what: str, place: Sequence[int]) -> str:
    return what + "".join(f"[{k}]" for k in place)
