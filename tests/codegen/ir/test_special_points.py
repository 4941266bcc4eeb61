"""Parameters against the same literals, and derivatives where kinks cancel."""

import warnings

import numpy as np
import pytest
import sympy as sp
from expression_oracle import compiled, x, y
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import optihold as oh
from optihold.codegen.ir.completion import complete
from optihold.codegen.ir.differentiation import forward_jacobian, gradient
from optihold.codegen.ir.graph import evaluate

pytestmark = pytest.mark.filterwarnings("error")

p, k, v, u = sp.symbols("p k v u")
r = sp.sqrt(x**2 + v**2)


def huber(size):
    clipped = sp.Min(size, 1)
    return clipped * (2 * size - clipped)


def on_the_graph(expression, parameters):
    """The value and the derivatives of ORDERS at POINTS, with no compiler."""
    model = complete(oh.Plant([x], [y], [expression], parameters=parameters).model())
    z, one = (*model.states, *model.inputs), model.graph.one
    slopes = forward_jacobian(model.forcing, z)
    by_x, by_y = (slopes.get((0, j), model.graph.zero) for j in range(2))
    second = [*gradient([(by_x, one)], z), gradient([(by_y, one)], z)[1]]
    nodes = [model.forcing[0], by_x, by_y, *second]
    fixed = dict(zip(model.parameters, map(float, parameters.values()), strict=True))
    return np.array([evaluate(nodes, fixed | dict(zip(z, at, strict=True))) for at in POINTS])


TEMPLATES = [
    x**p,
    sp.Abs(x) ** p,
    sp.sign(x) * sp.Abs(x) ** p,
    (x**2) ** p,
    (x**4) ** p,
    (x**2 + 2 * y**2) ** p,
    x * sp.sqrt(x**p + y**2),
    x * sp.sqrt(x**2 + k),
    sp.sqrt(x) ** p,
    sp.sign(x) * sp.Min(sp.Abs(x), k),
    sp.Max(k, x) ** p,
    sp.sqrt(3 * sp.Max(k, x)),
    y + sp.sqrt(k * x),
    y + k * sp.sqrt(x),
    y + k * y * sp.log(x) + k / x,
    y + k * sp.exp(1000 * x),
    1 / (1 + k * sp.exp(-1000 * x)),
    (1 + sp.exp(-1000 * x)) ** -p,
    sp.log(2 + k * sp.exp(1000 * x)),
    sp.Piecewise((sp.log(x), k > 0), (x * y, True)),
]
POINTS = [(0.0, 0.0), (0.0, 0.7), (-2.0, 0.0), (2.0, -1.0), (0.001, 0.3)]


@pytest.fixture(scope="module")
def with_parameters():
    """One build holds every template. They take turns, or one's NaN would spoil the others."""
    which = sp.Symbol("which")
    pieces = [(template, sp.Eq(which, i)) for i, template in enumerate(TEMPLATES)]
    chosen = [sp.Piecewise(piece, (0, True), evaluate=False) for piece in pieces]
    return compiled(chosen, {p: 1, k: 1, which: 0}, check_finite=False)


@settings(max_examples=12)
@given(st.sampled_from([-2, -1, 0, 0.3, 0.5, 0.75, 1, 1.5, 1.852, 2, 2.5, 3, 4]), st.integers(0, 2))
@example(2, 0)
@example(0.5, 0)
def test_a_parameter_is_defined_and_equal_wherever_its_literal_is(with_parameters, power, factor):
    values = {p: sp.sympify(power), k: sp.Integer(factor)}
    for i, template in enumerate(TEMPLATES):
        literal = template.xreplace(values)
        expected = on_the_graph(literal, {})
        defined = np.isfinite(expected).all(axis=1)
        kernels = with_parameters(POINTS, parameters={"p": power, "k": factor, "which": i})[:, i]
        for found in (kernels, on_the_graph(template, values)):
            message = f"{template} with {values}"
            assert_allclose(found[defined], expected[defined], 1e-7, 1e-9, err_msg=message)


# Each is a smooth function in disguise near x = 0: its value, slope and curvature there.
CANCELLING = [
    (huber(sp.Abs(x)), (0, 0, 2)),
    (sp.Max(0, x) ** 2 + sp.Min(0, x) ** 2, (0, 0, 2)),
    (sp.cosh(sp.Abs(3 * x)), (1, 0, 9)),
    (sp.Abs(x) * sp.Abs(sp.sin(x)), (0, 0, 2)),
    (sp.Abs(x) - sp.log(1 + sp.Abs(x)), (0, 0, 1)),
    (sp.sign(x) * sp.Abs(sp.sin(2 * x)), (0, 2, 0)),
    (x * sp.sign(x) ** 2, (0, 1, 0)),
    (sp.Piecewise((sp.tanh(sp.Abs(x)), x > 0), (-sp.tanh(sp.Abs(x)), True)), (0, 1, 0)),
    (sp.Piecewise((x, x > 0), (sp.sin(x), x < 0), (0, True)), (0, 1, 0)),
    (sp.Piecewise((x, x > 0), (0, True)) + sp.Min(x, 0), (0, 1, 0)),
    ((2 * sp.Heaviside(x) - 1) * sp.Abs(x), (0, 1, 0)),
    (sp.sign(x) * sp.Min(sp.Abs(x), 1 + y) * sp.exp(x), (0, 1, 2)),
]


def test_compiled_derivatives_are_exact_where_kinks_cancel():
    found = compiled([expression for expression, _ in CANCELLING])([(0, 0)])[0]
    for row, (expression, expected) in zip(found, CANCELLING, strict=True):
        assert_allclose(row[[0, 1, 3]], expected, atol=1e-14, err_msg=str(expression))


def posed(cost, centre=0.0, **parameters):
    """x'' = u about x = centre, with `cost` in deviations."""
    plant = oh.Plant([x, v], [u], [v, u], parameters=parameters, equilibrium={x: centre})
    return oh.Problem(plant, running_cost=(cost + v**2 + u**2).subs(x, x - centre), h=0.1)


@pytest.mark.parametrize("centre", [0, 350.0])
@pytest.mark.parametrize(
    ("cost", "weights"),
    [
        (10 * sp.Abs(x) ** p, [10, 1]),
        (10 * huber(sp.Abs(x)), [10, 1]),
        (10 * huber(r), [10, 11]),
        (r**p, [1, 2]),
        (x**2 + (0.1 + 0.2 - 0.3), [1, 1]),
        (sp.Max(0, x) ** 2 + sp.Min(0, x) ** 2, [1, 1]),
        (sp.Abs(1 - sp.cos(x)), [0.5, 1]),
        (sp.Max(x**2, sp.Abs(x) ** 3), [1, 1]),
        (x**2 + sp.Abs(x) ** 2.1 + sp.Max(0, x) ** 3 + sp.Max(0, x - 1), [1, 1]),
        (x**2 + (p - 2) * sp.sqrt(x - 1), [1, 1]),
    ],
)
def test_the_quadratic_part_of_a_cost_with_kinks(cost, weights, centre):
    assert_allclose(posed(cost, centre, p=2).Q, np.diag(weights), atol=1e-13)


@pytest.mark.parametrize("centre", [0, 350.0])
@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (x**2 + sp.Max(0, x) ** 2, "curvature in x differs between the sides"),
        (sp.Piecewise((2 * x**2, x > 0), (x**2, True)), "curvature in x differs"),
        (x**2 + sp.Abs(x * v), "curvature in x and v differs"),
        (x**2 + sp.Abs(x), "slope in x differs"),
        (x**2 + sp.sqrt(sp.Abs(x)), "not twice differentiable"),
        (x**2 + sp.Max(0, sp.Abs(v) - sp.Abs(x)) ** 2, "its curvature in"),
        (x**2 + r, "slope in x differs"),
        (sp.Piecewise((0, sp.Eq(x, 0)), (x**2, True)), "not that of the points around it"),
    ],
)
def test_a_cost_whose_sides_differ_is_refused(cost, message, centre):
    with pytest.raises(oh.ProblemError, match=message):
        posed(cost, centre)


@pytest.mark.parametrize("power", [1.5, p])
def test_an_infinite_curvature_is_named(power):
    with pytest.warns(oh.OptiholdWarning, match="curvature in x .* without bound"):
        posed(x**2 + sp.Abs(x) ** power, p=1.5)


def test_kinks_that_cancel_give_the_lqr_and_the_optimum_of_the_smooth_problem():
    """Within |x| < 1 and |v| < 1 this is x'' = u − v, with Q = diag(10, 1)."""
    friction = sp.Piecewise((sp.Min(sp.Abs(v), 1), v > 0), (-sp.Min(sp.Abs(v), 1), True))
    plant = oh.Plant([x, v], [u], [v, u - friction], parameters={p: 2})
    cost = 4 * huber(sp.Abs(x)) + 5 * sp.Abs(x) ** p + huber(r) + u**2
    problem = oh.Problem(plant, running_cost=cost, h=0.1, steps=4)

    flow = linalg.expm(0.1 * np.array([[0, 1, 0], [0, -1, 1], [0, 0, 0]]))
    S = linalg.solve_discrete_are(flow[:2, :2], flow[:2, 2:], np.diag([1, 0.1]), 0.1)
    assert_allclose(problem.lqr.S, S, rtol=1e-7)
    assert_allclose(problem.solve([0.3, 0]).cost, 0.09 * S[0, 0], rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (sp.Max(0, x), "slope in x of the equation for v differs between the sides"),
        (sp.Piecewise((0, sp.Eq(x, 0)), (x, True)), "not that of the points around it"),
        (v * sp.Abs(v) + sp.sign(v) + x * r + sp.Max(0, x - 1) + sp.sinc(x) - 1, None),
        (sp.sign(x) * sp.Abs(x) ** 1.852 + 1 / (1 + sp.exp(-x)) - 0.5, None),
    ],
)
def test_a_linearisation_that_misleads_is_named(term, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _ = oh.Plant([x, v], [u], [v, u - term]).equilibrium
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)


@pytest.mark.parametrize("centre", [0, 350.0, 6.778e6])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_cost_is_judged_alike_in_any_units_and_about_any_origin(centre, unit):
    z = x / unit
    assert_allclose(posed(z**2, centre * unit).Q[0, 0], unit**-2, rtol=1e-14)
    assert_allclose(posed(sp.cosh(z) - 1, centre * unit).Q[0, 0], unit**-2 / 2, rtol=1e-14)
    with pytest.raises(oh.ProblemError, match="is 1e-06 at the equilibrium"):
        posed(z**2 + 1e-6, centre * unit)
    with pytest.raises(oh.ProblemError, match="has the slope"):
        posed((z - 1e-4) ** 2 - 1e-8, centre * unit)


def test_a_mass_matrix_may_have_any_signs_and_need_any_pivots():
    T, q = sp.symbols("T q")
    mass = [[2 + (T - 273.15) / 50, 0, 0], [0, p, k / 10], [0, k / 10, 1]]
    plant = oh.Plant(
        [T, x, v], [q], [q - (T - 350), 1, 2], mass_matrix=mass, parameters={p: 1, k: 1}
    )
    kernels = oh.build(plant)
    for start, a, b in [(350, 1, 1), (0, -1, 1), (350, 0, 1), (350, 1e-18, 10), (350, 1, 30)]:
        end = kernels.flow([start, 0, 0], [1], h=1.0, steps=50, parameters={"p": a, "k": b}).x
        assert_allclose(end[1:], np.linalg.solve([[a, b / 10], [b / 10, 1]], [1, 2]), rtol=1e-12)
        if start == 350:  # (2 + (T − 273.15)/50) T' = 351 − T, integrated in closed form.
            time = -3.557 * np.log(351 - end[0]) - (end[0] - 350) / 50
            assert_allclose(time, 1, rtol=1e-9)


@pytest.mark.parametrize("mass", [sp.Max(0, x - 273), sp.exp(-8750 / x), 1 + sp.tanh(x - 340)])
def test_a_mass_that_vanishes_only_far_from_the_equilibrium_is_accepted(mass):
    plant = oh.Plant([x], [u], [u + 350 - x], mass_matrix=[mass], equilibrium={x: 1e-3})
    assert plant.trim([350]).equilibrium[1] == [0]
