"""The bundled plants and families. The solvers' tests hold them to the reference optima."""

import numpy as np
import pytest
from expression_oracle import rates
from kind_cases import KIND_CASES
from numpy.testing import assert_allclose
from reference_cases import BOXES, CASES, CONSTRAINED_CASES

import optihold as oh
from optihold import plants
from optihold.plants.families import pendulum_chain_on_cart, van_der_pol_ring


def test_every_reference_problem_is_bundled():
    assert plants.names(constrained=False) == sorted([*CASES, "geared_arm", "reactor_pde"])
    assert set(plants.names(constrained=True)) == {*CONSTRAINED_CASES, "cstr_discrete", "rsm_dae"}
    assert plants.names() == sorted([*CASES, *CONSTRAINED_CASES, *KIND_CASES])
    with pytest.raises(oh.InputError, match=r"'robot_bounded'.*cart_pole, "):
        plants.load("robot_bounded")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_a_bundled_plant_rests_at_the_centre_of_its_region(name):
    bundled = plants.load(name)
    x_e, u_e = bundled.plant.equilibrium
    reach = (1, 1, 2) if name == "robot" else BOXES[name]
    assert_allclose(rates(bundled.plant, [*x_e, *u_e]), 0, atol=1e-11)
    assert_allclose([bundled.region.lower, bundled.region.upper], [x_e - reach, x_e + reach])
    assert_allclose(bundled.starts, [case.x0 for case in CASES[name][: len(bundled.starts)]])


@pytest.mark.parametrize("oscillators", [1, 2, 3, 5, 8, 12, 32])
def test_every_mode_of_a_ring_can_be_driven(oscillators):
    plant = van_der_pol_ring(oscillators).plant
    nudges = 1e-6 * np.eye(plant.n + plant.m)
    a, b = np.hsplit(np.transpose([rates(plant, z) for z in nudges]) / 1e-6, [plant.n])
    for mode in np.linalg.eigvals(a):
        assert np.linalg.svd(np.c_[a - mode * np.eye(plant.n), b], compute_uv=False)[-1] > 0.01


def test_a_family_refuses_a_size_that_makes_no_plant():
    for call in (
        lambda: van_der_pol_ring(0),
        lambda: van_der_pol_ring(4, driven=[4]),
        lambda: pendulum_chain_on_cart(0),
    ):
        with pytest.raises(oh.InputError, match="must"):
            call()
