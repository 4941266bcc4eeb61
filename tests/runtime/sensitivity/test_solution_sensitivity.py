"""The derivatives of a solution, against closed forms and against solving again."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from sensitivity_oracle import as_matrix, assert_matches_differences, differenced

import optihold as oh

pytestmark = pytest.mark.filterwarnings("error::optihold.OptiholdWarning")

x, v, u, mass, drag, goal, weight, power = sp.symbols("x v u mass drag goal weight power")
START = [-1.5, 0.2]


def arm(equilibrium=([goal, 0], None), **options):
    return oh.Plant(
        [x, v],
        [u],
        [v, u - weight * sp.sin(x) / 2 - drag * v**3],
        mass_matrix=[1, mass + sp.cos(x) / 10],
        parameters={mass: 1.2, drag: 0.1, goal: 0.3, weight: 2, power: 0.5},
        equilibrium=equilibrium,
        **options,
    )


PLAIN = oh.Problem(arm(), Q=[1, 0.1], R=0.1, h=0.2, steps=4)
HOLDING = weight * sp.sin(goal) / 2
LIMITED = PLAIN.replace(
    running_cost=weight * (x - goal) ** 2 + v**2 / 10 + (u - HOLDING) ** 2 * (1 + x**2) / 10,
    constraints=[mass * u * v <= power, oh.Soft(v + x**2 / 10 <= 1, 0.5)],
    state_bounds=(None, [0.31, None]),
    input_bounds=(-2, 2),
    rate_weight=0.05,
    rate_bounds=(-0.7, 0.7),
)

# Linear while `bend` is zero. The second state relaxes at the rate `pace`, and no input hurries it.
pace, bend = sp.symbols("pace bend")
DRIFTING = oh.Problem(
    oh.Plant(
        [x, v],
        [u],
        [u - x + v, pace * (x - (v - goal) - bend * (v - goal) ** 3)],
        parameters={pace: 1, bend: 0, goal: 0.2},
        equilibrium=([0, goal], [-goal]),
    ),
    Q=1,
    R=1,
    h=0.5,
    steps=2,
)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"intersample": True, "N": [[0.1], [0]]},
        {"input_bounds": (-1, 3)},
        {"delay": 0.4, "input_bounds": (-1, 1)},
        {"plant": arm(([goal, 0], [HOLDING]))},
    ],
    ids=["trimmed", "intersample", "bounded", "delayed", "written"],
)
def test_a_moving_target_is_followed(changes):
    problem = PLAIN.replace(**changes)
    assert_matches_differences(problem, START, np.linspace(0.1, 0.5, problem.memory))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"delay": 0.07},
        {"delay": 0.47, "intersample": True},
        {"delay": 0.4, "constraints_at": "samples"},
        {"delay": 0.27, "constraints_at": "samples"},
    ],
    ids=str,
)
def test_active_limits_rates_and_delays(changes):
    problem = LIMITED.replace(**changes)
    solution = assert_matches_differences(problem, START, np.linspace(0.1, 0.2, problem.memory))
    assert len(solution.active) >= 3


def test_two_inputs_and_a_trim_with_a_choice_of_them():
    push = sp.Symbol("push")
    rates = [v, mass * u - sp.sin(x) + push / 2]
    values = {mass: 1.2, goal: 0.3}
    problem = oh.Problem(
        oh.Plant([x, v], [u, push], rates, parameters=values, equilibrium=([goal, 0], None)),
        Q=[1, 0.1],
        R=[[0.1, 0.02], [0.02, 0.2]],
        h=0.2,
        steps=4,
        intersample=True,
        constraints=[u**2 + mass * push**2 <= 1.5, oh.Soft(v + push / 5 <= 0.6, 2)],
        rate_weight=[0.01, 0.03],
        rate_bounds=(-0.63, [0.57, 0.81]),
        delay=0.47,
    )
    assert_matches_differences(problem, START, [[0.1, 0.2], [0.3, 0.1], [0.2, -0.1]])


def test_a_soft_limit_that_is_paid_within_the_delay():
    problem = LIMITED.replace(delay=0.47, steps=None, state_bounds=(None, [5, None]))
    solution = assert_matches_differences(problem, [-1.5, 1.1], [0.1, 0, 0.2], tolerance=1e-8)
    assert solution.multipliers["v + x**2/10 <= 1"][0] > 0


def test_an_angle_heads_for_its_nearest_turn():
    problem = PLAIN.replace(plant=arm(periodic=[x]))
    turned = problem.sensitivity(problem.solve(np.add(START, [4 * np.pi, 0])))
    assert as_matrix(turned) == pytest.approx(as_matrix(PLAIN.sensitivity(PLAIN.solve(START))))


@pytest.mark.parametrize("offset", [0, 1e-11])
def test_at_the_target_it_is_lqr_about_the_moving_equilibrium(offset):
    found, K = PLAIN.sensitivity(PLAIN.solve([0.3 + offset, 0])), PLAIN.lqr.K
    assert found.u0.x0 == pytest.approx(-K)
    assert found.u0.parameters["goal"] == pytest.approx(np.cos(0.3) + K[:, 0])
    assert found.cost.parameters["goal"] == pytest.approx(0, abs=1e-9)


def test_a_loose_solve_has_the_same_derivatives():
    loose, tight = (PLAIN.sensitivity(PLAIN.solve(START, tolerance=t)) for t in (1e-2, 1e-12))
    assert as_matrix(loose) == pytest.approx(as_matrix(tight), rel=1e-8)


def _lqr_of_drifting(rate, start, target):
    """The cost and the input, from the RK4 map and SciPy's Riccati equation."""
    F = 0.25 * np.array([[-1, 1, 1], [rate, -rate, 0], [0, 0, 0]])
    step = np.eye(3) + F + F @ F / 2 + F @ F @ F / 6 + F @ F @ F @ F / 24
    A, B = np.hsplit((step @ step)[:2], [2])
    S = scipy.linalg.solve_discrete_are(A, B, 0.5 * np.eye(2), 0.5)
    d = np.subtract(start, [0, target])
    return np.append(d @ S @ d, -target - np.linalg.solve(0.5 + B.T @ S @ B, B.T @ S @ A @ d))


@pytest.mark.parametrize("rate", [1, 1e-5])
def test_a_linear_plant_counts_the_change_of_its_riccati_solution(rate):
    problem, start = DRIFTING.replace(parameters={pace: rate}), [1, 1.2]
    found = problem.sensitivity(problem.solve(start))
    for name, d in (("pace", [1e-3 * rate, 0]), ("goal", [0, 1e-3])):
        ahead, back = (_lqr_of_drifting(rate + s * d[0], start, 0.2 + s * d[1]) for s in (1, -1))
        expected = (ahead - back) / (2 * sum(d))
        assert found.cost.parameters[name] == pytest.approx(expected[0], rel=1e-5)
        rounding = 1e-10 / sum(d)
        assert found.u0.parameters[name] == pytest.approx(expected[1], rel=1e-5, abs=rounding)


def test_a_term_that_is_switched_off_counts_beyond_the_horizon():
    assert_matches_differences(DRIFTING, [1, 1.2], step=1e-4)


def test_a_slow_nonlinear_tail_agrees_with_solves_that_wait_for_it():
    problem = DRIFTING.replace(parameters={pace: 1e-3, bend: 0.5})
    short = problem.solve([1, 1.2])
    waited = problem.solve([1, 1.2], method="multiple-shooting", tolerance=1e-12)
    assert 100 * len(short.u) < len(waited.u)
    expected = differenced(problem, waited, step=1e-6)
    assert as_matrix(problem.sensitivity(short)) == pytest.approx(expected, rel=1e-5, abs=1e-4)


def test_an_equilibrium_in_numbers_is_followed_as_it_is_refined():
    problem = PLAIN.replace(plant=arm().trim([0.3, 0]))
    with pytest.warns(oh.OptiholdWarning, match="not one at another weight"):
        assert_matches_differences(problem, START)


def test_a_parameter_that_leaves_no_problem_gives_nan():
    problem = LIMITED.replace(state_bounds=(None, [0.3, None]))
    with pytest.warns(oh.OptiholdWarning, match=r"in goal are NaN.*breaks x <= 0\.3") as told:
        found = problem.sensitivity(problem.solve(START, [0.1]))
    assert found.warnings == (str(told[0].message),)
    assert [name for name, slope in found.cost.parameters.items() if np.isnan(slope)] == ["goal"]


def test_a_cost_whose_minimum_stays_behind_gives_nan_and_its_jump_a_warning():
    cost = (x - 0.3) ** 2 * (2 + sp.sign(x - 9)) + (u - HOLDING) ** 2
    problem = PLAIN.replace(running_cost=cost)
    with pytest.warns(oh.OptiholdWarning) as told:
        found = problem.sensitivity(problem.solve(START), goal)
    behind, jump = (str(warning.message) for warning in told)
    assert "in goal are NaN" in behind
    assert "not its minimum" in behind
    assert "running cost, sign(x - 9) jumps" in jump
    assert np.isnan(found.u0.parameters["goal"]).all()
    assert np.isfinite(found.u0.x0).all()


def test_a_ramp_that_ends_exactly_on_a_bound_has_no_slope_in_the_earlier_input():
    problem = LIMITED.replace(parameters={power: 50})
    with pytest.warns(oh.OptiholdWarning, match=r"degenerate at change of u <= 0\.7, u <= 2"):
        found = as_matrix(problem.sensitivity(problem.solve([-3, 0], [0.6])))
    assert np.isnan(found).any(axis=0).tolist() == [column == 2 for column in range(8)]


def test_a_bound_that_is_only_just_touched_earns_a_warning():
    free = PLAIN.solve(START, tolerance=1e-12)
    problem = PLAIN.replace(input_bounds=(None, free.u[0, 0]))
    with pytest.warns(oh.OptiholdWarning, match="touches u <= .* next to no force"):
        found = problem.sensitivity(problem.solve(START), [])
    assert found.u0.x0 == pytest.approx(free.gain[0], rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"h": 0.1}, "its h"),
        ({"parameters": {mass: 1.21}}, "do not follow"),
        ({"R": 0.101}, "it costs"),
        ({"input_bounds": (-1, 1)}, "breaks u <= 1"),
    ],
)
def test_another_problems_solution_is_refused(changes, reason):
    with pytest.raises(oh.InputError, match=reason):
        PLAIN.replace(**changes).sensitivity(PLAIN.solve(START))


def test_bad_arguments_are_refused():
    solution = PLAIN.solve(START)
    with pytest.raises(oh.InputError, match="not BatchSolution"):
        PLAIN.sensitivity(PLAIN.solve_many([START]))
    with pytest.raises(oh.InputError, match=r"no parameter x\. It has: mass"):
        PLAIN.sensitivity(solution, [x])
    with pytest.raises(oh.InputError, match="with no values"):
        PLAIN.sensitivity(solution, {mass: 2})


def test_the_result_and_the_problem_still_pickle():
    found = PLAIN.sensitivity(solution := PLAIN.solve(START))
    problem, again = pickle.loads(pickle.dumps((PLAIN, found)))
    assert isinstance(again, oh.Sensitivity)
    assert np.array_equal(as_matrix(problem.sensitivity(solution)), as_matrix(again))
