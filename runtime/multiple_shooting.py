"""Calling the compiled Newton solver of codegen/csrc/solver.c, and reading what it says."""

from enum import IntEnum
from typing import Any

import numpy as np

from optihold.errors import ConvergenceError
from optihold.limits import MAX_HORIZON, MAX_WORKSPACE_BYTES
from optihold.runtime.arrays import Array
from optihold.runtime.native import most_steps
from optihold.runtime.options import Options
from optihold.runtime.results import Solution
from optihold.runtime.sampled import SampledProblem
from optihold.runtime.threads import Cancelled

_MAX_ITERATIONS = 300
_MAX_HORIZON = 20_000


class Summary(IntEnum):
    """The columns of a solve's summary."""

    STATUS = 0
    PERIODS = 1
    STEPS = 2
    ITERATIONS = 3
    COST = 4
    SECOND_ORDER = 5
    TAIL_ERROR = 6
    INTEGRATION_ERROR = 7
    LOCAL_OPTIMA = 8
    WORK = 9


_TRY_MORE = 'Try method="auto" with more effort, a guess, or a nearer start.'
# By status, in the order of optihold.h.
_REASONS = (
    "",
    "The plant or its derivatives are not finite on the way from this start: it leaves a "
    "function's domain, meets a singular mass matrix or overflows. Check the start.",
    "Newton's method stalled: no step lowers the cost and the gaps between periods. The start may "
    f"be unreachable. {_TRY_MORE}",
    "Newton's method did not converge within its iterations ({iterations} in all). The start may "
    f"be unreachable. Raise max_iterations. {_TRY_MORE}",
    "The trajectory does not settle within max_horizon periods. Raise that, lengthen h, or weight "
    "the slow states more.",
    "The start looks unreachable: ever longer horizons did not bring the plant to its equilibrium. "
    "Widen the input bounds if there are any, lower R, or choose a nearer start.",
    "Every stationary trajectory found is a saddle point, not a minimum: the second-order "
    f"condition fails. {_TRY_MORE}",
    "The plant is too stiff for RK4 on the way from this start: it needs about steps={steps}. "
    "Pass that or steps=None, or shorten h.",
    "The solver ran out of memory. Lower max_horizon or steps.",
    "The solve was cancelled.",
)
_NO_PROGRESS = (2, 3)
_KINKS = (
    " The plant has kinks or jumps, and an optimum on one defeats Newton's method: give a "
    "saturated input as input_bounds, and round a jump off with tanh."
)


def reason(problem: SampledProblem, summary: Array) -> str:
    """Why a solve failed; empty if it did not."""
    steps, iterations = int(summary[Summary.STEPS]), int(summary[Summary.ITERATIONS])
    status = int(summary[Summary.STATUS])
    text = _REASONS[status].format(steps=steps, iterations=iterations)
    return text + _KINKS if status in _NO_PROGRESS and not problem.kernels.module.SMOOTH else text


def horizon_limit(problem: SampledProblem) -> int:
    """The most periods whose derivatives and policies fit the workspace limit."""
    return min(MAX_HORIZON, MAX_WORKSPACE_BYTES // (48 * (problem.n + problem.m + 3) ** 2))


def _settings(problem: SampledProblem, options: Options) -> tuple[Any, ...]:
    effort = 1 if options.effort is None else options.effort
    return (
        options.tolerance,
        options.max_iterations or _MAX_ITERATIONS,
        min(options.max_horizon or _MAX_HORIZON, horizon_limit(problem)),
        most_steps(problem.kernels.module) if problem.adaptive else 0,
        effort if options.method == "auto" else 0,
        int(options.seed) % 2**64,
    )


def solve_rows(
    problem: SampledProblem, starts: Array, options: Options, cancelled: Cancelled
) -> tuple[Array, Array]:
    """The summary and the first input for each start."""
    summaries, u0 = np.empty((len(starts), len(Summary))), np.empty((len(starts), problem.m))
    with problem.compiled_solver() as solver:
        solver.solve(starts, None, summaries, u0, *_settings(problem, options), cancelled)
    return summaries, u0


def solve_one(
    problem: SampledProblem,
    x0: Array,
    options: Options,
    guess: tuple[Array, Array] | None,
    cancelled: Cancelled,
) -> Solution:
    n, m = problem.n, problem.m
    nodes = None if guess is None else np.hstack([guess[0], np.vstack([guess[1], problem.u_eq])])
    summary = np.empty(len(Summary))
    with problem.compiled_solver() as solver:
        solver.solve(x0[None], nodes, summary, np.empty(m), *_settings(problem, options), cancelled)
        told = summary.tolist()
        status, N = told[Summary.STATUS], int(told[Summary.PERIODS])
        if status == 0:
            block = np.empty((N + 1) * (2 * n + 1) + 2 * N * m * (n + 1) + 2)
            solver.trajectory(block)
    if status != 0:
        raise ConvergenceError(reason(problem, summary), work=told[Summary.WORK])

    parts, first = [], 0
    for rows, width in ((N + 1, n), (N, m), (N + 1, n), (N + 1, 1), (N, m * n), (N, m), (N, m * n)):
        parts.append(block[first : first + rows * width].reshape(rows, width))
        first += rows * width
    x, u, p, to_go, gain, free_u, free_gain = parts
    end = x[-1] - problem.x_eq
    return Solution(
        x=x,
        u=u,
        p=p,
        cost=told[Summary.COST],
        state_cost=float(block[-2] + end.dot(problem.lqr.S_state).dot(end)),
        cost_to_go=to_go[:, 0],
        gain=gain.reshape(N, m, n),
        u_unsaturated=free_u,
        gain_unsaturated=free_gain.reshape(N, m, n),
        iterations=int(told[Summary.ITERATIONS]),
        residual=float(block[-1]),
        second_order=bool(told[Summary.SECOND_ORDER]),
        tail_error=told[Summary.TAIL_ERROR],
        integration_error=told[Summary.INTEGRATION_ERROR],
        h=problem.h,
        steps=int(told[Summary.STEPS]),
        method=options.method,
        local_optima=int(told[Summary.LOCAL_OPTIMA]),
        work=told[Summary.WORK],
    )
