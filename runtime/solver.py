"""Solving from one start or many, by any method, on this machine's threads."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from optihold.errors import ConvergenceError, InputError, OptiholdWarning
from optihold.limits import check_limit
from optihold.runtime import multiple_shooting
from optihold.runtime.arrays import Array, as_real
from optihold.runtime.multiple_shooting import Summary
from optihold.runtime.options import Options as Options
from optihold.runtime.results import BatchSolution, Failure, Solution
from optihold.runtime.sampled import SampledProblem
from optihold.runtime.threads import Cancelled, share_rows, thread_count

Guess = tuple[Array, Array]
Progress = Callable[[int], object] | None

# An integration error above this share of the cost earns a warning.
_COARSE = 0.02


class Solver(Protocol):
    """Somewhere to solve. A row's result depends on that row and the options alone.

    `progress` is called with the number of rows just finished.
    """

    def many(
        self, problem: SampledProblem, X0: Array, options: Options, progress: Progress = None
    ) -> BatchSolution:
        """The first input and the cost from each start."""

    def each(
        self,
        problem: SampledProblem,
        X0: Array,
        options: Options,
        guesses: Sequence[Guess | None] | None = None,
        progress: Progress = None,
    ) -> list[Solution | Failure]:
        """The whole trajectory from each start."""


@dataclasses.dataclass(frozen=True)
class LocalSolver:
    """A Solver on `workers` threads; all cores by default."""

    workers: int | None = None

    def many(
        self, problem: SampledProblem, X0: Array, options: Options, progress: Progress = None
    ) -> BatchSolution:
        count = len(X0)
        u0, cost = np.full((count, problem.m), np.nan), np.full(count, np.nan)
        iterations, errors = np.zeros(count, dtype=np.int64), np.zeros(count)
        reasons = [""] * count

        def compiled(rows: slice, cancelled: Cancelled) -> None:
            starts = np.ascontiguousarray(problem.wrap(X0[rows]), dtype=np.float64)
            summaries, u0[rows] = multiple_shooting.solve_rows(problem, starts, options, cancelled)
            if cancelled:
                return
            cost[rows] = summaries[:, Summary.COST]
            iterations[rows] = summaries[:, Summary.ITERATIONS]
            errors[rows] = summaries[:, Summary.INTEGRATION_ERROR]
            for i in np.flatnonzero(summaries[:, Summary.STATUS]):
                reasons[rows.start + i] = multiple_shooting.reason(problem, summaries[i])

        def shooting(rows: slice, cancelled: Cancelled) -> None:
            for i in range(rows.start, rows.stop):
                found = _attempt(problem, X0[i], options, None, cancelled)
                if isinstance(found, Failure):
                    reasons[i] = found.reason
                else:
                    u0[i], cost[i] = found.u[0], found.cost
                    iterations[i], errors[i] = found.iterations, found.integration_error

        chunk = {"multiple-shooting": 128, "auto": 16, "shooting": 1}[options.method]
        task = shooting if options.method == "shooting" else compiled
        self._share(problem, task, count, chunk, progress)
        warn_if_coarse(problem, float(np.nanmax(errors, initial=0)))
        return BatchSolution(u0, cost, ~np.isnan(cost), iterations, tuple(reasons))

    def each(
        self,
        problem: SampledProblem,
        X0: Array,
        options: Options,
        guesses: Sequence[Guess | None] | None = None,
        progress: Progress = None,
    ) -> list[Solution | Failure]:
        found: dict[int, Solution | Failure] = {}

        def task(rows: slice, cancelled: Cancelled) -> None:
            i = rows.start
            guess = None if guesses is None else guesses[i]
            found[i] = _attempt(problem, X0[i], options, guess, cancelled)

        self._share(problem, task, len(X0), 1, progress)
        return [found[i] for i in range(len(X0))]

    def _share(
        self,
        problem: SampledProblem,
        task: Callable[[slice, Cancelled], None],
        count: int,
        largest_chunk: int,
        progress: Progress,
    ) -> None:
        problem.lqr  # noqa: B018  An ill-posed problem is one error, not a failure in every row.
        threads = thread_count(self.workers)
        chunk = max(1, min(largest_chunk, count // (16 * threads) if threads > 1 else count))
        share_rows(task, count, chunk, threads, progress)


def _attempt(
    problem: SampledProblem, x0: Array, options: Options, guess: Guess | None, cancelled: Cancelled
) -> Solution | Failure:
    try:
        return solve(problem, x0, options, guess, cancelled)
    except ConvergenceError as error:
        return Failure(str(error), error.work)


def solve(
    problem: SampledProblem,
    x0: Array,
    options: Options,
    guess: Guess | None = None,
    cancelled: Cancelled | None = None,
) -> Solution:
    """The optimal trajectory from x0. An angle goes to the nearest copy of the equilibrium."""
    start = np.ascontiguousarray(problem.wrap(x0), dtype=np.float64)
    if guess is not None and problem.periodic:  # The guess ends at some copy too.
        guess = guess[0] + (problem.wrap(guess[0][-1]) - guess[0][-1]), guess[1]
    if options.method == "shooting":
        found = _shoot(problem, start, options, guess)
    else:
        flag = [] if cancelled is None else cancelled
        found = multiple_shooting.solve_one(problem, start, options, guess, flag)
    if not problem.periodic:
        return found
    turns = x0 - start
    iterates = tuple((x + turns, u) for x, u in found.iterates)
    return dataclasses.replace(found, x=found.x + turns, iterates=iterates)


def _shoot(problem: SampledProblem, x0: Array, options: Options, guess: Guess | None) -> Solution:
    """The paper's method, repeated with more RK4 steps while an automatic count is too low."""
    from optihold.runtime.shooting import shoot  # Its module is compiled on first use.

    found, wanted = shoot(problem, x0, options, guess), 20 * options.tolerance
    for _ in range(4 if problem.adaptive else 0):
        if found.integration_error <= wanted:
            break
        growth = min(1.1 * (found.integration_error / wanted) ** 0.25, 16)
        found = shoot(
            problem.with_steps(2 * math.ceil(found.steps * growth / 2)), x0, options, guess
        )
    return found


def as_guess(problem: SampledProblem, guess: Solution | Guess) -> Guess:
    """A warm start, checked."""
    try:
        states, inputs = (guess.x, guess.u) if isinstance(guess, Solution) else guess
    except (TypeError, ValueError):
        raise InputError("guess must be an earlier solution, or a pair (x, u).") from None
    x, u = as_real(states, "the guess's x"), as_real(inputs, "the guess's u")
    x, u = (a[:, None] if a.ndim == 1 else a for a in (x, u))
    if u.ndim != 2 or not len(u) or (x.shape, u.shape[1]) != ((len(u) + 1, problem.n), problem.m):
        raise InputError(
            f"The guess has shapes {x.shape} and {u.shape}. "
            f"Pass x of shape (N+1, {problem.n}) and u of shape (N, {problem.m}), with N ≥ 1."
        )
    limit = multiple_shooting.horizon_limit(problem)
    check_limit("The guess's horizon", len(u), limit, "Pass its first part.")
    return x, u


def warn_if_coarse(problem: SampledProblem, integration_error: float) -> None:
    if integration_error > _COARSE:
        steps = 2 * math.ceil(problem.steps * (min(integration_error, 1) / 1e-4) ** 0.25 / 2)
        warnings.warn(
            f"With steps={problem.steps}, RK4 misses the continuous plant's cost by up to "
            f"{integration_error:.0%} along the solution. Use steps={steps}, or steps=None.",
            OptiholdWarning,
            stacklevel=3,
        )
