"""The network's arithmetic, and what the other families' tests do not ask of it."""

import json
from dataclasses import replace

import numpy as np
import pytest
from law_examples import example_correction, example_law, states_about
from places import FIXTURES
from test_export import evaluate_in_c

from optihold.runtime.laws import load_law
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.input_set import InputSet
from optihold.runtime.laws.families.network import Network
from optihold.runtime.laws.families.perceptron import ACTIVATIONS, Perceptron
from optihold.runtime.laws.families.regression import Examples, regress


def example(n=3, outputs=2):
    found = example_correction("network", n, outputs, np.random.default_rng(0))
    return replace(found, frame=Frame(np.eye(n), np.full(n, -2.0), np.full(n, 2.0)))


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_backward_pass_matches_differences(activation):
    it, random = example(), np.random.default_rng(1)
    net = Perceptron(it.layers, it.sharpness, it.turn, activation)
    y, pull, way = (random.uniform(-0.6, 0.6, (rows, 50)) for rows in (3, 2, 3))
    ways = [random.normal(size=layer.shape) for layer in net.layers]
    of_y = net.backward(net.forward(y)[1], pull, gradients := net.zero_gradients())

    def total(step):
        layers = [layer + step * each for layer, each in zip(net.layers, ways, strict=True)]
        return (pull * replace(net, layers=layers).forward(y + step * way)[0]).sum()

    slope = np.vdot(of_y, way) + sum(map(np.vdot, gradients, ways))
    assert slope == pytest.approx((total(1e-7) - total(-1e-7)) / 2e-7, rel=1e-6)


def test_it_vanishes_with_its_slope_for_every_scheduled_value():
    it = replace(example(), sharpness=np.array([4.0, 9.0, 0.0]))
    at_rest = np.outer(np.linspace(-1, 1, 9), [0, 0, 1])
    assert not it(at_rest).any()
    assert abs(it(at_rest + np.array([1e-8, -1e-8, 0]))).max() < 1e-13
    assert np.ptp(it(at_rest + np.array([0.3, 0.3, 0])), axis=0).min() > 0.01


def test_an_angles_features_are_nearly_its_sine_and_cosine():
    net = Perceptron.new(
        np.ones(1), np.array([1 / np.pi]), "sine", (2, 2, 1), np.random.default_rng(0)
    )
    angle = np.linspace(-np.pi, np.pi, 41)
    features = net.forward(angle[None])[1].inputs[0]
    np.testing.assert_allclose(features[1:3], [1.17 * np.sin(angle), np.cos(angle)], atol=0.13)
    np.testing.assert_allclose(features[1:3, 0], features[1:3, -1], atol=1e-6)


def test_regression_learns_a_function():
    random = np.random.default_rng(0)
    y, fresh = random.uniform(-1, 1, (2, 2000, 2)).astype(np.float32)
    ones, net = (
        np.ones(len(y)),
        Perceptron.new(np.full(2, 9.0), np.zeros(2), "ramp", (12, 3, 1), random),
    )
    regress(
        net, Examples(y, y[:, :1] ** 2 * y[:, 1:], 0 * y[:, :1], ones, ones, np.eye(1)), 200, random
    )
    found = net.forward(fresh.T)[0][0]
    assert abs(found - fresh[:, 0] ** 2 * fresh[:, 1]).mean() < 0.02


@pytest.mark.parametrize("key", ["first", "hidden", "last", "sharpness", "turn"])
def test_tables_that_do_not_fit_together_are_refused(key):
    it = example()
    stored = it.encode()
    with pytest.raises(ValueError, match="shape"):
        Network.decode(stored | {key: stored[key][..., :-1]}, it.frame, 3, 2)


@pytest.mark.parametrize(("precision", "error"), [("double", 1e-11), ("float", 1e-4)])
def test_an_input_set_is_kept_in_python_in_a_file_and_in_c(precision, error, tmp_path):
    # A disc of radius 1 about (0.3, 0), cut off at v0 + v1 = 1.
    slope, bend = np.array([[-0.6, 0], [1, 1]]), np.array([np.eye(2), np.zeros((2, 2))])
    inside = InputSet(np.array([0.91, 1]), slope, bend, np.ones((2, 2)))
    free = replace(example_law("network"), lower=np.full(2, -9.0), upper=np.full(2, 9.0))
    free = replace(free, correction=replace(example(), activation="ramp"))
    law = replace(free, correction=replace(free.correction, input_set=inside, gain=free.K))
    x = states_about(law)
    wanted, v = free(x) - law.u_eq, load_law(law.save(tmp_path / "law"))(x) - law.u_eq
    radius, wanted_radius = (np.hypot(each[:, 0] - 0.3, each[:, 1]) for each in (v, wanted))
    assert (radius.max(), v.sum(axis=1).max()) == pytest.approx((1, 1), abs=1e-9)
    kept = (wanted_radius < 1) & (wanted.sum(axis=1) < 1)
    assert 0.1 < kept.mean() < 0.9
    assert np.array_equal(v[kept], wanted[kept])
    np.testing.assert_allclose(evaluate_in_c(law, tmp_path, x, precision), law(x), atol=error)


def test_a_stored_network_keeps_its_meaning():
    law = load_law(FIXTURES / "law-v2-network.json")
    expected = json.loads((FIXTURES / "law-v2-network-expected.json").read_text())
    assert law.family == law.feasibility.function.family == "network"
    np.testing.assert_allclose(law(expected["x"]), expected["u"], rtol=1e-10)
    np.testing.assert_allclose(law.value(expected["x"]), expected["value"], rtol=1e-10)
    assert law.feasible(expected["x"]).tolist() == expected["feasible"]
    assert law.validation.survey.count == expected["loops"]
