"""The inlined vector functions, against mpmath and the C library's special values."""

import ctypes
import subprocess

import mpmath
import numpy as np
import pytest

from optihold.codegen.compilation.toolchain import find_toolchain
from optihold.codegen.generator import c_sources

DRIVER = """
#include "lane_math.h"
INLINE lane lane_sin(lane a) { lane s, c; lane_sincos(a, &s, &c); return s; }
INLINE lane lane_cos(lane a) { lane s, c; lane_sincos(a, &s, &c); return c; }
#define MAP(f) __attribute__((visibility("default"))) void map_##f(double *a, int count) \\
    { for (int i = 0; i < count; i += LANES) lane_store(a + i, lane_##f(lane_load(a + i))); }
MAP(sin) MAP(cos) MAP(exp) MAP(log) MAP(tanh) MAP(atan)
"""
FUNCTIONS = ("sin", "cos", "exp", "log", "tanh", "atan")


@pytest.fixture(scope="module", params=["this processor", "two lanes without FMA"])
def apply(request, tmp_path_factory):
    folder, toolchain = tmp_path_factory.mktemp("lanes"), find_toolchain()
    for name, text in (c_sources("simd") | {"map.c": DRIVER}).items():
        (folder / name).write_text(text)
    flags = toolchain.flags if request.param == "this processor" else ("-O2", "-fPIC")
    command = [*toolchain.compiler, *flags, "-shared", "map.c", "-o", "map.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "map.so"))

    def run(name, values):
        padded = np.resize(np.asarray(values, dtype=float), -(-len(values) // 4) * 4)
        getattr(library, f"map_{name}")(ctypes.c_void_p(padded.ctypes.data), len(padded))
        return padded[: len(values)]

    return run


def arguments(name):
    random = np.random.default_rng(0)
    signs = random.choice([-1, 1], 1500)
    if name == "log":
        return np.concatenate(
            [10 ** random.uniform(-320, 308, 1500), 1 + signs / 2 ** random.uniform(1, 50, 1500)]
        )
    spread = signs * 10 ** random.uniform(-9, 2.8 if name == "exp" else 8, 1500)
    zeros = np.pi / 2 * np.concatenate([np.arange(1, 400), random.integers(400, 700_000, 400)])
    return np.concatenate([spread, random.uniform(-8, 8, 1500), [] if name == "exp" else zeros])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_results_are_within_three_ulp(apply, name):
    values = arguments(name)
    with mpmath.workprec(120):
        exact = [getattr(mpmath, name)(mpmath.mpf(value)) for value in values]
        errors = [
            abs(found - true) / np.spacing(abs(float(true)))
            for found, true in zip(apply(name, values).tolist(), exact, strict=True)
        ]
    assert max(errors) <= 3


@pytest.mark.parametrize("name", FUNCTIONS)
def test_extreme_arguments_are_right_and_spare_their_neighbours(apply, name):
    extreme = [np.inf, -np.inf, np.nan, 1e22, -1e308, 709.7, 710, -740, -746, 0, 5e-324, -1, 1e6]
    mixed = apply(name, [value for odd in extreme for value in (odd, 0.3, 2.5)]).reshape(-1, 3)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(mixed[:, 0], getattr(np, name)(extreme), rtol=1e-15)
    assert (mixed[:, 1:] == [apply(name, [0.3])[0], apply(name, [2.5])[0]]).all()
