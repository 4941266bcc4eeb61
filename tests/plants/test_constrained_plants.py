"""The bundled problems with limits, rates or a delay, against optima that IPOPT found."""

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from reference_cases import CONSTRAINED_CASES

from optihold import plants

each_plant = pytest.mark.parametrize("name", CONSTRAINED_CASES)
STEPS_OF_AN_EXACT_FLOW = 40


def numeric(plant, expressions):
    """A function of rows of states and of inputs, with a column for each expression."""
    values = [sp.sympify(each).subs(plant.parameters) for each in expressions]
    function = sp.lambdify([*plant.states, *plant.inputs], values)
    return lambda x, u: np.stack(np.broadcast_arrays(*function(*x.T, *u.T)), axis=-1)


def simulate(problem, best):
    """The states (step, period, n) by RK4, and the input in force in each step.

    Each period begins at the solution's state, since an unstable plant would magnify rounding.
    """
    plant, N = problem.plant, len(best.u)
    f = numeric(plant, plant.dynamics)
    steps = STEPS_OF_AN_EXACT_FLOW if problem.delay else problem.steps
    dt = problem.h / steps
    late = round(problem.delay / dt)
    assert late * dt == pytest.approx(problem.delay)
    waiting = np.tile(plant.equilibrium[1], (late, 1))
    acting = np.vstack([waiting, np.repeat(best.u, steps, axis=0)])[: N * steps]
    acting, states = acting.reshape(N, steps, -1).swapaxes(0, 1), [best.x[:-1]]
    for u in acting:
        x = states[-1]
        k1 = f(x, u)
        k2 = f(x + dt / 2 * k1, u)
        k3 = f(x + dt / 2 * k2, u)
        states.append(x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + dt * k3, u)))
    return np.array(states), acting


def assert_within(values, bounds):
    for side, sign in zip(bounds or (), (-1, 1), strict=False):
        assert (sign * (values - side) <= 1e-6 * np.abs(side).clip(1e-3, 1e300)).all()


def assert_limits_are_kept(problem, best, states, acting, changes):
    if problem.constraints_at == "samples":
        states, acting = states[[0, -1]], acting[:1]
    assert_within(states[1:], problem.state_bounds)
    assert_within(best.u, problem.input_bounds)
    assert_within(changes, problem.rate_bounds)
    for constraint in problem.constraints:
        sides = numeric(problem.plant, [constraint.lts, constraint.gts])
        for x, u in zip(states[1:], acting, strict=True):
            lesser, greater = sides(x, u).T
            assert (lesser <= greater + 1e-6 * np.abs(greater)).all(), constraint


@each_plant
def test_every_case_reaches_the_best_known_cost_within_its_limits(name):
    bundled = plants.load(name)
    x_e, u_e = bundled.plant.equilibrium
    size = bundled.region.upper - bundled.region.lower
    for case in CONSTRAINED_CASES[name]:
        problem = bundled.problem.replace(constraints_at=case.constraints_at)
        best = problem.solve(case.x0)
        assert best.cost <= case.cost * (1 + 1e-5), case
        if best.cost > case.cost * (1 - 1e-5):
            assert_allclose(best.u[0], case.u0, rtol=1e-4, atol=1e-5)

        states, acting = simulate(problem, best)
        assert_allclose(best.x[0], case.x0)
        assert np.abs((states[-1] - best.x[1:]) / size).max() < (1e-6 if problem.delay else 1e-8)
        changes = np.diff(best.u, axis=0, prepend=[u_e])
        assert_limits_are_kept(problem, best, states, acting, changes)

        terms = (best.x[:-1] - x_e, problem.Q), (best.u - u_e, problem.R)
        if problem.rate_weight is not None:
            terms += ((changes, problem.rate_weight),)
        spent = problem.h * sum(np.sum(z @ weight * z) for z, weight in terms)
        end = np.append(best.x[-1] - x_e, best.u[len(best.u) - problem.memory :] - u_e)
        tail = end @ problem.lqr.S @ end
        assert tail < 0.05 * spent
        assert spent + tail == pytest.approx(best.cost, rel=2e-6), case


@pytest.mark.filterwarnings("error")
@each_plant
def test_the_plant_rests_inside_its_region(name):
    bundled = plants.load(name)
    plant, region = bundled.plant, bundled.region
    x_e, u_e = plant.equilibrium
    assert_allclose(numeric(plant, plant.dynamics)(x_e, u_e), 0, atol=1e-10)
    assert ((region.lower < x_e) & (x_e < region.upper)).all()
    assert_within(np.array([region.lower, region.upper]), bundled.problem.state_bounds)
    assert set(bundled.starts) <= {case.x0 for case in CONSTRAINED_CASES[name]}
