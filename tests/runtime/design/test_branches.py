"""Designs where the optimal law jumps, against the solver's own optima on both sides."""

from dataclasses import replace

import numpy as np
import pytest

import optihold as oh
from optihold import plants
from optihold.runtime.design.branches.atlas import Atlas
from optihold.runtime.design.branches.borders import law_jumps
from optihold.runtime.design.branches.curvature import curvatures
from optihold.runtime.design.branches.search import BranchSearch
from optihold.runtime.design.branches.symmetry import mirror_of
from optihold.runtime.design.data_generation import Sampler
from optihold.runtime.design.fitting import Fitter
from optihold.runtime.design.nodes import joined, sample_of
from optihold.runtime.design.selection import Selection
from optihold.runtime.design.training_set import TrainingSet
from optihold.runtime.design.work import Work
from optihold.runtime.laws.families.mls import MovingLeastSquares
from optihold.runtime.laws.families.piecewise.family import Piecewise
from optihold.runtime.laws.law import lqr_law
from optihold.runtime.solvers.solver import LocalSolver, Options

pytestmark = pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
LOCAL = {"method": "multiple-shooting"}
# Van der Pol's oscillator is either stopped at once or let go round. Between these it changes.
STOPPED, ROUND = np.array([-1.0, 1.5]), np.array([-1.0, 2.5])


@pytest.fixture(scope="module")
def oscillator():
    return plants.load("van_der_pol").problem


def samples_from(problem, starts, **settings):
    found = [problem.solve(x, **settings) for x in starts]
    return [sample_of(problem.sampled, it.x[0], it, it.cost, False, 200) for it in found]


def loop_cost(problem, law, starts, periods=300):
    x, total = np.array(starts, dtype=float), 0.0
    for _ in range(periods):
        x, cost, _ = problem.sampled.advance(problem.sampled.wrap(x), law(x))
        total += cost
    return total


def tie(problem, one, other):
    """The state between two at which their branches cost the same, and that cost."""
    ends = [problem.solve(one), problem.solve(other)]
    for _ in range(25):
        middle = (ends[0].x[0] + ends[1].x[0]) / 2
        both = [problem.solve(middle, guess=end, **LOCAL) for end in ends]
        best = min(both, key=lambda it: it.cost)
        ends[int(np.argmin([abs(best.u[0, 0] - end.u[0, 0]) for end in ends]))] = best
    assert abs(ends[0].u[0, 0] - ends[1].u[0, 0]) > 1
    return middle, best.cost


@pytest.mark.parametrize("name", ["van_der_pol", "van_der_pol_bounded"])
def test_the_sweep_gives_the_derivative_of_the_costate(name):
    problem, start = plants.load(name).problem, np.array([0.2, 0.6])
    samples = samples_from(problem, [[2, 1], start], **LOCAL)
    hessian = curvatures(problem.sampled, samples, Work(1))[0][len(samples[0].nodes)]
    ahead, behind = (
        np.array([problem.solve(x, **LOCAL).p[0] for x in start + step * np.eye(2)])
        for step in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(hessian, (ahead - behind) / 2e-4, rtol=1e-3)


def test_the_curvature_prices_a_wrong_input(oscillator):
    (sample,), best = samples_from(oscillator, [STOPPED]), oscillator.solve(STOPPED)
    curvature = curvatures(oscillator.sampled, [sample], Work(1))[1][0, 0]
    x, cost, _ = oscillator.sampled.advance([STOPPED], [best.u[0] + 0.02])
    loss = cost[0] + oscillator.solve(x[0]).cost - best.cost
    assert loss == pytest.approx(curvature * 0.02**2 / 2, rel=0.02)


def test_only_an_odd_problem_has_a_mirror(oscillator):
    def is_odd(problem, start):
        return mirror_of(problem.sampled, samples_from(problem, [start], **LOCAL)[0].nodes).any()

    assert is_odd(oscillator, STOPPED)
    assert is_odd(oscillator.replace(input_bounds=(-9, 9)), STOPPED)
    assert not is_odd(oscillator.replace(input_bounds=(-9, 10)), STOPPED)
    assert not is_odd(oscillator.replace(input_bounds=(-9, np.inf)), STOPPED)
    assert not is_odd(plants.load("robot").problem, [0.5, 0.5, 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_start_moves_to_the_cheaper_branch_and_keeps_the_other(oscillator, sign):
    border, _ = tie(oscillator, STOPPED, ROUND)
    first = samples_from(oscillator, [border - [0, 0.01], border + np.array([0, 0.06])])
    options, work = Options(**LOCAL), Work(100)
    sampler = Sampler(oscillator.sampled, LocalSolver(1), options, lambda *_: None, work)
    atlas, start = Atlas(sampler, work, first), sign * (border + np.array([0, 0.005]))
    (nearest,) = atlas.add("", start[None])
    assert atlas.challenge(2) == 1
    assert atlas.samples[2].cost == pytest.approx(oscillator.solve(start).cost, rel=1e-6)
    assert atlas.nodes.value[atlas.nodes.rival] == pytest.approx([nearest.cost])
    assert nearest.cost > 1.001 * atlas.samples[2].cost


def test_a_laws_jump_is_located(oscillator):
    def law(x):
        return x[:, :1] + 2.0 * (x[:, 1:] > 0.3)

    starts = oh.Box([-1, 0], [1, 1]).sample(200)
    states, steps, _ = law_jumps(oscillator.sampled, law, starts)
    on_it = steps > 1e-3
    assert on_it.sum() > 3
    assert abs(states[on_it, 1] - 0.3).max() < 1e-4


def test_plain_nodes_can_be_fitted_too(oscillator):
    region = oh.Box([-0.5, -0.5], [0.5, 0.5])
    nodes = joined([it.nodes for it in samples_from(oscillator, region.sample(60), **LOCAL)])
    base, starts = lqr_law(oscillator.sampled), region.sample(20, seed=1)
    law = replace(base, correction=Fitter(base, nodes, Work(1)).fit(Piecewise, 300))
    optimum = oscillator.solve_many(starts, **LOCAL).cost
    assert (loop_cost(oscillator, law, starts) / optimum).mean() < 1.001
    assert (loop_cost(oscillator, base, starts) / optimum).mean() > 1.002


def test_fast_sampling_gives_a_piecewise_law_for_the_true_period():
    problem = plants.load("cubic").problem.replace(h=0.001, intersample=True)
    law = problem.design(oh.Box([0], [1.5]), family="piecewise", size=100, samples=40, **LOCAL)
    grid = np.linspace(-1.3, 1.3, 27)
    exact = grid**3 - grid - np.sign(grid) * np.sqrt((grid - grid**3) ** 2 + grid**2)
    assert " at h = " in law.training.candidates[0].summary
    assert law.correction.size <= 100
    assert law.training.solved <= 40
    np.testing.assert_allclose(law(grid[:, None])[:, 0], exact, rtol=0.005, atol=0.005)


def test_a_design_follows_a_jump_and_does_not_stall_on_it(oscillator):
    law = oscillator.design(oh.Box([-1.3, 1.4], [-0.4, 2.6]), effort=0.2, tolerance=2e-4)
    assert law.family == "piecewise"
    assert law.flash_bytes() < 32_000
    for shift in ([0, 0], [0.3, -0.1]):
        border, cost = tie(oscillator, STOPPED + shift, ROUND + shift)
        assert loop_cost(oscillator, law, [border, -border]).max() < 1.001 * cost


def wrapping_pendulum():
    plain = plants.load("pendulum").problem
    given = plain.plant
    plant = oh.Plant(
        given.states,
        given.inputs,
        given.dynamics,
        parameters=given.parameters,
        periodic=given.states[:1],
    )
    return oh.Problem(plant, Q=plain.Q, R=plain.R, h=plain.h, steps=plain.steps)


def test_a_loop_that_beats_a_held_out_optimum_leads_to_the_cheaper_one():
    problem, work, start = wrapping_pendulum(), Work(10), np.array([3.1, 8.0])
    sampler = Sampler(problem.sampled, LocalSolver(1), Options(**LOCAL), lambda *_: None, work)
    data = TrainingSet(sampler, oh.Box([-0.1, -0.1], [0.1, 0.1]), 0, 4, work)
    held_out = samples_from(problem, [start], **LOCAL)  # It turns back to the nearest top.
    trial, back = data.trial(held_out), held_out[0].cost
    unwrapped, turned = plants.load("pendulum").problem, start - [2 * np.pi, 0]
    onward, base = unwrapped.solve(turned).cost, lqr_law(problem.sampled)
    near = [unwrapped.solve(x, **LOCAL) for x in oh.Points([turned], 0.03).sample(8)]
    nodes = joined([sample_of(problem.sampled, start, it, 1.0, False, 200).nodes for it in near])
    law = replace(base, correction=Fitter(base, nodes, work).fit(MovingLeastSquares, 400))
    loop = loop_cost(problem, law, [start])[0]
    assert loop < onward < back / 1.1  # The loop's first period is charged on the wrapped angle.
    selection = Selection(sampler.problem, {}, 1e-4, work, lambda *_: None, allow_lqr=False)
    assert selection.judge(law, trial, 1).excess == selection.candidates[0].mean == 0
    assert held_out[0].cost == pytest.approx(onward, rel=1e-5)
    assert trial.optimal_cost == pytest.approx([loop], rel=1e-4)


def test_a_box_is_sampled_at_each_corner_once(oscillator):
    work = Work(10)
    sampler = Sampler(oscillator.sampled, LocalSolver(1), Options(**LOCAL), lambda *_: None, work)
    data = TrainingSet(sampler, oh.Box([-0.1, 0.2], [0.3, 0.4]), 0, 64, work)
    corners = [tuple(it.start) for it in data.samples if it.start[0] in (-0.1, 0.3)]
    assert sorted(corners) == [(-0.1, 0.2), (-0.1, 0.4), (0.3, 0.2), (0.3, 0.4)]
    assert (len(data.samples), data.room) == (64, 0)


def test_a_piecewise_law_swings_up_from_hanging_exactly_on_the_seam():
    problem = wrapping_pendulum()
    work, region = Work(1), oh.Box([2.9, -0.3], [3.4, 0.3])
    sampler = Sampler(problem.sampled, LocalSolver(1), Options(), lambda *_: None, work)
    data = TrainingSet(sampler, region, 0, 12, work, 400)
    selection = Selection(sampler.problem, {}, 1e-4, work, lambda *_: None, allow_lqr=False)
    law = BranchSearch(data, sampler, selection, work, 3000).run()[0].law
    hanging = [[np.pi, 0], [-np.pi, 0], [3 * np.pi, 0], [np.pi - 1e-9, 1e-9]]
    assert loop_cost(problem, law, hanging).max() < 1.005 * problem.solve([np.pi, 0]).cost
