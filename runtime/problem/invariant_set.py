"""An ellipsoid about the equilibrium that LQR never leaves, and in which it keeps every limit."""

import math

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.problem.stages import Stages

# Keeps the ellipsoid bounded where the cost does not see a state.
_RIDGE = 1e-14
# The radii at which curved limits are tried, for any unit of cost. A finer ratio gives a slightly
# larger set, and so shorter horizons.
_RADII = 2.0 ** np.arange(-60, 60, 0.5)
# They are tried in this many batches, so that large ones cost nothing once a limit is met.
_BATCHES = 8


def semi_axes(invariant: Array, scale: Array) -> Array:
    """The rows are those of xᵀ invariant x = 1. `scale` has a size for each state."""
    scaled = invariant * np.outer(scale, scale)
    levels, axes = np.linalg.eigh(scaled + _RIDGE * np.diag(np.maximum(np.diag(scaled), 1)))
    return np.asarray((axes / np.sqrt(np.maximum(levels, _RIDGE))).T * scale)


def linear_level(axes: Array, slopes: Array, margins: Array) -> float:
    """The largest level on which each row of `slopes` stays within its margin."""
    reach = np.sum((slopes @ axes.T) ** 2, axis=1)
    return float(np.min(margins[reach > 0] ** 2 / reach[reach > 0], initial=math.inf))


def safe_level(stages: Stages, centre: Array, axes: Array, K: Array) -> float:
    """The largest level found on which u = −Kx keeps the limits that the target is not on.

    A concave limit lies below its tangent. A convex one holds within the polytope whose corners
    keep it, and corners √n times as far out as the semi-axes enclose the ellipsoid.
    """
    limits = [stages.limits[place] for place in stages.limit]
    margins = np.array([limit.margin for limit in limits])
    along_loop, counted = np.vstack([np.eye(len(axes)), -K]), margins > 0
    slopes = stages.slopes(centre[None]).of_sides[0] @ along_loop
    level = linear_level(axes, slopes[counted], margins[counted])
    curved = counted & np.array([limit.kind == "constraint" for limit in limits])
    if not curved.any():
        return level
    corners = math.sqrt(len(axes)) * np.vstack([axes, -axes]) @ along_loop.T
    safe = 0.0
    for radii in filter(
        len,
        np.array_split(np.append(_RADII[level > _RADII**2], min(level**0.5, _RADII[-1])), _BATCHES),
    ):
        points = centre + np.multiply.outer(radii, corners).reshape(-1, len(centre))
        sides = stages.values(points).sides[:, curved].reshape(len(radii), -1)
        kept = np.logical_and.accumulate((sides <= 0).all(axis=1))
        safe = radii[kept].max(initial=safe)
        if not kept.all():
            break
    return float(safe**2)
