"""From the equilibrium that a user gave to the checked one, with what there is to warn of."""

import warnings
from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.codegen.ir.one_sided import Fault
from optihold.codegen.plant.algebraic import check_regular, root_near
from optihold.codegen.plant.definition import Definition
from optihold.codegen.plant.equilibrium import Balance, describe_point, refine, trim
from optihold.errors import OptiholdWarning, PlantError


def find_steady_state(plant: Definition, name: str, values: Sequence[float], given: Array) -> Array:
    """Both `given` and the result hold the states, the algebraic states and the inputs."""
    balance, n, m = Balance(plant.steady_model, values), len(plant.states), len(plant.inputs)
    roots = slice(n, -m)
    guess = given[roots].copy()
    reduced = Balance(plant.model(), values) if plant.algebraic_states else balance
    if len(plant.point) == n:
        _move_to_root(reduced, given, roots, guess)
        given = trim(balance, given, range(n, len(given)))
        if _move_to_root(reduced, given, roots, guess):  # A joint step may cross a pole.
            given = trim(balance, given, range(n, len(given)))
    if plant.algebraic_states:
        given[roots] = root_near(plant, reduced, np.delete(given, roots), given[roots])
    z, noticeable = refine(balance, given)
    if plant.algebraic_states:
        check_regular(plant, reduced, np.delete(z, roots), z[roots], guess)
    if balance.mass_is_singular(z):
        raise PlantError(
            f"The mass matrix is singular at the equilibrium {describe_point(balance, z)}. "
            "Choose coordinates that are regular there, or another equilibrium."
        )
    if noticeable:
        moves = zip(balance.model.names, given, z, strict=False)
        listed = ", ".join(f"{s} from {a:.12g} to {b:.12g}" for s, a, b in moves if a != b)
        message = f"The equilibrium of {name} was not exact. It was refined: {listed}."
        warnings.warn(message, OptiholdWarning, stacklevel=4)
    _warn_of_kinks(balance, z)
    return z


def _move_to_root(balance: Balance, point: Array, roots: slice, guess: Array) -> bool:
    """Put the algebraic states that the guess leads to into the point, if there are any."""
    if not (algebraic := balance.model.algebraic):
        return False
    z = algebraic.solve(balance.given(np.delete(point, roots)), guess)
    if is_found := bool(np.isfinite(z).all()):
        point[roots] = z
    return is_found


def _warn_of_kinks(balance: Balance, z: Array) -> None:
    """The LQR gain and every trajectory's tail rest on the slopes at the equilibrium."""
    findings = {
        Fault.SIDES_DIFFER: "differs between the sides of the equilibrium",
        Fault.ISOLATED: "at the equilibrium itself is not that of the points around it",
        Fault.UNBOUNDED: "grows without bound towards the equilibrium",
    }
    for (i, j), fault in list(balance.kinks(z).items())[:1]:
        names = balance.model.names
        warnings.warn(
            f"The slope in {names[j]} of the equation for {names[i]} {findings[fault]}, so the "
            "linearisation and LQR do not describe the plant near it. Smooth that term.",
            OptiholdWarning,
            stacklevel=5,
        )
