"""What a network learns from: the nodes of optimal trajectories."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from optihold.base.arrays import Array
from optihold.runtime.design.network.case import Case
from optihold.runtime.laws.families.perceptron import Matrix
from optihold.runtime.laws.law import quadratic
from optihold.runtime.solvers.results import Solution

# Nodes kept of a trajectory. More follow it more closely, and take more memory.
_KEPT = 48
# A clipped input is aimed past its bound by up to this share of the bound's distance. More keeps
# the network surely saturated, and asks for a sharper bend.
_PAST_BOUND = 0.1


class Nodes(NamedTuple):
    """A row for each node.

    Attributes:
        z: the network's argument.
        correction, side: u* less the LQR input; and ±1 where anything beyond that does as well.
        slopes: the correction's derivative in the state.
        relative: the size of the correction that is needed, beside that of the LQR input.
        value, linear_value: V and zᵀSz.
        period, periods: its place in its trajectory, and how many it stands for.
        start_cost: the cost of its trajectory.
    """

    z: Array
    correction: Array
    side: Array
    slopes: Matrix
    relative: Array
    value: Array
    linear_value: Array
    period: np.ndarray
    periods: Array
    start_cost: Array


def joined(parts: Sequence[Nodes]) -> Nodes:
    return Nodes(*map(np.concatenate, zip(*parts, strict=True)))


def starts_along(case: Case, start: Array, found: Solution) -> Array:
    """The state and the earlier inputs at each node but the last."""
    problem, count = case.problem, len(found.u)
    inputs = np.append(start[problem.n :], found.u)
    earlier = sliding_window_view(inputs, problem.memory * problem.m)[:: problem.m]
    return np.hstack([found.x[:count], earlier[:count]])


def nodes_of(case: Case, start: Array, found: Solution) -> Nodes:
    """A long trajectory is thinned, most where little cost is left."""
    problem, lqr = case.problem, case.problem.start_lqr
    value = found.cost_to_go[:-1].clip(min=1e-300)
    chance = value**0.25 * (_KEPT / (value**0.25).sum())
    chance[0] = 1
    rows = np.flatnonzero(np.diff(np.ceil(np.cumsum(chance.clip(max=1))), prepend=0))
    z = case.arguments(starts_along(case, start, found)[rows])
    linear = -z[:, : problem.start_size] @ lqr.K.T
    past, side = _past_bounds(case, found, rows)
    gain = np.where(side[..., None] == 0, found.gain_unsaturated[rows], 0)
    slopes = np.nan_to_num(gain, posinf=0, neginf=0) + lqr.K[:, : problem.n]
    correction = found.u[rows] - problem.u_eq - linear
    needed = quadratic(np.where(correction * side < 0, 0, correction), case.curvature)
    return Nodes(
        z=z,
        correction=correction + past + _past_input_set(case, found, rows),
        side=side,
        slopes=slopes.astype(np.float32),
        relative=np.sqrt(needed / (quadratic(linear, case.curvature) + 1e-300)),
        value=value[rows],
        linear_value=quadratic(z[:, : problem.start_size], lqr.S),
        period=rows,
        periods=1 / chance[rows].clip(max=1),
        start_cost=np.full(len(rows), value[0]),
    )


def _past_bounds(case: Case, found: Solution, rows: np.ndarray) -> tuple[Array, Array]:
    """How far past an input or rate bound to aim, and on which side anything further will do."""
    problem = case.problem
    past = found.u_unsaturated[rows] - found.u[rows]
    room = np.where(past > 0, problem.upper - problem.u_eq, problem.u_eq - problem.lower)
    for limit in (limit for limit in problem.limits if not limit.is_on_path):
        column, held = limit.column, found.multipliers[limit.name][rows]
        past[:, column] += limit.sign * held / (2 * case.curvature[column, column])
        room[held > 0, column] = limit.margin or np.inf
    past = np.nan_to_num(past)
    kept = past.clip(-_PAST_BOUND * room, _PAST_BOUND * room)
    return kept, np.sign(past if problem.limits else past - kept)


def _past_input_set(case: Case, found: Solution, rows: np.ndarray) -> Array:
    """The same for the input set, along the way by which the law comes back to it."""
    v = found.u[rows] - case.problem.u_eq
    past, most = np.zeros_like(v), _PAST_BOUND * np.sqrt(quadratic(v, case.curvature))
    for name, inside in case.input_sets.items():
        gradient = inside.side(0, v)[1]
        way = inside.metric[0] * gradient
        way /= np.sqrt(quadratic(way, case.curvature))[:, None] + 1e-300
        released = found.multipliers[name][rows] * (gradient * way).sum(axis=1) / 2
        past += way * np.minimum(released, most)[:, None]
    return np.asarray(past)
