"""The flow's derivatives in parameters, and a solution's, on every kind of plant."""

import pickle

import casadi as ca
import numpy as np
import pytest
import sympy as sp
from sensitivity_oracle import assert_matches_differences

import optihold as oh

pytestmark = pytest.mark.filterwarnings("error::optihold.OptiholdWarning")

x, v, z, u, mass, gain, goal = sp.symbols("x v z u mass gain goal")
VALUES = {mass: 1.2, gain: 2.0, goal: 0.3}
POINTS = np.random.default_rng(0).uniform(-1, 1, (5, 3))


def make(dynamics, **options):
    return oh.Plant(
        [x, v], [u], dynamics, parameters=VALUES, equilibrium=([goal, 0], None), **options
    )


ODE = make([v, u - gain * sp.sin(x) - v], mass_matrix=[1, mass + sp.cos(x) / 10])
DAE = make(
    [v, z - gain * sp.sin(x)],
    algebraic_states=[z],
    algebraic_equations=[mass * z + z**3 - u],
    algebraic_guess=[gain * goal],
)
DISCRETE = make([x + v / 5, v + (u - gain * sp.sin(x)) / (5 * mass)], discrete=True)

X, U, P = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("p", 3)


def ode_rate(at):
    return ca.vertcat(at[1], (U - P[1] * ca.sin(at[0]) - at[1]) / (P[0] + ca.cos(at[0]) / 10))


def dae_rate(at):
    """Cardano's formula eliminates the algebraic state."""
    root = ca.sqrt(U**2 / 4 + P[0] ** 3 / 27)
    force = (root + U / 2) ** (1 / 3) - (root - U / 2) ** (1 / 3)
    return ca.vertcat(at[1], force - P[1] * ca.sin(at[0]))


def rk4(rate, at=X, dt=0.1):
    for _ in range(3):
        k1 = rate(at)
        k2 = rate(at + dt / 2 * k1)
        k3 = rate(at + dt / 2 * k2)
        at = at + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(at + dt * k3))
    return at


def radau(rate):
    scheme = {
        "number_of_finite_elements": 3,
        "interpolation_order": 3,
        "collocation_scheme": "radau",
        "rootfinder_options": {"abstol": 1e-14},
    }
    system = {"x": X, "p": ca.vertcat(U, P), "ode": rate(X)}
    return ca.integrator("period", "collocation", system, 0, 0.3, scheme)(x0=X, p=system["p"])["xf"]


def casadi_slopes(end, values):
    slope = ca.Function("slope", [X, U, P], [ca.jacobian(end, P)])
    return np.array([slope(point[:2], point[2], values).full() for point in POINTS])


@pytest.mark.parametrize(
    ("plant", "integrator", "end"),
    [
        (ODE, "rk4", rk4(ode_rate)),
        (ODE, "radau", radau(ode_rate)),
        (DAE, "rk4", rk4(dae_rate)),
        (DISCRETE, "auto", X + ca.vertcat(X[1], (U - P[1] * ca.sin(X[0])) / P[0]) / 5),
    ],
    ids=["rk4", "radau", "dae", "discrete"],
)
def test_the_flow_agrees_with_casadi(plant, integrator, end):
    flow = oh.build(plant, integrator=integrator).flow(
        POINTS[:, :2],
        POINTS[:, 2:],
        h=0.3,
        steps=None if plant.discrete else 3,
        parameters={"mass": 0.9},
        with_respect_to=[goal, "gain", mass],
    )
    expected = casadi_slopes(end, [0.9, 2, 0.3])[..., ::-1]
    np.testing.assert_allclose(flow.dparameters, expected, rtol=1e-9, atol=1e-12)


def test_a_parameter_that_is_not_listed_still_takes_its_value():
    kernels = pickle.loads(pickle.dumps(oh.build(ODE)))
    call = {"h": 0.3, "steps": 3, "parameters": {mass: 0.9, gain: 3}, "with_respect_to": [gain] * 2}
    batch = kernels.flow(POINTS[:, :2], POINTS[:, 2:], order=0, **call)
    expected = casadi_slopes(rk4(ode_rate), [0.9, 3, 0.3])[..., [1, 1]]
    np.testing.assert_allclose(batch.dparameters, expected, rtol=1e-9)
    single = kernels.flow(POINTS[3, :2], POINTS[3, 2], order=2, **call)
    assert np.array_equal(single.dparameters, batch.dparameters[3])
    assert single.dxx.shape == (2, 2, 2)


def test_nothing_is_built_for_those_who_do_not_ask():
    kernels = oh.build(ODE)
    vars(kernels)["lift"] = None
    assert kernels.flow([0, 0], 0, h=1, steps=1).dparameters is None
    assert kernels.flow([0, 0], 0, h=1, steps=1, with_respect_to=[]).dparameters.shape == (2, 0)
    with pytest.raises(oh.InputError, match="no parameter x"):
        kernels.flow([0, 0], 0, h=1, steps=1, with_respect_to=x)


def test_a_row_that_is_not_finite_is_named_or_passed():
    kernels, call = oh.build(ODE), {"h": 0.3, "steps": 3, "with_respect_to": [*VALUES]}
    starts, singular = [[1, 0], [0, 0]], {mass: -0.1}
    with pytest.raises(oh.NumericalError, match="row 1"):
        kernels.flow(starts, 1, parameters=singular, **call)
    found = kernels.flow(starts, 1, parameters=singular, check_finite=False, **call).dparameters
    assert np.isfinite(found).all(axis=(1, 2)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (ODE, {"integrator": "radau", "steps": 2, "intersample": True}),
        (DAE, {"steps": 4, "constraints": [z <= 0.9], "rate_weight": 0.01, "delay": 0.27}),
        (DISCRETE, {"delay": 0.4, "input_bounds": (-2, 2)}),
    ],
    ids=["radau", "dae", "discrete"],
)
def test_a_solution_agrees_with_solving_again(plant, options):
    assert_matches_differences(oh.Problem(plant, Q=[1, 0.1], R=0.1, h=0.2, **options), [-1.5, 0.2])
