"""With default settings, the solver matches or beats IPOPT on plants that are not bundled."""

import casadi_oracle as oracle
import numpy as np
import pytest
import sympy as sp

import optihold as oh
from optihold.plants import families


def two_link_arm(elbow_share):
    """Upright at zero, with one torque: at the elbow an acrobot, at the shoulder a pendubot."""
    shoulder, elbow, v, w, torque, share = sp.symbols("shoulder elbow v w torque share")
    inner, outer, g = 1.333, 1.33, 9.81  # Inertias about the joints; the coupling is 1.
    mixed = outer + sp.cos(elbow)
    inertia = sp.Matrix([[inner + outer + 2 * sp.cos(elbow), mixed], [mixed, outer]])
    weight = g * sp.sin(shoulder + elbow)
    forces = [
        sp.sin(elbow) * (2 * v + w) * w
        + 1.5 * g * sp.sin(shoulder)
        + weight
        + (1 - share) * torque,
        -sp.sin(elbow) * v**2 + weight + share * torque,
    ]
    plant = oh.Plant(
        states=[shoulder, elbow, v, w],
        inputs=[torque],
        dynamics=[v, w, *forces],
        mass_matrix=sp.diag(sp.eye(2), inertia),
        parameters={share: elbow_share},
    )
    return oh.Problem(plant, Q=[10, 10, 1, 1], R=1, h=0.05, steps=4)


def crane():
    """A bounded trolley under a cost that is far from quadratic, with an automatic RK4 count."""
    x, angle, v, w, push = sp.symbols("x angle v w push")
    swing = -9.81 * sp.sin(angle) - push * sp.cos(angle) - w / 10
    plant = oh.Plant([x, angle, v, w], [push], [v, w, push, swing])
    miss = sp.sqrt(1 + (x + sp.sin(angle)) ** 2) - 1
    cost = 4 * miss + 2 * (1 - sp.cos(angle)) + v**2 / 10 + w**4 + sp.cosh(push) - 1
    return oh.Problem(plant, running_cost=cost, h=0.2, intersample=True, input_bounds=(-1, 0.6))


def two_links_on_cart():
    return families.pendulum_chain_on_cart(2).replace(Q=[10, 10, 10, 1, 1, 1], h=0.08, steps=2)


def ring_of_16_states():
    return families.van_der_pol_ring(8).replace(steps=2)


def first_guesses(model, x0, horizon):
    """A straight path to the equilibrium, and two seeded detours from it."""
    rng, offset = np.random.default_rng(0), x0 - model.x_eq
    for detour in (0, 1, 1):
        way = np.minimum(np.arange(horizon + 1) / (horizon * rng.uniform(0.08, 0.4)), 1)[:, None]
        swing = np.sin(rng.integers(1, 4) * np.pi * way) * rng.normal(size=model.n)
        x = model.x_eq + (1 - way) * offset + detour * swing * np.abs(offset).max() / 3
        yield x, np.tile(model.u_eq, (horizon, 1))


@pytest.mark.parametrize(
    ("make", "x0", "horizon"),
    [
        pytest.param(lambda: two_link_arm(1), [np.pi, 0, 0, 0], 80, id="acrobot"),
        pytest.param(lambda: two_link_arm(0), [np.pi, 0, 0, 0], 60, id="pendubot"),
        pytest.param(two_links_on_cart, [0, np.pi, np.pi, 0, 0, 0], 80, id="two links on a cart"),
        pytest.param(ring_of_16_states, np.random.default_rng(0).uniform(-2, 2, 16), 52, id="ring"),
        pytest.param(crane, [5, 1, 0, 0], 100, id="crane"),
    ],
)
@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")  # Coarse steps keep IPOPT quick.
def test_cost_is_ipopts_best_or_a_confirmed_lower_one(make, x0, horizon):
    problem, x0 = make(), np.array(x0, dtype=float)
    ours = problem.solve(x0)
    model = oracle.Model(problem, ours.steps)

    ipopt = oracle.Ipopt(model, horizon, max_iter=100)
    optima = [ipopt.solve(x0, guess) for guess in first_guesses(model, x0, horizon)]
    costs = [found.cost for found in optima if found]
    assert costs, "IPOPT converged from none of the guesses"
    assert ours.cost <= min(costs) * (1 + 1e-6)

    cost, gap = model.replay(ours.x, ours.u)
    assert np.array_equal(ours.x[0], x0)
    assert gap < 1e-8
    assert ours.cost == pytest.approx(cost, rel=1e-8)
    assert np.all((model.lower <= ours.u) & (ours.u <= model.upper))
    if problem.input_bounds:
        assert ours.u.min() == model.lower
        assert ours.u.max() == model.upper

    # A longer horizon shows up a trajectory that is cheap only because it ends too soon.
    x, u = model.linear_guess(ours.x[-1], 15)
    guess = np.vstack([ours.x[:-1], x]), np.vstack([ours.u, u])
    stayed = oracle.Ipopt(model, len(guess[1]), mu_init=1e-6).solve(x0, guess)
    assert stayed.cost == pytest.approx(ours.cost, rel=1e-7)
    assert stayed.u[: len(ours.u) // 2] == pytest.approx(ours.u[: len(ours.u) // 2], abs=1e-3)
