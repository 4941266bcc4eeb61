"""The problem that a stored law was designed for: rebuilding it, and telling it from others."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sympy import Expr

from optihold.codegen import recipe
from optihold.codegen.plant import Plant
from optihold.errors import FileFormatError, InputError
from optihold.problem import Problem
from optihold.runtime.laws.law import Law

_OBJECTIVE = ("h", "intersample", "Q", "R", "N", "input_bounds")


def stored_problem(law: Law) -> Problem:
    """The law's problem, from its file alone."""
    if law.description.get("recipe") is None:
        raise InputError(
            f"The equations of {law.name} are not stored with the law. Pass the plant's file "
            "after the law's."
        )
    return problem_on(
        law, *recipe.decode(law.description["recipe"], law.description.get("plant", {}))
    )


def problem_on(law: Law, plant: Plant, running_cost: Expr | None) -> Problem:
    """The law's weights, period and bounds, on a plant that must be the law's own."""
    try:
        posed = law.description["problem"]
        cost: dict[str, Any]
        if posed["running_cost"] is None:
            cost = {name: np.array(posed[name], dtype=np.float64) for name in "QRN"}
        elif running_cost is None:
            raise InputError("The law has a running cost. Its plant's file must define `problem`.")
        else:
            cost = {"running_cost": running_cost}
        _check_same_variables(law, plant)
        problem = Problem(
            plant,
            h=law.h,
            steps=None if posed["automatic_steps"] else posed["steps"],
            intersample=posed["intersample"],
            input_bounds=(law.lower, law.upper),
            **cost,
        )
        _check_same_plant(law, problem.sampled.description)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise FileFormatError(f"The law's record of its problem is damaged ({error!r}).") from None
    return problem


def check_same_problem(law: Law, problem: Problem) -> None:
    """Refuse a problem with another plant or another objective than the law's."""
    ours = problem.sampled.description
    _check_same_variables(law, problem.plant)
    _check_same_plant(law, ours)
    for key in _OBJECTIVE:
        if ours["problem"][key] != law.description["problem"][key]:
            raise InputError(f"The law was designed with another {key}. Pass its own problem.")


def _check_same_variables(law: Law, plant: Plant) -> None:
    for what, its, ours in (
        ("states", law.state_names, plant.state_names),
        ("inputs", law.input_names, plant.input_names),
    ):
        if its != ours:
            raise _mismatch(law, f"its {what} are {', '.join(ours)}, not {', '.join(its)}")


def _check_same_plant(law: Law, ours: Mapping[str, Any]) -> None:
    its, plant = law.description, ours["plant"]
    # A fingerprint may change between releases; a recipe does not, but may be absent.
    same_recipe = ours["recipe"] is not None and ours["recipe"] == its.get("recipe")
    if not (same_recipe or plant["fingerprint"] == its["plant"]["fingerprint"]):
        raise _mismatch(law, "its equations or running cost differ")
    stored = its["plant"]["parameters"].values()
    for (name, value), wanted in zip(plant["parameters"].items(), stored, strict=False):
        if value != wanted:
            raise _mismatch(law, f"it has {name} = {value!r}, not {wanted!r}")
    point = [*plant["equilibrium"]["x"], *plant["equilibrium"]["u"]]
    if not np.allclose(point, [*law.x_eq, *law.u_eq], rtol=1e-9, atol=1e-12):
        raise _mismatch(law, "its equilibrium differs")
    if not np.array_equal(plant["periods"], law.periods):
        raise _mismatch(law, "its periodic states differ")


def _mismatch(law: Law, difference: str) -> InputError:
    return InputError(
        f"The plant does not match the law for {law.name}: {difference}. Use the plant that the "
        "law was designed for, or design a new law."
    )
