"""Simulation at fast sampling, in any units, and with loops that never settle."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_discrete_lyapunov

import optihold as oh
from optihold.runtime.simulation import settling, simulation

pytestmark = pytest.mark.filterwarnings("error")

x, v, z, u = sp.symbols("x v z u")
gravity, damping, gain, coupling, rate, cubic = sp.symbols(
    "gravity damping gain coupling rate cubic"
)
origin, ambient, unit, input_unit, pace = sp.symbols("origin ambient unit input_unit pace")
friction, wall, drain, growth = sp.symbols("friction wall drain growth")

# A pendulum in coordinates of any origin and unit, pushed by a mode z of any speed.
PENDULUM = oh.Plant(
    [x, v, z],
    [u],
    [
        pace * unit * v,
        pace * (gravity * sp.sin((x - origin) / unit) - damping * v + gain * u / input_unit)
        + pace * coupling * (z - ambient),
        -pace * (rate * (z - ambient) + cubic * (z - ambient) ** 3),
    ],
    parameters={gravity: 1, damping: 1, gain: 1, coupling: 0, rate: 1, cubic: 0}
    | {origin: 0, ambient: 0, unit: 1, input_unit: 1, pace: 1},
    equilibrium=([origin, 0, ambient], [0]),
)
SLIDER = oh.Plant(
    [x, v],
    [u],
    [v, u - friction * sp.sign(v) - v / 10 - wall * sp.Max(0, x - 1)],
    parameters={friction: 0, wall: 0},
)
TANK = oh.Plant(
    [x],
    [u],
    [u - drain * sp.sqrt(x + 1) + drain + growth * (sp.exp(x) - 1)],
    parameters={drain: 0, growth: 0},
)


def pendulum(h=0.1, **parameters):
    return oh.Problem(PENDULUM, Q=1, R=1, h=h, parameters=parameters)


def lqr(problem, factor=1.0):
    K, x_eq = -factor * problem.lqr.K, problem.sampled.x_eq
    return lambda state: K @ (state - x_eq)


def linear_cost(A, B, K, h, x0):
    """The sample-instant cost of u = -Kx for Q = R = 1, from the matrix exponential."""
    n = len(A)
    flow = expm(h * np.block([[np.array(A), np.array(B)], [np.zeros((1, n + 1))]]))
    loop = flow[:n, :n] - flow[:n, n:] @ K
    return x0 @ solve_discrete_lyapunov(loop.T, h * (np.eye(n) + K.T @ K)) @ x0


def test_a_loop_at_50_khz_settles_with_its_cost_in_a_few_steps_a_period():
    problem = pendulum(2e-5, gravity=0.73575 / 0.0375, damping=0.1 / 0.0375, gain=1 / 0.0375)
    K, calls = -problem.lqr.K, []
    run = problem.simulate(lambda state: calls.append(state[0]) or K @ state, [1, 0, 0])
    assert run.status == "settled"
    assert run.cost == pytest.approx(1.36086587, rel=1e-7)  # From 400,000 plain RK4 steps.
    np.testing.assert_array_equal(calls, run.x[:-1, 0])
    assert run.work < 10 * len(run.u) < 4e6


def test_a_long_run_pickles_without_its_fine_path_and_still_has_it():
    problem = pendulum(1e-4)
    run = problem.simulate(lambda state: 0.5, [1, 0, 2], periods=8000)
    stored = pickle.dumps(run)
    assert len(stored) < 5 * run.x.nbytes
    run.x[:] = 0
    exact = solve_ivp(
        lambda _, y: [y[1], np.sin(y[0]) - y[1] + 0.5, -y[2]],
        (0, 1),
        [1, 0, 2],
        "DOP853",
        run.t_fine,
        rtol=1e-12,
        atol=1e-12,
    )
    for copy in (pickle.loads(stored), dataclasses.replace(run), pickle.loads(pickle.dumps(run))):
        np.testing.assert_allclose(copy.x_fine, exact.y.T, atol=1e-10)


def test_a_replay_of_many_periods_has_the_solutions_cost(monkeypatch):
    monkeypatch.setattr(simulation, "_REPLAY_BATCH", 1000)
    problem = pendulum(2e-3)
    best = problem.solve([1, 0, 1])
    run = problem.replay(best)
    assert len(run.u) == len(best.u) > 1000
    assert run.cost == pytest.approx(best.cost, rel=1e-7)
    np.testing.assert_allclose(run.x, best.x, atol=1e-7)
    assert run.work < 10 * len(run.u)


def test_a_replay_that_is_not_finite_warns_and_keeps_the_periods_before():
    problem = oh.Problem(TANK, Q=1, R=1, h=0.1, parameters={drain: 1})
    best = problem.solve(1.0)
    broken = dataclasses.replace(best, x=np.where(np.arange(len(best.x))[:, None] == 3, -2, best.x))
    with pytest.warns(oh.OptiholdWarning, match=r"diverged at t = 0\.3"):
        run = problem.replay(broken)
    assert (run.cost, len(run.u), len(run.x_fine)) == (math.inf, 3, 49)


@pytest.mark.parametrize("factor", [1, 1.3])
@pytest.mark.parametrize(("speed", "most_work"), [(1e-6, 6e4), (1e4, 2e5)])
def test_a_very_slow_or_fast_mode_gives_the_exact_cost_in_few_periods(speed, most_work, factor):
    problem, x0 = pendulum(gravity=0, coupling=1, rate=speed), np.array([1, 0, 1.0])
    run = problem.simulate(lqr(problem, factor), x0)
    A = [[0, 1, 0], [0, -1, 1], [0, 0, -speed]]
    exact = linear_cost(A, [[0], [1], [0]], factor * problem.lqr.K, 0.1, x0)
    assert run.status == "settled"
    assert run.cost == pytest.approx(exact, rel=1e-6)
    assert run.work < most_work


@pytest.mark.parametrize("warmth", [1, 2.0**-10, 2.0**-20, 2.0**-30, 0])
def test_a_slow_mode_in_kelvin_has_its_cost_and_hides_no_other(warmth):
    problem, d = pendulum(gravity=0, rate=1e-6, ambient=350.0), np.array([1e-4, 0, warmth])
    run = problem.simulate(lqr(problem, 1.3), problem.sampled.x_eq + d)
    A = [[0, 1, 0], [0, -1, 0], [0, 0, -1e-6]]
    exact = linear_cost(A, [[0], [1], [0]], 1.3 * problem.lqr.K, 0.1, d)
    assert run.cost / exact == pytest.approx(1, rel=1e-4)
    assert len(run.u) < 2000


def test_a_slow_mode_does_not_hide_the_cost_of_a_nonlinear_transient():
    slow, plain = pendulum(rate=1e-6), pendulum()
    run = slow.simulate(lqr(slow), [2, 0, 1e-3])
    of_mode = 0.1 * 1e-6 / -math.expm1(-2e-7)
    assert run.cost == pytest.approx(plain.simulate(lqr(plain), [2, 0, 0]).cost + of_mode, rel=1e-6)
    assert len(run.u) < 1000


def test_a_slow_mode_is_not_left_to_a_tail_that_does_not_fit():
    problem = pendulum(rate=1e-6, gravity=0, coupling=1)
    with pytest.warns(oh.OptiholdWarning, match="too slowly.*limit of 100,000 periods.*periods="):
        run = problem.simulate(lambda state: lqr(problem)(state) + 0.1, [1, 0, 1])
    assert run.cost == math.inf
    assert len(run.u) < 5000


def test_patience_is_a_time_whatever_the_period():
    def lasts(h):
        problem = oh.Problem(TANK, Q=1, R=1, h=h)
        with pytest.warns(oh.OptiholdWarning, match="not settled"):
            return problem.simulate(lambda state: 0.1 - state, 1.0).t[-1]

    assert lasts(2e-3) == pytest.approx(lasts(2e-2), rel=0.1)


def test_a_law_that_waits_for_many_periods_is_not_given_up():
    problem, calls = oh.Problem(TANK, Q=1, R=1, h=1e-3), iter(range(10**6))
    run = problem.simulate(lambda state: -state * (next(calls) >= 20_000), 1.0)
    assert run.cost == pytest.approx(20 + 2 / (2 - 1e-3), rel=1e-8)


@pytest.mark.parametrize(
    ("module", "name", "value", "named"),
    [
        (simulation, "_MOST_WORK", 5000, "limit of 5,000 RK4 steps"),
        (settling, "_LONGEST_RUN", settling._Span(0, 300, 300), "300 periods.*limit on its length"),
    ],
)
def test_a_limit_that_ends_a_run_is_named(monkeypatch, module, name, value, named):
    monkeypatch.setattr(module, name, value)
    problem = oh.Problem(TANK, Q=1, R=1, h=0.5)
    with pytest.warns(oh.OptiholdWarning, match=f"{named}.*Pass periods=") as caught:
        assert problem.simulate(lambda state: -(state**3), 1.0).cost == math.inf
    assert caught[0].filename == __file__
    assert len(problem.simulate(lambda state: -(state**3), 1.0, periods=1000).u) == 1000


@pytest.mark.parametrize(("h", "start", "most_work"), [(0.05, 1, 2e7), (0.005, 1e-9, 2e7)])
def test_chatter_is_followed_with_bounded_work_and_a_warning(h, start, most_work):
    problem = oh.Problem(SLIDER, Q=[10, 1], R=0.1, h=h, parameters={friction: 0.5})
    with pytest.warns(oh.OptiholdWarning) as caught:
        run = problem.simulate(lqr(problem), [start, 0])
    assert ["not settled" in str(each.message) for each in caught] == [True, False]
    assert "relative error" in str(caught[1].message)
    assert abs(run.u[-1, 0]) < 0.5
    assert abs(run.x[-1, 1]) < 1e-4
    assert run.work < most_work


@pytest.mark.parametrize("start", [[0.9, 1], [1, 1]])
def test_a_stiff_wall_is_resolved_in_the_very_period_that_meets_it(start):
    problem = oh.Problem(SLIDER, Q=1, R=1, h=1e-3, parameters={wall: 1e9})
    run = problem.simulate(lambda state: 0.0, start, periods=300)
    # The speed falls by a tenth of the way gone, and the bounce takes half a swing.
    speed = start[1] - (1 - start[0]) / 10
    leaves = 10 * math.log(start[1] / speed) + math.pi / math.sqrt(1e9)
    speed *= math.exp(-0.05 * math.pi / math.sqrt(1e9))
    decay = math.exp((leaves - 0.3) / 10)
    np.testing.assert_allclose(run.x[-1], [1 - 10 * speed * (1 - decay), -speed * decay], rtol=1e-7)


def test_a_start_in_the_empty_tank_on_a_bound_agrees_with_scipy():
    problem = oh.Problem(TANK, Q=1, R=1, h=0.1, input_bounds=(-1, 0.3), parameters={drain: 1})
    run = problem.simulate(lqr(problem), -1.0)
    assert run.status == "settled"
    assert run.u[0, 0] == 0.3
    y = [-1.0, 0.0]
    for held, reached in zip(run.u[:, 0], run.x[1:, 0], strict=True):

        def rates(_, y, held=held):
            return [held + 1 - math.sqrt(y[0] + 1), y[0] ** 2 + held**2]

        y = solve_ivp(rates, (0, 0.1), y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        assert reached == pytest.approx(y[0], abs=1e-7)
    assert run.intersample_cost.total == pytest.approx(y[1], rel=2e-6)


@pytest.mark.parametrize("centre", [math.pi, 350.0, 7e6])
def test_no_run_gets_dearer_as_its_start_nears_an_equilibrium_that_is_not_zero(centre):
    problem = pendulum(origin=centre)
    resting = problem.simulate(lqr(problem), [centre + 1, 0, 0], periods=1000)
    assert resting.status == "settled"
    assert resting.work < 15 * 1000
    assert abs(resting.x[-1, 0] - centre) < 100 * np.spacing(centre)
    for power in range(3, 15):
        start = centre + 10.0**-power
        run, size = problem.simulate(lqr(problem), [start, 0, 0]), start - centre
        assert run.status == "settled"
        assert run.work < 4000
        blur = 1e-6 * size + 30 * np.spacing(centre)
        assert math.sqrt(run.cost / problem.lqr.S[0, 0]) == pytest.approx(size, abs=blur)


def test_rounding_inside_the_equations_does_not_raise_the_step_count():
    problem = oh.Problem(TANK, Q=1, R=1, h=0.1, parameters={growth: 1})
    for power in range(6, 17):
        run = problem.simulate(lqr(problem), 10.0**-power)
        assert run.status == "settled"
        assert run.work < 1500
        size = math.sqrt(run.cost / problem.lqr.S[0, 0])
        assert size == pytest.approx(10.0**-power, rel=1e-6, abs=1e-15)


def test_a_cost_that_rounds_to_nothing_near_the_equilibrium_is_still_counted():
    problem = oh.Problem(TANK, running_cost=2 - 2 * sp.cos(x) + u**2, h=0.1, intersample=True)
    for start in 10.0 ** np.arange(-14, -3):
        run = problem.simulate(lambda state: -state, start)
        exact = (2 * 0.1 - 0.1**2 + 0.1**3 / 3) / (1 - 0.9**2)
        assert run.cost / start**2 == pytest.approx(exact, rel=1e-6)


def test_a_start_that_rounding_keeps_from_moving_has_the_linear_cost():
    problem = pendulum(1e-4, origin=350.0)
    run = problem.simulate(lqr(problem), [350 + 2.0**-36, 0, 0])
    assert run.cost / 2.0**-72 == pytest.approx(problem.lqr.S[0, 0], rel=1e-3)


def test_a_law_that_keeps_spending_on_its_input_has_not_settled():
    problem = pendulum(gain=1e-8, gravity=-1)
    with pytest.warns(oh.OptiholdWarning, match="not settled"):
        assert problem.simulate(lambda state: 1e5, [1e-3, 0, 0]).cost == math.inf


@settings(max_examples=8)
@given(
    shift=st.sampled_from([0, 273.15, -1e4]),
    powers=st.tuples(*[st.integers(-6, 6)] * 3, st.integers(-20, 20)),
)
def test_a_change_of_units_changes_a_run_only_by_that_change(shift, powers):
    length, force, speed, worth = (10.0**power for power in powers)
    plain = pendulum(coupling=1)
    scaled = oh.Problem(
        PENDULUM,
        Q=worth * speed * np.array([length**-2, 1, 1]),
        R=worth * speed / force**2,
        h=0.1 / speed,
        parameters={coupling: 1, origin: shift * length, unit: length}
        | {input_unit: force, pace: speed},
    )
    expected = plain.simulate(lqr(plain, 1.2), [2, 0, 1])
    run = scaled.simulate(lqr(scaled, 1.2), [(shift + 2) * length, 0, 1])
    np.testing.assert_allclose(run.x[:, 0] / length - shift, expected.x[:, 0], atol=1e-7)
    for name in ("sample_cost", "intersample_cost"):
        np.testing.assert_allclose(np.divide(getattr(run, name), worth), getattr(expected, name))
    assert run.work == pytest.approx(expected.work, rel=0.2)


@pytest.mark.parametrize("worth", [1e-30, 1, 1e30])
def test_leaving_an_unstable_equilibrium_from_rounding_level_is_not_divergence(worth):
    problem = oh.Problem(PENDULUM, Q=worth, R=worth, h=0.5)
    run = problem.simulate(lambda state: 0.0, [1e-14, 0, 0], periods=300)
    assert run.status == "unsettled"
    assert run.x[-1, 0] == pytest.approx(math.pi)
