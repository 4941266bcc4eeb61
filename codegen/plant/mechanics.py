"""Reading the equations of motion out of sympy.physics.mechanics objects."""

import copy
from collections.abc import Sequence
from typing import Any

import sympy as sp

from optihold.codegen.plant.dynamics import Rows
from optihold.codegen.symbols.expressions import replace
from optihold.codegen.symbols.variables import name_of, position
from optihold.errors import PlantError


def is_method(dynamics: Any) -> bool:
    """Whether it is a KanesMethod, LagrangesMethod or System (told without importing them)."""
    return hasattr(type(dynamics), "mass_matrix_full")


def equations_of_motion(method: Any) -> tuple[list[sp.Expr], list[sp.Expr], Rows]:
    """The states (coordinates, then speeds), the forcing and the mass matrix."""
    method = _formed(method)
    states = [*method.q, *method.u]
    forcing, mass = list(method.forcing_full), method.mass_matrix_full.tolist()
    if len(mass) != len(states) or len(mass[0]) != len(states):
        raise PlantError(
            f"The method has {len(mass)} equations for {len(states)} coordinates and speeds. "
            "Constraints with Lagrange multipliers are not supported: use independent "
            "coordinates, or KanesMethod with its kinematic equations."
        )
    if hasattr(method, "kindiffdict"):  # A load written with q.diff(t) can keep it.
        forcing = replace(forcing, method.kindiffdict())
    return states, forcing, mass


def _formed(method: Any) -> Any:
    """The method with its equations formed, leaving the user's object as it is."""
    method = getattr(method, "eom_method", getattr(method, "method", method))
    if hasattr(method, "form_lagranges_equations") and method.eom is None:
        method = copy.copy(method)
        method.form_lagranges_equations()
    try:
        _ = method.mass_matrix_full, method.forcing_full
    except (AttributeError, ValueError):
        raise PlantError(
            "The equations of motion are not formed yet. Call kanes_equations(bodies, loads) on "
            "a KanesMethod that was given kd_eqs, or form_eoms() on a System."
        ) from None
    return method


def reorder(
    states: Sequence[sp.Expr], own: Sequence[sp.Expr], forcing: Sequence[sp.Expr], mass: Rows
) -> tuple[list[sp.Expr], Rows]:
    """The equations with the states in the user's order instead of the method's `own`."""
    order = [position(state, own, "coordinates and speeds") for state in states]
    if len(order) != len(own):
        raise PlantError(
            f"states must list all of {', '.join(map(name_of, own))}, in any order; or pass None."
        )
    return [forcing[i] for i in order], [[mass[i][j] for j in order] for i in order]
