"""Controllers on plants that a poor guess would lose, with one iteration a period."""

import numpy as np
import pytest
import sympy as sp

import optihold as oh
from optihold import Status, plants


def run(problem, controller, x, periods, told=lambda k: {}):
    """The states and the flags, on the model itself."""
    states, flags = [np.array(x, float)], Status.OK
    for k in range(periods):
        u = controller.step_quietly(states[-1], told(k))
        period = {"h": problem.h, "steps": problem.steps, "parameters": told(k), "order": 0}
        states.append(problem.kernels.flow(states[-1], u, **period).x)
        flags |= controller.status
    return np.array(states), flags


def test_the_first_plan_is_the_best_of_several_guesses():
    problem, start = plants.load("cart_pole").problem, [-0.99, -0.71, -0.88, 0.86]
    best, local = (problem.solve(start, method=it) for it in ("auto", "multiple-shooting"))
    assert local.cost > 1.4 * best.cost
    np.testing.assert_allclose(problem.controller().step(start), best.u[0], rtol=1e-3)


def test_the_solver_alone_swings_up_on_a_short_rail():
    bundled = plants.load("cartpole_rail")
    x, flags = run(bundled.problem, bundled.problem.controller(), bundled.starts[0], 80)
    assert not flags
    assert np.abs(x[:, 0]).max() < 0.35 * 1.001
    np.testing.assert_allclose(x[-1], 0, atol=1e-3)


@pytest.mark.parametrize("horizon", [None, 150])
def test_a_levitated_ball_is_lowered_to_where_the_coil_barely_holds_it(horizon):
    z, v, i, volts, gap = sp.symbols("z v i volts gap")
    pull = 3.2e-5 / 0.068
    plant = oh.Plant(
        [z, v, i],
        [volts],
        [v, 9.81 - pull * i**2 / z**2, 10 * volts - 100 * i],
        parameters={gap: 0.008},
        equilibrium=([gap, 0, gap * sp.sqrt(9.81 / pull)], None),
    )
    problem = oh.Problem(plant, Q=[1e6, 100, 1], R=0.01, h=0.002, steps=2, input_bounds=(0, 30))
    controller = problem.controller(horizon=horizon)
    x, _ = run(problem, controller, plant.equilibrium[0], 200, lambda k: {"gap": 0.02} if k else {})
    best = problem.replace(parameters={"gap": 0.02}).solve(plant.equilibrium[0])
    assert x[:, 0].max() == pytest.approx(best.x[:, 0].max(), rel=1e-3)
    assert x[-1, 0] == pytest.approx(0.02, rel=1e-6)


def test_an_overloaded_cylinder_yields_at_its_pressure_limit_and_comes_back():
    """Beyond the supply's pressure the model is not a number, and LQR would go there."""
    x, v, p, valve, load = sp.symbols("x v p valve load")
    flow = 2e-7 * valve * sp.sqrt(2.1e7 - p * sp.tanh(50 * valve)) - 1.2e-3 * v - 2e-12 * p
    plant = oh.Plant(
        [x, v, p],
        [valve],
        [v, (1.2e-3 * p - 2e3 * v - load) / 300, 4e9 / 1.5e-3 * flow],
        parameters={load: 0.0},
    )
    problem = oh.Problem(
        plant,
        Q=[1e6, 10, 1e-14],
        R=1,
        h=0.004,
        steps=3,
        input_bounds=(-1, 1),
        rate_bounds=(-0.2, 0.2),
        state_bounds=([None, None, -1.5e7], [None, None, 1.5e7]),
    )
    states, flags = run(
        problem,
        problem.controller(),
        [0, 0, 0],
        260,
        lambda k: {"load": min(200 * k, 18_500) * (k < 150)},
    )
    assert Status.TARGET_OUT_OF_REACH in flags
    np.testing.assert_allclose(states[110:150, 2], 1.5e7, rtol=1e-3)
    assert abs(states[-1, 0]) < 1e-8
