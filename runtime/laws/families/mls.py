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
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from optihold.base.arrays import Array, as_count, as_positive
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.families.fit_data import FitData, Frame, Indices, Targets, spread_rows
from optihold.runtime.laws.json_values import Data, read_array

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# These three are part of what a stored law means.
# The weight of B = gradient beside the trapezoid rule. It keeps the fit well posed with any nodes.
GRADIENT_WEIGHT = 0.05
# Weights reach zero just past the farthest neighbour, so that equal distances still give a fit.
REACH = 1.0001
# Keeps the fit regular exactly at a node, and is still a normal number in single precision.
TINY = 1e-30

# The numbers of nodes that a design tries: finer steps find smaller laws, in more fits.
_CAPACITIES = (500, 1500, 4000, 10000)
# The value function gets the more accurate first number if that takes under so many operations.
_VALUE_NODES, _FEWER_VALUE_NODES, _VALUE_OPERATIONS = 600, 200, 1e9
# Neighbours beyond n: more give a smoother law, and a dearer and less local one.
_SPARE_NEIGHBOURS = 8
# Nodes are picked from this many times their number: more find worse errors, more slowly.
_CANDIDATES_PER_NODE = 8
# The extra importance of a trajectory's start, which fades along it. Nodes near the starts are
# scarce and alone lie close to a jump; too much leaves the later ones bare.
_START_EMPHASIS = 20
# The most that pinned nodes take, and what evenly spread ones take: the rest follow the errors.
_PINNED_SHARE, _EVEN_SHARE, _LEAST_EVEN = 0.25, 0.25, 200
# Each refinement evaluates all candidates, and places its nodes on fresher errors.
_REFINEMENTS = 5
# Nodes are drawn in proportion to this power of their error. A higher one takes the very worst,
# which crowd together where one would do.
_ERROR_POWER = 1.5
# Measured operations: a call's fixed part, an entry of its local fit, and the calls that a fit
# makes for each node. Higher figures make a design give up on large fits sooner.
_CALL_OPERATIONS, _ENTRY_OPERATIONS, _CALLS_PER_NODE = 2000, 10, 40
# The tree search visits about this many nodes in each of the 2ⁿ cells about a state.
_NODES_PER_CELL = 4


@dataclass(frozen=True, eq=False)
class MovingLeastSquares(Correction):
    """Values (size, outputs) and gradients (size, outputs, n) at nodes (size, n)."""

    family: ClassVar[str] = "mls"
    nodes_per_size: ClassVar[int] = 1
    neighbours: int
    nodes: Array
    values: Array
    gradients: Array
    jump: Array

    @classmethod
    def capacities(cls, n: int) -> list[int]:
        return list(_CAPACITIES)

    @classmethod
    def value_capacities(cls, n: int, most_size: int) -> list[int]:
        cheap = cls.fit_operations(_VALUE_NODES, n, 1) < _VALUE_OPERATIONS
        return [_VALUE_NODES if cheap else _FEWER_VALUE_NODES]

    @classmethod
    def call_operations(cls, size: int, n: int, outputs: int) -> float:
        entries = (n + _SPARE_NEIGHBOURS) * n * (outputs + n / 4)
        visited = min(size, _NODES_PER_CELL << n)
        return _CALL_OPERATIONS + _ENTRY_OPERATIONS * entries + n * visited / 2

    @classmethod
    def fit_operations(cls, size: int, n: int, outputs: int) -> float:
        return _CALLS_PER_NODE * size * cls.call_operations(size, n, outputs)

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

    @classmethod
    def fit(cls, data: FitData, capacity: int) -> Self:
        """Start from evenly spread nodes, then add in stages those that are predicted worst."""
        frame, emphasis = data.metric_frame, 1 + _START_EMPHASIS / (1 + data.period)
        targets = data.draw(_CANDIDATES_PER_NODE * capacity, frame, emphasis)
        pinned = targets.pinned[: int(_PINNED_SHARE * capacity)]
        even = min(capacity - 1 - len(pinned), max(int(_EVEN_SHARE * capacity), _LEAST_EVEN))
        rows = np.union1d(pinned, spread_rows(frame, targets.z, even))
        counts = np.geomspace(len(rows), capacity - 1, _REFINEMENTS + 1).round().astype(int)
        for count in counts[1:]:
            errors = _errors(cls._through(frame, targets, rows)(targets.z), targets)
            errors[rows] = 0
            # Weighted sampling without replacement, by exponential keys.
            keys = np.random.default_rng(0).exponential(size=len(errors))
            drawn = np.argsort(-(errors**_ERROR_POWER) / keys, kind="stable")[: count - len(rows)]
            rows = np.concatenate([rows, drawn[errors[drawn] > 0]])
        return cls._through(frame, targets, rows)

    @classmethod
    def _through(cls, frame: Frame, targets: Targets, rows: Indices) -> Self:
        nodes, values, gradients = (
            np.concatenate([np.zeros_like(part[:1]), part[rows]])  # The equilibrium comes first.
            for part in (targets.y, targets.values, targets.gradients)
        )
        neighbours = min(nodes.shape[1] + _SPARE_NEIGHBOURS, len(nodes))
        return cls(frame, neighbours, nodes, values, gradients, targets.jump)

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

    def encode(self) -> dict[str, Any]:
        return {"neighbours": self.neighbours} | self._arrays()

    def _arrays(self) -> dict[str, Array]:
        return {
            "nodes": self.nodes,
            "values": self.values,
            "gradients": self.gradients,
            "jump": self.jump,
        }

    @classmethod
    def decode(cls, stored: Data, frame: Frame, n: int, outputs: int) -> Self:
        neighbours = as_count(stored["neighbours"], "neighbours")
        size = as_count(len(stored["nodes"]), "the number of nodes", least=neighbours)
        jump = read_array(stored, "jump", outputs)
        as_positive(jump.min(), "jump")
        nodes = read_array(stored, "nodes", size, n)
        values = read_array(stored, "values", size, outputs)
        gradients = read_array(stored, "gradients", size, outputs, n)
        return cls(frame, neighbours, nodes, values, gradients, jump)

    def c_source(self, printer: Printer) -> str:
        code = printer.fill(
            Path(__file__).with_name("mls.c"),
            size=self.size,
            neighbours=self.neighbours,
            reach=printer.number(REACH),
            gradient_weight=printer.number(GRADIENT_WEIGHT),
            tiny=printer.number(TINY),
        )
        return "\n".join([*printer.tables(**self._arrays()), code])


def _errors(predicted: Array, targets: Targets) -> Array:
    """Each node's weighted error. Going deeper into saturation is no error."""
    errors = predicted - targets.values
    errors[errors * targets.side > 0] = 0
    return np.asarray(np.sqrt(targets.weight) * np.linalg.norm(errors / targets.jump, axis=1))


def _closeness(square: Array) -> Array:
    """Franke and Little's weights (1/r² - 1/R²)², up to a factor, from sorted squared distances."""
    inverse = np.divide(square[:, :1], square, out=np.ones_like(square), where=square > 0)
    return np.asarray((inverse - inverse[:, -1:] / REACH) ** 2)
