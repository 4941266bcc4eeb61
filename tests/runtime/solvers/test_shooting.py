"""The paper's Algorithms 1 and 2."""

import functools
import math
import re

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference_cases import CASES

import optihold as oh
from optihold import plants

TURNED = (0, 0, np.pi)

both_objectives = pytest.mark.parametrize("intersample", [False, True])


@functools.cache
def bundled(name, intersample=False):
    return plants.load(name).problem.replace(intersample=intersample)


def shoot(problem, x0, **keywords):
    return problem.solve(x0, method="shooting", **keywords)


@pytest.mark.parametrize(
    ("intersample", "state_part", "total"), [(False, 5.86, 13.93), (True, 5.52, 13.90)]
)
def test_the_robot_gives_the_figures_of_the_paper(intersample, state_part, total):
    problem = bundled("robot", intersample)
    best = shoot(problem, TURNED)
    measured = problem.replay(best).intersample_cost
    assert (round(measured.state, 2), round(measured.total, 2)) == (state_part, total)
    if intersample:
        assert (round(best.state_cost, 2), round(best.cost, 2)) == (state_part, total)


@pytest.mark.parametrize(
    ("name", "case"), [(name, case) for name in ("robot", "reactor") for case in CASES[name]]
)
def test_the_optima_of_another_solver_are_reached(name, case):
    best = shoot(bundled(name, case.intersample), case.x0)
    assert best.cost == pytest.approx(case.cost, rel=1e-7)
    assert_allclose(best.u[0], case.u0, rtol=1e-5)
    assert (best.method, best.second_order) == ("shooting", True)
    assert max(best.residual, best.tail_error) <= 1e-8


@both_objectives
@pytest.mark.parametrize("name", ["robot", "reactor", "satellite"])
def test_every_field_agrees_with_multiple_shooting(name, intersample):
    problem, region = bundled(name, intersample), plants.load(name).region
    x0 = region.sample(1, 3)[0]
    ours, other = shoot(problem, x0), problem.solve(x0, method="multiple-shooting")
    assert_allclose(ours.x[0], x0, rtol=0)
    assert ours.state_cost == pytest.approx(other.state_cost, rel=1e-4)
    for field in ("x", "u", "p", "cost_to_go", "gain"):
        mine, theirs = getattr(ours, field)[:3], getattr(other, field)[:3]
        assert_allclose(mine, theirs, atol=1e-4 * np.abs(theirs).max(), err_msg=field)


@both_objectives
def test_costate_and_gain_are_derivatives_in_the_start(intersample):
    solve = functools.partial(shoot, bundled("robot", intersample), tolerance=1e-11)
    x0, step = np.array([0.5, -0.8, 1.5]), 1e-4
    pairs = [(solve(x0 + shift), solve(x0 - shift)) for shift in step * np.eye(3)]
    best = solve(x0)
    assert_allclose(best.p[0], [(a.cost - b.cost) / (2 * step) for a, b in pairs], atol=1e-5)
    assert_allclose(best.gain[0].T, [(a.u[0] - b.u[0]) / (2 * step) for a, b in pairs], atol=1e-5)


def test_iterates_are_trajectories_that_close_in_on_the_target():
    problem = bundled("robot")
    best = shoot(problem, TURNED)
    scale = problem.sampled.state_scale
    misses = [np.linalg.norm((x[0] - TURNED) / scale) for x, _ in best.iterates]
    assert misses == sorted(misses, reverse=True)
    assert misses[0] > 1e-3 > 1e-7 > misses[-1]
    for x, u in best.iterates:
        assert_allclose(problem.kernels.flow(x[:-1], u, h=1, steps=10).x, x[1:], rtol=0, atol=1e-12)


def test_a_guess_saves_work_and_a_useless_one_does_no_harm():
    problem = bundled("robot")
    cold = shoot(problem, (0.1, 0, 3))
    warm = shoot(problem, (0.1, 0, 3), guess=shoot(problem, TURNED))
    assert warm.iterations < cold.iterations / 3
    useless = np.full((9, 3), 50.0), np.zeros((8, 2))
    for found in (warm, shoot(problem, (0.1, 0, 3), guess=useless)):
        assert found.cost == pytest.approx(cold.cost, rel=1e-7)


def test_a_guess_that_ends_too_early_is_lengthened():
    problem = bundled("robot")
    full = shoot(problem, TURNED)
    found = shoot(problem, TURNED, guess=(full.x[:3], full.u[:2]))
    assert found.cost == pytest.approx(full.cost, rel=1e-7)


@pytest.mark.parametrize("size", [0, 1e-6, 1e-20])
def test_near_the_equilibrium_the_optimum_is_lqr(size):
    problem, x0 = bundled("robot"), size * np.array([1, -2, 1])
    best = shoot(problem, x0)
    assert best.cost == pytest.approx(x0 @ problem.lqr.S @ x0, rel=1e-5, abs=0)
    assert_allclose(best.u[0], -problem.lqr.K @ x0, rtol=1e-5)


@functools.cache
def oscillator():
    """A spring that is not affine in its input, with its position in units of 1/`unit`."""
    x, v, u, unit, bend = sp.symbols("x v u unit bend")
    dynamics = [unit * v, -x / unit + u + bend * (u**2 - (x / unit) ** 3)]
    return oh.Plant([x, v], [u], dynamics, parameters={unit: 1, bend: 0.2})


def test_a_change_of_units_changes_nothing():
    def solve(unit):
        weights = {"Q": [unit**-2, 1], "R": 1}
        problem = oh.Problem(oscillator(), **weights, h=0.5, steps=8, parameters={"unit": unit})
        return shoot(problem, [unit, 0.5])

    plain, scaled = solve(1), solve(1e6)
    assert scaled.iterations == plain.iterations
    assert_allclose(scaled.x / [1e6, 1], plain.x, atol=1e-9)
    assert scaled.cost == pytest.approx(plain.cost, rel=1e-10)


def test_a_linear_plant_gives_the_hamiltonian_matrix_of_the_textbook():
    h = 0.5
    problem = oh.Problem(oscillator(), Q=[2, 3], R=5, h=h, steps=200, parameters={"bend": 0})
    flow = scipy.linalg.expm(h * np.array([[0, 1, 0], [-1, 0, 1], [0, 0, 0]]))
    A, B, Q, R = flow[:2, :2], flow[:2, 2:], h * np.diag([2, 3]), h * np.array([[5]])
    back, G = np.linalg.inv(A), B @ B.T / (2 * R)
    expected = np.block([[back, back @ G], [2 * Q @ back, A.T + 2 * Q @ back @ G]])
    path = problem.step_backward([0.1, 0.2], 4)
    assert_allclose(path.transitions, [expected] * 4, atol=1e-10)
    S = scipy.linalg.solve_discrete_are(A, B, Q, R)
    assert_allclose(path.p, 2 * path.x @ S, atol=1e-9)


ends = st.lists(st.floats(-0.03, 0.03), min_size=3, max_size=3)


@given(ends, st.booleans())
def test_backward_steps_obey_the_minimum_principle(x_end, intersample):
    problem = bundled("robot", intersample)
    path = problem.step_backward(x_end, 4)
    x, u, p = path.x, path.u, path.p
    flow = problem.kernels.flow(x[:-1], u, h=1, steps=10)
    slope = 2 * np.hstack([x[:-1], u])
    if intersample:
        slope[:, :3] = 0
        slope += problem.kernels.cost(x[:-1], u, Q=np.eye(3), h=1, steps=10).gradient
    slope += np.einsum("ki,kij->kj", p[1:], np.concatenate([flow.dx, flow.du], axis=2))
    assert_allclose(flow.x, x[1:], rtol=0, atol=1e-13)
    assert_allclose(slope, np.hstack([p[:-1], 0 * u]), rtol=0, atol=1e-12)
    assert_allclose(p[-1], 2 * problem.lqr.S @ x_end, atol=1e-15)


@given(ends, st.booleans())
def test_transitions_are_symplectic(x_end, intersample):
    J = np.kron([[0, 1], [-1, 0]], np.eye(3))
    for H in bundled("robot", intersample).step_backward(x_end, 4).transitions:
        assert_allclose(H.T @ J @ H, J, rtol=0, atol=1e-11)


@both_objectives
def test_a_transition_is_the_derivative_of_a_backward_step(intersample):
    problem = oh.Problem(oscillator(), Q=[2, 30], R=5, h=0.5, steps=8, intersample=intersample)

    def before(point):
        path = problem.step_backward(point[:2], 1, p_end=point[2:])
        return np.concatenate([path.x[0], path.p[0]])

    point, step = np.array([0.8, -0.4, 3.0, 2.0]), 1e-5
    columns = [(before(point + d) - before(point - d)) / (2 * step) for d in step * np.eye(4)]
    found = problem.step_backward(point[:2], 1, p_end=point[2:]).transitions[0]
    assert_allclose(found.T, columns, atol=1e-7)


def test_a_saddle_point_is_reported_as_one():
    # The Hamiltonian's curvature in u is about h (2 R + 2 bend p₂), which p₂ = -40 makes negative.
    problem = oh.Problem(oscillator(), Q=1, R=1, h=0.1, steps=4)
    assert problem.step_backward([0, 0], 1, p_end=[0, 1]).second_order
    assert not problem.step_backward([0, 0], 1, p_end=[0, -40]).second_order


def test_failure_explains_the_conditioning_with_the_numbers_of_the_problem():
    problem = bundled("f8")
    with pytest.raises(oh.ConvergenceError, match=r"cannot hold the digits.*multiple-sh") as error:
        shoot(problem, [0.4, 0, 0])
    numbers = re.search(r"\(([\d.]+)/([\d.]+)\)\^(\d+) ≈ 1e(\d+)", str(error.value))
    slow, fast, periods, digits = map(float, numbers.groups())
    moduli = np.abs(np.linalg.eigvals(problem.lqr.A - problem.lqr.B @ problem.lqr.K))
    assert_allclose([slow, fast], [moduli.max(), moduli.min()], rtol=1e-3)
    assert digits == pytest.approx(periods * math.log10(slow / fast), abs=0.6)
    assert digits > 16


def test_one_failed_row_spoils_no_other():
    found = bundled("robot").solve_many([TURNED, (1e200, 0, 1), (0, 0, 0)], method="shooting")
    assert found.converged.tolist() == [True, False, True]
    assert_allclose(found.cost, [CASES["robot"][0].cost, np.nan, 0], rtol=1e-7)
    assert "Shooting" in found.reasons[1]


@pytest.mark.parametrize(
    ("limit", "message"),
    [({"max_iterations": 2}, "used up its 2 iterations"), ({"max_horizon": 2}, "more than 2 per")],
)
def test_limits_are_kept(limit, message):
    with pytest.raises(oh.ConvergenceError, match=message):
        shoot(bundled("robot"), TURNED, **limit)


def test_input_bounds_are_refused():
    problem = bundled("robot").replace(input_bounds=(-1, 1))
    with pytest.raises(oh.InputError, match=r"no input bounds.*multiple-shooting"):
        shoot(problem, TURNED)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([0, 0], 3), oh.InputError, "x_end has shape"),
        (([0, 0, 0], 0), oh.InputError, "periods must be"),
        (([0, 0, 0], 3, [0, np.nan, 0]), oh.InputError, r"p_end\[1\] is nan"),
        (([0, 0, 0], 10**9), oh.LimitError, "past the limit"),
        (([1, 1, 1], 5000), oh.ConvergenceError, r"After \d+ of 5000 periods"),
    ],
)
def test_backward_stepping_explains_what_it_cannot_do(arguments, error, message):
    with pytest.raises(error, match=message):
        bundled("robot").step_backward(*arguments)
