"""A design's budget. It counts operations, never time, so a seed gives one law on any schedule.

The coefficients make one unit about a second on two desktop cores.
"""

from dataclasses import dataclass

from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.results import Failure, Solution

# The paper's method does not count its work: a failure of it is taken for so many periods.
_FAILED_SHOOTING = 30_000
# A stage takes enough starts to mean something, unless even those are too dear.
ENOUGH_STARTS, _FEWEST_STARTS = 48, 4
# A lower effort shortens the search, but leaves each stage the room that this budget would.
_LEAST_ROOM = 10.0


@dataclass
class Work:
    """Work allowed and work done."""

    allowed: float
    done: float = 0.0

    @property
    def left(self) -> float:
        """What may still be spent."""
        return self.allowed - self.done

    def allowance(self, share: float) -> float:
        """The most that a stage with this share of the budget may spend."""
        return share * max(self.allowed, _LEAST_ROOM)

    def affordable_starts(self, wanted: int, work: float, cost: float, share: float = 0.15) -> int:
        """As many starts as `work` pays for at `cost` each; enough, if `share` pays for those."""
        enough = min(int(self.allowance(share) / cost), ENOUGH_STARTS)
        return min(wanted, max(int(work / cost), enough, _FEWEST_STARTS))


def of_periods(problem: SampledProblem, periods: float, steps: int) -> float:
    """The work of Newton's method on so many periods in all, each of `steps` integrator steps."""
    size = problem.n + problem.m
    return of_passes(periods * (60 + (25 + size**2 / 2) * steps + size**3 / 13))


def of_solve(problem: SampledProblem, found: Solution | Failure) -> float:
    """The work of one solve, and of taking in its result."""
    if isinstance(found, Failure):
        periods = found.work / problem.steps or _FAILED_SHOOTING
        return 3e-4 + of_periods(problem, periods, problem.steps)
    periods = found.work / found.steps or 2 * found.iterations * len(found.u)
    return 3e-4 + of_periods(problem, periods + 2 * len(found.u), found.steps)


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


def of_runs(problem: SampledProblem, family: str, size: int, periods: int, calls: int) -> float:
    """The work of closed-loop periods, evaluated in so many batches."""
    one = of_call(family, size, problem.n, problem.m) + of_passes(5 * problem.n * problem.steps)
    return 1e-4 * calls + periods * one
