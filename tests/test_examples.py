"""The scripts in examples, run as a user runs them."""

import re
import runpy
import sys

import numpy as np
from matplotlib.image import imread
from numpy.testing import assert_allclose
from places import ROOT

from optihold import plants

PAPER_FIGURES = str(ROOT / "examples" / "paper_figures.py")


def test_the_paper_is_reproduced(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [PAPER_FIGURES, str(tmp_path)])
    runpy.run_path(PAPER_FIGURES, run_name="__main__")
    printed = capsys.readouterr().out
    assert "Sample-instant design: state part 5.86, total 13.93" in printed
    assert "Intersample design: state part 5.52, total 13.90" in printed
    assert abs(float(re.search(r"Cubic law: (\S+)%", printed)[1])) < 0.1
    for name in ("iterates", "path", "noisy_runs", "intersample_path"):
        red, _, blue, _ = imread(tmp_path / f"{name}.png").T
        assert (blue - red > 0.3).sum() > 500, f"{name} has no blue curve"


def test_the_drawn_path_is_that_of_a_wheeled_robot():
    problem = plants.load("robot").problem
    run = problem.simulate(lambda x: -problem.lqr.K @ x, [0.5, -1, 2], periods=4)
    x, y, heading = runpy.run_path(PAPER_FIGURES)["world_pose"](run.t_fine, run.x_fine)
    # On a circular arc, the chord points along the mean of the headings at its ends.
    along = (heading[1:] + heading[:-1]) / 2
    assert_allclose(np.diff(y) * np.cos(along), np.diff(x) * np.sin(along), atol=1e-7)


def test_the_delayed_cart_keeps_its_rail_and_its_slew_limit(capsys):
    runpy.run_path(str(ROOT / "examples" / "delayed_cart.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"Active limits: p [<>]= -?0.3; .*change of volt", printed)
    assert 0.28 < float(re.search(r"Farthest sample: (\S+)", printed)[1]) <= 0.3
    assert "Largest change: 6.0000 V" in printed
    planned, anew = re.search(r"planned (\S+) V, solved anew (\S+)", printed).groups()
    assert_allclose(float(anew), float(planned), atol=2e-3)
    assert "No feasible trajectory exists: p <= 0.3" in printed
