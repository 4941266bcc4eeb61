"""The plant that a simulation runs in place of the model, and its equilibrium at any values."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from optihold.base.arrays import Array
from optihold.codegen.ir.graph import Graph, Level, evaluate
from optihold.codegen.plant.algebraic import root_near
from optihold.codegen.plant.dynamics import as_expression
from optihold.codegen.plant.equilibrium import Balance, find_root
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import replace, variables_in
from optihold.codegen.symbols.variables import name_of
from optihold.errors import InputError, OptiholdWarning, PlantError
from optihold.posing.building import Equations
from optihold.posing.discrete import check_discrete
from optihold.posing.integrator_choice import choose_integrator
from optihold.posing.target import state_mobility, written_entries
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.scenario import on_true_plant, with_values

# How much more freely than a state that the cost weighs these move to a steady state: any other
# state, an input, and an algebraic state. More keeps the order better, and costs digits.
_FREE_STATE, _INPUT, _ALGEBRAIC = 1e2, 1e4, 1e6
# Steps along the steady states to the nearest one, and the share of the way at which they stop.
_SLIDES, _NEAREST = 30, 1e-10


class TruePlant:
    """The model, or `other` in its place.

    Attributes:
        plant: it has all the model's parameters, since the cost or an output may need any.
        overrides: the values in which `other` differs from the model.
    """

    def __init__(self, equations: Equations, model: SampledProblem, other: Plant | None) -> None:
        self._model, self._kernels = model, model.kernels
        self.plant = plant = equations.plant
        self.overrides = {
            name: value
            for name, value in (other._values_by_name if other else {}).items()
            if value != model.kernels.parameters.get(name)
        }
        if other is not None and other._definition is not plant._definition:
            _check_fit(other, model)
            self.plant = _anchored(_with_parameters_of(plant, other), model)
            self._kernels = _equations_on(self.plant, equations, model).build()
        graph = Graph()
        self._leaves = [graph.variable(name, Level.PARAMETER) for name in plant.parameter_names]
        self._written = written_entries(plant, graph, self._leaves)
        roots = self.plant.algebraic_equilibrium if self.plant.algebraic_states else np.empty(0)
        self._roots, self._departure = roots, np.zeros(model.n + len(roots) + model.m)

    def at(self, changes: Mapping[str, float], input: Array | None) -> tuple[SampledProblem, bool]:
        """The problem at these values, and whether it is about a steady state.

        That is the one nearest to the model's equilibrium as it is written, or as the law has it if
        that gives an `input`. The inputs move first, and last the states that the cost weighs.
        """
        model, values = self._model, {**self._kernels.parameters, **changes}
        if self._kernels is model.kernels and values == model.kernels.parameters:
            return model, True
        aim = np.append(model.x_eq, model.u_eq if input is None else input)
        given, places = {it: values.get(it.name, np.nan) for it in self._leaves}, [*self._written]
        written = np.array(evaluate([*self._written.values()], given))
        aim[places] = np.where(np.isfinite(written), written, aim[places])
        balance = Balance(self.plant._definition.steady_model, [*values.values()])
        found = self._nearest_rest(balance, np.insert(aim, model.n, self._roots))
        centre = aim if found is None else np.append(found[: model.n], found[-model.m :])
        return on_true_plant(model, with_values(self._kernels, values), centre), found is not None

    def _nearest_rest(self, balance: Balance, aim: Array) -> Array | None:
        model, n = self._model, self._model.n
        is_weighed, mobility = np.diag(model.weights)[:n] > 0, state_mobility(model, _FREE_STATE)
        others = np.append(_ALGEBRAIC * (1 + np.abs(self._roots)), _INPUT * model.input_scale)
        if (z := find_root(balance, aim, np.pad(others, (n, 0)))) is not None:
            return z
        mobility, is_weighed = np.append(mobility, others), np.pad(is_weighed, (0, len(others)))
        if (z := find_root(balance, aim + self._departure, mobility)) is None:
            return None
        for _ in range(_SLIDES):
            pull, slopes = is_weighed * (aim - z) / mobility, balance.jacobian(z) * mobility
            slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(np.finfo(float).tiny)
            slide = pull - np.linalg.lstsq(slopes, slopes @ pull, rcond=None)[0]
            if np.linalg.norm(slide) <= _NEAREST * np.linalg.norm(pull):
                break
            nearer = find_root(balance, z + mobility * slide, mobility)
            if (
                nearer is None
                or np.sum((is_weighed * (aim - nearer) / mobility) ** 2) > pull @ pull
            ):
                break
            z = nearer
        self._departure = z - aim
        return z


def _variables(plant: Plant) -> dict[str, sp.Expr]:
    groups = plant.states, plant.inputs, plant.algebraic_states, plant.parameters
    return {name_of(variable): variable for group in groups for variable in group}


def in_symbols_of(plant: Plant, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
    """With each variable replaced by the plant's of that name, whose assumptions may differ."""
    own = _variables(plant)
    changes = {v: own[name_of(v)] for v in variables_in(expressions) if own.get(name_of(v), v) != v}
    return replace(expressions, changes) if changes else list(expressions)


def _check_fit(plant: Plant, model: SampledProblem) -> None:
    for what, its, ours in (
        ("states", plant.state_names, model.state_names),
        ("inputs", plant.input_names, model.input_names),
    ):
        if its != ours:
            raise InputError(
                f"The true plant's {what} are {', '.join(its)}, and the model's are "
                f"{', '.join(ours)}. Give it the same ones, in the same order."
            )
    if plant.discrete:
        check_discrete(model.h, None, model.intersample, model.delay)


def _with_parameters_of(model: Plant, plant: Plant) -> Plant:
    taken = _variables(plant)
    lacking = {p: value for p, value in model.parameters.items() if name_of(p) not in taken}
    definition = dataclasses.replace(plant._definition, parameters=(*plant.parameters, *lacking))
    return plant._with(_definition=definition, _values=(*plant._values, *lacking.values()))


def _anchored(plant: Plant, model: SampledProblem) -> Plant:
    """With the model's equilibrium standing in for its own, which it need not have.

    The kernels want only a typical point: to judge stiffness at, and to begin a DAE's branch from.
    """
    point, roots = np.append(model.x_eq, model.u_eq), np.empty(0)
    if plant.algebraic_states:
        # The guess is for the values at the plant's own equilibrium, if there is one.
        with (
            suppress(PlantError),
            warnings.catch_warnings(action="ignore", category=OptiholdWarning),
        ):
            plant.equilibrium  # noqa: B018  Reading it finds it.
            return plant
        guess = plant._numbers(plant._definition.algebraic_guess)
        roots = root_near(plant._definition, Balance(plant.model(), plant._values), point, guess)
    vars(plant)["_checked"] = tuple(np.insert(point, model.n, roots).tolist())
    return plant


def _equations_on(plant: Plant, equations: Equations, model: SampledProblem) -> Equations:
    name = "auto" if plant.discrete or model.discrete else equations.integrator
    cost = equations.running_cost
    return Equations(
        plant,
        None if cost is None else in_symbols_of(plant, [as_expression(cost, "running_cost")])[0],
        tuple(in_symbols_of(plant, equations.constraints)),
        name,
        equations.variant,
        choose_integrator(plant, name, model.h, None).integrator.name,
    )
