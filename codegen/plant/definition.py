"""What a user passes to Plant, checked and brought to one form."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from optihold.codegen.ir.graph import Graph, Level
from optihold.codegen.ir.lowering import lower
from optihold.codegen.ir.model import Model
from optihold.codegen.plant import mechanics
from optihold.codegen.plant.dynamics import (
    Rows,
    as_expression,
    from_equations,
    in_state_order,
    read_dynamics,
    read_mass,
)
from optihold.codegen.symbols.expressions import Table, pack, unpack, variables_in
from optihold.codegen.symbols.variables import (
    as_list,
    as_number,
    check_distinct,
    declare,
    name_of,
    position,
    stacked,
)
from optihold.errors import PlantError
from optihold.limits import MAX_INPUTS, MAX_STATES, check_limit

Expressions = tuple[sp.Expr, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Definition:
    """The symbolic side of a plant.

    `mass` lists the mass matrix row by row, and is empty for the identity. `point` is the
    equilibrium (x, u) in terms of the parameters, or x alone when u is to be found.
    """

    states: Expressions
    inputs: Expressions
    parameters: Expressions
    forcing: Expressions
    mass: Expressions
    point: Expressions

    def __reduce__(self) -> tuple[Any, ...]:
        groups = list(vars(self).values())
        table, rows = pack([expression for group in groups for expression in group])
        return _restore, (table, rows, [len(group) for group in groups])

    def model(self, running_cost: Any = None, constraints: Sequence[Any] = ()) -> Model:
        graph = Graph()
        x, u, parameters = (
            tuple(graph.variable(f"{array}[{i}]", level) for i in range(len(group)))
            for array, level, group in (
                ("x", Level.STATE, self.states),
                ("u", Level.INPUT, self.inputs),
                ("parameter", Level.PARAMETER, self.parameters),
            )
        )
        variables = (*self.states, *self.inputs, *self.parameters)
        names, n = tuple(map(name_of, variables)), len(x)
        labelled = [(f"the equation for {names[i]}", f) for i, f in enumerate(self.forcing)]
        labelled += [(f"mass_matrix[{k // n}, {k % n}]", m) for k, m in enumerate(self.mass)]
        if running_cost is not None:
            labelled.append(("running_cost", as_expression(running_cost, "running_cost")))
        end = len(labelled)
        for i, g in enumerate(constraints):
            labelled.append((f"constraint {i}", as_expression(g, f"constraint {i}")))
        nodes = lower(graph, dict(zip(variables, (*x, *u, *parameters), strict=True)), labelled)
        nodes, limited = nodes[:end], tuple(nodes[end:])
        cost = None if running_cost is None else nodes.pop()
        mass = tuple(tuple(nodes[k : k + n]) for k in range(n, len(nodes), n))
        return Model(graph, x, u, parameters, tuple(nodes[:n]), mass or None, cost, names, limited)


def _restore(table: Table, rows: list[int], sizes: list[int]) -> Definition:
    expressions = iter(unpack(table, rows))
    return Definition(*(tuple(next(expressions) for _ in range(size)) for size in sizes))


def define(
    states: Any, inputs: Any, dynamics: Any, parameters: Any, equilibrium: Any, mass_matrix: Any
) -> Definition:
    """Check the arguments of Plant, all but the expressions' contents."""
    own = None
    if mechanics.is_method(dynamics):
        if mass_matrix is not None:
            raise PlantError("A mechanics method brings its own mass matrix. Omit mass_matrix.")
        own, dynamics, mass_matrix = mechanics.equations_of_motion(dynamics)
        states = own if states is None else states
    states = _counted(states, "states", MAX_STATES)
    inputs = _counted(inputs, "inputs", MAX_INPUTS)
    entries = read_dynamics(dynamics)
    mass = [] if mass_matrix is None else read_mass(mass_matrix)
    in_use = variables_in([*(own or ()), *entries, *(entry for row in mass for entry in row)])
    groups = {
        what: declare(given, what, in_use)
        for what, given in (("states", states), ("inputs", inputs), ("parameters", parameters))
    }
    check_distinct(groups)
    states, inputs, parameters = groups.values()
    if own is not None:
        entries, mass = mechanics.reorder(states, own, entries, mass)
    elif isinstance(dynamics, Mapping):
        entries = in_state_order(list(dynamics), entries, states)
    elif entries and isinstance(entries[0], sp.Equality):
        if mass_matrix is not None:
            raise PlantError("Equations written with Eq hold their mass matrix. Omit mass_matrix.")
        entries, mass = from_equations(entries, states)
    _check_shapes(len(states), entries, None if mass_matrix is None else mass)
    point = read_point(equilibrium, states, inputs, parameters)
    return Definition(states, inputs, parameters, tuple(entries), _unless_identity(mass), point)


def _counted(given: Any, what: str, limit: int) -> list[Any]:
    entries = [] if given is None else stacked(given, what)
    if not entries:
        raise PlantError(f"{what} is empty. A plant needs at least one state and one input.")
    check_limit(f"The number of {what}", len(entries), limit, "Reduce the model first.")
    return entries


def _check_shapes(n: int, forcing: Sequence[sp.Expr], mass: Rows | None) -> None:
    if len(forcing) != n:
        raise PlantError(
            f"dynamics has {len(forcing)} entries for {n} states. Give one for each, in order."
        )
    if mass is not None and (len(mass) != n or any(len(row) != n for row in mass)):
        widths = "/".join(map(str, sorted({len(row) for row in mass}))) or "0"
        raise PlantError(
            f"mass_matrix is {len(mass)} by {widths} for {n} states. It must be {n} by {n}, with "
            "rows of the identity for the equations that need none."
        )


def _unless_identity(mass: Rows) -> Expressions:
    is_identity = all(
        entry.is_Number and float(entry) == (i == j)
        for i, row in enumerate(mass)
        for j, entry in enumerate(row)
    )
    return () if is_identity else tuple(entry for row in mass for entry in row)


def read_entries(given: Any, variables: Expressions, what: str) -> list[sp.Expr]:
    """A value for each variable, from a list or from a mapping in which the rest are zero."""
    if isinstance(given, Mapping):
        chosen = {position(key, variables, "variables"): value for key, value in given.items()}
        given = [chosen.get(i, 0) for i in range(len(variables))]
    entries = as_list(given, what)
    if len(entries) != len(variables):
        raise PlantError(
            f"{what} has {len(entries)} entries. Give one for each of "
            f"{', '.join(map(name_of, variables))}."
        )
    return [as_expression(entry, f"{what}[{i}]") for i, entry in enumerate(entries)]


def read_point(
    equilibrium: Any, states: Expressions, inputs: Expressions, parameters: Expressions
) -> Expressions:
    """The entries of (x_e, u_e), of (x_e, None) or of a mapping."""
    if equilibrium is None or isinstance(equilibrium, Mapping):
        entries = read_entries(equilibrium or {}, (*states, *inputs), "equilibrium")
    else:
        pair = list(equilibrium) if isinstance(equilibrium, Sequence) else []
        if len(pair) != 2:
            raise PlantError(
                "equilibrium must be a pair (x_e, u_e), or a mapping from states and inputs to "
                "their values. With (x_e, None), u_e is found for you."
            )
        entries = read_entries(pair[0], states, "The equilibrium state x_e")
        if pair[1] is not None:
            entries += read_entries(pair[1], inputs, "The equilibrium input u_e")
    for variable in variables_in(entries):
        if variable not in parameters:
            raise PlantError(
                f"The equilibrium uses {name_of(variable)}. Write it with numbers and parameters."
            )
    return tuple(entries)


def read_angle_periods(periodic: Any, states: Expressions) -> list[float]:
    """Each state's period, or 0."""
    if not isinstance(periodic, Mapping):
        listed = sorted(periodic, key=str) if isinstance(periodic, set | frozenset) else periodic
        periodic = dict.fromkeys([] if listed is None else as_list(listed, "periodic"), math.tau)
    periods = [0.0] * len(states)
    for state, given in periodic.items():
        i = position(state, states, "states")
        periods[i] = as_number(given, f"The period of {name_of(states[i])}")
        if periods[i] <= 0:
            raise PlantError(f"The period of {name_of(states[i])} must be above zero; got {given}.")
    return periods
