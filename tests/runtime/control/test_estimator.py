"""The estimator, against a textbook Kalman filter and in closed loop with a wrong model."""

import numpy as np
import pytest
import scheduled_arm as arm
import sympy as sp
from controller_cases import BOUNDED, LIMITED, angle_sensor, closed_loop, flow, law

import optihold as oh
from optihold import Status

pytestmark = pytest.mark.filterwarnings("error::optihold.OptiholdWarning")


def test_it_is_the_textbook_filter():
    """With correlated noise, an input and a parameter in the outputs, and a lost reading."""
    process = np.array([[2, 1, 0], [1, 3, 0], [0, 0, 1]]) * 1e-4
    noise, P = np.array([[4, -1], [-1, 2]]) * 1e-4, np.diag([0.1, 0.2, 0.01])
    sensors = oh.Estimator(
        [arm.theta, arm.omega + arm.tau * arm.m],
        estimate=[arm.m],
        process_noise=process,
        measurement_noise=noise,
        initial_state=[0.5, 0.1],
        initial_variance=P,
    )
    controller, random = BOUNDED.controller(estimator=sensors), np.random.default_rng(0)
    mean, x, u = np.array([0.5, 0.1, 1.0]), np.array([0.3, -0.2]), BOUNDED.plant.equilibrium[1]

    def advance(z):
        return np.append(flow(z[:2], u, 0.1, z[2]), z[2])

    for k in range(8):
        if k:
            F = (
                np.transpose([advance(mean + d) - advance(mean - d) for d in 1e-5 * np.eye(3)])
                / 2e-5
            )
            mean, P, x = advance(mean), F @ P @ F.T + process, flow(x, u, 0.1, 1.1)
        H = np.array([[1, 0, 0], [0, 1, u[0]]])
        y = H @ [*x, 1.1] + 0.01 * random.normal(size=2)
        seen = np.array([k != 3, True])
        H, R = H[seen], noise[np.ix_(seen, seen)]
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        mean, P = mean + gain @ (y[seen] - H @ mean), P - gain @ H @ P
        u = controller.step_quietly(np.where(seen, y, np.nan))
        assert controller.status == (Status.OK if seen.all() else Status.BAD_MEASUREMENT)
        np.testing.assert_allclose([*controller.state, controller.parameters["m"]], mean, atol=1e-5)


CONTROLLERS = {
    "solver": (BOUNDED, dict),
    "law": (BOUNDED, lambda: {"law": law()}),
    "limits and delay": (LIMITED, lambda: {"iterations": 3}),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_a_wrong_mass_leaves_no_offset(name):
    problem, arguments = CONTROLLERS[name]
    blind = problem.controller(**arguments())
    seeing = problem.controller(estimator=angle_sensor(), **arguments())
    without, _ = closed_loop(problem, lambda _, x: blind.step(x), [0.9, 0], 60, mass=1.15)
    x, _ = closed_loop(problem, lambda _, x: seeing.step_quietly(x[:1]), [0.2, 0], 80, mass=1.15)
    assert abs(without[-1, 0] - 1) > 0.02
    np.testing.assert_allclose(x[-1], [1, 0], atol=1e-6)
    assert seeing.parameters["m"] == pytest.approx(1.15, abs=1e-6)
    assert not seeing.status


def test_a_load_that_the_equilibrium_is_not_written_in_moves_what_the_cost_leaves_free():
    """A discrete plant: a spring must stretch to hold the load at its place."""
    x, stretch, u, load = sp.symbols("x stretch u load")
    plant = oh.Plant(
        [x, stretch],
        [u],
        [x + (sp.tanh(stretch) - load) / 4, (stretch + u) / 2],
        parameters={load: 0},
        discrete=True,
    )
    sensor = oh.Estimator([x], estimate=[load], process_noise=1e-3, measurement_noise=1e-4)
    controller = oh.Problem(plant, Q=[1, 0], R=0.1, h=1).controller(estimator=sensor)

    def run(weight, periods):
        position, spring, seen = 0.0, 0.0, Status.OK
        for _ in range(periods):
            (force,) = controller.step_quietly([position])
            position, spring = position + (np.tanh(spring) - weight) / 4, (spring + force) / 2
            seen |= controller.status
        return [position, spring, force], seen

    rest, seen = run(0.5, 150)
    np.testing.assert_allclose(rest, [0, np.arctanh(0.5), np.arctanh(0.5)], atol=1e-7)
    assert not seen
    controller.reset()
    assert Status.BAD_PARAMETERS | Status.ESTIMATE_LOST in run(2, 30)[1]  # No stretch holds that.


def test_an_angle_may_be_measured_on_any_turn():
    turning = oh.Plant(
        arm.plant.states,
        arm.plant.inputs,
        arm.plant.dynamics,
        parameters=arm.plant.parameters,
        equilibrium=([arm.target, 0], None),
        periodic=[arm.theta],
    )
    problem, runs = BOUNDED.replace(plant=turning), []
    for turns in (np.zeros(20), np.random.default_rng(0).integers(-3, 4, 20)):
        controller = problem.controller(estimator=angle_sensor())

        def step(k, x, controller=controller, turns=turns):
            return controller.step(x[:1] + 2 * np.pi * turns[k])

        runs.append(closed_loop(problem, step, [3.5, 2], 20)[1])
    np.testing.assert_allclose(*runs, atol=1e-8)


def test_an_estimate_stays_in_its_range_and_begins_again_when_lost():
    controller = BOUNDED.controller(estimator=angle_sensor(estimate={"m": (0.9, 1.05)}))
    closed_loop(BOUNDED, lambda _, x: controller.step(x[:1]), [1, 0], 20, mass=1.15)
    assert controller.parameters["m"] == 1.05
    statuses = [(controller.step_quietly([y]), controller.status)[1] for y in (1e308, 1, 1, 1)]
    assert any(Status.ESTIMATE_LOST in status for status in statuses)
    x, _ = closed_loop(BOUNDED, lambda _, x: controller.step_quietly(x[:1]), [1, 0], 60)
    np.testing.assert_allclose(x[-1], [1, 0], atol=1e-5)


def test_a_mass_keeps_its_sign_through_wild_readings_and_comes_back():
    controller, masses = BOUNDED.controller(estimator=angle_sensor()), []
    for reading in 1 + 3 * np.random.default_rng(0).normal(size=40):
        controller.step_quietly([reading])
        masses.append(controller.parameters["m"])
    x, _ = closed_loop(BOUNDED, lambda _, x: controller.step_quietly(x[:1]), [1, 0], 150)
    assert min(masses) == 0.05
    np.testing.assert_allclose(x[-1], [1, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("outputs", "estimate", "unseen"),
    [
        ([arm.omega], ["m"], r"\(in theta, m\)"),
        ([arm.theta], ["friction"], r"\(in friction\)"),
        ([arm.theta, arm.omega], ["m", "target"], r"\(in target\)"),
    ],
)
def test_an_undetectable_choice_names_what_cannot_be_seen(outputs, estimate, unseen):
    sensors = oh.Estimator(outputs, estimate=estimate, process_noise=1, measurement_noise=1)
    with pytest.raises(oh.ProblemError, match=f"not detectable.*{unseen}"):
        BOUNDED.controller(estimator=sensors)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process_noise": [1, 1]}, "Its entries are for theta, omega, m"),
        ({"measurement_noise": 0}, "measurement_noise is not positive definite"),
        ({"measurement_noise": -1}, "Remove the negative variance"),
        ({"estimate": ["mass"]}, "mass is not one of the plant's parameters"),
        ({"estimate": ["m", arm.m]}, "lists a parameter twice"),
        ({"estimate": {"m": (2, 3)}}, r"must be \(low, high\) around its value 1"),
        ({"process_noise": [1, 1, 0], "initial_variance": [1, 1, 0]}, "m could never move"),
    ],
)
def test_a_bad_estimator_is_refused(changes, message):
    with pytest.raises(oh.InputError, match=message):
        BOUNDED.controller(estimator=angle_sensor(**changes))


def test_an_output_must_be_of_the_plant_and_a_tracked_parameter_cannot_be_told():
    stray = oh.Estimator([sp.Symbol("phi")], process_noise=1, measurement_noise=1)
    with pytest.raises(oh.PlantError, match="In output 0, at the term phi"):
        BOUNDED.controller(estimator=stray)
    with pytest.raises(oh.InputError, match="The estimator tracks m"):
        BOUNDED.controller(estimator=angle_sensor()).step([1], {"m": 1})
