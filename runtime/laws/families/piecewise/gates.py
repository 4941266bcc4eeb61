"""Moving a cell's borders, so that each node gets the piece that serves it best.

Value functions place a jump well. Where pieces meet at a bound or a fold their values touch and do
not cross, so the least error in them gives a whole strip of states the wrong piece.
"""

import numpy as np

from optihold.base.arrays import Array

# The pull towards the gates as they were, in wrong choices of the usual price. More moves borders
# less far from where there are nodes, and mends fewer choices.
_STIFFNESS = 0.1
# The usual lead of the right piece counts as this many logits at first. More is bolder.
_LOGITS = 4
# A choice below this share of the usual price is free, and a curvature below this one is none.
_FREE, _FLAT = 1e-3, 1e-5
# Newton's steps, their halvings, and the share that the loss must fall to for another step.
_STEPS, _HALVINGS, _PROGRESS = 8, 20, 0.98


def separating(terms: Array, gates: Array, prices: Array) -> Array:
    """Gates near these, by logistic regression of each node's cheapest piece against the others.

    The shapes are (nodes, terms), (pieces, terms) and (pieces, nodes). The lowest gate wins.
    """
    count, right, extra = len(gates), prices.argmin(axis=0), prices - prices.min(axis=0)
    wrong, rows = np.nonzero(extra > _FREE * extra.mean())
    leads = np.einsum("kt,kt->k", gates[wrong] - gates[right[rows]], terms[rows])
    if not leads.any():
        return gates
    unit, weight = np.median(abs(leads[leads != 0])) / _LOGITS, extra[wrong, rows]
    signs = np.eye(count)[wrong, 1:] - np.eye(count)[right[rows], 1:]
    # The unknowns are a change to each gate but the first, and a factor on them all.
    changes = (signs[..., None] * terms[rows, None]).reshape(len(rows), -1)
    features = np.column_stack([changes, leads / unit])
    pull = np.eye(features.shape[1])
    pull[:-1, :-1] = np.kron(np.eye(count - 1) - 1 / count, np.eye(terms.shape[1]))
    step = _logistic(features, leads / unit, weight / weight.mean(), _STIFFNESS * pull)
    moved = gates * (1 + step[-1]) / unit
    moved[1:] += step[:-1].reshape(count - 1, -1)
    return np.asarray(moved)


def _logistic(features: Array, offsets: Array, weight: Array, pull: Array) -> Array:
    """About the w of least Σ weight · log(1 + exp(-offsets - features @ w)) + wᵀ pull w / 2."""

    def loss(w: Array) -> float:
        return float(weight @ np.logaddexp(0, -offsets - features @ w) + w @ pull @ w / 2)

    w = np.zeros(len(pull))
    for _ in range(_STEPS):
        before, chance = loss(w), (1 - np.tanh((offsets + features @ w) / 2)) / 2
        curvature = weight * chance * (1 - chance)
        bent = features[curvature > _FLAT] * np.sqrt(curvature[curvature > _FLAT])[:, None]
        step = np.linalg.solve(bent.T @ bent + pull, features.T @ (weight * chance) - pull @ w)
        tries = (w + step / 2**halving for halving in range(_HALVINGS))
        w = next((each for each in tries if loss(each) < before), w)
        if loss(w) > _PROGRESS * before:
            break
    return w
