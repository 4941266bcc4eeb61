"""What a controller and a simulation share in following the equilibrium to other parameters."""

from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.codegen.ir.graph import Graph, Node
from optihold.codegen.ir.lowering import lower
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import variables_in
from optihold.runtime.problem.sampled import SampledProblem


def written_entries(plant: Plant, graph: Graph, parameters: Sequence[Node]) -> dict[int, Node]:
    """By their places in (x, u), the equilibrium's entries that are written in parameters."""
    written = {k: it for k, it in enumerate(plant._definition.point) if variables_in([it])}
    leaves = dict(zip(plant.parameters, parameters, strict=True))
    nodes = lower(graph, leaves, [("the equilibrium", it) for it in written.values()])
    return dict(zip(written, nodes, strict=True))


def state_mobility(problem: SampledProblem, of_unweighed: float) -> Array:
    """How freely each state moves to a steady state: `of_unweighed` scales if it costs nothing.

    Among the others the weights decide, and the freest moves by its own scale.
    """
    weights, scale = np.diag(problem.weights)[: problem.n], problem.state_scale
    is_weighed, mobility = weights > 0, of_unweighed * scale
    sizes = weights[is_weighed] ** -0.5
    mobility[is_weighed] = sizes / np.max(sizes / scale[is_weighed], initial=0)
    return mobility
