"""Saving and loading laws."""

import hashlib
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from law_examples import FAMILIES, arguments_about, example_law, limited_law, states_about
from places import FIXTURES

from optihold import limits
from optihold.errors import FileFormatError, InputError, LimitError, OptiholdError
from optihold.runtime.laws import load_law

FIRST_FAMILIES = ("polynomial", "rbf", "mls")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return example_law("mls").save(tmp_path_factory.mktemp("laws") / "law.json")


def rewritten(path, folder, change):
    """A copy with changed content and, by the documented rule, a fitting checksum."""
    document = json.loads(path.read_text())
    change(document["law"])
    canonical = json.dumps(document["law"], sort_keys=True, separators=(",", ":"))
    document["sha256"] = hashlib.sha256(canonical.encode()).hexdigest()
    (folder / "changed.json").write_text(json.dumps(document, indent=2))
    return folder / "changed.json"


@pytest.mark.parametrize("family", FAMILIES)
def test_a_law_comes_back_bit_for_bit(family, tmp_path):
    law = example_law(family)
    path = law.save(tmp_path / "new folder" / "é.law")
    loaded, x = load_law(str(path)), states_about(law, spread=5)
    assert np.array_equal(loaded(x), law(x))
    assert np.array_equal(loaded.value(x), law.value(x))
    assert np.array_equal(loaded.contains(x), law.contains(x))
    assert loaded.save(tmp_path / "again").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("family", FIRST_FAMILIES)
def test_version_1_files_keep_their_meaning(family):
    law = load_law(FIXTURES / f"law-v1-{family}.json")
    expected = json.loads((FIXTURES / "law-v1-expected.json").read_text())[family]
    assert law.family == family
    np.testing.assert_allclose(law(expected["x"]), expected["u"], rtol=1e-10)
    np.testing.assert_allclose(law.value(expected["x"]), expected["value"], rtol=1e-10)
    assert law.validation.law.mean == pytest.approx(expected["mean_excess"])
    assert law.contains(law.validation.starts).all()
    assert law.description["plant"]["states"] == list(law.state_names)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("scheduled", [False, True])
def test_a_law_with_limits_or_a_schedule_comes_back_bit_for_bit(family, scheduled, tmp_path):
    law = limited_law(family, scheduled=scheduled)
    path, arguments = law.save(tmp_path / "law.json"), arguments_about(law, spread=2)
    loaded = load_law(path)
    for method in ("__call__", "value", "feasible", "contains"):
        assert np.array_equal(*(getattr(each, method)(*arguments) for each in (loaded, law)))
    assert loaded.save(tmp_path / "again").read_bytes() == path.read_bytes()
    assert json.loads(path.read_text())["version"] == 2
    assert repr(loaded) == repr(law)
    assert "u0 in [-0.3, 0.1] a period" in repr(law)
    assert ("a in [1, 3], b in [-1, 0]" in law._repr_html_()) == scheduled


@pytest.mark.parametrize("family", FAMILIES)
def test_version_2_is_written_only_where_it_is_needed(family, tmp_path):
    text = example_law(family).save(tmp_path / "law.json").read_text()
    assert json.loads(text)["version"] == (1 if family in FIRST_FAMILIES else 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda law: law.update(memory=1), "has shape"),
        (lambda law: law.update(memory=-1), "memory must be"),
        (lambda law: law.update(rate_lower=[1, 1]), "rate bounds are crossed"),
        (lambda law: law.update(state_upper=None), "state_upper has shape"),
        (lambda law: law["feasibility"].update(offset=None), "offset holds"),
        (lambda law: law["schedule"].update(defaults=[0, 0]), "lacks its default"),
        (lambda law: law["schedule"].update(names=["a", "a"]), "repeats a name"),
        (lambda law: law["schedule"]["K"].update(degrees=[[0.5, 999]] * 4), "a degree"),
        (lambda law: law["correction"].update(family="new"), "'new', which needs a newer release"),
        (lambda law: law["feasibility"]["function"].update(family="new"), "needs a newer release"),
    ],
)
def test_inconsistent_content_of_version_2_is_refused(tmp_path, change, words):
    path = limited_law(scheduled=True).save(tmp_path / "law.json")
    with pytest.raises(FileFormatError, match=words) as caught:
        load_law(rewritten(path, tmp_path, change))
    assert ("is damaged" in str(caught.value)) != ("newer" in words)


def test_loading_needs_neither_sympy_nor_a_compiler(saved, tmp_path):
    script = (
        "import sys, optihold; law = optihold.load_law(sys.argv[1]); law([0, 0, 0]); repr(law);"
        "law.export_c(sys.argv[2]);"
        "assert not {'sympy', 'setuptools', 'optihold.codegen'} & set(sys.modules)"
    )
    environment = os.environ | {"PATH": "", "CC": "none"}
    subprocess.run([sys.executable, "-c", script, saved, tmp_path], check=True, env=environment)


@given(share=st.floats(0, 1, exclude_max=True))
def test_a_truncated_file_is_refused(saved, share):
    content = saved.read_bytes()
    saved.with_name("cut").write_bytes(content[: int(share * len(content))])
    with pytest.raises(FileFormatError, match="truncated"):
        load_law(saved.with_name("cut"))


@pytest.mark.parametrize(
    "content", [b"[1]", b'{"a": 1}', b"x,y\n1,2", pickle.dumps({}), b"[" * 10**5], ids=len
)
def test_a_foreign_file_is_refused(content, tmp_path):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(FileFormatError, match="not an Optihold law"):
        load_law(tmp_path / "other")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [('"version": 1', '"version": 3', "newer.*Upgrade"), ('"h": 0.1', '"h": 0.2', "checksum")],
)
def test_a_newer_or_edited_file_is_refused(saved, tmp_path, old, new, words):
    (tmp_path / "edited").write_text(saved.read_text().replace(old, new))
    with pytest.raises(FileFormatError, match=words):
        load_law(tmp_path / "edited")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda law: law.pop("K"), "'K' is missing"),
        (lambda law: law.update(K=[[1]]), "K has shape"),
        (lambda law: law.update(x_eq=[0, None, 0]), "not finite"),
        (lambda law: law.update(state_names=[1, 2, 3]), "text"),
        (lambda law: law.update(lower=[99, 99]), "crossed"),
        (lambda law: law.update(correction=3), "damaged"),
        (lambda law: law["correction"].update(neighbours=41), "number of nodes"),
    ],
)
def test_inconsistent_content_is_refused(saved, tmp_path, change, words):
    with pytest.raises(FileFormatError, match=words):
        load_law(rewritten(saved, tmp_path, change))


def test_sizes_are_limited_and_a_missing_file_is_named(saved, tmp_path, monkeypatch):
    with pytest.raises(LimitError, match="degree"):
        load_law(rewritten(saved, tmp_path, lambda d: d["value_correction"].update(degree=10**9)))
    with pytest.raises(InputError, match="absent"):
        load_law(tmp_path / "absent")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    with pytest.raises(LimitError):
        load_law(saved)
    before = saved.read_bytes()
    with pytest.raises(OptiholdError):
        example_law("rbf").save(saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize("family", FIRST_FAMILIES)
def test_a_version_1_file_is_written_again_as_it_was(family, tmp_path):
    path = FIXTURES / f"law-v1-{family}.json"
    assert load_law(path).save(tmp_path / "again").read_bytes() == path.read_bytes()


@pytest.mark.parametrize("family", ["polynomial", "rbf"])
def test_evaluating_does_not_import_what_only_fitting_needs(family):
    script = (
        "import sys, optihold; law = optihold.load_law(sys.argv[1]); law(law.x_eq);"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, FIXTURES / f"law-v1-{family}.json"], check=True)
