"""Radau IIA on stiff plants, and when "auto" takes it."""

import collocation_oracle
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from scipy.integrate import solve_ivp

import optihold as oh
from optihold import plants

a, b, c, u, k = sp.symbols("a b c u k")
ARM = plants.load("geared_arm").problem
# Robertson's kinetics for k = 0, and Van der Pol's oscillator in a and b for k = μ.
CLASSICS = oh.Plant(
    [a, b, c],
    [u],
    [
        sp.Piecewise((-0.04 * a + 1e4 * b * c, sp.Eq(k, 0)), (b, True)),
        sp.Piecewise(
            (0.04 * a - 1e4 * b * c - 3e7 * b**2, sp.Eq(k, 0)), (k * (1 - a**2) * b - a + u, True)
        ),
        3e7 * b**2 * sp.Piecewise((1, sp.Eq(k, 0)), (0, True)),
    ],
    parameters={k: 0},
)
# Stiff only far from rest, where a diode conducts; c has a pole that a long step cannot pass.
DIODE = oh.Plant([a, b, c], [u], [u - (sp.exp(a) - 1) + b, -b + a, k * c**2 - c], parameters={k: 0})


def motor(inductance, **options):
    """The arm without gravity's curve: linear, so its exact sampling is known."""
    A = np.array([[0, 1, 0], [19.62, -0.2, 12], [0, -0.6 / inductance, -2 / inductance]])
    B = np.array([[0], [0], [1 / inductance]])
    return ARM.replace(parameters={"L": inductance}, input_bounds=None, **options), A, B


def exact_lqr(A, B, Q, R, h):
    """S for the intersample cost, from the modes of the held system."""
    n = len(A)
    modes, V = linalg.eig(np.block([[A, B], [np.zeros((1, n + 1))]]))
    back, sums = np.linalg.inv(V), modes[:, None] + modes
    integrals = np.where(abs(sums) > 1e-9, np.expm1(sums * h) / np.where(sums, sums, 1), h)
    W = (back.T @ (V.T @ linalg.block_diag(Q, R) @ V * integrals) @ back).real
    F, W = (V * np.exp(modes * h) @ back).real, (W + W.T) / 2
    return linalg.solve_discrete_are(F[:n, :n], F[:n, n:], W[:n, :n], W[n:, n:], s=W[:n, n:])


@pytest.mark.parametrize(("inductance", "pieces"), [(0.2, 0), (1e-2, 6)])
def test_the_derivatives_are_those_of_casadis_collocation(inductance, pieces):
    problem = ARM.replace(
        parameters={"L": inductance}, Q=np.diag([10, 0.1, 3]), steps=3, integrator="radau"
    )
    problem, dt = problem.replace(intersample=True), problem.h / 3
    z = sp.Matrix([*problem.plant.states, *problem.plant.inputs])
    cost = (z.T * sp.diag(10, 0.1, 3, 0.1) * z)[0]
    ends = [0, *(dt * (1 + 6**-0.5) ** -np.arange(pieces, -1, -1)), 2 * dt, 3 * dt]
    oracle = collocation_oracle.period(problem.plant, np.diff(ends), cost)
    Z, P = np.hsplit(np.random.default_rng(0).normal(size=(2, 7)), [4])
    found = problem.sampled.expand(Z[:, :3], Z[:, 3:], P)
    for row in range(2):
        for ours, theirs in zip(found, oracle(Z[row], P[row]), strict=True):
            assert_allclose(np.ravel(ours[row]), theirs.full().ravel(), rtol=1e-9, atol=1e-11)
    assert_allclose(problem.sampled.advance(Z[:, :3], Z[:, 3:]).cost, found.cost, rtol=1e-13)


def test_the_derivatives_hold_at_a_stiffness_of_a_million():
    oracle = collocation_oracle.period(ARM.plant, [0.025] * 2)
    z, p = np.array([1.2, -1, 0.5, 3]), np.array([1, -2, 0.5])
    ours = ARM.kernels.hessian(z[:3], z[3:], p, h=0.05, steps=2)
    end, _, jacobian, _, hessian = (each.full() for each in oracle(z, p))
    assert_allclose(ours.x, end.ravel(), rtol=1e-10)
    assert_allclose(np.hstack([ours.dx, ours.du]), jacobian, rtol=1e-9, atol=1e-13)
    assert_allclose(ours.hessian, hessian, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("shape", ["dense", "ring"])
def test_a_large_plant_agrees_with_scipy(shape):
    """A dense one is printed as tables, and a ring has a narrow envelope once it is reordered."""
    n, random = {"dense": 27, "ring": 9}[shape], np.random.default_rng(0)
    x = sp.symbols(f"x:{n}")
    A, C = random.normal(size=(2, n, n))
    if shape == "ring":
        A, C = (M * sum(np.roll(np.eye(n), shift, 1) for shift in (-1, 1)) for M in (A, C))
    A -= np.diag(np.geomspace(1, 1e4, n))
    terms = zip(sp.Matrix(A) * sp.Matrix(x), sp.Matrix(C) * sp.Matrix(x), x, strict=True)
    plant = oh.Plant(x, [u], [f + y * g + sp.sin(u + x[0]) for f, g, y in terms])
    kernels = oh.build(plant, integrator="radau")
    x0, p, way = random.normal(size=(3, n)) / 3
    found = kernels.hessian(x0, 0, p, h=0.1, steps=60)

    def rate(_, y):
        return A @ y + y * (C @ y) + np.sin(y[0])

    exact = solve_ivp(rate, (0, 0.1), x0, "LSODA", rtol=1e-12, atol=1e-14).y[:, -1]
    assert_allclose(found.x, exact, atol=2e-5)
    sides = kernels.flow([x0 + 1e-5 * way, x0 - 1e-5 * way], 0, h=0.1, steps=60)
    assert_allclose(found.dx @ way, (sides.x[0] - sides.x[1]) / 2e-5, atol=1e-9)
    assert_allclose(found.hessian[:n, :n] @ way, p @ (sides.dx[0] - sides.dx[1]) / 2e-5, atol=1e-9)


def reference(plant, parameters, x0, time):
    f = sp.Matrix(plant.dynamics).subs({**plant.parameters, **parameters, u: 0})
    rate, slopes = (sp.lambdify([plant.states], g) for g in (list(f), f.jacobian(plant.states)))
    options = {"jac": lambda _, y: slopes(y), "rtol": 1e-9, "atol": 1e-14}
    return solve_ivp(lambda _, y: rate(y), (0, time), x0, "Radau", **options).y[:, -1]


@pytest.mark.parametrize(
    ("time", "steps", "error"), [(40, 400, 1e-7), (40, 1, 0.02), (4e5, 4e4, 1e-6)]
)
def test_robertsons_kinetics_agree_with_scipy(time, steps, error):
    end = oh.build(CLASSICS, integrator="radau").flow(
        [1, 0, 0], 0, h=time, steps=int(steps), order=0
    )
    assert_allclose(end.x, reference(CLASSICS, {}, [1, 0, 0], time), rtol=error)
    assert end.x.sum() == pytest.approx(1, abs=1e-12)


def test_van_der_pol_agrees_with_scipy_through_its_jump():
    kernels, x = oh.build(CLASSICS, integrator="radau"), [2, 0, 0]
    for time, steps in ((800, 800), (6, 600), (2, 50_000), (100, 100)):
        x = kernels.flow(x, 0, h=time, steps=steps, order=0, parameters={k: 1000}).x
    assert x[0] < -1.8
    assert_allclose(x, reference(CLASSICS, {k: 1000}, [2, 0, 0], 908), rtol=1e-6)


def test_a_step_that_has_no_solution_is_reported_and_spares_its_neighbours():
    kernels, X = oh.build(DIODE, integrator="radau"), [[25, 0, 0.5], [0, 0, 30], [-3, 1, 0]]
    options = {"h": 1, "steps": 4, "parameters": {k: 1}}
    with pytest.raises(
        oh.NumericalError, match=r"1 of 3 points, first in row 1.*does not converge"
    ):
        kernels.flow(X, 0, **options)
    batch = kernels.flow(X, 0, check_finite=False, **options)
    assert np.isnan(batch.x[1]).all()
    for row in (0, 2):
        alone = kernels.flow(X[row], 0, **options)
        assert_array_equal(alone.x, batch.x[row])
        assert_array_equal(alone.dx, batch.dx[row])


@given(st.floats(-200, 0))
def test_tiny_states_are_no_harder_than_the_plants_own_rounding(exponent):
    x = 10.0**exponent * np.array([1, -1, 1]) * 1e-9
    end = oh.build(DIODE, integrator="radau").flow(x, 0, h=1, steps=20, order=0).x
    assert_allclose(end, x * np.exp([-2, -2, -1]), rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("inductance", [1e-4, 2e-6, 1e-10])
def test_the_intersample_cost_includes_a_fast_transient(inductance):
    problem, A, B = motor(inductance, Q=np.diag([10, 0.1, 5]), intersample=True)
    problem = problem.replace(integrator="radau")
    S = exact_lqr(A, B, problem.Q, problem.R, problem.h)
    for x0 in 1e-5 * np.array([[1, 0, 0], [0.01, 0, 10]]):
        best = problem.solve(x0)
        assert best.steps < 200  # RK4 is stable from 360 at the least.
        assert best.cost == pytest.approx(x0 @ S @ x0, rel=1e-5, abs=0)
        assert problem.replay(best).cost == pytest.approx(x0 @ S @ x0, rel=1e-5, abs=0)


def test_a_transient_that_the_plant_squares_is_not_stepped_over():
    plant = oh.Plant([a, b, c], [u], [b + b**2, k * (u - b), -c], parameters={k: 1e4})
    problem = oh.Problem(plant, Q=np.diag([1, 0, 1]), R=1, h=0.5)
    best = problem.solve([0.1, 5, 0])
    held, rest = best.u[0, 0], 5 - best.u[0, 0]
    exact = 0.1 + 0.5 * (held + held**2) + (rest * (1 + 2 * held) + rest**2 / 2) / 1e4
    assert (best.integrator, best.steps < 100) == ("radau", True)
    assert best.x[1, 0] == pytest.approx(exact, rel=1e-6)
    assert problem.simulate(lambda _: held, [0.1, 5, 0], periods=1).x[1, 0] == pytest.approx(
        exact, rel=1e-6
    )


def test_limits_rates_and_a_delay_agree_with_rk4_on_a_mildly_stiff_plant():
    theta, omega, current = ARM.plant.states
    posed = {"parameters": {"L": 2e-3}, "intersample": True, "constraints_at": "samples"}
    posed |= {
        "constraints": [omega**2 + theta * current / 9 <= 4],
        "rate_weight": 0.1,
        "delay": 0.02,
    }
    implicit, explicit = (ARM.replace(**posed, integrator=name) for name in ("radau", "rk4"))
    ours, theirs = implicit.solve([0.9, 0, 0]), explicit.solve([0.9, 0, 0])
    assert ours.active == theirs.active != ()
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
    assert_allclose(ours.gain[0], theirs.gain[0], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("delay", [0, 0.02])
def test_a_limit_holds_and_is_measured_within_a_fast_transient(delay):
    spring = oh.Lookup([-1, 0, 1], [-1e8, 0, 1e8])
    bushing = oh.Plant([a, b, c], [u], [b, spring(c) + 8e3 * (u - b), u - b])
    free = oh.Problem(bushing, Q=[100, 0.01, 0], R=0.01, h=0.05, delay=delay)
    problem = free.replace(state_bounds=([None, None, -2e-5], [None, None, 2e-5]))
    best = problem.solve([0.1, 0, 0], method="multiple-shooting")
    damped = np.sqrt(1 - 0.4**2)
    peak = abs(best.u[0, 0]) * 1e-4 * np.exp(-0.4 * np.arccos(0.4) / damped)
    assert (problem.integrator, bool(best.active)) == ("radau", True)
    assert 2e-5 <= peak < 2.04e-5
    assert -4e-7 < best.least_margin < 1e-9
    run = problem.simulate(lambda _: -1.0, [0.1, 0, 0], periods=1)
    (broken,) = run.violations.values()
    assert broken.amount + 2e-5 == pytest.approx(peak / abs(best.u[0, 0]), rel=0.01)
    assert broken.duration == pytest.approx(2.6e-4, rel=0.2)


def test_auto_takes_radau_only_where_rk4_does_not_serve():
    assert ARM.integrator == ARM.replace(steps=3, intersample=True).integrator == "radau"
    assert "stiff" in ARM.integrator_reason
    assert ARM.replace(steps=20_000).integrator == "rk4"
    assert ARM.replace(parameters={"L": 2e-3}).integrator == "rk4"
    assert ARM.replace(integrator="rk4").integrator == "rk4"
    ringing = oh.Plant([a, b], [u], [b, -1e8 * a - b + u])  # Both methods must follow it.
    assert oh.Problem(ringing, Q=1, R=1, h=0.1).integrator == "rk4"
    sticking = oh.Plant([a, b], [u], [b - sp.sign(a - 1) - 1, 1e4 * (u - b)])
    assert "jump" in oh.Problem(sticking, Q=1, R=1, h=1).integrator_reason


def test_what_auto_chose_is_no_part_of_a_checkpoints_key(tmp_path):
    problem = ARM.replace(parameters={"L": 1e-4})
    stored = problem.replace(integrator="rk4").solve_many([[0.1, 0, 0]], checkpoint=tmp_path)
    assert problem.integrator == "radau"
    assert_array_equal(problem.solve_many([[0.1, 0, 0]], checkpoint=tmp_path).work, stored.work)


def test_auto_turns_to_radau_for_a_start_that_is_too_stiff():
    problem, x0, method = oh.Problem(DIODE, Q=1, R=1, h=0.5), [15, 0, 0], "multiple-shooting"
    best = problem.solve(x0, method=method)
    assert (problem.integrator, best.integrator) == ("rk4", "radau")
    pushed = oh.Plant(
        DIODE.states, [u], [f.subs(u, best.u[0, 0]) for f in DIODE.dynamics], parameters={k: 0}
    )
    assert_allclose(best.x[1], reference(pushed, {}, x0, 0.5), rtol=1e-5)
    batch = problem.solve_many([[1, 0, 0], x0], method=method)
    assert batch.cost.tolist() == [problem.solve([1, 0, 0], method=method).cost, best.cost]


def test_auto_takes_order_eight_at_a_tight_tolerance():
    problem, x0 = plants.load("cart_pole").problem.replace(steps=None), [0.2, 0.3, 0, 0]
    tight = problem.solve(x0, tolerance=1e-11)
    usual = problem.replace(integrator="rk4").solve(x0, tolerance=1e-11)
    assert (problem.solve(x0).integrator, tight.integrator, usual.integrator) == (
        "rk4",
        "rk8",
        "rk4",
    )
    assert 11 * tight.steps < 4 * usual.steps
    assert tight.cost == pytest.approx(usual.cost, rel=1e-9)
    assert problem.solve_many([x0], tolerance=1e-11).cost[0] == pytest.approx(tight.cost, rel=1e-13)
    assert problem.replay(tight).cost == pytest.approx(tight.cost, rel=1e-7)
