"""Designs at any period, stiffness, size and choice of units, and within their budget."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import sympy as sp

import optihold as oh
from optihold import plants
from optihold.runtime.design import driver as designing
from optihold.runtime.design.closed_loop import Trial, run_closed_loop
from optihold.runtime.design.evidence import loop_eigenvalues
from optihold.runtime.laws import lqr_law
from optihold.runtime.laws.validation import modulus
from optihold.runtime.solvers.results import Failure, Solution
from optihold.runtime.solvers.solver import LocalSolver

x, v, z, u = sp.symbols("x v z u")
SQUARE, CUBE = oh.Box([-1, -1], [1, 1]), oh.Box([-1] * 3, [1] * 3)
QUICK = {"samples": 60, "method": "multiple-shooting"}


@pytest.fixture(autouse=True)
def short_validations(monkeypatch):
    monkeypatch.setattr(designing, "_VALIDATION_STARTS", 48)


def pendulum(h, *, unit=1, zero=0, torque=1, second=1, cost=1, **settings):
    """0.0375 θ'' = 0.73575 sin θ - 0.1 θ' + u, with x = zero + unit·θ and other units to choose."""
    a, b, c, d = sp.symbols("a b c d")
    rate = (0.73575 * sp.sin((x - b) / a) - 0.1 * v + u / c) / 0.0375
    values = {a: unit, b: zero, c: torque, d: second}
    plant = oh.Plant(
        [x, v], [u], [a * v / d, rate / d], parameters=values, equilibrium=([b, 0], [0])
    )
    Q, R = [cost / unit**2, cost], cost / torque**2
    return oh.Problem(plant, Q=Q, R=R, h=h * second, **settings)


def chain(*, fast, slow, bend):
    """A lag, a pole at -10 and a slow state, whose cube acts on the second."""
    a, b, c = sp.symbols("a b c")
    dynamics = [a * (u - x), x - 10 * v + c * z**3, -b * z]
    plant = oh.Plant([x, v, z], [u], dynamics, parameters={a: fast, b: slow, c: bend})
    return oh.Problem(plant, Q=1, R=1, h=0.1)


@dataclass(frozen=True)
class Watched(LocalSolver):
    """Keeps the work of every solve, after `change` has had its way with the result."""

    change: object = lambda found: found
    work: list = field(default_factory=list)

    def each(self, *arguments):
        results = [self.change(found) for found in super().each(*arguments)]
        self.work.extend(found.work for found in results)
        return results


def period_by_period(problem, law, starts, periods):
    states, total = np.array(starts), 0
    for _ in range(periods):
        states, cost, _ = problem.sampled.advance(states, law(states))
        total += cost
    return total + (states @ problem.lqr.S * states).sum(axis=1)


def test_a_pendulum_sampled_at_ten_kilohertz_gets_its_cubic_law():
    problem, solver = pendulum(1e-4), Watched()
    law = designing.design(problem.sampled, SQUARE, solver=solver, **QUICK)
    validation = law.validation
    assert (law.h, law.correction.degree) == (1e-4, 3)
    np.testing.assert_array_equal(law.K, problem.lqr.K)
    assert validation.law.mean < 2e-7
    assert validation.lqr.mean == pytest.approx(5.5e-4, rel=0.3)
    assert np.mean(solver.work) < 1e4  # One pass over the true periods is 60,000 steps.
    true = problem.solve(validation.starts[0]).cost
    assert validation.optimal_cost[0] == pytest.approx(true, rel=1e-7)
    assert all(" at h = 0.00" in each.summary for each in law.training.candidates)


@pytest.mark.parametrize("family", ["polynomial", "rbf", "mls"])
def test_fast_sampling_approaches_the_continuous_law(family):
    problem = plants.load("cubic").problem.replace(h=5e-4)
    law = problem.design(oh.Box([0], [1.5]), family=family, tolerance=2e-5, **QUICK)
    grid = np.linspace(0, 1.3, 27)
    exact = grid**3 - grid - np.sqrt((grid - grid**3) ** 2 + grid**2)
    np.testing.assert_allclose(law(grid[:, None])[:, 0], exact, atol=4e-3)
    assert law.validation.passed


def test_a_saturating_loop_is_validated_as_it_runs_period_by_period():
    problem = pendulum(5e-4, input_bounds=(-1, 1))
    law = problem.design(SQUARE, family="mls", size=150, tolerance=1e-3, **QUICK)
    validation = law.validation
    rows = np.argsort(-abs(law(validation.starts))[:, 0], kind="stable")[:3]
    starts, optimum = validation.starts[rows], validation.optimal_cost[rows]
    assert (abs(law(starts)) == 1).all()
    for each, told in ((law, validation.law), (lqr_law(problem.sampled), validation.lqr)):
        found = period_by_period(problem, each, starts, 6000) / optimum - 1
        np.testing.assert_allclose(told.excess[rows], found, rtol=0.03, atol=1e-6)


def test_a_loop_is_no_dearer_at_a_shorter_period():
    calls = {}
    for h in (1e-3, 2e-5):
        problem = pendulum(h).sampled
        trial = Trial(np.array([[1.0, 0]]), np.array([1.3564]), int(4 / h))
        runs = run_closed_loop(problem, lqr_law(problem), trial, accuracy=1e-6, ceiling=10)
        calls[h] = runs.calls
    assert runs.cost[0] == pytest.approx(1.36085, abs=2e-5)
    assert calls[2e-5] < 1.5 * calls[1e-3] < 1000


def test_a_stiff_linear_plant_with_a_slow_mode_gets_lqr_for_little_work():
    solver = Watched()
    law = designing.design(chain(fast=7600, slow=1e-5, bend=0).sampled, CUBE, solver=solver)
    assert law.correction.size == 0
    assert law.validation.passed
    assert sum(solver.work) < 1e8


def test_a_loop_follows_a_slow_mode_to_its_end():
    # With no input v settles at z³/10, which costs z⁶/100 for as long as z lasts.
    problem = chain(fast=20, slow=1e-6, bend=1).sampled
    idle = replace(lqr_law(problem), lower=np.zeros(1), upper=np.zeros(1))
    trial = Trial(np.array([[0, 0.1, 1]]), np.array([5e5]), 30)
    runs = run_closed_loop(problem, idle, trial, accuracy=1e-7, ceiling=10)
    assert runs.cost[0] == pytest.approx(1e6 * (1 / 2 + 1 / 600), rel=2e-5)
    assert runs.calls < 3000


def test_a_loop_that_outlasts_its_allowance_is_not_called_converged_or_lost():
    problem = pendulum(0.01).sampled
    trial = Trial(np.array([[1.0, 0]]), np.array([1.36]), 300)
    runs = run_closed_loop(
        problem, lqr_law(problem), trial, accuracy=1e-6, ceiling=10, allowance=1e-3
    )
    assert runs.unfinished.all()
    assert runs.calls < 20


def test_dear_solves_end_at_the_budget_and_the_warning_names_it():
    solver = Watched(change=lambda found: replace(found, work=1e7))
    with pytest.warns(oh.OptiholdWarning, match=r"budget, effort=1.*raise effort.*only \d+ starts"):
        law = designing.design(pendulum(0.02).sampled, SQUARE, solver=solver)
    assert len(solver.work) < 100
    assert len(law.validation.starts) < 48


def test_dear_failures_end_at_the_budget():
    solver = Watched(change=lambda _: Failure("No way.", work=1e8))
    with pytest.raises(oh.ConvergenceError, match=r"None of \d starts.*No way\.$"):
        designing.design(pendulum(0.02).sampled, SQUARE, solver=solver)
    assert len(solver.work) < 10


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        ({"samples": 20, "max_bytes": 10**5}, "by samples=20. Raise samples", "max_bytes|effort"),
        ({"effort": 1e-3}, "by effort=0.001. Raise effort", "samples"),
    ],
)
def test_a_miss_names_the_limit_that_ended_the_search(settings, said, unsaid):
    with pytest.warns(oh.OptiholdWarning, match=f"{said}.*Leaving out degree") as caught:
        pendulum(0.02).design(SQUARE, degree=2, method="multiple-shooting", **settings)
    assert not re.search(unsaid, str(caught[0].message))


def test_eigenvalues_are_those_of_the_law_and_not_of_lqr():
    problem = pendulum(0.02, zero=300).sampled
    lqr = problem.lqr
    weak = replace(lqr_law(problem), K=lqr.K / 4)
    found = loop_eigenvalues(problem, weak)
    np.testing.assert_allclose(np.poly(found), np.poly(lqr.A - lqr.B @ weak.K), rtol=1e-9)
    assert abs(found).max() > 1
    assert [modulus(value) for value in (0.5, 1 - 1.23e-9)] == ["0.5", "0.99999999877"]


def test_a_law_that_beats_the_solver_slightly_has_no_negative_excess():
    def dearer(found):
        return replace(found, cost=1.0005 * found.cost) if isinstance(found, Solution) else found

    solver = Watched(change=dearer)
    law = designing.design(pendulum(0.02).sampled, SQUARE, solver=solver, degree=3, **QUICK)
    assert (law.validation.law.excess == 0).all()
    assert "From 48 no cheaper way" in law.validation.verdict


def test_a_coarse_step_count_is_warned_of():
    problem = plants.load("robot").problem.replace(h=2, steps=1)
    with pytest.warns(oh.OptiholdWarning) as caught:
        problem.design(oh.Box([-1, -1, 2.5], [1, 1, 3]), degree=2, **QUICK)
    assert sum("RK4 misses" in str(each.message) for each in caught) == 1


def test_an_automatic_count_is_high_enough_for_every_validation_start():
    problem = plants.load("cubic").problem.replace(h=0.2, steps=None)
    validation = problem.design(oh.Box([-2], [2]), tolerance=1e-3, **QUICK).validation
    fine = problem.replace(steps=200).solve_many(validation.starts).cost
    np.testing.assert_allclose(validation.optimal_cost, fine, rtol=5e-7)


@pytest.mark.parametrize("h", [0.02, 1e-3])
def test_units_and_offsets_change_only_the_coordinates(h):
    plain = pendulum(h).design(SQUARE, **QUICK)
    other = pendulum(h, unit=1e3, zero=7e6, torque=1e-4, second=1e3, cost=1e-12)
    law = other.design(oh.Box([7e6 - 1e3, -1], [7e6 + 1e3, 1]), **QUICK)
    starts = SQUARE.sample(20)
    np.testing.assert_allclose(1e4 * law(starts * [1e3, 1] + [7e6, 0]), plain(starts), atol=1e-4)
    assert law.validation.law.mean == pytest.approx(plain.validation.law.mean, abs=2e-7)


@pytest.mark.parametrize("h", [0.02, 1e-3])
def test_a_tiny_region_far_from_zero_gets_lqr(h):
    problem = pendulum(h, zero=300)
    law = problem.design(oh.Box([300 - 1e-5, -1e-5], [300 + 1e-5, 1e-5]), **QUICK)
    assert law.correction.size == 0
    assert law.validation.passed
    with pytest.warns(oh.OptiholdWarning, match="rounding may hide"):
        law = problem.design(oh.Box([300 - 1e-11, -1e-11], [300 + 1e-11, 1e-11]), **QUICK)
    assert law.correction.size == 0


def test_a_region_may_start_at_an_empty_tank():
    plant = oh.Plant([x], [u], [u - sp.sqrt(x)], equilibrium=([1], [1]))
    problem = oh.Problem(plant, Q=1, R=1, h=0.1, input_bounds=(0, 3))
    law = problem.design(oh.Tube([[0], [2]], 1e-30), **QUICK)
    assert law.validation.passed
    assert not law.training.reasons
    assert problem.simulate(law, [0]).cost == pytest.approx(0.590149, rel=5e-3)
