"""A controller in closed loop: near the optimum, safe whatever it is told, and with no offset."""

import copy
import pickle

import numpy as np
import pytest
import scheduled_arm as arm
from controller_cases import BOUNDED, FREE, LIMITED, closed_loop, law
from hypothesis import given
from hypothesis import strategies as st

import optihold as oh
from optihold import Status

pytestmark = pytest.mark.filterwarnings("error::optihold.OptiholdWarning")
PROBLEMS = {"free": FREE, "bounded": BOUNDED, "limited": LIMITED}
START = [2.2, 0.0]


@pytest.fixture(scope="module")
def limited():
    return LIMITED.controller(iterations=3)


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_iteration_a_period_follows_the_optimum(name):
    problem = PROBLEMS[name]
    start = START if name == "limited" else [-2, 0]
    controller, best = problem.controller(), problem.solve(start)
    x, u = closed_loop(problem, lambda _, x: controller.step(x), start, 40)
    count = min(len(best.u), 40)
    assert controller.iterations_taken <= 1
    np.testing.assert_allclose(u[:count], best.u[:count], atol=2e-3)
    np.testing.assert_allclose(x[-1], [1, 0], atol=1e-4)
    assert (u.max() == 6.5) == (name == "bounded")
    assert (x[:, 1].min() == pytest.approx(-1.2, abs=1e-2)) == (name == "limited")


def test_only_the_first_plan_takes_more_iterations():
    counts = {}
    for startup in (None, 2):
        controller = FREE.controller(iterations=2, startup_iterations=startup)
        counts[startup] = [
            (controller.step(x), controller.iterations_taken)[1] for x in [START] * 2
        ]
    assert counts[None][0] > 2 == counts[None][1]
    assert counts[2] == [2, 2]


def test_the_plan_is_the_solution():
    controller, best = BOUNDED.controller(horizon=24), BOUNDED.solve(START)
    u = controller.step(START)
    plan = controller.plan
    assert (plan.x.shape, plan.u.shape) == ((25, 2), (24, 1))
    np.testing.assert_allclose(plan.x[:8], best.x[:8], atol=1e-5)
    assert u == plan.u[0]


@pytest.mark.parametrize("name", ["bounded", "limited"])
def test_a_new_setpoint_and_mass_are_followed_as_their_own_problem_would(name):
    problem, values = PROBLEMS[name], {"target": 2.4, arm.m: 1.2}
    moved, controller = problem.replace(parameters=values), problem.controller(iterations=10)
    x, u = closed_loop(problem, lambda _, x: controller.step(x, values), [1, 0], 70, mass=1.2)
    best = moved.solve([1, 0], previous=problem.plant.equilibrium[1])
    np.testing.assert_allclose(u[:8], best.u[:8], atol=1e-3)
    np.testing.assert_allclose(x[-1], [2.4, 0], atol=1e-6)
    np.testing.assert_allclose(controller.equilibrium[1], 6 * np.sin(2.4), rtol=1e-9)
    controller.step([1, 0])
    assert controller.parameters == {"m": 1, "target": 1, "friction": 0.1}


def test_the_riccati_cost_follows_the_setpoint():
    """A horizon of one period leaves everything to it."""
    controller, values = FREE.controller(horizon=1), {"target": np.pi}
    for _ in range(40):
        u = controller.step([np.pi + 1e-4, 0], values)
    K = FREE.replace(parameters=values).lqr.K
    assert abs(K[0, 0] / FREE.lqr.K[0, 0]) > 2
    np.testing.assert_allclose(u, -K[:, 0] * 1e-4, rtol=1e-3)


def test_a_setpoint_that_the_input_cannot_hold_is_reported():
    controller = BOUNDED.controller()
    with pytest.warns(oh.OptiholdWarning, match="steady state at these parameters breaks a limit"):
        u = controller.step([1, 0], {"m": 2.0})
    assert (controller.status, u) == (Status.TARGET_OUT_OF_REACH, 6.5)


@pytest.mark.parametrize("mass", [np.nan, 0.0])
def test_bad_parameters_leave_the_last_good_ones_in_force(mass):
    controller = BOUNDED.controller()
    controller.step(START, {"m": 1.1})
    twin = copy.copy(controller)
    assert controller.step_quietly(START, {"m": mass}) == twin.step(START, {"m": 1.1})
    assert controller.status == Status.BAD_PARAMETERS


def test_without_measurements_it_follows_the_plan_and_then_feedback_and_recovers(limited):
    limited.reset()
    limited.step(START)
    planned, statuses = limited.plan.u, []
    limited.reset()

    def step(k, x):
        u = limited.step_quietly([np.nan, np.inf] if 0 < k < limited.horizon + 3 else x)
        statuses.append(limited.status)
        return u

    x, u = closed_loop(LIMITED, step, START, limited.horizon + 10)
    np.testing.assert_allclose(u[: len(planned)], planned, atol=1e-4)
    assert statuses[1] == Status.BAD_MEASUREMENT | Status.USED_LAST_PLAN
    assert statuses[limited.horizon + 1] == Status.BAD_MEASUREMENT | Status.USED_FEEDBACK
    assert not any(statuses[-7:])
    np.testing.assert_allclose(x[-1], [1, 0], atol=1e-4)


def test_the_model_stands_in_for_one_lost_sensor():
    controller, best = BOUNDED.controller(), BOUNDED.solve(START)

    def step(k, x):
        return controller.step_quietly([x[0], np.nan] if k else x)

    np.testing.assert_allclose(closed_loop(BOUNDED, step, START, 8)[1], best.u[:8], atol=2e-3)
    assert controller.status == Status.BAD_MEASUREMENT


def test_failed_iterations_fall_back_on_the_plan_and_then_on_feedback():
    controller = BOUNDED.controller()
    controller.step(START)
    planned, seen = controller.plan.u, []
    for _ in range(3):
        seen.append((controller.step_quietly([1e200, 0]), controller.status))
    assert seen == [
        (planned[1], Status.USED_LAST_PLAN),
        (planned[2], Status.USED_LAST_PLAN),
        (-6.5, Status.USED_FEEDBACK),
    ]
    controller.step_quietly([1e200, 0])
    assert controller.step(START) == BOUNDED.controller(startup_iterations=1).step(START)


def test_it_warns_once_of_each_new_flag():
    controller = BOUNDED.controller()
    with pytest.warns(oh.OptiholdWarning, match="measurement is not finite") as caught:
        inputs = [controller.step([np.nan, np.nan]) for _ in range(3)]
    assert len(caught) == 1
    np.testing.assert_allclose(inputs, 5 * np.sin(1))


def test_until_something_is_measured_the_input_is_held(limited):
    limited.reset([[1.0], [2.0]])
    assert limited.step_quietly([np.nan, np.nan], {"target": 0}) == 2
    limited.step_quietly([np.nan, 0], {"target": 0.5})
    assert limited.state.tolist() == [0.5, 0]


def test_a_plan_that_gets_no_nearer_is_reported():
    """The torque can hold the arm upright, but cannot lift it past the level without a swing."""
    weak = BOUNDED.replace(input_bounds=(-3, 3), parameters={"target": np.pi})
    controller = weak.controller(horizon=2)
    controller.step_quietly([2, 0])
    assert controller.status == Status.PLAN_STRAYS
    controller.step_quietly([3, 0])
    assert not controller.status


def test_float_warns_of_an_equilibrium_that_it_cannot_resolve():
    with pytest.warns(oh.OptiholdWarning, match="A float holds theta only to about 7.5"):
        BOUNDED.replace(parameters={"target": 2e7 * np.pi}).controller(precision="float")


def test_a_broken_limit_is_regained_as_fast_as_the_input_allows(limited):
    limited.reset()
    statuses = []

    def step(_, x):
        u = limited.step_quietly(x)
        statuses.append(limited.status)
        return u

    x, u = closed_loop(LIMITED, step, [0.5, 1.5], 40)
    # The torque falls at its greatest rate. The first input only begins to act in period 1.
    np.testing.assert_allclose(u[:2, 0], 5 * np.sin(1) - np.array([2, 4]), atol=1e-3)
    assert statuses == [Status.LIMIT_BROKEN] * 3 + [Status.OK] * 37
    assert np.abs(x[3:, 1]).max() < 1.2
    np.testing.assert_allclose(x[-1], [1, 0], atol=1e-4)


WILD = st.floats() | st.floats(-5, 5)


@given(st.lists(st.tuples(WILD, WILD, st.none() | WILD), min_size=1, max_size=6))
def test_every_input_is_safe(limited, periods):
    limited.reset([[6.0], [6.0]])
    last = 6.0
    for angle, speed, mass in periods:
        (u,) = limited.step_quietly([angle, speed], None if mass is None else {"m": mass})
        assert u**2 <= 40 + 1e-6
        assert last - 2 <= u <= last + 2
        last = u


def test_a_law_alone_is_the_law():
    controller = BOUNDED.controller(law())
    for x in arm.region.sample(5, seed=0):
        np.testing.assert_allclose(controller.step(x), law()(x), rtol=1e-12)
    assert (controller.horizon, controller.plan, controller.iterations_taken) == (0, None, 0)


def test_a_law_moves_with_the_equilibrium():
    controller, values = BOUNDED.controller(law()), {"m": 1.15, "target": 0.7}
    x, _ = closed_loop(BOUNDED, lambda _, x: controller.step(x, values), [1, 0], 60, mass=1.15)
    np.testing.assert_allclose(x[-1], [0.7, 0], atol=1e-7)


def test_a_shifted_law_has_its_whole_input_range():
    """At this setpoint the resting torque is 4.2 less than the law's own."""
    controller = BOUNDED.controller(law())
    assert [controller.step([0, speed], {"target": 0}) for speed in (-9, 9)] == [6.5, -6.5]


def test_refinement_mends_a_law_outside_its_region():
    far = [-2.5, -3]
    controller, best = BOUNDED.controller(law(), iterations=1), BOUNDED.solve(far)
    _, u = closed_loop(BOUNDED, lambda _, x: controller.step(x), far, 10)
    _, alone = closed_loop(BOUNDED, lambda _, x: law()(x), far, 10)
    assert np.abs(u - best.u[:10]).max() < 2e-3 < 0.1 < np.abs(alone - best.u[:10]).max()


def test_a_copy_goes_on_by_itself_and_a_pickle_begins_anew(limited):
    limited.reset()
    first = limited.step(START)
    twin = copy.deepcopy(limited)
    inputs = [it.step([2.18, -0.3]) for it in (limited, twin)]
    assert inputs[0] == inputs[1] != first
    assert pickle.loads(pickle.dumps(limited)).step(START) == first


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"iterations": 0}, "iterations must be a whole number of at least 1"),
        ({"horizon": 2.5}, "horizon must be a whole number"),
        ({"precision": "half"}, 'precision must be "double" or "float"'),
        ({"law": len}, "law must come from design"),
        ({"estimator": "theta"}, "estimator must be an optihold.Estimator"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(oh.InputError, match=message):
        FREE.controller(**arguments)


def test_a_law_must_fit():
    with pytest.raises(oh.InputError, match=r"differ in the h: 0\.1 against 0\.2"):
        BOUNDED.replace(h=0.2).controller(law())
    with pytest.raises(oh.InputError, match="A law alone makes no plan"):
        BOUNDED.controller(law(), horizon=10)


@pytest.mark.parametrize(
    ("y", "parameters", "message"),
    [
        ([1, 2, 3], None, "Pass 2 numbers: theta, omega"),
        (["a", "b"], None, "y must hold real numbers"),
        ([1, 0], {"mass": 1}, "no parameter mass. It has: m, target, friction"),
        ([1, 0], [1, 1], "Pass 3 numbers: m, target, friction"),
    ],
)
def test_a_call_of_the_wrong_form_is_refused_and_changes_nothing(limited, y, parameters, message):
    limited.reset()
    twin = copy.copy(limited)
    with pytest.raises(oh.InputError, match=message):
        limited.step(y, parameters)
    assert limited.step(START) == twin.step(START)
