"""Inequalities typed on the command line. Their text is parsed, and never run."""

import ast
import operator
import unicodedata
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import sympy as sp

from optihold.codegen.plant.plant import Plant
from optihold.errors import InputError

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_RELATIONS = {ast.LtE: sp.Le, ast.GtE: sp.Ge, ast.Lt: sp.Lt, ast.Gt: sp.Gt}
_UNARY = ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
_FUNCTIONS = {name: getattr(sp, name) for name in (*_UNARY, "atan2")}
_FUNCTIONS |= {"abs": sp.Abs, "min": sp.Min, "max": sp.Max}
# SymPy works out whole powers exactly, however long that takes.
_LARGEST_EXACT_POWER = 128


def read_inequalities(text: str, plant: Plant) -> list[Any]:
    """One inequality in the plant's names, or two for a band such as -1 <= x <= 2."""
    names = (*plant.state_names, *plant.input_names, *plant.parameter_names, *plant.algebraic_names)
    symbols = (*plant.states, *plant.inputs, *plant.parameters, *plant.algebraic_states)
    # Python's parser normalises names in this way.
    known = {unicodedata.normalize("NFKC", k): v for k, v in zip(names, symbols, strict=True)}
    source = text.strip().replace("^", "**").replace("≤", "<=").replace("≥", ">=")
    try:
        tree = ast.parse(source, mode="eval").body
        if not isinstance(tree, ast.Compare) or not {*map(type, tree.ops)} <= _RELATIONS.keys():
            raise InputError("it needs <= or >= between expressions")
        sides = [_expression(side, known) for side in (tree.left, *tree.comparators)]
        if any(side.has(sp.nan, sp.zoo, sp.I) for side in sides):
            raise InputError("a part of it is not a real number")
        return [
            _RELATIONS[type(relation)](*pair, evaluate=False)
            for relation, pair in zip(tree.ops, pairwise(sides), strict=True)
        ]
    except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else str(error).rstrip(".")
        raise InputError(
            f"Cannot read the constraint {text!r:.200}: {cause}. Write it like 'x^2 + 2*y <= 1', "
            f"in {', '.join(names):.200}, or put it in the plant's file."
        ) from None


def _expression(node: ast.expr, known: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return sp.Integer(value) if isinstance(value, int) else sp.Float(value)
        case ast.Name(id=name):
            if name not in known and name not in ("pi", "π"):
                raise InputError(f"{name} is not a state, an input or a parameter")
            return known.get(name, sp.pi)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_expression(operand, known))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in (*_OPERATORS, ast.Pow):
            combine: Callable[..., Any] = _OPERATORS.get(type(op), _power)
            return combine(_expression(left, known), _expression(right, known))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name.lower() not in _FUNCTIONS:
                raise InputError(f"{name} is not one of the functions {', '.join(_FUNCTIONS)}")
            if len(arguments) != 1 if name.lower() in (*_UNARY, "abs") else len(arguments) < 2:
                raise InputError(f"{name} has the wrong number of arguments")
            return _FUNCTIONS[name.lower()](*(_expression(each, known) for each in arguments))
    raise InputError(f"{ast.unparse(node):.80} is not arithmetic")


def _power(base: Any, exponent: Any) -> Any:
    if exponent.is_number and abs(exponent) > _LARGEST_EXACT_POWER:
        exponent = sp.Float(float(exponent))
    return base**exponent
