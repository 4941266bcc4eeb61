"""Plants and laws as python-control systems."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from optihold.codegen.graph import evaluate
from optihold.codegen.plant import Plant
from optihold.errors import InputError, MissingDependencyError
from optihold.problem import Problem
from optihold.runtime.arrays import Array
from optihold.runtime.laws.law import Law


def plant_system(source: Plant | Problem, *, name: str = "plant") -> Any:
    """A `control.NonlinearIOSystem` whose outputs are its states.

    A plant gives the continuous system. A problem gives the plant sampled at its period under
    zero-order hold, which connects to a `law_system`. Parameters become the system's `params`.
    """
    control = _control()
    if not isinstance(source, Plant | Problem):
        raise InputError(f"Pass a Plant or a Problem; got {source!r:.80}.")
    plant = source if isinstance(source, Plant) else source.plant
    states, inputs = _signals(plant.state_names, plant.input_names)
    return control.nlsys(
        _rate(source) if isinstance(source, Plant) else _period(source),
        None,
        states=states,
        inputs=inputs,
        outputs=states,
        params=dict(zip(plant.parameter_names, plant.parameters.values(), strict=True)),
        dt=0 if isinstance(source, Plant) else source.sampled.h,
        name=name,
    )


def law_system(law: Law, *, name: str = "law") -> Any:
    """A static discrete-time `control.NonlinearIOSystem` from the states to the inputs."""
    if not isinstance(law, Law):
        raise InputError(f"Pass a law from problem.design or load_law; got {law!r:.80}.")
    states, inputs = _signals(law.state_names, law.input_names)
    return _control().nlsys(
        None, lambda t, _, x, params: law(x), inputs=states, outputs=inputs, dt=law.h, name=name
    )


def _rate(plant: Plant) -> Callable[..., Array]:
    """dx/dt from the generator's own graph, so that kinks and branches mean what they do there."""
    model, n = plant.model(), plant.n
    leaves = (*model.states, *model.inputs, *model.parameters)
    outputs = [*model.forcing, *(entry for row in model.mass or () for entry in row)]

    def rate(t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
        values = (*x, *u, *(params[name] for name in plant.parameter_names))
        found = np.array(evaluate(outputs, dict(zip(leaves, map(float, values), strict=True))))
        if model.mass is None:
            return found
        return np.asarray(np.linalg.solve(found[n:].reshape(n, n), found[:n]), np.float64)

    return rate


def _period(problem: Problem) -> Callable[..., Array]:
    sampled, kernels, names = problem.sampled, problem.kernels, problem.plant.parameter_names

    def period(t: float, x: Array, u: Array, params: Mapping[str, float]) -> Array:
        values = {name: params[name] for name in names}
        return kernels.flow(x, u, h=sampled.h, steps=sampled.steps, order=0, parameters=values).x

    return period


def _signals(states: Sequence[str], inputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """The plant's own names, unless python-control would read some as its signal syntax."""
    if all(name.isidentifier() for name in (*states, *inputs)):
        return list(states), list(inputs)
    return [f"x[{i}]" for i in range(len(states))], [f"u[{i}]" for i in range(len(inputs))]


def _control() -> ModuleType:
    try:
        import control
    except ImportError as error:
        raise MissingDependencyError(
            "This needs python-control. Install it with: pip install control"
        ) from error
    return control  # type: ignore[no-any-return]
