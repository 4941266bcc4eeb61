"""Watched states and constraints, through period.h itself, against CasADi."""

import ctypes
import functools
import pickle
import subprocess

import casadi as ca
import casadi_oracle
import numpy as np
import pytest
import sympy as sp
import tableau_oracle
from numpy.testing import assert_allclose, assert_array_equal

import optihold as oh
from optihold.codegen.emit import stage
from optihold.codegen.generator import generate
from optihold.codegen.integrators.registry import INTEGRATORS
from optihold.codegen.ir.model import model_fingerprint
from optihold.posing.building import Equations

a, b, c, f, g, k = sp.symbols("a b c f g k")
PLANT = oh.Plant([a, b, c], [f, g], [b, f - k * sp.sin(a) + b * sp.sin(c), g], parameters={k: 1.3})
CONSTRAINTS = (a**2 + k**2 * b * f, 2 * c - g, sp.exp(c * g) * sp.cos(a), sp.sqrt(-1 - a**2), k)
NX, NZ, STEPS, COUNT, NEVER_FINITE = 3, 5, 4, 7, 3
WATCHES = [(0, 3), (0, 1), (1, 0), (1, 5), (1, 2), (1, 5), (3, 1), (4, 7), (4, 4), (4, 3), (4, 0)]
Z, P, MULTIPLIERS = np.hsplit(np.random.default_rng(0).normal(size=(COUNT, 19)), [NZ, NZ + NX])

DRIVER = """
#include "period.h"
int padded(void) { return NZ_PADDED; }
oh_period *make(const double *h_and_k, int steps, int intersample, const double *weights)
{
    const double centre[NZ] = {0};
    const oh_setup setup = {.h = h_and_k[0], .steps = steps, .parameters = h_and_k + 1,
        .cost_kind = OH_QUADRATIC_COST, .intersample = intersample, .centre = centre,
        .weights = weights};
    return oh_period_new(&setup, 1);
}
"""


def call(function, *arguments):
    kept = [np.ascontiguousarray(x) if isinstance(x, np.ndarray) else x for x in arguments]
    return function(
        *(ctypes.c_void_p(x.ctypes.data) if isinstance(x, np.ndarray) else x for x in kept)
    )


@pytest.fixture(
    scope="module",
    params=[("rk4", False, True), ("rk8", False, True), ("rk8", True, True), ("rk4", False, False)],
    ids=["rk4", "rk8", "rk8-looped", "states-only"],
)
def built(request, tmp_path_factory):
    name, looped, constrained = request.param
    folder = tmp_path_factory.mktemp("watches")
    with pytest.MonkeyPatch.context() as patch:
        if looped:
            patch.setattr(stage, "_LONGEST_STRAIGHT_LINE", 0)
        model = PLANT.model(None, CONSTRAINTS if constrained else ())
        files = {**generate(model, INTEGRATORS[name]).files, "driver.c": DRIVER}
    for file, text in files.items():
        (folder / file).write_text(text, encoding="utf-8")
    command = ["cc", "-O0", "-march=native", "-shared", "-fPIC", "period.c", "driver.c", "-lm"]
    subprocess.run([*command, "-o", "period.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "period.so"))
    library.make.restype = ctypes.c_void_p
    return library, name, [watch for watch in WATCHES if constrained or watch[1] < NX]


def expand(library, period, count, p, multipliers):
    """Outcomes, expansions, the Gauss-Newton part, values and slopes; NaN where not written."""
    width = library.padded()
    shapes = [(NX + 2,), (1 + NX + NZ, width), (NZ, width), (count,), (count, width)]
    out = [np.full((COUNT, *shape), np.nan) for shape in shapes]
    if count:
        call(library.oh_period_watched_expansions, period, COUNT, Z, p, multipliers, *out)
    else:
        call(library.oh_period_expansions, period, COUNT, Z, p, *out[:3])
    return out


@pytest.mark.parametrize("intersample", [False, True])
def test_values_slopes_and_curvature_are_those_of_casadi(built, intersample):
    library, name, watches = built
    problem = oh.Problem(PLANT, Q=[1, 2, 3], R=[4, 5], h=0.4, steps=STEPS, intersample=intersample)
    z, grid, cost = tableau_oracle.period(problem, INTEGRATORS[name])
    functions = [*PLANT.states, *CONSTRAINTS]
    watched = ca.vertcat(
        *(casadi_oracle.expression(PLANT, functions[i], grid[j], z[NX:]) for j, i in watches)
    )
    count = len(watches)
    p, weights, multipliers = ca.SX.sym("p", NX), ca.SX.sym("w", count), MULTIPLIERS[:, :count]
    lagrangian = cost + ca.dot(p, grid[-1]) + ca.dot(weights, watched)
    outputs = [watched, ca.jacobian(watched, z), ca.hessian(lagrangian, z)[0]]
    expected = tableau_oracle.at_rows([z, p, weights], outputs, Z, P, multipliers)

    setup = np.array([0.4, 1.3]), STEPS, intersample, np.diag([1.0, 2, 3, 4, 5])
    period = ctypes.c_void_p(call(library.make, *setup))
    before = expand(library, period, 0, P, None)
    assert call(library.oh_period_watch, period, None, 1, np.intc([2, 0]))
    assert call(library.oh_period_watch, period, None, count, np.intc(watches))
    outcomes, expansions, gauss_newton, values, slopes = expand(
        library, period, count, P, multipliers
    )
    without_costate = expand(library, period, count, None, None)
    alone = np.empty_like(outcomes), np.empty_like(values)
    call(library.oh_period_watched_outcomes, period, COUNT, Z, *alone)
    after = expand(library, period, 0, P, None)
    library.oh_period_free(period)

    close = functools.partial(assert_allclose, rtol=1e-11, atol=1e-12)
    close(values, expected[0][..., 0])
    close(slopes[..., :NZ], expected[1])
    assert not slopes[..., NZ:].any()
    close(np.tril((expansions[:, 1 + NX :] + gauss_newton)[..., :NZ]), np.tril(expected[2]))
    close(alone[0], outcomes)
    close(alone[1], values)
    assert_array_equal(without_costate[4], slopes)
    assert_array_equal(expansions[:, : 1 + NX], before[1][:, : 1 + NX])
    assert_array_equal(after[1], before[1])


def test_python_reads_the_constraints_and_their_slopes_from_unpickled_kernels():
    kernels = pickle.loads(pickle.dumps(Equations(PLANT, None, CONSTRAINTS).build()))
    z = ca.SX.sym("z", NZ)
    rows = casadi_oracle.expression(PLANT, CONSTRAINTS, z[:NX], z[NX:])
    values, slopes = tableau_oracle.at_rows([z], [rows, ca.jacobian(rows, z)], Z)
    assert np.isnan(values[:, NEVER_FINITE]).all()
    assert_allclose(kernels.constraint_values(Z[:, :NX], Z[:, NX:]), values[..., 0], rtol=1e-13)
    assert_allclose(kernels.constraint_slopes(Z[:, :NX], Z[:, NX:]), slopes, rtol=1e-13)


def test_constraints_count_for_the_fingerprint_and_for_smoothness():
    models = [PLANT.model(*given) for given in [(), (a**2,), (None, [a**2]), (None, [a**2, b])]]
    assert len({model_fingerprint(model) for model in models}) == len(models)
    assert "#define SMOOTH 1" in generate(models[-1]).files["plant.h"]
    assert "#define SMOOTH 0" in generate(PLANT.model(None, [abs(a)])).files["plant.h"]


def test_a_faulty_constraint_is_named():
    with pytest.raises(oh.PlantError, match=r"constraint 1.*stranger"):
        PLANT.model(a**2, [a, b + sp.Symbol("stranger")])
