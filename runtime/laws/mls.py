"""Corrections by moving least squares on stored values and gradients.

At a point y, the value a and the gradient B are fitted to the nearest nodes. With d half the way
from y to a node, a quadratic function obeys a + B d = value - gradient · d exactly (the trapezoid
rule), so a linear fit has third-order accuracy. The weights are infinite at a node: the correction
takes each node's value and gradient there, and the first node is the equilibrium.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from optihold.runtime.arrays import Array
from optihold.runtime.laws.correction import Correction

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

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree  # Slow to import, and the other families do without.

        return KDTree(self.nodes)

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def width(self) -> int:
        return int(self.neighbours * (self.gradients[0].size + 4 * self.nodes.shape[1] + 16))

    @property
    def summary(self) -> str:
        return f"moving least squares ({self.size} nodes)"

    def _evaluate(self, y: Array) -> Array:
        found = self._tree.query(np.nan_to_num(y), k=self.neighbours)[1]
        nearest = np.reshape(found, (len(y), self.neighbours))
        half = (self.nodes[nearest] - y[:, None]) / 2
        square = np.einsum("kji,kji->kj", half, half)
        weight = _weights(square)
        mean = np.einsum("kj,kji->ki", weight, half)
        centred = half - mean[:, None]
        ridge = GRADIENT_WEIGHT * (weight * square).sum(axis=1) + TINY
        moments = (centred * weight[..., None]).transpose(0, 2, 1) @ centred
        moments += ridge[:, None, None] * np.eye(y.shape[1])
        shift = np.linalg.solve(moments, mean[..., None])
        share = weight * (1 - (centred @ shift)[..., 0])
        way = share[..., None] * half + (ridge[:, None] * weight)[..., None] * shift[:, None, :, 0]
        levels = np.einsum("kj,kjo->ko", share, self.values[nearest])
        return np.asarray(levels - np.einsum("kji,kjoi->ko", way, self.gradients[nearest]))


def _weights(square: Array) -> Array:
    """Franke and Little's weights (1/r² - 1/R²)², summing to one, from sorted squared distances."""
    closeness = np.divide(square[:, :1], square, out=np.ones_like(square), where=square > 0)
    weight = (closeness - closeness[:, -1:] / REACH) ** 2
    return np.asarray(weight / weight.sum(axis=1, keepdims=True))
