"""A plant's equations as plain data, from which it can be rebuilt without evaluating any text.

A recipe is a table of operations. A row is `["variable", i]` for the i-th of the states, inputs
and parameters, `["number", value]`, `["ratio", p, q]`, or the name of a supported SymPy operation
followed by the rows of its arguments. `["lookup", t, *orders, *rows]` is a derivative of the t-th
of the recipe's "tables", with an order and a row for each variable.

Version 2 is for a discrete plant or a DAE, which a reader of version 1 would take for an ODE. It
adds "discrete" and "algebraic_equations", and the algebraic states follow the parameters.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from optihold.codegen.ir.functions import COMPARISONS, CONNECTIVES, FUNCTIONS
from optihold.codegen.plant.dynamics import Rows
from optihold.codegen.plant.plant import Plant
from optihold.codegen.symbols.expressions import is_variable, unpack, walk
from optihold.codegen.symbols.lookup import Lookup, TableCall, TableHead
from optihold.errors import FileFormatError

_VERSIONS = (1, 2)
# More store larger plants with their laws, and let a file take longer to read.
_MOST_ROWS = 50_000
_OPERATIONS = {
    kind.__name__: kind
    for kind in (
        *(sp.Add, sp.Mul, sp.Pow, sp.Piecewise, ExprCondPair),
        *FUNCTIONS,
        *COMPARISONS,
        *CONNECTIVES,
    )
}
_COMMUTATIVE = ("Add", "Mul", "Max", "Min", "And", "Or", "Xor", "Equality", "Unequality")
_GROUPS = ("dynamics", "mass_matrix", "running_cost")
_CONSTANTS = {"true": sp.true, "false": sp.false, "oo": sp.oo, "-oo": -sp.oo, "nan": sp.nan}


def encode(plant: Plant, running_cost: sp.Expr | None = None) -> dict[str, Any] | None:
    """The recipe, or None for equations that are too long or hold something it cannot express."""
    groups = {
        "dynamics": list(plant.dynamics),
        "mass_matrix": [] if plant.mass_matrix is None else list(plant.mass_matrix),
        "running_cost": [] if running_cost is None else [sp.sympify(running_cost, strict=True)],
    }
    kind: dict[str, Any] = {"version": 1}
    if plant.discrete or plant.algebraic_states:
        kind = {"version": 2, "discrete": plant.discrete}
        groups["algebraic_equations"] = list(plant.algebraic_equations)
    return _encoded(plant, kind, groups)


def encode_constraints(plant: Plant, constraints: Sequence[sp.Expr]) -> dict[str, Any] | None:
    """A recipe of its own for the constraints' expressions, in the plant's variables."""
    return _encoded(plant, {"version": 1}, {"constraints": list(constraints)})


def decode_constraints(recipe: Any, plant: Plant) -> list[sp.Expr]:
    with _reading():
        built = _built(recipe, _variables(plant))
        return [built[row] for row in recipe["constraints"]]


def _variables(plant: Plant) -> tuple[sp.Expr, ...]:
    return (*plant.states, *plant.inputs, *plant.parameters, *plant.algebraic_states)


def _encoded(
    plant: Plant, kind: dict[str, Any], groups: Mapping[str, list[sp.Expr]]
) -> dict[str, Any] | None:
    variables = _variables(plant)
    # Equal parts share a row, whether or not SymPy happened to make them one object.
    rows: dict[tuple[Any, ...], int] = {}
    place: dict[int, int] = {}
    tables: list[Lookup] = []
    for part in walk([root for group in groups.values() for root in group], _operands):
        row = _row(part, [place[id(operand)] for operand in _operands(part)], variables, tables)
        if row is None or len(rows) > _MOST_ROWS:
            return None
        place[id(part)] = rows.setdefault(row, len(rows))
    roots = {name: [place[id(root)] for root in group] for name, group in groups.items()}
    data = {"tables": list(map(_stored, tables))} if tables else {}
    return {**kind, "rows": [list(row) for row in rows], **roots, **data}


def decode(recipe: Any, description: Mapping[str, Any]) -> tuple[Plant, sp.Expr | None]:
    """The plant and running cost of a recipe. `description` is the plant's `describe()`."""
    with _reading():
        states, inputs, parameters = (
            [sp.Symbol(name) for name in description[group]]
            for group in ("states", "inputs", "parameters")
        )
        algebraic = description.get("algebraic", {"states": [], "equilibrium": None})
        z = [sp.Symbol(name) for name in algebraic["states"]]
        built = _built(recipe, [*states, *inputs, *parameters, *z])
        dynamics, mass, cost = _ordinary(recipe, built)
        point = description["equilibrium"]
        plant = Plant(
            states,
            inputs,
            dynamics,
            parameters=dict(zip(parameters, description["parameters"].values(), strict=True)),
            equilibrium=([*map(float, point["x"])], [*map(float, point["u"])]),
            mass_matrix=mass or None,
            name=description["name"],
            periodic={x: p for x, p in zip(states, description["periods"], strict=True) if p},
            discrete=recipe.get("discrete", False),
            algebraic_states=z,
            algebraic_equations=[built[row] for row in recipe.get("algebraic_equations", ())],
            algebraic_guess=[*map(float, algebraic["equilibrium"])] if z else None,
        )
    return plant, cost[0] if cost else None


def expressions(
    recipe: Any, variables: Sequence[sp.Expr]
) -> tuple[list[sp.Expr], Rows, list[sp.Expr]]:
    """The dynamics, the rows of the mass matrix and the running cost, in these variables."""
    with _reading():
        return _ordinary(recipe, _built(recipe, variables))


def _built(recipe: Any, variables: Sequence[sp.Expr]) -> Sequence[sp.Expr]:
    tables = _tables(recipe)
    table = [_entry(row, variables, tables) for row in _rows(recipe)]
    return unpack(table, range(len(table)))


def _ordinary(recipe: Any, built: Sequence[sp.Expr]) -> tuple[list[sp.Expr], Rows, list[sp.Expr]]:
    dynamics, mass, cost = ([built[row] for row in recipe[group]] for group in _GROUPS)
    n = len(dynamics)
    return dynamics, [mass[k : k + n] for k in range(0, len(mass), n)], cost


def meaning(recipe: Any) -> list[list[str]]:
    """Digests that two recipes share if they differ only in the order of rows, terms and the like.

    SymPy's own order depends on the kind and the names of the symbols.
    """
    digests: list[str] = []
    with _reading():
        tables = _tables(recipe)
        for name, *arguments in _rows(recipe):
            if name == "lookup":
                head, rows = _table_entry(arguments, tables)
                arguments = [head.lookup.spline.digest, head.orders, [digests[row] for row in rows]]
            elif name in _OPERATIONS:
                arguments = [digests[row] for row in arguments]
                arguments = sorted(arguments) if name in _COMMUTATIVE else arguments
            digests.append(hashlib.sha256(repr((name, arguments)).encode()).hexdigest())
        if "constraints" in recipe:
            return [[digests[row] for row in recipe["constraints"]]]
        groups = [*(recipe[group] for group in _GROUPS), recipe.get("algebraic_equations", ())]
        kind = ["discrete"] if recipe.get("discrete") else []
        return [*([digests[row] for row in group] for group in groups), kind]


def _rows(recipe: Any) -> Any:
    if recipe["version"] not in _VERSIONS or len(recipe["rows"]) > _MOST_ROWS + 1:
        raise ValueError("unknown version or size")
    return recipe["rows"]


def _stored(table: Lookup) -> dict[str, Any]:
    grid = [knots.tolist() for knots in table.grid]
    return {"name": table.name, "grid": grid, "values": table.values.tolist()}


def _tables(recipe: Any) -> list[Lookup]:
    if len(recipe.get("tables", ())) > len(recipe["rows"]):
        raise ValueError("there are more tables than uses of them")
    return [Lookup(t["grid"], t["values"], name=t["name"]) for t in recipe.get("tables", ())]


def _table_row(call: TableCall, operands: list[int], tables: list[Lookup]) -> tuple[Any, ...]:
    """The row of a call. Its table joins `tables` if it is new."""
    keys = [(table.spline.digest, table.name) for table in (*tables, call.lookup)]
    number = keys.index(keys[-1])
    if number == len(tables):
        tables.append(call.lookup)
    return ("lookup", number, *call.orders, *operands)


def _table_entry(
    arguments: Sequence[Any], tables: Sequence[Lookup]
) -> tuple[TableHead, tuple[int, ...]]:
    number, *rest = arguments
    count = len(tables[number].grid)
    if len(rest) != 2 * count or not all(type(k) is int and k >= 0 for k in arguments):
        raise ValueError(f"the lookup {arguments!r:.60} does not fit its table")
    return TableHead(tables[number], rest[:count]), tuple(rest[count:])


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except FileFormatError:
        raise
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise FileFormatError(f"The stored equations cannot be read: {error!s:.200}") from None


def _operands(part: sp.Basic) -> Sequence[sp.Basic]:
    return part.args if type(part) in _OPERATIONS.values() or isinstance(part, TableCall) else ()


def _row(
    part: sp.Basic, operands: list[int], variables: Sequence[sp.Expr], tables: list[Lookup]
) -> tuple[Any, ...] | None:
    if is_variable(part):
        return ("variable", variables.index(part)) if part in variables else None
    if isinstance(part, TableCall):
        return _table_row(part, operands, tables)
    if operands:
        return (type(part).__name__, *operands)
    for name, constant in _CONSTANTS.items():
        if part is constant:
            return (name,)
    if part.is_Rational and max(abs(part.p), part.q) <= 2**53:
        return "ratio", int(part.p), int(part.q)
    if isinstance(part, sp.Expr) and part.is_number and part.is_finite:
        return "number", float(part.evalf(30))
    return None


def _entry(
    row: Sequence[Any], variables: Sequence[sp.Expr], tables: Sequence[Lookup]
) -> tuple[Any, tuple[int, ...]]:
    """A row as `unpack` takes it. SymPy would evaluate a string, so none may reach it."""
    name, *arguments = row
    if not all(type(argument) in (int, float) for argument in arguments):
        raise TypeError(f"the row {row!r:.60} holds more than numbers")
    if name == "variable":
        return variables[arguments[0]], ()
    if name == "lookup":
        return _table_entry(arguments, tables)
    if name == "number":
        return sp.Float(arguments[0]), ()
    if name == "ratio":
        return sp.Rational(*map(int, arguments)), ()
    return (_OPERATIONS[name], tuple(arguments)) if arguments else (_CONSTANTS[name], ())
