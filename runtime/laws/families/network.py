"""Corrections made of a small neural network, behind a gate that shuts at the equilibrium."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from optihold.base.arrays import Array, as_count
from optihold.runtime.laws.c_text import Printer
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.families.fit_data import LEAST_NODES, FitData, Frame
from optihold.runtime.laws.families.input_set import InputSet
from optihold.runtime.laws.families.perceptron import ACTIVATIONS, Perceptron
from optihold.runtime.laws.families.regression import (
    BATCH,
    Examples,
    fit_linear_part,
    regress,
)
from optihold.runtime.laws.json_values import Data, read_array

# Hidden layers. More bend more sharply for their weights, and are slower to train.
DEPTH = 3
# The most units in a layer. A wider one could not be trained in hours.
_WIDEST = 1024
# The steps, the nodes and the gate's radius of `fit`. A design trains for longer, and chooses the
# radius from its data.
_FIT_STEPS, _FIT_NODES, _FIT_RADIUS = 1500, 10 * LEAST_NODES, 0.3
# Operations for each weight and for each hidden unit, at one state of a batch.
_PER_WEIGHT, _PER_UNIT = 0.06, 2.5
# Terms of the sine's series, which then errs by about the precision's own rounding.
_SINE_TERMS = {"double": 10, "float": 6}
_FOLDER = Path(__file__).parent


@dataclass(frozen=True, eq=False)
class Network(Correction):
    """A `Perceptron`. The capacity is its width.

    With an `input_set`, the correction keeps its own sum with LQR's input, −gain @ y, in that set.
    """

    family: ClassVar[str] = "network"
    layers: tuple[Array, ...]
    sharpness: Array
    turn: Array
    activation: str
    input_set: InputSet | None = None
    gain: Array | None = None

    @classmethod
    def of(cls, net: Perceptron, frame: Frame, scale: Array) -> Self:
        """A copy of a trained one, with its outputs multiplied by `scale`."""
        *hidden, last = (layer.astype(np.float64) for layer in net.layers)
        fields = net.sharpness.astype(np.float64), net.turn.astype(np.float64)
        return cls(frame, (*hidden, scale[:, None] * last), *fields, net.activation)

    @classmethod
    def capacities(cls, n: int) -> list[int]:
        return []  # It has a search of its own, in runtime/design/network.

    @classmethod
    def largest_size(cls, workspace_bytes: int) -> int:
        return _WIDEST

    @classmethod
    def call_operations(cls, size: int, n: int, outputs: int) -> float:
        return size * (_PER_WEIGHT * (n + (DEPTH - 1) * size + outputs) + _PER_UNIT * DEPTH)

    @classmethod
    def fit_operations(cls, size: int, n: int, outputs: int) -> float:
        return 2 * _FIT_STEPS * BATCH * cls.call_operations(size, n, outputs)

    @cached_property
    def _net(self) -> Perceptron:
        return Perceptron(self.layers, self.sharpness, self.turn, self.activation)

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
        net = Perceptron.new(sharpness, np.zeros(data.n), "sine", shape, random)
        fit_linear_part(net, examples)
        regress(net, examples, _FIT_STEPS, random)
        return cls.of(net, frame, scale)

    def _evaluate(self, y: Array) -> Array:
        u = np.asarray(self._net.forward(y.T)[0].T, np.float64)
        if self.input_set is None or self.gain is None:
            return u
        return u + self.input_set.shift(u - y @ self.gain.T)

    def encode(self) -> dict[str, Any]:
        first, *hidden, last = self.layers
        tables = {"first": first, "hidden": np.array(hidden), "last": last}
        inside = self.input_set and vars(self.input_set) | {"gain": self.gain}
        rest = {"sharpness": self.sharpness, "turn": self.turn, "activation": self.activation}
        return tables | rest | {"input_set": inside}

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
        if (activation := stored["activation"]) not in ACTIVATIONS:
            raise ValueError(f"the activation {activation!r:.40} is unknown")
        inside = gain = None
        if (given := stored["input_set"]) is not None:
            inside, gain = InputSet.decode(given, outputs), read_array(given, "gain", outputs, n)
        return cls(frame, (first, *hidden, last), sharpness, turn, activation, inside, gain)

    def c_source(self, printer: Printer) -> str:
        # Transposed, so that the inner loops run along rows and need no reordering to vectorise.
        first, *hidden, last = (layer.T for layer in self.layers)
        tables = printer.tables(
            sharpness=self.sharpness, first=first, hidden=np.array(hidden), last=last
        )
        n, angles = len(self.turn), self._net.angles
        waves = "".join(
            printer.fill(
                _FOLDER / "network_angle.c",
                angle=i,
                turn=printer.number(self.turn[i]),
                sine=n + place,
                cosine=n + len(angles) + place,
            )
            for place, i in enumerate(angles)
        )
        sizes = {"width": self.size, "later": len(hidden), "features": len(first) - 1}
        parts, finish = [*tables, *self._activation_source(printer)], ""
        if self.input_set is not None and self.gain is not None:
            parts += self.input_set.c_source(printer, self.gain)
            finish = f"    {printer.name}_keep_inside(y, u);\n"
        code = printer.fill(_FOLDER / "network.c", waves=waves, finish=finish, **sizes)
        return "\n".join([*parts, code])

    def _activation_source(self, printer: Printer) -> list[str]:
        if self.activation == "ramp":
            return [printer.fill(_FOLDER / "network_ramp.c")]
        terms = _SINE_TERMS[printer.real]
        series = np.array([(-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(terms))])
        pi, per_pi = printer.number(math.pi), printer.number(1 / math.pi)
        code = printer.fill(_FOLDER / "network_sine.c", terms=terms, pi=pi, per_pi=per_pi)
        return [*printer.tables(series=series), code]
