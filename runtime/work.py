"""A design's budget. It counts operations, never time, so a seed gives one law on any schedule.

The coefficients make one unit about a second on two desktop cores.
"""

from dataclasses import dataclass

from optihold.runtime.results import Failure, Solution
from optihold.runtime.sampled import SampledProblem

# A failure does not tell its work: these are Newton steps on one node, with and without restarts.
_FAILED_SEARCH, _FAILED_ATTEMPT = 200_000, 30_000
_FEWEST_STARTS = 48


@dataclass
class Work:
    """Work allowed and work done."""

    allowed: float
    done: float = 0.0

    @property
    def left(self) -> float:
        """What may still be spent."""
        return self.allowed - self.done


def affordable_starts(wanted: int, work: float, cost_of_one: float) -> int:
    """As many of the wanted starts as `work` pays for, but always enough to mean something."""
    return min(wanted, max(int(work / cost_of_one), _FEWEST_STARTS))


def of_solve(
    problem: SampledProblem, found: Solution | Failure, method: str, usual_horizon: int
) -> float:
    """The work of one solve."""
    if isinstance(found, Solution):
        nodes = found.iterations * max(len(found.u), usual_horizon)
    else:
        nodes = _FAILED_SEARCH if method == "auto" else _FAILED_ATTEMPT
    size = problem.n + problem.m
    return 3e-4 + 1e-9 * nodes * (150 + (25 + size**2 / 2) * problem.steps + size**3 / 8)


def of_passes(entries: float) -> float:
    """The work of plain arithmetic on arrays."""
    return 1e-9 * entries


def of_call(family: str, size: int, n: int, outputs: int) -> float:
    """The work of evaluating `size` terms, centres or nodes at one state of a batch."""
    if family != "mls":
        return of_passes(4 * size)
    searched = min(size, 4 * 2**n)  # A tree prunes less and less as the states grow in number.
    return of_passes(2000 + 10 * (n + 8) * n * (outputs + n / 4) + n * searched / 2)


def of_fit(family: str, size: int, n: int, outputs: int) -> float:
    """The work of fitting `size` terms, centres or nodes."""
    if family == "mls":
        return 40 * size * of_call(family, size, n, outputs)
    rows = max(8 * size, 3000) * min(n + 1, 4)
    return rows * size * (2e-8 + 2.5e-11 * size) + 3e-11 * size**3


def of_runs(problem: SampledProblem, family: str, size: int, periods: int, longest: int) -> float:
    """The work of closed-loop periods, of which `longest` come one after another."""
    one = of_call(family, size, problem.n, problem.m) + of_passes(5 * problem.n * problem.steps)
    return 1e-4 * longest + periods * one
