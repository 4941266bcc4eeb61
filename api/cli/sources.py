"""From a PLANT argument and its options to a problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from optihold import plants
from optihold.cli.options import Range, limits
from optihold.cli.user_file import blaming, run_file
from optihold.codegen.plant.plant import Plant
from optihold.errors import InputError
from optihold.problem import Problem
from optihold.runtime.laws.regions import Region

Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Source:
    """What a bundled plant or a user's file defines. `file` is None for a bundled one."""

    plant: Plant
    problem: Problem | None
    region: Region | None
    starts: Any
    file: Path | None


def load_source(argument: str) -> Source:
    """A bundled plant by its name, or a Python file by its path."""
    if argument in plants.names():
        entry = plants.load(argument)
        return Source(entry.plant, entry.problem, entry.region, entry.starts, None)
    path = Path(argument)
    if not path.is_file():
        raise InputError(
            f"{argument} is neither a file nor a bundled plant. Pass the path of a Python file, "
            f"or one of {', '.join(plants.names())}."
        )
    variables = run_file(path)
    problem = _variable(path, variables, "problem", Problem)
    plant = problem.plant if problem else _variable(path, variables, "plant", Plant)
    if plant is None:
        raise InputError(
            f"{path} defines neither `plant` nor `problem`. Add, at its top level, "
            "plant = optihold.Plant(states, inputs, dynamics)."
        )
    region = _variable(path, variables, "region", Region)  # type: ignore[type-abstract]
    return Source(plant, problem, region, variables.get("starts", ()), path)


def pose(
    source: Source,
    *,
    bounds: Sequence[Range] | None,
    parameters: Sequence[tuple[str, float]],
    **options: Any,
) -> Problem:
    """The source's problem with the options in place of its own settings, built and checked."""
    changes = {name: value for name, value in options.items() if value is not None}
    plant = source.plant.with_parameters(dict(parameters))
    with blaming(None if parameters else source.file, "plant", "problem"):
        _, u_eq = plant.equilibrium
    if bounds is not None:
        changes["input_bounds"] = limits(bounds, u_eq.tolist(), "--bounds")
    if source.problem is not None:
        problem = source.problem.replace(parameters=dict(parameters), **changes)
    elif "h" in changes:
        weights: dict[str, Any] = {"Q": 1.0, "R": 1.0}
        problem = Problem(plant, **weights | changes)
    else:
        raise InputError(
            f"{source.file} defines no `problem`, so the sampling period is unknown. Pass --h, "
            "and --Q and --R unless they are 1."
        )
    with blaming(None if changes or parameters else source.file, "problem"):
        problem.lqr  # noqa: B018  Reading it checks the problem.
    return problem


def _variable(path: Path, variables: dict[str, Any], name: str, kind: type[Kind]) -> Kind | None:
    value = variables.get(name)
    with blaming(path, name):
        if value is not None and not isinstance(value, kind):
            raise InputError(
                f"`{name}` must be an optihold.{kind.__name__}, not a {type(value).__name__}."
            )
    return value
