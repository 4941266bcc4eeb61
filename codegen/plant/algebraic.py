"""A DAE's algebraic states at its equilibrium, and why there may be none."""

import numpy as np

from optihold.base.arrays import Array
from optihold.codegen.ir.algebraic import Algebraic
from optihold.codegen.plant.definition import Definition
from optihold.codegen.plant.equilibrium import Balance, is_singular
from optihold.errors import PlantError

# An equation with this share in a dependence among them is named. Less would name bystanders.
_INVOLVED = 0.01
# A root is a double one if its slope changes by its own size within this share of its scale.
_DOUBLE_ROOT = 1e-7


def root_near(plant: Definition, balance: Balance, at: Array, guess: Array) -> Array:
    """The regular root of the algebraic equations that the guess leads to, `at` some (x, u)."""
    algebraic, point = balance.model.algebraic, balance.given(at)
    assert algebraic is not None
    z = algebraic.solve(point, guess)
    if np.isfinite(z).all():
        check_regular(plant, balance, at, z, guess)
        return z
    residual, matrix = algebraic.linearised(point, guess)
    singular = np.isfinite(matrix).all() and is_singular(matrix)
    unsolved = _dependent(matrix) if singular else np.flatnonzero(residual != 0).tolist()
    cause = " Their Jacobian in those states is singular there." if singular else ""
    raise PlantError(
        f"From {_assigned(algebraic, guess)}, no solution of {plant.name_equations(unsolved)} was "
        f"found at the equilibrium.{cause} Pass an algebraic_guess near the values there, and "
        "check the equilibrium and that the DAE has index 1."
    )


def check_regular(plant: Definition, balance: Balance, at: Array, z: Array, guess: Array) -> None:
    algebraic, point = balance.model.algebraic, balance.given(at)
    assert algebraic is not None
    matrix = algebraic.linearised(point, z)[1]
    if not np.isfinite(matrix).all():
        involved = np.flatnonzero(~np.isfinite(matrix).all(axis=1)).tolist()
    elif is_singular(matrix):
        involved = _dependent(matrix)
    else:
        shift = _DOUBLE_ROOT * np.maximum(np.abs(z), np.abs(guess))
        sides = [algebraic.linearised(point, z + sign * shift)[1] for sign in (1, -1)]
        changes = [np.diag(side @ np.linalg.inv(matrix)) - 1 for side in sides]
        involved = np.flatnonzero(np.abs(changes).min(axis=0) > 1).tolist()
    if involved:
        raise PlantError(
            f"At the equilibrium, where {_assigned(algebraic, z)}, the Jacobian of "
            f"{plant.name_equations(involved)} in the algebraic states is singular: the DAE has a "
            "fold there, or an index above 1. Choose another equilibrium or algebraic_guess, or "
            "differentiate a constraint on the states until an algebraic state appears in it."
        )


def _dependent(matrix: Array) -> list[int]:
    """The rows of a singular matrix that depend on each other."""
    for axis in (0, 1):
        sizes = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1)
    rows: list[int] = np.flatnonzero(np.abs(np.linalg.svd(matrix)[0][:, -1]) > _INVOLVED).tolist()
    return rows


def _assigned(algebraic: Algebraic, z: Array) -> str:
    return ", ".join(f"{name} = {v:.6g}" for name, v in zip(algebraic.names, z, strict=True))
