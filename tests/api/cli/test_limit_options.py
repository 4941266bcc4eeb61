"""Limits, rates and a delay on the command line."""

import csv

import numpy as np
import pytest
import sympy as sp
from click.testing import CliRunner

import optihold as oh
from optihold import plants
from optihold.cli import main, outcomes
from optihold.cli.inequalities import read_inequalities
from optihold.runtime.laws import lqr_law

BALL = plants.load("ball_on_plate").problem
DELAYED = plants.load("cart_pole_delayed").problem
MOTOR = plants.load("pmsm").problem


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(command, status=0):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Unexpected" not in result.output
    return result.output


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_one_start_shows_and_writes_its_limits(folder):
    best = BALL.replace(state_bounds=([-0.25, -0.08], None), constraints_at="samples").solve([0, 0])
    output = run(
        "solve ball_on_plate --x0 0,0 --state-bounds=-0.25:,-0.08: --constraints-at samples "
        "--out one.csv --trajectory path.csv"
    )
    (row,) = table(folder / "one.csv")
    assert (float(row["cost"]), float(row["least_margin"])) == (best.cost, best.least_margin)
    assert "v >= -0.08" in row["active"].split("; ")
    assert f"Active limits: {row['active']}\nLeast margin: {best.least_margin:.3g}" in output
    path = [float(line["multiplier of v >= -0.08"]) for line in table(folder / "path.csv")]
    np.testing.assert_array_equal(path[:-1], best.multipliers["v >= -0.08"])


def test_rates_and_a_delay_reach_the_problem():
    problem = plants.load("cstr_rate").problem.replace(
        rate_weight=[1e-4, 1e-9], rate_bounds=([-1, -300], [1, 200]), delay=0.01
    )
    best = problem.solve(
        [0.8, 0.5, 134, 130], [[12, -1000], [13, -1100]], method="multiple-shooting"
    )
    assert f"Cost: {best.cost:.8g}" in run(
        "solve cstr_rate --x0 0.8,0.5,134,130 --rate-weight 1e-4,1e-9 --rate-bounds 1,-300:200 "
        "--delay 0.01 --previous '12,-1000;13,-1100' --method multiple-shooting"
    )


def test_typed_constraints_add_to_the_problems_own():
    i_d, i_q = MOTOR.plant.states
    more = [i_d**2 + i_q**2 <= 99, oh.Soft(i_d**2 + i_q**2 <= 91, 50)]
    best = MOTOR.replace(constraints=[*MOTOR.constraints, *more]).solve([0, -9.5])
    assert best.cost > MOTOR.solve([0, -9.5]).cost * (1 + 1e-6)
    output = run(
        "solve pmsm --x0 0,-9.5 --constraint 'i_d^2 + i_q^2 <= 99' --soft 'i_d**2+i_q**2<=91' 50"
    )
    assert f"Cost: {best.cost:.8g}" in output
    assert "(i_d**2 + i_q**2 <= 91)\nA negative margin is a violation" in output


def test_an_inequality_is_read_as_sympy_would_build_it():
    x, u, S, k = sp.symbols("θ I S k")  # SymPy's own parser takes I and S for other things.
    plant = oh.Plant([x, S], [u], [S, k * u], parameters={k: 1})
    assert read_inequalities("-pi/2 <= θ ≤ 1/3", plant) == [-sp.pi / 2 <= x, x <= sp.Rational(1, 3)]
    assert read_inequalities(" max(abs(I), 2*S^2) >= -k*cos(θ)", plant) == [
        sp.Max(abs(u), 2 * S**2) >= -k * sp.cos(x)
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("p", "needs <= or >="),
        ("p == 1", "needs <= or >="),
        ("p <=", "Cannot read the constraint"),
        ("q <= 1", "q is not a state"),
        ("p <= 1/0", "not a real number"),
        ("p <= 9**9**9", "finite real limit"),
        ("p.real <= 1", "not arithmetic"),
        ("sqrt(p, 2) <= 1", "number of arguments"),
        ("open('made', 'w') <= 1", "open is not one of the functions"),
        ("1 <= 2", "no state or input"),
        ("p >= 0", "equilibrium breaks p >= 0"),
    ],
)
def test_a_bad_constraint_is_one_message(folder, text, cause):
    assert cause in run(["solve", "ball_on_plate", "--constraint", text], status=1)
    assert not list(folder.iterdir())


def test_an_infeasible_start_is_an_error_or_a_rows_reason(folder, monkeypatch):
    message = run("solve ball_on_plate --x0 -0.205,-0.08", status=1)
    assert "No feasible trajectory was found" in message
    assert "p >= -0.21" in message

    monkeypatch.setattr(outcomes, "_TRAJECTORIES_HELD", 2)
    starts = [[0.1, 0.01], [-0.205, -0.08], [-0.199, 0]]
    np.save("in.npy", starts)
    for name in ("first", "resumed"):
        output = run(f"solve ball_on_plate --states in.npy --out {name}.csv --checkpoint kept", 1)
        assert "No solution from 1 of 3 starts. The first is start 2" in output
    far, failed, near = rows = table(folder / "first.csv")
    assert rows == table(folder / "resumed.csv")
    assert (failed["least_margin"], failed["active"]) == ("nan", "")
    assert failed["reason"] in message
    assert "v >= -0.1" in far["active"]
    assert not near["active"]
    assert float(near["least_margin"]) == BALL.solve(starts[2]).least_margin > 0

    run("solve ball_on_plate --states in.npy --out quick.csv --no-margins", status=1)
    assert table(folder / "quick.csv") == [dict(list(row.items())[:-2]) for row in rows]


def test_a_file_of_starts_may_have_the_earlier_inputs(folder):
    (folder / "in.csv").write_text(
        "F_prev1,x,theta,v,omega,F_prev2\n5,0,0.1,0,0,-3\n1,0.2,0,0,0,2\n"
    )
    run("solve cart_pole_delayed --states in.csv --out out.csv")
    costs = [
        DELAYED.solve([0, 0.1, 0, 0], [-3, 5]).cost,
        DELAYED.solve([0.2, 0, 0, 0], [2, 1]).cost,
    ]
    assert [float(row["cost"]) for row in table(folder / "out.csv")] == pytest.approx(costs, 1e-12)
    run("solve cart_pole_delayed --states out.csv --out again.csv")
    assert table(folder / "again.csv") == table(folder / "out.csv")
    assert "Leave out" in run("solve cart_pole_delayed --states in.csv --previous 1", status=2)

    (folder / "bare.csv").write_text("0,0.1,0,0\n")
    assert f"{costs[0]:.8g}" in run("solve cart_pole_delayed --states bare.csv --previous -3,5")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve robot --previous 1,2", "has no effect"),
        ("solve cstr_rate --previous 1,2,3", "value of flow, heat for each of the last 1"),
        ("solve ball_on_plate --delay -1", "not negative"),
        ("solve ball_on_plate --state-bounds 1,2,3", "--state-bounds has 3 entries"),
        ("solve ball_on_plate --state-bounds 1:-1", "crossed"),
        ("design ball_on_plate --family rbf --out out", "Only a network"),
        ("design robot --delay 1 --degree 3 --out out", "Only a network"),
    ],
)
def test_an_error_is_one_message(folder, command, cause):
    assert cause in run(command, status=1)
    assert not list(folder.rglob("*.*"))


def test_build_compiles_what_the_problem_will_use():
    assert MOTOR.kernels.module.__file__ in run("build pmsm")


def test_a_stored_law_is_simulated_with_its_own_limits_and_delay():
    lqr_law(MOTOR.sampled).save("motor.json")
    assert "The law breaks u_d**2 + u_q**2 <=" in run("simulate motor.json --x0 0,-9.5", status=1)
    law, start = lqr_law(DELAYED.sampled), [0, 0.1, 0, 0]
    law.save("delayed.json")
    cost = DELAYED.simulate(law, start, previous=[-3, 5]).cost
    assert f"{cost:.7g}" in run("simulate delayed.json --x0 0,0.1,0,0 --previous -3,5")
    assert "needs the last 2 inputs" in run("simulate delayed.json --x0 0,0,0,0 --delay 0", 1)
