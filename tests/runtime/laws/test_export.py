"""Exported C: it compiles cleanly, needs nothing, and agrees with Python."""

import ctypes
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from law_examples import FAMILIES, arguments_about, example_law, limited_law, states_about

from optihold.errors import InputError

STRICT = ["-O2", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wdouble-promotion", "-Wshadow"]
LAWS = {family: example_law(family) for family in FAMILIES} | {
    "tabulated": example_law("polynomial", n=6, m=3),
    "lqr": example_law("polynomial", degree=1),
    "one_state": example_law("mls", n=1, m=1),
}
FULL_LAWS = {
    "limited": limited_law(),
    "scheduled": limited_law("rbf", scheduled=True),
    "no_memory": replace(
        limited_law(m=1, memory=0, scheduled=True), feasibility=None, periods=np.zeros(3)
    ),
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


def compiled(law, folder, precision):
    """The functions law, law_evaluate and law_feasible, for batches."""
    _, source = law.export_c(folder, precision=precision)
    run("cc", "-std=c99", *STRICT, "-shared", "-fPIC", source, "-o", folder / "law.so")
    run("clang", "-std=c99", *STRICT, "-Wconversion", "-fsyntax-only", source)
    run("c++", "-x", "c++", *STRICT, "-fsyntax-only", source)
    library, dtype = ctypes.CDLL(str(folder / "law.so")), precision.replace("float", "float32")

    def call(name, *batches):
        u, returned = np.zeros((len(batches[0]), law.m), dtype), []
        for i, result in enumerate(u):
            given = [None if it is None else np.array(it[i], dtype) for it in batches]
            pointers = [None if it is None else it.ctypes for it in given]
            returned.append(getattr(library, name)(*pointers, result.ctypes))
        return np.array(returned, bool) if name == "law_feasible" else u.astype(float)

    return call


@pytest.mark.parametrize(("precision", "error"), [("double", 1e-11), ("float", 1e-3)])
@pytest.mark.parametrize("kind", FULL_LAWS)
def test_c_with_earlier_inputs_and_parameters_agrees_with_python(kind, precision, error, tmp_path):
    law = FULL_LAWS[kind]
    call, (x, previous, named) = compiled(law, tmp_path, precision), arguments_about(law, 600, 1.5)
    x[::3, -1] *= 5
    previous = previous.astype(np.float32).astype(float)
    values = np.array([*named.values()]).reshape(-1, len(x)).T
    for arguments in ((x, previous, values), (x, None, values), (x, previous, None)):
        np.testing.assert_allclose(call("law_evaluate", *arguments), law(*arguments), atol=error)
        feasible = law.feasible(*arguments)
        assert 0 < feasible.mean() < 1
        assert np.array_equal(call("law_feasible", *arguments), feasible)
    np.testing.assert_allclose(call("law", x), law(x), atol=error)
    u = call("law_evaluate", x, previous, values)
    assert ((law.lower <= u) & (u <= law.upper)).all()
    if law.memory:
        last = previous[:, -1, 0]
        change = (u[:, 0] - last)[(law.lower[0] <= last) & (last <= law.upper[0])]
        assert -0.3 - 1e-15 <= change.min() < -0.2999 < 0.0999 < change.max() <= 0.1 + 1e-15
    assert np.isnan(call("law_evaluate", x[:1] * np.nan, None, None)).all()
    assert not call("law_feasible", x * [1, np.nan, 1], previous, values).any()
    if law.schedule:
        beyond, at_the_ends = [[3.5, -7]] * len(x), [[3, -1]] * len(x)
        np.testing.assert_allclose(
            call("law_evaluate", x, None, beyond), law(x, None, at_the_ends), atol=error
        )
        assert not call("law_feasible", x, None, beyond).any()
        assert call("law_feasible", x, None, at_the_ends).any()
        assert 'parameters[1]: "b", in [-1, 0], -0.5 by' in (tmp_path / "law.h").read_text()


def test_only_a_law_that_needs_them_has_further_functions(tmp_path):
    for law, count in ((LAWS["rbf"], 1), (FULL_LAWS["limited"], 3)):
        header = law.export_c(tmp_path, name="n" * 64)[0].read_text()
        assert header.count("(const double *x") == count


@pytest.mark.parametrize("precision", ["float", "double"])
@pytest.mark.parametrize("kind", [*LAWS, *FULL_LAWS])
def test_the_flash_estimate_is_a_little_above_the_compilers_size(kind, precision, tmp_path):
    law = (LAWS | FULL_LAWS)[kind]
    helpers = helpers_on_cortex_m4f(law, tmp_path, precision, "-Os")
    assert precision == "double" or helpers <= {"memset", "memcpy"}
    size = int(run("arm-none-eabi-size", tmp_path / "law.o").splitlines()[1].split()[3])
    assert size <= law.flash_bytes(precision) <= 1.2 * size + 900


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


@pytest.mark.parametrize("level", ["-O0", "-O2"])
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
