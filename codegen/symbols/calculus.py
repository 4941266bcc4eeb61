"""Differentiating SymPy expressions as real functions, with the kernels' rule at a kink.

`sympy.diff` takes plain symbols to be complex, gives DiracDelta at jumps and repeats its work on
shared parts. Here SymPy supplies only the slope of each single function.
"""

from collections.abc import Mapping, Sequence

import sympy as sp
from sympy.logic.boolalg import Boolean

from optihold.codegen.symbols.expressions import is_variable, operands, replace, walk

_FLAT = (sp.sign, sp.floor, sp.ceiling, sp.Heaviside, sp.im, sp.arg, sp.Tuple, Boolean)
_UNIT_SLOPE = (sp.Add, sp.re, sp.conjugate, sp.frac, sp.UnevaluatedExpr)


def differentiate(roots: Sequence[sp.Expr], changes: Mapping[sp.Expr, sp.Expr]) -> list[sp.Expr]:
    """How each root changes when each variable changes as given (and the rest stay)."""
    done: dict[int, sp.Expr] = {}
    for expression in walk(roots):
        inner = [done[id(part)] for part in operands(expression)]
        if is_variable(expression):
            change = changes.get(expression, sp.S.Zero)
        elif isinstance(expression, sp.Derivative):
            (change,) = differentiate([carry_out(expression)], changes)
        elif isinstance(expression, sp.Piecewise):
            pieces = ((done[id(piece)], condition) for piece, condition in expression.args)
            change = sp.Piecewise(*pieces)
        elif isinstance(expression, _FLAT) or all(part is sp.S.Zero for part in inner):
            change = sp.S.Zero
        else:
            change = _chain(expression, inner)
        done[id(expression)] = change
    return [done[id(root)] for root in roots]


def carry_out(derivative: sp.Derivative) -> sp.Expr:
    """The value of an unevaluated derivative."""
    value = derivative.expr
    for variable in derivative.variables:
        (value,) = differentiate([value], {variable: sp.S.One})
    return value


def _chain(expression: sp.Expr, inner: Sequence[sp.Expr]) -> sp.Expr:
    if isinstance(expression, sp.Max | sp.Min):
        return _extreme_change(expression, inner)
    return sp.Add(
        *(
            _times(_slope(expression, k), change)
            for k, change in enumerate(inner)
            if change is not sp.S.Zero
        )
    )


def _times(slope: sp.Expr, change: sp.Expr) -> sp.Expr:
    """The product, taken inside a Piecewise so that its zero pieces stay zero."""
    if isinstance(change, sp.Piecewise):
        return sp.Piecewise(*((slope * piece, condition) for piece, condition in change.args))
    return slope * change


def _slope(expression: sp.Expr, k: int) -> sp.Expr:
    """The partial derivative in argument `k`."""
    args = expression.args
    if isinstance(expression, _UNIT_SLOPE):
        return sp.S.One
    if isinstance(expression, sp.Mul):
        return sp.Mul(*args[:k], *args[k + 1 :])
    if isinstance(expression, sp.Pow):
        return expression * sp.log(args[0]) if k else args[1] * args[0] ** (args[1] - 1)
    if isinstance(expression, sp.Abs):
        return sp.sign(args[0])
    if isinstance(expression, sp.Mod):
        return -sp.floor(args[0] / args[1]) if k else sp.S.One
    if isinstance(expression, sp.sinc):
        (a,) = args
        return sp.Piecewise((-a / 3, sp.Eq(a, 0)), ((sp.cos(a) - expression) / a, True))
    dummies = [sp.Dummy(real=True) for _ in args]
    slope = expression.func(*dummies).diff(dummies[k])
    return replace([slope], dict(zip(dummies, args, strict=True)))[0]


def _extreme_change(expression: sp.Expr, inner: Sequence[sp.Expr]) -> sp.Expr:
    wins = sp.Gt if isinstance(expression, sp.Max) else sp.Lt
    best, change = expression.args[0], inner[0]
    for rival, rival_change in zip(expression.args[1:], inner[1:], strict=True):
        change = sp.Piecewise(
            (change, wins(best, rival)),
            (rival_change, wins(rival, best)),
            ((change + rival_change) / 2, True),
        )
        best = expression.func(best, rival)
    return change
