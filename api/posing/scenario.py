"""The arguments `outputs`, `plant` and `parameters` of a simulation, checked and in phases."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import sympy as sp

from optihold.base.arrays import Array
from optihold.codegen.ir.graph import Graph, Level, evaluate
from optihold.codegen.ir.lowering import lower
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import variables_in
from optihold.codegen.symbols.variables import as_number, name_of, position
from optihold.errors import InputError
from optihold.posing.building import Equations, as_plant
from optihold.posing.estimator import names_of_outputs, read_outputs
from optihold.posing.state_space import is_state_space
from optihold.posing.true_plant import TruePlant, in_symbols_of
from optihold.runtime.control.controller import Controller
from optihold.runtime.laws.law import Law
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.scenario import Phase, Scenario

Values = Mapping[Any, float] | Callable[[float], Mapping[Any, float]]


def as_controller(law: Any) -> Any:
    """A controller's own `step` stands for the controller."""
    is_step = getattr(law, "__func__", None) in (Controller.step, Controller.step_quietly)
    return law.__self__ if is_step else law


def pose_scenario(
    equations: Equations,
    model: SampledProblem,
    law: object,
    outputs: Any,
    plant: Any,
    parameters: Values | None,
) -> Scenario:
    other = as_plant(plant) if isinstance(plant, Plant) or is_state_space(plant) else None
    told_at = _reader(parameters, equations.plant, "parameters")
    true = TruePlant(equations, model, other)
    true_at = _reader(true.overrides if other else plant, true.plant, "plant")
    expressions = _read_outputs(outputs, law)
    sensors = _Sensors(true.plant, expressions) if expressions else None

    def phases(periods: int) -> Iterator[Phase]:
        times = (k * model.h for k in range(periods if varies else 1))
        for (told, overrides), group in groupby(times, lambda t: (told_at(t), true_at(t))):
            problem, has_equilibrium = true.at(told | overrides, _resting_input(law, model, told))
            yield Phase(
                sum(1 for _ in group) if varies else periods,
                problem,
                has_equilibrium,
                None if parameters is None else told,
                sensors.on(problem) if sensors else None,
            )

    varies = callable(parameters) or (callable(plant) and not other)
    return Scenario(phases, varies, names_of_outputs(expressions))


def _reader(given: Any, plant: Plant, what: str) -> Callable[[float], dict[str, float]]:
    """The values by name at any time."""
    symbols = tuple(plant.parameters)

    def read(values: Any, source: str) -> dict[str, float]:
        if not isinstance(values, Mapping):
            forms = "" if source != what else ", or be a function of time that gives such a mapping"
            raise InputError(
                f"{source} must {'be a Plant, or ' * (source == 'plant')}map parameters to "
                f'numbers, as in {{"m": 1.5}}{forms}; got {values!r:.60}.'
            )
        named = {name_of(symbols[position(key, symbols, "parameters")]): key for key in values}
        return {name: as_number(values[key], f"{name} in {source}") for name, key in named.items()}

    if callable(given):
        return lambda t: read(given(t), f"{what}({t:.6g})")
    fixed = read({} if given is None else given, what)
    return lambda t: fixed


def _resting_input(law: object, model: SampledProblem, told: Mapping[str, float]) -> Array | None:
    """A scheduled law's own, which settles the matter where several inputs could hold the state."""
    if not (isinstance(law, Law) and law.schedule):
        return None
    known = {**model.kernels.parameters, **told}
    return law.equilibrium({name: known[name] for name in law.schedule.names if name in known})[1]


def _read_outputs(outputs: Any, law: object) -> list[sp.Expr]:
    own = list(law.recipe.outputs) if isinstance(law, Controller) else []
    if outputs is None:
        return own
    read = list(read_outputs(outputs))
    if own and len(read) != len(own):
        raise InputError(
            f"The estimator is given these outputs in place of its own {len(own)}, and there are "
            f"{len(read)}. List what the true sensors measure, or leave outputs out."
        )
    return read


class _Sensors:
    """Outputs on a plant, evaluated without a compiler. The kernels give any algebraic states."""

    def __init__(self, plant: Plant, expressions: Sequence[sp.Expr]) -> None:
        expressions, graph = in_symbols_of(plant, expressions), Graph()
        self._reads_roots = not set(variables_in(expressions)).isdisjoint(plant.algebraic_states)
        moving = (*plant.states, *plant.inputs, *plant.algebraic_states * self._reads_roots)
        leaves = {v: graph.variable(name_of(v), Level.STATE) for v in moving}
        fixed = {p: graph.variable(name_of(p), Level.PARAMETER) for p in plant.parameters}
        labelled = [(f"output {k}", it) for k, it in enumerate(expressions)]
        self._nodes = lower(graph, leaves | fixed, labelled)
        self._leaves = [*leaves.values(), *fixed.values()]

    def on(self, problem: SampledProblem) -> Callable[[Array, Array], Array]:
        kernels = problem.kernels

        def outputs(x: Array, u: Array) -> Array:
            roots = kernels.algebraic_states(x, u).tolist() if self._reads_roots else []
            values = (*x.tolist(), *u.tolist(), *roots, *kernels.parameters.values())
            return np.array(evaluate(self._nodes, dict(zip(self._leaves, values, strict=True))))

        return outputs
