"""Lookup tables: as functions against SciPy, and in every place that a plant's expression goes."""

import copy
import ctypes
import json
import multiprocessing
import pickle
import subprocess
from concurrent.futures import ProcessPoolExecutor
from xml.dom.minidom import parseString

import numpy as np
import pytest
import sympy as sp
from click.testing import CliRunner
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, RectBivariateSpline

import optihold as oh
from optihold.cli import main
from optihold.codegen.compilation.toolchain import find_toolchain
from optihold.codegen.emit.c_printer import Body
from optihold.codegen.emit.tables_header import tables_header
from optihold.codegen.generator import c_sources, generate
from optihold.codegen.ir.graph import Graph, Level
from optihold.codegen.ir.lowering import lower
from optihold.codegen.ir.rounding import rounding_errors
from optihold.codegen.plant import recipe
from optihold.codegen.plant.nonsmooth_terms import find_kinks
from optihold.report.mathml import formula
from optihold.runtime.laws.law import lqr_law

x, v, u, k = sp.symbols("x v u k")
RANDOM = np.random.default_rng(0)
UNEVEN, EVEN = np.sinh(np.linspace(-1.5, 1.5, 9)), np.linspace(-2, 2, 7)
SPRING = oh.Lookup(UNEVEN, UNEVEN + np.sin(2 * UNEVEN) / 4, name="spring")
MAP = oh.Lookup((UNEVEN, EVEN), RANDOM.normal(size=(9, 7)))


def cubic(a):
    return a + a**3 / 2


def surface(a, b):
    return 2 + a**2 * b**2 / 8 + a * b**3 / 50


# The spline through a cubic is that cubic, so a plant in these has a twin with no table.
CUBIC = oh.Lookup(3 * UNEVEN, cubic(3 * UNEVEN), name="<b>*/")
SURFACE = oh.Lookup((2 * EVEN, 3 * UNEVEN), surface(*np.ix_(2 * EVEN, 3 * UNEVEN)))


def everywhere(f, g):
    plant = oh.Plant(
        [x, v],
        [u],
        [v, f(u) - f(f(x) / 2) - v * g(k, x) / 4],
        mass_matrix=[1, g(x, u)],
        parameters={k: 0.3},
        equilibrium=([f(k), 0], None),
    )
    cost = f(x - f(k)) ** 2 + f(1) * v**2 + (u - f(f(k)) / 2) ** 2
    return plant, cost


def oscillator(spring=SPRING):
    return oh.Plant([x, v], [u], [v, u - spring(x) - v * MAP(x, v) / 10])


def derivative(table, orders, *point):
    arguments = (x, v)[: len(point)]
    call = table(*arguments).diff(*zip(arguments, orders, strict=True))
    return sp.lambdify(arguments, call, "numpy")(*point)


@pytest.mark.parametrize("count", [2, 3, 4, 40])
def test_inside_its_grid_a_table_is_scipys_spline(count):
    random = np.random.default_rng(count)
    grid, values = np.cumsum(random.uniform(0.1, 2, count)), random.normal(size=count)
    table, points = oh.Lookup(grid, values), random.uniform(grid[0], grid[-1], 200)
    assert np.array_equal(table(grid), values)
    for order in range(4):
        expected = CubicSpline(grid, values)(points, order)
        assert derivative(table, [order], points) == pytest.approx(expected, abs=1e-10)
    assert table(x).diff(x, 4) == 0


@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (1, 2)])
def test_in_two_variables_it_is_fitpacks_spline(orders):
    a, b = np.random.default_rng(1).uniform(-2, 2, (2, 200))
    expected = RectBivariateSpline(UNEVEN, EVEN, MAP.values).ev(a, b, *orders)
    assert derivative(MAP, orders, a, b) == pytest.approx(expected, abs=1e-10)


def test_outside_the_curvature_fades_over_one_interval_and_a_line_follows():
    square = oh.Lookup([-1, 0, 2], [1, 0, 4])
    # Curvature 2 fades over 2, so the slope grows from 4 to 6 and the value from 4 to 44/3.
    assert square(np.array([4, 5, 1e9 + 4])) == pytest.approx([44 / 3, 62 / 3, 6e9 + 44 / 3])
    assert derivative(square, [2], np.array([-3, -2, -1.5, 2, 3, 4, 1e200])) == pytest.approx(
        [0, 0, 1, 2, 1, 0, 0]
    )


@pytest.mark.parametrize("orders", [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
def test_two_derivatives_are_continuous_everywhere(orders):
    knots = [
        np.r_[axis.knots, axis.knots[1:] - np.diff(axis.knots) / 2] for axis in MAP.spline.axes
    ]
    a, b = np.ix_(*knots)
    sides = [derivative(MAP, orders, a + step, b + step) for step in (-1e-11, 1e-11)]
    assert sides[0] == pytest.approx(sides[1], abs=1e-6)


def test_digits_are_kept_beside_a_knot_at_zero():
    points = np.array([-1e-200, -1e-20, 1e-20, 1e-200])
    assert CUBIC(points) / points == pytest.approx(1, abs=1e-13)


@pytest.mark.parametrize(
    ("grid", "values", "message"),
    [
        ([0, 2, 1], [0, 1, 2], "entries 1 and 2 are 2.0 and 1.0. Sort"),
        ([0, 1, 1], [0, 1, 2], "one value for each knot"),
        ([0, 1e-300], [0, 1], "other units"),
        ([0, 1], [0, 1e300], "other units"),
        ([0, np.inf], [0, 1], r"grid\[1\] is inf"),
        (([0, 1], [0, 1]), [[0, 1], [np.nan, 1]], r"values\[1\]\[0\] is nan"),
        ([0, 1], np.ma.array([0, 1], mask=[0, 1]), r"values\[1\] is nan"),
        ([0], [0], "at least two"),
        ([], [], "at least two"),
        (3, 3, "at least two"),
        ([0, 1], [0, 1, 2], r"\(3,\), and its grid needs \(2,\)"),
        (([0, 1], [0, 1, 2]), np.zeros((3, 2)), "Transpose"),
        (([0, 1], [0, 1]), [[0, 1], [2]], "rows of one length"),
        (([0, 1],) * 3, np.zeros((2, 2, 2)), "one or two variables"),
        (np.meshgrid([0, 1], [0, 1]), np.zeros((2, 2)), "flat list"),
        ([0, 1], ["0", "1"], "real numbers"),
        (["0", "1", "2"], [0, 1, 2], "real numbers"),
        ([0, 1], [0, 1j], "real numbers"),
        ([0, 1], [0, k], "real numbers"),
        ((range(1001), range(1001)), [], "limit of 500,000"),
    ],
)
def test_bad_data_is_refused(grid, values, message):
    with pytest.raises(oh.InputError, match=message):
        oh.Lookup(grid, values)


def test_bad_calls_are_refused():
    with pytest.raises(oh.PlantError, match="two arguments; got 1"):
        MAP(x)
    for argument in ("x", x > 0, [x], sp.Matrix([x, v])):
        with pytest.raises(oh.PlantError, match="takes SymPy expressions"):
            SPRING(argument)
    with pytest.raises(oh.PlantError, match="unknown symbol"):
        oh.Plant([x], [u], [SPRING(k) + u])


def test_a_table_keeps_its_own_copy_and_equal_tables_are_one_function():
    values = np.array([0.0, 1.0, 4.0])
    table = oh.Lookup([0, 1, 2], values)
    values[1] = 2
    assert table(x) == oh.Lookup(sp.Matrix([0, 1, 2]), [-0.0, sp.S.One, 4])(x)
    assert table(x) != oh.Lookup([0, 1, 2], values)(x)


def test_sympy_evaluates_prints_and_copies_it():
    expression = SURFACE(CUBIC(x), v).diff(x) + CUBIC(2) * sp.Max(CUBIC(1), 0)
    expected = (surface(cubic(x), v).diff(x) + 9).subs({x: 0.5, v: 1})
    point = {x: sp.Rational(1, 2), v: 1}
    for found in (
        expression.subs(point).evalf(),
        expression.evalf(subs=point),
        sp.simplify(expression).subs(point),
        *(sp.lambdify((x, v), expression, module)(0.5, 1) for module in ("math", "scipy")),
    ):
        assert float(found) == pytest.approx(float(expected), rel=1e-12)
    assert pickle.loads(pickle.dumps(expression)) == copy.deepcopy(expression) == expression
    assert SPRING(sp.nan) is sp.nan
    assert str(SPRING(x).diff(x) ** 2) == "spring'(x)**2"
    assert sp.latex(SPRING(x) ** 2) == r"{spring}\left(x\right)^{2}"
    assert sp.pretty(SPRING(x)) == "spring(x)"
    markup = parseString(formula(expression))
    assert "<b>*/" in [node.firstChild.data for node in markup.getElementsByTagName("mi")]
    assert "lookup" not in markup.toxml()


def test_kernels_agree_with_the_twin_that_has_no_table():
    (plant, cost), (twin, twin_cost) = everywhere(CUBIC, SURFACE), everywhere(cubic, surface)
    assert np.r_[plant.equilibrium] == pytest.approx(np.r_[twin.equilibrium], rel=1e-12)
    trimmed = [np.r_[each.trim([0.7, 0]).equilibrium] for each in (plant, twin)]
    assert trimmed[0] == pytest.approx(trimmed[1], rel=1e-12)
    kernels = oh.build(plant, running_cost=cost), oh.build(twin, running_cost=twin_cost)
    z = np.random.default_rng(2).uniform(-1, 1, (23, 3))
    call = {"h": 0.2, "steps": 2, "order": 2, "parameters": {"k": -0.6}}
    for method, fields in (("flow", "x dx du dxx dux duu"), ("cost", "value gradient hessian")):
        ours, its = (getattr(each, method)(z[:, :2], z[:, 2:], **call) for each in kernels)
        for field in fields.split():
            assert getattr(ours, field) == pytest.approx(getattr(its, field), abs=1e-11)


def test_variational_equations_agree_with_the_twins():
    found = []
    for functions in ((CUBIC, SURFACE), (cubic, surface)):
        equations = everywhere(*functions)[0].variational_equations()
        rates = sp.lambdify([*equations.unknowns, u, k], [e.rhs for e in equations])
        found.append(rates(*np.linspace(0.1, 0.9, len(equations) + 2)))
    assert found[0] == pytest.approx(found[1], rel=1e-11)


DRIVER = """
#include "lane_math.h"
#include "tables.h"
__attribute__((visibility("default")))
void map(const double *a, const double *b, double *out, int n)
{
    for (int i = 0; i < n; i += LANES) {
        const lane x[] = {lane_load(a + i), lane_load(b + i)};
        lane y[4];
        %s
        for (int k = 0; k < 4; k++) lane_store(out + k * n + i, y[k]);
    }
}
"""


@pytest.mark.parametrize("lanes", ["this processor's", "two", "one"])
def test_c_finds_the_same_interval_as_python_for_any_number(lanes, tmp_path):
    graph, line = Graph(), oh.Lookup([0, 1], [5, 5])
    leaves = {s: graph.variable(f"x[{i}]", Level.STATE) for i, s in enumerate((x, v))}
    calls = [MAP(x, v), MAP(x, v).diff(x, 3, v, 3), SPRING(v), line(sp.Max(x, 0))]
    nodes = lower(graph, leaves, [("", call) for call in calls])
    body = "\n".join(Body([(f"y[{i}]", node) for i, node in enumerate(nodes)], {}).lines)
    files = c_sources("simd") | {"tables.h": tables_header(graph), "map.c": DRIVER % body}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    toolchain = find_toolchain()
    flags = {"two": ["-fPIC"], "one": ["-fPIC", "-DOH_PORTABLE"]}.get(lanes, toolchain.flags)
    command = [*toolchain.compiler, *flags, "-O1", "-shared", "map.c", "-o", "map.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)

    knots = np.r_[MAP.spline.axes[0].knots, MAP.spline.axes[1].knots]
    special = [np.nan, np.inf, -np.inf, 1e100, -1e100, 3e9, -3e9, -0.0]
    points = np.r_[knots, np.nextafter(knots, 9), np.nextafter(knots, -9), knots + 0.3, special]
    a, b = (each.ravel() for each in np.meshgrid(points, points))
    found = np.empty((4, len(a)))
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in (a, b, found))
    ctypes.CDLL(str(tmp_path / "map.so")).map(*pointers, len(a))
    expected = [MAP(a, b), derivative(MAP, (3, 3), a, b), SPRING(b)]
    np.testing.assert_allclose(found[:3], expected, rtol=1e-9, atol=1e-11)
    assert np.isnan(found[[0, 1, 3]][:, np.isnan(a)]).all()
    assert (found[3, np.isfinite(a)] == 5).all()


def test_the_code_does_not_grow_with_the_table_and_an_even_grid_is_not_searched():
    def code(grid):
        return generate(oscillator(oh.Lookup(grid, np.tanh(grid))).model()).files["plant.h"]

    small, large = (code(np.sinh(np.linspace(-1, 1, count))) for count in (11, 2001))
    assert len(small) == len(large)
    assert small.count("lane_nearest(") > code(np.linspace(-1, 1, 11)).count("lane_nearest(")
    assert "#define SMOOTH 1" in small


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [40, 41])
def test_symmetric_data_makes_no_kink_on_a_knot_or_between_two(count):
    grid = np.linspace(-3, 3, count)
    bowl = oh.Lookup(grid, 100 + np.cosh(grid))
    plant = oh.Plant([x, v], [u], [v, u + bowl(x) - bowl(0) - v * abs(v)])
    assert not np.r_[plant.equilibrium].any()
    if count % 2:
        assert derivative(bowl, [1], 0.0) == 0
        assert not np.r_[oh.Plant([x], [u], [u + bowl(abs(x)) - 101]).equilibrium].any()


def test_small_values_keep_their_slopes_beside_huge_ones():
    grid = np.linspace(-40, 40, 801)
    slopes = derivative(oh.Lookup(grid, np.exp(grid)), [1], grid[5:-5])
    np.testing.assert_allclose(slopes, np.exp(grid[5:-5]), rtol=1e-5)


def test_rounding_is_seen_through_a_table():
    plant = oh.Plant([x], [u], [oh.Lookup([-1, 2], [1e6 - 1, 1e6 + 2])(x) - 1e6 + u])
    (error,), _ = rounding_errors((at := plant.balance()).model, at.point(np.zeros(2)))
    assert 1e-10 < error < 1e-8


def test_only_higher_derivatives_are_named_as_kinks_and_jumps():
    plant = oh.Plant([x], [u], [u + sum(SPRING(x).diff(x, order) for order in range(4))])
    found = {text: kind for _, text, kind, _ in find_kinks(plant, None)}
    assert found == {"spring''(x)": "kink", "spring'''(x)": "jump"}


def stored(plant, cost=None):
    return json.loads(json.dumps(recipe.encode(plant, cost)))


def test_a_recipe_holds_each_table_once_and_gives_the_plant_back():
    plant, cost = everywhere(CUBIC, lambda a, b: SURFACE(a, b) + CUBIC(x).diff(x) ** 2)
    data = stored(plant, cost)
    rebuilt, its_cost = recipe.decode(data, plant.describe())
    assert len(data["tables"]) == 2
    assert rebuilt.describe(its_cost) == plant.describe(cost)
    assert "tables" not in stored(everywhere(cubic, surface)[0])


def test_other_data_gives_other_keys_and_another_name_the_same_meaning():
    values = SPRING.values.copy()
    values[0] = np.nextafter(values[0], 0)
    other = oscillator(oh.Lookup(UNEVEN, values, name="spring"))
    renamed = oscillator(oh.Lookup(UNEVEN, SPRING.values))
    assert other.describe()["fingerprint"] != oscillator().describe()["fingerprint"]
    meanings = [recipe.meaning(stored(plant)) for plant in (oscillator(), renamed, other)]
    assert meanings[0] == meanings[1] != meanings[2]
    # That is how a checkpoint knows a constraint.
    assert sp.srepr(other.dynamics[1]) != sp.srepr(oscillator().dynamics[1])


@pytest.mark.parametrize(
    "damage",
    [
        {"tables": []},
        {"tables": None},
        {"tables": ["text"]},
        {"tables": [{"name": "f", "grid": [[1, 0]], "values": [0, 1]}]},
        {"tables": [{"name": "f", "grid": [[0, 1]], "values": [0, "exit()"]}]},
        {"tables": [{"name": "f", "grid": [[0, 1]], "values": [0, None]}]},
        {"tables": [{"name": ["f"], "grid": [[0, 1]], "values": [0, 1]}]},
        *(
            {"rows": [["variable", 0], ["lookup", *row]], "dynamics": [1]}
            for row in ([], [0, 0], [1, 0, 0], [0, 4, 0], [0, -1, 0], [0, 0.5, 0], [0, 0, 1])
        ),
    ],
)
def test_a_damaged_table_in_a_recipe_is_refused(damage):
    plant = oh.Plant([x], [u], [u - SPRING(x)])
    with pytest.raises(oh.FileFormatError):
        recipe.decode(stored(plant) | damage, plant.describe())


@pytest.fixture(scope="module")
def problem():
    return oh.Problem(oscillator(), Q=np.eye(2), R=1, h=0.2, steps=40)


def test_a_solution_follows_scipys_splines(problem):
    spring = CubicSpline(UNEVEN, SPRING.values)
    damping = RectBivariateSpline(UNEVEN, EVEN, MAP.values).ev
    best = problem.solve([1.5, 0])

    def rate(t, z, force):
        return [z[1], force - spring(z[0]) - z[1] * damping(*z) / 10]

    for start, force, end in zip(best.x[:8], best.u[:8, 0], best.x[1:9], strict=True):
        exact = solve_ivp(rate, (0, 0.2), start, args=(force,), rtol=1e-11, atol=1e-12)
        assert end == pytest.approx(exact.y[:, -1], abs=1e-8)


def test_a_spawned_worker_solves_the_same(problem):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(oh.Problem.solve, problem, [1.5, 0]).result()
    assert found.cost == problem.solve([1.5, 0]).cost


def test_a_law_is_simulated_from_its_file_alone(problem, tmp_path):
    law = lqr_law(problem.sampled)
    path = law.save(tmp_path / "law.json")
    result = CliRunner().invoke(main, ["simulate", str(path), "--x0", "1.5,0"])
    assert result.exit_code == 0, result.output
    assert f"{problem.simulate(law, [1.5, 0]).cost:.7g}" in result.stdout


def test_a_tabulated_constraint_is_kept(problem):
    limit = SPRING(v) >= MAP(x, 0.5) / 20 - 0.6
    margin = sp.lambdify((x, v), limit.lhs - limit.rhs)
    assert margin(*problem.solve([1.5, 0]).x.T).min() < -0.1
    limited = problem.replace(constraints=[limit], constraints_at="samples")
    assert margin(*limited.solve([1.5, 0]).x.T).min() == pytest.approx(0, abs=1e-6)


def test_a_checkpoint_of_other_data_is_not_taken(problem, tmp_path):
    stiffer = problem.replace(plant=oscillator(oh.Lookup(UNEVEN, 2 * SPRING.values, name="spring")))
    costs = [each.solve_many([[1, 0]], checkpoint=tmp_path).cost[0] for each in (problem, stiffer)]
    assert costs[0] != pytest.approx(costs[1])
    assert costs[1] == pytest.approx(stiffer.solve([1, 0]).cost)
