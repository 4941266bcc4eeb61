import copy
import json

import numpy as np
import pytest
import sympy as sp
from sympy.physics.mechanics import dynamicsymbols

import optihold as oh
from optihold import plants
from optihold.codegen.ir.model import model_fingerprint
from optihold.codegen.plant import recipe

q, w = dynamicsymbols("q w")
u, k = sp.symbols("a*/b I_{zz}")
AWKWARD = oh.Plant(
    [q, w],
    [u],
    [
        w + sp.Piecewise((q**2, (q > 1) & sp.Ne(w, 2)), (sp.sinc(q) - 1, True)) + 10**20 * q**3,
        u - k * w * sp.Abs(w) + sp.Max(0, q) / 3 + sp.Heaviside(q - 1) * sp.Mod(q, 2 * sp.pi),
    ],
    parameters={k: 0.1 + 0.2},
    mass_matrix=[[1, 0], [sp.gamma(sp.Rational(1, 3)), sp.E + sp.cos(q) * 0.123456789012345678]],
    periodic=[q],
)


def stored(plant, cost=None):
    return json.loads(json.dumps([recipe.encode(plant, cost), plant.describe()]))


@pytest.mark.parametrize("name", [*plants.names(), "awkward"])
def test_a_plant_is_rebuilt_exactly_from_its_recipe(name):
    plant = AWKWARD if name == "awkward" else plants.load(name).plant
    cost = sp.cosh(plant.states[0]) - 1 + plant.inputs[0] ** 2
    rebuilt, its_cost = recipe.decode(*stored(plant, cost))
    assert model_fingerprint(rebuilt.model(its_cost)) == model_fingerprint(plant.model(cost))
    assert list(rebuilt.parameters.values()) == list(plant.parameters.values())
    np.testing.assert_equal(rebuilt.equilibrium, plant.equilibrium)
    np.testing.assert_equal(rebuilt.periods, plant.periods)


def test_what_a_recipe_cannot_express_gives_none():
    x = sp.Symbol("x")
    assert recipe.encode(oh.Plant([x], [u], [sp.Derivative(x**2, x) + u])) is None


def test_text_in_a_recipe_is_refused_and_never_evaluated(tmp_path):
    table, description = stored(AWKWARD)
    text = f"open({str(tmp_path / 'evaluated')!r}, 'w')"
    for row in (["number", text], ["ratio", text, 1], ["sin", text], [text], ["Add", 99], [], 5):
        damaged = copy.deepcopy(table)
        damaged["rows"][0] = row
        with pytest.raises(oh.FileFormatError, match="stored equations"):
            recipe.decode(damaged, description)
    with pytest.raises(oh.FileFormatError):
        recipe.decode(table, description | {"equilibrium": {"x": [text, 0], "u": [0]}})
    with pytest.raises(oh.FileFormatError, match="version"):
        recipe.decode(table | {"version": 3}, description)
    assert not list(tmp_path.iterdir())
