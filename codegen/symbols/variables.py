"""The states, inputs and parameters that a user declares, and their names."""

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from optihold.codegen.symbols.expressions import as_text, is_variable, variables_in
from optihold.errors import PlantError


def name_of(variable: sp.Expr) -> str:
    """x for x and for x(t), and x_dot for its derivative."""
    if isinstance(variable, sp.Derivative):
        return f"{name_of(variable.expr)}_{'d' * int(variable.derivative_count)}ot"
    return str(variable.name if isinstance(variable, sp.Symbol | AppliedUndef) else variable)


def times_of(variables: Iterable[sp.Expr]) -> set[sp.Symbol]:
    """The symbols that the variables are functions of."""
    times: set[sp.Symbol] = set()
    for variable in variables:
        if isinstance(variable, sp.Derivative):
            times.update(variable.variables, times_of([variable.expr]))
        elif isinstance(variable, AppliedUndef):
            times.update(variable.args)
    return times


def as_list(given: Any, what: str) -> list[Any]:
    """The entries of a list, tuple, row or column; anything else is a list of one."""
    if isinstance(given, Set):
        raise PlantError(f"{what} is a set, which has no order. Pass a list.")
    if isinstance(given, sp.MatrixExpr):
        given = given.as_explicit()
    if isinstance(given, sp.MatrixBase | sp.NDimArray | np.ndarray):
        if sum(size > 1 for size in given.shape) > 1:
            raise PlantError(f"{what} has shape {tuple(given.shape)}. Pass a list or a column.")
        return list(np.array(given.tolist(), dtype=object).flat)
    if isinstance(given, str | sp.Expr) or not isinstance(given, Iterable):
        return [given]
    return list(given)


def stacked(given: Any, what: str) -> list[Any]:
    """The entries of a list whose items may themselves be vectors."""
    return [entry for block in as_list(given, what) for entry in as_list(block, what)]


def declare(given: Iterable[Any], what: str, in_use: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
    """Checked variables. A string means the variable `in_use` that has that name."""
    by_name = {name_of(variable): variable for variable in in_use}
    variables = tuple(
        by_name.get(entry, sp.Symbol(entry)) if isinstance(entry, str) else entry for entry in given
    )
    for variable in variables:
        if not is_variable(variable) or not all(t.is_Symbol for t in times_of([variable])):
            shown = as_text(variable, 60) if isinstance(variable, sp.Basic) else repr(variable)
            raise PlantError(
                f"{what} holds {shown:.60}, which is not a symbol. Make symbols with "
                "sympy.symbols or sympy.physics.mechanics.dynamicsymbols."
            )
    return variables


def check_distinct(groups: Mapping[str, Sequence[sp.Expr]]) -> None:
    """Refuse a variable declared twice, two with one name, and functions of different times."""
    seen: dict[str, tuple[str, sp.Expr]] = {}
    for group, variables in groups.items():
        for variable in variables:
            name = name_of(variable)
            if name in seen:
                first_group, first = seen[name]
                where = group if group == first_group else f"{first_group} and {group}"
                if first == variable:
                    raise PlantError(f"{name} is listed twice, in {where}. List it once.")
                raise PlantError(
                    f"Two different symbols in {where} have the name {name}: "
                    f"{sp.srepr(first)} and {sp.srepr(variable)}. Rename one."
                )
            seen[name] = group, variable
    declared = [variable for _, variable in seen.values()]
    times = times_of(declared)
    if len(times) > 1:
        listed = ", ".join(sorted(map(sp.srepr, times)))
        raise PlantError(f"The variables are functions of several symbols ({listed}). Use one.")
    for time in times.intersection(declared):
        raise PlantError(f"{time} is the time, so it cannot be a state, input or parameter.")


def position(key: Any, variables: Sequence[sp.Expr], kind: str) -> int:
    """Where a variable, given as itself or by name, stands among `variables`."""
    names = [name_of(variable) for variable in variables]
    name = name_of(key) if is_variable(key) else key
    if not isinstance(name, str) or name not in names:
        raise PlantError(f"{name} is not one of the plant's {kind}: {', '.join(names) or 'none'}.")
    return names.index(name)


def as_number(value: Any, what: str) -> float:
    """A finite real number, from Python, NumPy or SymPy."""
    try:
        refused = isinstance(value, str | bytes | np.complexfloating) or np.ndim(value) > 0
        number = math.nan if refused else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise PlantError(f"{what} must be a finite real number; got {value!r:.60}.")
    return number


def explain_unknown(
    variable: sp.Expr, declared: Sequence[sp.Expr], expressions: Sequence[sp.Expr]
) -> str:
    """Why an undeclared variable cannot be used, and what to do."""
    name = name_of(variable)
    times = times_of(declared)
    for other in declared:
        if name_of(other) == name:
            return (
                f"two different symbols have the name {name}: {sp.srepr(other)} is declared and "
                f"{sp.srepr(variable):.120} is used. Make the symbol once and use it throughout."
            )
    if variable in times or (name == "t" and variable.is_Symbol):
        return (
            f"the time {name} appears explicitly, and the plant must be time-invariant. "
            "Make the signal an input, or generate it with further states."
        )
    if isinstance(variable, AppliedUndef | sp.Derivative):
        return (
            f"{as_text(variable, 60)} is an undefined function. Write it out, or, if it is a "
            "signal, list it among the states, inputs or parameters."
        )
    known = {*declared, *times, variable}
    others = sorted(name_of(v) for v in variables_in(expressions) if v not in known)
    return (
        f"{name} is an unknown symbol. List it among the states or inputs, or give it a value in "
        f"parameters.{' Also unknown: ' + ', '.join(others) + '.' if others else ''}"
    )
