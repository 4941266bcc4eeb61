"""LQR in the terms of a delayed plant: its state together with the inputs still to act."""

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.problem.data import ProblemData
from optihold.runtime.problem.riccati import LQR
from optihold.runtime.problem.stages import Stages


def delayed_lqr(problem: ProblemData, of_stage: LQR) -> LQR:
    """S and K for the deviations of (x, the earlier inputs, oldest first).

    They are those of the stage at which the next input arrives, through the linear prediction of
    that stage's state, plus what the plant costs until then.
    """
    n, m, memory, whole = problem.n, problem.m, problem.memory, problem.whole_delay
    size = n + memory * m
    identity = np.eye(size + m)
    inputs = identity[n:].reshape(memory + 1, m, -1)  # The earlier ones, and then the next.
    state_weights = np.zeros_like(problem.weights)
    state_weights[:n, :n] = problem.weights[:n, :n]
    plant = Stages.of_plant(problem, problem.steps, ()).linearised()
    of_states = Stages(problem.without_limits_or_rates(), problem.steps, state_weights).linearised()
    step, R = np.hstack([plant.A, plant.B])[:n], problem.weights[n:, n:]
    held_over = problem.lag if problem.intersample else 0.0

    def point(x: Array, arriving: int) -> Array:
        before = [inputs[max(arriving - 1, 0)]] if problem.remembers_input else []
        return np.vstack([x, *before, inputs[arriving]])

    def own_cost(which: int, time: float) -> Array:
        return np.asarray(time * inputs[which].T @ R @ inputs[which])

    x, S, S_state = identity[:n], np.zeros_like(identity), np.zeros_like(identity)
    for arriving in range(memory - whole, memory):
        z = point(x, arriving)
        S += z.T @ plant.weights @ z - own_cost(arriving, problem.h - held_over)
        S -= own_cost(max(arriving - 1, 0), held_over)
        S_state += z.T @ of_states.weights @ z
        x = step @ z
    predicted = point(x, memory)[:-m]
    S += predicted.T @ of_stage.S @ predicted - own_cost(memory - 1, held_over)
    S_state += predicted.T @ of_stage.S_state @ predicted
    A, B = np.hsplit(np.vstack([step @ point(identity[:n], memory - whole), *inputs[1:]]), [size])
    modes = np.append(of_stage.eigenvalues, np.zeros(size - len(of_stage.A), dtype=np.complex128))
    K = of_stage.K @ predicted[:, :size]
    return LQR(S[:size, :size], K, A, B, modes, S_state[:size, :size])
