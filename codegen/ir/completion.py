"""From a model as it was written to the one that is evaluated and differentiated.

Stored laws and checkpoints hold the fingerprint of the model as written, so lowering must not
change. Rules for special points go here instead.
"""

import dataclasses

from optihold.codegen.ir.kinks import with_sides
from optihold.codegen.ir.model import Model
from optihold.codegen.ir.special_values import with_special_values


def complete(model: Model) -> Model:
    """The model with the rules for special parameter values and for kinks that meet."""
    z, n = (*model.states, *model.inputs), len(model.states)
    nodes = with_special_values(model.outputs)
    cost = None if model.running_cost is None else with_sides(nodes.pop(), z, is_cost=True)
    nodes = [with_sides(node, z) for node in nodes]
    end = len(nodes) - len(model.constraints)
    mass = tuple(tuple(nodes[k : k + n]) for k in range(n, end, n))
    return dataclasses.replace(
        model,
        forcing=tuple(nodes[:n]),
        mass=mass or None,
        running_cost=cost,
        constraints=tuple(nodes[end:]),
    )
