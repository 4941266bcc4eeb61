"""Runs whose slow modes meet something on their way that the equilibrium does not show."""

import math

import numpy as np
import pytest
import sympy as sp
from arm_loop import plain
from scipy.integrate import quad

import optihold as oh
from optihold.runtime.simulation import settling

pytestmark = pytest.mark.filterwarnings("error")

x, a, b, u = sp.symbols("x a b u")
slow, feed, load, push, tip, cubic, centre = sp.symbols("slow feed load push tip cubic centre")
BAND = sp.exp(-(((a - centre - 0.5) / 0.02) ** 2))

# Two slow states, of which a loads the quick x: steadily, or within a narrow band.
PLANT = oh.Plant(
    [x, a, b],
    [u],
    [
        (tip * BAND - 1) * x + u + load * (a - centre) + push * (a - centre) ** 2 * BAND,
        slow * (feed * b - (a - centre) - cubic * (a - centre) ** 3),
        -2 * slow * b,
    ],
    parameters={slow: 1e-6, feed: 0, load: 0, push: 0, tip: 0, cubic: 0, centre: 0},
    equilibrium=([0, centre, 0], [0]),
)


def posed(Q=1, input_bounds=None, **parameters):
    return oh.Problem(PLANT, Q=Q, R=1, h=0.1, input_bounds=input_bounds, parameters=parameters)


def damper(state):
    return -state[0]


def test_a_slow_load_that_saturates_the_input_later_has_its_cost():
    problem = posed([100, 0.01, 0.01], (-1, 1), feed=10, load=1)
    run = problem.simulate(lambda state: -state[1], [0, 0, 1])

    def running(t):
        pull = 10 * (math.exp(-t) - math.exp(-2 * t))
        held = min(pull, 1)
        return 100 * (pull - held) ** 2 + held**2 + 0.01 * (pull**2 + math.exp(-4 * t))

    kinks = -np.log(np.roots([10, -10, 1]))
    assert run.status == "settled"
    assert run.cost == pytest.approx(1e6 * quad(running, 0, 40, points=kinks)[0], rel=1e-5)
    assert len(run.u) < 1000


@pytest.mark.parametrize(("weight", "periods"), [(1, None), (0, None), (0, 400)])
def test_a_band_on_the_way_is_paid_for_even_by_a_state_that_costs_nothing(weight, periods):
    run = posed([1, weight, 1], push=3).simulate(damper, [1, 1, 0], periods=periods)
    # In the band x rests at half the push, and the input costs as much again.
    band = quad(lambda s: 4.5 * s**3 * math.exp(-2 * ((s - 0.5) / 0.02) ** 2), 0.3, 0.7)[0]
    transient = 0.2 / (1 - (2 * math.exp(-0.1) - 1) ** 2)
    assert run.status == "settled"
    assert run.cost == pytest.approx(1e6 * (band + weight / 2) + transient, rel=1e-6)


@pytest.mark.parametrize(("origin", "rate", "error"), [(0, 1e-6, 1e-6), (350, 1e-7, 2e-5)])
def test_a_nonlinear_slow_mode_has_its_closed_form_cost(origin, rate, error):
    run = posed(cubic=1, centre=origin, slow=rate).simulate(damper, [0, origin + 2, 0])
    for cost in (run.sample_cost, run.intersample_cost):
        assert cost.total == pytest.approx(math.log(5) / 2 / rate, rel=error)
        assert cost.state == pytest.approx(cost.total)


def test_a_law_that_changes_on_the_way_is_followed_too():
    run = posed().simulate(lambda state: -state[0] + 2 * (0.4 < state[1] < 0.6), [0, 1, 0])
    assert run.cost == pytest.approx(1e6 * (0.5 + 2 * math.log(1.5)), rel=1e-5)


def test_a_loop_that_loses_its_stability_on_the_way_has_no_finite_cost():
    with pytest.warns(oh.OptiholdWarning, match="not settled.*is unstable.*periods="):
        assert posed(tip=5).simulate(damper, [1, 1, 0]).cost == math.inf


def test_a_law_with_a_state_of_its_own_is_not_trusted_out_of_turn():
    filtered = [0.0]

    def law(state):
        filtered[0] += 0.5 * (state[0] - filtered[0])
        return -filtered[0]

    with pytest.warns(oh.OptiholdWarning, match="another input when it was asked again"):
        assert posed().simulate(law, [1, 1, 0]).cost == math.inf


def test_a_limit_broken_on_the_slow_way_is_reported_behind_a_delay():
    problem = posed(feed=10).replace(state_bounds=(None, [np.inf, 2, np.inf]), delay=0.25)
    run = problem.simulate(damper, [0, 0, 1])
    enters, leaves = np.sort(-1e6 * np.log(np.roots([10, -10, 2])))
    assert run.cost == pytest.approx(1e6 * (100 / 12 + 1 / 4), rel=1e-6)
    assert run.violations["a <= 2"] == pytest.approx((0.5, enters, leaves - enters), rel=0.04)


def test_a_function_that_steps_a_controller_is_never_asked_out_of_turn(monkeypatch):
    monkeypatch.setattr(settling, "_LONGEST_IN_TURN", 400)
    problem, seen = posed([1, 0, 1]), []

    def watched(state):
        seen.append(state)
        return damper(state)

    def stepping(state):
        plain().step([1.0, 0.0])
        return watched(state)

    assert len(problem.simulate(watched, [1, 1, 0], periods=400).u) < len(seen)
    seen.clear()
    assert np.array_equal(problem.simulate(stepping, [1, 1, 0], periods=400).x[:-1], seen)
    seen.clear()
    with pytest.warns(oh.OptiholdWarning, match="400 periods.*limit on its length"):
        assert np.array_equal(problem.simulate(stepping, [1, 1, 0]).x[:-1], seen)
