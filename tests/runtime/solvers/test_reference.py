"""The bundled plants with default settings, against optima and figures that others found."""

from math import radians

import casadi_oracle
import numpy as np
import pytest
from reference_cases import BOXES, CASES

from optihold import plants


def simulated_cost(problem, best):
    """By CasADi: the trajectory, and then the true plant under LQR until nothing is left."""
    model, (x_eq, u_eq) = casadi_oracle.Model(problem), problem.plant.equilibrium
    cost, gap = model.replay(best.x, best.u)
    assert gap < 1e-9
    x = best.x[-1]
    cost -= float(model.tail(x))
    while float(model.tail(x)) > 1e-5 * cost:
        x, spent = model.period(x, u_eq - model.K @ (x - x_eq))
        x, cost = x.full().ravel(), cost + float(spent)
    return cost + float(model.tail(x))


@pytest.mark.parametrize("name", CASES)
def test_every_case_reaches_the_best_known_cost(name):
    tolerance = 1e-5 if name == "quadrotor" else 1e-6
    for case in CASES[name]:
        problem = plants.load(name).problem.replace(intersample=case.intersample)
        best = problem.solve(case.x0)
        assert best.cost <= case.cost * (1 + tolerance), case
        if best.cost < case.cost * (1 - tolerance):
            assert best.cost == pytest.approx(simulated_cost(problem, best), rel=2e-6), case
        else:
            np.testing.assert_allclose(np.abs(best.u[0]), np.abs(case.u0), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_random_starts_in_the_box_converge(name):
    bundled = plants.load(name)
    shares = np.random.default_rng(0).uniform(-1, 1, (1000, bundled.plant.n))
    starts = bundled.plant.equilibrium[0] + shares * BOXES[name]
    assert bundled.problem.solve_many(starts, method="multiple-shooting").converged.mean() >= 0.995


def test_the_slow_mode_of_the_quadrotor_is_priced_without_waiting_for_it():
    problem = plants.load("quadrotor").problem
    x0 = problem.plant.equilibrium[0] + 0.1 * np.eye(12)[[0, 5]].sum(axis=0)
    best, patient = (
        problem.solve(x0),
        problem.solve(x0, method="multiple-shooting", tolerance=1e-13),
    )
    assert len(best.u) < 100 < 2000 < len(patient.u)
    assert best.cost == pytest.approx(simulated_cost(problem, best), rel=1e-7)
    np.testing.assert_allclose(best.u[0], patient.u[0], rtol=1e-6)


def test_the_reactors_riccati_solution_is_that_of_acados():
    published = [0.592982, -8.40033e-4, -1.54537e-2, 7.75225e-6, 2.30677e-5, 2.59450]
    S = plants.load("reactor").problem.lqr.S
    # Its steady state is rounded, so the entries agree to 0.1% of their rows' and columns' size.
    upper, size = np.triu_indices(3), np.sqrt(np.outer(np.diag(S), np.diag(S)))
    assert np.abs((S[upper] - published) / size[upper]).max() < 1e-3


def test_the_f8_has_the_linear_law_of_garrard_and_jordan_and_stalls_under_it():
    problem = plants.load("f8").problem.replace(h=0.002, steps=2, intersample=True)
    published = np.array([-0.053, 0.5, 0.521])
    np.testing.assert_allclose(-problem.lqr.K[0], published, atol=8e-3)
    for degrees, recovers in ((25, True), (27, False)):
        run = problem.replace(h=0.01).simulate(lambda x: [published @ x], [radians(degrees), 0, 0])
        assert np.isfinite(run.cost) == recovers


@pytest.mark.parametrize("x", [0.25, 0.8, 1.25, 2])
def test_the_cubic_plant_has_the_closed_form_of_qqr(x):
    problem = plants.load("cubic").problem.replace(h=1e-3, steps=2, intersample=True)
    best = problem.solve(x)
    middle = best.x[:2].mean()  # A held input is right for the middle of its period.
    exact = middle**3 - middle - np.hypot(middle - middle**3, middle)
    assert best.u[0, 0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize(
    ("x0", "value"), [((2.31568765, -1.15995458), 5.898433), ((1.51730831, -2.86720855), 12.635332)]
)
def test_the_bounded_van_der_pol_has_the_values_of_qrnet(x0, value):
    problem = plants.load("van_der_pol_bounded").problem.replace(h=0.01, steps=2, intersample=True)
    assert problem.solve(x0).cost == pytest.approx(value, rel=2e-5)
