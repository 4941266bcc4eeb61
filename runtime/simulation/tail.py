"""What a linear loop costs from a state on: the rest of a run that has settled."""

import dataclasses

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.problem.linear import STABILITY_MARGIN, LinearPeriod
from optihold.runtime.problem.riccati import policy_cost
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.problem.stages import Stages
from optihold.runtime.simulation.continuous import ContinuousPlant


class LinearTail:
    """The plant and its costs to second order at the equilibrium, with `steps` or more."""

    def __init__(self, plant: ContinuousPlant, steps: int) -> None:
        problem, self._scale = plant.problem, plant.scale
        n, steps = problem.n, plant.tail_steps(steps)
        state_weights = np.zeros_like(problem.weights)
        state_weights[:n, :n] = problem.weights[:n, :n]
        self._periods = []
        for intersample in (False, True):
            for weights in (problem.weights, state_weights):
                variant = dataclasses.replace(
                    problem.with_steps(steps).with_objective(intersample),
                    weights=weights,
                    generated_cost=False,
                )
                if problem.memory:
                    period = _with_memory(variant, with_rates=weights is problem.weights)
                else:
                    found = variant.expand(problem.x_eq[None], problem.u_eq[None], np.zeros((1, n)))
                    A, B = np.split(found.jacobian[0], [n], axis=1)
                    period = LinearPeriod(A, B, found.hessian[0] / 2)
                self._periods.append(period.scaled(plant.scale, np.ones(problem.m)))

    def change(self, K: Array) -> Array:
        """A − BK − I."""
        scale, first = self._scale, self._periods[0]
        return np.asarray((first.change - first.B @ (K * scale)) * scale[:, None] / scale)

    def matrices(self, K: Array) -> Array | None:
        """The cost matrices of u = −Kx, laid out as `Holds.costs`; None unless it is stable."""
        scale, first = self._scale, self._periods[0]
        gain = K * scale
        if np.abs(np.linalg.eigvals(first.A - first.B @ gain)).max() > 1 - STABILITY_MARGIN / 2:
            return None
        found = np.array([policy_cost(period, gain) for period in self._periods])
        return np.reshape(found / np.outer(scale, scale), (2, 2, *first.A.shape))


def _with_memory(problem: SampledProblem, *, with_rates: bool) -> LinearPeriod:
    """A period from a start, charged for the input computed there and not for those that act."""
    n, m, h, memory = problem.n, problem.m, problem.h, problem.memory
    identity = np.eye(problem.start_size + m)
    inputs = identity[n:].reshape(memory + 1, m, -1)
    place = memory - problem.whole_delay
    before, arriving = inputs[max(place - 1, 0)], inputs[place]
    point = np.vstack([identity[:n], *[before] * problem.remembers_input, arriving])
    stage = Stages.of_plant(problem, problem.steps, ()).linearised()
    R, lag = problem.weights[n:, n:], problem.lag * problem.intersample
    weights = point.T @ stage.weights @ point + h * inputs[-1].T @ R @ inputs[-1]
    weights -= (h - lag) * arriving.T @ R @ arriving + lag * before.T @ R @ before
    if with_rates and problem.rate_weight is not None:
        change = inputs[-1] - inputs[-2]
        weights += h * change.T @ problem.rate_weight @ change
    step = np.vstack([np.hstack([stage.A, stage.B])[:n] @ point, *inputs[1:]])
    return LinearPeriod(step[:, :-m], step[:, -m:], weights)


def lqr_tail(plant: ContinuousPlant, start: Array, steps: int) -> Array:
    """What the linear LQR loop costs from a wrapped start on, laid out as `Holds.costs`."""
    lqr, d = plant.lqr, start - plant.centre
    matrices = LinearTail(plant, steps).matrices(lqr.K)
    if matrices is None:  # The gain suits only the problem's own coarse step count.
        matrices = np.array([[lqr.S, lqr.S_state]] * 2)
    return np.asarray(matrices @ d @ d)
