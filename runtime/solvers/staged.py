"""Solving a problem with limits, rates or a delay: between the user's terms and the stages'.

A start here is a state followed by the earlier inputs, oldest first.
"""

import dataclasses
from functools import lru_cache
from typing import Any

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import ConvergenceError, InfeasibleError
from optihold.runtime.kernels.native import most_steps
from optihold.runtime.kernels.threads import Cancelled
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.problem.stages import Stages
from optihold.runtime.solvers import multiple_shooting
from optihold.runtime.solvers.multiple_shooting import Rows
from optihold.runtime.solvers.options import Options
from optihold.runtime.solvers.pending import Pending, Prediction
from optihold.runtime.solvers.results import Solution

# Margins are measured on a grid this many times finer than the solver's: surer, and slower.
_FINER = 4
# Their workspaces are kept for this many problems: quicker solves, against memory.
_PROBLEMS_KEPT = 8


def _split(problem: SampledProblem, starts: Array) -> tuple[Array, Array]:
    x, previous = np.hsplit(starts, [problem.n])
    return x, previous.reshape(len(starts), problem.memory, problem.m)


def solve_rows(
    problem: SampledProblem, starts: Array, options: Options, cancelled: Cancelled
) -> Rows:
    """The summary and the first input for each start."""
    ahead = _pending(problem).predict(*_split(problem, starts))
    rows = np.array([row for row in range(len(starts)) if row not in ahead.reasons], dtype=np.intp)
    found = multiple_shooting.solve_rows(problem, ahead.stage_starts[rows], options, cancelled)
    u0 = np.full((len(starts), problem.m), np.nan)
    summary = {name: np.zeros(len(starts)) for name in found.summary}
    summary["cost"][:] = summary["integration_error"][:] = np.nan
    u0[rows] = found.u0
    for name, column in found.summary.items():
        summary[name][rows] = column
    summary["cost"] += ahead.cost
    reasons = {int(rows[place]): text for place, text in found.reasons.items()}
    return Rows(u0, summary, reasons | {row: text for row, (text, _) in ahead.reasons.items()})


def solve_one(
    problem: SampledProblem,
    start: Array,
    options: Options,
    guess: tuple[Array, Array] | None,
    cancelled: Cancelled,
) -> Solution:
    x0, previous = _split(problem, start[None])
    ahead = _pending(problem).predict(x0, previous)
    if ahead.reasons:
        text, is_infeasible = ahead.reasons[0]
        raise InfeasibleError(text) if is_infeasible else ConvergenceError(text)
    first = ahead.stage_starts[0]
    hint = None if guess is None else _stage_guess(problem, first, *guess)
    found = multiple_shooting.solve_one(problem, first, options, hint, cancelled)
    return _in_users_terms(problem, found, ahead, previous[0])


def _stage_guess(
    problem: SampledProblem, first: Array, x: Array, u: Array
) -> tuple[Array, Array] | None:
    x = x[problem.whole_delay :]
    if len(x) < 2:
        return None
    u = u[: len(x) - 1]
    if problem.remembers_input:
        x = np.hstack([x, np.vstack([first[problem.n :], u])])
    return x, u


def _in_users_terms(
    problem: SampledProblem, found: Solution, ahead: Prediction, previous: Array
) -> Solution:
    """The plant's own states at the samples from time 0, with the inputs computed at them."""
    n, whole, pending = problem.n, problem.whole_delay, _pending(problem)
    found = _continued(problem, found, whole)
    N = len(found.u)
    x = np.vstack([ahead.x[0, :-1], found.x[:, :n]])
    # The input that arrives in each period, after the one before the first.
    arriving = np.vstack([np.vstack([problem.u_eq, previous])[-whole - 1 :], found.u])
    p, to_go = found.p[:, :n], found.cost_to_go - pending.held_over(arriving[whole:])
    gain, free_gain = found.gain[..., :n], found.gain_unsaturated[..., :n]
    if whole:
        periods = pending.run(found.steps, x[:-1], arriving[:-1], arriving[1:])
        spent = np.append(0, np.cumsum(periods.cost))
        to_go += spent[whole:] - spent[:-whole]
        stages = pending.stages(found.steps)
        points = stages.points(x[:-1], arriving[:-1], arriving[1:])
        slopes = stages.slopes(points)
        paid = np.where(np.isfinite(stages.price) & (periods.sides > 0), stages.price, 0)
        gradient = slopes.gradient + np.einsum("ki,kij->kj", paid, slopes.of_sides)
        flows = slopes.jacobian[:, :n, :n]
        p = np.vstack([np.empty((whole, n)), p])
        for k in reversed(range(whole)):
            p[k] = gradient[k, :n] + p[k + 1] @ flows[k]
        through_delay = _products(flows, whole)[:N]
        gain, free_gain = gain @ through_delay, free_gain @ through_delay
    to_go[0] = cost = found.cost + float(ahead.cost[0])
    multipliers = {
        limit.name: np.roll(found.multipliers[limit.name], whole * limit.has_state)
        for limit in problem.limits
    }
    return dataclasses.replace(
        found,
        x=np.ascontiguousarray(x[: N + 1]),
        p=np.ascontiguousarray(p[: N + 1]),
        cost=cost,
        state_cost=found.state_cost + float(ahead.state_cost[0]),
        cost_to_go=to_go,
        gain=np.ascontiguousarray(gain),
        gain_unsaturated=np.ascontiguousarray(free_gain),
        previous=previous.copy(),
        multipliers=multipliers,
        margins=_margins(problem, found, x[: N + 1], arriving),
    )


def _continued(problem: SampledProblem, found: Solution, periods: int) -> Solution:
    """With more stages of the LQR loop, so that the states are seen to settle behind a delay."""
    if not periods:
        return found
    lqr, centre = problem.lqr, problem.stage_centre[: problem.stage_states]
    loop, deviations = lqr.A - lqr.B @ lqr.K, [found.x[-1] - centre]
    for _ in range(periods):
        deviations.append(loop @ deviations[-1])
    d = np.array(deviations)
    u = np.clip(problem.u_eq - d[:-1] @ lqr.K.T, problem.lower, problem.upper)
    value, gain = np.sum(d @ lqr.S * d, axis=1), np.broadcast_to(-lqr.K, (periods, *lqr.K.shape))
    more = {
        "x": centre + d[1:],
        "u": u,
        "p": 2 * d[1:] @ lqr.S,
        "cost_to_go": value[1:] + (found.cost_to_go[-1] - value[0]),
        "gain": gain,
        "u_unsaturated": u,
        "gain_unsaturated": gain,
    }
    longer: dict[str, Any] = {
        name: np.concatenate([getattr(found, name), rows]) for name, rows in more.items()
    }
    multipliers = {name: np.pad(row, (0, periods)) for name, row in found.multipliers.items()}
    return dataclasses.replace(found, **longer, multipliers=multipliers)


def _products(maps: Array, count: int) -> Array:
    """For each k, the product of `count` maps from k on, the later ones on the left."""
    if count == 1:
        return maps
    half = _products(maps, count // 2)
    whole = half[count // 2 :] @ half[: -(count // 2)]
    return np.asarray(maps[count - 1 :] @ whole[:-1] if count % 2 else whole)


def _margins(
    problem: SampledProblem, found: Solution, x: Array, arriving: Array
) -> dict[str, float]:
    """Each limit's least margin, between the samples too. Where it is broken, that is negative."""
    if not problem.limits:
        return {}
    stages, count = _finer(problem, found.steps), len(x) - 1
    run = stages.points(x[:-1], arriving[:count], arriving[1 : count + 1])
    worst = stages.worst_sides(stages.values(run).sides.max(axis=0))
    computed = arriving[problem.whole_delay :]
    for place, limit in enumerate(problem.limits):
        if not limit.is_on_path:
            values = (computed[1:] - (limit.kind == "rate") * computed[:-1])[:, limit.column]
            worst[place] = (limit.sign * (values - limit.level)).max()
    return {
        limit.name: 0.0 - float(side) for limit, side in zip(problem.limits, worst, strict=True)
    }


@lru_cache(maxsize=_PROBLEMS_KEPT)
def _pending(problem: SampledProblem) -> Pending:
    return Pending(problem)


@lru_cache(maxsize=_PROBLEMS_KEPT)
def _finer(problem: SampledProblem, steps: int) -> Stages:
    steps *= min(_FINER, most_steps(problem.kernels.module) // steps)
    return Stages(dataclasses.replace(problem, limits_at_steps=True), steps)
