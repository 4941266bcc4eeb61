"""The ways to write dynamics, all brought to the form `mass @ dx/dt = forcing`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import BooleanAtom

from optihold.codegen.symbols.calculus import differentiate
from optihold.codegen.symbols.expressions import (
    as_text,
    check_depth,
    is_variable,
    replace,
    variables_in,
    walk,
)
from optihold.codegen.symbols.variables import as_list, name_of, position, stacked
from optihold.errors import PlantError

Rows = list[list[sp.Expr]]


def as_expression(value: Any, what: str) -> sp.Expr:
    """A scalar SymPy expression. Text is refused, because parsing it would run it as code."""
    if isinstance(value, list | tuple | sp.MatrixBase | sp.MatrixExpr | np.ndarray):
        entries = as_list(value, what)
        value = entries[0] if len(entries) == 1 else value
    try:
        expression = sp.sympify(value, strict=True)
    except sp.SympifyError:
        expression = None
    if isinstance(expression, sp.Poly):
        expression = expression.as_expr()
    if not isinstance(expression, sp.Expr) or expression.is_Matrix:
        raise PlantError(
            f"{what} must be one SymPy expression or number; got a {type(value).__name__}. "
            "Build it from SymPy symbols."
        )
    if not expression.is_Atom:
        check_depth([expression], what)
    return expression


def read_dynamics(dynamics: Any) -> list[sp.Basic]:
    """Right-hand sides, or else equations, one an entry."""
    entries = dynamics.values() if isinstance(dynamics, Mapping) else stacked(dynamics, "dynamics")
    read: list[sp.Basic] = []
    for i, entry in enumerate(entries):
        what = f"dynamics[{i}]"
        if isinstance(entry, bool | BooleanAtom):
            raise PlantError(
                f"{what} is {entry}, not an equation. Write Eq(x.diff(t), ...) and not ==, with "
                "x a function of t: for a plain symbol, x.diff(t) is 0."
            )
        if isinstance(entry, sp.Equality):
            left, right = (as_list(side, what) for side in entry.args)
            if len(left) != len(right):
                raise PlantError(f"The sides of {what} have {len(left)} and {len(right)} entries.")
            read.extend(
                sp.Eq(as_expression(a, what), as_expression(b, what), evaluate=False)
                for a, b in zip(left, right, strict=True)
            )
        else:
            read.append(as_expression(entry, what))
    if len({isinstance(entry, sp.Equality) for entry in read}) > 1:
        raise PlantError("dynamics mixes Eq(...) with bare right-hand sides. Use one form.")
    return read


def read_mass(mass_matrix: Any) -> Rows:
    """The rows of a matrix. A flat list is its diagonal."""
    if isinstance(mass_matrix, sp.MatrixExpr):
        mass_matrix = mass_matrix.as_explicit()
    given = mass_matrix.tolist() if hasattr(mass_matrix, "tolist") else mass_matrix
    rows = [as_list(row, "A row of mass_matrix") for row in as_list(given, "mass_matrix")]
    if all(len(row) == 1 for row in rows):
        rows = [[row[0] if i == j else 0 for j in range(len(rows))] for i, row in enumerate(rows)]
    return [
        [as_expression(entry, f"mass_matrix[{i}, {j}]") for j, entry in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def in_state_order(
    keys: Sequence[Any], values: Sequence[sp.Expr], states: Sequence[sp.Expr]
) -> list[sp.Expr]:
    """The right-hand sides of `{state: ...}` or `{state.diff(t): ...}`."""
    rates = bool(keys) and all(isinstance(key, sp.Derivative) for key in keys)
    places = [position(_rate_owner(key) if rates else key, states, "states") for key in keys]
    if sorted(places) != list(range(len(states))):
        raise PlantError(f"dynamics must have one entry for each of the {len(states)} states.")
    return [values[places.index(i)] for i in range(len(states))]


def _rate_owner(rate: sp.Derivative) -> sp.Expr:
    """What `rate` is the first derivative of."""
    rest = rate.variables[1:]
    return sp.Derivative(rate.expr, *rest) if rest else rate.expr


def from_equations(
    equations: Sequence[sp.Equality], states: Sequence[sp.Expr]
) -> tuple[list[sp.Expr], Rows]:
    """Forcing and mass matrix of equations, in any order, that are linear in the states' rates.

    Where both x and x.diff(t) are states, the equation that links them is implied.
    """
    rates = {
        variable: states.index(_rate_owner(variable))
        for variable in (*states, *variables_in(equations))
        if isinstance(variable, sp.Derivative)
        and _rate_owner(variable) in states
        and variable.variables[0] not in states
    }
    solved = {place: rate for rate, place in rates.items() if rate in states}
    unknown = {rate: place for rate, place in rates.items() if rate not in states}
    implicit = []
    for equation in equations:
        left, right = equation.args
        if isinstance(right, sp.Derivative) and right in unknown:
            left, right = right, left
        place = unknown.get(left) if isinstance(left, sp.Derivative) else None
        if place is not None and place not in solved and not _uses([right], unknown):
            solved[place] = right
        elif _uses([equation], unknown):
            implicit.append(equation)
        else:
            raise PlantError(
                f"The equation {as_text(equation, 120)} does not give the rate of a state. Write "
                "Eq(x.diff(t), ...) with x a function of t: for a plain symbol, x.diff(t) is 0."
            )
    _check_count(len(implicit), [s for i, s in enumerate(states) if i not in solved])
    known = {rate: solved[place] for rate, place in unknown.items() if place in solved}
    rest = {rate: place for rate, place in unknown.items() if place not in solved}
    pending = iter(implicit)
    rows = [
        (solved[i], {i: sp.S.One}) if i in solved else _split(next(pending), known, rest)
        for i in range(len(states))
    ]
    mass = [[row.get(j, sp.S.Zero) for j in range(len(states))] for _, row in rows]
    return [forcing for forcing, _ in rows], mass


def _uses(expressions: Sequence[sp.Basic], rates: Mapping[sp.Expr, int]) -> bool:
    return any(variable in rates for variable in variables_in(expressions))


def _check_count(equations: int, open_states: Sequence[sp.Expr]) -> None:
    if equations != len(open_states):
        names = ", ".join(map(name_of, open_states))
        fault = "too many" if equations > len(open_states) else f"too few to fix {names}"
        raise PlantError(f"The equations are {fault}. Give one for each state.")


def _split(
    equation: sp.Equality, known: Mapping[sp.Expr, sp.Expr], rates: Mapping[sp.Expr, int]
) -> tuple[sp.Expr, dict[int, sp.Expr]]:
    """The forcing, and the coefficient of each rate."""
    left, right = replace(equation.args, known)
    residual = left - right
    row = {
        rates[rate]: differentiate([residual], {rate: sp.S.One})[0]
        for rate in variables_in([residual])
        if rate in rates
    }
    if _uses(list(row.values()), rates) or _inside_function(residual, rates):
        raise PlantError(
            f"The equation {as_text(equation, 120)} is not linear in the rates of the states. "
            "Solve it for the rate, or make that rate a state."
        )
    return -replace([residual], dict.fromkeys(rates, sp.S.Zero))[0], row


def _inside_function(residual: sp.Expr, rates: Mapping[sp.Expr, int]) -> bool:
    """Whether a rate sits inside a function, where even a zero slope would not mean linear."""
    inside = [part for part in walk([residual]) if isinstance(part, sp.Function)]
    return _uses([part for part in inside if not is_variable(part)], rates)
