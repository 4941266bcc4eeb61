"""Dimension-adaptive polynomial interpolation on [-1, 1]^P, at nested Leja points.

Each term of Newton's form takes one new point, and its coefficient, the *surplus*, tells whether
to go on in its directions. So an affine function takes a few points, however many parameters it
has, and a function of one parameter pays little for the others.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.chebyshev import MAX_DEGREE, Series, products

Degrees = tuple[int, ...]

# The first point is no round number, at which a function may well be flat or zero.
_FIRST_POINT, _CANDIDATES = 0.2371, 4097
# Shares of the allowed error: for a surplus that ends a direction, and for the terms dropped.
_SURPLUS_SHARE, _DROPPED_SHARE = 0.25, 0.25
# Random points that check a result, for each parameter. More find narrower features, and cost more.
_CHECKS = 4
# A miss is measured at this part of the points allowed, since it may be narrow, as at a jump.
_MISS_CHECK_PARTS = 8


def approximate(
    function: Callable[[Array], Array], count: int, allowed: Callable[[Array], Array], most: int
) -> tuple[Series, Array]:
    """A series in `count` parameters, and its largest errors at some random points.

    Args:
        allowed: the error for each output, from the rows of values seen so far.
        most: the points after which to make do with a larger error.
    """
    random = np.random.default_rng(0)
    checks = random.uniform(-1, 1, (_CHECKS * count, count))
    exact = np.array([function(point) for point in checks])
    values: dict[Degrees, Array] = {}
    wanted: list[Degrees] = [(0,) * count]
    while True:
        values |= {each: function(_leja()[0][list(each)]) for each in wanted}
        degrees, table = np.array(list(values)), np.array(list(values.values()))
        bar = allowed(np.vstack([table, exact]))
        newton = np.ones((len(table), len(table)))
        for column in degrees.T:
            newton *= _leja()[1][np.ix_(column, column)]
        surplus = (abs(np.linalg.solve(newton, table)) / bar).max(axis=1)
        order = np.argsort(-surplus, kind="stable")
        terms, room = [tuple(row) for row in degrees[order].tolist()], most - len(values)
        if wanted := _next(terms[: np.sum(surplus > _SURPLUS_SHARE)], values, room):
            continue
        whole = Series(degrees, np.linalg.solve(products(degrees, _leja()[0][degrees]), table))
        series = whole.truncated(_DROPPED_SHARE * bar)
        error = abs(series(checks) - exact).max(axis=0)
        # A surplus can be small by chance.
        if (error <= bar).all():
            return series, error
        if not (wanted := _next(terms, values, room)):
            more = random.uniform(-1, 1, (most // _MISS_CHECK_PARTS, count))
            misses = [abs(series(point) - function(point)) for point in more]
            return series, np.max([error, *misses], axis=0)


def _next(terms: Iterable[Degrees], known: Iterable[Degrees], room: int) -> list[Degrees]:
    """Up to `room` new terms: those one degree above `terms`, each after all that lie below it."""
    seen, new = set(known), []
    for term in terms:
        for i in (i for i, degree in enumerate(term) if degree < MAX_DEGREE):
            above = (*term[:i], term[i] + 1, *term[i + 1 :])
            if above not in seen:
                below = itertools.product(*(range(degree + 1) for degree in above))
                new += (missing := [each for each in below if each not in seen])
                seen.update(missing)
    return new[: max(room, 0)]


@cache
def _leja() -> tuple[Array, Array]:
    """The points, and Newton's polynomials at them, by point and degree, each at most 1."""
    grid = np.append(_FIRST_POINT, np.cos(np.linspace(0, np.pi, _CANDIDATES)))
    rows, columns = [0], [np.ones(len(grid))]
    for _ in range(MAX_DEGREE):
        column = columns[-1] * (grid - grid[rows[-1]])
        rows.append(int(abs(column).argmax()))
        columns.append(column / column[rows[-1]])
    return grid[rows], np.array(columns).T[rows]
