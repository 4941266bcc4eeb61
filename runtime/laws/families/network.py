"""Corrections made of a small neural network, behind a gate that shuts at the equilibrium.

The activation is a ramp with a parabola for its corner. It has a continuous slope, needs no maths
library, and is exactly linear over most of its range, as a constrained optimum often is.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from optihold.base.arrays import Array, as_count
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.families.fit_data import LEAST_NODES, FitData, Frame
from optihold.runtime.laws.families.perceptron import Perceptron
from optihold.runtime.laws.families.regression import (
    BATCH,
    Examples,
    fit_linear_part,
    regress,
)
from optihold.runtime.laws.json_values import Data, read_array

# Hidden layers. More bend more sharply for their weights, and are slower to train.
DEPTH = 3
# The steps, the nodes and the gate's radius of `fit`. A design trains for longer, and chooses the
# radius from its data.
_FIT_STEPS, _FIT_NODES, _FIT_RADIUS = 1500, 10 * LEAST_NODES, 0.3
# Operations for each weight and for each hidden unit, at one state of a batch.
_PER_WEIGHT, _PER_UNIT = 0.06, 2.5


@dataclass(frozen=True, eq=False)
class Network(Correction):
    """The fields are those of a `Perceptron`. The capacity is the hidden layers' width."""

    family: ClassVar[str] = "network"
    least_capacity: ClassVar[int] = 16
    layers: tuple[Array, ...]
    sharpness: Array
    turn: Array

    @classmethod
    def of(cls, net: Perceptron, frame: Frame, scale: Array) -> Self:
        """A copy of a trained one, with its outputs multiplied by `scale`."""
        *hidden, last = (layer.astype(np.float64) for layer in net.layers)
        fields = net.sharpness.astype(np.float64), net.turn.astype(np.float64)
        return cls(frame, (*hidden, scale[:, None] * last), *fields)

    @classmethod
    def capacities(cls, n: int) -> list[int]:
        return []  # It has a search of its own, in runtime/design/network.

    @classmethod
    def call_operations(cls, size: int, n: int, outputs: int) -> float:
        return size * (_PER_WEIGHT * (n + (DEPTH - 1) * size + outputs) + _PER_UNIT * DEPTH)

    @classmethod
    def fit_operations(cls, size: int, n: int, outputs: int) -> float:
        return 2 * _FIT_STEPS * BATCH * cls.call_operations(size, n, outputs)

    @cached_property
    def _net(self) -> Perceptron:
        return Perceptron(self.layers, self.sharpness, self.turn)

    @property
    def size(self) -> int:
        return self._net.width

    @property
    def summary(self) -> str:
        return f"network ({len(self.layers) - 1} layers of {self.size})"

    @classmethod
    def fit(cls, data: FitData, capacity: int) -> Self:
        frame, random = data.scaled_frame, np.random.default_rng(0)
        it = data.draw(_FIT_NODES, frame)
        scale = np.sqrt(np.average(it.values**2, axis=0, weights=it.weight)) + 1e-300
        y, values, side, slopes = (
            part.astype(np.float32)
            for part in (it.y, it.values / scale, it.side, it.gradients / scale[:, None])
        )
        examples = Examples(y, values, side, np.ones(len(y)), it.weight, np.eye(len(scale)), slopes)
        sharpness, shape = np.full(data.n, _FIT_RADIUS**-2), (capacity, DEPTH, data.outputs)
        net = Perceptron.new(sharpness, np.zeros(data.n), shape, random)
        fit_linear_part(net, examples)
        regress(net, examples, _FIT_STEPS, random)
        return cls.of(net, frame, scale)

    def _evaluate(self, y: Array) -> Array:
        return np.asarray(self._net.forward(y.T)[0].T)

    def encode(self) -> dict[str, Any]:
        first, *hidden, last = self.layers
        tables = {"first": first, "hidden": np.array(hidden), "last": last}
        return tables | {"sharpness": self.sharpness, "turn": self.turn}

    @classmethod
    def decode(cls, stored: Data, frame: Frame, n: int, outputs: int) -> Self:
        sharpness, turn = read_array(stored, "sharpness", n), read_array(stored, "turn", n)
        if sharpness.min() < 0:
            raise ValueError("sharpness holds a negative number")
        width = as_count(len(stored["first"]), "the network's width")
        later = as_count(len(stored["hidden"]), "the number of its later hidden layers")
        features = n + 2 * int(np.count_nonzero(turn))
        first = read_array(stored, "first", width, features + 1)
        hidden = read_array(stored, "hidden", later, width, width + 1)
        last = read_array(stored, "last", outputs, width + features + 1)
        return cls(frame, (first, *hidden, last), sharpness, turn)

    def c_source(self, printer: Printer) -> str:
        # Transposed, so that the inner loops run along rows and need no reordering to vectorise.
        first, *hidden, last = (layer.T for layer in self.layers)
        tables = printer.tables(
            sharpness=self.sharpness, first=first, hidden=np.array(hidden), last=last
        )
        n, angles = len(self.turn), self._net.angles
        waves = "".join(
            printer.fill(
                Path(__file__).with_name("network_angle.c"),
                angle=i,
                turn=printer.number(self.turn[i]),
                sine=n + place,
                cosine=n + len(angles) + place,
            )
            for place, i in enumerate(angles)
        )
        sizes = {"width": self.size, "later": len(hidden), "features": len(first) - 1}
        code = printer.fill(Path(__file__).with_name("network.c"), waves=waves, **sizes)
        return "\n".join([*tables, code])
