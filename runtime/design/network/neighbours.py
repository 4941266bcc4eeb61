"""Guesses from the nearest nodes of known optima, where a cold solve would need restarts."""

from collections.abc import Sequence

import numpy as np

from optihold.base.arrays import Array
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.nodes import joined
from optihold.runtime.design.network.sampler import Optimum, Result, Sampler, is_infeasible
from optihold.runtime.solvers.results import Failure
from optihold.runtime.solvers.solver import Guess

# The second guess is from the cheapest of so many nearest nodes. More reach cheaper optima from
# farther away, and fail more often.
_NEIGHBOURS = 8
# An optimum is in doubt if it costs this many times as much as the dearest of those nodes. Less
# solves more starts again with restarts.
_DOUBTFUL = 1.3
# The share of the allowance for those: more finds new ways of leaving, and leaves fewer starts.
_RESTART_SHARE = 0.25


def solve_from_neighbours(
    sampler: Sampler,
    stage: str,
    case: Case,
    known: Sequence[Optimum],
    starts: Array,
    allowance: float,
) -> list[Result]:
    """The cheaper result of two guesses for each start, as far as the allowance goes."""
    from scipy.spatial import KDTree  # Slow to import, and most designs do without.

    nodes = joined([each.nodes for each in known])
    owner = np.repeat(np.arange(len(known)), [len(each.nodes.z) for each in known])
    spread = np.sqrt(np.mean(nodes.z[nodes.period == 0] ** 2, axis=0)) + 1e-300
    ranks = list(range(1, min(_NEIGHBOURS, len(owner)) + 1))
    near = np.asarray(KDTree(nodes.z / spread).query(case.arguments(starts) / spread, ranks)[1])

    def attempt(rows: np.ndarray, picks: np.ndarray, share: float) -> list[Result]:
        guesses = [_tail(known[int(owner[pick])].path, nodes.period[pick]) for pick in picks]
        return sampler.each(stage, case, starts[rows], sampler.local, share * allowance, guesses)

    def improve(rows: np.ndarray, found: list[Result]) -> None:
        for row, each in zip(rows, found, strict=False):
            if _cost(each) <= _cost(results[row]):
                results[row] = each

    results = attempt(np.arange(len(starts)), near[:, 0], (1 - _RESTART_SHARE) / 2)
    near = near[: len(results)]
    cheapest = near[np.arange(len(near)), nodes.value[near].argmin(axis=1)]
    rows = np.flatnonzero(owner[cheapest] != owner[near[:, 0]])
    improve(rows, attempt(rows, cheapest[rows], (1 - _RESTART_SHARE) / 2))
    usual = nodes.value[near].max(axis=1)
    rows = np.flatnonzero(np.array([_cost(each) for each in results]) > _DOUBTFUL * usual)
    again = sampler.each(stage, case, starts[rows], sampler.thorough, _RESTART_SHARE * allowance)
    improve(rows, again)
    for row in rows[len(again) :]:
        if not is_infeasible(results[row]):
            results[row] = Failure(
                "The guesses led to no optimum as cheap as its neighbours', and the budget did not "
                "allow restarts."
            )
    return results


def _tail(path: Guess | None, first: int) -> Guess | None:
    return path and (path[0][first:], path[1][first:])


def _cost(result: Result) -> float:
    return result.cost if isinstance(result, Optimum) else np.inf
