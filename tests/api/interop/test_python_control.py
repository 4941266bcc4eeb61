import sys

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import optihold as oh
from optihold import plants
from optihold.runtime.laws.law import lqr_law

control = pytest.importorskip("control")


def closed_loop(problem, law):
    plant = oh.plant_system(problem)
    return control.interconnect([plant, oh.law_system(law)], inputs=0, outlist=plant.output_labels)


def test_a_designed_law_closes_the_loop_as_in_our_own_simulation():
    robot = plants.load("robot")
    problem = robot.problem.replace(steps=40)
    law = problem.design(robot.region, degree=3, samples=64, tolerance=0.1)
    run = problem.simulate(law, [0.5, -1, 2], periods=12)
    response = control.input_output_response(closed_loop(problem, law), run.t, 0, run.x[0])
    np.testing.assert_allclose(response.outputs.T, run.x, atol=1e-6)
    assert abs(run.x[-1]).max() < 1e-3


def test_the_continuous_plant_has_its_mass_matrix_and_parameters():
    problem = plants.load("satellite").problem
    plant, system = problem.plant, oh.plant_system(problem.plant)
    assert plant.mass_matrix is not None
    sampled = control.c2d(system.linearize(*plant.equilibrium, eps=1e-8), problem.h)
    np.testing.assert_allclose(sampled.A, problem.lqr.A, atol=1e-4)
    np.testing.assert_allclose(sampled.B, problem.lqr.B, atol=1e-4)

    name, x0 = plant.parameter_names[0], np.linspace(0.1, 0.5, plant.n)
    held = np.full(plant.m, 0.2)
    changed = {name: 1.5 * system.params[name]}
    accurate = {"rtol": 1e-10, "atol": 1e-12}
    response = control.input_output_response(
        system, [0, problem.h], 0.2, x0, params=changed, solve_ivp_kwargs=accurate
    )
    period = oh.plant_system(problem.replace(steps=50)).dynamics
    np.testing.assert_allclose(
        period(0, x0, held, params=changed), response.states[:, 1], atol=1e-8
    )
    assert not np.allclose(period(0, x0, held), response.states[:, 1], atol=1e-4)


def test_names_that_look_like_signal_syntax_still_connect():
    x, u = sp.symbols("plant.x -u")
    problem = oh.Problem(oh.Plant([x], [u], [u]), Q=1, R=1, h=0.5)
    loop = closed_loop(problem, lqr_law(problem.sampled))
    response = control.input_output_response(loop, np.array([0, 0.5]), 0, [1.0])
    assert response.outputs.ravel()[1] == pytest.approx(1 - 0.5 * problem.lqr.K[0, 0])


def test_states_may_have_the_names_of_the_systems():
    robot = plants.load("robot").plant
    renamed = dict(zip(robot.states, sp.symbols("law plant law_"), strict=True))
    plant = oh.Plant([*renamed.values()], robot.inputs, [f.subs(renamed) for f in robot.dynamics])
    problem = oh.Problem(plant, Q=1, R=1, h=1)
    law = lqr_law(problem.sampled)
    run = problem.simulate(law, [0.1, 0.2, 0.3], periods=2)
    response = control.input_output_response(closed_loop(problem, law), run.t, 0, run.x[0])
    np.testing.assert_allclose(response.outputs.T, run.x, atol=1e-7)


@pytest.mark.parametrize(
    ("x", "u"),
    [
        ([0, 0, np.pi], [1, -2]),
        ([0, 0, 0], [0, 16 * np.pi]),
        ([1e6, -3, 2], [0, 40]),
        ([1e6, 0, 0], [0, 300]),
        ([1e-9, 0, 1e-9], [0, 0]),
        ([0, 0, 0], [0, 0]),
    ],
)
def test_an_automatic_count_suits_the_state_and_the_input(x, u):
    def rate(t, x):
        return [np.cos(x[2]) - 1 + u[0] - x[1] * u[1], np.sin(x[2]) + x[0] * u[1], u[1]]

    system = oh.plant_system(plants.load("robot").problem.replace(steps=None))
    exact = solve_ivp(rate, (0, 1), x, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(system.dynamics(0, x, u), exact, atol=1e-9 * abs(exact).max())


def test_the_robots_first_optimal_period_from_a_half_turn():
    problem, start = plants.load("robot").problem.replace(steps=None), [0, 0, np.pi]
    end = oh.plant_system(problem).dynamics(0, start, problem.solve(start).u[0])
    assert end[1] == pytest.approx(0.6343, abs=1e-4)


def test_a_period_that_no_count_resolves_is_not_passed_off_as_accurate():
    system = oh.plant_system(plants.load("robot").problem.replace(steps=None))
    with pytest.warns(oh.OptiholdWarning, match="limit of"):
        system.dynamics(0, [1e6, 0, 0], [0, 5e4])
    with pytest.raises(oh.NumericalError, match="not finite"):
        system.dynamics(0, [1, 0, 0], [0, 1e9])


def test_a_missing_package_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(oh.MissingDependencyError, match="pip install control"):
        oh.plant_system(plants.load("robot").plant)


@pytest.mark.parametrize(("delay", "steps"), [(0.08, None), (0.08, 40), (0.1, 40), (0.02, None)])
def test_a_delay_adds_the_waiting_inputs_as_states(delay, steps):
    problem = plants.load("cart_pole_delayed").problem.replace(delay=delay, steps=steps)
    previous = [4.0, -2.0][-problem.memory :]
    best, system = problem.solve([0, 0.1, 0, 0], previous), oh.plant_system(problem)
    assert system.state_labels[4:] == ["F_prev2", "F_prev1"][-problem.memory :]
    response = control.input_output_response(
        system, best.t[:8], best.u[:8].T, [*best.x[0], *previous]
    )
    np.testing.assert_allclose(response.outputs.T, best.x[:8], atol=1e-4)


def test_limits_are_not_dropped_in_silence():
    with pytest.warns(oh.OptiholdWarning, match="state_bounds and rate_bounds"):
        assert oh.plant_system(plants.load("cstr_rate").problem).nstates == 4
