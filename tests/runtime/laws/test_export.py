"""Exported C: it compiles cleanly, needs nothing, and agrees with Python."""

import ctypes
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from law_examples import FAMILIES, example_law, states_about

from optihold.errors import InputError

STRICT = ["-O2", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wdouble-promotion", "-Wshadow"]
LAWS = {family: example_law(family) for family in FAMILIES} | {
    "tabulated": example_law("polynomial", n=6, m=3),
    "lqr": example_law("polynomial", degree=1),
    "one_state": example_law("mls", n=1, m=1),
}


def run(compiler, *arguments):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    done = subprocess.run([compiler, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def evaluate_in_c(law, folder, x, precision="double", name="law"):
    _, source = law.export_c(folder, name=name, precision=precision)
    run("cc", "-std=c99", *STRICT, "-shared", "-fPIC", source, "-o", folder / "law.so")
    function = getattr(ctypes.CDLL(str(folder / "law.so")), name)
    dtype = np.float64 if precision == "double" else np.float32
    x, u = np.array(x, dtype), np.zeros((len(x), law.m), dtype)
    for state, result in zip(x, u, strict=True):
        function(state.ctypes, result.ctypes)
    return u.astype(float)


@pytest.mark.parametrize(("precision", "error"), [("double", 1e-11), ("float", 1e-3)])
@pytest.mark.parametrize("kind", LAWS)
def test_c_agrees_with_python(kind, precision, error, tmp_path):
    law = LAWS[kind]
    x = np.vstack([states_about(law), states_about(law, spread=20)])
    u = evaluate_in_c(law, tmp_path, [law.x_eq, np.full(law.n, np.nan), *x], precision)
    assert np.array_equal(u[0], law.u_eq if precision == "double" else np.float32(law.u_eq))
    assert np.isnan(u[1]).all()
    np.testing.assert_allclose(u[2:], law(x), atol=error)
    assert ((law.lower <= u[2:]) & (u[2:] <= law.upper)).all()


def test_several_laws_link_into_one_cpp_program(tmp_path):
    sources = [LAWS[family].export_c(tmp_path, name=family)[1] for family in FAMILIES]
    for source in sources:
        run("cc", "-c", source, "-o", source.with_suffix(".o"))
    run("c++", "-x", "c++", *STRICT, "-fsyntax-only", *sources)
    (tmp_path / "main.cpp").write_text(
        "#include <cstdio>\n"
        + "".join(f'#include "{family}.h"\n' for family in FAMILIES)
        + "int main() { double x[RBF_STATES] = {0.1, 0.2, 0.3}, u[MLS_INPUTS];"
        + "".join(f'{family}(x, u); std::printf("%.17g ", u[1]);' for family in FAMILIES)
        + "}\n"
    )
    run("c++", *STRICT, tmp_path / "main.cpp", *tmp_path.glob("*.o"), "-o", tmp_path / "main")
    printed = [float(word) for word in run(str(tmp_path / "main")).split()]
    assert printed == pytest.approx([LAWS[family]([0.1, 0.2, 0.3])[1] for family in FAMILIES])


@pytest.mark.parametrize("kind", LAWS)
def test_clang_has_no_complaint(kind, tmp_path):
    _, source = LAWS[kind].export_c(tmp_path, precision="float")
    run("clang", "-std=c99", *STRICT, "-Wconversion", "-fsyntax-only", source)


def helpers_on_cortex_m4f(law, folder, precision, level):
    """What the compiled law needs from libraries. Its FPU has no double arithmetic."""
    _, source = law.export_c(folder, precision=precision)
    cortex = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", level]
    run("arm-none-eabi-gcc", "-std=c99", *STRICT, *cortex, "-c", source, "-o", folder / "law.o")
    return set(run("arm-none-eabi-nm", "--undefined-only", "-j", folder / "law.o").split())


@pytest.mark.parametrize("level", ["-O0", "-Os", "-O2"])
@pytest.mark.parametrize("kind", LAWS)
def test_a_float_law_needs_no_software_arithmetic_on_a_cortex_m4f(kind, level, tmp_path):
    assert LAWS[kind].periods.any()
    assert helpers_on_cortex_m4f(LAWS[kind], tmp_path, "float", level) <= {"memset"}


def test_software_arithmetic_would_be_seen(tmp_path):
    assert "__aeabi_dmul" in helpers_on_cortex_m4f(LAWS["lqr"], tmp_path, "double", "-Os")


def test_a_float_law_wraps_many_turns_and_survives_any_number(tmp_path):
    law = LAWS["lqr"]
    x = law.x_eq + np.outer([-1000.1, 1000.1, 3e9, -1e30], [0, 0, 2 * np.pi])
    u = evaluate_in_c(law, tmp_path, x, "float")
    np.testing.assert_allclose(u[:2], law(x[:2]), atol=5e-3)
    assert np.isfinite(u).all()


def test_names_stay_comments(tmp_path):
    odd = ("a*/b", "θ /* ??/", "end\\\n#error */ $name")
    law = replace(LAWS["rbf"], name="*/*/ \\", state_names=odd)
    x = states_about(law, 3)
    np.testing.assert_allclose(evaluate_in_c(law, tmp_path, x, name="Pitch_2"), law(x))
    assert (tmp_path / "Pitch_2.h").read_bytes().isascii()


@pytest.mark.parametrize("name", ["", "1a", "a b", "../a", "_a", "θ", "if", "new", "sinf", "main"])
def test_unusable_function_names_are_refused(name, tmp_path):
    with pytest.raises(InputError, match="name"):
        LAWS["lqr"].export_c(tmp_path, name=name)
    assert not list(tmp_path.iterdir())


def test_what_a_float_cannot_hold_is_refused(tmp_path):
    with pytest.raises(InputError, match="too large for a float"):
        replace(LAWS["lqr"], x_eq=np.full(3, 1e60)).export_c(tmp_path, precision="float")
    with pytest.raises(InputError, match="precision"):
        LAWS["lqr"].export_c(tmp_path, precision="half")
