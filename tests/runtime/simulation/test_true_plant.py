"""Runs of controllers, on a plant that is not the model, and through sensors."""

import copy
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from arm_loop import closed_loop, cost, estimating, estimator, flow, plain
from places import ROOT
from scheduled_arm import friction, m, omega, plant, problem, target, tau, theta
from scipy.optimize import brentq

import optihold as oh
from optihold.runtime.laws.law import lqr_law
from optihold.runtime.simulation import record

pytestmark = pytest.mark.filterwarnings("error::optihold.OptiholdWarning")
START = [0.3, 0.0]


def holding(x, parameters=None):
    """LQR's gain about the equilibrium at what it is told."""
    values = {"m": 1.0, "target": 1.0} | (parameters or {})
    held = 5 * values["m"] * math.sin(values["target"])
    return held - problem.lqr.K @ (x - [values["target"], 0])


def test_a_controller_is_reset_and_stepped_once_a_period():
    controller = plain()
    controller.step([2.0, 1.0])
    run = problem.simulate(controller, START)
    assert run.status == "settled"
    assert run.cost == pytest.approx(problem.solve(START).cost, rel=2e-3)
    assert not run.controller_status.any()
    assert np.array_equal(controller.state, run.x[-2])
    twin = copy.copy(controller)
    twin.reset()
    x, u = closed_loop(lambda k, x: twin.step(x), START, len(run.u))
    assert np.allclose(run.x, x, atol=1e-7)
    assert np.allclose(run.u, u, atol=1e-6)
    assert np.array_equal(problem.simulate(controller.step, START).u, run.u)
    controller.reset()
    assert np.array_equal(problem.simulate(lambda x: controller.step(x), START).u, run.u)


def test_an_estimator_removes_the_offset_of_a_wrong_mass():
    controller = estimating()
    run = problem.simulate(controller, START, plant={m: 1.15})
    assert run.status == "settled"
    assert abs(run.x[-1, 0] - 1) < 1e-4
    assert run.u_eq[-1] == pytest.approx(5 * 1.15 * math.sin(1), rel=1e-14)
    assert run.cost == pytest.approx(cost(run.x[:-1], run.u, 1, 1.15), rel=1e-8)
    assert run.parameters_estimated["m"][-1] == controller.parameters["m"] == pytest.approx(1.15)
    assert np.array_equal(run.x_estimated[-1], controller.state)
    assert np.array_equal(run.y, run.x[:-1, :1])
    controller.reset()
    x, _ = closed_loop(lambda k, x: controller.step(x[:1]), START, 30, lambda k: 1.15)
    assert np.allclose(run.x[:31], x, atol=1e-6)
    same = problem.simulate(controller, START, plant=plant.with_parameters({m: 1.15}))
    assert np.array_equal(same.x, run.x)
    heavier = problem.replace(parameters={m: 1.15}).simulate(controller, START, periods=30)
    assert np.allclose(heavier.x, x, atol=1e-6)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_an_offset_is_named_and_has_no_finite_cost(noise):
    rest = brentq(lambda a: holding(np.array([a, 0]))[0] - 5 * 1.15 * math.sin(a), 0, 1)
    with pytest.warns(
        oh.OptiholdWarning, match=f"offset of {str(rest - 1)[:5]}.* in theta"
    ) as caught:
        run = problem.simulate(lambda x: holding(x), START, plant={"m": 1.15}, noise=noise)
    assert caught[0].filename == __file__
    assert (run.status, run.cost) == ("unsettled", math.inf)
    assert len(run.u) < 1100


@pytest.mark.parametrize("is_controller", [True, False])
def test_a_setpoint_and_a_load_may_change_during_a_run(is_controller, monkeypatch):
    monkeypatch.setattr(record, "_EAGER_ENTRIES", 0)
    law = plain() if is_controller else holding
    k = np.arange(40)
    targets, masses = np.where(k < 10, 1, 1.4), 1 + 0.02 * np.clip(k - 20, 0, 5)
    run = problem.simulate(
        law,
        START,
        periods=40,
        parameters=lambda t: {"target": 1.4} if t > 0.95 else {},
        plant=lambda t: {m: masses[round(t / 0.1)]},
    )
    plain().reset()
    step = plain().step if is_controller else holding
    x, u = closed_loop(lambda k, x: step(x, {"target": targets[k]}), START, 40, masses.__getitem__)
    assert np.allclose(run.x, x, atol=1e-7)
    assert run.cost == pytest.approx(cost(x[:-1], u, targets, masses), rel=1e-6)
    assert np.array_equal(run.x_eq[:, 0], targets)
    for each in (pickle.loads(pickle.dumps(run)), run):
        assert np.allclose(each.x_fine[22 * 16 + 8], flow(x[22], u[22], 1.04, 0.05), atol=1e-7)


def test_told_values_hold_for_the_plant_too():
    values, delayed = {"m": 1.2, "target": 0.7}, problem.replace(delay=0.1)
    changed = delayed.replace(parameters=values)
    run = delayed.simulate(delayed.controller(), [0.5, 0], parameters=values)
    assert run.status == "settled"
    assert run.cost == pytest.approx(changed.solve([0.5, 0]).cost, rel=2e-3)
    assert np.allclose(run.previous, changed.plant.equilibrium[1])


def test_outputs_are_the_true_plants_with_the_input_that_acted_until_the_sample():
    delayed, given = problem.replace(delay=0.1), []
    run = delayed.simulate(
        lambda y: given.append(y) or 4 + 0.1 * len(given),
        START,
        previous=[3.0],
        periods=6,
        outputs=[m * sp.sin(theta), tau],
        plant={m: 2.0},
    )
    assert np.array_equal(given, run.y)
    assert np.allclose(run.y[:, 0], 2 * np.sin(run.x[:-1, 0]))
    assert np.allclose(run.y[:, 1], [3, 3, 4.1, 4.2, 4.3, 4.4])
    assert run.output_names == ("m*sin(theta)", "tau")


def test_a_law_is_given_the_state_while_outputs_are_recorded():
    law, settings = lqr_law(problem.sampled), {"periods": 20, "noise": [0.01, 0.1], "seed": 3}
    run = problem.simulate(law, START, outputs=omega**2, **settings)
    assert np.array_equal(run.u, problem.simulate(law, START, **settings).u)
    assert np.allclose(run.y[:, 0], run.x[:-1, 1] ** 2)


def test_noise_is_on_the_outputs_and_the_run_ends_within_it():
    run = problem.simulate(estimating(), START, plant={m: 1.15}, noise=1e-3)
    assert run.status == "settled"
    assert 20 <= len(run.u) < 200
    assert np.std(run.y[:, 0] - run.x[:-1, 0]) == pytest.approx(1e-3, rel=0.4)
    assert run.cost == pytest.approx(cost(run.x[:-1], run.u, 1, 1.15), rel=1e-9)


def test_flags_are_recorded_and_summed_up_in_one_warning():
    blind = sp.Piecewise((theta, theta < 0.6), (theta, theta > 0.9), (sp.sqrt(-theta), True))
    with pytest.warns(oh.OptiholdWarning) as caught:
        run = problem.simulate(estimating(), START, outputs=[blind], periods=30)
    missed = np.flatnonzero(np.isnan(run.y[:, 0]))
    assert np.array_equal(np.flatnonzero(run.controller_status & oh.Status.BAD_MEASUREMENT), missed)
    (message,) = (str(it.message) for it in caught)
    assert (
        f"MEASUREMENT in {len(missed)} of 30 periods, first at t = {missed[0] / 10:g}." in message
    )


def test_a_true_plant_may_have_other_equations_and_no_equilibrium_of_its_own():
    """A DAE whose algebraic state is the friction torque, and whose slip is a steady drift."""
    drag, slip, z = sp.symbols("drag slip z")
    true = oh.Plant(
        [theta, omega],
        [tau],
        [omega + slip * (1 + omega**2), (tau - 5 * m * sp.sin(theta) - z) / (m / 4)],
        parameters={drag: 0.05, slip: 0.0, m: 1.1},
        equilibrium=([2, 0], [0]),
        algebraic_states=[z],
        algebraic_equations=[z - 0.1 * omega - drag * omega**3],
    )
    run = problem.simulate(estimating(), START, plant=true)
    estimating().reset()
    step = estimating().step
    x, _ = closed_loop(lambda k, x: step(x[:1]), START, 20, lambda k: 1.1, drag=0.05)
    assert np.allclose(run.x[:21], x, atol=1e-6)
    assert run.status == "settled"
    assert run.cost == pytest.approx(cost(run.x[:-1], run.u, 1, 1.1), rel=1e-8)

    settings = {"periods": 5, "outputs": [z + friction]}
    drifting = problem.simulate(plain(), START, plant=true.with_parameters({slip: 0.4}), **settings)
    speed = drifting.x[:-1, 1]
    assert np.allclose(drifting.y[:, 0], 0.1 * speed + 0.05 * speed**3 + 0.1)
    assert np.allclose(drifting.z[:-1, 0] + 0.1, drifting.y[:, 0])
    assert np.allclose(drifting.x_eq, [1, -0.5])
    with pytest.warns(oh.OptiholdWarning, match="no steady state of the true plant was found"):
        restless = problem.simulate(
            plain(), START, plant=true.with_parameters({slip: 1}), periods=2
        )
    assert np.array_equal(restless.x_eq[0], [1, 0])


def test_a_cost_and_a_constraint_follow_the_true_values_under_rates_and_a_lag():
    held = 5 * m * sp.sin(target)
    limited = problem.replace(
        running_cost=20 * (1 - sp.cos(theta - target)) + omega**2 + (tau - held) ** 2,
        constraints=m * omega <= 0.8,
        rate_bounds=(-2, 2),
        delay=0.03,
    )
    run = limited.simulate(
        lambda x, parameters: holding(x, parameters),
        START,
        periods=12,
        parameters=lambda t: {m: 1.2, target: 0.8} if t < 0.55 else {m: 1.4, target: 1.5},
    )
    x, before, total = np.array(START), [5 * 1.2 * math.sin(0.8)], 0.0
    for k in range(12):
        mass, aim = (1.2, 0.8) if k < 6 else (1.4, 1.5)
        u = holding(x, {"m": mass, "target": aim}).clip(before[0] - 2, before[0] + 2)
        total += 20 * (1 - math.cos(x[0] - aim)) + x[1] ** 2 + (u[0] - 5 * mass * np.sin(aim)) ** 2
        x, before = flow(flow(x, before, mass, 0.03), u, mass, 0.07), u
        assert np.allclose(run.x[k + 1], x, atol=1e-7)
        fastest = run.x_fine[16 * k + 1 : 16 * k + 17, 1].max()
        margin = run.period_margins["m*omega <= 0.8"][k]
        assert margin == pytest.approx(0.8 - mass * fastest, abs=0.1)
    assert run.cost == pytest.approx(0.1 * total, rel=1e-7)


def test_a_scheduled_law_is_told_its_parameters_and_not_the_plants():
    law = oh.load_law(ROOT / "tests" / "fixtures" / "law-v2-scheduled.json")
    run = problem.simulate(law, [0.6, 0], periods=9, parameters={m: 1.1}, plant={m: 1.2})
    x, _ = closed_loop(lambda k, x: law(x, parameters={m: 1.1}), [0.6, 0], 9, lambda k: 1.2)
    assert np.allclose(run.x, x, atol=1e-7)
    assert problem.simulate(law, [0.6, 0], parameters={m: 1.1}).status == "settled"
    delayed = problem.replace(delay=0.1).simulate(law, [0.6, 0], periods=2)
    assert np.array_equal(delayed.u[0], law([0.6, 0]))


@pytest.mark.parametrize(
    ("law", "settings", "message"),
    [
        (plain, {"plant": {"mass": 1}}, "mass is not one of the plant's parameters"),
        (plain, {"plant": 1.15}, "plant must be a Plant, or map"),
        (plain, {"plant": {m: math.nan}}, "m in plant must be a finite"),
        (plain, {"plant": lambda t: 3, "periods": 2}, r"plant\(0\) must map"),
        (plain, {"parameters": lambda t: {}}, "Pass periods="),
        (plain, {"plant": oh.Plant([omega, theta], [tau], [tau, omega])}, "the same order"),
        (plain, {"outputs": [sp.Symbol("q")]}, "In output 0"),
        (estimating, {"noise": [0.1, 0.1]}, "entries are for theta"),
        (estimating, {"outputs": [*estimator.outputs, omega]}, "in place of its own 1"),
        (estimating, {"parameters": {m: 1.1}}, "The estimator tracks m"),
        (lambda: lambda x: 0.0, {"parameters": {m: 1.1}}, "no argument named parameters"),
        (lambda: lqr_law(problem.sampled), {"parameters": {m: 1.1}}, "designed for m = 1 alone"),
    ],
)
def test_bad_arguments_are_refused(law, settings, message):
    with pytest.raises(oh.OptiholdError, match=message):
        problem.simulate(law(), START, **settings)


def test_a_controller_of_another_period_is_refused():
    with pytest.raises(oh.InputError, match="The controller is for 2 states"):
        problem.replace(h=0.05).simulate(plain(), START)
