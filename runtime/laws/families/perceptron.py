"""The arithmetic of a network: its features, its gate, and its passes forward and backward.

Here a batch runs along the last axis, so that every operation is on contiguous rows. A layer is a
matrix whose last column is its bias. The output layer sees the last hidden one and the features.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array

Matrix = NDArray[np.floating[Any]]

# The spread of a new layer's sums. Wider starts with sharper bends.
_FIRST_SPREAD = 1.2


def _ramp(sums: Matrix, out: Matrix) -> Matrix:
    """0 below 0, s²/2 up to 1, and s − 1/2 above. It suits the corners that limits make."""
    slope = sums.clip(0, 1)
    np.multiply(slope, -0.5, out=out)
    out += sums
    out *= slope
    return slope


def _sine(sums: Matrix, out: Matrix) -> Matrix:
    """It follows a smooth law in many states with far fewer weights than the ramp."""
    np.sin(sums, out=out)
    return np.cos(sums, out=sums)


# Each writes its values to `out`, and returns its slopes.
ACTIVATIONS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {"ramp": _ramp, "sine": _sine}


class Tape(NamedTuple):
    """What a forward pass keeps: each layer's inputs, and each hidden layer's slopes."""

    y: Matrix
    inputs: list[Matrix]
    slopes: list[Matrix]
    nearness: Matrix
    ungated: Matrix


@dataclass(frozen=True, eq=False)
class Perceptron:
    """gate(y) · layers(features(y)), in the precision of `layers`.

    Attributes:
        sharpness: the gate is t(2 − t), with t = min(Σ sharpness · y², 1). An entry is zero for a
            scheduled parameter, so the gate is shut at z = 0 whatever that is.
        turn: for an angle, 1 over half its period; else 0. An angle adds two features.
    """

    layers: Sequence[Matrix]
    sharpness: Matrix
    turn: Matrix
    activation: str

    @classmethod
    def new(
        cls,
        sharpness: Array,
        turn: Array,
        activation: str,
        shape: tuple[int, int, int],
        random: np.random.Generator,
    ) -> "Perceptron":
        """One of zero output, in single precision. `shape` is (width, depth, outputs)."""
        width, depth, outputs = shape
        features = len(turn) + 2 * int(np.count_nonzero(turn))
        sizes = [features, *[width] * depth]
        layers = [_random_layer(rows, columns, random) for columns, rows in pairwise(sizes)]
        layers[0][:, :-1] *= 2  # The features' own spread is about a half.
        for layer in layers if activation == "ramp" else ():
            layer[:, -1] += 0.4  # Near the middle of its corner.
        layers.append(np.zeros((outputs, width + features + 1), np.float32))
        return cls(layers, sharpness.astype(np.float32), turn.astype(np.float32), activation)

    @property
    def width(self) -> int:
        return len(self.layers[0])

    @property
    def size(self) -> int:
        """The number of weights and biases."""
        return sum(layer.size for layer in self.layers)

    @cached_property
    def angles(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.turn)

    def forward(self, y: Matrix) -> tuple[Matrix, Tape]:
        """The outputs (o, k) at columns y (n, k)."""
        width, (n, count), kind = self.width, y.shape, self.layers[0].dtype
        last = np.empty((self.layers[-1].shape[1], count), kind)
        features = last[width:]
        features[:n], features[-1] = y, 1
        y = features[:n]
        if len(self.angles):
            features[n:-1] = _waves(self.turn[self.angles, None] * y[self.angles])
        inputs, slopes = [features], []
        for layer in self.layers[:-1]:
            sums = layer @ inputs[-1]
            if layer is self.layers[-2]:
                inputs.append(last)
            else:
                inputs.append(np.empty((width + 1, count), kind))
                inputs[-1][-1] = 1
            slopes.append(ACTIVATIONS[self.activation](sums, inputs[-1][:width]))
        ungated = self.layers[-1] @ last
        nearness = np.minimum(self.sharpness @ (y * y), 1)
        return nearness * (2 - nearness) * ungated, Tape(y, inputs, slopes, nearness, ungated)

    def backward(self, tape: Tape, pull: Matrix, gradients: Sequence[Matrix]) -> Matrix:
        """Add the gradient of Σ pull · outputs in the layers to `gradients`; return that in y."""
        width, n, nearness = self.width, len(tape.y), tape.nearness
        pull = pull.astype(nearness.dtype, copy=False)
        delta = nearness * (2 - nearness) * pull
        np.add(gradients[-1], delta @ tape.inputs[-1].T, out=gradients[-1])
        of_last = np.dot(self.layers[-1].T, delta)
        delta = of_last[:width]
        for index in reversed(range(len(tape.slopes))):
            delta *= tape.slopes[index]
            np.add(gradients[index], delta @ tape.inputs[index].T, out=gradients[index])
            delta = self.layers[index][:, :-1].T @ delta
        delta += of_last[width:-1]
        of_gate = 4 * (1 - nearness) * (pull * tape.ungated).sum(axis=0)
        of_y: Matrix = delta[:n] + of_gate * self.sharpness[:, None] * tape.y
        if len(self.angles):
            turn = self.turn[self.angles, None]
            both = delta[n:] * _wave_slopes(turn * tape.y[self.angles])
            of_y[self.angles] += turn * (both[: len(turn)] + both[len(turn) :])
        return of_y

    def zero_gradients(self) -> list[Matrix]:
        return [np.zeros_like(layer) for layer in self.layers]


def _random_layer(rows: int, columns: int, random: np.random.Generator) -> Matrix:
    weights = random.standard_normal((rows, columns))
    bias = random.uniform(-0.5, 0.5, rows)
    return np.column_stack([_FIRST_SPREAD * weights / columns**0.5, bias]).astype(np.float32)


def _waves(t: Matrix) -> Matrix:
    """Nearly sin πt and cos πt. They and two derivatives agree at t = ±1, and need no library."""
    square = t * t
    return np.vstack([t * (1 - square) * (7 - 3 * square) / 2, 1 - 2 * square * (2 - square)])


def _wave_slopes(t: Matrix) -> Matrix:
    square = t * t
    return np.vstack([3.5 - 15 * square + 7.5 * square * square, 8 * t * (square - 1)])
