"""A plant as the generator sees it: graph nodes, with no SymPy left."""

from dataclasses import dataclass

from optihold.codegen.ir.graph import Graph, Node, fingerprint


@dataclass(frozen=True)
class Model:
    """`mass @ dx/dt = forcing`, and the running cost when it is not the quadratic one.

    The leaves are `x[i]`, `u[i]` and `parameter[i]`. `mass` is None for the identity. `names`
    holds the user's names of the states, inputs and parameters, in that order, for comments.
    """

    graph: Graph
    states: tuple[Node, ...]
    inputs: tuple[Node, ...]
    parameters: tuple[Node, ...]
    forcing: tuple[Node, ...]
    mass: tuple[tuple[Node, ...], ...] | None
    running_cost: Node | None
    names: tuple[str, ...]

    @property
    def outputs(self) -> list[Node]:
        """Every node that the user wrote an expression for."""
        mass = [entry for row in self.mass or () for entry in row]
        return [*self.forcing, *mass, *([] if self.running_cost is None else [self.running_cost])]


def model_fingerprint(model: Model) -> str:
    """A digest of the exact equations, in their order."""
    leaves = [*model.states, *model.inputs, *model.parameters]
    shape = f"{int(model.mass is not None)}{int(model.running_cost is not None)}"
    return fingerprint([*leaves, *model.outputs]) + shape
