"""Posing a problem: the Riccati equations, and what is refused."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import optihold as oh
from optihold import plants

x, y, u = sp.symbols("x y u")
ENTRIES = sp.Matrix(2, 3, sp.symbols("f:6"))
LINEAR = oh.Plant([x, y], [u], ENTRIES @ sp.Matrix([x, y, u]), parameters=dict.fromkeys(ENTRIES, 0))
OSCILLATOR = [[0, 1, 0], [-1, 0, 1]]
DOUBLE_INTEGRATOR = [[0, 1, 0], [0, 0, 1]]


def linear(F, **changes):
    """The problem of d(x, y)/dt = F (x, y, u)."""
    parameters = dict(zip(ENTRIES, np.ravel(F), strict=True))
    return oh.Problem(LINEAR, **{"Q": 1, "R": 1, "h": 0.1, "parameters": parameters} | changes)


def in_units(F, unit):
    """The same plant with y measured in another unit."""
    return np.array(F) * [[1], [unit]] / [1, unit, 1]


@given(st.integers(0, 2**32), st.booleans())
def test_both_riccati_equations_agree_with_exact_sampling(seed, intersample):
    random, h = np.random.default_rng(seed), 0.4
    F, root = np.vstack([random.normal(size=(2, 3)), np.zeros(3)]), random.normal(size=(4, 3))
    W = root.T @ root

    def integrand(t):
        return scipy.linalg.expm(F * t).T @ W @ scipy.linalg.expm(F * t)

    total = scipy.integrate.quad_vec(integrand, 0, h)[0] if intersample else h * W
    A, B = np.hsplit(scipy.linalg.expm(F * h)[:2], [2])
    S = scipy.linalg.solve_discrete_are(A, B, total[:2, :2], total[2:, 2:], s=total[:2, 2:])
    K = np.linalg.solve(total[2:, 2:] + B.T @ S @ B, total[2:, :2] + B.T @ S @ A)
    weights = {"Q": W[:2, :2], "R": W[2:, 2:], "N": W[:2, 2:]}
    for steps, tolerance in ((400, 1e-8), (None, 1e-6)):
        lqr = linear(F[:2], h=h, steps=steps, intersample=intersample, **weights).lqr
        np.testing.assert_allclose(lqr.S, S, atol=tolerance * np.abs(S).max())
        np.testing.assert_allclose(lqr.K, K, atol=10 * tolerance * np.abs(K).max())


def test_weights_as_a_scalar_a_diagonal_or_a_matrix():
    expected = linear(OSCILLATOR, Q=2 * np.eye(2), R=[[3]]).lqr.S
    for Q, R in ((2, 3), ([2, 2], [3]), (2 * sp.eye(2), sp.Integer(3))):
        assert np.array_equal(linear(OSCILLATOR, Q=Q, R=R).lqr.S, expected)


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.parametrize(
    ("F", "changes", "message"),
    [
        (OSCILLATOR, {"h": np.pi}, r"not stabilisable.*eigenvalue -1 \(in y\).*Change h"),
        (OSCILLATOR, {"h": np.pi, "steps": 10, "intersample": True}, "not stabilisable"),
        (OSCILLATOR, {"h": 2 * np.pi}, "not stabilisable.*eigenvalue 1 "),
        (OSCILLATOR, {"h": 3.14159, "steps": 10}, r"needs steps=\d+"),
        ([[1, 0, 0], [1, -1, 1]], {}, r"not stabilisable.*1.10517 \(in x\).*Add an input"),
        ([[1, 0, 1], [0, 1, 1]], {}, r"not stabilisable.*\(in x, y\)"),
        (DOUBLE_INTEGRATOR, {"Q": [0, 1]}, r"not detectable.*eigenvalue 1 \(in x\).*weight in Q"),
        (DOUBLE_INTEGRATOR, {"Q": [0, 1], "intersample": True}, "not detectable"),
        ([[1, 1, 0], [0, -1, 1]], {"Q": [0, 1]}, "not detectable.*1.10517"),
        (DOUBLE_INTEGRATOR, {"Q": [1e-40, 1]}, "barely stabilisable or barely detectable"),
    ],
)
def test_an_ill_posed_problem_is_refused_in_any_units(F, changes, message, unit):
    Q = np.multiply(changes.get("Q", 1), [1, unit**-2])
    with pytest.raises(oh.ProblemError, match=message):
        linear(in_units(F, unit), **changes | {"Q": Q}).solve([1, 0])


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
@pytest.mark.parametrize(
    ("F", "Q", "h"),
    [
        (OSCILLATOR, [1, 0], 3.1),
        (DOUBLE_INTEGRATOR, [1, 0], 1e-4),
        ([[-1, 0, 0], [1, 1, 1]], [1, 1], 0.1),  # A decaying mode that no input moves.
        ([[-1, 1, 0], [0, 1, 1]], [0, 1], 0.1),  # One that the cost does not see.
        ([[-1, 0, 0], [0, -2, 0]], [1, 1], 0.1),  # An input that does nothing.
    ],
)
def test_a_barely_well_posed_problem_is_solved_in_any_units(F, Q, h, unit):
    A, B = np.hsplit(scipy.linalg.expm(np.vstack([F, np.zeros(3)]) * h)[:2], [2])
    S = scipy.linalg.solve_discrete_are(A, B, h * np.diag(Q), h * np.eye(1))
    problem = linear(in_units(F, unit), Q=np.divide(Q, [1, unit**2]), h=h)
    assert problem.solve([1, unit]).cost == pytest.approx(S.sum(), rel=1e-6)


def test_a_full_quaternion_is_refused_by_name():
    q, w = sp.symbols("q:4"), sp.symbols("w:3")
    rate = sp.Quaternion(*q) * sp.Quaternion(0, *w) / 2
    plant = oh.Plant(q, w, rate.to_Matrix(), equilibrium=([1, 0, 0, 0], [0, 0, 0]))
    with pytest.raises(oh.ProblemError, match=r"not stabilisable.*\(in q0\).*quaternion"):
        oh.Problem(plant, Q=1, R=1, h=0.1).solve([1, 0, 0, 0])


@pytest.mark.parametrize("intersample", [False, True])
def test_a_stiff_plant_is_told_the_steps_that_it_needs(intersample):
    stiff = linear([[-1000, 0, 1], [0, -1, 0]], steps=10, intersample=intersample)
    stiff = stiff.replace(integrator="rk4")
    with pytest.raises(oh.ProblemError, match="too stiff") as caught:
        stiff.solve([1, 0])
    needed = int(re.search(r"needs steps=(\d+)", str(caught.value))[1])
    assert 36 <= needed <= 400
    exact = 1 / 2000 if intersample else 0.1
    assert stiff.replace(steps=needed).solve([1, 0]).cost == pytest.approx(exact, rel=2e-3)
    assert stiff.replace(steps=None).solve([1, 0]).cost == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": 0}, "h must be"),
        ({"h": np.inf}, "h must be"),
        ({"Q": [1, -1]}, "Q is not positive semidefinite"),
        ({"Q": [1e12, -1e-12]}, "Q is not positive semidefinite"),
        ({"Q": [[1, 2], [2, 1]]}, "smallest eigenvalue is -1"),
        ({"Q": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"Q": [1, 1, 1]}, r"Q has shape \(3,\)"),
        ({"Q": [1, np.nan]}, r"Q\[1\] is nan"),
        ({"R": 0}, "R is not positive definite"),
        ({"R": None}, "both Q and R"),
        ({"N": [2, 0]}, "cost can be negative"),
        ({"N": np.eye(2)}, "N has shape"),
        ({"steps": 3, "intersample": True}, "odd"),
        ({"steps": 0}, "steps must be"),
        ({"steps": 10**9}, "past the limit"),
        ({"input_bounds": (1, -1)}, "crossed"),
        ({"input_bounds": (0.5, 1)}, "equilibrium breaks u >= 0.5"),
        ({"input_bounds": ([-1, -1], [1, 1])}, "has shape"),
        ({"input_bounds": (np.nan, 1)}, "is nan"),
        ({"input_bounds": 3}, "a pair"),
        ({"running_cost": x**2 + u**2}, "or running_cost alone"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(oh.InputError, match=message):
        linear(OSCILLATOR, **changes)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (x**2 + u**2 + 1, "is 1 at the equilibrium"),
        ((x - 1) ** 2 + u**2 - 1, "slope -2 in x"),
        (x**2 + u**4, "positive definite in the inputs"),
        (u**2 - x**2, "positive semidefinite"),
        (sp.sqrt(x) + u**2, "not twice differentiable"),
    ],
)
def test_a_running_cost_must_be_least_at_the_equilibrium(cost, message):
    with pytest.raises(oh.ProblemError, match=message):
        linear(OSCILLATOR, Q=None, R=None, running_cost=cost)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": [1, 2, 3]}, "x0 has shape"),
        ({"x0": [1, np.inf]}, r"x0\[1\] is inf"),
        ({"method": "ipopt"}, "Choose from"),
        ({"effort": -1}, "effort must be"),
        ({"tolerance": 0.5}, "tolerance must be"),
        ({"seed": -1}, "seed must be"),
        ({"max_horizon": 10**9}, "past the limit"),
        ({"guess": 3}, "an earlier solution"),
    ],
)
def test_bad_solver_settings_are_named(changes, message):
    with pytest.raises(oh.InputError, match=message):
        linear(OSCILLATOR).solve(**{"x0": [1, 0]} | changes)


def test_a_problem_survives_buffers_that_are_not_aligned():
    sampled, buffers = plants.load("robot").problem.sampled, []
    stored = pickle.dumps(sampled, protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(b"." + bytes(buffer))[1:] for buffer in buffers]
    assert np.array_equal(pickle.loads(stored, buffers=shifted).lqr.S, sampled.lqr.S)


OVERSIZED = """
import resource, time, sympy as sp, optihold as oh
from optihold import plants
robot = plants.load("robot")
robot.problem.solve([0, 0, 1])
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**29,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 20,) * 2)
x, u = sp.symbols("x u")
many, deep = sp.symbols("x:5000"), x
for _ in range(5000):
    deep = sp.sin(deep, evaluate=False)
for attempt in (
    lambda: oh.Plant(many, [u], [u] * 5000),
    lambda: oh.Plant([x], [u], [deep]),
    lambda: robot.problem.kernels.flow([0, 0, 0], [0, 0], h=1, steps=10**9),
    lambda: robot.problem.solve([0, 0, 1], max_horizon=10**9),
    lambda: robot.problem.step_backward([0, 0, 1e-3], 10**9),
    lambda: robot.problem.simulate(lambda x: [0, 0], [0, 0, 1], periods=10**10),
    lambda: robot.problem.design(robot.region, degree=500),
    lambda: robot.problem.design(robot.region, family="rbf", size=10**8),
):
    try:
        attempt()
    except oh.LimitError:
        print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the process's size from /proc")
def test_oversized_requests_are_refused_under_a_memory_and_time_cap():
    done = subprocess.run([sys.executable, "-c", OVERSIZED], capture_output=True, text=True)
    assert done.stdout.split() == ["refused"] * 8, done.stderr


@pytest.mark.parametrize("rate", [1e-5, 1e-7])
def test_a_cascade_of_slow_lags_that_cost_nothing_has_its_lqr(rate):
    y, first, second, e = sp.symbols("y first second e")
    rates = [-x + y + first, -5 * y + 5 * u, e * (10 * second - first), -2 * e * second]
    plant = oh.Plant([x, y, first, second], [u], rates, parameters={e: rate})
    S = oh.Problem(plant, Q=[100, 0, 0, 0], R=1, h=0.1).lqr.S
    # A steady load d costs 100 d² / 101, and d = 10 (exp(-e t) - exp(-2 e t)).
    assert S[3, 3] == pytest.approx(100 / 101 * 100 / (12 * rate), rel=1e-6)
