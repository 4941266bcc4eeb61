"""Fitting a network to examples by stochastic descent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.laws.families.perceptron import Matrix, Perceptron
from optihold.runtime.laws.families.soap import Soap

# Examples in a step: more give a steadier gradient, and fewer steps for the same work.
BATCH = 512
# The first step size. Larger learns sooner, and may shut units off for good.
RATE = 0.03
# An error counts linearly beyond this many times the batch's mean. Less heeds jumps and stray
# optima less, and also the corners that are only hard to fit.
OUTLIER = 4.0
# An example of a smooth law is moved along its slopes by this share of its size: farther covers
# more, with an error of second order.
SHIFT = 0.06
# No shift changes a value by more than this, so that a slope at a jump does no harm.
_MOST_CHANGE = 0.5
# Operations for each weight and example in a pass forward and back, for each hidden unit and
# example, and for each step beside them.
_PER_WEIGHT, _PER_UNIT, _PER_STEP = 0.05, 0.6, 2e5
# SOAP's operations for each weight and each unit of width.
_PER_TURN = 0.15


@dataclass(frozen=True)
class Examples:
    """What a network should give at k points, with o outputs.

    Attributes:
        y, values: shapes (k, n) and (k, o).
        side: +1 (or -1) where any higher (or lower) value does as well. Else 0.
        chance: in proportion to how often an example is drawn.
        weight: that of its squared error, once drawn.
        metric: (o, o), of the squared error.
        slopes: (k, o, j), the values' derivatives in the first j entries of y, if known.
        shift: the share of its size by which an example is moved along them, at random.
        outlier: as `OUTLIER`.
    """

    y: Matrix
    values: Matrix
    side: Matrix
    chance: Array
    weight: Array
    metric: Array
    slopes: Matrix | None = None
    shift: float = SHIFT
    outlier: float = OUTLIER


class Shape(NamedTuple):
    """What a network's work depends on."""

    weights: int
    width: int
    depth: int

    @classmethod
    def of(cls, net: Perceptron) -> "Shape":
        return cls(net.size, net.width, len(net.layers) - 1)

    @property
    def pass_operations(self) -> float:
        """The work of one example, forward and back."""
        return _PER_WEIGHT * self.weights + _PER_UNIT * self.width * self.depth

    def step_operations(self, batch: int = BATCH) -> float:
        """The work of one step of descent."""
        return batch * self.pass_operations + _PER_TURN * self.weights * self.width + _PER_STEP


def fit_linear_part(net: Perceptron, examples: Examples) -> Array:
    """Set the direct weights of a new network by least squares, and return the errors' sizes."""
    stride = max(len(examples.y) // (20 * BATCH), 1)
    _, tape = net.forward(examples.y[::stride].T)
    root = np.sqrt(examples.chance[::stride] / examples.chance[::stride].sum())[:, None]
    basis = root * (tape.nearness * (2 - tape.nearness) * tape.inputs[0]).T
    wanted = root * examples.values[::stride]
    direct = np.linalg.lstsq(basis, wanted, rcond=1e-3)[0]
    net.layers[-1][:, net.width :] = direct.T
    return np.asarray(np.linalg.norm(wanted - basis @ direct, axis=0))


def regress(
    net: Perceptron,
    examples: Examples,
    steps: int,
    random: np.random.Generator,
    rate: float = RATE,
    progress: Callable[[int], object] = lambda done: None,
) -> None:
    """Lower the weighted squared error, in place, at a rate that falls to zero."""
    optimiser, ends = Soap(net.layers), np.cumsum(examples.chance)
    metric = (examples.metric / np.trace(examples.metric)).astype(np.float32)
    root = np.sqrt(examples.weight / np.average(examples.weight, weights=examples.chance))
    for step in range(steps):
        rows = ends.searchsorted((np.arange(BATCH) + random.random(BATCH)) * (ends[-1] / BATCH))
        y, values = examples.y[rows], examples.values[rows]
        if examples.slopes is not None and examples.shift:
            moved = y[:, : examples.slopes.shape[2]]
            size = examples.shift * np.sqrt((moved * moved).mean(axis=1, keepdims=True))
            shift = size * random.standard_normal(moved.shape, np.float32)
            change = np.einsum("koj,kj->ko", examples.slopes[rows], shift)
            share = _MOST_CHANGE / abs(change).max(axis=1, keepdims=True, initial=_MOST_CHANGE)
            moved += share * shift
            values += share * change
        outputs, tape = net.forward(y.T)
        error = (outputs - values.T) * root[rows]
        error[error * examples.side[rows].T > 0] = 0
        pull = metric @ error
        sizes = np.sqrt(abs(pull * error).sum(axis=0)) + 1e-30
        usual = sizes.mean()
        pull *= root[rows] * np.minimum(1 / usual, examples.outlier / sizes) / BATCH
        net.backward(tape, pull, gradients := net.zero_gradients())
        optimiser.step(gradients, rate * (1 - step / steps))
        progress(step + 1)
