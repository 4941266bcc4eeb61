"""From a SymPy plant to its first solution with nothing cached, against Fatrop's set-ups."""

import tempfile
import time
from collections.abc import Callable, Sequence
from statistics import median

from benchmarks.contest import Contest
from benchmarks.fatrop import FAST_SETUPS, QUICK_SETUPS, Fatrop, Setup
from benchmarks.jobs import first_solution, in_new_process
from benchmarks.report import Verdict, ahead, figure, print_table, times
from benchmarks.timing import fastest, require_agreement

_SAMPLE = range(32)
_METHOD = (
    "Seconds from the SymPy plant to its first solution, after imports, measured once on each "
    "side with a real compile. Optihold starts in a new process with an empty cache, and compiles "
    "its units side by side; CasADi generates one file. Beside each of Fatrop's set-ups is its "
    "median time for later solves. The ratio is against the set-up that solves fastest, in bold. "
    '"staged" loops over one period\'s derivatives, and "rolled" also keeps the RK4 steps a loop.'
)


def run(names: Sequence[str]) -> list[Verdict]:
    rows, ratios = [], {}
    for name in names:
        contest = Contest(name)
        ours, peers = _our_seconds(contest), _fatrop_seconds(contest)
        best = min(peers, key=lambda setup: peers[setup][1])
        ratios[name] = peers[best][0] / ours
        cells = {s: f"{figure(cold)} s, {figure(1e6 * t)} µs" for s, (cold, t) in peers.items()}
        cells[best] = f"**{cells[best]}**"
        rows.append({"Plant": name, "Optihold, s": ours, **cells, "Ratio": times(ratios[name])})
    print_table("Cold start", _METHOD, rows)
    return [ahead("Plant to first solution, against Fatrop's compiled set-up", ratios, 3)]


def _our_seconds(contest: Contest) -> float:
    with tempfile.TemporaryDirectory() as cache:
        found = in_new_process(first_solution, contest.name, list(contest.starts[0]), cache=cache)
    require_agreement(f"{contest.name}, cold", found["cost"], contest.solutions[0].cost, 1e-9)
    return found["seconds"]


def _fatrop_seconds(contest: Contest) -> dict[str, tuple[float, float]]:
    """For each set-up, the time to its first solution and the median time of later ones."""
    cold = {}
    tasks: dict[tuple[Setup, int], Callable[[], object]] = {}
    for setup in (*FAST_SETUPS, *QUICK_SETUPS):
        began = time.perf_counter()
        peer = Fatrop(contest.problem, contest.horizon, setup, reuse=False)
        peer.solver(contest.starts[0])()
        cold[setup] = time.perf_counter() - began
        rows = list(contest.agreeing(peer, _SAMPLE))[:9]
        tasks |= {(setup, row): peer.solver(contest.starts[row]) for row in rows}
    least = fastest(tasks)
    return {
        str(setup): (first, median(value for (key, _), value in least.items() if key == setup))
        for setup, first in cold.items()
    }
