"""Limits, rates and a delay in combination give IPOPT's optimum, and its sensitivities."""

from functools import cache

import combined_plants
import constrained_oracle as oracle
import numpy as np
import pytest

# Coarse steps keep IPOPT quick, and both sides take the same ones.
pytestmark = [pytest.mark.ipopt, pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")]

POWER, HEADWAY = "motor_speed*torque <= power", "headway*speed <= gap"
SUPPLY = "feed + top_up <= supply*sqrt(1 - upper/4)"
# The plant, changes to its problem, x0, the earlier inputs, and limits that must be active.
CASES = {
    "antenna": (
        "slewing_antenna",
        {},
        [2.0, -0.6, 0.01, -0.5],
        [[10], [-5]],
        {"speed >= -0.9", POWER, "change of torque >= -25"},
    ),
    "antenna at the samples, with less power": (
        "slewing_antenna",
        {"constraints_at": "samples", "parameters": {"power": 20}},
        [-1.0, 0.1, 0, 0.1],
        [[20], [40]],
        {POWER},
    ),
    "car far behind": (
        "following_car",
        {},
        [51, 23, 500],
        [[900], [600]],
        {"speed <= 24", "demand*speed <= power"},
    ),
    "car too close": (
        "following_car",
        {},
        [30.5, 23, 1000],
        [[1500], [1800]],
        {HEADWAY, "change of demand >= -2000"},
    ),
    "car at the samples, 3.2 periods late": (
        "following_car",
        {"constraints_at": "samples", "intersample": False, "delay": 0.8},
        [33, 23, 1000],
        [[1500], [1800], [1000], [1400]],
        {HEADWAY},
    ),
    "tanks": (
        "brim_full_tanks",
        {},
        [0.85, 0.4],
        [[0.005, 0.002]],
        {"lower <= 1", SUPPLY, "upper <= 0.95", "top_up <= 0.003"},
    ),
    "tanks overfilled, 1.5 periods late": (
        "brim_full_tanks",
        {"delay": 15.0},
        [0.9, 0.7],
        [[0.008, 0.001], [0.012, 0.0]],
        {"lower <= 1", "upper <= 0.95"},
    ),
}


@cache
def solved(case):
    """The problem, our solution, and IPOPT's from its own guess over a longer horizon."""
    plant, changes, x0, previous, _ = CASES[case]
    problem = combined_plants.PLANTS[plant]().problem.replace(**changes)
    ours = problem.solve(x0, previous)
    return problem, ours, oracle.solve(problem, x0, previous, horizon=len(ours.u) + 15, tol=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_the_optimum_is_ipopts(case):
    _, ours, theirs = solved(case)
    half = len(ours.u) // 2
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert np.all(np.abs(ours.u[0] - theirs.u[0]) <= 1e-6 * np.ptp(theirs.u, axis=0))
    assert np.all(np.abs(ours.x[:half] - theirs.x[:half]) <= 1e-3 * np.ptp(theirs.x, axis=0))
    assert ours.p[0] == pytest.approx(theirs.costate[: len(ours.p[0])], rel=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_the_multipliers_are_ipopts(case):
    """Along an arc on a state bound neighbours can trade theirs, so running sums are compared."""
    _, ours, theirs = solved(case)
    assert set(ours.multipliers) == set(theirs.multipliers)
    assert set(ours.active) >= CASES[case][-1]
    for name in ours.active:
        found, expected = np.cumsum(ours.multipliers[name]), np.cumsum(theirs.multipliers[name])
        assert found == pytest.approx(expected[: len(found)], abs=0.01 * expected[-1]), name


@pytest.mark.parametrize("case", CASES)
def test_the_costate_and_gain_are_slopes_of_the_optimum(case):
    problem, ours, _ = solved(case)
    reach = np.ptp(ours.x, axis=0)
    for i, step in enumerate(np.diag(1e-4 * reach)):
        above, below = (
            problem.solve(ours.x[0] + sign * step, ours.previous, guess=ours, tolerance=1e-10)
            for sign in (1, -1)
        )
        slope, gain = (above.cost - below.cost) / 2e-4, (above.u[0] - below.u[0]) / 2e-4
        assert ours.p[0, i] * reach[i] == pytest.approx(slope, abs=1e-4 * ours.cost)
        assert np.all(np.abs(ours.gain[0, :, i] * reach[i] - gain) <= 1e-3 * np.ptp(ours.u, axis=0))


def test_a_whole_turn_changes_nothing():
    problem, ours, theirs = solved("antenna")
    turned = problem.solve(ours.x[0] - [4 * np.pi, 0, 0, 0], ours.previous)
    assert turned.cost == pytest.approx(theirs.cost, rel=1e-7)
    assert turned.u[0] == pytest.approx(theirs.u[0], rel=1e-6)
