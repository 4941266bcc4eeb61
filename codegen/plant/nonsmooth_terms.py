"""Finding the kinks and jumps in what the user wrote, so that a failure can name them."""

from collections.abc import Iterator, Sequence

import sympy as sp

from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import as_text, walk
from optihold.codegen.symbols.lookup import TableCall

_JUMPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.frac, sp.Mod)
_KINKS = (sp.Abs, sp.Max, sp.Min)
_LONGEST_TERM = 60  # Characters in a message: enough to know a term by, and still one line.


def find_kinks(
    plant: Plant, running_cost: sp.Expr | None, constraints: Sequence[sp.Expr] = ()
) -> Iterator[tuple[str, str, str, bool]]:
    """For each: its place, its text, "jump", "kink" or "switch", and whether it is in an input."""
    places = [
        (f"the plant's equation of {name}", [rate])
        for name, rate in zip(plant.state_names, plant.dynamics, strict=True)
    ]
    if plant.mass_matrix is not None:
        places.append(("the mass matrix", list(plant.mass_matrix)))
    places.append(("an algebraic equation", list(plant.algebraic_equations)))
    if running_cost is not None:
        places.append(("the running cost", [sp.sympify(running_cost)]))
    places.append(("a constraint", list(constraints)))
    for place, expressions in places:
        for term in walk(expressions):
            if kind := _kind(term):
                parts = set(walk([term]))
                in_input = not parts.isdisjoint(plant.inputs)
                if in_input or not parts.isdisjoint(plant.states + plant.algebraic_states):
                    yield place, as_text(term, _LONGEST_TERM), kind, in_input


def _kind(term: sp.Basic) -> str | None:
    if isinstance(term, TableCall):  # A cubic spline's higher derivatives break at its knots.
        return {2: "kink", 3: "jump"}.get(max(term.orders))
    if isinstance(term, sp.Piecewise):
        return "switch"
    return "jump" if isinstance(term, _JUMPS) else "kink" if isinstance(term, _KINKS) else None
