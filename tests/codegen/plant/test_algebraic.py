"""Semi-explicit DAEs of index 1."""

import pickle

import collocation_oracle
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import optihold as oh
from optihold.interop.matching import stored_problem

x, v, u, z, w, c = sp.symbols("x v u z w c")


def dae(equations, guess=None, dynamics=None, **options):
    states = [z, w][: len(equations)]
    options |= {"algebraic_equations": equations, "algebraic_guess": guess}
    return oh.Plant([x, v], [u], dynamics or [v, u - z], algebraic_states=states, **options)


# z³ − z = x + c folds at x + c = ±0.385. Its outer branches rest at z = ±1, and w depends on u.
def bistable(side):
    equations = [sp.Eq(sp.sinh(w), u + v * z), z**3 - z - x - c]
    return dae(equations, [1.2 * side, 0], [v, w - z + side], parameters={c: 0})


def upper_root(level):
    return max(root.real for root in np.roots([1, 0, -1, -level]) if abs(root.imag) < 1e-9)


UPPER = bistable(1)
ROOT = sp.sqrt(1 + x) - 1
# Each of the pair is the other with its algebraic state written out.
IMPLICIT = dae([(z + 1) ** 2 - 1 - x], dynamics=[v, u + sp.sin(z)])
EXPLICIT = oh.Plant([x, v], [u], [v, u + sp.sin(ROOT)])


def test_the_derivatives_are_those_of_casadis_collocation():
    oracle = collocation_oracle.period(UPPER, [0.2] * 2, z0=[1.1, 0.5])
    point, p = np.array([0.3, -0.4, 0.9]), np.array([1.0, -2.0])
    ours = oh.build(UPPER, integrator="radau").hessian(point[:2], point[2], p, h=0.4, steps=2)
    end, _, jacobian, _, hessian = (each.full() for each in oracle(point, p))
    assert_allclose(ours.x, end.ravel(), rtol=1e-11)
    assert_allclose(np.hstack([ours.dx, ours.du]), jacobian, rtol=1e-9)
    assert_allclose(ours.hessian, hessian, rtol=1e-9)


@given(st.floats(-0.384, 1e6), st.floats(-1e3, 1e3))
def test_the_states_stay_on_the_equilibriums_branch(level, pushed):
    found = oh.build(UPPER, integrator="radau").algebraic_states([level, 0], pushed)
    assert_allclose(found, [upper_root(level), np.arcsinh(pushed)], rtol=1e-10, atol=1e-14)


@given(st.floats(-1e3, -0.386))
def test_no_point_past_the_fold_leaps_to_the_other_branch(level):
    assert np.isnan(oh.build(UPPER, integrator="radau").algebraic_states([level, 0], 0)).all()


# Ligand binding and a charge balance: beyond its pole each looks much as it does before.
POLES = dae([z + 1e-6 * z / (1e-9 + z) - x - 2e-6, w + v - 1e-14 / w], [1e-6, 1e-7], [v, u])


@given(st.floats(1e-12, 1e-3), st.floats(-1, 1), st.integers(-8, 0))
def test_no_point_leaps_over_a_pole(total, base, exponent):
    total, base = (total - 2e-6) + 2e-6, base * 10.0**exponent
    free, acid = oh.build(POLES).algebraic_states([total - 2e-6, base], 0)
    assert free > 0 < acid
    assert free + 1e-6 * free / (1e-9 + free) == pytest.approx(total, rel=1e-8, abs=0)
    assert acid * (acid + base) == pytest.approx(1e-14, rel=1e-9, abs=1e-15 * acid**2)


def test_nor_does_the_equilibrium():
    plant = dae([z + x - 1e-14 / z], [1e-7], [v, u - z], equilibrium=([1e-3, 0], None))
    assert plant.algebraic_equilibrium == pytest.approx([1e-11], rel=1e-7, abs=0)


def test_the_guess_picks_the_branch_and_parameters_carry_it_along():
    assert_allclose(bistable(-1).algebraic_equilibrium, [-1, 0], atol=1e-15)
    kernels = oh.build(UPPER, integrator="radau")
    assert kernels.algebraic_states([0, 0], 0, parameters={c: 6})[0] == pytest.approx(2)
    trimmed = UPPER.trim([6, 0])
    assert_allclose(trimmed.algebraic_equilibrium, [2, 1])
    assert trimmed.equilibrium[1] == pytest.approx(np.sinh(1))


def test_a_fold_is_named_by_kernels_solves_and_simulations():
    problem = oh.Problem(UPPER, Q=1, R=1, h=0.1, input_bounds=(-1, 1), integrator="radau")
    named = r"branch of algebraic_equations\[1\] \(0 = -c - x \+ z\*\*3 - z\) cannot"
    with pytest.raises(oh.NumericalError, match=named):
        problem.kernels.flow([-0.3, -3], 0, h=0.1, steps=4)
    with pytest.raises(oh.ConvergenceError, match=named):
        problem.replace(steps=2).solve([0, -2], method="multiple-shooting", max_iterations=5)
    with pytest.warns(oh.OptiholdWarning, match=named):
        assert problem.simulate(lambda _: 0.0, [-0.3, -2]).status == "diverged"


@pytest.mark.parametrize(
    ("equations", "guess", "message"),
    [
        ([x**2 + v**2 - 1], None, r"index is above 1.*\[0\] \(0 = v\*\*2"),
        ([z - x, z + v], None, r"index is above 1.*\[0\].* and .*\[1\]"),
        ([z + w - x, 2 * z + 2 * w - v], None, r"Jacobian of .*\[0\].* and .*\[1\].* singular"),
        ([z**2 - x], [0.5], r"Jacobian of .*\[0\].* singular"),
        ([z**2 + 1 + x], [0.5], r"no solution of algebraic_equations\[0\].*algebraic_guess"),
        ([z - x], [1, 2], "algebraic_guess has 2 entries"),
        ([z - x], [x], "algebraic_guess uses x"),
        ([z - c], None, r"In algebraic_equations\[0\].*c is an unknown symbol"),
    ],
)
def test_what_is_not_of_index_one_is_refused(equations, guess, message):
    with pytest.raises(oh.PlantError, match=message):
        dae(equations, guess).equilibrium  # noqa: B018


def test_equations_and_states_must_pair_up():
    with pytest.raises(oh.PlantError, match="1 algebraic_states and 0 algebraic_equations"):
        oh.Plant([x], [u], [u], algebraic_states=[z])


def test_costs_constraints_and_solutions_have_the_algebraic_states():
    def pose(plant, root):
        cost = 9 * root**2 + v**2 + u**2 / 10
        options = {"intersample": True, "steps": 4, "delay": 0.25}
        return oh.Problem(
            plant, running_cost=cost, h=0.2, constraints=[root * v >= -0.15], **options
        )

    problem, written_out = pose(IMPLICIT, z), pose(EXPLICIT, ROOT)
    ours, theirs = problem.solve([2, 0]), written_out.solve([2, 0])
    assert ours.active
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-9)
    assert_allclose(ours.gain[0], theirs.gain[0], rtol=1e-5, atol=1e-8)
    assert_allclose(ours.z[:, 0], np.sqrt(1 + ours.x[:, 0]) - 1, atol=1e-14)
    run = problem.replay(ours)
    assert run.cost == pytest.approx(written_out.replay(theirs).cost, rel=1e-8)
    assert_allclose(run.z, ours.z, atol=1e-6)
    assert pickle.loads(pickle.dumps(problem)).solve([2, 0]).cost == ours.cost


def test_a_law_file_brings_the_dae_back(tmp_path):
    problem = oh.Problem(UPPER, Q=1, R=1, h=0.2, steps=1, integrator="radau")
    law = problem.design(oh.Box([-0.1, -0.1], [0.1, 0.1]), samples=30, workers=1)
    again = stored_problem(oh.load_law(law.save(tmp_path / "law.json")))
    assert again.plant.algebraic_names == ("z", "w")
    run, best = again.simulate(law, [0.1, -0.1]), problem.solve([0.1, -0.1])
    assert run.cost == pytest.approx(best.cost, rel=1e-3)
    assert_allclose(run.z[-1], [1, 0], atol=1e-3)
