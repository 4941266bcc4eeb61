"""simulate and export with a controller."""

from pathlib import Path

import numpy as np
import pytest
import scheduled_arm
from arm_loop import closed_loop, cost, estimating, plain
from click.testing import CliRunner
from matplotlib.figure import Figure

from optihold import Controller, plots
from optihold.cli import main
from optihold.runtime.laws.law import lqr_law

FILES = {
    "bare.py": "from scheduled_arm import problem\ncontroller = 'a name of my own'",
    "seen.py": "from arm_loop import estimator, problem\nstarts = [[0.3, 0], [2, 0]]",
    "own.py": "from arm_loop import estimating, problem\ncontroller = estimating()",
    "short.py": "from arm_loop import problem\ncontroller = problem.controller(horizon=4)",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    lqr_law(scheduled_arm.problem.sampled).save("law.json")
    return tmp_path


def run(command, status=0):
    result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Unexpected" not in result.output
    return " ".join(result.output.split())


def test_a_files_estimator_meets_a_load_and_a_setpoint(folder):
    changes = "--set m=1.15 --true m=1.3@2.1 --tell target=1.2@0.7"
    output = run(f"simulate seen.py --periods 30 {changes} --out run.csv --plot run.png")
    k, controller = np.arange(30), estimating()
    masses, targets = np.where(k < 21, 1.15, 1.3), np.where(k < 7, 1, 1.2)
    controller.reset()
    x, u = closed_loop(
        lambda k, x: controller.step(x[:1], {"target": targets[k]}), [0.3, 0], 30, masses.item
    )
    table = np.genfromtxt("run.csv", delimiter=",", names=True)
    assert np.allclose(table["theta"], x[:, 0], atol=1e-6)
    assert table["estimated_m"][-2] == pytest.approx(controller.parameters["m"], rel=1e-5)
    assert np.array_equal(table["measured_theta"][:-1], table["theta"][:-1])
    assert f"{cost(x[:-1], u, targets, masses):.5g}"[:-1] in output
    assert "Equilibrium: theta = 1.2" in output
    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")


def test_an_offset_fails_and_an_estimator_mends_it():
    assert "offset of" in run("simulate bare.py --x0 0.3,0 --set m=1.15", 1)
    assert "Last estimate: m = 1.1" in run("simulate own.py --x0 0.3,0 --set m=1.15 --noise 1e-4")


def test_a_law_stays_a_law_unless_a_controller_is_asked_for():
    assert "LQR" in run("simulate law.json seen.py --x0 0.9,0")
    assert "offset of" in run("simulate law.json --x0 0.9,0 --true m=1.1", 1)
    refined = run("simulate law.json --x0 0.3,0 --iterations 2 --horizon 8")
    assert "a law; 2 iterations on 8 periods" in refined


def test_options_change_a_files_controller():
    assert "3 iterations on 4 periods" in run("simulate short.py --x0 0.3,0 --iterations 3")


def test_a_controller_is_exported(folder, monkeypatch):
    run("export bare.py --out c")
    for path in plain().export_c("expected"):
        assert (folder / "c" / path.name).read_text() == path.read_text()
    # An FMU's binary is dear to build, and has its own tests.
    monkeypatch.setattr(Controller, "export_fmu", lambda it, path, name: f"{name} at {path}")
    assert f"Wrote arm at {Path('c/arm.fmu')}" in run("export bare.py --fmu --name arm --out c")


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("simulate bare.py", 1, "no `starts`"),
        ("simulate seen.py --true m=2@1", 2, "Pass --periods"),
        ("simulate seen.py --true m=2@-1", 2, "mass=1.5@2"),
        ("simulate seen.py --tell m=2", 1, "The estimator tracks m"),
        ("simulate seen.py law.json", 2, "A LAW comes first"),
        ("export own.py --horizon 4", 1, "variable named `estimator`"),
        ("export law.json --horizon 4", 1, "A law alone makes no plan"),
    ],
)
def test_mistakes_are_named(command, status, message):
    assert message in run(command, status)


def test_plots_show_the_estimates():
    found = scheduled_arm.problem.simulate(estimating(), [0.3, 0], plant={"m": 1.1}, periods=9)
    left, right = Figure().subplots(2)
    dotted = plots.plot_states(found, left, states="omega").lines[1]
    assert np.array_equal(dotted.get_ydata(), found.x_estimated[:, 1])
    (line,) = plots.plot_estimates(found, right).lines
    assert np.array_equal(line.get_ydata(), found.parameters_estimated["m"])
