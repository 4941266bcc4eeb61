"""State bounds, constraints, rates and delay on a linear plant, whose optima SciPy can find."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optihold as oh

x, v, u, drag, rest = sp.symbols("x v u drag rest")
CART = oh.Plant(
    [x, v], [u], [v, u - drag * v], parameters={drag: 0, rest: 0}, equilibrium=([rest, 0], [0])
)
H, STEPS, PERIODS = 0.25, 2, 60
BASE = oh.Problem(CART, Q=1, R=0.5, h=H, steps=STEPS)
SLOW = (None, None), (None, 0.5)  # v <= 0.5
NEWTON = "multiple-shooting"


def run(x0, inputs, delay=0.0, previous=()):
    """The exact states at the samples, with each input acting `delay` late."""
    whole, lag = divmod(round(delay / H, 9), 1)
    queue = np.concatenate([np.zeros(int(whole) + 1), previous, inputs])
    queue, states = queue[-len(inputs) - int(whole) - 1 :], [np.array(x0, dtype=float)]
    for before, now in itertools.pairwise(queue[: len(inputs) + 1]):
        position, speed = states[-1]
        for time, force in ((lag * H, before), (H - lag * H, now)):
            position, speed = position + time * speed + time**2 / 2 * force, speed + time * force
        states.append(np.array([position, speed]))
    return np.array(states)


def least_cost(x0, *, R=0.5, W=0, top=None, bound=None, rate=None, delay=0.0, previous=()):
    """By dense least squares in the inputs, with the inequalities' duals from NNLS."""
    count = 2 * PERIODS
    last = previous[-1] if len(previous) else 0

    def affine(function):
        offset = function(np.zeros(count))
        return np.array([function(row) - offset for row in np.eye(count)]).T, offset

    def residuals(inputs):
        states, changes = run(x0, inputs, delay, previous), np.diff(inputs, prepend=last)
        return np.sqrt(H) * np.concatenate([states.ravel(), R**0.5 * inputs, W**0.5 * changes])

    def sides(inputs):
        changes = np.diff(inputs, prepend=last)
        found = [[-1.0]] if top is None else [run(x0, inputs, delay, previous)[1:, 1] - top]
        found += [] if bound is None else [inputs - bound, -inputs - bound]
        return np.concatenate(found + ([] if rate is None else [changes - rate, -changes - rate]))

    (A, a), (G, g) = affine(residuals), affine(sides)
    Q, triangle = scipy.linalg.qr(A, mode="economic")
    free = scipy.linalg.solve_triangular(triangle, -Q.T @ a)
    # The least-distance problem of Lawson and Hanson.
    E = np.vstack([-scipy.linalg.solve_triangular(triangle, G.T, trans="T"), G @ free + g])
    target = np.append(np.zeros(count), 1)
    left = E @ scipy.optimize.nnls(E, target, maxiter=10**5)[0] - target
    inputs = free + scipy.linalg.solve_triangular(triangle, -left[:-1] / left[-1])
    return np.sum(residuals(inputs) ** 2), inputs


@settings(max_examples=8)
@given(st.floats(-4, -0.5), st.floats(-0.4, 0.4), st.floats(0.45, 1), st.floats(0.3, 2))
def test_state_and_input_bounds_give_the_optimum_of_the_quadratic_programme(x0, v0, top, bound):
    problem = BASE.replace(state_bounds=(None, [None, top]), input_bounds=(-bound, bound))
    best, (cost, inputs) = problem.solve([x0, v0]), least_cost([x0, v0], top=top, bound=bound)
    assert best.cost == pytest.approx(cost, rel=1e-7)
    assert_allclose(best.u[:10, 0], inputs[:10], atol=2e-4)
    assert best.least_margin > -1e-8


@pytest.mark.parametrize(
    ("R", "W", "rate", "delay", "previous"),
    [
        (0, 2, None, 0, [0.3]),
        (0.5, 0, 0.1, 0, [0.2]),
        (0.5, 1, 0.2, 0.5, [0.3, -0.2]),
        (0, 1, 0.2, 0.6, [0.1, 0.3, 0.2]),
        (0.5, 0, None, 0.1, [0.4]),
        (0.5, 0, None, 0.75, [0.4, 0, -0.2]),
    ],
)
def test_rates_and_delays_give_that_optimum_too(R, W, rate, delay, previous):
    problem = BASE.replace(
        R=R,
        rate_weight=W or None,
        rate_bounds=rate and (-rate, rate),
        delay=delay,
        state_bounds=SLOW,
        constraints_at="samples",
    )
    start, how = np.array([-3, 0.1]), {"R": R, "W": W, "delay": delay, "previous": previous}
    best, (cost, inputs) = (
        problem.solve(start, previous),
        least_cost(start, top=0.5, rate=rate, **how),
    )
    assert best.cost == pytest.approx(cost, rel=1e-7)
    assert_allclose(best.u[:10, 0], inputs[:10], atol=2e-4)
    assert_allclose(best.x, run(start, best.u[:, 0], delay, previous), atol=1e-6)
    assert "v <= 0.5" in best.active
    batch = problem.solve_many([start], previous)
    assert batch.cost[0] == pytest.approx(best.cost, rel=1e-12)
    assert_allclose(batch.u0[0], best.u[0], rtol=1e-9)

    moved = [problem.solve(start + sign * np.array([1e-3, 0]), previous) for sign in (1, -1)]
    assert best.p[0, 0] == pytest.approx((moved[0].cost - moved[1].cost) / 2e-3, rel=1e-4)
    slope = (moved[0].u[0, 0] - moved[1].u[0, 0]) / 2e-3
    assert best.gain[0, 0, 0] == pytest.approx(slope, abs=1e-4)
    history = np.concatenate([previous, best.u[:5, 0]])
    assert problem.solve(best.x[5], history).cost == pytest.approx(best.cost_to_go[5], rel=1e-6)

    small = 1e-2 * np.concatenate([start, previous])
    linear = least_cost(small[:2], **how | {"previous": small[2:]})
    assert small @ problem.lqr.S @ small == pytest.approx(linear[0], rel=1e-8)
    assert -problem.lqr.K[0] @ small == pytest.approx(linear[1][0], rel=1e-7)


def test_multipliers_are_what_more_room_would_save():
    def solve(top):
        return BASE.replace(state_bounds=(None, [None, top])).solve([-3, 0])

    saved = (solve(0.499).cost - solve(0.501).cost) / 0.002
    assert solve(0.5).multipliers["v <= 0.5"].sum() == pytest.approx(saved, rel=1e-3)
    assert solve(5).active == ()


def test_a_bound_between_the_samples_stops_an_overrun_that_the_samples_miss():
    wall = BASE.replace(h=1, steps=16, state_bounds=(None, [0.1, None]))
    at_steps, at_samples = wall.solve([0, 1]), wall.replace(constraints_at="samples").solve([0, 1])
    # Stopping from speed 1 within 0.1 takes a force of 5.
    assert at_steps.u[0, 0] == pytest.approx(-5, rel=0.01)
    assert at_samples.x[:, 0].max() <= 0.1 + 1e-9
    assert at_samples.least_margin == pytest.approx(0.1 + 0.5 / at_samples.u[0, 0], abs=1e-3)
    assert at_samples.least_margin < -0.1 < -1e-3 < at_steps.least_margin


@pytest.mark.parametrize("wall", [0, 1000])
def test_a_target_on_a_limit_is_reached_without_passing_it(wall):
    free = BASE.replace(Q=[1, 0], parameters={rest: wall})
    problem = free.replace(state_bounds=(None, [wall, None]))
    assert free.solve([wall - 1, 0]).x[:, 0].max() > wall + 0.01
    state, spent, first = np.array([wall - 1.0, 0]), 0, problem.solve([wall - 1, 0])
    for _ in range(60):
        best = problem.solve(state)
        assert best.x[:, 0].max() <= wall + 1e-8
        spent += H * ((state[0] - wall) ** 2 + 0.5 * best.u[0, 0] ** 2)
        state = run(state, best.u[0])[1]
    assert spent == pytest.approx(first.cost, rel=1e-6)
    assert_allclose(state, [wall, 0], atol=1e-5)


def test_a_delayed_loop_onto_a_limit_is_not_refused_for_the_integrators_error():
    posed = {"state_bounds": (None, [0, None]), "input_bounds": (-1, 1), "delay": 0.4 * H}
    problem = BASE.replace(Q=[1, 0], steps=None, parameters={drag: 0.7}, **posed)
    loop = problem.simulate(lambda x, previous: problem.solve(x, previous).u[0], [-1, 0])
    assert loop.cost == pytest.approx(problem.solve([-1, 0]).cost, rel=1e-5)


def test_a_plant_that_can_only_coast_home_is_followed_for_thousands_of_periods():
    cooling = oh.Plant([x, v], [u], [v - x, u - v / 20])
    problem = oh.Problem(cooling, Q=[1, 0], R=1e-2, h=0.05, input_bounds=(0, 1))
    best, A = (
        problem.solve([1, 1], method=NEWTON),
        scipy.linalg.expm([[-0.05, 0.05], [0, -1 / 400]]),
    )
    coasting = scipy.linalg.solve_discrete_lyapunov(A.T, np.diag([0.05, 0]))
    assert best.cost == pytest.approx(coasting.sum(), rel=1e-6)
    assert len(best.u) > 2000


def test_a_slow_state_that_comes_to_rest_on_its_bound_is_not_waited_for():
    winding = oh.Plant([x, v], [u], [u, (u**2 - v) / 3000])
    free = oh.Problem(winding, Q=[1, 1e-3], R=1, h=0.05)
    best = free.replace(state_bounds=([None, 0], None)).solve([1, 20])
    assert best.cost == pytest.approx(free.solve([1, 20]).cost, rel=1e-6)
    assert len(best.u) < 1000


def buck(**limits):
    """A converter from 48 V to 12 V at 20 kHz: x is its current, and v its voltage."""
    rates = [(48 * u - v) / 100e-6, (x - v / 4) / 220e-6]
    plant = oh.Plant([x, v], [u], rates, equilibrium=([3, 12], [0.25]))
    return oh.Problem(plant, Q=[0.01, 1], R=1, h=50e-6, input_bounds=(0, 1), delay=25e-6, **limits)


def test_a_tight_rate_bound_gives_a_long_ramp():
    problem = buck(state_bounds=([0, None], [8, 12.5]), rate_bounds=(-1e-3, 1e-3))
    best = problem.solve([0, 0], [0], method=NEWTON)
    assert best.cost == pytest.approx(0.6082746869, rel=1e-7)  # By IPOPT, on 400 periods.


def test_a_soft_limit_may_cost_ten_million_times_the_rest():
    problem = buck(constraints=[oh.Soft(x <= 8, 1e9)])
    first = problem.solve([12, 0], [0], method=NEWTON)
    second = problem.solve(first.x[1], first.u[0], method=NEWTON)
    assert second.cost == pytest.approx(first.cost_to_go[1], rel=1e-6)


def test_an_input_that_is_off_at_rest_is_never_negative():
    problem = BASE.replace(parameters={drag: 1}, input_bounds=(0, 1))
    best = problem.solve([-2, 0])
    assert best.u.min() >= 0
    assert H * best.u.sum() == pytest.approx(2, rel=1e-4)  # Drag takes back each unit of impulse.
    assert best.cost > BASE.replace(parameters={drag: 1}, input_bounds=(-1, 1)).solve([-2, 0]).cost


def test_a_soft_limit_is_paid_for_and_becomes_hard_above_its_multiplier():
    def soft(weight):
        limit = oh.Soft(v <= 0.5, weight)
        return BASE.replace(constraints=[limit], constraints_at="samples").solve([-3, 0])

    hard = BASE.replace(state_bounds=SLOW, constraints_at="samples").solve([-3, 0])
    exact = hard.multipliers["v <= 0.5"].max() / H
    assert soft(1.05 * exact).cost == pytest.approx(hard.cost, rel=1e-7)
    cheap = soft(1)
    states = run([-3, 0], cheap.u[:, 0])
    paid = H * (np.sum(states[:-1] ** 2) + 0.5 * np.sum(cheap.u**2))
    paid += H * np.maximum(states[1:, 1] - 0.5, 0).sum() + states[-1] @ BASE.lqr.S @ states[-1]
    assert cheap.cost == pytest.approx(paid, rel=1e-7)
    assert BASE.solve([-3, 0]).cost < cheap.cost < hard.cost
    assert cheap.least_margin == pytest.approx(0.5 - states[:, 1].max(), abs=1e-7)


def test_a_soft_limit_that_is_broken_during_a_delay_has_its_price_as_multiplier():
    problem = BASE.replace(constraints=[oh.Soft(v <= 0.5, 3)], delay=2 * H)
    assert_allclose(problem.solve([0, 1]).multipliers["v <= 0.5"][:2], 3 * H)


@pytest.mark.parametrize("method", ["auto", NEWTON])
@pytest.mark.parametrize("speed", [1.0001, 1.01, 2, 30])
def test_a_start_that_cannot_stop_in_time_is_refused_with_the_limit_and_the_time(speed, method):
    problem = BASE.replace(state_bounds=(None, [0.5, None]), input_bounds=(-1, 1))
    with pytest.raises(oh.InfeasibleError, match=r"No feasible .* found.* x <= 0.5") as refusal:
        problem.solve([0, speed], method=method)
    crossing = speed - np.sqrt(speed**2 - 1)
    assert f"t = {np.ceil(crossing / H * STEPS) * H / STEPS:g} " in str(refusal.value)
    solved = problem.solve([0, 0.9999], method=method)
    assert refusal.value.work < 100 * solved.work
    batch = problem.solve_many([[0, 0.9999], [0, speed]], method=method)
    assert batch.converged.tolist() == [True, False]
    assert batch.reasons[1] == str(refusal.value)


def test_a_limit_that_is_broken_before_the_next_input_acts_is_known_to_be_infeasible():
    problem = BASE.replace(state_bounds=SLOW, delay=2 * H)
    with pytest.raises(oh.InfeasibleError, match=r"exists: v <= 0.5 .* t = 0.375"):
        problem.solve([0, 0.2], [1, 1])


def test_a_limit_on_states_is_not_imposed_at_time_zero():
    best = BASE.replace(state_bounds=SLOW).solve([-3, 2])
    assert best.u[0, 0] == pytest.approx(-1.5 / (H / STEPS), rel=1e-6)


def test_changing_a_limit_needs_no_new_build():
    def module(level, top):
        posed = {"constraints": [x + v <= level], "state_bounds": (None, [None, top])}
        return BASE.replace(**posed).kernels.module

    assert module(1, 2) is module(1.5, 3)


def test_a_problem_with_everything_survives_a_pickle():
    problem = BASE.replace(constraints=[oh.Soft(v <= 0.5, 3)], rate_weight=1, delay=0.3)
    best, again = problem.solve([-3, 0]), pickle.loads(pickle.dumps(problem)).solve([-3, 0])
    assert again.cost == best.cost
    assert pickle.loads(pickle.dumps(best)).margins == again.margins


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_bounds": ([1, None], [-1, None])}, "crossed"),
        ({"state_bounds": ([1, None], None)}, "equilibrium breaks x >= 1 by 1"),
        ({"rate_bounds": (0.1, 1)}, "Allow a change of zero"),
        ({"constraints": [x**2 >= 1]}, "equilibrium breaks"),
        ({"constraints": [oh.Soft(x >= 1, 2)]}, "infinitely much"),
        ({"constraints": [sp.Eq(x, v)]}, "not an inequality"),
        ({"constraints": [x == v]}, "no variable"),
        ({"constraints": [drag <= 1]}, "no state or input|no variable"),
        ({"constraints": [sp.Symbol("y") <= x]}, "y"),
        ({"constraints": "x <= 1"}, "not text"),
        ({"constraints_at": "always"}, "steps"),
        ({"delay": -0.1}, "delay"),
        ({"delay": 1e9}, "MAX_DELAY_PERIODS"),
        ({"rate_weight": -1}, "rate_weight"),
        ({"R": 0, "rate_bounds": (-1, 1)}, "R"),
    ],
)
def test_limits_that_make_no_sense_are_named(changes, message):
    with pytest.raises(oh.InputError, match=message):
        BASE.replace(**changes)


def test_a_strict_inequality_is_read_with_equality_allowed():
    with pytest.warns(oh.OptiholdWarning, match="strict"):
        problem = BASE.replace(constraints=[v < 0.5])
    expected = BASE.replace(state_bounds=SLOW).solve([-3, 0]).cost
    assert problem.solve([-3, 0]).cost == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "changes", [{"state_bounds": SLOW}, {"rate_bounds": (-1, 1)}, {"delay": H}]
)
def test_polynomials_and_shooting_refuse_what_they_cannot_honour(changes):
    with pytest.raises(oh.InputError, match="Only a network"):
        BASE.replace(**changes).design(oh.Box([-1, -1], [1, 1]), family="polynomial")
    with pytest.raises(oh.InputError, match="shooting"):
        BASE.replace(**changes).solve([1, 0], method="shooting")
