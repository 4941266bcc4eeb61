"""How much a plant's own arithmetic rounds at a point, by running error analysis of its graph.

Coordinates alone do not show it: at θ = 0, cos θ − 1 has lost all digits below 1e-16.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from optihold.codegen.ir.graph import OPERATIONS, Level, Node, ancestors, evaluate
from optihold.codegen.ir.model import Model

_EPSILON = float(np.finfo(float).eps)
# An error is magnified so that an operation's response to it is not itself lost to rounding.
_MAGNIFIED = 64.0
# Their results are exact, or else they jump, which is no rounding.
_EXACT = frozenset(
    ("less", "less_equal", "equal", "both", "either", "invert", "sign", "floor", "frozen")
)
_BRANCHES = ("select", "exchange")


def rounding_errors(model: Model, values: Sequence[float]) -> tuple[NDArray[np.float64], float]:
    """The absolute errors of dx/dt and of the running cost, near the states, inputs and
    parameters in `values`."""
    leaves = (*model.states, *model.inputs, *model.parameters)
    nodes = ancestors(model.outputs)
    value = dict(zip(nodes, evaluate(nodes, dict(zip(leaves, values, strict=True))), strict=True))
    error: dict[Node, float] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            found = _error(node, value, error)
            error[node] = found if math.isfinite(found) else 0.0
    of_rates = np.array([error[node] for node in model.forcing])
    if model.mass is not None:
        mass = np.array([[value[entry] for entry in row] for row in model.mass])
        of_rates = np.abs(np.linalg.inv(mass)) @ of_rates
    return of_rates, 0.0 if model.running_cost is None else error[model.running_cost]


def _error(node: Node, value: dict[Node, float], error: dict[Node, float]) -> float:
    if node.level <= Level.PARAMETER or node.op in _EXACT:
        return 0.0
    if node.op in _BRANCHES:
        return error[node.args[1 if value[node.args[0]] else 2]]
    total = _EPSILON * abs(value[node])
    if node.op == "mod":
        return total + error[node.args[0]]
    for k, argument in enumerate(node.args):
        if shift := _MAGNIFIED * error[argument]:
            responses = []
            for side in (shift, -shift):  # The lesser one steps over no jump.
                moved = [value[a] + side * (i == k) for i, a in enumerate(node.args)]
                responses.append(abs(float(OPERATIONS[node.op](*moved)) - value[node]))
            total += float(np.fmin(responses[0], responses[1])) / _MAGNIFIED
    return total
