"""Joining the generator to the runtime."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any

from sympy import Basic, Expr, MatrixBase

from optihold.base.arrays import Array
from optihold.codegen.generator import PLAIN, SolverVariant, plant_module, support_module
from optihold.codegen.integrators.registry import DEFAULT, find_integrator
from optihold.codegen.ir.model import Model
from optihold.codegen.ir.rounding import rounding_errors
from optihold.codegen.plant import recipe
from optihold.codegen.plant.nonsmooth_terms import find_kinks
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import Table, pack, unpack
from optihold.codegen.symbols.variables import name_of
from optihold.errors import InputError
from optihold.runtime.kernels.assumptions import Assumption, Assumptions
from optihold.runtime.kernels.kernels import Kernels


def build(
    plant: Plant,
    *,
    running_cost: Expr | None = None,
    integrator: str = "auto",
    out: str | os.PathLike[str] | None = None,
) -> Kernels:
    """Generate, compile and import the plant's kernels, or find them in the cache.

    `running_cost` is compiled in for `Kernels.cost`. `integrator` is as for `Problem`. The folder
    `out` receives the sources and the importable module.
    """
    equations = Equations(as_plant(plant), frozen(running_cost), integrator=integrator)
    return _kernels(equations, equations.model(), None if out is None else Path(out))


def _kernels(equations: "Equations", model: Model, out: Path | None) -> Kernels:
    plant, integrator = equations.plant, find_integrator(equations.integrator)
    module = plant_module(model, plant.name, out, integrator, equations.variant)
    parameters = dict(zip(plant.parameter_names, plant.parameters.values(), strict=True))
    groups = (plant.states, plant.inputs, plant.parameters)
    return Kernels(
        module,
        plant.name,
        MappingProxyType(parameters),
        plant.nominal_point,
        equations.build,
        support_module,
        Assumptions(*(tuple(_assumptions(group)) for group in groups)),
    )


@dataclass(frozen=True, eq=False)
class Equations:
    """All that kernels are built from. It pickles as written, where SymPy would simplify anew."""

    plant: Plant
    running_cost: Expr | None
    constraints: tuple[Expr, ...] = ()
    integrator: str = "auto"
    variant: SolverVariant = PLAIN

    def model(self) -> Model:
        return self.plant.model(self.running_cost, self.constraints)

    def build(self) -> Kernels:
        return _kernels(self, self.model(), None)

    def build_at_equilibrium(self) -> tuple[Kernels, Array, float]:
        """The kernels, and how much dx/dt and the running cost round near the equilibrium."""
        plant, model = self.plant, self.model()
        point = [*plant.equilibrium[0], *plant.equilibrium[1], *plant.parameters.values()]
        return _kernels(self, model, None), *rounding_errors(model, point)

    def kinks(self) -> Iterator[tuple[str, str, str, bool]]:
        return find_kinks(self.plant, self.running_cost, self.constraints)

    def describe(self) -> dict[str, Any]:
        plant, cost, integrator = self.plant, self.running_cost, find_integrator(self.integrator)
        return {
            "plant": plant.describe(cost),
            "recipe": recipe.encode(plant, cost),
            "running_cost": None if cost is None else str(cost),
            "integrator": None if integrator is DEFAULT else integrator.name,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        rest = pack(list(self.constraints)), self.integrator, self.variant
        if isinstance(self.running_cost, Basic):
            return _restore, (self.plant, *pack([self.running_cost]), *rest)
        return _restore_with, (self.plant, self.running_cost, *rest)


def _restore(plant: Plant, table: Table, rows: list[int], *rest: Any) -> Equations:
    """The first release's pickles have no `rest`."""
    cost = unpack(table, rows)[0]
    return _restore_with(plant, cost, *rest) if rest else Equations(plant, cost)


def _restore_with(
    plant: Plant, cost: Expr | None, constraints: tuple[Table, list[int]], *rest: Any
) -> Equations:
    return Equations(plant, cost, tuple(unpack(*constraints)), *rest)


def frozen(running_cost: Expr | None) -> Expr | None:
    """A cost such as x.T * Q * x is a matrix, which its owner could change afterwards."""
    return running_cost.as_immutable() if isinstance(running_cost, MatrixBase) else running_cost


def _assumptions(variables: Iterable[Expr]) -> Iterator[Assumption]:
    """Of each variable, the strongest fact about its sign and about its being whole."""
    for column, v in enumerate(variables):
        real = v.is_extended_real is not False
        sign = {
            "not real": not real,
            "zero": v.is_zero,
            "positive": v.is_extended_positive,
            "negative": v.is_extended_negative,
            "nonnegative": v.is_negative is False,
            "nonpositive": v.is_positive is False,
            "nonzero": v.is_zero is False,
        }
        whole = {
            "even": v.is_even and not v.is_zero,
            "odd": v.is_odd,
            "an integer": v.is_integer and not v.is_zero,
            "not an integer": real and v.is_integer is False,
        }
        for facts in (sign, whole):
            if fact := next((fact for fact, holds in facts.items() if holds), None):
                yield Assumption(name_of(v), column, fact)


def as_plant(plant: object) -> Plant:
    if not isinstance(plant, Plant):
        raise InputError(
            f"Expected a Plant, not {type(plant).__name__}. Make one with optihold.Plant(states, "
            "inputs, dynamics), or take optihold.plants.load(name).plant."
        )
    return plant
