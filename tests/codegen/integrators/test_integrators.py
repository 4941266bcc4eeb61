"""Every registered integrator: its tableau, its derivatives, and its way through the API."""

import functools
import math
import pickle

import casadi as ca
import casadi_oracle
import numpy as np
import pytest
import tableau_oracle
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import optihold as oh
from optihold import plants
from optihold.codegen.integrators.integrator import Integrator
from optihold.codegen.integrators.registry import DEFAULT, INTEGRATORS
from optihold.interop.matching import stored_problem

every = pytest.mark.parametrize("method", INTEGRATORS.values(), ids=INTEGRATORS)
EXPLICIT = {name: method for name, method in INTEGRATORS.items() if not method.implicit}
explicit = pytest.mark.parametrize("method", EXPLICIT.values(), ids=EXPLICIT)
others = pytest.mark.parametrize("name", [name for name in INTEGRATORS if name != DEFAULT.name])
CART_POLE = plants.load("cart_pole").problem
START = np.array([0.2, 0.3, 0.0, 0.0])


@functools.cache
def trees(size):
    """The rooted trees with so many nodes, each as the sorted tuple of its subtrees."""
    splits = ((k, size - k) for k in range(1, size))
    grafts = {tuple(sorted((*a, b))) for i, j in splits for a in trees(i) for b in trees(j)}
    return grafts or {()}


def order_defect(method, size):
    """How far the tableau is from Butcher's conditions on the trees of one size."""
    A = np.array([np.pad(row, (0, len(method.b) - len(row))) for row in method.a])

    def weigh(tree):
        weights, nodes, density = np.ones(len(A)), 1, 1
        for below, count, factor in map(weigh, tree):
            weights, nodes, density = weights * (A @ below), nodes + count, density * factor
        return weights, nodes, density * nodes

    return max(abs(method.b @ w * density - 1) for w, _, density in map(weigh, trees(size)))


@every
def test_the_tableau_has_exactly_its_order(method):
    assert len(trees(8)) == 115
    assert max(order_defect(method, size) for size in range(1, method.order + 1)) < 1e-11
    assert order_defect(method, method.order + 1) > 1e-3


@every
def test_the_stability_function_is_what_a_compiled_step_does(method):
    kernels, h = oh.build(CART_POLE.plant, integrator=method.name), 0.6
    rest = CART_POLE.plant.equilibrium
    modes = np.linalg.eigvals(h * kernels.rate_jacobian(*rest)[:, :4]).astype(complex)
    step = kernels.flow(*rest, h=h, steps=1).dx
    assert np.trace(step) == pytest.approx(method.amplification(modes).sum().real, rel=1e-11)


@every
def test_the_state_and_the_intersample_cost_converge_at_the_order(method):
    kernels, h = oh.build(CART_POLE.plant, integrator=method.name), 0.5
    f, x, u = casadi_oracle.rates(CART_POLE.plant), np.array([0.1, 2.5, 0.3, 1.0]), [2.0]

    def rate(_, y):
        return [*f(y[:4], u).full().ravel(), y[:4] @ y[:4]]

    exact = solve_ivp(rate, (0, h), [*x, 0], "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]
    coarse = 2 * math.ceil(32 / method.order)
    errors = [
        [
            np.linalg.norm(kernels.flow(x, u, h=h, steps=steps).x - exact[:4]),
            abs(kernels.cost(x, u, h=h, steps=steps, Q=1, about=np.zeros(4)).value - exact[4]),
        ]
        for steps in (coarse, 2 * coarse)
    ]
    assert_allclose(np.log2(np.divide(*errors)), method.order, atol=0.6)


@explicit
@pytest.mark.parametrize("intersample", [False, True])
def test_the_derivatives_are_those_of_casadi_on_the_same_tableau(method, intersample):
    steps = method.step_multiple + 2
    problem = CART_POLE.replace(h=0.2, steps=steps, intersample=intersample, integrator=method.name)
    Z, P = np.hsplit(np.random.default_rng(0).normal(size=(5, 9)), [5])
    (z, grid, cost), p = tableau_oracle.period(problem, method), ca.SX.sym("p", 4)
    end, rate = grid[-1], casadi_oracle.rates(problem.plant)(z[:4], z[4:])
    outputs = [end, cost, ca.jacobian(end, z), ca.gradient(cost, z)]
    outputs += [ca.hessian(cost + ca.dot(p, end), z)[0], ca.horzcat(*grid).T, ca.jacobian(rate, z)]
    outputs += [ca.hessian(end[3], z)[0][:4, :4], end, cost]

    X, U, kernels = Z[:, :4], Z[:, 4:], problem.kernels
    found = [*problem.sampled.expand(X, U, P), problem.sampled.between(X, U)]
    found.append(np.array([*map(kernels.rate_jacobian, X, U)]))
    found.append(kernels.flow(X, U, h=0.2, steps=steps, order=2).dxx[:, 3])
    found += problem.sampled.advance(X, U)[:2]
    for ours, theirs in zip(found, tableau_oracle.at_rows([z, p], outputs, Z, P), strict=True):
        assert_allclose(ours, theirs.reshape(ours.shape), rtol=1e-10, atol=1e-11)


@explicit
def test_a_steadily_turning_angle_is_carried_through_every_stage(method):
    problem = plants.load("robot").problem.replace(h=2.0, steps=3, integrator=method.name)
    Z, P = np.hsplit(np.random.default_rng(0).normal(size=(5, 8)), [5])
    (z, grid, _), p = tableau_oracle.period(problem, method), ca.SX.sym("p", 3)
    end = grid[-1]
    outputs = [end, end, ca.jacobian(end, z), ca.hessian(ca.dot(p, end), z)[0]]

    X, U, kernels = Z[:, :3], Z[:, 3:], problem.kernels
    full = kernels.hessian(X, U, P, h=2.0, steps=3)
    found = [kernels.flow(X, U, h=2.0, steps=3, order=0).x, full.x]
    found += [np.concatenate([full.dx, full.du], axis=2), full.hessian]
    for ours, theirs in zip(found, tableau_oracle.at_rows([z, p], outputs, Z, P), strict=True):
        assert_allclose(ours, theirs.reshape(ours.shape), rtol=1e-10, atol=1e-11)


@others
@pytest.mark.parametrize("intersample", [False, True])
def test_solves_and_simulations_agree_with_the_default_integrator(name, intersample):
    usual = CART_POLE.replace(steps=None, intersample=intersample)
    problem = usual.replace(integrator=name)
    found, expected = problem.solve(START), usual.solve(START)
    assert found.cost == pytest.approx(expected.cost, rel=1e-6)
    assert (found.steps < expected.steps) == (INTEGRATORS[name].order > DEFAULT.order)
    assert problem.solve_many([START]).cost[0] == pytest.approx(found.cost, rel=1e-12)
    runs = [each.simulate(lambda x: -usual.lqr.K @ x, START / 4) for each in (problem, usual)]
    assert runs[0].cost == pytest.approx(runs[1].cost, rel=1e-6)


@others
def test_the_choice_survives_copies_and_files(name, tmp_path):
    problem = CART_POLE.replace(integrator=name)
    assert problem.replace(R=2).integrator == name
    for copy in pickle.loads(pickle.dumps([problem, problem.sampled])):
        assert copy.kernels.module is problem.kernels.module is not CART_POLE.kernels.module
    law = problem.design(oh.Box(-START / 8 - 0.01, START / 8 + 0.01), samples=20, workers=1)
    law.save(tmp_path / "law.json")
    assert stored_problem(oh.load_law(tmp_path / "law.json")).integrator == name


@others
def test_a_checkpoint_keeps_integrators_apart(name, tmp_path):
    usual = CART_POLE.replace(steps=2)
    problem = usual.replace(integrator=name)
    first = usual.solve_many([START], checkpoint=tmp_path).cost
    second = problem.solve_many([START], checkpoint=tmp_path).cost
    assert_array_equal(second, problem.solve_many([START]).cost)
    assert first != second


def test_naming_the_default_changes_no_description():
    named = CART_POLE.replace(integrator=DEFAULT.name).sampled.description
    assert named == CART_POLE.sampled.description
    assert "integrator" not in named["problem"]


@others
def test_messages_name_the_integrator(name):
    with pytest.raises(oh.ProblemError, match=f"for {INTEGRATORS[name].label} with steps=2"):
        CART_POLE.replace(integrator=name, h=3.0, steps=2).solve(START)


@pytest.mark.parametrize("name", ["rk5", "", None, 4, ["rk4"]])
def test_an_unknown_name_is_refused_with_the_known_ones(name):
    with pytest.raises(oh.InputError, match=r'no integrator .* "auto" or one of "rk4", "rk8"'):
        CART_POLE.replace(integrator=name)
    with pytest.raises(oh.InputError, match="no integrator"):
        oh.build(CART_POLE.plant, integrator=name)


def test_a_tableau_that_is_not_explicit_is_refused():
    with pytest.raises(ValueError, match=r"of lengths \[0\]"):
        Integrator("midpoint", "the implicit midpoint rule", 2, a=((0.5,),), b=(1,))
