"""Validating a network law on fresh starts."""

import numpy as np

from optihold.errors import ConvergenceError
from optihold.runtime.design.closed_loop import excess_cost
from optihold.runtime.design.network.sampler import Optimum, is_infeasible, optima_in
from optihold.runtime.design.network.search import Search
from optihold.runtime.design.violations import ALLOWED_VIOLATION
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.validation import Performance, Validation

# Starts to validate on, and the share of the search's budget for each way of solving them.
_STARTS, _SHARE = 200, 0.06


def validate(law: Law, search: Search, tolerance: float) -> tuple[Validation, list[str]]:
    """With its warnings. A loop that breaks a limit has an infinite excess."""
    known, sampler, allowance = search.known[0], search.sampler, _SHARE * search.work.allowed
    case, starts = known.case, known.fresh(_STARTS)
    results = sampler.each("Validating", case, starts, sampler.thorough, allowance)
    results += sampler.solve("Validating", case, starts[len(results) :], allowance)
    if not (optima := optima_in(results)):
        raise ConvergenceError(f"None of {len(results)} fresh starts could be solved.")
    lost = [not (isinstance(it, Optimum) or is_infeasible(it)) for it in results]
    judged, n = np.array([it.start for it in optima]), law.n
    optimum, costs, told = np.array([it.cost for it in optima]), [], []
    for share in (1, 0):
        runs = search.judged_runs(
            lambda z, share=share: (share * law.correction(z), None),  # type: ignore[misc]
            judged,
            min(tolerance, 1e-4) / 100,
        )
        broken = runs.violation > ALLOWED_VIOLATION
        costs.append(np.where(runs.settled & ~broken, runs.cost, np.inf))
        if share and broken.any():
            told.append(f"The law broke a hard limit from {broken.sum()} feasible starts.")
    optimum = np.minimum.reduce([optimum, *costs])
    lqr = case.problem.start_lqr
    return Validation(
        tolerance=tolerance,
        starts=judged[:, :n],
        optimal_cost=optimum,
        law=Performance(excess_cost(costs[0], optimum)),
        lqr=Performance(excess_cost(costs[1], optimum)),
        unsolved=starts[: len(results)][lost, :n],
        eigenvalues=np.linalg.eigvals(lqr.A - lqr.B @ law.K).astype(np.complex128),
        value_error=float(abs(excess_cost(np.asarray(law.value(judged[:, :n])), optimum)).mean()),
    ), told
