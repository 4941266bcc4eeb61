"""How much a plant's own arithmetic rounds at a point, by running error analysis of its graph.

Coordinates alone do not show it: at θ = 0, cos θ − 1 has lost all digits below 1e-16.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from optihold.codegen.ir.differentiation import gradient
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


def rounding_errors(model: Model, point: Mapping[Node, float]) -> tuple[NDArray[np.float64], float]:
    """The absolute errors of dx/dt and of the running cost, near these values of the leaves."""
    cost = [] if model.running_cost is None else [model.running_cost]
    errors = errors_of([*model.forcing, *cost], point)
    of_rates = np.array(errors[: len(model.forcing)])
    if model.mass is not None:
        mass = evaluate([entry for row in model.mass for entry in row], point)
        of_rates = np.abs(np.linalg.inv(np.reshape(mass, (len(of_rates), -1)))) @ of_rates
    return of_rates, errors[-1] if cost else 0.0


def term_sizes(outputs: Sequence[Node]) -> list[Node]:
    """For each output, a node for the size of its terms: its rounding is about ε times that."""
    sizes = []
    for output in outputs:
        graph = output.graph
        parts = [n for n in ancestors([output]) if n.level > Level.PARAMETER and n.op not in _EXACT]
        slopes = gradient([(output, graph.one)], parts) if parts else []
        effects = (part * slope for part, slope in zip(parts, slopes, strict=True))
        sizes.append(graph.sum(graph.apply("abs", effect) for effect in effects))
    return sizes


def errors_of(outputs: Sequence[Node], point: Mapping[Node, float]) -> list[float]:
    nodes = ancestors(outputs)
    value = dict(zip(nodes, evaluate(nodes, point), strict=True))
    error: dict[Node, float] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            found = _error(node, value, error)
            error[node] = found if math.isfinite(found) else 0.0
    return [error[node] for node in outputs]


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
