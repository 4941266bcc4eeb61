"""Adjusting a cell's pieces to what their errors cost, with the largest errors counting most.

A cell's first fit serves the mean, and takes its borders from value functions. Here the borders and
the laws move in turn, and only by steps that lower the loss.
"""

from dataclasses import dataclass

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.families.piecewise.cell import (
    Cell,
    error_costs,
    softened,
    softened_slope,
)
from optihold.runtime.laws.families.piecewise.gates import separating

# A loss of this size counts double, and larger ones more still. Less serves the worst start, at the
# expense of the mean.
_GRAVE_LOSS = 1e-3
# Turns of moving the borders and then the laws, and the steps that the laws try. More settle
# further, more slowly.
_TURNS, _STEP_LENGTHS = 3, (0.0, 0.15, 0.4, 1.0)


@dataclass(frozen=True)
class Mended:
    """`laws` and `gates` as in `Pieces`, and their loss with the grave ones counted more."""

    laws: Array
    gates: Array
    gravity: float


def mended(cell: Cell, laws: Array, gates: Array) -> Mended:
    """Pieces near these. All the cell's nodes must be fitted ones."""
    nodes, terms = cell.nodes, cell.terms
    every, pieces = np.arange(len(terms)), np.arange(len(laws))[:, None]
    errors, chosen = error_costs(nodes, terms, laws), (gates @ terms.T).argmin(axis=0)
    labels = np.where(errors[chosen, every] > errors.min(axis=0), errors.argmin(axis=0), chosen)
    # Near a tie another branch costs little, however far its input is from the node's.
    gaps = np.full(errors.shape, np.inf)
    others, rows = np.nonzero((labels != pieces) & np.isin(pieces, labels))
    gaps[others, rows] = cell.gaps(rows, others, labels, laws)

    def prices(laws: Array) -> Array:
        costs = np.minimum(error_costs(nodes, terms, laws), gaps)
        return softened(nodes.weight * ~nodes.rival * costs)

    def judged(laws: Array, gates: Array) -> Mended:
        if cell.anchored and (gates[1:, 0] <= gates[0, 0]).any():
            return Mended(laws, gates, np.inf)
        loss = prices(laws)[(gates @ terms.T).argmin(axis=0), every]
        return Mended(laws, gates, float(loss @ (1 + loss / _GRAVE_LOSS)))

    best = judged(laws, gates)
    for _ in range(_TURNS):
        moved = judged(best.laws, separating(terms, best.gates, prices(best.laws)))
        best = moved if moved.gravity < best.gravity else best
        errors, chosen = error_costs(nodes, terms, best.laws), (best.gates @ terms.T).argmin(axis=0)
        own = (labels == pieces) | (chosen == pieces) & (errors < gaps)
        # The slope of the grave loss in the plain one. A rival costs nothing, and is only a guide.
        loss = nodes.weight * errors
        emphasis = (1 + 2 * ~nodes.rival * softened(loss) / _GRAVE_LOSS) * softened_slope(loss)
        step = cell.refitted(best.laws, own, emphasis) - best.laws
        tries = (judged(best.laws + length * step, best.gates) for length in _STEP_LENGTHS)
        best = min(tries, key=lambda each: each.gravity)
    return best
