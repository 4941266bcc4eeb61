"""The problem that a stored law was designed for: rebuilding it, and telling it from others."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from sympy import Expr

from optihold.base.arrays import Array
from optihold.codegen.plant import recipe
from optihold.codegen.plant.parameter_order import recover_order
from optihold.codegen.plant.plant import Plant
from optihold.errors import FileFormatError, InputError
from optihold.interop.stored_restrictions import differing_restriction, stored_restrictions
from optihold.problem import Problem
from optihold.runtime.laws.arguments import Parameters, read_parameters, scaled_parameters
from optihold.runtime.laws.fixing import centred_at
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.schedule import Schedule
from optihold.runtime.laws.schema import UnlistedParameters

_OBJECTIVE = ("h", "intersample", "input_bounds")

# Equilibria this near are the same. Less would refuse one that another machine refined.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-12
# Under a schedule the law's is a series, which may be off by this share of its largest value.
_OF_A_SERIES = 1e-6


def stored_problem(law: Law, parameters: Parameters = None) -> Problem:
    """The law's problem, from its file alone, at any values that it is scheduled for."""
    if law.description.get("recipe") is None:
        raise InputError(
            f"The equations of {law.name} are not stored with the law. Pass the plant's file "
            "after the law's."
        )
    with _reading():
        if parameters is not None:
            scaled_parameters(law, parameters, None)  # Checks the ranges.
            law = centred_at(law, read_parameters(law, parameters, None)[0])
        plant = law.description["plant"] | {"parameters": _parameters_in_order(law)}
    return _pose(law, *recipe.decode(law.description["recipe"], plant))


def problem_on(law: Law, plant: Plant, running_cost: Expr | None) -> Problem:
    """The law's weights, period and limits, on a plant that must be the law's own."""
    problem = _pose(law, plant, running_cost)
    with _reading():
        _check_same_plant(law, problem.sampled.description)
    return problem


def _pose(law: Law, plant: Plant, running_cost: Expr | None) -> Problem:
    with _reading():
        posed = law.description["problem"]
        cost: dict[str, Any]
        if posed["running_cost"] is None:
            cost = {name: np.array(posed[name], dtype=np.float64) for name in "QRN"}
        elif running_cost is None:
            raise InputError("The law has a running cost. Its plant's file must define `problem`.")
        else:
            cost = {"running_cost": running_cost}
        _check_same_variables(law, plant)
        return Problem(
            plant,
            h=law.h,
            steps=None if posed["automatic_steps"] else posed["steps"],
            intersample=posed["intersample"],
            input_bounds=(law.lower, law.upper),
            integrator=posed.get("integrator", "auto"),
            **cost,
            **stored_restrictions(law.description, plant),
        )


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (InputError, FileFormatError):
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise FileFormatError(f"The law's record of its problem is damaged ({error!r}).") from None


def _parameters_in_order(law: Law) -> Mapping[str, float]:
    values: Mapping[str, float] = law.description["plant"]["parameters"]
    if isinstance(values, UnlistedParameters) and len(values) > 1:
        return {name: values[name] for name in recover_order(law.description)}
    return values


def check_same_problem(law: Law, problem: Problem) -> None:
    """Refuse a problem with another plant or another objective than the law's."""
    ours = problem.sampled.description
    _check_same_variables(law, problem.plant)
    _check_same_plant(law, ours)
    # A running cost is part of the plant's equations, and its weights follow from it.
    for key in (*_OBJECTIVE, *("QRN" if problem.running_cost is None else ())):
        if ours["problem"][key] != law.description["problem"][key]:
            raise InputError(f"The law was designed with another {key}. Pass its own problem.")
    if key := differing_restriction(law.description, ours):
        raise InputError(f"The law's problem and this one differ in {key}. Pass the law's own.")


def _check_same_variables(law: Law, plant: Plant) -> None:
    for what, its, ours in (
        ("states", law.state_names, plant.state_names),
        ("inputs", law.input_names, plant.input_names),
    ):
        if its != ours:
            raise _mismatch(law, f"its {what} are {', '.join(ours)}, not {', '.join(its)}")


def _check_same_plant(law: Law, ours: Mapping[str, Any]) -> None:
    plant, slack = ours["plant"], np.full(law.n + law.m, _ABSOLUTE)
    if not _same_equations(law.description, ours):
        raise _mismatch(law, "its equations or running cost differ")
    if law.schedule:
        slack += _OF_A_SERIES * abs(law.schedule.equilibrium.coefficients).sum(axis=0)
        law = centred_at(law, _scheduled_values(law, law.schedule, plant["parameters"]))
    its = law.description
    stored, values = its["plant"]["parameters"], plant["parameters"]
    same_text = plant["equations"] == its["plant"]["equations"] and (
        ours["problem"]["running_cost"] == its["problem"]["running_cost"]
    )
    if isinstance(stored, UnlistedParameters) and same_text and stored.keys() == values.keys():
        expected = [stored[name] for name in values]
    else:
        expected = list(_parameters_in_order(law).values())
    for (name, value), wanted in zip(values.items(), expected, strict=False):
        if value != wanted:
            raise _mismatch(law, f"it has {name} = {value!r}, not {wanted!r}")
    point = [*plant["equilibrium"]["x"], *plant["equilibrium"]["u"]]
    if not np.allclose(point, [*law.x_eq, *law.u_eq], rtol=_RELATIVE, atol=slack):
        raise _mismatch(law, "its equilibrium differs")
    if not np.array_equal(plant["periods"], law.periods):
        raise _mismatch(law, "its periodic states differ")


def _scheduled_values(law: Law, schedule: Schedule, ours: Mapping[str, float]) -> Array:
    if missing := [name for name in schedule.names if name not in ours]:
        raise _mismatch(law, f"it has no parameter {missing[0]}, on which the law is scheduled")
    values = np.array([ours[name] for name in schedule.names])
    for name, is_covered in zip(schedule.names, schedule.covers(values), strict=True):
        if not is_covered:
            low, high = schedule.ranges[name]
            raise _mismatch(law, f"it has {name} = {ours[name]!r}, outside [{low!r}, {high!r}]")
    return values


def _same_equations(its: Mapping[str, Any], ours: Mapping[str, Any]) -> bool:
    """A fingerprint depends on the order of terms; a recipe need not, but may be absent."""
    if ours["plant"]["fingerprint"] == its["plant"]["fingerprint"]:
        return True
    recipes = ours["recipe"], its.get("recipe")
    return None not in recipes and recipe.meaning(recipes[0]) == recipe.meaning(recipes[1])


def _mismatch(law: Law, difference: str) -> InputError:
    return InputError(
        f"The plant does not match the law for {law.name}: {difference}. Use the plant that the "
        "law was designed for, or design a new law."
    )
