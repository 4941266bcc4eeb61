"""One solve with limits, rates or a delay, against Fatrop on the same transcription."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import median

import numpy as np

from benchmarks import constrained_fatrop as fatrop
from benchmarks.contest import METHOD
from benchmarks.report import Verdict, ahead, print_table, times
from benchmarks.timing import Disagreement, Key, fastest, require_agreement, seconds
from optihold import plants
from tests.support import constrained_oracle as oracle

STARTS = 8
# Seeded starts are drawn this many times over, since a part of each region is infeasible.
_DRAWN = 4
_ALLOWED = 1e-5
# Fatrop's tolerance and barrier are absolute, so the size of its cost matters. None leaves it be.
_SIZES = (None, 1.0, 3.0, 10.0, 1e2, 1e3)
# Each horizon needs Fatrop's glue compiled anew, so builds are compared on only this many starts.
_TRIAL = 3
_HOW = (
    f'Median microseconds a solve with method="{METHOD}" on one thread, from the first seeded '
    "starts in the plant's region that we solve. Both sides take the same RK4 steps and hold the "
    "limits at the same points. Fatrop is compiled as under Solves, with the better of scaled and "
    f"unscaled variables. Our tolerance is 1e-8; Fatrop's is {fatrop.TOLERANCE:.0e}, since it can "
    f"stall at less, and for each start its cost has the quickest of {len(_SIZES)} scales that "
    f"ends within {_ALLOWED:.0e} of ours. It is given our horizon there, the Riccati cost at "
    "its end, the prediction over a delay's whole periods and the linear closed loop as a guess, "
    "none of which is in its time; ours includes all of them, and the margins on a finer grid. A "
    "start where Fatrop fails or reaches another optimum is left out, once IPOPT has confirmed "
    "ours. The last column is the largest relative difference in cost among the rest."
)

Calls = dict[int, Callable[[], float]]


def run(names: Sequence[str], count: int) -> list[Verdict]:
    rows, ratios = zip(*(_Contest(name, count).timed() for name in names), strict=True)
    print_table("Constrained solves", _HOW, rows)
    by_plant = dict(zip(names, ratios, strict=True))
    return [ahead("One constrained `solve`, against Fatrop", by_plant, 5.0)]


class _Contest:
    def __init__(self, name: str, count: int) -> None:
        bundled = plants.load(name)
        self.name, self.problem = name, bundled.problem.replace(steps=bundled.problem.steps)
        self.spread = (bundled.region.upper - bundled.region.lower) / 2
        drawn = bundled.region.sample(_DRAWN * count, 0)
        self.starts = drawn[self.problem.solve_many(drawn, method=METHOD).converged][:count]
        self.solutions = [self.problem.solve(start, method=METHOD) for start in self.starts]

    def timed(self) -> tuple[dict[str, object], float]:
        peer = self._best_peer()
        for row in set(range(len(self.starts))) - set(peer):
            self._confirm(row)
        solve = partial(self.problem.solve, method=METHOD)
        tasks: dict[tuple[str, int], Callable[[], object]] = {
            ("ours", row): partial(solve, self.starts[row]) for row in peer
        }
        least = fastest(tasks | {("peer", row): call for row, call in peer.items()}, 2)
        ours, theirs = (median(1e6 * least[side, row] for row in peer) for side in ("ours", "peer"))
        table_row = {
            "Plant": self.name,
            "Horizon, median": int(median(len(self.solutions[row].u) for row in peer)),
            "Fatrop": theirs,
            "`solve`": ours,
            "Ratio": times(theirs / ours),
            "Left out": f"{len(self.starts) - len(peer)} of {len(self.starts)}",
            "Difference": f"{max(self._gap(row, call) for row, call in peer.items()):.0e}",
        }
        return table_row, theirs / ours

    def _best_peer(self) -> Calls:
        """Fatrop's calls that reach our optimum, in the set-up that is best at that."""
        every = range(len(self.starts))
        by_cost = sorted(every, key=lambda row: self.solutions[row].cost)
        trial = [by_cost[len(by_cost) * (2 * i + 1) // (2 * _TRIAL)] for i in range(_TRIAL)]

        stages = [fatrop.Stage(self.problem, "-O1", spread) for spread in (self.spread, None)]
        if not self._agreeing(stages[0], trial):  # As on most swing-ups.
            trial = [*self._agreeing(stages[0], every)][:_TRIAL] or trial
        stage = _best({it: self._agreeing(it, trial) for it in stages})
        stages = [stage, fatrop.Stage(self.problem, "-O2", stage.spread)]
        calls = self._agreeing(_best({it: self._agreeing(it, trial) for it in stages}), every)
        if not calls:
            raise Disagreement(f"{self.name}: Fatrop reached our optimum from none of the starts.")
        return calls

    def _agreeing(self, stage: fatrop.Stage, rows: Sequence[int]) -> Calls:
        """For each row, the quickest of the cost's sizes at which Fatrop reaches our optimum."""
        calls = {}
        for row in rows:
            horizon = len(self.solutions[row].u)
            tried = [fatrop.solver(stage, horizon, self.starts[row], size) for size in _SIZES]
            if good := [call for call in tried if self._gap(row, call) <= _ALLOWED]:
                calls[row] = min(good, key=lambda call: min(seconds(call), seconds(call)))
        return calls

    def _gap(self, row: int, call: Callable[[], float]) -> float:
        return abs(call() / self.solutions[row].cost - 1)

    def _confirm(self, row: int) -> None:
        ours = self.solutions[row]
        found = oracle.solve(
            self.problem, ours.x[0], horizon=len(ours.u), guess=(ours.x, ours.u), mu_init=1e-6
        )
        what = f"{self.name}, IPOPT started from our answer to {self.starts[row].tolist()}"
        require_agreement(what, found.cost if found else np.nan, ours.cost, _ALLOWED)


def _best(setups: dict[Key, Calls]) -> Key:
    """Of those that solve the most rows, the quickest on the rows that they share."""
    most = max(map(len, setups.values()))
    rivals = {key: calls for key, calls in setups.items() if len(calls) == most}
    shared = set.intersection(*map(set, rivals.values()))
    rows = {key: shared or set(calls) for key, calls in rivals.items()}
    least = fastest({(key, row): rivals[key][row] for key in rivals for row in rows[key]}, 0)
    return min(rivals, key=lambda key: median([least[key, row] for row in rows[key]] or [0]))
