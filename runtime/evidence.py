"""Validating a finished law on fresh starts."""

import numpy as np

from optihold.errors import ConvergenceError
from optihold.runtime.arrays import Array
from optihold.runtime.closed_loop import excess_cost, run_closed_loop
from optihold.runtime.laws.law import Law, lqr_law
from optihold.runtime.laws.validation import Performance, Validation
from optihold.runtime.nodes import Sample
from optihold.runtime.sampling import Sampler, trial_of

# A loop that costs this many times the optimum counts as not converging.
_CEILING = 1000.0
# Below this share of the solver's cost, a loop has found another optimum and not just rounding.
_BEATEN = 0.999


def validate(
    law: Law, sampler: Sampler, starts: Array, known: list[Sample], tolerance: float
) -> Validation:
    """Judge `law` and the LQR law against the lowest cost that any means finds from each start."""
    problem, accuracy = sampler.problem, min(tolerance, 1e-4) / 100
    results = sampler.solve_thoroughly("Validating", starts)
    solved = [found for found in results if isinstance(found, Sample)]
    if not solved:
        raise ConvergenceError(
            f"None of {len(starts)} fresh starts could be solved, so the law cannot be validated. "
            "Shrink the region."
        )
    sampler.reconcile(solved, known)
    trial = trial_of(solved)
    runs, lqr_runs = (
        run_closed_loop(problem, each, trial, accuracy=accuracy, ceiling=_CEILING, record=True)
        for each in (law, lqr_law(problem))
    )
    # A loop that beats the solver shows the way to a cheaper optimum.
    beaten = np.flatnonzero(runs.cost < _BEATEN * trial.optimal_cost)
    paths = {row: runs.path(row) for row in beaten.tolist()}
    sampler.improve(solved, {row: (x, u[:-1]) for row, (x, u) in paths.items()})
    solver_cost = trial_of(solved).optimal_cost
    # If it still wins, it has no excess: a negative one would hide the faults at other starts.
    optimum = np.where(runs.cost < _BEATEN * solver_cost, runs.cost, solver_cost)
    return Validation(
        tolerance=tolerance,
        starts=trial.starts,
        optimal_cost=optimum,
        law=Performance(excess_cost(runs.cost, optimum)),
        lqr=Performance(excess_cost(lqr_runs.cost, optimum)),
        unsolved=starts[[not isinstance(found, Sample) for found in results]],
        eigenvalues=np.array(problem.lqr.eigenvalues, dtype=np.complex128),
        value_error=value_error(law, trial.starts, solver_cost),
    )


def value_error(law: Law, starts: Array, optimal_cost: Array) -> float:
    """The mean relative error of the law's value function."""
    return float(abs(excess_cost(np.asarray(law.value(starts)), optimal_cost)).mean())
