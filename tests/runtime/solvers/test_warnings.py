"""Warnings about assumptions, coarse steps and `replace`: where they arise, and where not."""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import sympy as sp
from sympy.physics.mechanics import dynamicsymbols

import optihold as oh
from optihold import plants
from optihold.runtime.solvers.diagnostics import with_warnings

pytestmark = pytest.mark.filterwarnings("error::optihold.OptiholdWarning")
ROBOT = plants.load("robot").problem


def lag(v=None, u=None, k=None, **options):
    """dv/dt = u - k v², which is what u - k v |v| becomes for a positive v."""
    v, u, k = v or sp.Symbol("v"), u or sp.Symbol("u"), k or sp.Symbol("k")
    plant = oh.Plant([v], [u], [u - k * v * v], parameters={k: 1})
    return oh.Problem(plant, **{"Q": 1, "R": 1, "h": 0.1} | options)


def spring(h=0.1, **assumed):
    x, v, u = sp.Symbol("x", **assumed), *sp.symbols("v u")
    return oh.Problem(oh.Plant([x, v], [u], [v, u - x]), Q=1, R=1, h=h)


def told(call, *args, **options):
    """The result and the texts of its warnings, each of which must point at the caller."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*args, **options)
    assert all((w.category, w.filename) == (oh.OptiholdWarning, __file__) for w in caught)
    return result, tuple(str(w.message) for w in caught)


@pytest.mark.parametrize(
    "v",
    [
        sp.Symbol("v", positive=True),
        sp.Symbol("v", nonnegative=True),
        sp.Symbol("v", negative=False),
        dynamicsymbols("v", positive=True),
        sp.IndexedBase("v", positive=True)[0],
    ],
)
def test_a_trajectory_outside_an_assumption_warns(v):
    problem = pickle.loads(pickle.dumps(lag(v)))
    found, texts = told(problem.solve, -1)
    assert texts == found.warnings == pickle.loads(pickle.dumps(found)).warnings
    assert [text.startswith("SymPy was told that v") for text in texts] == [True]
    for start in (1, 1e-9, 0):  # The equilibrium is on the edge.
        assert problem.solve(start).warnings == ()


@pytest.mark.parametrize(
    ("assumed", "starts_that_warn"),
    [
        ({"real": True}, []),
        ({"nonzero": True}, []),
        ({"negative": True}, [1]),
        ({"nonpositive": True}, [1]),
        ({"integer": True}, [-1, 1]),
        ({"odd": True}, [-1, 0, 1]),
    ],
)
def test_each_assumption_has_its_range(assumed, starts_that_warn):
    problem = lag(sp.Symbol("v", **assumed))
    assert [x0 for x0 in (-1, 0, 1) if told(problem.solve, x0)[1]] == starts_that_warn


@pytest.mark.parametrize("method", ["auto", "shooting"])
def test_a_batch_names_the_rows_whose_inputs_leave_their_range(method):
    starts, problem = [-0.5, 0, 0.5, 0.2], lag(u=sp.Symbol("u", nonnegative=True))
    batch, (text,) = told(problem.solve_many, starts, method=method)
    assert "2 of 4 starts, first in row 2" in text
    assert batch.broken_assumptions == ((), (), ("u is nonnegative",), ("u is nonnegative",))
    plain = lag().solve_many(starts, method=method)
    for name in ("cost", "u0", "work", "integration_error", "iterations"):
        np.testing.assert_allclose(getattr(batch, name), getattr(plain, name), rtol=1e-8)


@pytest.mark.parametrize("h", [0.1, 0.01])
def test_an_overshoot_after_the_horizon_warns(h):
    problem = spring(h, positive=True)
    found, texts = told(problem.solve, [1, 0])
    cut = dataclasses.replace(found, x=found.x[:2], u=found.u[:1], warnings=())
    assert cut.x[:, 0].min() > 0
    assert len(texts) == 1
    assert with_warnings(problem.sampled, cut).warnings == texts
    assert len(told(problem.solve_many, [[1, 0]])[1]) == 1


def test_rounding_on_an_edge_beside_a_large_state_is_quiet():
    T, c, q = sp.Symbol("T", positive=True), sp.Symbol("c", nonnegative=True), sp.Symbol("q")
    plant = oh.Plant([T, c], [q], [q - (T - 350), (T - 350) ** 2 - c], equilibrium=([350, 0], [0]))
    starts = [[350 + sign * 10.0**-k, 0] for k in (0, 3, 6) for sign in (-1, 1)]
    batch = oh.Problem(plant, Q=1, R=1, h=0.1).solve_many(starts)
    assert batch.converged.all()
    assert batch.warnings == ()


def test_an_excursion_between_samples_warns():
    problem, turn = spring(h=6.0, positive=True).sampled, np.array([[1.0, 0], [0, 0]])
    free = spring(h=6.0).solve([1, 0])
    swing = dataclasses.replace(free, x=turn, u=np.zeros((1, 1)))  # x = cos t, seen at t = 0.
    assert len(with_warnings(problem, swing).warnings) == 1


def test_a_failure_from_outside_an_assumption_says_so():
    problem = lag(sp.Symbol("v", positive=True), input_bounds=(-1, 1))
    with pytest.raises(oh.ConvergenceError, match="v is positive") as caught:
        problem.solve(-3, method="multiple-shooting")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.work) == (str(caught.value), caught.value.work)
    assert problem.solve_many([-3], method="multiple-shooting").reasons == (str(copy),)


def test_kernel_calls_check_points_results_and_parameters():
    kernels = lag(sp.Symbol("v", positive=True), k=sp.Symbol("k", positive=True)).kernels
    period = {"h": 0.1, "steps": 2}
    for call, extra in (
        (kernels.flow, {}),
        (kernels.states, {}),
        (kernels.hessian, {"p": 1}),
        (kernels.cost, {"Q": 1}),
    ):
        call([[1], [0], [-1e-17]], 0, parameters={"k": 2}, **period, **extra)
        assert len(told(call, [[10], [-1e-9]], 0, **period, **extra)[1]) == 1
        for k in (0, -2):
            (text,) = told(call, 1, 0, parameters={"k": k}, **period, **extra)[1]
            assert f"k is positive, but its value is {k}." in text
    assert len(told(kernels.flow, 0.01, -1, **period)[1]) == 1


def test_a_problems_parameter_outside_its_assumption_warns():
    problem = lag(k=sp.Symbol("k", integer=True), parameters={"k": 0.5})
    (text,) = told(problem.solve, 1)[1]
    assert told(problem.solve_many, [1, 2])[1] == (text,)
    assert problem.replace(parameters={"k": 2}).solve(1).warnings == ()


def test_an_equilibrium_outside_its_assumption_warns_once():
    problem = lag(sp.Symbol("v", positive=True))
    (text,) = told(problem.replace(plant=problem.plant.trim([-1])).solve, -0.9)[1]
    assert "v is positive" in text


def test_the_advice_on_coarse_steps_works_and_is_not_in_force():
    found, (text,) = told(ROBOT.replace(steps=1).solve, [4, 4, 3], method="multiple-shooting")
    advised = int(text.partition("Use steps=")[2].partition(",")[0])
    assert ROBOT.replace(steps=advised).solve([4, 4, 3], guess=found).integration_error < 1e-2
    (automatic,) = with_warnings(ROBOT.replace(steps=None).sampled, found).warnings
    assert "steps=" not in automatic


def quartic():
    v, u, k = sp.symbols("v u k")
    return lag(Q=None, R=None, running_cost=k * v**2 + v**4 + u**2)


@pytest.mark.parametrize("change", [{"Q": 1}, {"R": 1}, {"N": 0}])
def test_new_weights_say_that_they_drop_a_running_cost(change):
    problem, (text,) = told(quartic().replace, **change)
    assert "quadratic part" in text
    assert problem.running_cost is None
    assert quartic().replace(running_cost=None, **change).running_cost is None


def test_a_running_cost_follows_the_parameters():
    assert quartic().replace(parameters={"k": 3}, N=None).running_cost == quartic().running_cost
    assert quartic().replace(parameters={"k": 3}).Q == 3
    assert quartic().replace(parameters={"k": 3}, running_cost=None, R=2).Q == 3


def test_a_new_plant_says_what_it_drops_or_shuffles():
    heavy = lag(parameters={"k": 2}).replace(h=0.2)
    (text,) = told(heavy.replace, plant=lag().plant)[1]
    assert "k = 2 does not carry over" in text
    heavy.replace(plant=lag().plant, parameters={"k": 1})
    heavy.replace(plant=heavy.plant.with_parameters({"k": 3}))

    x, v, u = sp.symbols("x v u")
    swapped = oh.Plant([v, x], [u], [u - x, v])
    assert "Pass Q in the new order" in told(spring().replace, plant=swapped)[1][0]
    assert ROBOT.replace(plant=swapped, Q=1, R=1).N.shape == (2, 1)


def test_a_problem_shares_nothing_that_can_change():
    v, u = sp.symbols("v u")
    Q, bound, cost = np.ones((1, 1)), np.array([5.0]), sp.Matrix([v**2 + u**2])
    problem, general = lag(Q=Q, input_bounds=(-5, bound)), lag(Q=None, R=None, running_cost=cost)
    Q[:], bound[:], cost[0] = 9, 0.1, u**2
    problem.lqr.S[:] = problem.lqr.K[:] = problem.Q[:] = 0
    with pytest.raises(TypeError):
        problem.kernels.parameters["k"] = 2
    assert problem.solve(-1).cost == lag(input_bounds=(-5, 5)).solve(-1).cost
    assert pickle.loads(pickle.dumps(general)).running_cost[0] == v**2 + u**2


def test_a_running_cost_pickles_as_written():
    v, u = sp.symbols("v u")
    cost = sp.Add(v**2, u**2, v**2, evaluate=False)
    copy = pickle.loads(pickle.dumps(lag(Q=None, R=None, running_cost=cost)))
    assert copy.running_cost.args == cost.args


def test_a_simulation_that_leaves_an_assumption_warns():
    speed, push = sp.Symbol("v", positive=True), sp.Symbol("u")
    problem = oh.Problem(oh.Plant([speed], [push], [push - speed * sp.Abs(speed)]), Q=1, R=1, h=0.1)
    with pytest.warns(oh.OptiholdWarning, match="v is positive"):
        problem.simulate(lambda x: -2 * x, -1)
