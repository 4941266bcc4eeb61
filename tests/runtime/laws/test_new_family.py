"""A family that the product does not know works everywhere, from one class and its registration."""

import ctypes
import json
import subprocess
from dataclasses import dataclass

import numpy as np
import pytest
from law_examples import example_law, limited_law

import optihold as oh
from optihold import plants
from optihold.cli.design import _FamilyChoice
from optihold.runtime.laws import schema
from optihold.runtime.laws.families import FAMILIES
from optihold.runtime.laws.families.correction import Correction
from optihold.runtime.laws.json_values import read_array

TEMPLATE = """
static void ${name}_correction(const $real *y, $real *u)
{
    int i, j;
    for (j = 0; j < $m; ++j) {
        u[j] = 0;
        for (i = 0; i < $n; ++i) u[j] += ${name}_weights[i][j] * y[i] * y[i] * y[i];
    }
}
"""


@dataclass(frozen=True, eq=False)
class Cubes(Correction):
    """A weighted sum of the coordinates' cubes, trained by `capacity` steps of gradient descent."""

    family = "cubes"
    template = None
    steps: int
    weights: np.ndarray

    @classmethod
    def capacities(cls, n):
        return [3, 300]

    @classmethod
    def size_at(cls, capacity, n):
        return n

    @classmethod
    def call_operations(cls, size, n, outputs):
        return size * outputs

    @classmethod
    def fit_operations(cls, size, n, outputs):
        return 1e6

    @property
    def size(self):
        return len(self.weights)

    @property
    def capacity(self):
        return self.steps

    @property
    def summary(self):
        return f"cubes after {self.steps} steps"

    @classmethod
    def fit(cls, data, capacity):
        targets = data.draw(500, data.scaled_frame)
        cubes, weights = targets.y**3, np.zeros((data.n, data.outputs))
        weighted = cubes.T * targets.weight
        for _ in range(capacity):
            weights -= weighted @ (cubes @ weights - targets.values) / np.trace(weighted @ cubes)
        return cls(data.scaled_frame, capacity, weights)

    def _evaluate(self, y):
        return y**3 @ self.weights

    def encode(self):
        return {"steps": self.steps, "w": self.weights}

    @classmethod
    def decode(cls, stored, frame, n, outputs):
        return cls(frame, int(stored["steps"]), read_array(stored, "w", n, outputs))

    def c_source(self, printer):
        return "\n".join([*printer.tables(weights=self.weights), printer.fill(self.template)])


@pytest.mark.filterwarnings("ignore::optihold.OptiholdWarning")
def test_a_new_family_is_designed_stored_and_exported(tmp_path, monkeypatch):
    bundled, template = plants.load("van_der_pol"), tmp_path / "cubes.c"
    template.write_text(TEMPLATE)
    monkeypatch.setattr(Cubes, "template", template)
    monkeypatch.setitem(FAMILIES, "cubes", Cubes)
    assert _FamilyChoice().convert("cubes", None, None) == "cubes"

    law = bundled.problem.design(bundled.region, family="cubes", samples=32, tolerance=0.01)
    tried = {each.summary for each in law.training.candidates}
    assert tried == {"cubes after 3 steps", "cubes after 300 steps"}
    assert law.validation.law.mean < law.validation.lqr.mean

    x, path = bundled.region.sample(20), law.save(tmp_path / "law.json")
    assert np.array_equal(oh.load_law(path)(x), law(x))

    source, library = law.export_c(tmp_path)[1], tmp_path / "law.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    for state in x:
        u = np.empty(law.m)
        ctypes.CDLL(str(library)).law(state.ctypes, u.ctypes)
        np.testing.assert_allclose(u, law(state), rtol=1e-12)
    with pytest.raises(oh.InputError, match="uses cubes"):
        law.to_sympy()

    monkeypatch.delitem(FAMILIES, "cubes")
    with pytest.raises(oh.FileFormatError, match="'cubes', which needs a newer release"):
        oh.load_law(path)
    with pytest.raises(oh.InputError, match="family must be"):
        bundled.problem.design(bundled.region, family="cubes")


def test_an_earlier_file_passes_through_each_migration_in_turn(tmp_path, monkeypatch):
    path = example_law("rbf").save(tmp_path / "law.json")
    monkeypatch.setattr(schema, "VERSION", 3)
    for version in (1, 2):
        migrate = schema.MIGRATIONS.get(version, dict)

        def marked(law, version=version, migrate=migrate):
            return migrate(law) | {"name": f"{law['name']} {version}"}

        monkeypatch.setitem(schema.MIGRATIONS, version, marked)
    law = oh.load_law(path)
    assert law.name == "example 1 2"
    assert json.loads(limited_law().save(path).read_text())["version"] == 3
    assert oh.load_law(path).name == "example"
