"""The sensitivity ODEs that users get, integrated by SciPy, against the kernels."""

import numpy as np
import pytest
import sympy as sp
from expression_oracle import rates
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from sympy.physics.mechanics import dynamicsymbols

import optihold as oh
from optihold import plants

x, v, u, t, k = sp.symbols("x v u t k")
q = dynamicsymbols("q")

KINKED = oh.Plant(
    [x, v],
    [u],
    [
        v * sp.Abs(v) + sp.sinc(x) + sp.sqrt(sp.Max(0, x - 5)) + sp.Mod(x * v, 7) * sp.sign(u),
        sp.Piecewise((sp.atan2(x, v), x > 0), (sp.log(-x), True)) + sp.Min(u**2, 9) * x**v,
    ],
)
WEIGHTED = oh.Plant(
    [q, q.diff()],
    [u],
    [q.diff(), u**3 - k * sp.sin(q)],
    mass_matrix=[[1 + u**2, q / 3], [sp.cos(q) * q.diff(), 2 + q**2]],
    parameters={k: 3},
)


def integrate(plant, equations, x0, u0, h):
    """Each unknown's value after a time h."""
    held = dict(zip(plant.inputs, u0, strict=True)) | dict(plant.parameters)
    values, speeds = (sp.symbols(f"{s}:{len(equations)}", real=True) for s in ("y", "r"))
    plain = dict(zip(equations.unknowns, values, strict=True))
    plain |= {y.diff(equations.time): r for y, r in zip(equations.unknowns, speeds, strict=True)}
    residuals = [(e.lhs - e.rhs).xreplace(plain | held) for e in equations]
    residual = sp.lambdify([values, speeds], residuals)

    def slope(_, y):
        with np.errstate(all="ignore"):
            offset = np.array(residual(y, np.zeros(len(y))), float)
            mass = np.array([residual(y, unit) for unit in np.eye(len(y))], float) - offset
        return np.linalg.solve(mass.T, -offset)

    start = [*x0, *(equations.initial[y] for y in equations.unknowns[plant.n :])]
    end = solve_ivp(slope, (0, h), start, method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return dict(zip(equations.unknowns, end, strict=True))


@pytest.mark.parametrize(
    ("plant", "x0", "u0"),
    [
        (plants.load("f8").plant, [0.4, 0.1, -0.2], [0.1]),
        (KINKED, [0.7, 0.6], [0.8]),
        (WEIGHTED, [0.7, -0.4], [0.8]),
    ],
    ids=["f8", "kinks", "mass matrix"],
)
def test_integrating_the_equations_gives_the_flow_and_its_derivatives(plant, x0, u0):
    equations, n = plant.second_order_equations(), plant.n
    end = integrate(plant, equations, x0, u0, 0.1)
    first, second = (
        np.vectorize(end.get)(np.array(array.tolist()))
        for array in (equations.first, equations.second)
    )
    flow = oh.build(plant).flow(x0, u0, h=0.1, steps=200, order=2)
    for found, expected in [
        ([end[state] for state in equations.unknowns[:n]], flow.x),
        (first, np.hstack([flow.dx, flow.du])),
        (second[:, :n, :n], flow.dxx),
        (second[:, n:, :n], flow.dux),
        (second[:, n:, n:], flow.duu),
    ]:
        assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
    assert list(plant.variational_equations()) == list(equations[: n * (1 + n + plant.m)])


def test_the_equations_read_as_one_would_write_them():
    equations = oh.Plant([x], [u], [x - x**3 + u]).variational_equations()
    (state,), (by_state, by_input) = equations.unknowns[:1], equations.first
    expected = [
        state - state**3 + u,
        (1 - 3 * state**2) * by_state,
        (1 - 3 * state**2) * by_input + 1,
    ]
    assert [e.lhs for e in equations] == [y.diff(t) for y in equations.unknowns]
    assert [e.rhs for e in equations] == [sp.expand(e) for e in expected]
    assert equations.second is None
    assert "Derivative(S_0_0(t), t) = " in repr(equations)


def test_deep_and_shared_expressions_are_differentiated_once_a_part():
    expression, value, slope = x, 0.3, 1.0
    for _ in range(30):
        expression = sp.Add(sp.tanh(expression, evaluate=False), expression, evaluate=False)
        value, slope = np.tanh(value) + value, slope * (1 + np.cosh(value) ** -2)
    equations = oh.Plant([x], [u], [expression]).variational_equations()
    extended = oh.Plant(equations.unknowns, [u], equations)
    assert_allclose(rates(extended, [0.3, 1, 0, 0]), [value, slope, 0])


def test_the_names_of_time_and_sensitivities_avoid_the_users():
    clash = sp.Symbol("S_0_0")
    equations = oh.Plant([t, clash], [u], [clash, u * t]).variational_equations()
    assert equations.time != t
    assert len({y.name for y in equations.unknowns}) == 8
