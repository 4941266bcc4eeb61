"""What the compiled solver needs to know of the LQR law: an oh_regulator of optihold.h."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.problem.invariant_set import semi_axes
from optihold.runtime.problem.linear import Linearisation, LinearPeriod
from optihold.runtime.problem.riccati import LQR, policy_cost
from optihold.runtime.problem.time_scales import TimeScales

# Main time constants after which only slow modes are left. More would count some of them in.
_TRANSIENT = 16
# Residuals are cubic at least, so they die three times as fast as the slowest mode.
_PROBED_TIME_CONSTANTS = 1.5
_PROBE_GROUP = 4


class Regulator(NamedTuple):
    """`scale` has a size for each state and input; `fields` go to the module's Solver."""

    scale: Array
    fields: dict[str, Any]


class Rounding(NamedTuple):
    """What the plant's arithmetic may add to each state in a period, and to its cost."""

    states: Array
    cost: float


def make_regulator(
    lqr: LQR,
    linear: Linearisation,
    times: TimeScales,
    rounding: Rounding,
    bounds: tuple[Array, Array],
    safe_level: Callable[[Array], float],
) -> Regulator:
    """`safe_level` takes the semi-axes of an invariant ellipsoid, as in invariant_set.py."""
    n, closed_loop = len(lqr.S), lqr.A - lqr.B @ lqr.K
    probed = max(n, _PROBED_TIME_CONSTANTS * (1 + times.slowest))
    maps = [np.eye(n), closed_loop]
    while len(maps) < _PROBE_GROUP * math.ceil((2 + math.log2(probed)) / _PROBE_GROUP):
        maps.append(maps[-1] @ maps[-1])

    soon = transient = lqr.S
    if times.slowest > times.main:
        later = maps[1 + math.ceil(math.log2(_TRANSIENT * times.main))]
        soon = lqr.S - later.T @ lqr.S @ later
        # Nearly the projection on the main modes: each power takes more of the slow ones out.
        projection = np.linalg.matrix_power(np.eye(n) - later, 3)
        transient = projection.T @ lqr.S @ projection
    seen = (linear.observed > 0) & (np.diag(soon) > 0)
    of_states = np.where(seen, np.diag(soon), linear.state_scale**-2.0)
    of_inputs = np.diag(linear.sampled.weights[n:, n:] + lqr.B.T @ lqr.S @ lqr.B)
    if not seen.all():
        moved = _excursions(lqr, seen / of_states, 1 / of_inputs, times.main)
        of_states = np.where(seen | (moved == 0), of_states, 1 / np.where(moved > 0, moved, 1))
    metric, invariant = np.concatenate([of_states, of_inputs]), lqr.S
    if not seen.all():  # A limit may be on a state that costs nothing.
        weights = np.diag(np.append(~seen * of_states / times.main, np.zeros(len(of_inputs))))
        unseen = LinearPeriod(lqr.A, lqr.B, weights).scaled(
            of_states**-0.5, np.ones(len(of_inputs))
        )
        scale = np.sqrt(of_states)
        invariant = lqr.S + policy_cost(unseen, lqr.K / scale) * np.outer(scale, scale)

    arrays = {
        "S": lqr.S,
        "S_state": lqr.S_state,
        "S_transient": transient,
        "S_invariant": invariant,
        "K": lqr.K,
        "closed_loop": closed_loop,
        "probe_maps": np.array(maps),
        "metric": metric,
        "observed": seen.astype(np.float64),
        "lower": bounds[0],
        "upper": bounds[1],
        "rounding": rounding.states,
    }
    numbers = {
        "probes": len(maps),
        "cost_rounding": rounding.cost,
        "safe_level": safe_level(semi_axes(invariant, of_states**-0.5)),
        "main_periods": times.main,
        "slowest_periods": times.slowest,
        "awaited_periods": times.awaited,
        "slow_modes_oscillate": times.slow_modes_oscillate,
    }
    contiguous = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    return Regulator(metric**-0.5, contiguous | numbers)


def _excursions(lqr: LQR, of_states: Array, of_inputs: Array, periods: float) -> Array:
    """Each state's mean square over a few `periods`, after kicks of these squared sizes.

    That sizes a state which the cost does not see.
    """
    total, later = np.diag(of_states) + lqr.B * of_inputs @ lqr.B.T, lqr.A - lqr.B @ lqr.K
    for _ in range(math.ceil(math.log2(max(_TRANSIENT * periods, len(later))))):
        total, later = total + later @ total @ later.T, later @ later
    return np.asarray(np.maximum(np.diag(total), 0) / periods)
