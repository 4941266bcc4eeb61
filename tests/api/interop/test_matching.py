"""A stored law finds its plant again, whatever the order of keys, terms and hashes."""

import json
import os
import pickle
import subprocess
import sys
import warnings
from dataclasses import replace
from itertools import permutations

import pytest
import sympy as sp
from expression_oracle import rates
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from places import FIXTURES, SUPPORT
from stored_plants import PROBLEMS
from sympy.physics.mechanics import dynamicsymbols

import optihold as oh
from optihold import plants
from optihold.codegen.plant import recipe
from optihold.interop.matching import check_same_problem, problem_on, stored_problem
from optihold.runtime.laws.law import lqr_law
from optihold.runtime.parallel.chunk_keys import campaign_key
from optihold.runtime.solvers.options import Options


def released(name):
    return FIXTURES / f"law-v1-{name}.json"


def rewritten(source, target, order=None):
    """The law from a copy with all keys sorted, or with only the parameters in another order."""
    document = json.loads(source.read_text())
    plant = document["law"]["description"]["plant"]
    plant["parameters"] = {name: plant["parameters"][name] for name in order or plant["parameters"]}
    target.write_text(json.dumps(document, sort_keys=order is None))
    return oh.load_law(target)


def parameters(problem):
    """The values by name, and what they do. Those of a product such as mu·g may change places."""
    plant = problem.plant
    values = dict(zip(plant.parameter_names, plant.parameters.values(), strict=True))
    return values, rates(plant, [0.3, 1.7, 0.2]).round(12).tolist()


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_released_law_keeps_its_description_and_its_plant(name, tmp_path):
    problem, law = PROBLEMS[name](), oh.load_law(released(name))
    described = problem.sampled.description  # It is also the key of checkpoints.
    assert described["plant"]["fingerprint"] == law.description["plant"]["fingerprint"]
    assert described["recipe"] == law.description["recipe"]
    orders = [None, *list(permutations(problem.plant.parameter_names))[::2]]
    for order in orders:
        law = rewritten(released(name), tmp_path / "law.json", order)
        law = oh.load_law(pickle.loads(pickle.dumps(law)).save(tmp_path / "again.json"))
        assert parameters(stored_problem(law)) == parameters(problem)
        check_same_problem(law, problem)
    law.description["plant"]["parameters"]["g"] = 2
    with pytest.raises(oh.InputError, match=r"it has g = 9\.81, not 2"):
        problem_on(law, problem.plant, problem.running_cost)


def test_an_order_that_nothing_settles_is_listed_or_else_refused(tmp_path):
    problem = PROBLEMS["friction"]()
    new = lqr_law(problem.sampled)
    old = oh.load_law(released("friction"))
    for law in (new, old):
        plant = law.description["plant"] | {"equations": ["<an expression of 9,999 operations>"]}
        saved = replace(law, description=law.description | {"plant": plant}).save(tmp_path / "a")
        assert parameters(stored_problem(oh.load_law(saved))) == parameters(problem)
        shuffled = rewritten(saved, tmp_path / "b")
        if law is new:
            assert parameters(stored_problem(shuffled)) == parameters(problem)
        else:
            with pytest.raises(oh.FileFormatError, match="keys of this law's file were reordered"):
                stored_problem(shuffled)


def test_a_law_matches_its_plant_in_a_process_with_other_hashes(tmp_path):
    path = lqr_law(PROBLEMS["friction"]().sampled).save(tmp_path / "law.json")
    program = (
        "import sys, optihold, stored_plants; from optihold import matching\n"
        "law = optihold.load_law(sys.argv[1])\n"
        "for problem in (matching.stored_problem(law), stored_plants.friction()):\n"
        "    matching.check_same_problem(law, problem)\n"
    )
    variables = os.environ | {"PYTHONHASHSEED": "7"}
    command = [sys.executable, "-c", program, path]
    subprocess.run(command, cwd=SUPPORT, env=variables, check=True)


KINDS = [
    dynamicsymbols("z b u k"),
    [sp.IndexedBase("s")[i] for i in (10, 2, 1, 0)],
    [*sp.symbols("z b", real=True), dynamicsymbols("u"), sp.Symbol("a", positive=True)],
    [dynamicsymbols("q"), dynamicsymbols("q", 1), sp.Symbol("u"), sp.MatrixSymbol("K", 1, 1)[0, 0]],
]
JOINS = [
    lambda a, b, c: sp.Min(a * b, sp.Abs(c) + 1, evaluate=False),
    lambda a, b, c: sp.Max(a, b + sp.pi, 0.3 * c, evaluate=False),
    lambda a, b, c: a * sp.sin(b) - c / 3,
    lambda a, b, c: sp.Piecewise((a, (sp.sin(b) > c) & (-a <= sp.cos(c))), (b, True)),
    lambda a, b, c: sp.Piecewise((c, (a > sp.cos(b)) | sp.Xor(b < 2, c > sp.sin(a))), (a, True)),
]


@settings(max_examples=12, phases=[Phase.generate])
@given(st.sampled_from(KINDS), st.permutations(range(4)), st.sampled_from(JOINS), st.data())
def test_any_plant_is_rebuilt_with_the_same_equations(variables, order, join, data):
    a, b, c, d = (variables[i] for i in order)
    force = data.draw(st.sampled_from(JOINS[:3]))(join(a, b, c), d, a)
    z, w, u, k = variables
    plant = oh.Plant([z, w], [u], [w, u - z * force], parameters={k: 2})
    with warnings.catch_warnings(action="ignore"):  # Of the kinks at the origin.
        described = plant.describe() | {"equilibrium": {"x": [0, 0], "u": [0]}}
    table = json.loads(json.dumps(recipe.encode(plant)))
    rebuilt, _ = recipe.decode(table, described)
    assert recipe.meaning(recipe.encode(rebuilt)) == recipe.meaning(table)
    for point in ([0.3, -1.2, 0.8], [-2.1, 0.4, 2.5]):
        assert rates(rebuilt, point) == pytest.approx(rates(plant, point), rel=1e-14)


def test_the_meaning_of_a_recipe_ignores_the_order_of_terms_and_nothing_else():
    def meaning(x, v, u, power=3):
        force = u - v * sp.Min(x * v, sp.Abs(v), u) - x**power
        return recipe.meaning(recipe.encode(oh.Plant([x, v], [u], [v, force])))

    assert meaning(*sp.symbols("a b c")) == meaning(*dynamicsymbols("c b a"))
    assert meaning(*sp.symbols("a b c")) != meaning(*sp.symbols("a b c"), power=5)


def test_a_law_is_not_taken_for_that_of_a_problem_with_limits_or_a_delay():
    plain = plants.load("cart_pole_bounded").problem
    law = lqr_law(plain.sampled)
    for key, other in (
        ("delay", plain.replace(delay=0.1)),
        ("rate_weight", plain.replace(rate_weight=1)),
    ):
        with pytest.raises(oh.InputError, match=f"differ in {key}"):
            check_same_problem(law, other)
        check_same_problem(lqr_law(other.sampled), other)


def test_a_problem_with_every_restriction_is_rebuilt_from_its_file(tmp_path):
    x, v, u = dynamicsymbols("x v u")
    wall, plant = oh.Lookup([-2, -1, 1, 2], [3, 2, 2, 3]), oh.Plant([x, v], [u], [v, u - sp.sin(x)])
    problem = oh.Problem(
        plant,
        Q=1,
        R=0.1,
        h=0.2,
        steps=2,
        input_bounds=(-2, 3),
        state_bounds=([None, -0.6], [4, None]),
        constraints=[
            abs(u * v) <= 0.7,
            oh.Soft(x + v >= -0.2, 30),
            abs(x + 9) - 12 <= 0,
            v <= wall(x),
        ],
        constraints_at="samples",
        rate_weight=0.3,
        rate_bounds=(-0.9, None),
        delay=0.3,
    )
    law = oh.load_law(lqr_law(problem.sampled).save(tmp_path / "law.json"))
    rebuilt = stored_problem(law)
    for each in (problem, rebuilt):
        check_same_problem(law, each)
    best = problem.solve([1.5, 0])
    assert best.active
    assert rebuilt.solve([1.5, 0]).cost == pytest.approx(best.cost, rel=1e-9)
    looser = problem.replace(constraints=[abs(u * v) <= 0.8, *problem.constraints[1:]])
    with pytest.raises(oh.InputError, match="differ in limits"):
        check_same_problem(law, looser)
    bare = {key: value for key, value in law.description.items() if key != "constraints"}
    before = replace(problem.sampled)
    vars(before)["description"] = bare
    assert campaign_key(before, Options(), False) == campaign_key(problem.sampled, Options(), False)
    with pytest.raises(oh.InputError, match="constraints of the law's problem are not stored"):
        stored_problem(replace(law, description=bare))
