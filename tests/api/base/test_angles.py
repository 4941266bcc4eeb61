"""Wrapping angles."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optihold import Box
from optihold.base.angles import deviation, wrap

PERIODS = np.array([0.0, 2.0])


@given(st.floats(-50, 50), st.floats(-3, 3))
def test_an_angle_moves_by_whole_periods_to_its_nearest_copy(angle, centre):
    x, centres = np.full(2, angle), np.full(2, centre)
    z, moved = deviation(x, centres, PERIODS), wrap(x, centres, PERIODS)
    assert abs(z[1]) == pytest.approx(abs(math.remainder(angle - centre, 2)), abs=1e-12)
    assert math.remainder(moved[1] - angle, 2) == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(moved - centres, z, atol=1e-12)
    assert moved[0] == x[0] == x[1] == angle


def test_half_a_period_stays_and_further_ties_change_sign():
    x = np.column_stack([np.zeros(6), [1, -1, 3, -3, 5, -5]])
    assert wrap(x, np.zeros(2), PERIODS)[:, 1].tolist() == [1, -1, -1, 1, -1, 1]


def test_a_region_of_no_width_holds_every_copy_of_its_angle():
    x = np.column_stack([np.zeros(5), [0, 2, -2, 4, 1]])
    assert Box([0, 0], [0, 0]).contains(x, PERIODS).tolist() == [True] * 4 + [False]
