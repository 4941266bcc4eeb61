"""Functions of a few parameters in [-1, 1], as sparse tensor Chebyshev series."""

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

    def truncated(self, allowed: Array | float) -> "Series":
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
