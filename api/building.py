"""Joining the generator to the runtime."""

import os
from functools import partial
from pathlib import Path

from sympy import Expr

from optihold.codegen.generator import plant_module, support_module
from optihold.codegen.plant import Plant
from optihold.errors import InputError
from optihold.runtime.kernels import Kernels


def build(
    plant: Plant, *, running_cost: Expr | None = None, out: str | os.PathLike[str] | None = None
) -> Kernels:
    """Generate, compile and import the plant's kernels, or find them in the cache.

    `running_cost` is compiled in for `Kernels.cost`. The folder `out` receives the sources and
    the importable module.
    """
    plant = as_plant(plant)
    module = plant_module(plant.model(running_cost), plant.name, None if out is None else Path(out))
    parameters = dict(zip(plant.parameter_names, plant.parameters.values(), strict=True))
    rebuild = partial(build, plant, running_cost=running_cost)
    return Kernels(module, plant.name, parameters, plant.nominal_point, rebuild, support_module)


def as_plant(plant: object) -> Plant:
    if not isinstance(plant, Plant):
        raise InputError(
            f"Expected a Plant, not {type(plant).__name__}. Make one with optihold.Plant(states, "
            "inputs, dynamics), or take optihold.plants.load(name).plant."
        )
    return plant
