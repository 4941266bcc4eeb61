"""Random starts under limits: the share of IPOPT's that we solve, and how soon we refuse."""

import time
from collections.abc import Iterator, Sequence
from itertools import chain
from statistics import median

import numpy as np

from benchmarks.report import Verdict, print_table
from benchmarks.timing import Disagreement
from optihold import ConvergenceError, Problem, plants
from optihold.base.arrays import Array
from tests.support import combined_plants
from tests.support import constrained_oracle as oracle

STARTS = 500
_COMPARED = 4
_NEIGHBOURS, _COLD_GUESSES = 2, 2
# IPOPT's horizon, as a multiple of our longest among the starts that are compared.
_LONGER = 1.25
# A start that cannot keep its limits for these periods is spared the slow, full horizon.
_PREFIX = 8
_DEARER = 1e-5
_LEAST_SHARE = 0.99
_HOW = (
    "`solve_many` with its defaults, from seeded starts in the plant's region. On each start that "
    f"we fail on, IPOPT first tries {_PREFIX} periods alone. If it can keep the limits there, it "
    f"is given our trajectories from the {_NEIGHBOURS} nearest other starts and "
    f"{_COLD_GUESSES} cold guesses; those that it solves are the missed ones. The share takes it "
    f"to solve every start that we do. It also tries such guesses on the first {_COMPARED} starts "
    "that we solve, and the excess is the most by which our cost is above its best there, "
    f"relatively; dearer means by over {_DEARER:.0e}. The times are CPU milliseconds for one "
    "`solve` to refuse a start that IPOPT does not solve either."
)


def run(names: Sequence[str], count: int) -> list[Verdict]:
    rows, shares = zip(*(_tried(name, count) for name in names), strict=True)
    print_table("Constrained starts", _HOW, rows)
    least, name = min(zip(shares, names, strict=True))
    work, measured = "Constrained starts solved, of IPOPT's", f"{least:.1%} (least: {name})"
    return [Verdict(work, measured, f"{_LEAST_SHARE:.0%}", least >= _LEAST_SHARE)]


def _tried(name: str, count: int) -> tuple[dict[str, object], float]:
    own = combined_plants.PLANTS.get(name)
    posed = own() if own else plants.load(name)
    problem, starts = posed.problem, posed.region.sample(count, 0)
    batch, widths = problem.solve_many(starts), posed.region.upper - posed.region.lower
    solved = int(batch.converged.sum())
    sample = np.flatnonzero(batch.converged)[:_COMPARED].tolist()
    compared = [problem.solve(starts[row]) for row in sample]
    if not compared:
        raise Disagreement(f"{name}: no start was solved. The first: {batch.reasons[0]}")
    model = oracle.Model(problem, max(ours.steps for ours in compared))
    ipopt = oracle.Ipopt(model, round(_LONGER * max(len(ours.u) for ours in compared)))

    def optima(row: int) -> Iterator[oracle.Optimum]:
        """From cold guesses alone, IPOPT misses most swing-ups."""
        distances = np.linalg.norm((starts - starts[row]) / widths, axis=1)
        others = [it for it in np.argsort(distances) if batch.converged[it] and it != row]
        nearby = (problem.solve(starts[it]) for it in others[:_NEIGHBOURS])
        cold = model.guesses(model.start(starts[row]), ipopt.horizon, _COLD_GUESSES)
        for guess in chain(((it.x, it.u) for it in nearby), cold):
            if found := ipopt.solve(starts[row], guess=guess):
                yield found

    least = {row: min((found.cost for found in optima(row)), default=None) for row in sample}
    excesses = [batch.cost[row] / cost - 1 for row, cost in least.items() if cost]
    failed = np.flatnonzero(~batch.converged).tolist()
    prefix = oracle.Ipopt(model, _PREFIX + model.whole)

    def begins(row: int) -> bool:
        cold = model.guesses(model.start(starts[row]), prefix.horizon, _COLD_GUESSES)
        return any(prefix.solve(starts[row], guess=guess) for guess in cold)

    missed = [row for row in failed if begins(row) and any(optima(row))]
    waits = [_refusal(problem, starts[row]) for row in failed if row not in missed]
    share = solved / (solved + len(missed))
    table_row = {
        "Plant": name,
        "Solved": f"{solved} of {count}",
        "Missed rows": ", ".join(map(str, missed)) or "none",
        "Share": f"{share:.1%}",
        "Dearer": f"{sum(excess > _DEARER for excess in excesses)} of {len(excesses)}",
        "Excess": f"{max(excesses):.0e}" if excesses else "",
        "Refusal, median": median(waits) if waits else "",
        "Refusal, longest": max(waits, default=""),
    }
    return table_row, share


def _refusal(problem: Problem, start: Array) -> float:
    began = time.process_time()
    try:
        problem.solve(start)
    except ConvergenceError:
        return 1e3 * (time.process_time() - began)
    raise Disagreement(f"solve found a trajectory from {start.tolist()}, and solve_many did not.")
