"""A problem's limits as plain numbers, so that a run can be drawn with them and no kernels."""

from typing import NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.problem.sampled import SampledProblem

# Points along each side of a constraint's grid: a smoother boundary, against a larger pickle.
_GRID = 101
# How far it reaches beyond the run, as a share of the run's range.
_ROOM = 0.5
# Points at which a constraint's slopes show which states it depends on.
_PROBES = 64


class Boundary(NamedTuple):
    """A constraint on one or two states alone: its margin on the grid of those `axes`."""

    states: tuple[int, ...]
    axes: tuple[Array, ...]
    margins: Array


class Outlines(NamedTuple):
    """Bounds are (lower, upper), and infinite where there is none."""

    state_bounds: tuple[Array, Array]
    input_bounds: tuple[Array, Array]
    rate_bounds: tuple[Array, Array]
    boundaries: tuple[Boundary, ...]


def outlines(problem: SampledProblem, x: Array) -> Outlines:
    """For a run through the states x."""
    boundaries = []
    drawn = [it for it in problem.limits if it.kind == "constraint" and not it.has_input]
    if drawn:
        seen = np.vstack([x, problem.x_eq])
        room = _ROOM * np.where(np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0), problem.state_scale)
        low, high = seen.min(axis=0) - room, seen.max(axis=0) + room
        probes = np.random.default_rng(0).uniform(low, high, (_PROBES, problem.n))
        slopes = problem.kernels.constraint_slopes(probes, np.tile(problem.u_eq, (_PROBES, 1)))
        for limit in drawn:
            states = np.flatnonzero((abs(slopes[:, limit.column, : problem.n]) > 0).any(axis=0))
            if len(states) in (1, 2):
                axes = tuple(np.linspace(low[i], high[i], _GRID) for i in states)
                grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
                points = np.tile(problem.x_eq, (_GRID ** len(states), 1))
                points[:, states] = grid.reshape(len(points), -1)
                inputs = np.tile(problem.u_eq, (len(points), 1))
                values = problem.kernels.constraint_values(points, inputs)[:, limit.column]
                margins = limit.sign * (limit.level - values).reshape(grid.shape[:-1])
                boundaries.append(Boundary(tuple(states.tolist()), axes, margins))
    pairs = problem.state_bounds, (problem.lower, problem.upper), problem.rate_bounds
    of_states, of_inputs, of_rates = ((low.copy(), high.copy()) for low, high in pairs)
    return Outlines(of_states, of_inputs, of_rates, tuple(boundaries))
