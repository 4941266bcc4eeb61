"""What a solution promises, checked by independent simulation and differences."""

import _thread
import threading

import casadi_oracle
import numpy as np
import pytest
import scipy.integrate
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import optihold as oh
from optihold import plants

NEWTON = "multiple-shooting"
ROBOT = plants.load("robot").problem
BOUNDED_ROBOT = ROBOT.replace(input_bounds=([-0.4, -0.7], [0.3, None]))
CROSSED_ROBOT = ROBOT.replace(N=[[0.3, 0], [0, 0], [0, -0.5]])
(p, q, theta), (v, omega) = ROBOT.plant.states, ROBOT.plant.inputs
GENERAL_ROBOT = ROBOT.replace(
    running_cost=p**2 + q**2 + q**4 + 2 * (sp.cosh(omega) - sp.cos(theta)) + v**2
)
CART_POLE = plants.load("cart_pole").problem
x, y, u, a, b = sp.symbols("x y u a b")
# dx/dt = a x + b x³ + u: unstable, stiff or escaping, according to the parameters.
SCALAR = oh.Plant([x], [u], [a * x + b * x**3 + u], parameters={a: 1, b: 0})


def scalar(linear, cubic=0, **changes):
    arguments = {"Q": 1, "R": 1, "h": 0.1, "steps": 4, "parameters": {a: linear, b: cubic}}
    return oh.Problem(SCALAR, **arguments | changes)


def slopes(function, point, step=1e-4):
    """Central differences, with the last axis for the point's."""
    shifts = step * np.eye(len(point))
    return np.stack([function(point + d) - function(point - d) for d in shifts], -1) / (2 * step)


@pytest.mark.parametrize("intersample", [False, True])
@pytest.mark.parametrize("base", [ROBOT, BOUNDED_ROBOT], ids=["free", "bounded"])
def test_a_solution_is_what_its_fields_say(base, intersample):
    problem, x0 = base.replace(intersample=intersample), np.array([1.0, -0.7, 1.9])
    best, model = problem.solve(x0), casadi_oracle.Model(problem)
    N = len(best.u)
    assert (best.x.shape, best.p.shape, best.gain.shape) == ((N + 1, 3), (N + 1, 3), (N, 2, 3))
    assert np.array_equal(best.x[0], x0)
    assert best.second_order
    assert best.residual < 1e-8
    cost, gap = model.replay(best.x, best.u)
    assert gap < 1e-12
    assert best.cost == pytest.approx(cost, rel=1e-10)

    def near(start):
        return problem.solve(start, method=NEWTON, tolerance=1e-12)

    np.testing.assert_allclose(best.p[0], slopes(lambda s: near(s).cost, x0), rtol=1e-6)
    np.testing.assert_allclose(best.gain[0], slopes(lambda s: near(s).u[0], x0), atol=1e-6)
    later = near(best.x[2])
    assert best.cost_to_go[2] == pytest.approx(later.cost, abs=1e-8)
    np.testing.assert_allclose(best.u[2], later.u[0], atol=1e-6)


def test_the_state_and_input_parts_include_the_tail():
    best = ROBOT.solve([0.3, 0.2, -0.4], tolerance=1e-6)
    long = ROBOT.solve([0.3, 0.2, -0.4], tolerance=1e-13)
    assert len(long.u) > len(best.u)
    assert best.state_cost == pytest.approx(np.sum(long.x**2), rel=1e-5)
    assert best.input_cost == pytest.approx(np.sum(long.u**2), rel=1e-5)


def test_bounds_are_met_exactly_and_not_by_clipping():
    x0, (lower, upper) = [1.0, -0.7, 1.9], BOUNDED_ROBOT.input_bounds
    best = BOUNDED_ROBOT.solve(x0)
    saturated = (best.u == lower) | (best.u == upper)
    assert saturated[0, 1]
    assert np.array_equal(np.clip(best.u_unsaturated, lower, upper), best.u)
    assert not best.gain[saturated].any()
    clipped = [np.clip(ROBOT.solve(state).u[0], lower, upper) for state in best.x[:-1]]
    assert np.abs(best.u - clipped).max() > 0.01
    # The minimum principle: the Hamiltonian is flat in a free input, and falls outward at a bound.
    du = BOUNDED_ROBOT.kernels.flow(best.x[:-1], best.u, h=1, steps=10).du
    slope = np.einsum("kij,ki->kj", du, best.p[1:]) + 2 * best.u
    assert np.abs(slope[~saturated]).max() < 1e-10
    assert (slope[best.u == lower] > 0).all()
    assert (slope[best.u == upper] < 0).all()


@given(st.floats(-3, 3), st.floats(0.01, 100), st.floats(-1e3, 1e3), st.booleans())
def test_a_linear_plant_follows_lqr(pole, weight, x0, intersample):
    problem = scalar(pole, Q=weight, intersample=intersample)
    best, model = problem.solve(x0), casadi_oracle.Model(problem)
    assert best.cost == pytest.approx(model.S.item() * x0**2, rel=1e-9, abs=1e-300)
    assert best.u[0, 0] == pytest.approx(-model.K.item() * x0, rel=1e-8, abs=1e-150)


@pytest.mark.parametrize("offset", [0, 1e-13, 1e-7])
def test_starts_at_and_beside_a_large_equilibrium(offset):
    problem = plants.load("reactor").problem
    x_eq, u_eq = problem.plant.equilibrium
    best, deviation = problem.solve(x_eq * (1 + offset)), x_eq * offset
    assert best.cost == pytest.approx(deviation @ problem.lqr.S @ deviation, rel=1e-4, abs=1e-25)
    np.testing.assert_allclose(best.u[0], u_eq - problem.lqr.K @ deviation, rtol=1e-11)


@pytest.mark.parametrize("bound", [None, 1.5])
@pytest.mark.parametrize("units", [(1e6, 1, 1), (1e-6, 1e6, 1e-3)])
def test_units_change_nothing(units, bound):
    k = sp.symbols("k:3")
    angle, rate, torque = x / k[0], y / k[1], u / k[2]
    dynamics = [k[0] * rate, k[1] * (2 * sp.sin(angle) + torque)]
    plant = oh.Plant([x, y], [u], dynamics, parameters=dict.fromkeys(k, 1))

    def solve(scale):
        s = np.array(scale, dtype=float)
        bounds = bound and (-bound * s[2], bound * s[2])
        changed = plant.with_parameters(dict(zip(k, s, strict=True)))
        problem = oh.Problem(changed, Q=[s[0] ** -2, 0], R=s[2] ** -2, h=0.2, input_bounds=bounds)
        best = problem.solve([2.5 * s[0], 0.3 * s[1]])
        return best.cost, best.u[0, 0] / s[2], len(best.u), best.steps

    np.testing.assert_allclose(solve(units), solve((1, 1, 1)), rtol=1e-8)


def test_a_saddle_point_is_left():
    # With y = 0 and u = 0 throughout, the minimum principle holds by symmetry, at the cost of
    # x's free decay. Yet any u hastens that decay, so it is no minimum.
    plant = oh.Plant([x, y], [u], [-x * (1 + 4 * y**2), u - y])
    problem = oh.Problem(plant, Q=[1, 0.01], R=0.1, h=0.1, steps=4)
    best = problem.solve([2, 0], method=NEWTON)
    assert best.second_order
    assert best.cost < 0.8 * 4 * problem.lqr.S[0, 0]
    assert best.cost == pytest.approx(problem.solve([2, 1e-7]).cost, rel=1e-6)
    assert best.cost == pytest.approx(casadi_oracle.Model(problem).replay(best.x, best.u)[0])


@pytest.mark.parametrize("intersample", [False, True])
def test_a_cross_weight_equals_the_same_running_cost(intersample):
    crossed = CROSSED_ROBOT.replace(intersample=intersample)
    written = sum(z**2 for z in (p, q, theta, v, omega)) + 0.6 * p * v - theta * omega
    best, same = (
        crossed.solve([0.5, 1, -1.5]),
        crossed.replace(running_cost=written).solve([0.5, 1, -1.5]),
    )
    assert (same.cost, same.state_cost) == pytest.approx((best.cost, best.state_cost), rel=1e-9)


@pytest.mark.ipopt
@pytest.mark.parametrize("intersample", [False, True])
@pytest.mark.parametrize(
    "base", [BOUNDED_ROBOT, CROSSED_ROBOT, GENERAL_ROBOT], ids=["bounded", "crossed", "general"]
)
def test_each_kind_of_problem_agrees_with_ipopt(base, intersample):
    problem, x0 = base.replace(intersample=intersample), [1.0, -0.7, 1.9]
    best, peer = problem.solve(x0), casadi_oracle.Ipopt(casadi_oracle.Model(problem), 30).solve(x0)
    assert best.cost == pytest.approx(peer.cost, rel=1e-7)
    np.testing.assert_allclose(best.u[0], peer.u[0], atol=1e-5)


def test_sizes_that_fill_no_tile_of_the_sweep():
    states, inputs = sp.Matrix(sp.symbols("x:7")), sp.Matrix(sp.symbols("u:3"))
    random = np.random.default_rng(0)
    mixed = sp.Matrix(random.normal(size=(7, 7)).round(1)) @ states.applyfunc(sp.sin)
    plant = oh.Plant(
        states, inputs, mixed + sp.Matrix(random.normal(size=(7, 3)).round(1)) @ inputs
    )
    problem = oh.Problem(plant, Q=1, R=1, h=0.2, steps=2, intersample=True, input_bounds=(-0.5, 1))
    x0 = random.uniform(-0.4, 0.4, 7)

    def near(start):
        return problem.solve(start, method=NEWTON, tolerance=1e-12)

    best = near(x0)
    assert best.u.min() == -0.5
    assert best.cost == pytest.approx(casadi_oracle.Model(problem).replay(best.x, best.u)[0])
    np.testing.assert_allclose(best.p[0], slopes(lambda s: near(s).cost, x0, 1e-5), atol=1e-5)
    np.testing.assert_allclose(best.gain[0], slopes(lambda s: near(s).u[0], x0, 1e-5), atol=1e-5)


def test_an_optimum_on_a_kink_is_accepted_when_the_kink_is_small():
    wall = oh.Plant([x, y], [u], [y, u - 20 * sp.Max(0, x - 0.5)])
    problem = oh.Problem(wall, Q=1, R=1, h=0.1)
    assert problem.solve_many(oh.Box([-2, -2], [2, 2]).sample(40, 0), method=NEWTON).converged.all()


def test_a_warm_start_keeps_its_optimum_and_is_quick():
    x0 = [-0.2693, 0.7825, -0.6813, -0.4339]
    best, local = CART_POLE.solve(x0), CART_POLE.solve(x0, method=NEWTON)
    assert best.local_optima > 1
    assert best.cost < 0.999 * local.cost
    for guess in (best, (best.x, best.u[:, 0])):
        warm = CART_POLE.solve(np.add(x0, 1e-6), method=NEWTON, guess=guess)
        assert warm.cost == pytest.approx(best.cost, rel=1e-4)
        assert warm.iterations <= 4
    assert CART_POLE.solve(x0, effort=0).cost == local.cost
    assert np.array_equal(CART_POLE.solve(x0).u, best.u)
    with pytest.raises(oh.InputError, match="The guess has shapes"):
        CART_POLE.solve(x0, guess=(best.x, best.u[1:]))


def test_a_weak_input_swings_up_in_several_swings():
    problem = CART_POLE.replace(Q=[1, 1, 0.1, 0.1], R=0.1, input_bounds=(-4, 4))
    best = problem.solve([0, np.pi, 0, 0], method=NEWTON)
    cost, gap = casadi_oracle.Model(problem).replay(best.x, best.u)
    assert gap < 1e-10
    assert best.cost == pytest.approx(cost, rel=1e-9)
    assert np.abs(best.u).max() == 4
    assert np.abs(best.x[-1]).max() < 0.05
    assert np.count_nonzero(np.diff(np.sign(best.x[:, 1] - np.pi))) > 2


def test_automatic_steps_follow_the_solution():
    problem = scalar(1, -1, steps=None, intersample=True)
    near, far = problem.solve(0.01), problem.solve(12)
    assert problem.steps == near.steps < far.steps
    state = [12, 0]
    for held in far.u[:, 0]:
        period = scipy.integrate.solve_ivp(
            lambda _, s, held=held: [s[0] - s[0] ** 3 + held, s[0] ** 2 + held**2],
            (0, 0.1),
            state,
            "DOP853",
            rtol=1e-12,
            atol=1e-14,
        )
        state = period.y[:, -1]
    assert far.cost == pytest.approx(state[1] + problem.lqr.S.item() * state[0] ** 2, rel=1e-6)
    assert problem.solve_many([0.01, 12]).cost == pytest.approx([near.cost, far.cost], rel=1e-9)


def test_a_start_too_stiff_for_the_given_steps_names_a_count_that_works():
    with pytest.raises(oh.ConvergenceError, match="too stiff") as caught:
        scalar(1, -1).solve(40)
    steps = int(str(caught.value).partition("steps=")[2].partition(".")[0])
    expected = scalar(1, -1, steps=None).solve(40).cost
    assert scalar(1, -1, steps=steps).solve(40).cost == pytest.approx(expected, rel=1e-3)


def test_coarse_steps_earn_a_warning():
    with pytest.warns(oh.OptiholdWarning, match="RK4 misses.*steps=None"):
        ROBOT.replace(steps=1).solve([4, 4, 3], method=NEWTON)


@pytest.mark.parametrize("method", [NEWTON, "auto"])
def test_an_unreachable_start_fails_alone_with_a_reason(method):
    problem = scalar(1, input_bounds=(-1, 1))  # No input holds it beyond |x| = 1.
    with pytest.raises(oh.ConvergenceError, match="unreachable"):
        problem.solve(1.5, method=method)
    starts = np.array([0.5, 1.5, -0.999, 1e200, 0])
    batch = problem.solve_many(starts, method=method, workers=1)
    assert batch.converged.tolist() == [True, False, True, False, True]
    assert [bool(reason) for reason in batch.reasons] == [False, True, False, True, False]
    assert np.isnan([*batch.cost[[1, 3]], *batch.u0[[1, 3], 0]]).all()
    assert np.array_equal(batch.cost[::2], problem.solve_many(starts[::2], method=method).cost)
    assert batch.u0[2, 0] == 1


def test_a_horizon_limit_is_reported():
    with pytest.raises(oh.ConvergenceError, match="max_horizon"):
        CART_POLE.solve([0, 0.5, 0, 0], max_horizon=5)


@pytest.mark.parametrize("method", [NEWTON, "auto", "shooting"])
def test_a_batch_equals_single_solves_on_any_threads(method):
    starts, done = plants.load("robot").region.sample(40, 0), []
    batch = ROBOT.solve_many(starts, method=method, workers=3, progress=done.append)
    assert sum(done) == 40
    assert np.array_equal(batch.u0, ROBOT.solve_many(starts, method=method, workers=1).u0)
    singles = [ROBOT.solve(start, method=method) for start in starts]
    np.testing.assert_allclose(batch.u0, [best.u[0] for best in singles], atol=1e-8)
    np.testing.assert_allclose(batch.cost, [best.cost for best in singles], rtol=1e-10)
    assert ROBOT.solve_many(np.empty((0, 3)), method=method).u0.shape == (0, 2)


def test_an_angle_goes_to_the_nearest_turn():
    plant = ROBOT.plant
    turning = oh.Plant(plant.states, plant.inputs, plant.dynamics, periodic=[plant.states[2]])
    turns = [0, 0, 4 * np.pi]
    best, plain = (
        ROBOT.replace(plant=turning).solve(np.add([1, 0, 1], turns)),
        ROBOT.solve([1, 0, 1]),
    )
    np.testing.assert_allclose(best.x, plain.x + turns, atol=1e-12)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_a_batch_that_would_take_hours(workers):
    starts = np.tile([0, np.pi, 0, 0], (1000, 1))
    before = CART_POLE.solve(starts[0], method=NEWTON).cost
    threading.Timer(0.1, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        CART_POLE.solve_many(starts, effort=1e5, workers=workers)
    assert CART_POLE.solve(starts[0], method=NEWTON).cost == before
