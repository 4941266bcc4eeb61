"""One law for ranges of parameters."""

import json

import numpy as np
import pytest
import sympy as sp
from click.testing import CliRunner
from law_examples import arguments_about, limited_law
from places import FIXTURES, SUPPORT
from scheduled_arm import problem as arm
from scheduled_arm import region, target

import optihold as oh
from optihold.cli import main
from optihold.interop.matching import check_same_problem, stored_problem
from optihold.runtime.design import schedule
from optihold.runtime.design.schedule_interpolation import approximate
from optihold.runtime.design.schedule_polynomial import scheduled_terms
from optihold.runtime.laws.families.polynomial import polynomial_basis

RANGES = {"m": (0.65, 1.35), target: (0.5, 1.5)}
VALUES = [{"m": 0.65, "target": 1.5}, {"m": 1.23, "target": 0.61}]


@pytest.fixture(scope="module", autouse=True)
def few_values():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "_VALIDATION_STARTS", 32)
        patch.setattr(schedule, "_CASES", 6)
        yield


@pytest.fixture(scope="module")
def law():
    return arm.design(region, schedule=RANGES, samples=300, tolerance=1e-3, max_bytes=4000)


@pytest.mark.parametrize("values", VALUES)
def test_the_law_is_exact_at_each_equilibrium_and_near_optimal_about_it(law, values):
    problem, x_eq = arm.replace(parameters=values), np.array([values["target"], 0])
    holding = 5 * values["m"] * np.sin(values["target"])
    assert law(x_eq, parameters=values) == pytest.approx([holding], abs=1e-10)
    gain = (law(x_eq + 1e-6 * np.eye(2), parameters=values) - holding).T / 1e-6
    np.testing.assert_allclose(gain, -problem.lqr.K, rtol=5e-3)
    for start in ([0.1, -1.5], [1.9, 1]):
        best, run = problem.solve(start), problem.simulate(law, start)
        assert run.cost == pytest.approx(best.cost, rel=3e-3)
        assert law.value(start, parameters=values) == pytest.approx(best.cost, rel=0.02)
    settled = problem.simulate(law, [0.1, 0], periods=150).x[-1]
    np.testing.assert_allclose(settled, x_eq, atol=1e-11)
    assert abs(problem.simulate(law.at(), [0.1, 0], periods=150).x[-1] - x_eq).max() > 0.01


def test_the_validation_is_at_fresh_values_and_can_be_repeated(law):
    assert f"at the {law.validation.survey.values} parameter values drawn" in law.validation.verdict
    validation = law.validation
    assert validation.passed
    assert validation.law.mean < validation.lqr.mean / 10
    assert law.flash_bytes() <= 4000
    assert len(np.unique(validation.starts[:, 2:], axis=0)) == 8
    row = np.argmax(validation.law.excess)
    *x, mass, angle = validation.starts[row]
    problem = arm.replace(parameters={"m": mass, "target": angle})
    assert validation.optimal_cost[row] == pytest.approx(problem.solve(x).cost, rel=1e-6)
    state, cost = np.array(x), 0
    for _ in range(100):
        u = law(state, parameters=[mass, angle])
        state, paid, _ = problem.sampled.advance(state[None], u[None])
        state, cost = state.ravel(), cost + paid.sum()
    assert cost / validation.optimal_cost[row] - 1 == pytest.approx(validation.law.worst, rel=0.01)


def test_a_stored_law_matches_and_rebuilds_its_problem_at_any_value_in_range(law, tmp_path):
    loaded = oh.load_law(law.save(tmp_path / "law.json"))
    np.testing.assert_array_equal(loaded.validation.starts, law.validation.starts)
    problem, rebuilt = arm.replace(parameters=VALUES[1]), stored_problem(loaded, VALUES[1])
    assert rebuilt.solve([0, 1]).cost == pytest.approx(problem.solve([0, 1]).cost, rel=1e-9)
    for each in (loaded, loaded.at(VALUES[1])):
        check_same_problem(each, problem)
    for values, words in (({"m": 1.4}, r"outside \[0.65, 1.35\]"), ({"friction": 1}, "friction")):
        with pytest.raises(oh.InputError, match=words):
            check_same_problem(loaded, arm.replace(parameters=values))
    with pytest.raises(oh.InputError, match="outside the range"):
        arm.replace(parameters={"m": 1.4}).simulate(law, [0, 0])


def test_python_control_shares_the_parameters_and_keeps_the_earlier_inputs(law):
    control = pytest.importorskip("control")
    loop = control.interconnect(
        [oh.plant_system(arm.replace(steps=20)), oh.law_system(law)], inputs=0, outlist=["theta"]
    )
    run = arm.replace(parameters=VALUES[1]).simulate(law, [0, 1], periods=8)
    response = control.input_output_response(loop, run.t, 0, run.x[0], params=VALUES[1])
    np.testing.assert_allclose(response.outputs.ravel(), run.x[:, 0], atol=1e-5)

    limited = limited_law()
    x, previous, _ = arguments_about(limited, 4)
    system, history = oh.law_system(limited), list(previous[0])
    response = control.input_output_response(system, 0.1 * np.arange(4), x.T, previous[0].ravel())
    for state in x:
        history.append(limited(state, history))
    np.testing.assert_allclose(response.outputs.T, history[2:])


def test_the_command_line_designs_and_simulates_on_a_schedule(tmp_path):
    def run(*arguments, status=0):
        result = CliRunner().invoke(main, [*map(str, arguments)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    file, settings = SUPPORT / "scheduled_arm.py", ["--samples", 100, "--tolerance", 1e-2]
    run("design", file, "--schedule", "target=0.5:pi/2", "--out", tmp_path, *settings)
    law = oh.load_law(tmp_path / "law.json")
    assert law.schedule.ranges == {"target": (0.5, np.pi / 2)}
    assert "law_evaluate" in (tmp_path / "law.h").read_text()
    assert "target" in (tmp_path / "report.html").read_text()
    assert f"target = {law.validation.worst_start[2]:.4g}"[:-1] in run("simulate", tmp_path)
    cost = arm.replace(parameters={"target": 1.3, "m": 1.0}).simulate(law, [0, 0]).cost
    for plant in ([], [file]):
        output = run("simulate", tmp_path, *plant, "--x0", "0,0", "--set", "target=1.3")
        assert f"{cost:.7g}"[:-1] in output
    assert "outside" in run("simulate", tmp_path, "--set", "target=2", status=1)
    assert "mass=0.7:1.4" in run("design", file, "--schedule", "m=1", "--out", tmp_path, status=2)


@pytest.mark.filterwarnings("ignore:The budget")
def test_a_law_that_misses_says_what_limited_it():
    with pytest.warns(
        oh.OptiholdWarning, match="MISSES.*limited by effort=1 and samples=24 and degree=1. Raise"
    ):
        law = arm.design(region, schedule={"m": (0.9, 1.1)}, degree=1, samples=24, max_bytes=10**5)
    assert law.validation.law.mean == pytest.approx(law.validation.lqr.mean)


@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
def test_a_schedule_combines_with_limits_rates_and_a_delay():
    x, v, u, drag, rest = sp.symbols("x v u drag rest")
    point = ([rest, 0], [0])
    cart = oh.Plant(
        [x, v], [u], [v, u - drag * v], parameters={drag: 0, rest: 0}, equilibrium=point
    )
    limits = {"state_bounds": (None, (None, 0.5)), "rate_bounds": (-0.6, 0.6), "delay": 0.3}
    problem = oh.Problem(cart, Q=1, R=0.5, h=0.25, steps=2, **limits)
    box = oh.Box([-2, -0.3], [1, 0.3])
    law = problem.design(box, schedule={rest: (-0.5, 0.5)}, effort=0.2, tolerance=0.02)
    assert (law.family, law.memory, len(law.schedule.equilibrium.degrees)) == ("network", 2, 2)
    assert law.validation.lqr.kept < 0.8 < law.validation.law.kept
    moved, start = problem.replace(parameters={rest: 0.37}), [-1.5, 0]
    run = moved.simulate(law, start)
    assert run.cost == pytest.approx(moved.solve(start).cost, rel=0.05)
    assert run.x[:, 1].max() < 0.51
    assert law([0.37, 0], parameters={rest: 0.37}) == pytest.approx([0], abs=1e-14)
    states, previous, _ = arguments_about(law, 20)
    for method in ("__call__", "value", "feasible"):
        fixed = getattr(law.at({rest: 0.2}), method)(states, previous)
        np.testing.assert_allclose(fixed, getattr(law, method)(states, previous, [0.2]), atol=1e-10)
    with pytest.raises(oh.InputError, match="needs the last 2 inputs"):
        problem.replace(delay=0).simulate(law, start)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"schedule": {"mass": (1, 2)}}, "mass"),
        ({"schedule": ["m"]}, "must map parameters"),
        ({"schedule": {"m": 1}}, r"must be \(low, high\)"),
        ({"schedule": {"m": (1, 1)}}, "low below high"),
        ({"schedule": {"m": (0.5, np.inf)}}, "finite"),
        ({"schedule": {"m": (2, 3)}}, "leaves out its value 1"),
        ({"schedule": {"target": (0, 2), target: (0, 2)}}, "twice"),
        ({"schedule": RANGES, "family": "rbf"}, "With a schedule, family must be"),
        ({"schedule": RANGES, "degree": 3, "size": 16}, "Pass degree for"),
        ({"schedule": {"friction": (0, 1)}, "max_bytes": 100}, "LQR law alone takes"),
    ],
)
def test_a_bad_schedule_is_refused(settings, words):
    with pytest.raises(oh.InputError, match=words):
        arm.design(region, **settings)


def test_a_value_without_a_usable_equilibrium_is_named():
    with pytest.raises(oh.ProblemError, match=r"At m = 2 in the schedule.*breaks tau <= 7"):
        arm.replace(input_bounds=(-7, 7)).design(region, schedule={"m": (1, 2)})
    numeric = arm.replace(plant=arm.plant.trim())
    with pytest.raises(oh.PlantError, match=r"At m = [\d.]+ in the schedule"):
        numeric.design(region, schedule={"m": (1, 2)})


@pytest.mark.parametrize(
    ("function", "count", "calls", "terms"),
    [
        (lambda p: 1 + p[0] - 2 * p[3], 5, 40, 3),
        (lambda p: (3 + p[0]) * np.sin(1.5 * p[1]), 2, 60, 16),
        (lambda p: p[0] * p[1] * p[2], 3, 50, 2),
        (lambda p: np.exp(-25 / (1 + p[0] / 16) + 25), 1, 25, 16),
    ],
)
def test_a_series_is_exact_from_few_values_and_compact(function, count, calls, terms):
    seen, p = [], np.random.default_rng(5).uniform(-1, 1, (count, 500))
    series, error = approximate(
        lambda at: seen.append(at) or np.array([function(at)]),
        count,
        lambda _: np.full(1, 1e-12),
        999,
    )
    assert max(abs(series(p.T)[:, 0] - function(p)).max(), error[0]) < 1e-12
    assert len(seen) <= calls
    assert len(series.degrees) <= terms


def test_an_equilibrium_that_no_series_follows_is_reported():
    def design(written):
        plant = arm.plant
        point = ([written, 0], [5 * sp.Symbol("m") * sp.sin(written)])
        plant = oh.Plant(
            plant.states,
            plant.inputs,
            plant.dynamics,
            parameters=plant.parameters,
            equilibrium=point,
        )
        arm.replace(plant=plant).design(region, schedule={target: (0.5, 1.5)}, max_bytes=1)

    with pytest.warns(oh.OptiholdWarning, match="leaves an offset"), pytest.raises(oh.InputError):
        design(abs(target - 0.9) / 100)
    with pytest.raises(oh.ProblemError, match="misses the equilibrium's"):
        design(sp.sign(target - 0.9))


@pytest.mark.parametrize(("n", "parameters", "degree"), [(1, 1, 2), (2, 2, 7), (3, 1, 4)])
def test_the_count_of_terms_is_that_of_the_basis(n, parameters, degree):
    exponents = polynomial_basis(n + parameters, degree).exponents
    assert scheduled_terms(n, parameters, degree) == np.sum(exponents[:, :n].sum(axis=1) >= 2)


@pytest.mark.parametrize("name", ["scheduled", "limited"])
def test_version_2_files_keep_their_meaning(name):
    law = oh.load_law(FIXTURES / f"law-v2-{name}.json")
    expected = json.loads((FIXTURES / "law-v2-arguments-expected.json").read_text())[name]
    arguments = expected["x"], expected["previous"], expected["parameters"]
    np.testing.assert_allclose(law(*arguments), expected["u"], rtol=1e-10)
    np.testing.assert_allclose(law.value(*arguments), expected["value"], rtol=1e-10)
    assert law.feasible(*arguments).tolist() == expected["feasible"]
    assert law.contains(law.x_eq)


def test_a_scheduled_law_is_validated_on_demand_and_reported(law, tmp_path):
    validation = arm.validate(law, starts=500, solves=48, effort=0.1, method="multiple-shooting")
    assert (validation.survey.count, validation.survey.failed) == (500, 0)
    assert [0.65, 1.5] in validation.searched.starts[:, 2:].tolist()  # A corner of the ranges.
    assert validation.law.mean == pytest.approx(law.validation.law.mean, rel=1)
    page = oh.write_report(tmp_path / "report.html", arm, law).read_text("utf-8")
    assert f"with m = {law.validation.worst_start[2]:.6g}" in page
    assert "No optimum is drawn" not in page
