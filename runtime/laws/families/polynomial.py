"""Polynomial corrections, in a product basis that vanishes to second order at the equilibrium.

Each coordinate has the factors ψ0 = 1, ψ1 = y and ψk = y² T(k-2)(y), with Chebyshev's T. Products
of total degree 2 or more are flat at zero term by term, and far better conditioned than monomials.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.laws.families.correction import Correction

Indices = NDArray[np.intp]
MAX_DEGREE = 40


def term_count(n: int, degree: int) -> int:
    """The number of terms of total degree 2 to `degree` in n coordinates."""
    return math.comb(n + degree, n) - n - 1


class PolynomialBasis:
    """The terms of total degree 2 to `degree`, lowest degree first."""

    def __init__(self, n: int, degree: int) -> None:
        self.n, self.degree, self.size = n, degree, term_count(n, degree)
        terms = [
            term
            for total in range(degree + 1)
            for term in itertools.combinations_with_replacement(range(n), total)
        ]
        place = {term: j for j, term in enumerate(terms)}
        self.exponents: Indices = np.zeros((self.size, n), dtype=np.intp)
        for row, term in zip(self.exponents, terms[n + 1 :], strict=True):
            np.add.at(row, list(term), 1)
        # A term is an earlier one (its parent) times one factor of its last coordinate.
        self._coordinate = np.array([0] + [term[-1] for term in terms[1:]])
        self._power = np.array([0] + [term.count(term[-1]) for term in terms[1:]])
        self._parent = np.array([0] + [place[term[: term.index(term[-1])]] for term in terms[1:]])
        ends = [math.comb(n + total, n) for total in range(degree + 1)]
        self._levels = [slice(*pair) for pair in itertools.pairwise(ends)]

    def values(self, y: Array) -> Array:
        """The terms at rows y, shape (size, k)."""
        return self._all_values(self._factors(y))[self.n + 1 :]

    def slopes(self, y: Array, directions: Array) -> Array:
        """Their derivatives along one direction (k, n) for each row, shape (size, k)."""
        factors = self._factors(y)
        values, own = self._all_values(factors), factors[self._power, self._coordinate]
        slopes: Array = (self._derivatives(factors) * directions.T)[self._power, self._coordinate]
        for level in self._levels[1:]:
            slopes[level] *= values[self._parent[level]]
            slopes[level] += slopes[self._parent[level]] * own[level]
        return slopes[self.n + 1 :]

    def _all_values(self, factors: Array) -> Array:
        values: Array = factors[self._power, self._coordinate]
        for level in self._levels[1:]:
            values[level] *= values[self._parent[level]]
        return values

    def _factors(self, y: Array) -> Array:
        psi = np.empty((self.degree + 1, self.n, len(y)))
        psi[0], psi[1] = 1, y.T
        twice = 2 * psi[1]
        for k in range(2, self.degree + 1):
            psi[k] = psi[1] * psi[k - 1] if k < 4 else twice * psi[k - 1] - psi[k - 2]
        return psi

    def _derivatives(self, psi: Array) -> Array:
        slope = np.zeros_like(psi)
        slope[1] = 1
        for k in range(2, self.degree + 1):
            product = psi[k - 1] + psi[1] * slope[k - 1]
            slope[k] = product if k < 4 else 2 * product - slope[k - 2]
        return slope


@lru_cache(maxsize=64)
def polynomial_basis(n: int, degree: int) -> PolynomialBasis:
    """The basis, built once for each size."""
    return PolynomialBasis(n, degree)


@dataclass(frozen=True, eq=False)
class Polynomial(Correction):
    """Σ coefficients[j] · term j of the basis. Degree 1 has no terms: the LQR law itself."""

    family: ClassVar[str] = "polynomial"
    degree: int
    coefficients: Array

    @property
    def basis(self) -> PolynomialBasis:
        """The terms that the coefficients multiply."""
        return polynomial_basis(len(self.frame.low), self.degree)

    @property
    def size(self) -> int:
        return len(self.coefficients)

    @property
    def summary(self) -> str:
        if self.degree == 1:
            return "LQR with no correction"
        return f"polynomial of degree {self.degree} ({self.size} terms)"

    def _evaluate(self, y: Array) -> Array:
        return self.basis.values(y).T @ self.coefficients
