"""The supported SymPy functions in terms of graph operations, kinks included."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import sympy as sp

from optihold.codegen.ir.graph import Node, ancestors

# Above this, repeated squaring would lose more than a few digits.
_LARGEST_WHOLE_POWER = 128


def call(op: str, a: Node, *rest: Node | float) -> Node:
    return a.graph.apply(op, a, *rest)


def _less(a: Node, b: Node | float) -> Node:
    return a.graph.apply("less", a, b)


def _greater(a: Node, b: Node | float) -> Node:
    return a.graph.apply("less", b, a)


def flat_at_zero(base: Node, value: Node) -> Node:
    """`value`, with it and its derivatives taken as zero where `base` is."""
    return base.graph.select(call("equal", base, 0.0), 0.0, value)


def constant_power(base: Node, exponent: float) -> Node:
    """A power with a known exponent, by multiplication and sqrt where they can do it."""
    graph = base.graph
    if exponent == 0.5:
        return call("sqrt", base)
    if base.is_constant or abs(exponent) > _LARGEST_WHOLE_POWER:
        return call("pow", base, exponent)
    if exponent.is_integer():
        smooth = base.args[0] if base.op == "abs" and exponent % 2 == 0 else base
        return graph.power(smooth, int(exponent))
    if not (2 * exponent).is_integer():
        value = call("pow", base, exponent)
        return flat_at_zero(base, value) if 1 < exponent < 2 else value
    if exponent < 0:
        return graph.power(call("sqrt", base), int(2 * exponent))
    # At 0 the product rule would multiply the infinite slope of sqrt by 0.
    return flat_at_zero(base, graph.power(base, int(exponent)) * call("sqrt", base))


def signed(sign: Node, size: Node, arguments: Sequence[Node]) -> Node:
    """sign(a)·size, where `arguments` holds a and -a.

    In sign(a)·g(|a|), such as a saturation, two kinks cancel. Factor by factor its slope at 0
    would be 0, so there it is taken as the mean of its two sides.
    """
    nodes = ancestors([size])
    kinks = [node for node in nodes if node.op == "abs" and node.args[0] in arguments]
    if not kinks:
        return sign * size
    sides = []
    for side in arguments:
        new = dict.fromkeys(kinks, side)
        for node in nodes:
            if node not in new and any(arg in new for arg in node.args):
                new[node] = call(node.op, *(new.get(arg, arg) for arg in node.args))
        sides.append(new[size])
    return sign.graph.select(call("equal", sign, 0.0), 0.5 * (sides[0] - sides[1]), sign * size)


def _extreme(wins: Callable[[Node, Node], Node], *values: Node) -> Node:
    """Max or Min. The mean serves a tie, and lets NaN through."""

    def pair(a: Node, b: Node) -> Node:
        select = a.graph.select
        return select(wins(a, b), a, select(wins(b, a), b, 0.5 * (a + b)))

    return reduce(pair, values)


def extreme_sides(node: Node) -> tuple[Node, Node] | None:
    """The two arguments, if the node is a Max or a Min."""
    if node.op != "select" or node.args[2].op != "select":
        return None
    (first, a, _), (second, b, _) = node.args, node.args[2].args
    opposed = first.op == second.op == "less" and first.args == second.args[::-1]
    return (a, b) if opposed and {a, b} == set(first.args) else None


def _heaviside(a: Node, at_zero: Node | float = 0.5) -> Node:
    select = a.graph.select
    return select(_greater(a, 0.0), 1.0, select(_less(a, 0.0), 0.0, call("sign", a) + at_zero))


def _sinc(a: Node) -> Node:
    """Near 0 the derivatives of sin(a)/a cancel away their digits, so use its series there."""
    series = a.graph.zero
    for k in range(10, -1, -1):
        series = series * (a * a) + (-1) ** k / math.factorial(2 * k + 1)
    return a.graph.select(_less(call("abs", a), 1.0), series, call("sin", a) / a)


def _side(a: Node) -> Node:
    """1 from zero up and -1 below. Unlike a select, it leaves 0·∞ further on as NaN."""
    return call("sign", call("sign", a) + 0.5)


def is_side(node: Node) -> bool:
    """Whether `_side` made it, to choose between two forms of one smooth function."""
    terms = node.args[0].args if node.op == "sign" and node.args[0].op == "add" else ()
    return bool(terms) and terms[0].value == 0.5 and terms[1].op == "sign"


def scaled_exp_sum(rest: Node, weight: Node, a: Node) -> tuple[Node, Node, Node]:
    """rest + weight·exp(a) as (total, exp(-shift), shift), where the sum is total·exp(shift).

    A steep logistic or softplus built from these has no overflow, in its value or its slopes.
    """
    above = 0.5 + 0.5 * _side(a)
    decay = call("exp", -_side(a) * a)
    shrink = above * decay + (1 - above)
    return rest * shrink + weight * (above + (1 - above) * decay), shrink, above * a


def _sech(a: Node) -> Node:
    """1/cosh(a) would have the slope 0·∞ once cosh overflows."""
    decay = call("exp", -_side(a) * a)
    return 2 * decay / (1 + decay * decay)


def _acot(a: Node) -> Node:
    return call("atan2", _side(a), _side(a) * a)


def _imaginary_part(a: Node) -> Node:
    """Zero, unless `a` has left the real numbers."""
    if a.op == "variable":
        return a.graph.zero
    return a.graph.select(_greater(call("abs", a), -1.0), 0.0, math.nan)


def _log(a: Node, base: Node | None = None) -> Node:
    return call("log", a) if base is None else call("log", a) / call("log", base)


def _exclusive(a: Node, b: Node) -> Node:
    return call("both", call("either", a, b), call("invert", call("both", a, b)))


def _choice(condition: Node, a: Node, b: Node) -> Node:
    return call("either", call("both", condition, a), call("both", call("invert", condition), b))


_SAME_NAME = "exp sin cos asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc sign floor"

FUNCTIONS: dict[type, Callable[..., Node]] = {
    **{getattr(sp, name): partial(call, name) for name in _SAME_NAME.split()},
    sp.log: _log,
    sp.tan: lambda a: call("sin", a) / call("cos", a),
    sp.cot: lambda a: call("cos", a) / call("sin", a),
    sp.sec: lambda a: 1 / call("cos", a),
    sp.csc: lambda a: 1 / call("sin", a),
    sp.sinc: _sinc,
    sp.acot: _acot,
    sp.asec: lambda a: call("acos", 1 / a),
    sp.acsc: lambda a: call("asin", 1 / a),
    sp.coth: lambda a: 1 / call("tanh", a),
    sp.sech: _sech,
    sp.csch: lambda a: _sech(a) / call("tanh", a),
    sp.acoth: lambda a: call("atanh", 1 / a),
    sp.asech: lambda a: call("acosh", 1 / a),
    sp.acsch: lambda a: call("asinh", 1 / a),
    sp.Abs: partial(call, "abs"),
    sp.Max: partial(_extreme, _greater),
    sp.Min: partial(_extreme, _less),
    sp.Heaviside: _heaviside,
    sp.ceiling: lambda a: -call("floor", -a),
    sp.frac: lambda a: a - call("floor", a),
    sp.Mod: partial(call, "mod"),
    # SymPy brings these in by itself when it cannot tell that a symbol is real.
    sp.re: lambda a: a,
    sp.im: _imaginary_part,
    sp.conjugate: lambda a: a,
    sp.arg: lambda a: call("atan2", a.graph.zero, a),
    sp.UnevaluatedExpr: lambda a: a,
}

COMPARISONS: dict[type, Callable[..., Node]] = {
    sp.StrictLessThan: _less,
    sp.StrictGreaterThan: _greater,
    sp.LessThan: partial(call, "less_equal"),
    sp.GreaterThan: lambda a, b: call("less_equal", b, a),
    sp.Equality: partial(call, "equal"),
    sp.Unequality: lambda a, b: call("invert", call("equal", a, b)),
}

CONNECTIVES: dict[type, Callable[..., Node]] = {
    sp.And: lambda *conditions: reduce(partial(call, "both"), conditions),
    sp.Or: lambda *conditions: reduce(partial(call, "either"), conditions),
    sp.Xor: lambda *conditions: reduce(_exclusive, conditions),
    sp.Not: partial(call, "invert"),
    sp.ITE: _choice,
}

# One rounding more in their arguments would move the jump: 49 * (1 / 49) is below 1.
JUMPS = (sp.sign, sp.floor, sp.ceiling, sp.frac, sp.Mod, sp.Heaviside, *COMPARISONS)
