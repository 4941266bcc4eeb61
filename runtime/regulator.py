"""What the compiled solver needs to know of the LQR law: an oh_regulator of optihold.h."""

import math
from typing import NamedTuple

import numpy as np

from optihold.runtime.arrays import Array
from optihold.runtime.linear import Linearisation
from optihold.runtime.riccati import LQR


class Regulator(NamedTuple):
    """`scale` has a size for each state and input; `arguments` go to the module's Solver."""

    scale: Array
    arguments: tuple[Array | float, ...]


def make_regulator(
    lqr: LQR, linear: Linearisation, u_eq: Array, bounds: tuple[Array, Array]
) -> Regulator:
    n = len(lqr.S)
    # A state that the linearised cost does not see is sized by how far the inputs move it.
    seen = (linear.sight > 0) & (np.diag(lqr.S) > 0)
    of_states = np.where(seen, np.diag(lqr.S), linear.state_scale**-2.0)
    of_inputs = np.diag(linear.sampled.weights[n:, n:] + lqr.B.T @ lqr.S @ lqr.B)
    metric = np.concatenate([of_states, of_inputs])
    scale = metric**-0.5

    # On xᵀSx ≤ c, |K_j x|² is at most c · K_j S⁻¹ K_jᵀ, and xᵀSx only falls along the loop.
    S, K = lqr.S * np.outer(scale[:n], scale[:n]), lqr.K * scale[:n]
    spread = np.sum(K.T * np.linalg.solve(S + 1e-14 * np.eye(n), K.T), axis=0)
    margin = np.minimum(u_eq - bounds[0], bounds[1] - u_eq)
    with np.errstate(divide="ignore"):
        unsaturated_level = float(np.min(margin**2 / np.abs(spread)))

    closed_loop = lqr.A - lqr.B @ lqr.K
    # Residuals are cubic at least, so they die three times as fast as the slowest mode.
    settling = max(n, 1.5 / lqr.stability_margin)
    maps = [np.eye(n), closed_loop]
    while len(maps) < 4 * math.ceil((2 + math.log2(settling)) / 4):
        maps.append(maps[-1] @ maps[-1])
    arrays = map(np.ascontiguousarray, (lqr.S, lqr.K, closed_loop, metric, *bounds))
    return Regulator(scale, (*arrays, unsaturated_level, np.array(maps)))
