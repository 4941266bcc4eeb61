"""Fitting the coefficients of a basis to values and gradients."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.linalg import blas

from optihold.base.arrays import Array

MOST_DIRECTIONS = 3
_BLOCK_ROWS = 256
_ONE_SIDED_PASSES = 5
# The weight of a saturated sample while the fit saturates too: enough to keep it tame.
_SLACK_WEIGHT = 1e-3
_RIDGE = 1e-9
# A slope counts like a further sample at this share of its distance from the equilibrium.
_REACH = 0.07


class Basis(Protocol):
    """Functions of y, evaluated on rows: results have shape (size, k)."""

    size: int

    def values(self, y: Array) -> Array: ...

    def slopes(self, y: Array, directions: Array) -> Array: ...


@dataclass(frozen=True)
class Targets:
    """What a correction should give at the rows of y: values (k, o) and gradients (k, o, n).

    Where `side` is +1 (or -1), the input is deep in saturation: any higher (or lower) value does
    as well, and the gradient does not matter.
    """

    y: Array
    values: Array
    gradients: Array
    side: Array
    weight: Array


@dataclass
class _NormalEquations:
    gram: Array
    right: Array

    def add(self, columns: Array, targets: Array, weight: Array) -> None:
        if len(weight) == 0:
            return
        root = np.sqrt(weight)
        columns *= root
        # In place, and the upper triangle only.
        self.gram = blas.dsyrk(1.0, columns.T, 1.0, self.gram, trans=1, overwrite_c=True)
        self.right += blas.dgemm(1.0, columns.T, targets * root[:, None], trans_a=True)

    def of_output(self, output: int) -> "_NormalEquations":
        return _NormalEquations(self.gram.copy(order="F"), self.right[:, [output]])

    def solve(self) -> Array:
        """Ridge regression, in the basis scaled to unit size on the data."""
        diagonal = np.diag(self.gram)
        scale = np.sqrt(diagonal + 1e-6 * diagonal.mean() + 1e-300)
        matrix = self.gram / scale / scale[:, None]
        matrix[np.diag_indices_from(matrix)] += _RIDGE
        factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        return np.ascontiguousarray(
            linalg.cho_solve(factor, self.right / scale[:, None]) / scale[:, None]
        )


def fit_coefficients(basis: Basis, targets: Targets) -> Array:
    """Coefficients (size, outputs) by weighted, regularised least squares."""
    outputs = targets.values.shape[1]
    shared = _NormalEquations(np.zeros((basis.size, basis.size)), np.zeros((basis.size, outputs)))
    free = (targets.side == 0).all(axis=1)
    _add_smooth(shared, basis, targets, np.flatnonzero(free), slice(None))
    if free.all():
        return shared.solve()
    columns = []
    for output in range(outputs):
        system, one_sided = shared.of_output(output), targets.side[:, output] != 0
        _add_smooth(
            system, basis, targets, np.flatnonzero(~free & ~one_sided), slice(output, output + 1)
        )
        columns.append(_solve_one_sided(system, basis, targets, np.flatnonzero(one_sided), output))
    return np.hstack(columns)


def _add_smooth(
    system: _NormalEquations, basis: Basis, targets: Targets, rows: NDArray[np.intp], outputs: slice
) -> None:
    """Add values, and slopes that stand for further samples a short way off."""
    n = targets.y.shape[1]
    count, random = min(n, MOST_DIRECTIONS), np.random.default_rng(0)
    typical = np.sqrt(np.average(targets.values**2, axis=0, weights=targets.weight))[outputs]
    for block in _blocks(rows):
        y, weight = targets.y[block], targets.weight[block]
        system.add(basis.values(y), targets.values[block, outputs], weight)
        reach, gradients = _REACH * np.linalg.norm(y, axis=1), targets.gradients[block, outputs]
        # Next to a fold of the optimal law the gradient grows without bound, and says little.
        change = reach[:, None] * np.linalg.norm(gradients, axis=2) / (3 * typical + 1e-300)
        slope_weight = weight * reach**2 / count / (1 + change.max(axis=1) ** 2)
        for i in range(count):
            # With many states, a few random directions at each node tell as much for less work.
            way = np.eye(n)[[i] * len(y)] if count == n else random.normal(size=y.shape) / n**0.5
            slopes = np.einsum("koi,ki->ko", gradients, way)
            system.add(basis.slopes(y, way), slopes, slope_weight)


def _solve_one_sided(
    system: _NormalEquations, basis: Basis, targets: Targets, rows: NDArray[np.intp], output: int
) -> Array:
    """Give full weight to the saturated samples that the fit falls short of, pass by pass."""
    wanted = targets.values[:, [output]]
    for block in _blocks(rows):
        weight = _SLACK_WEIGHT * targets.weight[block]
        system.add(basis.values(targets.y[block]), wanted[block], weight)
    pull = np.zeros(len(wanted))
    for _ in range(_ONE_SIDED_PASSES):
        coefficients = system.solve()
        for block in _blocks(rows):
            columns = basis.values(targets.y[block])
            surplus = (columns.T @ coefficients - wanted[block])[:, 0] * targets.side[block, output]
            short = (surplus < 0) & (pull[block] < 1)
            # In stages, or a poor first fit would pin samples that the final one clears with ease.
            more = np.minimum(0.02 + 3 * pull[block[short]], 1)
            pull[block[short]] += more
            system.add(columns[:, short], wanted[block[short]], more * targets.weight[block[short]])
    return system.solve()


def _blocks(rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    return [rows[i : i + _BLOCK_ROWS] for i in range(0, len(rows), _BLOCK_ROWS)]
