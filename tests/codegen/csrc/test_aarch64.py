"""The generated C, cross-compiled for 64-bit ARM and run under emulation."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose
from places import SUPPORT

from optihold import plants
from optihold.codegen.generator import generate

COMPILER, EMULATOR = "aarch64-linux-gnu-gcc", "qemu-aarch64"
FLAGS = ["-O2", "-ffp-contract=fast", "-fno-math-errno", "-static", "-I."]
DRIVER = SUPPORT / "emulated.c"

pytestmark = pytest.mark.skipif(
    not (shutil.which(COMPILER) and shutil.which(EMULATOR)),
    reason=f"{COMPILER} or {EMULATOR} is not installed",
)


def emulate(folder, flags, arrays):
    """The driver's output for these inputs."""
    units = [path.name for path in folder.glob("*.c")]
    subprocess.run([COMPILER, *FLAGS, *flags, *units, DRIVER, "-lm"], cwd=folder, check=True)
    stream = np.concatenate([np.append(np.size(array), array) for array in arrays]).tobytes()
    done = subprocess.run([EMULATOR, folder / "a.out"], input=stream, capture_output=True)
    assert done.returncode == 0, done.stderr
    return np.frombuffer(done.stdout)


@pytest.mark.parametrize(
    ("flags", "lanes"), [(["-DOH_PORTABLE"], 1), ([], 2)], ids=["portable", "neon"]
)
def test_arm_gives_the_numbers_of_this_machine(tmp_path, flags, lanes):
    robot = plants.load("robot").problem.replace(intersample=True)
    for name, text in generate(robot.plant.model()).files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    problem, count = robot.sampled, 7
    random = np.random.default_rng(0)
    x, u, p = (random.normal(size=(count, width)) for width in (3, 2, 3))
    setup = [problem.h, problem.steps, [], np.zeros(5), problem.weights]
    # Both in the order of optihold.h.
    regulator, limits = problem.local.regulator.fields.values(), problem.limit_fields.values()
    start = [0, 0, np.pi]

    output = emulate(tmp_path, flags, [*setup, count, x, u, p, *regulator, *limits, start])

    here = problem.expand(x, u, p)
    first = [here.x, here.jacobian[..., :3], here.jacobian[..., 3:], here.gradient]
    expected = np.concatenate([part.ravel() for part in first])
    assert output[0] == lanes
    assert_allclose(output[1 : 1 + len(expected)], expected, rtol=1e-12, atol=1e-12)
    hessian_parts = output[1 + len(expected) : -1].reshape(2, count, 5, 5)
    assert_allclose(hessian_parts.sum(axis=0), here.hessian, rtol=1e-12, atol=1e-12)
    assert output[-1] == pytest.approx(13.895586634373197, rel=1e-7)  # By CasADi and IPOPT.
