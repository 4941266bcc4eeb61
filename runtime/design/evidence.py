"""Validating a finished law on fresh starts, on the problem as the user posed it."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from optihold.base.angles import deviation
from optihold.base.arrays import Array
from optihold.errors import ConvergenceError
from optihold.runtime.design.closed_loop import Runs, Trial, excess_cost, run_closed_loop
from optihold.runtime.design.data_generation import Results, Sampler, solved, trial_of
from optihold.runtime.design.nodes import Sample
from optihold.runtime.design.paths import SparseTrajectory
from optihold.runtime.design.work import ENOUGH_STARTS, Work
from optihold.runtime.laws.law import Law, inputs_at, lqr_law
from optihold.runtime.laws.validation import Performance, Validation, percent
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.results import Failure

# A loop that costs this many times the optimum counts as not converging.
_CEILING = 1000.0
# A loop with more excess than this goes where the step count was not chosen for.
_FAR_FROM_OPTIMAL = 0.01
# Shares of the budget: for finding optima or refining enough of them, for refining more, and for
# each set of closed loops.
_SOLVING, _REFINING, _RUNNING = 0.6, 0.2, 0.5
# The share of that for running loops again with more steps. More corrects more of them.
_RERUN_SHARE = 1 / 4
# Costs are found this many times finer than the tolerance, or than this one. Finer runs longer.
_ACCURACY_MARGIN, _LOOSEST_TOLERANCE = 100, 1e-4
# A loop must beat an optimum by this many times that accuracy. Less solves again for mere noise.
_NOISE_MARGIN = 10
# The relative step of central differences: truncation at a law's kinks against rounding.
_DIFFERENCE = 1e-8


@dataclass(frozen=True)
class Evidence:
    """A validation, and what a law does not store of it.

    Attributes:
        failures: why starts have no optimum.
        cuts: what the budget cut short, in sentences.
        warnings: those that the optima earned, and one if rounding roundings the result.
    """

    validation: Validation
    failures: list[str]
    cuts: list[str]
    warnings: list[str]


def validate(
    law: Law, sampler: Sampler, starts: Array, known: list[Sample], tolerance: float, work: Work
) -> Evidence:
    """Judge `law` and the LQR law against the lowest cost that any means finds from each start."""
    results = _optima(sampler, starts, known, work)
    failures = [found.reason for found in results if isinstance(found, Failure)]
    if not (optima := solved(results)):
        raise ConvergenceError(
            f"None of {len(results)} fresh starts could be solved, so the law cannot be validated. "
            f"From {starts[0]}: {failures[0]}"
        )
    problem, accuracy = sampler.posed, min(tolerance, _LOOSEST_TOLERANCE) / _ACCURACY_MARGIN
    if problem.adaptive:
        problem = replace(problem, steps=max(found.steps for found in optima))
    trial = trial_of(optima)
    runs, lqr_runs = (
        _run(problem, each, trial, accuracy, work) for each in (law, lqr_law(problem))
    )
    judged = ~runs.unfinished
    if not judged.any():
        raise ConvergenceError(
            f"None of {len(optima)} closed loops ended within the design's budget, so the law "
            "cannot be validated. Raise effort."
        )
    optimum = trial.optimal_cost
    for each in (runs, lqr_runs):
        optimum = _lowest(sampler, trial.starts, optimum, each, _NOISE_MARGIN * accuracy, work)
    lost = [not isinstance(found, Sample) for found in results]
    lqr_cost = np.where(lqr_runs.unfinished, np.inf, lqr_runs.cost)
    validation = Validation(
        tolerance=tolerance,
        starts=trial.starts[judged],
        optimal_cost=optimum[judged],
        law=Performance(excess_cost(runs.cost, optimum)[judged]),
        lqr=Performance(excess_cost(lqr_cost, optimum)[judged]),
        unsolved=np.vstack([starts[: len(results)][lost], trial.starts[~judged]]),
        eigenvalues=loop_eigenvalues(problem, law),
        value_error=value_error(law, trial.starts[judged], optimum[judged]),
    )
    told = _warnings(optima)
    rounding = float(np.median(runs.rounding / np.maximum(optimum, 1e-300)))
    if rounding > tolerance:
        told.append(
            f"In this region, rounding may hide an excess cost of {percent(rounding)}, which "
            "is above the tolerance. Widen the region, or write the plant in deviations."
        )
    cuts = {
        f"The validation has only {len(results)} starts.": len(results) < ENOUGH_STARTS,
        "The optima were sought without restarts.": sampler.skips_restarts,
        f"{np.sum(~judged)} of the law's loops were stopped before their end.": not judged.all(),
        f"{lqr_runs.unfinished.sum()} of LQR's loops were stopped before their end, and count as "
        "not converging.": lqr_runs.unfinished.any(),
    }
    return Evidence(validation, failures, [text for text, cut in cuts.items() if cut], told)


def _warnings(optima: list[Sample]) -> list[str]:
    """Each warning once. Of those that differ only in their figures, the least accurate start's."""
    ordered = sorted(optima, key=lambda found: found.integration_error)
    kinds = {re.sub(r"\d+", "", text): text for found in ordered for text in found.warnings}
    return [*kinds.values()]


def _optima(sampler: Sampler, starts: Array, known: list[Sample], work: Work) -> Results:
    """The results of the posed problem, from as many of the starts as the budget allows."""
    results = sampler.solve_thoroughly("Validating", starts, work.allowance(_SOLVING))
    found = solved(results)
    sampler.reconcile(found, known)
    better: Results = [*found]
    if found and sampler.problem is not sampler.posed:
        paths = [sample.path.stretched(sampler.stretch) for sample in found]
        points, before = trial_of(found).starts, work.done
        better = sampler.solve_posed(points[:ENOUGH_STARTS], paths, work.allowance(_SOLVING))
        left = before + work.allowance(_REFINING) - work.done
        better += sampler.solve_posed(points[len(better) :], paths[len(better) :], left)
    rows = [i for i, each in enumerate(results) if isinstance(each, Sample)]
    for row, each in zip(rows, better, strict=False):
        results[row] = each
    return results[: rows[len(better)]] if len(better) < len(rows) else results


def _run(problem: SampledProblem, law: Law, trial: Trial, accuracy: float, work: Work) -> Runs:
    """The closed loops. An automatic step count is raised for those that stray from the optimum."""
    limits = {"accuracy": accuracy, "ceiling": _CEILING, "allowance": work.allowance(_RUNNING)}
    runs = run_closed_loop(problem, law, trial, **limits)
    rows = np.flatnonzero(
        ~runs.unfinished & (runs.cost > (1 + _FAR_FROM_OPTIMAL) * trial.optimal_cost)
    )
    if problem.adaptive and len(rows):
        far = Trial(trial.starts[rows], trial.optimal_cost[rows], trial.horizon)
        limits["allowance"] *= _RERUN_SHARE
        again = run_closed_loop(problem.with_steps(2 * problem.steps), law, far, **limits)
        runs.cost[rows[~again.unfinished]] = again.cost[~again.unfinished]
    return runs


def _lowest(
    sampler: Sampler, starts: Array, optimum: Array, runs: Runs, noise: float, work: Work
) -> Array:
    """The lowest costs known, after solving again from the loops that beat `optimum`.

    A loop that still wins has no excess: a negative one would hide the faults at other starts.
    """
    rows = np.flatnonzero(~runs.unfinished & (runs.cost < (1 - noise) * optimum))
    paths = [_unwrapped(sampler.posed, runs.path(row)) for row in rows.tolist()]
    again = sampler.solve_posed(starts[rows], paths, work.allowance(_REFINING) / 2)
    lowest = optimum.copy()
    lowest[rows] = runs.cost[rows]
    for row, found in zip(rows, again, strict=False):
        if isinstance(found, Sample):
            lowest[row] = min(lowest[row], found.cost)
    return lowest


def _unwrapped(problem: SampledProblem, path: SparseTrajectory) -> SparseTrajectory:
    """The path with its angles continuous, and ending at the equilibrium itself."""
    moves = deviation(
        np.diff(path.x, axis=0, prepend=path.x[:1]), 0 * problem.x_eq, problem.angle_periods
    )
    way = moves.cumsum(axis=0)
    return replace(path, x=problem.wrap(path.x[-1]) + way - way[-1])


def loop_eigenvalues(problem: SampledProblem, law: Law) -> NDArray[np.complex128]:
    """Those of the sampled loop at the equilibrium, by central differences of the law."""
    extent = 1 / abs(law.correction.frame.transform).max(axis=0)
    scale, dx = problem.state_scale, np.diag(_DIFFERENCE * np.minimum(extent, problem.state_scale))
    # In deviations, so that a large equilibrium input does not round the differences away.
    centred = replace(
        law, u_eq=0 * law.u_eq, lower=law.lower - law.u_eq, upper=law.upper - law.u_eq
    )
    gain = (inputs_at(centred, dx) - inputs_at(centred, -dx)).T / (2 * dx.diagonal())
    loop = (problem.lqr.A + problem.lqr.B @ gain) * scale / scale[:, None]
    return np.linalg.eigvals(loop).astype(np.complex128)


def value_error(law: Law, starts: Array, optimal_cost: Array) -> float:
    """The mean relative error of the law's value function."""
    return float(abs(excess_cost(np.asarray(law.value(starts)), optimal_cost)).mean())
