"""A plant as the generator sees it: graph nodes, with no SymPy left."""

from dataclasses import dataclass

from optihold.codegen.ir.algebraic import Algebraic
from optihold.codegen.ir.graph import Graph, Node, fingerprint


@dataclass(frozen=True)
class Model:
    """`mass @ dx/dt = forcing`, and the running cost when it is not the quadratic one.

    The leaves are `x[i]`, `u[i]` and `parameter[i]`. `mass` is None for the identity. `names`
    holds the user's names of the states, inputs and parameters, in that order, for comments.
    `constraints` are functions g(x, u); their bounds are no part of the model. If it is
    `discrete`, the forcing is the next state. `algebraic` has a DAE's further leaves.
    """

    graph: Graph
    states: tuple[Node, ...]
    inputs: tuple[Node, ...]
    parameters: tuple[Node, ...]
    forcing: tuple[Node, ...]
    mass: tuple[tuple[Node, ...], ...] | None
    running_cost: Node | None
    names: tuple[str, ...]
    constraints: tuple[Node, ...] = ()
    discrete: bool = False
    algebraic: Algebraic | None = None

    @property
    def outputs(self) -> list[Node]:
        """Every node that the user wrote an expression for."""
        mass = [entry for row in self.mass or () for entry in row]
        cost = [] if self.running_cost is None else [self.running_cost]
        return [*self.forcing, *mass, *self.constraints, *cost]


def model_fingerprint(model: Model) -> str:
    """A digest of the exact equations, in their order."""
    leaves = [*model.states, *model.inputs, *model.parameters]
    shape = f"{int(model.mass is not None)}{int(model.running_cost is not None)}"
    shape += f"c{len(model.constraints)}" if model.constraints else ""
    shape += "d" * model.discrete
    if model.algebraic:
        leaves += model.algebraic.residuals
        shape += f"a{len(model.algebraic.roots)}"
    return fingerprint([*leaves, *model.outputs]) + shape
