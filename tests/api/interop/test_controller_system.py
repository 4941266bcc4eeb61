"""A controller in python-control's loops, which call it several times a sample."""

import numpy as np
import pytest
from arm_loop import closed_loop, estimating, plain
from scheduled_arm import m, problem, target

import optihold as oh

control = pytest.importorskip("control")
pytestmark = pytest.mark.filterwarnings("error::optihold.OptiholdWarning")
TIMES, START = 0.1 * np.arange(21), [0.3, 0, 0]


def loop_of(system, **inputs):
    plant = oh.plant_system(problem.replace(steps=None, parameters={m: 1.15}))
    return control.interconnect([plant, system], outlist=["theta", "omega"], **inputs)


def test_an_estimator_advances_once_a_period_in_every_run():
    controller = estimating()
    controller.reset()
    x, _ = closed_loop(lambda k, x: controller.step(x[:1]), START[:2], 20, lambda k: 1.15)
    state = controller.state
    loop = loop_of(oh.law_system(controller), inputs=0)
    first, second = (control.input_output_response(loop, TIMES, 0, START) for _ in range(2))
    assert np.allclose(first.outputs.T, x, atol=1e-7)
    assert np.array_equal(first.states, second.states)
    assert np.array_equal(np.floor(first.states[-1]), np.arange(21))
    assert np.array_equal(controller.state, state)

    half = control.input_output_response(loop, TIMES[:11], 0, START)
    rest = control.input_output_response(loop, TIMES[10:], 0, half.states[:, -1])
    assert np.array_equal(rest.outputs, first.outputs[:, 10:])
    control.input_output_response(loop, TIMES[:11], 0, [0.5, 0, 0])
    with pytest.raises(oh.InputError, match="no memory for the state 10"):
        control.input_output_response(loop, TIMES[10:], 0, half.states[:, -1])


def test_a_setpoint_is_an_input():
    targets, controller = np.where(TIMES < 1, 1, 1.3), plain()
    loop = loop_of(oh.controller_system(controller, parameters=target), inputs="target")
    response = control.input_output_response(loop, TIMES, targets, START)
    controller.reset()
    x, _ = closed_loop(
        lambda k, x: controller.step(x, {target: targets[k]}), START[:2], 20, lambda k: 1.15
    )
    assert np.allclose(response.outputs.T, x, atol=1e-7)


def test_only_a_real_step_warns():
    system = oh.controller_system(plain())
    assert np.isfinite(system.output(0, [0], [np.nan, 0])).all()
    with pytest.warns(oh.OptiholdWarning, match="At t = 0: A measurement is not finite"):
        system.dynamics(0, [0], [np.nan, 0])


def test_what_cannot_work_is_refused():
    with pytest.raises(oh.InputError, match="cannot be linearised"):
        oh.controller_system(plain()).linearize([0], [1, 0])
    with pytest.raises(oh.InputError, match="tracks m"):
        oh.controller_system(estimating(), parameters=[m])
    with pytest.raises(oh.InputError, match="no values"):
        oh.controller_system(plain(), parameters={m: 1})
    with pytest.raises(oh.InputError, match="Pass a controller"):
        oh.controller_system(problem)
