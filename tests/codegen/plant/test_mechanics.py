"""Plants from sympy.physics.mechanics, and plants with awkward names, through the compiler."""

import pickle

import numpy as np
import pytest
import sympy as sp
from expression_oracle import rates
from numpy.testing import assert_allclose
from sympy.physics import mechanics as me
from sympy.physics.mechanics.models import n_link_pendulum_on_cart

import optihold as oh
from optihold import plants
from optihold.plants.families import pendulum_chain_on_cart

t = me.dynamicsymbols._t
STEP = {"h": 0.05, "steps": 4}


def chain_parameters(links):
    """Those of the bundled chain, under the names that SymPy's model uses."""
    rods = {f"l{i}": 1.0 for i in range(links)}
    return {"g": 9.81, "m0": 1.0} | rods | {f"m{i + 1}": 0.2 for i in range(links)}


def mirror(links):
    """SymPy's angles run anticlockwise, the bundled chain's clockwise."""
    return np.tile([1] + [-1] * links, 2)


def test_kanes_method_gives_the_closed_form_chain():
    plant = oh.Plant.from_mechanics(n_link_pendulum_on_cart(2), "F", parameters=chain_parameters(2))
    assert plant.state_names == ("q0", "q1", "q2", "u0", "u1", "u2")
    x, sign = np.array([0.1, 0.5, -0.8, 0.3, 1.0, -2.0]), mirror(2)
    found = oh.build(pickle.loads(pickle.dumps(plant))).flow(x, [1.5], **STEP)
    expected = oh.build(pendulum_chain_on_cart(2).plant).flow(sign * x, [1.5], **STEP)
    assert_allclose(found.x, sign * expected.x, rtol=1e-13)
    assert_allclose(found.dx, np.outer(sign, sign) * expected.dx, rtol=1e-11, atol=1e-14)


def test_a_symbolically_inverted_mass_matrix_of_four_links():
    kane = n_link_pendulum_on_cart(4)
    accelerations = kane.mass_matrix.LUsolve(kane.forcing)
    plant = oh.Plant(
        [*kane.q, *kane.u], "F", [*kane.u, *accelerations], parameters=chain_parameters(4)
    )
    x, sign = np.linspace(-1, 1.2, 10), mirror(4)
    expected = sign * rates(pendulum_chain_on_cart(4).plant, [*sign * x, 2.0])
    assert_allclose(rates(pickle.loads(pickle.dumps(plant)), [*x, 2.0]), expected, rtol=1e-11)
    assert len(repr(plant)) < 2000


def lagrangian_cart_pole():
    x, theta, force = me.dynamicsymbols("x theta F")
    M, m, length, g = sp.symbols("M m l g")
    ground, cart = me.ReferenceFrame("N"), me.Point("cart")
    cart.set_vel(ground, x.diff(t) * ground.x)
    across, up = (x - length * sp.sin(theta)).diff(t), (length * sp.cos(theta)).diff(t)
    kinetic = (M * x.diff(t) ** 2 + m * (across**2 + up**2)) / 2
    lagrangian = kinetic - m * g * length * sp.cos(theta)
    return me.LagrangesMethod(lagrangian, [x, theta], [(cart, force * ground.x)], frame=ground)


CART_POLE = {"M": 1.0, "m": 0.1, "l": 0.8, "g": 9.81}


def test_lagranges_method_gives_the_bundled_cart_pole():
    plant = oh.Plant(None, ["F"], lagrangian_cart_pole(), parameters=CART_POLE)
    assert plant.state_names == ("x", "theta", "x_dot", "theta_dot")
    found, expected = (
        oh.build(p).flow([0.1, 2.0, -0.5, 1.5], [3.0], order=2, **STEP)
        for p in (plant, plants.load("cart_pole").plant)
    )
    for field in ("x", "dx", "du", "dxx", "dux", "duu"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-11, atol=1e-14)


def test_the_states_of_a_method_may_be_reordered():
    states = ["theta", "theta_dot", "x", "x_dot"]
    plant = oh.Plant.from_mechanics(
        lagrangian_cart_pole(), "F", states=states, parameters=CART_POLE
    )
    x, order = np.array([0.1, 2.0, -0.5, 1.5]), [1, 3, 0, 2]
    expected = rates(plants.load("cart_pole").plant, [*x, 3.0])
    assert_allclose(rates(plant, [*x[order], 3.0]), expected[order], rtol=1e-13)


def test_a_system_of_joints():
    q, speed, torque = me.dynamicsymbols("q w T")
    wall, wheel = me.RigidBody("wall"), me.RigidBody("wheel")
    system = me.System.from_newtonian(wall)
    system.add_joints(me.PinJoint("axle", wall, wheel, q, speed, joint_axis=wall.z))
    system.add_loads((wheel.frame, (torque - 3 * q.diff(t)) * wall.z))
    with pytest.raises(oh.PlantError, match="not formed yet"):
        oh.Plant.from_mechanics(system, [torque])
    system.form_eoms()
    plant = oh.Plant.from_mechanics(system, [torque], parameters={"wheel_izz": 2})
    assert_allclose(rates(plant, [0.1, 2, 10]), [2, 2])


def test_methods_that_cannot_be_used_say_why():
    a, b = me.dynamicsymbols("a b")
    tied = me.LagrangesMethod(a.diff(t) ** 2 + b.diff(t) ** 2, [a, b], hol_coneqs=[a - b])
    with pytest.raises(oh.PlantError, match="independent coordinates"):
        oh.Plant.from_mechanics(tied, "F")
    kane = n_link_pendulum_on_cart(1)
    with pytest.raises(oh.PlantError, match=r"unknown symbol.*Also unknown: g, .*m0"):
        oh.Plant.from_mechanics(kane, "F")
    with pytest.raises(oh.PlantError, match=r"F\(t\) is an undefined function"):
        oh.Plant.from_mechanics(kane, "force", parameters=chain_parameters(1))
    with pytest.raises(oh.PlantError, match="must list all of q0, q1, u0, u1"):
        oh.Plant(["q0", "q1"], "F", kane)


def test_any_symbol_name_is_only_text():
    names = ["I", "if", "h", "double", "θ", "I_{zz}", "a*/b", "x[0]", "t", 'a\n#error "\\', "??/"]
    *states, push, gain = map(sp.Symbol, [*names, "u[0]", "/*%s{0}"])
    decays = np.arange(1, len(states) + 1)
    dynamics = [push - int(k) * gain * state for k, state in zip(decays, states, strict=True)]
    plant = oh.Plant(states, [push], dynamics, parameters={gain: 0.5}, name="*/ ../é\n")
    flow = oh.build(plant).flow(np.ones(plant.n), [0.0], h=0.1, steps=100)
    assert_allclose(flow.x, np.exp(-0.05 * decays), rtol=1e-10)
    assert plant.describe()["states"] == names
    assert "I_{zz}" in plant._repr_latex_()
