"""All the monomials up to a degree, lowest degree first, each one product from an earlier one."""

import itertools
import math
from functools import cached_property, lru_cache

import numpy as np

from optihold.base.arrays import Array


def monomial_count(n: int, degree: int) -> int:
    """How many there are in n coordinates, the constant included."""
    return math.comb(n + degree, n)


class Monomials:
    """Term j > 0 is term `parent[j]` times coordinate `axis[j]`. Term 0 is the constant."""

    def __init__(self, n: int, degree: int) -> None:
        self.n, self.size = n, monomial_count(n, degree)
        terms = [
            term
            for total in range(degree + 1)
            for term in itertools.combinations_with_replacement(range(n), total)
        ]
        self._place = {term: j for j, term in enumerate(terms)}
        self.degrees = np.array([len(term) for term in terms])
        self.axis = np.array([0] + [term[-1] for term in terms[1:]])
        self.parent = np.array([0] + [self._place[term[:-1]] for term in terms[1:]])
        ends = [monomial_count(n, total) for total in range(degree + 1)]
        self._levels = [slice(*pair) for pair in itertools.pairwise(ends)]

    def values(self, y: Array) -> Array:
        """The terms at rows y, shape (k, size)."""
        terms = y.T[self.axis]
        terms[0] = 1
        for level in self._levels[1:]:
            terms[level] *= terms[self.parent[level]]
        return np.asarray(terms.T)

    @cached_property
    def _products(self) -> Array:
        """Entry [i, j, k] is 1 if coordinate i times term k is term j."""
        table = np.zeros((self.n, self.size, self.size))
        for term, j in self._place.items():
            for position, i in enumerate(term):
                table[i, j, self._place[term[:position] + term[position + 1 :]]] = 1
        return table

    @cached_property
    def derivatives(self) -> list[Array]:
        """By order, from 0 to 2: the maps from coefficients to those of each partial derivative.

        Each has the shape (n**order, fewer, size), since a derivative has only the first terms.
        """
        powers = np.array([[term.count(i) for term in self._place] for i in range(self.n)])
        first = self._products.transpose(0, 2, 1) * powers[:, None]
        once, twice = (self.degrees <= self.degrees[-1] - order for order in (1, 2))
        second = (first[:, None, twice] @ first).reshape(self.n**2, -1, self.size)
        return [np.eye(self.size)[None], np.ascontiguousarray(first[:, once]), second]

    def substitution(self, matrix: Array) -> Array:
        """The M for which `values(y @ matrix)` equals `values(y) @ M`."""
        times, result = np.tensordot(matrix.T, self._products, 1), np.eye(self.size)
        for j in range(1, self.size):
            result[:, j] = times[self.axis[j]] @ result[:, self.parent[j]]
        return result


@lru_cache(maxsize=64)
def monomials(n: int, degree: int) -> Monomials:
    """The monomials, built once for each size."""
    return Monomials(n, degree)
