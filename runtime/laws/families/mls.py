"""Corrections by moving least squares on stored values and gradients.

At a point y, the value a and the gradient B are fitted to the nearest nodes. With d half the way
from y to a node, a quadratic function obeys a + B d = value - gradient · d exactly (the trapezoid
rule), so a linear fit has third-order accuracy. The weights are infinite at a node: the correction
takes each node's value and gradient there, and the first node is the equilibrium.

An optimal law jumps where two optima tie, and the average of the two is a poor input. So nodes
that miss the trapezoid rule with the nearest one by more than `jump` fade out of the fit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.families.correction import Correction

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# The weight of B = gradient beside the trapezoid rule. It keeps the fit well posed with any nodes.
GRADIENT_WEIGHT = 0.05
# Weights reach zero just past the farthest neighbour, so that equal distances still give a fit.
REACH = 1.0001
TINY = 1e-30


@dataclass(frozen=True, eq=False)
class MovingLeastSquares(Correction):
    """Values (size, outputs) and gradients (size, outputs, n) at nodes (size, n)."""

    family: ClassVar[str] = "mls"
    neighbours: int
    nodes: Array
    values: Array
    gradients: Array
    jump: Array

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree  # Slow to import, and the other families do without.

        return KDTree(self.nodes)

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def width(self) -> int:
        return int(self.neighbours * (self.gradients[0].size + 4 * self.nodes.shape[1]))

    @property
    def summary(self) -> str:
        return f"moving least squares ({self.size} nodes)"

    def _evaluate(self, y: Array) -> Array:
        found = self._tree.query(np.nan_to_num(y), k=self.neighbours)[1]
        nearest = np.reshape(found, (len(y), self.neighbours))
        half = (self.nodes[nearest] - y[:, None]) / 2
        square = np.einsum("kji,kji->kj", half, half)
        values, gradients = self.values[nearest], self.gradients[nearest]
        weight = _closeness(square) * self._agreement(half, values, gradients)
        weight /= weight.sum(axis=1, keepdims=True)
        mean = np.einsum("kj,kji->ki", weight, half)
        centred = half - mean[:, None]
        ridge = GRADIENT_WEIGHT * (weight * square).sum(axis=1) + TINY
        moments = (centred * weight[..., None]).transpose(0, 2, 1) @ centred
        moments += ridge[:, None, None] * np.eye(y.shape[1])
        shift = np.linalg.solve(moments, mean[..., None])
        share = weight * (1 - (centred @ shift)[..., 0])
        way = share[..., None] * half + (ridge[:, None] * weight)[..., None] * shift[:, None, :, 0]
        levels = np.einsum("kj,kjo->ko", share, values)
        return np.asarray(levels - np.einsum("kji,kjoi->ko", way, gradients))

    def _agreement(self, half: Array, values: Array, gradients: Array) -> Array:
        """One for nodes on the nearest node's smooth branch, falling to zero across a jump."""
        rise = np.einsum("kjoi,kji->kjo", gradients + gradients[:, :1], half - half[:, :1])
        misfit = (abs(values - values[:, :1] - rise) / self.jump).max(axis=2)
        return np.asarray(np.clip(2 - misfit, 0, 1))


def _closeness(square: Array) -> Array:
    """Franke and Little's weights (1/r² - 1/R²)², up to a factor, from sorted squared distances."""
    inverse = np.divide(square[:, :1], square, out=np.ones_like(square), where=square > 0)
    return np.asarray((inverse - inverse[:, -1:] / REACH) ** 2)
