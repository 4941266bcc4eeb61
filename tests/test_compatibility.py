"""Programs and pickles from release 0.1.0 keep working. The fixtures are that release's own."""

import json
import pickle
from dataclasses import make_dataclass

import click
import numpy as np
import pytest
from pickle_examples import parts, use
from places import FIXTURES
from public_interface import breaches, command_facts, facts, object_facts

INTERFACE = json.loads((FIXTURES / "interface-0.1.0.json").read_text())
PICKLES = FIXTURES / "pickles-0.1.0"
EXPECTED = json.loads((PICKLES / "expected.json").read_text())


@pytest.mark.parametrize("path", INTERFACE)
def test_a_released_name_is_kept(path):
    assert list(breaches(INTERFACE[path], facts(path))) == []


def test_a_star_import_brings_every_released_name():
    namespace = {}
    exec("from optihold import *", namespace)
    assert {path[9:] for path in INTERFACE if path.startswith("optihold:")} <= namespace.keys()


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_pickle_loads_and_works(name):
    loaded = pickle.loads((PICKLES / f"{name}.pickle").read_bytes())
    for thing in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert list(parts(thing))  # Reads every field, those added since the release too.
        found = use(thing)
        for label, expected in EXPECTED[name].items():
            if np.asarray(expected).dtype.kind == "f":
                np.testing.assert_allclose(found[label], expected, 1e-5, 1e-12, err_msg=label)
            else:
                assert np.asarray(found[label]).tolist() == expected


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, []),
        (lambda a, b=1, c=2: 0, []),
        (lambda a, b=1: 0, ["lost c"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is passed in another way"]),
        (lambda a, b=1, *, c=3: 0, ["c lost its default 2"]),
        (lambda z, b=1, *, c=2: 0, ["lost a", "z is new and required"]),
    ],
)
def test_the_check_tells_an_addition_from_a_breach(function, expected):
    old = object_facts(lambda a, b=1, *, c=2: 0)
    assert list(breaches(old, object_facts(function))) == expected


def test_the_check_sees_fields_properties_and_flags():
    def record(*fields, **namespace):
        return object_facts(make_dataclass("Result", fields, namespace=namespace))

    def command(*options, **settings):
        return command_facts(click.Command("c", params=[click.Option(options, **settings)]))

    old = record("x", "u", t=property())
    assert not list(breaches(old, record("x", "u", ("p", int, 0), t=property())))
    assert "x moved" in breaches(old, record("u", "x", t=property()))
    assert list(breaches(old, record("x", "u"))) == ["lost t"]
    assert not list(breaches(command("--out"), command("--out", "-o")))
    assert "lost --out" in breaches(command("--out"), command("--output"))
    assert list(breaches(command("--out"), command("--out", required=True)))
