"""Functions of a few parameters in [-1, 1], as sparse tensor Chebyshev series."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from optihold.base.arrays import Array
from optihold.runtime.laws.families.fit_data import Indices

# The highest degree in one parameter. It also fits the bytes that hold degrees in C.
MAX_DEGREE = 128


@dataclass(frozen=True, eq=False)
class Series:
    """Σ coefficients[j] · Π T(degrees[j, i])(p[i]), with shapes (terms, outputs) and (terms, P)."""

    degrees: Indices
    coefficients: Array

    def __call__(self, p: Array) -> Array:
        """The outputs at one point (P,), or at rows of them."""
        return np.asarray(products(self.degrees, p) @ self.coefficients)

    def truncated(self, allowed: Array) -> "Series":
        """Without the smallest coefficients, whose sum is within `allowed` for each output."""
        sizes = abs(self.coefficients)
        order = np.argsort(sizes, axis=0, kind="stable")
        is_small = np.cumsum(np.take_along_axis(sizes, order, axis=0), axis=0) <= allowed
        dropped = np.empty_like(is_small)
        np.put_along_axis(dropped, order, is_small, axis=0)
        kept = ~dropped.all(axis=1) | ~self.degrees.any(axis=1)
        return Series(self.degrees[kept], np.where(dropped, 0.0, self.coefficients)[kept])


def products(degrees: Indices, p: Array) -> Array:
    """The terms (..., terms) at points p (..., P)."""
    factors = chebvander(p, int(degrees.max()))
    return np.asarray(factors[..., np.arange(degrees.shape[1]), degrees].prod(axis=-1))


def lobatto_points(degree: int) -> Array:
    """The extrema of T(degree), rising. Those of a degree are among those of twice that."""
    return np.sin(np.pi * (np.arange(degree + 1) / degree - 0.5))


def interpolate(function: Callable[[tuple[float, ...]], Array], degrees: list[int]) -> Series:
    """The series of these degrees through a function's values on the grid of Lobatto points."""
    axes = [lobatto_points(degree) for degree in degrees]
    values = np.array([function(point) for point in itertools.product(*map(list, axes))])
    table = values.reshape(*map(len, axes), -1)
    for i, points in enumerate(axes):
        inverse = np.linalg.inv(chebvander(points, len(points) - 1))
        table = np.moveaxis(np.tensordot(inverse, table, (1, i)), 0, i)
    every = np.array(list(np.ndindex(*table.shape[:-1])), dtype=np.intp)
    return Series(every, table.reshape(values.shape))
