"""Taking derivatives back from the solver's first stage to time 0, through a delay."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.kernels.native import most_steps
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.sensitivity.lifted_stage import Lifted, LiftedStage, Slopes
from optihold.runtime.solvers.pending import MOST_DOUBLINGS

# A defect of this share of the states, in their scales, is rounding.
_ROUNDING = 1e-12
# A soft limit that one such share of the states would reach is at its kink.
_AT_KINK = 1e-7


class Prelude(NamedTuple):
    """What comes before the first stage. Columns are x0, the earlier inputs and the parameters.

    Attributes:
        cost, gradient: what it adds to the stages' cost.
        jacobian: of the first stage's state, followed by the parameters.
        is_kinked, limits: the columns that move a soft limit at its kink, and those limits.
    """

    cost: float
    gradient: Array
    jacobian: Array
    is_kinked: NDArray[np.bool_]
    limits: frozenset[str]


def prelude(problem: SampledProblem, stage: LiftedStage, x: Array, previous: Array) -> Prelude:
    """The derivatives of `Pending.predict`, along the states x that it predicted."""
    n, m, whole, size = problem.n, problem.m, problem.whole_delay, problem.stage_states
    count, first = len(stage.lifted.values), problem.start_size
    parameters = np.arange(first, first + count)
    # Rows: the cost, the first stage's state, the parameters, and whether a kink is moved.
    rows = np.zeros((1 + size + count + 1, first + count))
    rows[1 : 1 + n, :n] = np.eye(n)
    rows[1 + n : -1, first - (size - n) :] = np.eye(size - n + count)
    cost, limits = 0.0, frozenset[str]()
    if whole:
        plant, found = _periods(problem, stage.lifted, x, previous)
        slopes = np.abs(found.of_sides[..., :n])
        paid = plant.soft_price * (found.sides > 0)
        cost = float(found.cost.sum() + (paid * found.sides).sum())
        gradient = found.gradient + np.einsum("ki,kij->kj", paid, found.of_sides)
        reach = np.abs((x - problem.x_eq) / problem.state_scale).max() * problem.state_scale
        at_kink = (np.abs(found.sides) <= _AT_KINK * slopes @ reach) & (plant.soft_price > 0)
        limits = plant.names(at_kink.any(axis=0))
        kinks = np.einsum("ki,kij->kj", at_kink, np.abs(found.of_sides))
        for k in reversed(range(whole)):
            through = rows[:, :n] @ found.jacobian[k, :n]
            through[0] += gradient[k]
            through[-1] = rows[-1, :n] @ np.abs(found.jacobian[k, :n]) + kinks[k] > 0
            arriving = first - (whole - k) * m
            rows[:, :n] = through[:, :n]
            rows[:, arriving : arriving + m] += through[:, size : size + m]
            rows[:, parameters] += through[:, size + m :]
            if problem.lag:
                rows[:, arriving - m : arriving] += through[:, n:size]
    # R weighs the computed inputs, so all that the stages charge for the earlier ones goes.
    times = np.zeros(problem.memory)
    times[problem.memory - whole :] = problem.h
    times[:1] += problem.lag * problem.intersample
    if times.any():
        charged, slope = stage.input_cost(previous)
        cost -= float(times @ charged)
        rows[0, n:first] -= (times[:, None] * slope[:, :m]).ravel()
        rows[0, parameters] -= times @ slope[:, m:]
    return Prelude(cost, rows[0], rows[1:-1], rows[-1] > 0, limits)


def _periods(
    problem: SampledProblem, lifted: Lifted, x: Array, previous: Array
) -> tuple[LiftedStage, Slopes]:
    """The delay's periods, with as many steps as the prediction took."""
    whole, steps = problem.whole_delay, problem.steps
    soft = tuple(it for it in problem.limits if it.is_on_path and not it.is_hard)
    plant = dataclasses.replace(problem, rate_weight=None, limits=soft)
    inputs = np.vstack([previous[:1], previous])[-whole - 1 :]
    most = min(steps * 2**MOST_DOUBLINGS, most_steps(problem.kernels.module))
    most = most if problem.adaptive else steps
    steps *= 2 if 2 * steps <= most else 1
    while True:
        stage = LiftedStage(plant, lifted, steps)
        found = stage.at(stage.table.points(x[:-1], inputs[:-1], inputs[1:])).slopes
        defect = np.abs((found.end[:, : problem.n] - x[1:]) / problem.state_scale).max()
        if 2 * steps > most or defect <= _ROUNDING * np.abs(x / problem.state_scale).max():
            return stage, found
        steps *= 2
