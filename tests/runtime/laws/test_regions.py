"""Boxes, tubes and point sets."""

import numpy as np
import pytest
from scipy import stats

from optihold.errors import InputError
from optihold.runtime.laws.regions import Box, Points, Tube, region_from

CORNER = [[0, 0], [1, 0], [1, 1]]
REGIONS = [
    Box([-1, 300], [2, 301]),
    Box([0, 1], [1, 1]),
    Tube(CORNER, 0.1),
    Tube([CORNER, [[5, 5]]], [0.1, 0]),
    Points(CORNER),
    Points([[np.pi, 0]]),
]


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_a_region_holds_its_samples_and_survives_its_description(region):
    copy = region_from(region.describe())
    for draw in ("sample", "cover"):
        x = getattr(region, draw)(100, 3)
        assert x.shape == (100, 2)
        assert region.contains(x).all()
        assert np.array_equal(getattr(copy, draw)(100, 3), x)
        assert not np.array_equal(getattr(region, draw)(100, 4), x)
    assert not region.contains(region.upper + 0.01)


def test_box_samples_are_uniform():
    assert stats.kstest(Box([2], [5]).sample(2000)[:, 0], "uniform", (2, 3)).pvalue > 0.01


def test_a_tube_follows_its_segments_and_not_its_bounding_box():
    tube = Tube([[0, 0], [1, 1]], 0.1)
    inside = tube.contains([[0.5, 0.69], [0.5, 0.71], [1.09, 1.09], [1.11, 1.11], [0, 1]])
    assert inside.tolist() == [True, False, True, False, False]


def test_periodic_states_may_differ_by_whole_periods():
    box = Box([3], [4])
    assert box.contains([[3.5 - 2 * np.pi], [0], [4]], [2 * np.pi]).tolist() == [True, False, True]
    assert Points([[0], [10.5]], 0.1).contains([0.5], [1])


def test_gaussian_points_scatter_about_their_centres_and_come_first():
    region = Points.gaussian([[0, 0], [10, 10]], 0.2, 2000)
    assert np.std(region.points - np.round(region.points, -1)) == pytest.approx(0.2, rel=0.05)
    assert region.points.mean() == pytest.approx(5, abs=0.02)
    assert np.array_equal(region.cover(2000), region.points)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Box([1, 0], [0, 1]), r"lower\[0\] = 1 is above"),
        (lambda: Box([0, 0], [1]), "shape"),
        (lambda: Box([0], [np.inf]), "finite"),
        (lambda: Box([], []), "empty"),
        (lambda: Tube(CORNER, -1), "radius"),
        (lambda: Tube([CORNER, [[1, 2, 3]]], 1), "number of states"),
        (lambda: Tube([], 1), "shape"),
        (lambda: Points([1, 2]), "rows"),
        (lambda: Points.gaussian(CORNER, [1, 2, 3], 5), "sigma"),
    ],
)
def test_bad_regions_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
