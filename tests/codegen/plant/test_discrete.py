"""Plants that give their next state."""

import pickle

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal

import optihold as oh
from optihold.interop.matching import stored_problem

x, y, u, a, b = sp.symbols("x y u a b")
# Hénon's map about a fixed point, for b = 1.4. Its second state forgets itself at once.
HENON = oh.Plant(
    [x, y], [u], [a * x - b * x**2 + y + u, 0.3 * x], parameters={a: -1.77, b: 1.4}, discrete=True
)
PROBLEM = oh.Problem(HENON, Q=1, R=2, h=0.5)


def test_the_kernels_give_the_map_and_its_derivatives():
    found = PROBLEM.kernels.flow([0.5, 1e30], 0.1, order=2, parameters={a: 1e-20})
    assert_allclose(found.x, [1e30, 0.15], rtol=1e-15)
    assert_allclose(found.dx, [[-1.4, 1], [0.3, 0]], rtol=1e-15)
    assert_allclose(found.du, [[1], [0]])
    assert_allclose(found.dxx, [[[-2.8, 0], [0, 0]], np.zeros((2, 2))])


@pytest.mark.parametrize("pole", [-1.77, 0, 0.7, -0.7, 30])
def test_a_linear_map_has_scipys_lqr(pole):
    problem = PROBLEM.replace(parameters={a: pole, b: 0})
    S = linalg.solve_discrete_are([[pole, 1], [0.3, 0]], [[1], [0]], 0.5 * np.eye(2), 1)
    assert_allclose(problem.lqr.S, S, rtol=1e-10, atol=1e-14)
    assert problem.solve([1, 2]).cost == pytest.approx([1, 2] @ S @ [1, 2], rel=1e-9)
    run = problem.simulate(lambda state: -problem.lqr.K @ state, [1, 2])
    assert run.cost == pytest.approx([1, 2] @ S @ [1, 2], rel=1e-7)
    assert run.intersample_cost.total == pytest.approx(run.cost, rel=1e-12)


def test_limits_rates_and_a_delay_agree_with_slsqp():
    problem = PROBLEM.replace(
        constraints=[x + u <= 0.08], rate_weight=1, delay=0.5, parameters={a: 0.5}
    )
    best, count = problem.solve([0.02, 0.1]), 16

    def run(inputs):
        state, acting, path = np.array([0.02, 0.1]), [0, *inputs], []
        for held in acting:
            path.append([*state, held])
            state = np.array([0.5, 0.3]) * state[0] + [state[1] + held - 1.4 * state[0] ** 2, 0]
        return np.array(path)

    def cost(inputs):
        path, changes = run(inputs), np.diff(inputs, prepend=0)
        spent = 0.5 * (np.sum(path[:-1, :2] ** 2) + 2 * inputs @ inputs + changes @ changes)
        return spent + path[-1] @ problem.lqr.S @ path[-1]

    limit = {"type": "ineq", "fun": lambda inputs: 0.08 - run(inputs) @ [1, 0, 1]}
    peer = optimize.minimize(cost, np.zeros(count), constraints=limit, tol=1e-14)
    assert best.active
    assert best.cost == pytest.approx(peer.fun, rel=1e-5)
    assert best.least_margin == pytest.approx(0, abs=1e-7)
    assert not problem.replay(best).violations


def test_a_law_is_designed_stored_and_run(tmp_path):
    law = PROBLEM.design(oh.Box([-0.2, -0.2], [0.2, 0.2]), workers=1)
    again = stored_problem(oh.load_law(law.save(tmp_path / "law.json")))
    assert pickle.loads(pickle.dumps(again)).plant.discrete
    assert again.simulate(law, [0.2, 0.1]).cost == pytest.approx(
        PROBLEM.solve([0.2, 0.1]).cost, rel=1e-3
    )
    assert "next x = " in repr(again.plant)


def test_the_equilibrium_is_a_fixed_point():
    tank = oh.Plant([x], [u], [0.9 * x + u], discrete=True, equilibrium=([2], None))
    assert tank.equilibrium[1] == pytest.approx(0.2)
    with pytest.raises(oh.PlantError, match="not an equilibrium"):
        oh.Plant([x], [u], [x - 1 + u], discrete=True, equilibrium=([1], [0])).equilibrium  # noqa: B018


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"steps": 4}, "one step a period"),
        ({"intersample": True}, "no intersample cost"),
        ({"delay": 0.7}, "whole periods.*Use 0.5 or 1"),
        ({"integrator": "rk4"}, "nothing to integrate"),
    ],
)
def test_options_of_continuous_time_are_refused(option, message):
    with pytest.raises(oh.InputError, match=message):
        PROBLEM.replace(**option)


def test_what_else_needs_continuous_time_is_refused():
    for call, message in (
        (lambda: oh.Plant([x], [u], [u], mass_matrix=[2], discrete=True), "next state"),
        (lambda: oh.Plant([x], [u], [u], discrete=0.1), "True or False"),
        (HENON.variational_equations, "no sensitivity ODEs"),
        (lambda: PROBLEM.kernels.flow([0, 0], 0, h=1, steps=2), "one step a period"),
        (lambda: oh.Problem(signal.dlti(0.5, 1, 1, 0, dt=0.1), Q=1, R=1, h=0.2), "dt = 0.1"),
        (lambda: oh.Problem(signal.dlti(0.5, 1, 1, 0, dt=2), Q=1, R=1, h=2).replace(h=1), "dt = 2"),
    ):
        with pytest.raises(oh.OptiholdError, match=message):
            call()
