"""Network laws under limits, rates and delay, on a cart whose feasible set has a closed form."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import optihold as oh
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.descent import Penalty, gradient
from optihold.runtime.design.network.loop import Loop
from optihold.runtime.design.network.policy import Policy
from optihold.runtime.laws.families.fit_data import Frame
from optihold.runtime.laws.families.perceptron import Perceptron
from optihold.runtime.laws.law import lqr_law

x, v, u, drag, rest = sp.symbols("x v u drag rest")
CART = oh.Plant(
    [x, v], [u], [v, u - drag * v], parameters={drag: 0, rest: 0}, equilibrium=([rest, 0], [0])
)
BASE = oh.Problem(CART, Q=1, R=0.5, h=0.25, steps=2)
SLOW = (None, None), (None, 0.5)  # v <= 0.5
KINDS = {
    "plain": {},
    "whole delay": {"delay": 0.5},
    "lag and rates": {"delay": 0.3, "rate_weight": 2.0},
    "rates and whole delay": {"delay": 0.25, "rate_weight": 2.0},
    "hard limit": {"state_bounds": SLOW, "delay": 0.3},
}


def random_policy(size):
    random = np.random.default_rng(0)
    net = Perceptron.new(np.ones(size), np.zeros(size), "sine", (5, 2, 1), random)
    layers = [*net.layers[:-1], 0.05 * random.normal(size=net.layers[-1].shape)]
    net = replace(net, layers=[layer.astype(float) for layer in layers])
    return Policy(net, Frame(np.eye(size) / 2, np.full(size, -9), np.full(size, 9)), np.ones(1))


def loop_and_starts(problem):
    sampled = problem.sampled
    scales = np.ones(sum(limit.is_on_path for limit in sampled.limits))
    starts = np.random.default_rng(1).uniform(-0.2, 0.2, (5, sampled.start_size))
    starts[:, 0] = np.linspace(-3, 2, 5)
    return Loop(Case(sampled), scales), starts


@pytest.mark.parametrize(
    "changes", [*KINDS.values(), {"rate_bounds": (-0.3, 0.4), "input_bounds": (-1, 1)}]
)
def test_a_training_loop_costs_what_a_simulation_does(changes):
    problem = BASE.replace(**changes)
    loop, starts = loop_and_starts(problem)
    policy = random_policy(starts.shape[1])
    law = replace(lqr_law(problem.sampled), correction=policy.frozen(loop.case))
    runs = loop.run(policy.forward, starts, 100, accuracy=1e-9, most_periods=400)
    assert runs.settled.all()
    for start, cost in zip(starts[::2], runs.cost[::2], strict=True):
        simulated = problem.simulate(law, start[:2], previous=start[2:] if len(start) > 2 else None)
        assert cost == pytest.approx(simulated.cost, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_adjoint_gives_the_gradient_of_the_objective(kind):
    loop, starts = loop_and_starts(BASE.replace(**KINDS[kind]))
    policy, random = random_policy(starts.shape[1]), np.random.default_rng(2)
    ways = [random.normal(size=layer.shape) for layer in policy.net.layers]
    penalty = Penalty(*np.outer([0.2, 0, 0.01], np.ones(len(loop.limits))))

    def runs_at(step):
        layers = [layer + step * way for layer, way in zip(policy.net.layers, ways, strict=True)]
        moved = replace(policy, net=replace(policy.net, layers=layers))
        return loop.run(moved.forward, starts, 100, accuracy=1e-2, most_periods=40, record=True)

    after, before, here = runs_at(1e-7), runs_at(-1e-7), runs_at(0)
    change = np.log(after.cost / before.cost).sum()
    for one, other, middle in zip(after.periods, before.periods, here.periods, strict=True):
        change += np.vdot(penalty.forces(loop)(middle.sides), one.sides - other.sides)
    slope = sum(map(np.vdot, gradient(loop, policy, here, penalty)[0], ways))
    assert slope == pytest.approx(change / 2e-7, rel=1e-5)
    assert (here.violation.max() > 0.1) == (kind == "hard limit")
