"""Whether a problem is odd about its equilibrium, so that half a law gives the other half."""

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.nodes import Nodes
from optihold.runtime.problem.sampled import SampledProblem

# Nodes at which the problem is compared with its mirror image. More find a rarer difference.
_PROBES = 2000
# A difference below this share of the largest value is rounding.
_ROUNDING = 1e-9


def mirror_of(problem: SampledProblem, nodes: Nodes) -> Array:
    """The normal of a plane that parts the nodes from their images; zero if the problem is not odd.

    It is odd if negating the deviations negates the next one, and keeps the cost and the bounds.
    """
    nodes = nodes[np.arange(0, len(nodes), max(len(nodes) // _PROBES, 1))]
    dx, du = nodes.dx, nodes.u.clip(problem.lower, problem.upper) - problem.u_eq
    one, other = (problem.advance(problem.x_eq + it * dx, problem.u_eq + it * du) for it in (1, -1))
    is_odd = (
        np.allclose(problem.upper - problem.u_eq, problem.u_eq - problem.lower, _ROUNDING, 0)
        and _agree(one.x - problem.x_eq, problem.x_eq - other.x)
        and _agree(one.cost, other.cost)
    )
    if not is_odd:
        return np.zeros(problem.n)
    # Across the widest direction, the plane passes by the fewest nodes.
    extent = np.maximum(abs(dx).max(axis=0), 1e-300)
    return np.asarray(np.linalg.eigh((dx / extent).T @ (dx / extent))[1][:, -1] / extent)


def _agree(one: Array, other: Array) -> bool:
    return bool((abs(one - other) <= _ROUNDING * abs(one).max(axis=0)).all())
