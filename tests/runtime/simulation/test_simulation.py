import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import optihold as oh
from optihold import plants
from optihold.runtime.laws.law import lqr_law

x, u, a, b = sp.symbols("x u a b")
SCALAR = oh.Plant([x], [u], [a * x + b * x**2 + u], parameters={a: 0.0, b: 0.0})


def scalar(parameters=None, **options):
    return oh.Problem(SCALAR, **{"Q": 1, "R": 1, "h": 0.5} | options, parameters=parameters)


def lqr(problem):
    x_eq, u_eq = problem.plant.equilibrium
    return lambda state: u_eq - problem.lqr.K @ (state - x_eq)


def with_scipy(problem, law, x0, periods):
    """Fine states, and [total, state part] of the sample-instant and intersample costs."""
    plant, h = problem.plant, problem.h
    x_eq, u_eq = plant.equilibrium
    equations = [f.subs(dict(plant.parameters)) for f in plant.dynamics]
    f = sp.lambdify([plant.states, plant.inputs], equations)

    def running(state, held):
        d, e = state - x_eq, held - u_eq
        return d @ problem.Q @ d + np.array([e @ problem.R @ e + 2 * d @ problem.N @ e, 0])

    def rate(t, y, held):
        return [*f(y[:-2], held), *running(y[:-2], held)]

    path, sample, between = [np.array(x0, float)], np.zeros(2), np.zeros(2)
    for _ in range(periods):
        held = np.clip(law(path[-1]), *(problem.input_bounds or (-np.inf, np.inf)))
        sample += h * running(path[-1], held)
        times, y0 = np.linspace(0, h, 17)[1:], [*path[-1], 0, 0]
        y = solve_ivp(rate, (0, h), y0, "DOP853", times, args=(held,), rtol=1e-12, atol=1e-13).y.T
        path.extend(y[:, :-2])
        between += y[-1, -2:]
    return np.array(path), sample, between


@pytest.mark.parametrize(
    ("name", "x0", "changes"),
    [
        ("robot", [0, 0, np.pi], {"steps": 1}),
        ("robot", [1, -1, 2], {"N": np.full((3, 2), 0.2), "intersample": True}),
        ("reactor_bounded", [0.9, 330, 0.62], {}),
    ],
)
def test_a_run_agrees_with_scipy_whatever_the_problems_step_count(name, x0, changes):
    problem = plants.load(name).problem.replace(**changes)
    run = problem.simulate(lqr(problem), x0)
    path, sample, between = with_scipy(problem, lqr(problem), x0, 2 * len(run.u))
    assert run.status == "settled"
    np.testing.assert_allclose(run.x_fine, path[: len(run.x_fine)], rtol=1e-7, atol=1e-7)
    np.testing.assert_array_equal(run.x, run.x_fine[::16])
    np.testing.assert_allclose(run.t, run.t_fine[::16])
    np.testing.assert_allclose(run.sample_cost[:2], sample, rtol=2e-8)
    np.testing.assert_allclose(run.intersample_cost[:2], between, rtol=2e-8)
    assert run.cost == pytest.approx((between if problem.intersample else sample)[0], rel=2e-8)


@settings(max_examples=25)
@given(gain=st.floats(0.05, 3.9), size=st.integers(-9, 9))
def test_the_infinite_horizon_cost_is_right_for_gains_that_are_not_lqrs(gain, size):
    x0, h = 10.0**size, 0.5
    run = scalar().simulate(lambda state: -gain * state, x0)
    squares = x0**2 / (1 - (1 - gain * h) ** 2)
    assert run.sample_cost.total == pytest.approx(h * (1 + gain**2) * squares, rel=1e-7, abs=0)
    state_part = (h - gain * h**2 + gain**2 * h**3 / 3) * squares
    assert run.intersample_cost.state == pytest.approx(state_part, rel=1e-6, abs=0)


def test_the_tail_completes_the_cost_of_a_slow_loop():
    problem = scalar(Q=1e-4)
    run = problem.simulate(lqr(problem), 1.0)
    assert abs(run.x[-1, 0]) > 5e-4
    assert run.cost == pytest.approx(problem.lqr.S[0, 0], rel=1e-10)


def test_a_run_of_set_length_costs_only_its_periods():
    run = scalar().simulate(lambda state: 0, 3.0, periods=4)
    assert (run.status, len(run.u), run.sample_cost) == ("unsettled", 4, (18, 18, 0))


def test_a_start_at_the_equilibrium_is_settled():
    problem = plants.load("reactor").problem
    run = problem.simulate(lqr(problem), problem.plant.equilibrium[0])
    assert run.status == "settled"
    assert abs(run.cost) < 1e-15


@pytest.mark.parametrize("law", [lambda s: 0.01 - s, lambda s: -4 * s, lambda s: 0 * s])
def test_an_offset_or_a_cycle_has_no_finite_cost(law):
    with pytest.warns(oh.OptiholdWarning, match="not settled.*limit.*periods="):
        run = scalar().simulate(law, 1.0)
    assert (run.status, run.cost) == ("unsettled", math.inf)


@pytest.mark.parametrize(
    ("parameters", "law", "periods", "seen"),
    [
        ({b: 1}, lambda s: 0, 2, "not stay finite"),  # x = 1 / (0.8 - t) escapes in period two.
        ({a: 1}, lambda s: 0, None, "has grown"),
        ({}, lambda s: math.nan, 5, "input is not finite"),
        ({}, lambda s: math.exp(1000), 5, "law overflowed"),
    ],
)
def test_divergence_is_reported_with_an_infinite_cost(parameters, law, periods, seen):
    with pytest.warns(oh.OptiholdWarning, match=seen):
        run = scalar(parameters).simulate(law, 1.25, periods=periods)
    assert run.status == "diverged"
    assert run.sample_cost == run.intersample_cost == (math.inf,) * 3
    assert np.isfinite(run.x_fine).all()


def test_a_stiff_stretch_is_not_taken_for_divergence():
    run = scalar({b: -1}, steps=2).simulate(lambda s: 0, 2000.0, periods=2)
    np.testing.assert_allclose(run.x_fine[:, 0], 1 / (1 / 2000 + run.t_fine), rtol=1e-5)


def test_inputs_are_limited_to_the_bounds():
    run = scalar(input_bounds=(-0.2, 1)).simulate(lambda s: -np.inf, 5.0, periods=3)
    np.testing.assert_allclose(run.x[:, 0], [5, 4.9, 4.8, 4.7])
    assert (run.u == -0.2).all()


def test_noise_is_seeded_and_reaches_only_the_measurement():
    problem, seen = plants.load("robot").problem, []

    def law(state):
        seen.append(state.copy())
        return lqr(problem)(state)

    noise = [0.02, 0.0, 0.1]
    run = problem.simulate(law, [0, 0, 1], periods=600, noise=noise, seed=3)
    np.testing.assert_allclose(np.std(seen - run.x[:-1], axis=0), noise, rtol=0.1)
    held = iter(run.u)
    path, sample, _ = with_scipy(problem, lambda _: next(held), [0, 0, 1], 10)
    np.testing.assert_allclose(run.x_fine[: len(path)], path, atol=1e-7)
    same, other = (
        problem.simulate(law, [0, 0, 1], periods=10, noise=noise, seed=s) for s in (3, 4)
    )
    np.testing.assert_array_equal(same.x, run.x[:11])
    assert same.cost == pytest.approx(sample[0], rel=1e-7)
    assert not np.allclose(other.x, same.x)


def test_a_noisy_run_ends_by_itself():
    problem = plants.load("robot").problem
    run = problem.simulate(lqr(problem), [0, 0, np.pi], noise=0.02)
    assert run.status == "settled"
    assert 20 <= len(run.u) < 60


def test_an_angle_is_measured_and_costed_by_its_wrapped_deviation():
    problem = oh.Problem(oh.Plant([x], [u], [u], periodic=[x]), Q=1, R=1, h=0.5)
    near, far = (problem.simulate(lqr(problem), start) for start in (-1, 6 * np.pi - 1))
    assert far.cost == pytest.approx(problem.lqr.S[0, 0], rel=1e-9)
    np.testing.assert_allclose(far.x_fine, near.x_fine + 6 * np.pi, atol=1e-12)


@pytest.mark.parametrize(
    ("intersample", "state", "total"), [(False, 5.86, 13.93), (True, 5.52, 13.90)]
)
def test_a_replay_gives_the_published_costs(intersample, state, total):
    problem = plants.load("robot").problem.replace(intersample=intersample)
    best = problem.solve([0, 0, np.pi])
    run = problem.replay(best)
    assert run.intersample_cost[:2] == pytest.approx((total, state), abs=0.005)
    assert run.cost == pytest.approx(best.cost, rel=1e-4)


def test_a_replay_of_an_unstable_plant_stays_on_the_solution():
    problem = scalar({a: 8}, steps=12, Q=1e-3)
    best = problem.solve(1.0)
    np.testing.assert_allclose(problem.replay(best).x, best.x, atol=0.02)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"law": 3}, "callable"),
        ({"law": lambda s: [1, 2]}, "period 0 has shape"),
        ({"law": lambda s: 1j}, "real numbers"),
        ({"x0": [1, 2]}, "x0"),
        ({"noise": -1}, "negative"),
        ({"noise": [1, 2]}, "noise"),
        ({"periods": 0}, "periods"),
        ({"periods": 10**9}, "limit"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(changes, cause):
    with pytest.raises(oh.InputError, match=cause):
        scalar().simulate(**{"law": lambda s: -s, "x0": 1.0} | changes)


def test_a_law_or_solution_for_another_period_is_refused():
    with pytest.raises(oh.InputError, match=r"designed for h = 0\.1"):
        scalar().simulate(lqr_law(scalar(h=0.1).sampled), 1.0)
    with pytest.raises(oh.InputError, match="another problem"):
        scalar().replay(scalar(h=0.1).solve(1.0))
