"""Linear systems of python-control and SciPy as plants."""

import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from scipy import linalg, signal

import optihold as oh
from optihold.codegen.ir.differentiation import forward_jacobian
from optihold.posing.state_space import is_state_space, sampling_period, to_plant

control = pytest.importorskip("control")

A, B = np.array([[0.1, 1.0], [-1 / 3, -0.2]]), np.array([[0.0], [0.7]])
C, D = np.array([[1.0, 0.0]]), np.array([[0.5]])
Q, R, H = np.diag([2.0, 1.0]), np.array([[0.3]]), 0.25


def matrices(plant):
    model = plant.model()
    found = np.zeros((plant.n, plant.n + plant.m))
    for place, entry in forward_jacobian(model.forcing, (*model.states, *model.inputs)).items():
        found[place] = entry.value
    return found


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace, signal.lti])
def test_every_bit_of_a_and_b_is_kept(make):
    random = np.random.default_rng(0)
    both = random.normal(size=(12, 15)) * 10 ** random.uniform(-300, 300, (12, 15))
    both[0], both[1, :4] = 0, [1, -1, 5e-324, 2**53 + 2]
    plant = to_plant(make(both[:, :12], both[:, 12:], np.ones((1, 12)), np.ones((1, 3))))
    assert np.array_equal(matrices(plant), both)


def test_names_are_kept_as_text():
    names = {"states": ["I", "exit() */"], "inputs": ["lambda"], "name": "a <motor>"}
    plant = to_plant(control.ss(A, B, C, D, **names))
    assert (plant.state_names, plant.input_names) == (("I", "exit() */"), ("lambda",))
    assert plant.name == "a <motor>"
    a, b, u = map(sp.Symbol, ["I", "exit() */", "lambda"])
    assert plant.dynamics == (0.1 * a + b, (-1 / 3) * a - 0.2 * b + 0.7 * u)
    assert to_plant(control.ss(A, B, C, D, **names), name="other").name == "other"


def test_systems_with_no_names_give_one_plant_whatever_c_and_d():
    systems = control.ss(A, B, C, D), control.ss(A, B, np.eye(2), 0), signal.lti(A, B, C, D)
    first, *others = (to_plant(system).describe() for system in systems)
    assert others == [first, first]
    assert (first["states"], first["inputs"]) == (["x[0]", "x[1]"], ["u[0]"])


def test_the_sampling_period_is_given_only_where_the_system_fixes_it():
    periods = [sampling_period(control.ss(A, B, C, D, dt)) for dt in (0, None, True, 1, 0.1)]
    assert periods == [None, None, None, 1.0, 0.1]
    systems = signal.lti(A, B, C, D), signal.dlti(A, B, C, D), signal.dlti(A, B, C, D, dt=0.1)
    assert list(map(sampling_period, systems)) == [None, None, 0.1]
    with pytest.raises(oh.InputError, match="dt"):
        sampling_period(signal.dlti(A, B, C, D, dt=-1))


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf(1, [1, 1]), r"control\.ss\(system\)"),
        (signal.lti([1], [1, 1]), r"to_ss\(\)"),
        (signal.dlti([], [0.5], 1), r"to_ss\(\)"),
        (control.frd([1, 2], [1, 2]), "not FrequencyResponseData"),
        (control.ss([], [], [], 2), "at least one state"),
        (signal.lti(A * 1j, B, C, D), "real numbers"),
        (signal.lti(A, B * np.nan, C, D), r"B\[0, 0\] is nan"),
        (control.ss(A, B, C, D, states=["a", "b"], inputs=["a"]), "a state and an input called a"),
        (signal.lti(np.eye(257), np.ones((257, 1)), np.ones((1, 257)), 0), "limit of 256"),
    ],
)
def test_what_is_no_plant_is_refused_with_a_remedy(system, message):
    assert is_state_space(system)
    with pytest.raises(oh.InputError, match=message):
        to_plant(system)


def test_other_objects_are_told_apart_with_no_import():
    code = (
        "import sys; from optihold.posing.state_space import is_state_space\n"
        "assert not is_state_space(([[0]], [[1]]))\n"
        "assert not {'control', 'scipy.signal'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_continuous_system_has_the_flow_of_expm_and_the_gain_of_lqr():
    plant = to_plant(control.ss(A, B, C, D))
    flow = oh.build(plant).flow([1, 2], [3], h=H, steps=200)
    exact = linalg.expm(H * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    assert np.hstack([flow.dx, flow.du]) == pytest.approx(exact, abs=1e-13)
    gain = control.dlqr(exact[:, :2], exact[:, 2:], Q, R)[0]
    np.testing.assert_allclose(oh.Problem(plant, Q=Q, R=R, h=H, steps=200).lqr.K, gain, rtol=1e-9)
    fast = oh.Problem(plant, Q=Q, R=R, h=1e-5, intersample=True)
    np.testing.assert_allclose(fast.lqr.K, control.lqr(A, B, Q, R)[0], rtol=1e-4)


@pytest.mark.parametrize(
    "system",
    [control.ss(A, B, C, D, H), control.ss(A, B, C, D, True), signal.dlti(A, B, C, D, dt=H)],
)
def test_a_discrete_system_has_the_gain_and_the_cost_of_dlqr(system):
    K, S, _ = control.dlqr(A, B, H * Q, H * R)
    problem, start = oh.Problem(system, Q=Q, R=R, h=H), np.array([1.0, -2.0])
    np.testing.assert_allclose(problem.lqr.K, K, rtol=1e-10)
    assert problem.solve(start).cost == pytest.approx(start @ S @ start, rel=1e-9)


def test_a_period_that_contradicts_the_systems_is_refused():
    with pytest.raises(oh.InputError, match=r"0\.25"):
        oh.Problem(control.ss(A, B, C, D, H), Q=Q, R=R, h=1)
