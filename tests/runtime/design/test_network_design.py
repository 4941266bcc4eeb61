"""Network laws under limits, rates and delay, on a cart whose feasible set has a closed form."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import optihold as oh
from optihold import plants
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.descent import Penalty, gradient
from optihold.runtime.design.network.loop import Loop
from optihold.runtime.design.network.neighbours import solve_from_neighbours
from optihold.runtime.design.network.policy import Policy
from optihold.runtime.design.network.sampler import Sampler
from optihold.runtime.design.network.samples import Samples
from optihold.runtime.design.network.search import Search
from optihold.runtime.design.network.starts import Starts
from optihold.runtime.design.work import Work
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.perceptron import Perceptron
from optihold.runtime.laws.law import lqr_law
from optihold.runtime.solvers.solver import LocalSolver, Options

x, v, u, drag, rest = sp.symbols("x v u drag rest")
CART = oh.Plant(
    [x, v], [u], [v, u - drag * v], parameters={drag: 0, rest: 0}, equilibrium=([rest, 0], [0])
)
BASE = oh.Problem(CART, Q=1, R=0.5, h=0.25, steps=2)
SLOW = (None, None), (None, 0.5)  # v <= 0.5
KINDS = {
    "plain": {},
    "whole delay": {"delay": 0.5},
    "lag and rates": {"delay": 0.3, "rate_weight": 2.0},
    "rates and whole delay": {"delay": 0.25, "rate_weight": 2.0},
    "hard limit": {"state_bounds": SLOW, "delay": 0.3},
}


def random_policy(size):
    random = np.random.default_rng(0)
    net = Perceptron.new(np.ones(size), np.zeros(size), "sine", (5, 2, 1), random)
    layers = [*net.layers[:-1], 0.05 * random.normal(size=net.layers[-1].shape)]
    net = replace(net, layers=[layer.astype(float) for layer in layers])
    return Policy(net, Frame(np.eye(size) / 2, np.full(size, -9), np.full(size, 9)), np.ones(1))


def loop_and_starts(problem):
    sampled = problem.sampled
    scales = np.ones(sum(limit.is_on_path for limit in sampled.limits))
    starts = np.random.default_rng(1).uniform(-0.2, 0.2, (5, sampled.start_size))
    starts[:, 0] = np.linspace(-1.2, 2, 5)
    return Loop(Case(sampled), scales), starts


@pytest.mark.parametrize(
    "changes", [*KINDS.values(), {"rate_bounds": (-0.3, 0.4), "input_bounds": (-1, 1)}]
)
def test_a_training_loop_costs_what_a_simulation_does(changes):
    problem = BASE.replace(**changes)
    loop, starts = loop_and_starts(problem)
    policy = random_policy(starts.shape[1])
    law = replace(lqr_law(problem.sampled), correction=policy.frozen(loop.case))
    runs = loop.run(policy.forward, starts, 100, accuracy=1e-9, most_periods=400)
    assert runs.settled.all()
    for start, cost in zip(starts[::2], runs.cost[::2], strict=True):
        simulated = problem.simulate(law, start[:2], previous=start[2:] if len(start) > 2 else None)
        assert cost == pytest.approx(simulated.cost, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_adjoint_gives_the_gradient_of_the_objective(kind):
    loop, starts = loop_and_starts(BASE.replace(**KINDS[kind]))
    policy, random = random_policy(starts.shape[1]), np.random.default_rng(2)
    ways = [random.normal(size=layer.shape) for layer in policy.net.layers]
    penalty = Penalty(*np.outer([0.2, 0, 0.01], np.ones(len(loop.limits))))

    def runs_at(step):
        layers = [layer + step * way for layer, way in zip(policy.net.layers, ways, strict=True)]
        moved = replace(policy, net=replace(policy.net, layers=layers))
        return loop.run(moved.forward, starts, 100, accuracy=1e-2, most_periods=40, record=True)

    after, before, here = runs_at(1e-7), runs_at(-1e-7), runs_at(0)
    change = np.log(after.cost / before.cost).sum()
    for one, other, middle in zip(after.periods, before.periods, here.periods, strict=True):
        change += np.vdot(penalty.forces(loop)(middle.sides), one.sides - other.sides)
    slope = sum(map(np.vdot, gradient(loop, policy, here, penalty)[0], ways))
    assert slope == pytest.approx(change / 2e-7, rel=1e-5)
    assert (here.violation.max() > 0.02) == (kind == "hard limit")


QUICK = {"effort": 0.04, "workers": 1}


def excess_and_margin(problem, law, starts):
    best = problem.solve_many(starts)
    runs = [problem.simulate(law, start) for start in starts[best.converged]]
    margins = [min(run.margins.values(), default=0) for run in runs]
    return np.mean([run.cost for run in runs] / best.cost[best.converged]) - 1, min(margins)


# Its LQR law brakes too late.
HASTY = BASE.replace(Q=[1, 0.05], R=0.05, input_bounds=(-1, 1), state_bounds=(None, [0.5, None]))


@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
def test_a_law_stops_short_of_a_wall_and_knows_where_it_cannot():
    problem, region = HASTY, oh.Box([-2, -1], [0.5, 2])
    law = problem.design(region, tolerance=0.02, effort=0.1, workers=1)
    assert law.validation.lqr.kept < 0.97 < law.validation.law.kept
    excess, margin = excess_and_margin(problem, law, region.sample(40, seed=5))
    assert excess < 0.02
    assert margin > -2e-3  # The limit holds only at the steps: a·(h/2)²/8 may pass between.
    assert (law.validation.law.converged, len(law.validation.unsolved)) == (1, 0)
    assert not law.training.reasons
    states = region.sample(2000, seed=6)
    stops_at = states[:, 0] + states[:, 1].clip(min=0) ** 2 / 2
    is_clear = abs(stops_at - 0.5) > 0.15
    assert (stops_at > 0.65).mean() > 0.1
    assert np.array_equal(law.feasible(states)[is_clear], (stops_at < 0.5)[is_clear])


def test_a_limit_beside_a_setpoint_is_kept_in_the_corners_of_the_schedule_and_the_region():
    # Only the last setpoint is near the wall, and only the fastest starts then overshoot to it.
    problem = BASE.replace(Q=[1, 0], input_bounds=(-2, 2), state_bounds=(None, [0.5, None]))
    cases = [
        Case(problem.replace(parameters={rest: value}).sampled, np.array([scaled]))
        for value, scaled in ((0, 0.0), (-0.48, -1.0), (0.48, 1.0))
    ]
    sampler, corners = new_sampler(), np.array([[0.0, 1], [-1, 1], [0, -0.5], [-1, -0.5]])
    samples = Samples(cases, oh.Box([-1, -0.5], [0, 1]), sampler, 1000, 0.1)
    settings = {"tolerance": 0.02, "effort": 0.2, "most_work": np.inf}
    search = Search(samples, sampler.work, sampler.progress, **settings)
    network = search.run(lambda width: width, allow_lqr=False).network
    lqr, law = (
        search.judge.loops[-1].run(each, corners, 100, accuracy=1e-6, most_periods=200)
        for each in (lambda z: (0, None), lambda z: (network(z), None))
    )
    assert law.settled.all()
    assert law.violation.max() < 1e-3 < lqr.violation.max() / 20


def test_suspects_reach_the_corners_and_gather_where_a_law_failed():
    case, random = Case(HASTY.sampled), np.random.default_rng(0)
    known, failed = Starts(case, oh.Box([-2, -1], [0, 1]), random), np.array([[-1.0, 0.5]])
    assert {(-2, -1), (-2, 1), (0, -1), (0, 1)} <= set(map(tuple, known.suspects(100)))
    known.add_troubled(failed, new_sampler().solve(None, case, failed, 1), room=0)
    assert np.mean(abs(known.suspects(400) - failed).max(axis=1) < 0.2) > 0.25  # Of all, 0.04.
    assert not known.optima
    tube = oh.Tube([[-2, -1], [0, 1]], 0.1)
    assert tube.contains(Starts(case, tube, random).suspects(100)).all()


def new_sampler():
    return Sampler(LocalSolver(1), Options(tolerance=1e-6), lambda *_: None, Work(0))


def test_poor_optima_nearby_do_not_spread_to_a_new_start():
    case, sampler = Case(plants.load("cartpole_rail").problem.sampled), new_sampler()
    start, step = np.array([[0, 3.1, 0, 0]]), np.array([0, 0.01, 0, 0])
    sampler.needs_restarts = True
    [poor] = sampler.each(None, case, start + step, sampler.local, 1)
    [good] = sampler.each(None, case, start - 2 * step, sampler.thorough, 1)
    assert poor.cost > 1.2 * good.cost
    known, sampler.thorough = 10 * [poor] + 30 * [good], sampler.local
    [found] = solve_from_neighbours(sampler, "Solving", case, known, start, 1)
    assert found.cost == pytest.approx(good.cost, rel=0.03)


def test_in_many_states_a_law_guides_its_solves_and_dear_restarts_are_rationed(monkeypatch):
    monkeypatch.setattr("optihold.runtime.design.network.case._MANY_STATES", 1)
    monkeypatch.setattr("optihold.runtime.design.network.sampler._RESTART_WORK", 1e-6)
    problem, stages = BASE.replace(input_bounds=(-0.3, 0.3)), set()
    settings = {"family": "network", "progress": lambda stage, *_: stages.add(stage), **QUICK}
    with pytest.warns(oh.OptiholdWarning, match="at most 5% of their usual restarts"):
        law = problem.design(oh.Box([-2, -1], [2, 1]), tolerance=1e-6, **settings)
    assert "Solving from the law's paths" in stages
    assert law.validation.law.mean < law.validation.lqr.mean / 10
    starts, loop = np.array([[1.0, 0.5], [0, 9]]), Loop(Case(problem.sampled), np.empty(0))
    near, far = loop.guesses(lambda z: (law.correction(z), None), starts, 30)
    assert near[0] == pytest.approx(problem.simulate(law, starts[0], periods=30).x, abs=1e-6)
    assert far is None


@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"rate_bounds": (-0.3, 0.3), "delay": 0.3},
        {"constraints": [oh.Soft(v <= 0.3, 20)]},
        {"input_bounds": (0, 2), "parameters": {drag: 3}, "Q": [1, 0]},
    ],
    ids=["rates and delay", "soft", "resting on a bound"],
)
def test_a_law_comes_near_the_optimum_where_lqr_does_not(changes):
    problem, region = BASE.replace(**changes), oh.Box([-2, -0.5], [-1, 0.3])
    law, starts = problem.design(region, tolerance=0.01, **QUICK), region.sample(8, seed=5)
    assert excess_and_margin(problem, law, starts)[0] < 0.01
    assert law.value(starts) == pytest.approx(problem.solve_many(starts).cost, rel=0.1)


def test_lqr_is_enough_for_a_linear_plant_with_a_delay():
    problem = BASE.replace(delay=0.5)
    law = problem.design(oh.Box([-1, -1], [1, 1]), **QUICK)
    assert (law.correction.size, law.validation.passed) == (0, True)
    assert law([3, 1], [1, 2]) == pytest.approx(-problem.lqr.K @ [3, 1, 1, 2])


def test_a_law_that_breaks_a_limit_never_passes():
    problem = BASE.replace(state_bounds=SLOW)
    only_lqr = lqr_law(problem.sampled).flash_bytes()
    with pytest.warns(oh.OptiholdWarning, match="limit"):
        law = problem.design(oh.Box([-3, 0], [-2, 0.4]), tolerance=10, max_bytes=only_lqr, **QUICK)
    assert not law.validation.passed


def test_a_region_with_no_feasible_start_is_refused():
    with pytest.raises(oh.InfeasibleError, match="nothing to fit"):
        BASE.replace(state_bounds=SLOW, input_bounds=(-1, 1)).design(
            oh.Box([0, 2], [1, 3]), **QUICK
        )


@pytest.mark.parametrize(
    ("family", "tolerance"), [("auto", 1e-3), ("rbf", 1e-5), ("network", 1e-5)]
)
def test_a_law_fits_its_flash(family, tolerance, recwarn):
    problem, region = BASE.replace(input_bounds=(-0.3, 0.3)), oh.Box([-2, -1], [2, 1])
    settings = {"family": family, "samples": 60, "tolerance": tolerance, **QUICK}
    law = problem.design(region, max_bytes=1900, **settings)
    said = " ".join(str(each.message) for each in recwarn)
    if tolerance < 1e-3:  # Out of reach in so little flash.
        assert "max_bytes=1900. Raise" in said
    assert law.flash_bytes() <= 1900
    assert law.validation.law.mean < law.validation.lqr.mean / 2
    with pytest.raises(oh.InputError, match="Raise max_bytes"):
        problem.design(region, max_bytes=100 if family == "auto" else 700, **settings)


def test_only_convex_quadratic_constraints_on_the_inputs_are_kept_by_projection():
    kinds = [(u - 0.5) ** 2 <= 4, (u - 3) ** 2 >= 1, u**4 <= 16, u * v <= 1]
    case = Case(BASE.replace(constraints=kinds).sampled)
    assert len(case.input_sets) == 1
    inputs = np.array([[-40.0], [1], [7]])
    assert (inputs + case.input_set.shift(inputs))[:, 0] == pytest.approx([-1.5, 1, 2.5])
