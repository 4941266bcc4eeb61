"""The derivatives of the solver's own problem, in its first stage's state and in the parameters."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.sensitivity import tail
from optihold.runtime.sensitivity.horizon import HARD_PRICE, KKT, Horizon
from optihold.runtime.sensitivity.lifted_stage import LiftedStage
from optihold.runtime.sensitivity.polishing import Optimum, polish

# A tail this much longer than the solution is still taken period by period: exact, but slower.
_PLAIN_TAIL = 1000
# The gradings of a longer one, tried in turn until extrapolation is this accurate.
_GROWTHS, _EXTRAPOLATED = (0.1, 0.05, 0.025, 0.0125), 1e-7
# The first grading will do for a tail with less than this share of the cost.
_SMALL_TAIL = 1e-8
# How much slower than LQR a tail is taken to be, in turn, until this share of the cost is left.
_STRETCHES, _LEFT = (1, 4, 16, 64), 1e-9
# A gap and its dual that are both below this belong to an inequality that is only just active.
_WEAK = 1e-6
# A share of a response that counts as a real difference: less warns of rounding.
_DIFFERENT = 1e-6
_HELD, _REFINEMENTS = 1e-20, 3


class StageDerivatives(NamedTuple):
    """Columns are the first stage's state and then the parameters.

    Attributes:
        slopes: a row for the cost, and one for each entry of the first input.
        sizes: what an error in each of them is measured against.
        is_kinked, limits: the columns in which the active limits cannot all stay active, and their
            names.
        spread, weak_limits: the relative change of the input's slopes if the limits that are only
            just active were held, and their names.
        error: an estimate of what the tail adds, relative to `sizes`.
    """

    cost: float
    slopes: Array
    sizes: Array
    is_kinked: NDArray[np.bool_]
    limits: frozenset[str]
    spread: float
    weak_limits: frozenset[str]
    error: float


def stage_derivatives(
    problem: SampledProblem, stage: LiftedStage, nodes: Array, p: Array, size: float
) -> StageDerivatives:
    """Of the optimum near these points and costates, whose cost is about `size`²."""
    lqr, deviation = problem.lqr, (nodes[-1] - problem.stage_centre)[: problem.stage_states]

    def on(lengths: Array) -> StageDerivatives:
        points, ends = tail.linear_tail(lqr, deviation, lengths)
        last = np.append(ends[-1], np.zeros(problem.m))
        longer = np.vstack([nodes[:-1], problem.stage_centre + np.vstack([points, last])])
        horizon = Horizon(problem, stage, np.append(np.ones(len(nodes) - 1), lengths), longer, size)
        return _differentiate(
            stage, horizon, polish(horizon, longer, np.vstack([p, 2 * ends @ lqr.S]))
        )

    periods = tail.tail_periods(lqr)
    if periods <= _PLAIN_TAIL + len(nodes) and (found := on(np.ones(periods))).error <= _LEFT:
        return found
    for stretch in _STRETCHES:
        best = coarse = on(lengths := tail.graded_lengths(lqr, _GROWTHS[0], stretch))
        if coarse.error <= _LEFT or len(lengths) == tail.MOST_STAGES:
            break
    end_cost = deviation @ lqr.S @ deviation
    for growth in _GROWTHS[1:] if end_cost > _SMALL_TAIL * size**2 else ():
        fine = on(tail.graded_lengths(lqr, growth, stretch))
        slopes = (4 * fine.slopes - coarse.slopes) / 3
        change = float(
            (np.abs(slopes - best.slopes) / fine.sizes)[:, ~fine.is_kinked].max(initial=0)
        )
        cost = (4 * fine.cost - coarse.cost) / 3
        best, coarse = fine._replace(cost=cost, slopes=slopes, error=fine.error + change), fine
        if change <= _EXTRAPOLATED:
            break
    return best


def _differentiate(stage: LiftedStage, horizon: Horizon, optimum: Optimum) -> StageDerivatives:
    """The cost's by the envelope theorem, and the input's from the linearised conditions."""
    states, width, model = horizon.states, horizon.width, optimum.model
    in_cost = np.concatenate([optimum.p[0], model.gradient[:, width:].sum(axis=0)])
    is_held = np.logical_and(*(optimum.gaps < optimum.duals))
    is_weak = np.logical_or(*(np.maximum(optimum.gaps, optimum.duals) < _WEAK))
    z, misses = _response(horizon, optimum, is_held & ~is_weak)
    reach = np.abs(z).max(axis=(0, 1)) + np.finfo(float).tiny
    # Limits that hold together may not be able to move together.
    torn = misses > _DIFFERENT * reach
    torn |= (horizon.is_hard & (optimum.duals[0] > HARD_PRICE / 4))[..., None]
    spread = 0.0
    if is_weak.any():  # With no multiplier, these leave the cost's slope alone.
        other = _response(horizon, optimum, is_held | is_weak)[0]
        spread = float((np.abs(other - z)[0, states:] / reach).max())
    columns = np.append(horizon.scale[:states], np.ones(len(in_cost) - states))
    units = np.append(horizon.cost_scale, horizon.scale[states:])[:, None] / columns
    # What a limit holds moves by no more than the rounding of a rounding error.
    slopes = np.vstack([in_cost, z[0, states:] * (np.abs(z[0, states:]) > _HELD * reach)])
    return StageDerivatives(
        float(model.costs.sum()) * horizon.cost_scale,
        units * slopes,
        (units * (np.abs(slopes) + reach)).clip(np.finfo(float).tiny),
        torn.any(axis=(0, 1)),
        stage.names(torn.any(axis=(0, 2))),
        spread,
        stage.names(is_weak.any(axis=0)),
        float(model.costs[-1]),
    )


def _response(
    horizon: Horizon, optimum: Optimum, is_held: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """How every point moves with each column, and by how much each held inequality is missed."""
    states, width, model = horizon.states, horizon.width, optimum.model

    def in_columns(slopes: Array) -> Array:
        return np.pad(slopes[..., width:], [(0, 0), (0, 0), (states, 0)])

    defects, sides = -in_columns(model.starts), in_columns(model.of_sides)
    defects[1:] += in_columns(model.ends)
    defects[0, :, :states] = np.eye(states)
    system = KKT(model, width, np.where(is_held, 0, np.inf))
    refinements = _REFINEMENTS if is_held.any() else 1
    z = system.solve(in_columns(model.hessian[:, :width]), defects, sides, refinements).z
    return z, np.abs(sides + model.of_sides[..., :width] @ z) * is_held[..., None]
