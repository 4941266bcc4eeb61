"""A network under training, in the units of the problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.network.case import Case
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.perceptron import Matrix, Perceptron, Tape


@dataclass(frozen=True, eq=False)
class Policy:
    """The correction scale · net(frame(z)). The frame's transform is diagonal."""

    net: Perceptron
    frame: Frame
    scale: Array

    @cached_property
    def _factor(self) -> Array:
        return self.frame.transform.diagonal().copy()

    def forward(self, z: Array) -> tuple[Array, Tape]:
        """At rows of arguments."""
        outputs, tape = self.net.forward((z * self._factor).clip(self.frame.low, self.frame.high).T)
        return outputs.T * self.scale, tape

    def backward(self, tape: Tape, pull: Array, gradients: list[Matrix]) -> Array:
        """As the network's. It takes the frame's clip, which is beyond the data, for absent."""
        return np.asarray(
            self.net.backward(tape, (pull * self.scale).T, gradients).T * self._factor
        )

    def frozen(self, case: Case) -> Network:
        """A copy as a law's correction, which keeps the case's input set if it has one."""
        network = Network.of(self.net, self.frame, self.scale)
        if case.input_set is None:
            return network
        gain = case.problem.start_lqr.K / self._factor
        return replace(network, input_set=case.input_set, gain=gain)
