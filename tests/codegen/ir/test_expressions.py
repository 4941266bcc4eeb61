"""Compiled expressions and their first two derivatives, against mpmath and known values."""

import math
import operator

import mpmath
import numpy as np
import pytest
import sympy as sp
from expression_oracle import by_mpmath, compiled, x, y
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optihold import NumericalError
from optihold.codegen.ir.functions import COMPARISONS, CONNECTIVES, FUNCTIONS

HALF = sp.Rational(1, 2)
small, large = x * y / 8, 1.5 + (x - y) ** 2  # Inside (-1, 1), and above 1, at all POINTS.
POINTS = [(0.3, 0.7), (-1.1, 0.45), (2.3, -1.7), (-0.6, -2.9), (1.9, 1.3)]


def either(condition):
    return sp.Piecewise((x**2 * y, condition), (sp.sin(x - y), True))


SUPPORTED = [
    *(f(x * y) for f in (sp.sin, sp.cos, sp.tan, sp.cot, sp.sec, sp.csc, sp.sinc, sp.atan)),
    *(f(x * y) for f in (sp.sinh, sp.cosh, sp.tanh, sp.coth, sp.sech, sp.csch, sp.asinh)),
    *(f(x * y) for f in (sp.exp, sp.erf, sp.erfc, sp.acot, sp.acsch)),
    *(f(small) for f in (sp.asin, sp.acos, sp.atanh)),
    *(f(large) for f in (sp.log, sp.sqrt, sp.cbrt, sp.acosh, sp.acoth, sp.asec, sp.acsc)),
    *(x * y * f(x - y / 3) for f in (sp.Abs, sp.sign, sp.floor, sp.ceiling, sp.frac, sp.Heaviside)),
    *(x * f(y, evaluate=False) for f in (sp.re, sp.im, sp.conjugate, sp.arg)),
    *(either(f(x, y)) for f in (sp.Lt, sp.Le, sp.Gt, sp.Ge, sp.Eq, sp.Ne)),
    *(either(f(x > 0, y > 0)) for f in (sp.And, sp.Or, sp.Xor)),
    *(large**p for p in (-3, -2.5, -HALF, 0.3, 1.5, 1.852, 2.5, 7, y)),
    either(sp.Not(sp.And(x > 0, y > 0))),
    sp.asech(1 / large),
    sp.atan2(x, y),
    sp.Max(x, y**2, HALF),
    sp.Min(x * y, y),
    sp.Mod(3 * x, y),
    2 ** (x * y),
    x / y,
    1 / (2 + 3 * sp.exp(x * y)),
    sp.log(2 + 3 * sp.exp(x * y)),
    sp.UnevaluatedExpr(x) * y,
]


def mpmath_function(expression):
    expression = expression.replace(sp.UnevaluatedExpr, lambda a: a)
    names = {"frac": mpmath.frac, "Heaviside": lambda a, _=None: int(a > 0)}
    return sp.lambdify((x, y), expression, [names, "mpmath"])


def test_the_list_covers_every_supported_function():
    used = {type(part) for e in SUPPORTED for part in sp.preorder_traversal(e)}
    # Piecewise rewrites an ITE unless told not to: see the known values.
    assert set(FUNCTIONS | COMPARISONS | CONNECTIVES) - used <= {sp.ITE}


@pytest.fixture(params=["vector", "portable"])
def lanes(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setenv("OPTIHOLD_PORTABLE", "1")


@pytest.mark.usefixtures("lanes")
def test_every_supported_function_to_second_order():
    at = compiled(SUPPORTED)
    batch, single = at(POINTS), np.concatenate([at([point]) for point in POINTS])
    for i, expression in enumerate(SUPPORTED):
        expected = [by_mpmath(mpmath_function(expression), point) for point in POINTS]
        for found in (batch, single):
            assert_allclose(found[:, i], expected, rtol=2e-13, atol=2e-14, err_msg=str(expression))


wrapped = sp.Mod(x + sp.pi, 2 * sp.pi) - sp.pi
guarded_log = sp.Piecewise((x * sp.log(x), x > 0), (0, True))
ite = sp.Piecewise((x, sp.ITE(x > 0, y > 0, y < 0)), (0, True), evaluate=False)

# An expression, an x (y is 0), and its value, slope and curvature in x.
KNOWN = [
    (y - x * sp.Abs(x), -3, (9, -6, 2)),
    (y - x * sp.Abs(x), 0, (0, 0, 0)),
    (sp.Abs(x), 0, (0, 0, 0)),
    (sp.sqrt(x**2), -2, (2, -1, 0)),
    (sp.sqrt(x**4), 0, (0, 0, 2)),
    (sp.Abs(sp.exp(x)), 0, (1, 1, 1)),
    ((x * sp.Abs(x)).diff(x), -3, (6, -2, 0)),
    (sp.Derivative(sp.sin(x) * x, x), 0, (0, 2, 0)),
    (sp.Abs(x) ** 2, 0, (0, 0, 2)),
    (sp.sign(x) * sp.Min(sp.Abs(x), 1), 0, (0, 1, 0)),
    (sp.sign(x) * sp.Min(sp.Abs(x), 1), -2, (-1, 0, 0)),
    (sp.sign(2 - x) * (1 - sp.exp(-3 * sp.Abs(2 - x))), 2, (0, -3, 0)),
    (sp.sign(x) * sp.Abs(x) ** 1.852, 0, (0, 0, 0)),
    (sp.sign(x), 0, (0, 0, 0)),
    (sp.Heaviside(x), 0, (0.5, 0, 0)),
    (sp.Heaviside(x, 1), 0, (1, 0, 0)),
    (sp.Max(x, 0), 0, (0, 0.5, 0)),
    (sp.Min(3 * x, x), 0, (0, 2, 0)),
    (sp.Piecewise((2 * x, x >= 0), (x, True)), 0, (0, 2, 0)),
    (sp.Piecewise((x, x < sp.oo)), 2, (2, 1, 0)),
    (ite, 2, (0, 0, 0)),
    (1 - sp.sqrt(sp.Max(0, x + 1)), -2, (1, 0, 0)),
    (1 - sp.sqrt(sp.Max(0, x + 1)), 3, (-1, -0.25, 1 / 32)),
    (sp.sqrt(19.62 * sp.Max(0, x)), 0, (0, 0, 0)),
    (sp.Max(0, x) ** 0.3, -2, (0, 0, 0)),
    (sp.Heaviside(x) * sp.sqrt(x), -2, (0, 0, 0)),
    (guarded_log, -2, (0, 0, 0)),
    (guarded_log, 0, (0, 0, 0)),
    (sp.Piecewise((1 / x, sp.Ne(x, 0)), (1, True)), 0, (1, 0, 0)),
    (sp.sinc(x), 0, (1, 0, -1 / 3)),
    (sp.sinc(x), 1e-9, (1, -1e-9 / 3, -1 / 3)),
    (sp.Abs(x) ** 1.5, 0, (0, 0, 0)),
    (sp.Abs(x) ** 1.852, 0, (0, 0, 0)),
    (sp.Abs(x) ** sp.Rational(5, 2), 0, (0, 0, 0)),
    (x * sp.sqrt(x**2 + 2 * y**2), 0, (0, 0, 0)),
    (sp.real_root(x - 6, 3), -2, (-2, 1 / 12, 1 / 144)),
    (x**2.0, -3, (9, -6, 2)),
    (wrapped, -4, (2 * math.pi - 4, 1, 0)),
    (sp.Mod(x, -3), 2, (-1, 1, 0)),
    (sp.floor(x / 49), 49, (1, 0, 0)),
    (sp.Piecewise((1, x / 49 >= 1), (0, True)), 49, (1, 0, 0)),
    (10**20 * x**3, 2, (8e20, 12e20, 12e20)),
    (x / 2, 3, (1.5, 0.5, 0)),
    (x * sp.gamma(sp.Rational(1, 3)), 0, (0, math.gamma(1 / 3), 0)),
    (sp.acot(x), 0, (math.pi / 2, -1, 0)),
    (1 / (1 + sp.exp(-1000 * x)), -2, (0, 0, 0)),
    (1 / (1 + sp.exp(-1000 * x)), 0, (0.5, 250, 0)),
    (sp.log(1 + sp.exp(1000 * x)), 2, (2000, 1000, 0)),
    (sp.sech(1000 * x), 2, (0, 0, 0)),
    (sp.sech(x), 0, (1, 0, -1)),
]


@pytest.mark.usefixtures("lanes")
def test_known_values_at_kinks_and_beside_branches_not_taken():
    expressions = list(dict.fromkeys(expression for expression, _, _ in KNOWN))
    cases = [(expressions.index(e), place, expected) for e, place, expected in KNOWN]
    at = compiled(expressions, check_finite=False)  # Each is judged at its own points only.
    points = [(place, 0) for _, place, _ in cases]
    for found in (at(points), np.concatenate([at([point]) for point in points])):
        for row, (i, place, expected) in zip(found, cases, strict=True):
            message = f"{expressions[i]} at {place}"
            assert_allclose(row[i, [0, 1, 3]], expected, rtol=1e-14, atol=1e-300, err_msg=message)


def test_a_value_that_is_undefined_is_an_error():
    at = compiled(
        [
            sp.Piecewise((x, x < 10)),
            sp.Max(sp.sqrt(x), 1),
            sp.Heaviside(sp.log(y)),
            sp.sign(sp.asin(y / 4)),
        ]
    )
    assert_allclose(at([(4, 2)])[0, :, 0], [4, 2, 1, 1])
    for point in [(11, 2), (-1, 2), (4, -1), (4, 5)]:
        with pytest.raises(NumericalError):
            at([point])


# Each operation is written once for SymPy and mpmath alike, and is defined for all arguments.
UNARY = [
    lambda lib, a: lib.sin(a),
    lambda lib, a: lib.cos(a),
    lambda lib, a: lib.tanh(a),
    lambda lib, a: lib.atan(a),
    lambda lib, a: lib.erf(a),
    lambda lib, a: lib.sinc(a),
    lambda lib, a: lib.asinh(a),
    lambda lib, a: lib.exp(lib.sin(a)),
    lambda lib, a: lib.log(2 + a**2),
    lambda lib, a: lib.sqrt(1 + a**2),
    lambda lib, a: 1 / (1 + lib.exp(a)),
    lambda lib, a: (1 + a**2) ** -1.25,
    lambda lib, a: a * abs(a - 0.123),
    lambda lib, a: a**3 / 7,
    lambda lib, a: -a,
    lambda lib, a: (a + 0.0321) % 1.37,
]
BINARY = [
    *(lambda lib, a, b, op=op: op(a, b) for op in (operator.add, operator.sub, operator.mul)),
    lambda lib, a, b: a / (2 + b**2),
    lambda lib, a, b: (2 + lib.sin(a)) ** lib.cos(b),
    lambda lib, a, b: lib.atan2(a, 2 + lib.cos(b)),
    lambda lib, a, b: sp.Max(a, b + 0.0173) if lib is sp else max(a, b + 0.0173),
    lambda lib, a, b: sp.Min(a, b + 0.0173) if lib is sp else min(a, b + 0.0173),
    lambda lib, a, b: (
        sp.Piecewise((sp.sqrt(a), a > 0.217), (b, True))
        if lib is sp
        else (mpmath.sqrt(a) if a > 0.217 else b)
    ),
]


def grow(random, depth):
    """A random tree, as a function of a library and two of its numbers."""
    if depth == 0:
        c = random.choice([-2, -1, 1, 3])
        return random.choice([lambda lib, a, b: c * a, lambda lib, a, b: b + c])
    arity = random.choice([1, 2])
    operation = random.choice(UNARY if arity == 1 else BINARY)
    parts = [grow(random, random.randrange(depth) if k else depth - 1) for k in range(arity)]
    return lambda lib, a, b: operation(lib, *(part(lib, a, b) for part in parts))


@settings(max_examples=2, phases=[Phase.generate])  # Each example is a build, so no shrinking.
@given(st.randoms(use_true_random=True))
def test_random_trees_agree_with_mpmath(random):
    trees = [grow(random, 4) for _ in range(16)]
    expressions = [tree(sp, x, y) for tree in trees]
    points = [(random.uniform(-2, 2), random.uniform(-2, 2)) for _ in range(5)]
    found = compiled(expressions)(points)
    for i, tree in enumerate(trees):
        expected = [by_mpmath(lambda a, b, tree=tree: tree(mpmath, a, b), p) for p in points]
        assert_allclose(found[:, i], expected, rtol=1e-10, atol=1e-11, err_msg=str(expressions[i]))
