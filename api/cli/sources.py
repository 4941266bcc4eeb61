"""From a PLANT argument and its options to a problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from optihold import plants
from optihold.base.arrays import Array
from optihold.cli.inequalities import read_inequalities
from optihold.cli.options import Range, limits
from optihold.cli.user_file import blaming, run_file
from optihold.codegen.plant.plant import Plant
from optihold.errors import InputError
from optihold.posing.constraints import Soft
from optihold.posing.estimator import Estimator
from optihold.problem import Problem
from optihold.runtime.control.controller import Controller
from optihold.runtime.laws.regions import Region
from optihold.runtime.problem.starts import as_previous

Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Source:
    """What a bundled plant or a user's file defines. `file` is None for a bundled one."""

    plant: Plant
    problem: Problem | None
    region: Region | None
    starts: Any
    file: Path | None
    estimator: Estimator | None = None
    controller: Controller | None = None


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
    # A file may use these two names for things of its own.
    estimator = it if isinstance(it := variables.get("estimator"), Estimator) else None
    controller = it if isinstance(it := variables.get("controller"), Controller) else None
    return Source(plant, problem, region, variables.get("starts", ()), path, estimator, controller)


def pose(
    source: Source, *, parameters: Sequence[tuple[str, float]], **options: Any
) -> tuple[Problem, Callable[[], None]]:
    """The source's problem under the options, and a function that builds and checks it."""
    plant = source.plant.with_parameters(dict(parameters))
    with blaming(None if parameters else source.file, "plant", "problem"):
        plant.equilibrium  # noqa: B018  Reading it checks it.
    changes = read_changes(plant, source.problem.constraints if source.problem else (), **options)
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

    def build() -> None:
        with blaming(None if changes or parameters else source.file, "problem"):
            problem.sampled.lqr  # noqa: B018  Reading it checks the problem.

    return problem, build


def read_changes(
    plant: Plant,
    own_constraints: Sequence[Any],
    *,
    bounds: Sequence[Range] | None = None,
    state_bounds: Sequence[Range] | None,
    rate_bounds: Sequence[Range] | None,
    constraints: Sequence[str],
    soft: Sequence[tuple[str, float]],
    **options: Any,
) -> dict[str, Any]:
    """The options that were given, as arguments of Problem. Constraints add to the file's own."""
    changes = {name: value for name, value in options.items() if value is not None}
    x_eq, u_eq = plant.equilibrium
    for name, option, ranges, centre in (
        ("input_bounds", "--bounds", bounds, u_eq.tolist()),
        ("state_bounds", "--state-bounds", state_bounds, x_eq.tolist()),
        ("rate_bounds", "--rate-bounds", rate_bounds, [0.0] * plant.m),
    ):
        if ranges is not None:
            changes[name] = limits(ranges, centre, option)
    added = [each for text in constraints for each in read_inequalities(text, plant)]
    added += [
        Soft(each, weight) for text, weight in soft for each in read_inequalities(text, plant)
    ]
    if added:
        changes["constraints"] = [*own_constraints, *added]
    return changes


def read_previous(problem: Problem, given: Any) -> Array:
    """The earlier inputs (memory, m) for --previous."""
    if given is not None and not problem.memory:
        raise InputError(
            "--previous has no effect on a problem without a delay, a rate weight or rate bounds. "
            "Leave it out."
        )
    try:
        return as_previous(problem.sampled, given)
    except InputError:
        raise InputError(
            f"--previous needs a finite value of {', '.join(problem.plant.input_names)} for each "
            f"of the last {problem.memory} periods, oldest first, or for one that stands for all. "
            "Separate inputs by commas and periods by semicolons."
        ) from None


def _variable(path: Path, variables: dict[str, Any], name: str, kind: type[Kind]) -> Kind | None:
    value = variables.get(name)
    with blaming(path, name):
        if value is not None and not isinstance(value, kind):
            raise InputError(
                f"`{name}` must be an optihold.{kind.__name__}, not a {type(value).__name__}."
            )
    return value
