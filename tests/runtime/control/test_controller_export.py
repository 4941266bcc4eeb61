"""An exported controller: C99 with no heap and no state of its own, and the same as Python."""

import subprocess

import numpy as np
import pytest
import sympy as sp
from controller_cases import BOUNDED, LIMITED, angle_sensor, closed_loop, law

import optihold as oh
from optihold import plants

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
# Each controller is copied to the other's place at every step, and reads what Python was told.
MAIN = """
#include <stdio.h>
#include "wide.h"
#include "narrow.h"

int main(void)
{
    static wide_state wide[2];
    static narrow_state narrow;
    double y, parameters[WIDE_PARAMETERS] = {0, 1, 0.1}, u;
    float measured, input;
    wide_reset(wide), narrow_reset(&narrow);
    for (int k = 0; scanf("%lf %lf", &y, parameters + 1) == 2; k++) {
        const int status = wide_step(wide + k % 2, &y, k < 10 ? NULL : parameters, &u);
        wide[1 - k % 2] = wide[k % 2];
        measured = (float)y;
        const int other = narrow_step(&narrow, &measured, NULL, &input);
        printf("%.17g %d %.9g %d\\n", u, status, (double)input, other);
    }
    return 0;
}
"""


def run(folder, *command, given=None):
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    controller = LIMITED.controller(law(), iterations=3, estimator=angle_sensor())
    for name, precision, more in (
        ("wide", "double", []),
        ("narrow", "float", ["-Wdouble-promotion"]),
    ):
        paths = controller.export_c(folder, name=name, precision=precision)
        run(folder, "cc", *STRICT, *more, "-c", *(path for path in paths if path.suffix == ".c"))
    return folder, controller


def test_two_controllers_link_and_agree_with_python_step_by_step(exported):
    folder, controller = exported
    told, statuses = [], []

    def step(k, x):
        told.append((np.nan if k in (5, 6) else x[0], 1.0 if k < 20 else 0.4))
        u = controller.step_quietly([told[-1][0]], {"target": told[-1][1]})
        statuses.append(controller.status)
        return u

    _, u = closed_loop(LIMITED, step, [0.2, 0], 40, mass=1.1)
    (folder / "main.c").write_text(MAIN)
    run(folder, "cc", *STRICT, "main.c", *folder.glob("*.o"), "-lm", "-o", "main")
    text = "".join(f"{y:.17g} {target}\n" for y, target in told)
    rows = np.array(run(folder, "./main", given=text).split(), float).reshape(-1, 4)
    np.testing.assert_allclose(rows[:, 0], u[:, 0], atol=1e-7)
    np.testing.assert_allclose(rows[:20, 2], u[:20, 0], atol=2e-2)
    assert rows[:, 1].tolist() == statuses
    assert rows[:20, 3].tolist() == statuses[:20]
    assert oh.Status.BAD_MEASUREMENT in statuses[5]


def test_there_is_no_heap_no_writable_data_and_no_double_in_float(exported):
    folder, _ = exported
    rows = [line.split()[-2:] for line in run(folder, "nm", *folder.glob("*.o")).splitlines()]
    kinds = {row[0] for row in rows if len(row) == 2}
    needed = {row[1] for row in rows if row[:1] == ["U"]}
    assert "T" in kinds
    assert not kinds & set("bBdDC")
    assert not needed & {"malloc", "calloc", "free", "printf"}
    assert {"sin", "sinf"} <= needed
    assert "sin" not in run(folder, "nm", "-u", *folder.glob("narrow*.o")).split()


def test_the_header_states_signals_and_bounds(exported):
    text = " ".join((exported[0] / "narrow.h").read_text().replace("\n *", "").split())
    assert 'u[0]: "tau", kept in [-6.5, 6.5], changing by [-2, 2]' in text
    assert 'parameters[0]: "m" is estimated' in text
    assert "Newton iterations: 3, and 40 for the first plan" in text
    assert f"#define NARROW_LIMIT_BROKEN {oh.Status.LIMIT_BROKEN.value}" in text


def test_an_export_replaces_all_of_the_one_before_and_nothing_else(exported, tmp_path):
    exported[1].export_c(tmp_path)
    (tmp_path / "controller_law.h").write_text("the user's own")
    paths = BOUNDED.controller().export_c(tmp_path)
    assert paths[0].name == "controller.h"
    assert set(tmp_path.iterdir()) == {*paths, tmp_path / "controller_law.h"}


@pytest.mark.parametrize("name", ["2fast", "a;b", "double", "oh_period"])
def test_a_bad_name_writes_nothing(name, tmp_path):
    with pytest.raises(oh.InputError, match="name"):
        BOUNDED.controller().export_c(tmp_path, name=name)
    assert not any(tmp_path.iterdir())


def test_names_stay_text_and_a_table_and_a_number_beyond_float_are_handled(tmp_path):
    x, u, k = sp.Symbol("x */ double 1.5 oh_f("), sp.Symbol("u\n#error"), sp.Symbol("k\\")
    drag = oh.Lookup(np.linspace(-2, 2, 9), np.linspace(-2, 2, 9) ** 3)
    plant = oh.Plant(
        [x],
        [u],
        [u - drag(x) + 1e-60 * x**2],
        parameters={k: 0.0},
        equilibrium=([k], [drag(k) - 1e-60 * k**2]),
        name="*/ ??/",
    )
    controller = oh.Problem(plant, Q=1, R=1, h=0.1, steps=2).controller()
    assert controller.step([1.0], [1.0]) == pytest.approx(1.0)
    paths = controller.export_c(tmp_path)
    run(tmp_path, "cc", *STRICT, "-fsyntax-only", *paths[1:])
    with pytest.raises(oh.InputError, match="e-60, which a float cannot"):
        controller.export_c(tmp_path, precision="float")


@pytest.mark.parametrize("name", ["geared_arm", "rsm_dae"])
def test_a_stiff_plant_and_a_dae_run_in_float_behind_an_estimator(name):
    bundled = plants.load(name)
    problem, plant = bundled.problem, bundled.problem.plant
    measured = plant.algebraic_states or plant.states[:1]
    sensors = oh.Estimator(measured, process_noise=1e-8, measurement_noise=1e-8)
    controller = problem.controller(iterations=2, estimator=sensors, precision="float")
    x = 0.1 * bundled.region.upper + 0.9 * plant.equilibrium[0]
    u = plant.equilibrium[1]
    for _ in range(60):
        u = controller.step(problem.kernels.algebraic_states(x, u) if name == "rsm_dae" else x[:1])
        assert not controller.status
        x = problem.kernels.flow(x, u, h=problem.h, steps=problem.steps, order=0).x
    np.testing.assert_allclose(x, plant.equilibrium[0], atol=1e-5)
