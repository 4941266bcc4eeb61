"""A plant with some parameters as further inputs, so that its kernels differentiate in them."""

import dataclasses
from collections.abc import Sequence

import sympy as sp

from optihold.codegen.plant.dynamics import as_expression
from optihold.codegen.plant.plant import Plant
from optihold.limits import MAX_INPUTS, check_limit

# The last parameter of a plant lifted with constraints. See `selectable`.
SELECTOR = sp.Dummy("(selector)")


def lifted(plant: Plant, columns: Sequence[int], *, with_selector: bool = False) -> Plant:
    """The parameters at these places follow the inputs. Its equilibrium is in numbers."""
    remedy = "Ask for fewer parameters at a time."
    check_limit("The number of inputs and parameters", plant.m + len(columns), MAX_INPUTS, remedy)
    given = list(plant.parameters.items())
    moved = dict(given[column] for column in columns)
    kept = {symbol: value for symbol, value in given if symbol not in moved}
    if with_selector:
        kept[SELECTOR] = 0.0
    # Kernels for an ODE need no equilibrium, so none is sought for them.
    x, u = plant.equilibrium if plant._checked or plant.algebraic_states else plant.nominal_point
    roots = plant.algebraic_equilibrium if plant.algebraic_states else ()
    definition = dataclasses.replace(
        plant._definition,
        inputs=(*plant.inputs, *moved),
        parameters=tuple(kept),
        point=tuple(sp.Float(value) for value in (*x, *u, *moved.values())),
        algebraic_guess=tuple(sp.Float(value) for value in roots),
    )
    return plant._with(_definition=definition, _values=tuple(kept.values()))


def selectable(running_cost: sp.Expr | None, constraints: Sequence[sp.Expr]) -> sp.Expr | None:
    """A running cost that is constraint c when SELECTOR is c + 1, and the given one when it is 0.

    The kernels then give each constraint's Hessian as they give a cost's.
    """
    if not constraints:
        return running_cost
    first = sp.S.Zero if running_cost is None else as_expression(running_cost, "running_cost")
    *pieces, last = first, *constraints
    cases = [(piece, sp.Lt(SELECTOR, place + sp.S.Half)) for place, piece in enumerate(pieces)]
    return sp.Piecewise(*cases, (last, True), evaluate=False)
