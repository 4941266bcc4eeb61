"""From SymPy expressions to graph nodes, refusing whatever has no real meaning."""

import math
from collections.abc import Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanAtom

from optihold.codegen.ir.differentiation import gradient
from optihold.codegen.ir.functions import (
    COMPARISONS,
    CONNECTIVES,
    FUNCTIONS,
    JUMPS,
    call,
    constant_power,
    flat_at_zero,
    scaled_exp_sum,
    signed,
)
from optihold.codegen.ir.graph import Graph, Level, Node
from optihold.codegen.ir.tables import look_up
from optihold.codegen.symbols.expressions import as_text, is_printable, is_variable, walk
from optihold.codegen.symbols.lookup import TableCall
from optihold.codegen.symbols.variables import explain_unknown
from optihold.errors import PlantError

_RULES = FUNCTIONS | COMPARISONS
_TAKE_INFINITY = (sp.Piecewise, sp.Max, sp.Min, *COMPARISONS)


def lower(
    graph: Graph, leaves: Mapping[sp.Expr, Node], expressions: Sequence[tuple[str, sp.Expr]]
) -> list[Node]:
    """A node for each (label, expression). The label says in an error where the fault is."""
    lowering = _Lowering(graph, leaves, _Lowering(graph, leaves, None))
    nodes = []
    for label, expression in expressions:
        try:
            nodes.append(_finite(expression, lowering.lower(expression)))
        except _Refusal as refusal:
            culprit, reason = refusal.args
            reason = reason or explain_unknown(culprit, list(leaves), [e for _, e in expressions])
            term = as_text(_term_with(culprit, expression), 120)
            raise PlantError(f"In {label}, at the term {term}: {reason}") from None
    return nodes


class _Refusal(Exception):
    """The part at fault, and the reason (None for an undeclared variable)."""


def _term_with(culprit: sp.Basic, expression: sp.Expr) -> sp.Expr:
    terms = sp.Add.make_args(expression)
    return next((t for t in terms if any(part is culprit for part in walk([t]))), expression)


def _finite(expression: sp.Basic, node: Node) -> Node:
    if node.is_constant and not math.isfinite(node.value):
        raise _Refusal(
            expression,
            f"{as_text(expression, 60)} is not a finite real number in double precision. "
            "Look for a division by zero, an overflow, or a root or log of a negative number.",
        )
    return node


def _is_even_power(expression: sp.Basic) -> bool:
    exponent = expression.exp if isinstance(expression, sp.Pow) else sp.S.One
    return bool(exponent.is_Number and exponent > 0 and float(exponent) % 2 == 0)


class _Lowering:
    """Lowers each object once.

    Jumps and their arguments are left to `exact`, a twin that has none of its own and divides
    where this one multiplies by a shared reciprocal.
    """

    def __init__(
        self, graph: Graph, leaves: Mapping[sp.Expr, Node], exact: "_Lowering | None"
    ) -> None:
        self.graph = graph
        self.leaves = leaves
        self.exact = exact
        self._done: dict[int, tuple[sp.Basic, Node]] = {}

    def __getitem__(self, expression: sp.Basic) -> Node:
        return self._done[id(expression)][1]

    def lower(self, root: sp.Basic) -> Node:
        for expression in walk([root], self._parts):
            if id(expression) not in self._done:
                self._done[id(expression)] = expression, self._convert(expression)
        return self[root]

    def _parts(self, expression: sp.Basic) -> Sequence[sp.Basic]:
        """What must be lowered before `expression` can be."""
        if id(expression) in self._done or is_variable(expression):
            return ()
        if self.exact and isinstance(expression, JUMPS):
            return ()
        if isinstance(expression, sp.Piecewise):
            return [part for piece in expression.args for part in piece.args]
        if isinstance(expression, sp.Derivative):
            return [expression.expr]
        known = type(expression) in _RULES or type(expression) in CONNECTIVES
        known |= isinstance(expression, sp.Add | sp.Mul | sp.Pow | TableCall)
        return expression.args if known else ()

    def _convert(self, expression: sp.Basic) -> Node:
        if is_variable(expression):
            return self._variable(expression)
        if self.exact and isinstance(expression, JUMPS):
            return self.exact.lower(expression)
        parts = self._parts(expression)
        if not parts:
            return self.graph.node(_number(expression))
        if not isinstance(expression, _TAKE_INFINITY):
            for part in parts:
                _finite(part, self[part])
        return self._combine(expression, parts)

    def _combine(self, expression: sp.Basic, parts: Sequence[sp.Basic]) -> Node:
        if isinstance(expression, sp.Add):
            return self.graph.sum(self[part] for part in parts)
        if isinstance(expression, sp.Mul):
            return self._product(parts) if self.exact else self._quotient(parts)
        if isinstance(expression, sp.Pow):
            return self._power(*parts)
        if isinstance(expression, sp.Piecewise):
            value = self.graph.node(math.nan)
            for piece, condition in reversed(expression.args):
                value = self.graph.select(self._condition(condition), self[piece], value)
            return value
        if isinstance(expression, sp.Derivative):
            return self._derivative(expression, self[expression.expr])
        if isinstance(expression, sp.log) and len(parts) == 1 and (scaled := self._scaled(*parts)):
            total, _, shift = scaled
            return call("log", total) + shift
        if isinstance(expression, TableCall):
            return look_up(expression, *(self[part] for part in parts))
        if type(expression) in CONNECTIVES:
            return CONNECTIVES[type(expression)](*map(self._condition, parts))
        return _RULES[type(expression)](*(self[part] for part in parts))

    def _variable(self, variable: sp.Expr) -> Node:
        if isinstance(variable, AppliedUndef) and not is_printable(variable):
            raise _Refusal(variable, f"{variable.func} is an undefined function. Write it out.")
        if variable in self.leaves:
            return self.leaves[variable]
        if isinstance(variable, sp.Derivative) and variable.expr in self.leaves:
            return self._derivative(variable, self.leaves[variable.expr])
        raise _Refusal(variable, None)

    def _derivative(self, expression: sp.Derivative, value: Node) -> Node:
        for variable in expression.variables:
            if variable not in self.leaves:
                raise _Refusal(
                    expression,
                    f"{as_text(expression, 60)} is a rate of change that is not a state. Replace "
                    "it by its value, list it among the states, or write the dynamics as Eq(...).",
                )
            (value,) = gradient([(value, self.graph.one)], [self.leaves[variable]])
        return value

    def _condition(self, expression: sp.Basic) -> Node:
        """A bare symbol is a switch that is on unless it is zero."""
        node = self[expression]
        return call("invert", call("equal", node, 0.0)) if is_variable(expression) else node

    def _product(self, factors: Sequence[sp.Expr]) -> Node:
        sign = next((factor for factor in factors if isinstance(factor, sp.sign)), None)
        rest = self.graph.product(self[factor] for factor in factors if factor is not sign)
        if sign is None:
            return rest
        (argument,) = sign.args
        return signed(self[sign], rest, [self.lower(argument), self.lower(-argument)])

    def _quotient(self, factors: Sequence[sp.Expr]) -> Node:
        """A product with one true division."""
        above, below = [], []
        for factor in factors:
            if factor.is_Rational and max(abs(factor.p), factor.q) <= 2**53:
                above.append(self.graph.node(factor.p))
                below.append(self.graph.node(factor.q))
            elif factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                below.append(constant_power(self[factor.base], -float(factor.exp)))
            else:
                above.append(self[factor])
        top, bottom = self.graph.product(above), self.graph.product(below)
        return top if bottom is self.graph.one else call("div", top, bottom)

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Node:
        if not self[exponent].is_constant:
            return call("pow", self[base], self[exponent])
        power = self[exponent].value
        if _is_even_power(base) and not power.is_integer():  # As SymPy does for real symbols.
            power *= float(base.exp)
            root = self[base.base]
            return constant_power(root if power % 2 == 0 else call("abs", root), power)
        if power < 0 and power.is_integer() and (scaled := self._scaled(base)):
            total, shrink, _ = scaled
            return constant_power(shrink / total, -power)
        value = constant_power(self[base], power)
        if power == 0.5 and all(map(self._is_square, sp.Add.make_args(base))):
            return flat_at_zero(self[base], value)  # A norm, flat at its kink like Abs.
        for factor in sp.Mul.make_args(base) if 0 < power < 1 else ():
            if isinstance(factor, sp.Max) and any(self[side].is_zero for side in factor.args):
                value = flat_at_zero(self[factor], value)  # The other side's slope is infinite.
        return value

    def _scaled(self, expression: sp.Expr) -> tuple[Node, Node, Node] | None:
        """`scaled_exp_sum` of a sum in which only one term moves, a number times an exponential."""
        moving = [t for t in sp.Add.make_args(expression) if self[t].level > Level.PARAMETER]
        if not expression.is_Add or len(moving) != 1:
            return None
        weight, growth = moving[0].as_coeff_Mul()
        if not isinstance(growth, sp.exp):
            return None
        rest = self.graph.sum(self[term] for term in expression.args if term is not moving[0])
        return scaled_exp_sum(rest, self.graph.node(float(weight)), self[growth.exp])

    def _is_square(self, term: sp.Expr) -> bool:
        """Whether the term is a coefficient times even powers of things that move."""
        moving = [f for f in sp.Mul.make_args(term) if self[f].level > Level.PARAMETER]
        negative = any(f.is_Number and f < 0 for f in sp.Mul.make_args(term))
        return bool(moving) and not negative and all(map(_is_even_power, moving))


def _number(expression: sp.Basic) -> float:
    """The value of a constant, which may be written with any function that SymPy can evaluate."""
    if isinstance(expression, BooleanAtom):
        return float(bool(expression))
    if expression is sp.zoo:
        return math.nan
    if expression.is_Number:
        return float(expression)
    if isinstance(expression, sp.Expr) and is_printable(expression) and expression.is_number:
        real, imaginary = expression.evalf(30).as_real_imag()
        if imaginary.is_Number and not imaginary.is_zero:
            raise _Refusal(
                expression,
                f"{as_text(expression, 60)} is a complex constant, and plants are real. "
                "For a variable named I, make it with sympy.Symbol('I').",
            )
        if real.is_Number and imaginary.is_zero:
            return float(real)
    name = type(expression).__name__
    if isinstance(expression, sp.Sum | sp.Product | sp.Integral | sp.Subs | sp.Limit):
        raise _Refusal(expression, f"{name} is not evaluated. Call .doit() on the expression.")
    supported = ", ".join(sorted((kind.__name__ for kind in FUNCTIONS), key=str.lower))
    raise _Refusal(
        expression,
        f"{name} is not a supported function. Write it, or a fit to it, with arithmetic, powers, "
        f"Piecewise and these: {supported}. Or tabulate it with optihold.Lookup.",
    )
