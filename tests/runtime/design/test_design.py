"""Designing laws, judged by simulations that share no code with the design's own."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from law_examples import FAMILIES

import optihold as oh
from optihold import plants
from optihold.runtime.design.closed_loop import Trial, run_closed_loop
from optihold.runtime.design.data_generation import Sampler
from optihold.runtime.design.driver import design
from optihold.runtime.design.rest_points import rest_points
from optihold.runtime.design.work import Work
from optihold.runtime.laws import lqr_law
from optihold.runtime.solvers.results import Failure
from optihold.runtime.solvers.solver import LocalSolver, Options

ROBOT_BOX = oh.Box([-1, -1, -2], [1, 1, 2])
x, v, u = sp.symbols("x v u")


@pytest.fixture(scope="module")
def robot():
    return plants.load("robot").problem


@pytest.fixture(scope="module")
def robot_law(robot):
    return robot.design(ROBOT_BOX)


def long_run(problem, law, starts, periods):
    """Sample-instant costs by the plain flow kernel, with a late LQR tail."""
    states, total = np.array(starts, dtype=float), 0
    for _ in range(periods):
        inputs = law(states)
        dx, du = states - law.x_eq, inputs - law.u_eq
        total += problem.h * ((dx @ problem.Q * dx).sum(axis=1) + (du @ problem.R * du).sum(axis=1))
        states = problem.kernels.flow(states, inputs, h=problem.h, steps=problem.steps, order=0).x
    dx = states - law.x_eq
    return total + (dx @ problem.lqr.S * dx).sum(axis=1)


def excess(problem, law, starts, periods):
    return long_run(problem, law, starts, periods) / problem.solve_many(starts).cost - 1


def test_the_default_robot_law_is_near_optimal_on_fresh_starts(robot, robot_law):
    found = excess(robot, robot_law, ROBOT_BOX.sample(200, seed=99), 40)
    assert -1e-7 < found.min() < found.mean() < 2e-5
    assert found.max() < 3e-4
    assert robot_law.validation.passed
    assert robot_law.contains([1, 1, 2])
    assert not robot_law.contains([1, 1, 2.1])


def test_the_validation_reports_what_a_long_simulation_finds(robot, robot_law):
    validation = robot_law.validation
    assert len(validation.starts) == 200
    for law, reported in ((robot_law, validation.law), (lqr_law(robot.sampled), validation.lqr)):
        found = excess(robot, law, validation.starts, 60)
        np.testing.assert_allclose(reported.excess, found, rtol=1e-3, atol=2e-7)
    assert validation.lqr.mean == pytest.approx(0.075, abs=0.02)
    steps = 1e-6 * np.eye(3)
    loop = robot.kernels.flow(steps, robot_law(steps), h=1, steps=robot.steps).x.T / 1e-6
    np.testing.assert_allclose(np.poly(validation.eigenvalues), np.poly(loop), atol=1e-5)


def test_the_value_function_matches_the_optimal_cost(robot, robot_law):
    starts = ROBOT_BOX.sample(50, seed=98)
    np.testing.assert_allclose(robot_law.value(starts), robot.solve_many(starts).cost, rtol=0.02)
    near = np.array([1e-4, 0, -1e-4])
    assert robot_law.value(near) == pytest.approx(near @ robot.lqr.S @ near, rel=2e-3)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_finds_a_law_known_in_closed_form(family):
    # The law of QQR's example is the limit of short periods, so h leaves an error of its order.
    problem = plants.load("cubic").problem.replace(h=0.01, intersample=True)
    law = problem.design(oh.Box([0], [1.5]), family=family, samples=30, method="multiple-shooting")
    grid = np.linspace(0, 1.3, 27)
    exact = grid**3 - grid - np.sqrt((grid - grid**3) ** 2 + grid**2)
    assert law.family == family
    np.testing.assert_allclose(law(grid[:, None])[:, 0], exact, rtol=0.01, atol=0.01)


def test_a_seed_gives_one_law_whatever_does_the_solving(robot, tmp_path):
    settings = {"tolerance": 3e-3, "samples": 700, "method": "multiple-shooting"}
    with ThreadPoolExecutor(2) as pool:
        ways = [{"workers": 1}, {"workers": 3}, {"executor": pool, "chunk_size": 50}, {"seed": 1}]
        files = [
            robot.design(ROBOT_BOX, **settings, **way).save(tmp_path / "law").read_bytes()
            for way in ways
        ]
    assert files[0] == files[1] == files[2] != files[3]


def test_the_papers_recipe(robot):
    problem, start = robot.replace(steps=10, intersample=False), [0, 0, np.pi]
    best = problem.solve(start, method="shooting")
    targets = oh.Points.gaussian(np.vstack([best.x[:4], np.zeros(3)]), 0.2, 100)
    law = problem.design(targets, degree=3, samples=100, method="shooting", tolerance=1e-2)
    assert (law.training.solved, law.correction.size) == (100, 16)
    assert 0 < long_run(problem, law, [start], 40)[0] / best.cost - 1 < 1e-3
    noisy = problem.simulate(law, start, periods=60, noise=0.02)
    assert 1e-3 < abs(noisy.x[10:]).max() < 0.1


def test_a_missed_tolerance_is_said_plainly(robot):
    with pytest.warns(oh.OptiholdWarning, match="MISSES its tolerance"):
        law = robot.design(ROBOT_BOX, degree=2, samples=50)
    assert not law.validation.passed
    assert "MISSES" in repr(law)
    assert law.validation.law.worst == law.validation.law.excess.max() > 0.01


@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_saturation_is_exact_and_its_kink_costs_little(family):
    problem = plants.load("van_der_pol_bounded").problem
    region = oh.Box([-0.3, -0.8], [0.3, 0.8])
    law = problem.design(region, family=family, samples=150, method="multiple-shooting", effort=0.2)
    starts = region.sample(40, seed=97)
    saturated = abs(problem.solve_many(starts).u0[:, 0]) == 1
    assert saturated.any()
    assert abs(law(starts)).max() == 1
    assert excess(problem, law, starts, 300).mean() < 2e-3


@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
def test_a_pendulum_swings_up_from_hanging():
    problem, hanging = plants.load("pendulum").problem, [np.pi, 0]
    best = problem.solve(hanging)
    law = problem.design(oh.Tube(best, [0.1, 0.3]), family="mls", effort=0.05)
    assert long_run(problem, law, [hanging], 300)[0] < 1.02 * best.cost


@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
def test_a_law_that_wraps_swings_up_no_dearer_than_the_solver():
    plain = plants.load("pendulum").problem
    given = plain.plant
    plant = oh.Plant(
        given.states,
        given.inputs,
        given.dynamics,
        parameters=given.parameters,
        periodic=given.states[:1],
    )
    problem = oh.Problem(plant, Q=plain.Q, R=plain.R, h=plain.h, steps=plain.steps)
    region = oh.Box([0, -3], [2 * np.pi, 3])
    law = problem.design(region, family="mls", effort=0.1)
    assert problem.simulate(law, [np.pi, 0]).cost < 1.02 * problem.solve([np.pi, 0]).cost
    assert region.contains(law.validation.starts).all()
    assert law.validation.law.excess.min() > -1e-3


def test_rest_points_are_the_plants_other_equilibria():
    problem = plants.load("pendulum").problem.sampled
    found = rest_points(problem, oh.Box([-4, -1], [4, 1]), 0)
    np.testing.assert_allclose(sorted(found.tolist()), [[-np.pi, 0], [np.pi, 0]], atol=1e-9)
    assert len(rest_points(problem, oh.Box([-1, -1], [1, 1]), 0)) == 0


def test_a_sample_on_a_dearer_optimum_moves_to_its_neighbours():
    problem = plants.load("lorenz").problem.sampled
    start = np.array([[4.9, 4.9, 3.1]])

    def sampler(method):
        return Sampler(problem, LocalSolver(), Options(method=method), print, Work(1))

    cheap = sampler("auto").solve_thoroughly("", np.vstack([start + 0.05, start]))
    local = sampler("multiple-shooting")
    samples = local.solve("", start, [])
    assert samples[0].cost > 1.1 * cheap[1].cost
    local.reconcile(samples, cheap[:1])
    assert samples[0].resolved
    assert samples[0].cost == pytest.approx(cheap[1].cost, rel=1e-6)


class RefusingSolver(LocalSolver):
    """Fails wherever the first state is above 0.8, and records the starts it is given."""

    seen = []  # noqa: RUF012

    def each(self, problem, X0, options, guesses=None, progress=None):
        self.seen.append(X0)
        results = super().each(problem, X0, options, guesses, progress)
        return [Failure("refused") if s[0] > 0.8 else r for s, r in zip(X0, results, strict=True)]


def test_failures_are_counted_and_validation_starts_are_fresh(robot):
    solver, reports = RefusingSolver(), []
    with pytest.warns(oh.OptiholdWarning, match="could not be judged"):
        law = design(
            robot.sampled,
            ROBOT_BOX,
            solver=solver,
            samples=100,
            tolerance=0.1,
            progress=lambda *report: reports.append(report),
        )
    failed, validation = law.training.failed_starts, law.validation
    assert len(failed) > 10
    assert (failed[:, 0] > 0.8).all()
    assert set(law.training.reasons) == {"refused"}
    assert f"{len(failed)} failed" in repr(law)
    assert len(validation.starts) + len(validation.unsolved) == 200
    validating = np.isin(
        np.vstack(solver.seen)[:, 0], [*validation.starts.T[0], *validation.unsolved.T[0]]
    )
    first = validating.argmax()
    assert validating[first : first + 200].all()  # None of them was solved for training before.
    assert ("Validating", 200, 200) in reports
    with pytest.raises(oh.ConvergenceError, match=r"None of 20 starts.*refused"):
        design(robot.sampled, oh.Box([0.9, 0, 0], [1, 1, 1]), solver=solver, samples=20)


def costs_of_lqr(problem, starts, optimal_cost):
    trial = Trial(np.array(starts), np.array(optimal_cost), 30)
    law = lqr_law(problem.sampled)
    return run_closed_loop(problem.sampled, law, trial, accuracy=1e-7, ceiling=1e4).cost


def test_loops_that_diverge_or_hang_about_do_not_count_as_converged():
    f8 = plants.load("f8").problem  # Garrard and Jordan's linear law cannot recover from a stall.
    costs = costs_of_lqr(f8, [[0.3, 0, 0], [0.6, 0, 0], [0, 0, 0]], [0.03, 1, 0])
    assert np.isfinite(costs[0])
    assert costs[1:].tolist() == [np.inf, 0]
    weak = plants.load("pendulum").problem.replace(input_bounds=(-0.01, 0.01))
    assert np.isinf(costs_of_lqr(weak, [[3, 0], [1, 1]], [1, 1])).all()


def test_stopping_early_on_a_slow_mode_leaves_the_cost_unbiased():
    quadrotor = plants.load("quadrotor")
    problem, starts = quadrotor.problem, quadrotor.region.sample(4)
    exact = long_run(problem, lqr_law(problem.sampled), starts, 6000)
    np.testing.assert_allclose(costs_of_lqr(problem, starts, exact), exact, rtol=5e-6)


def test_units_an_offset_and_automatic_steps_change_nothing(robot_law):
    a, b, theta, speed, turn = sp.symbols("a b theta speed turn")
    metres, angle = a / 1e6, theta - 7
    plant = oh.Plant(
        [a, b, theta],
        [speed, turn],
        [1e6 * (sp.cos(angle) - 1 + speed - b * turn), sp.sin(angle) + metres * turn, turn],
        equilibrium=([0, 0, 7], [0, 0]),
        periodic=[theta],
    )
    problem = oh.Problem(plant, Q=[1e-12, 1, 1], R=1, h=1)
    law = problem.design(oh.Box([-1e6, -1, 5], [1e6, 1, 9]))
    starts = ROBOT_BOX.sample(20, seed=96)
    moved = starts * [1e6, 1, 1] + [0, 0, 7 - 2 * np.pi]
    np.testing.assert_allclose(law(moved), robot_law(starts), atol=0.01)
    assert law.validation.passed
    assert law.contains(moved).all()


def test_a_linear_plant_keeps_its_lqr_law():
    problem = oh.Problem(oh.Plant([x, v], [u], [v, u]), Q=1, R=1, h=0.1)
    law = problem.design(oh.Box([-1, 0], [1, 0]))
    np.testing.assert_allclose(law([3, -2]), -problem.lqr.K @ [3, -2], atol=1e-8)


@pytest.mark.parametrize(
    ("region", "settings", "words"),
    [
        (([-1] * 3, [1] * 3), {}, "must be a Box"),
        (oh.Box([0], [1]), {}, "1 states and the plant has 3"),
        (oh.Box([0] * 3, [0] * 3), {}, "only the equilibrium"),
        (ROBOT_BOX, {"family": "net"}, "family"),
        (ROBOT_BOX, {"family": "rbf", "degree": 3}, "degree for"),
        (ROBOT_BOX, {"degree": 39}, "basis size"),
        (ROBOT_BOX, {"size": 10**6}, "basis size"),
        (ROBOT_BOX, {"tolerance": 0}, "tolerance"),
        (ROBOT_BOX, {"samples": 0}, "samples"),
        (ROBOT_BOX, {"method": "guess"}, "method"),
    ],
)
def test_bad_requests_are_refused(robot, region, settings, words):
    with pytest.raises(oh.InputError, match=words):
        robot.design(region, **settings)


def test_an_unvalidated_law_vouches_for_no_state(robot_law):
    assert not replace(robot_law, region=None).contains([0, 0, 0])
