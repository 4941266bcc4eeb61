"""What a linear loop costs from a state on: the rest of a run that has settled."""

import dataclasses

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.problem.linear import STABILITY_MARGIN, LinearPeriod
from optihold.runtime.problem.riccati import policy_cost
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.continuous import POINTS, ContinuousPlant


class LinearTail:
    """The plant and its costs to second order at the equilibrium, with `steps` or more."""

    def __init__(self, plant: ContinuousPlant, steps: int) -> None:
        problem = self._problem = plant.problem
        # A run's last count may be too low for a mode that had died away.
        n, steps = problem.n, plant.count_from(max(steps, 4 * problem.steps, POINTS))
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
                found = variant.expand(problem.x_eq[None], problem.u_eq[None], np.zeros((1, n)))
                A, B = np.split(found.jacobian[0], [n], axis=1)
                period = LinearPeriod(A, B, found.hessian[0] / 2)
                self._periods.append(period.scaled(problem.state_scale, np.ones(problem.m)))

    def matrices(self, K: Array) -> Array | None:
        """The cost matrices of u = −Kx, laid out as `Holds.costs`; None unless it is stable."""
        scale, first = self._problem.state_scale, self._periods[0]
        gain = K * scale
        if np.abs(np.linalg.eigvals(first.A - first.B @ gain)).max() > 1 - STABILITY_MARGIN / 2:
            return None
        found = np.array([policy_cost(period, gain) for period in self._periods])
        return np.reshape(found / np.outer(scale, scale), (2, 2, *first.A.shape))


def costs_from(problem: SampledProblem, matrices: Array, x: Array) -> Array:
    """The costs that `matrices` give the wrapped state x."""
    return np.asarray(matrices @ (x - problem.x_eq) @ (x - problem.x_eq))


def lqr_tail(plant: ContinuousPlant, x: Array, steps: int) -> Array:
    """What the linear LQR loop costs from the wrapped state x on, laid out as `Holds.costs`."""
    lqr = plant.problem.lqr
    matrices = LinearTail(plant, steps).matrices(lqr.K)
    if matrices is None:  # The gain suits only the problem's own coarse step count.
        matrices = np.array([[lqr.S, lqr.S_state]] * 2)
    return costs_from(plant.problem, matrices, x)
