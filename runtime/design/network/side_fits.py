"""The two small networks that go with a law: for its value function, and for its feasible set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.imitation import frame_for, new_network
from optihold.runtime.design.network.nodes import Nodes
from optihold.runtime.design.network.starts import Starts
from optihold.runtime.design.work import Work, of_operations
from optihold.runtime.laws.data import Feasibility
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.perceptron import Perceptron
from optihold.runtime.laws.families.regression import Examples, Shape, regress

# V's error is relative down to this share of a usual start's cost: less favours the equilibrium.
_VALUE_FLOOR = 0.02
# A start is so many times likelier to be drawn for V, which is judged there, than a later node.
_START_IMPORTANCE = 10.0
# Infeasible starts are drawn at least this share of the time, and the nodes of optima this share.
# More of the first find a small infeasible set, and draw it larger than it is.
_INFEASIBLE_SHARE, _NODE_SHARE = 0.15, 0.25
# The fewest and the most steps of a fit: more are closer, and slower.
_STEPS = 100, 3000


def fit_value(
    case: Case, nodes: Nodes, width: int, allowance: float, work: Work, random: np.random.Generator
) -> Network:
    """V less zᵀSz, for a small relative error."""
    frame, is_start = frame_for(case, nodes), nodes.period == 0
    usual = np.median(nodes.value[is_start])
    wanted = nodes.value - nodes.linear_value
    scale = np.sqrt(np.mean(wanted[is_start] ** 2)) + 1e-12 * usual
    net = new_network(case, nodes, frame, width, 1, random)
    # The gate is wide, since this correction is of third order and the gate of second.
    reach = np.median((frame(nodes.z[is_start]) ** 2) @ net.sharpness)
    net = replace(net, sharpness=net.sharpness / np.float32(max(reach, 1)))
    values = (wanted / scale)[:, None].astype(np.float32)
    examples = Examples(
        y=frame(nodes.z).astype(np.float32),
        values=values,
        side=np.zeros_like(values),
        chance=np.where(is_start, _START_IMPORTANCE, 1.0),
        weight=(usual / (nodes.value + _VALUE_FLOOR * usual)) ** 2,
        metric=np.eye(1),
    )
    _train(net, examples, allowance, work, random)
    return Network.of(net, frame, np.array([scale]))


def fit_feasibility(
    known: Sequence[Starts],
    nodes: Nodes,
    width: int,
    allowance: float,
    work: Work,
    random: np.random.Generator,
) -> Feasibility | None:
    """A classifier that is 1 or more where starts were feasible, and -1 or less where not."""
    outside = [it.case.arguments(np.array(it.infeasible)) for it in known if it.infeasible]
    if not outside:
        return None
    groups: list[Array] = [
        np.vstack([it.case.arguments(it.feasible) for it in known]),
        nodes.z,
        np.vstack(outside),
    ]
    counts = np.array([len(each) for each in groups])
    infeasible = max(counts[2] / (counts[0] + counts[2]), _INFEASIBLE_SHARE)
    shares = np.array([1 - infeasible, _NODE_SHARE, infeasible])
    z, side = np.vstack(groups), np.repeat(np.array([1, 1, -1], np.float32), counts)[:, None]
    frame = frame_for(known[0].case, nodes._replace(z=z))
    net = new_network(known[0].case, nodes, frame, width, 1, random)
    # The gate must be open at the nearest infeasible start.
    nearest = (frame(groups[2]) ** 2 @ net.sharpness).min()
    net = replace(net, sharpness=net.sharpness / np.float32(np.clip(nearest, 1e-6, 1)))
    y, chance = frame(z).astype(np.float32), np.repeat(shares / counts, counts)
    _train(
        net,
        Examples(y, side - 1, side, chance, np.ones(len(z)), np.eye(1)),
        allowance,
        work,
        random,
    )
    return Feasibility(1.0, Network.of(net, frame, np.ones(1)))


def _train(
    net: Perceptron, examples: Examples, allowance: float, work: Work, random: np.random.Generator
) -> None:
    step = of_operations(Shape.of(net).step_operations())
    steps = int(np.clip(allowance / step, *_STEPS))
    regress(net, examples, steps, random)
    work.done += steps * step
