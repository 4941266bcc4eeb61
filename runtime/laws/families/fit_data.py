"""What a design offers a family to fit, whatever its method."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array

Indices = NDArray[np.intp]
# The fewest nodes worth drawing: fewer are quicker to fit, and stand less well for the rest.
LEAST_NODES = 3000
# Spread points are picked from this many times their number: more are slower, and more even.
CANDIDATES_PER_POINT = 5
# Density is read from the distance to this neighbour: a farther one is steadier, and less local.
_DENSITY_RANK = 8
# That distance counts as at least this, so that repeated points do not take all the picks.
_LEAST_SPACING = 1e-3
# How far picks follow the density: 0 spreads them evenly, whatever is at stake.
_DENSITY_POWER = 0.5
# Points within this squared distance are one point: closer ones would make a fit singular.
_COINCIDENT = 1e-12


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates y = clip(transform @ z, low, high) in which the data have a size of about one.

    The clip holds the correction constant beyond the data, where a fit would run wild.
    """

    transform: Array
    low: Array
    high: Array

    def __call__(self, z: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(z.dot(self.transform.T), self.low), self.high))


@dataclass(frozen=True)
class Targets:
    """What a correction should give at k nodes of optimal trajectories, with o outputs.

    Attributes:
        z, y: the deviations (k, n), and the same in the frame that was asked for.
        values, gradients: shapes (k, o) and (k, o, n); the gradients are with respect to y.
        side: +1 (or -1) where an input is deep in saturation: any higher (or lower) value does as
            well, and the gradient does not matter. Else 0.
        weight: the share of a node's squared error in the excess cost.
        pinned: the rows that an interpolant should pass through, the most pressing first.
        jump: for each output, the least misfit between two nodes that counts as a jump.
    """

    z: Array
    y: Array
    values: Array
    gradients: Array
    side: Array
    weight: Array
    pinned: Indices
    jump: Array


@dataclass(frozen=True)
class Optima:
    """Nodes with what tells branches of optima apart. Derivatives are with respect to y.

    Attributes:
        y, values, gradients, side: as in `Targets`.
        cost, costate, hessian: V, ∇V and ∇²V on the node's own branch.
        weight, curvature: an error δ in an output adds weight · curvature · δ² / 2 to the excess.
        rival: whether a cheaper optimum is known from the same state. Such a node continues its
            branch past the border.
    """

    y: Array
    values: Array
    gradients: Array
    side: Array
    cost: Array
    costate: Array
    hessian: Array
    weight: Array
    curvature: Array
    rival: NDArray[np.bool_]

    def __getitem__(self, rows: Indices) -> "Optima":
        return Optima(*(part[rows] for part in vars(self).values()))


class FitData(Protocol):
    """All the nodes of a design, as samples of the correction to the law or to its value."""

    n: int
    outputs: int
    # The lowest degree in the Taylor series, at zero, of the function that is sampled.
    lowest_degree: int

    @property
    def period(self) -> Indices:
        """For each node, how many periods after its trajectory's start it lies."""

    @property
    def scaled_frame(self) -> Frame:
        """Each state over its extent."""

    @property
    def metric_frame(self) -> Frame:
        """Distances that count most where the correction changes fast or the data lie thin."""

    def draw(self, count: int, frame: Frame, emphasis: Array | float = 1.0) -> Targets:
        """About `count` nodes, by importance times `emphasis`. The same call gives the same."""

    def optima(self, count: int, frame: Frame) -> Optima:
        """The same nodes, with what a family needs to tell branches of optima apart."""


def spread_rows(frame: Frame, z: Array, count: int) -> Indices:
    """Farthest-point sampling from the origin, with the picks closer where the rows are dense."""
    from scipy.spatial import KDTree  # Slow to import, and a stored law does without.

    stride = max(len(z) // max(CANDIDATES_PER_POINT * count, LEAST_NODES), 1)
    y = frame(z[::stride])
    spacing = np.asarray(KDTree(y).query(y, k=[min(_DENSITY_RANK, len(y))], eps=1)[0])[:, 0]
    density = (spacing + _LEAST_SPACING) ** -_DENSITY_POWER
    square, columns = (y**2).sum(axis=1), np.ascontiguousarray(-2 * y.T)
    gap = square * density
    rows: list[int] = []
    while len(rows) < count and gap[row := int(gap.argmax())] > _COINCIDENT * density[row]:
        rows.append(row)
        np.minimum(gap, (y[row] @ columns + square + square[row]) * density, out=gap)
    return np.asarray(stride * np.array(rows or [0]))
