"""Runs and pictures of problems with a delay, rates, state bounds and constraints."""

import itertools
import pickle

import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import optihold as oh
from optihold import plots

pytestmark = pytest.mark.filterwarnings("error")

x, v, u = sp.symbols("x v u")
PLANT = oh.Plant([x, v], [u], [v, u - sp.sin(x) - v / 2])
H, DISC = 0.2, x**2 + v**2 <= 1.1


def posed(**changes):
    """One build serves all of these."""
    given = {"Q": [4, 1], "R": 0.5, "h": H, "steps": 8, "rate_weight": 0.3}
    return oh.Problem(PLANT, **given | {"constraints": [oh.Soft(DISC, 2)]} | changes)


def optimal(problem):
    return lambda x, previous: problem.solve(x, previous, method="multiple-shooting").u[0]


def with_scipy(run):
    """The fine path under the run's inputs, and the integral of the states' cost."""
    inputs = np.vstack([run.previous, run.u])[:, 0]
    arrivals = run.delay + H * np.arange(-len(run.previous), len(run.u))
    switches = np.unique(np.append(arrivals, [0, run.t[-1]]).clip(0, run.t[-1]).round(12))
    y, path = [*run.x[0], 0], np.empty_like(run.x_fine)
    for begin, end in itertools.pairwise(switches):
        held = inputs[np.searchsorted(arrivals, (begin + end) / 2) - 1]

        def rates(_, y, held=held):
            return [y[1], held - np.sin(y[0]) - y[1] / 2, 4 * y[0] ** 2 + y[1] ** 2]

        found = solve_ivp(
            rates, (begin, end), y, "DOP853", dense_output=True, rtol=1e-12, atol=1e-13
        )
        within = abs(run.t_fine - (begin + end) / 2) <= (end - begin) / 2 + 1e-11
        if within.any():
            path[within] = found.sol(run.t_fine[within])[:2].T
        y = found.y[:, -1]
    return path, y[2]


@pytest.mark.parametrize("delay", [0, 0.001, 0.05, 0.199, 0.2, 0.47, 0.6])
def test_a_delayed_run_agrees_with_scipy(delay):
    problem, seen = posed(delay=delay, constraints=[DISC]), []
    previous = np.linspace(0.3, -0.4, problem.memory)[:, None]

    def law(state, earlier):
        seen.append(earlier)
        return 0.2 * earlier[0] - 0.3 * state[1]

    run = problem.simulate(law, [1, 0], previous=previous, periods=12)
    path, of_states = with_scipy(run)
    inputs = np.vstack([previous, run.u])
    np.testing.assert_allclose(run.x_fine, path, atol=1e-7)
    np.testing.assert_array_equal(seen, [inputs[k : k + problem.memory] for k in range(12)])
    of_inputs = H * (0.5 * np.sum(run.u**2) + 0.3 * np.sum(np.diff(inputs[-13:, 0]) ** 2))
    assert run.intersample_cost[1:] == pytest.approx((of_states, of_inputs), rel=1e-7)
    assert run.sample_cost[1:] == pytest.approx((H * np.sum(run.x[:-1] ** 2 @ [4, 1]), of_inputs))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"delay": 0.4, "rate_bounds": (-0.3, 0.3), "constraints_at": "samples"},
        {"delay": 0.27, "intersample": True, "input_bounds": (-1, 1)},
        {"delay": 0.1, "input_bounds": (0, 2)},
        {"state_bounds": ([0, -5], None)},
    ],
)
def test_the_optimal_law_and_a_replay_have_the_solutions_cost(changes):
    problem = posed(**changes)
    previous = np.full((problem.memory, 1), 0.2)
    best = problem.solve([1.1, 0.4], previous, method="multiple-shooting")
    for run in problem.replay(best), problem.simulate(optimal(problem), best.x[0], previous=0.2):
        costs = run.intersample_cost if problem.intersample else run.sample_cost
        assert run.status == "settled"
        assert costs.total == pytest.approx(best.cost, rel=1e-6)
        assert costs.state == pytest.approx(best.state_cost, rel=1e-5)
        np.testing.assert_allclose(run.u[:8], best.u[:8], atol=1e-4)
        assert run.margins == pytest.approx(best.margins, abs=1e-4)


@pytest.mark.parametrize("intersample", [False, True])
@pytest.mark.parametrize("delay", [0, 0.4, 1.07])
def test_lqr_in_the_state_and_earlier_inputs_costs_what_it_says(delay, intersample):
    problem = posed(delay=delay, intersample=intersample)
    start = 1e-5 * np.cos(np.arange(2 + problem.memory))

    def law(state, *, previous):
        return -problem.lqr.K @ np.append(state, previous)

    run = problem.simulate(law, start[:2], previous=start[2:])
    assert run.cost / (start @ problem.lqr.S @ start) == pytest.approx(1, rel=1e-6)
    assert problem.simulate(law, [1, 0], noise=0.01).status == "settled"


def test_only_a_law_that_can_take_the_earlier_inputs_is_given_them():
    problem = posed()
    for law in (lambda x: 1.0, lambda x, level=1.0: level):
        assert problem.simulate(law, [0, 0], periods=3).u.ravel().tolist() == [1, 1, 1]
    for law in (
        lambda x, last: last[-1] + 1,
        lambda x, last=None: last[-1] + 1,
        lambda x, step=1, previous=0: previous[-1] + step,
        lambda *both: both[1][-1] + 1,
    ):
        assert problem.simulate(law, [0, 0], periods=3).u.ravel().tolist() == [1, 2, 3]


def test_an_input_is_clipped_to_its_rate_bounds_and_then_to_its_own():
    problem = posed(rate_bounds=(-0.25, 0.5), input_bounds=(-1, 1.25))
    assert problem.simulate(lambda x: 9, [0, 0], periods=4).u[:, 0].tolist() == [0.5, 1, 1.25, 1.25]
    run = problem.simulate(lambda x: -9, [0, 0], previous=2, periods=3)
    assert run.u[:, 0].tolist() == [1.25, 1, 0.75]
    assert list(run.violations.values()) == [(0.5, 0, H)]


def test_violations_say_by_how_much_when_and_for_how_long():
    problem = posed(state_bounds=([-0.3, -5], None), delay=0.07)
    run = pickle.loads(pickle.dumps(problem.simulate(lambda x: 0, [1, 0])))
    t = np.linspace(0, 20, 20001)
    exact = solve_ivp(
        lambda _, y: [y[1], -np.sin(y[0]) - y[1] / 2], (0, 20), [1, 0], t_eval=t, rtol=1e-10
    ).y
    amount, first, duration = run.violations["x >= -0.3"]
    assert list(run.violations) == ["x >= -0.3"]
    assert amount == -run.least_margin == pytest.approx(-0.3 - exact[0].min(), abs=1e-5)
    assert first == pytest.approx(t[exact[0] < -0.3][0], abs=H / 16)
    assert duration == pytest.approx(1e-3 * np.sum(exact[0] < -0.3), abs=H / 16)
    assert run.margins["v >= -5"] == pytest.approx(5 + exact[1].min(), abs=1e-5)
    assert f"x >= -0.3 broken by {amount:.3g}, first at t = {first:.6g}" in repr(run)


def test_a_law_that_fails_ends_the_run_before_its_input_would_arrive():
    answers = iter([1, 1, np.nan])
    with pytest.warns(oh.OptiholdWarning, match="t = 0.4.*input is not finite"):
        assert len(posed(delay=1).simulate(lambda x: next(answers), [1, 0]).u) == 2
    with pytest.warns(oh.OptiholdWarning, match="t = 0,"):
        assert posed(delay=1).simulate(lambda x: np.nan, [1, 0]).margins == {}


def test_a_history_of_the_wrong_length_is_refused():
    with pytest.raises(oh.InputError, match="last 3 inputs"):
        posed(delay=0.5).simulate(lambda x: 0, [1, 0], previous=[1, 2])
    with pytest.raises(oh.InputError, match="another problem"):
        posed(delay=0.5).replay(posed().solve([0.1, 0]))


def levels(ax):
    return sorted(
        line.get_segments()[0][:, int(line.get_segments()[0][0, 0] == 0)][0]
        for line in ax.collections
        if hasattr(line, "get_segments")
    )


def test_pictures_draw_the_limits_and_each_input_when_it_acts():
    problem = posed(
        delay=0.3,
        state_bounds=([-0.2, -50], None),
        input_bounds=(-1, 1),
        rate_bounds=(-0.7, 0.6),
    )
    run = problem.simulate(lambda x: -1, [1, 0.5], previous=[0.1, 0.2], periods=4)
    states, inputs, rates, plane, margins = Figure().subplots(5)
    assert levels(plots.plot_states(run, states)) == [-50, -0.2]
    assert states.get_ylim()[0] > -2
    assert levels(plots.plot_inputs(run, inputs)) == [-1, 1]
    np.testing.assert_allclose(
        inputs.lines[0].get_xydata().T, [[0, 0.1, 0.3, 0.5, 0.7, 0.8], [0.1, 0.2, -0.5, -1, -1, -1]]
    )
    assert levels(plots.plot_inputs(run, rates, rates=True)) == [-0.7, 0.6]
    np.testing.assert_allclose(rates.lines[0].get_ydata(), [0.1, -0.7, -0.5, 0, 0])
    edge = plots.plot_path(run, plane, states=("v", "x")).collections[-2].get_paths()[0].vertices
    np.testing.assert_allclose(np.sum(edge**2, axis=1), 1.1, atol=1e-3)
    line = plots.plot_margins(run, margins, limits="x >= -0.2").lines[0]
    assert line.get_ydata().min() == run.margins["x >= -0.2"]
    assert not plots.plot_path(run, Figure().subplots(), limits=False).collections
