"""Checking, refining and trimming equilibria."""

import pickle
import warnings

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from optihold import OptiholdWarning, Plant, PlantError, plants

pytestmark = pytest.mark.filterwarnings("error")

x, v, u, w, m, g = sp.symbols("x v u w m g")
PUBLISHED = np.array([0.878, 324.5, 0.659, 300, 0.1])  # The reactor's, as acados rounds it.


def reactor_at(point, units=(1,) * 5):
    """The reactor with each state and input multiplied by its entry of `units`."""
    plant = plants.load("reactor").plant
    variables = (*plant.states, *plant.inputs)
    scaled = {symbol: symbol / unit for symbol, unit in zip(variables, units, strict=True)}
    dynamics = [unit * f.xreplace(scaled) for unit, f in zip(units, plant.dynamics, strict=False)]
    point = np.multiply(point, units)
    return Plant(
        plant.states,
        plant.inputs,
        dynamics,
        parameters=plant.parameters,
        equilibrium=(point[:3], point[3:]),
    )


def refined(plant):
    with pytest.warns(OptiholdWarning, match="was refined"):
        return np.concatenate(plant.equilibrium)


def residual(plant):
    point = dict(
        zip((*plant.states, *plant.inputs), np.concatenate(plant.equilibrium), strict=True)
    )
    return [float(f.evalf(30, subs=point | dict(plant.parameters))) for f in plant.dynamics]


def test_the_published_reactor_is_refined_once_by_the_smallest_relative_change():
    plant = reactor_at(PUBLISHED)
    change = refined(plant) / PUBLISHED - 1
    assert_allclose(residual(plant), 0, atol=1e-11)
    assert_allclose(np.concatenate(plant.nominal_point), PUBLISHED, rtol=0)
    another = np.concatenate(plants.load("reactor").plant.equilibrium)
    assert 0 < np.linalg.norm(change) < np.linalg.norm(another / PUBLISHED - 1)
    assert_allclose(pickle.loads(pickle.dumps(plant)).equilibrium[0], plant.equilibrium[0], rtol=0)


@settings(max_examples=8)
@given(st.lists(st.sampled_from([1e-6, 1e-3, 1.0, 1e6]), min_size=5, max_size=5))
def test_units_change_nothing(units):
    expected = refined(reactor_at(PUBLISHED))
    assert_allclose(refined(reactor_at(PUBLISHED, units)) / units, expected, rtol=1e-10)
    with pytest.raises(PlantError, match="not an equilibrium"):
        _ = reactor_at([0.878, 340, 0.659, 300, 0.1], units).equilibrium


@pytest.mark.parametrize(
    ("dynamics", "given", "expected"),
    [
        ([v, u - 9.81 * sp.sin(x)], (3.14, 0, 0), (np.pi, 0, 0)),
        ([v, u**2 - 2], (0, 0, 1.414), (0, 0, np.sqrt(2))),
        ([v, 1 - x + u], (1, 3e-17, 0), (1, 0, 0)),
        ([v, u + (0.1 + 0.2 - 0.3)], (0, 0, 0), (0, 0, 0.3 - (0.1 + 0.2))),
        ([x - 2, x - 2.001 + v + u], (2, 0, 0), (2, 0.0005, 0.0005)),
        ([x**2 - 2, 3 * x**2 - 6], (1.41, 5, 1), (np.sqrt(2), 5, 1)),
    ],
)
def test_rounded_points_are_refined(dynamics, given, expected):
    plant = Plant([x, v], [u], dynamics, equilibrium=(given[:2], given[2:]))
    assert_allclose(refined(plant), expected, rtol=1e-11)


@pytest.mark.parametrize("angle", [np.pi, sp.pi, 3.14159265358979, 3.141592653590])
def test_a_point_that_is_exact_but_for_the_last_digits_passes_quietly(angle):
    x_e, u_e = Plant([x, v], [u], [v, u - sp.sin(x)], equilibrium=([angle, 0], 0)).equilibrium
    assert_allclose([*x_e, *u_e], [np.pi, 0, 0], rtol=1e-14)
    assert not x_e.flags.writeable


@pytest.mark.parametrize(
    ("acceleration", "shown"),
    [(u - 9.81, "-9.81"), (u + 1e-6, "1e-06"), (u + 1 / x, "inf"), (u + sp.sqrt(x - 1), "nan")],
)
def test_no_equilibrium_is_refused_when_first_needed(acceleration, shown):
    plant = Plant([x, v], [u], [v, acceleration])
    assert plant.describe()["equilibrium"] is None
    with pytest.raises(PlantError, match=f"(?s)equation for v is {shown}.*trim") as error:
        _ = plant.equilibrium
    assert "equation for x" not in str(error.value)


def test_a_mass_matrix_is_judged_at_the_equilibrium_whatever_its_scaling():
    with pytest.raises(PlantError, match="singular at the equilibrium"):
        _ = Plant([x, v], [u], [v, u], mass_matrix=[1, x**2]).equilibrium
    locked = Plant([x, v], [u], [v, u], mass_matrix=[sp.cos(x), 1], equilibrium={x: np.pi / 2})
    with pytest.raises(PlantError, match="singular at the equilibrium"):
        _ = locked.equilibrium
    scaled = [[2e-12, 1], [1, 2e12]]
    assert Plant([x, v], [u], [v, u], mass_matrix=scaled).equilibrium[1] == [0]
    with pytest.raises(PlantError, match="singular"):
        Plant([x, v], [u], [v, u], mass_matrix=[1, m], parameters={m: 1}).with_parameters({m: 0})


@pytest.mark.parametrize("u_e", [m * g, None])
def test_the_equilibrium_follows_the_parameters(u_e):
    plant = Plant(
        [x, v], [u], [v, u / m - g], parameters={m: 2, g: 9.81}, equilibrium=([1, 0], u_e)
    )
    assert_allclose(plant.equilibrium[1], 19.62)
    assert_allclose(plant.with_parameters({m: 3}).equilibrium[1], 29.43)


def test_trim_finds_the_input_that_holds_a_state():
    arm = Plant([x, v], [u], [v, 1e-7 * u - 9.81 * sp.sin(x)])
    x_e, u_e = arm.trim([sp.pi / 6, 0]).equilibrium
    assert_allclose([*x_e, *u_e], [np.pi / 6, 0, 4.905e7], rtol=1e-14)
    assert_allclose(arm.trim({x: 1}).equilibrium[1], 9.81e7 * np.sin(1))
    with pytest.raises(PlantError, match=r"(?s)No input.*equation for x is 2"):
        arm.trim([0, 2])


def test_trim_leaves_a_flat_start_and_follows_a_guess():
    rotor = Plant([x, v], [u], [v, 1e-5 * u**2 - 10])
    assert_allclose(rotor.trim().equilibrium[1], 1000)
    assert_allclose(rotor.trim(guess=-1).equilibrium[1], -1000)
    quadrotor = plants.load("quadrotor").plant
    hover = quadrotor.trim([1, 2, 3] + [0] * 9, guess=[0] * 4).equilibrium[1]
    assert_allclose(hover, 15.777730167256925)


def test_trim_moves_only_the_states_that_are_free():
    reactor = plants.load("reactor").plant
    hot = reactor.trim([0.878, 340, 0.7], free=["c"])
    assert hot.equilibrium[0][1:].tolist() == [340, 0.7]
    assert_allclose(residual(hot), 0, atol=1e-11)
    assert_allclose(refined(reactor.trim(PUBLISHED[:3])), PUBLISHED, rtol=1e-3)
    with pytest.raises(PlantError, match="free="):
        reactor.trim([0.878, 340, 0.7])


def test_trim_balances_equations_of_very_different_sizes():
    plant = Plant([x, v], [u, w], [1e9 * (u + w - x), 1e-9 * (sp.exp(u - w) - v)])
    assert_allclose(plant.trim([3, np.e]).equilibrium[1], [2, 1])


def test_a_root_finders_noise_is_accepted():
    a, b, c, d = sp.symbols("a b c d")
    spring = -50 * b * (1 - 0.3 / sp.sqrt(b**2 + (a + 1) ** 2))
    random = np.random.default_rng(0)
    scattered = random.normal(size=(12, 5)) * 10.0 ** random.integers(-45, -11, (12, 5))
    points = [[0, 2e-38, 0, 0, 0], *scattered, *(scattered * (random.random((12, 5)) < 0.5))]
    for drag in (d, d * sp.Abs(d) + spring * (1 - b**2)):
        for z in points:
            dynamics = [c, d, u - a, spring - drag]
            plant = Plant([a, b, c, d], [u], dynamics, equilibrium=(z[:4], z[4:]))
            with warnings.catch_warnings(action="ignore", category=OptiholdWarning):
                assert_allclose(np.concatenate(plant.equilibrium), 0, atol=1e-10)
            assert_allclose(residual(plant), 0, atol=1e-25)


@pytest.mark.parametrize("metre", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("origin", [0, 6.778e6])
def test_an_orbit_is_judged_alike_in_any_units_and_about_any_origin(metre, origin):
    radius, mu = x / metre + origin, 3.986e14
    dynamics = [v, metre * (radius * w**2 - mu / radius**2), u - 2 * v / metre * w / radius]

    def equilibrium(speed):
        point = [(6.778e6 - origin) * metre, speed * metre, np.sqrt(mu / 6.778e6**3)]
        return Plant([x, v, w], [u], dynamics, equilibrium=(point, [0])).equilibrium[0]

    with warnings.catch_warnings(action="ignore", category=OptiholdWarning):
        assert equilibrium(1e-9)[1] == 0
    with pytest.raises(PlantError, match="not an equilibrium"):
        equilibrium(1e-3)
