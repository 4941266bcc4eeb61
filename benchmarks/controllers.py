"""Controllers that refine a plan online: their closed loops, their C's time, and their size."""

import ctypes
import warnings
from collections.abc import Sequence
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np

import optihold as oh
from benchmarks.c_library import load_library, source
from benchmarks.chip import FLAGS, Firmware
from benchmarks.report import Verdict, print_table, under
from benchmarks.timing import fastest, require_agreement
from optihold import plants
from optihold.runtime.design.violations import ALLOWED_VIOLATION, limit_scales
from optihold.runtime.laws.validation import percent

STARTS = 32
_SEED = 0
_TIMED_STARTS, _EMULATED_STARTS = 16, 4
# A transient ends when LQR's cost from the state stays below this share of the start's.
_TRANSIENT_SHARE = 1e-4
# Of a loop: past every transient. The quadrotor's slowest mode would take 16,000 to run out.
_PERIODS = 300
_SAME_OPTIMUM = 1e-4
_MOST_KILOBYTES = 48
METHOD = "multiple-shooting"

Row = dict[str, object]
Measured = tuple[Row, list[Verdict]]


class Goal(NamedTuple):
    """The iterations a period, and the targets in percent: of the optimum, and of a cold solve."""

    iterations: int
    excess: float
    time: float | None = None


GOALS = {
    "cart_pole": Goal(1, 0.05, 20),
    "pvtol": Goal(1, 0.05, 27),
    "quadrotor": Goal(1, 0.05, 14),
    "crane_2d": Goal(3, 0.2),
    "pmsm": Goal(3, 0.2),
}

_LOOPS = (
    "Excess cost of `problem.controller(iterations=...)` on the continuous plant, over "
    "`solve_many`, from the feasible ones of {starts} seeded starts in the plant's region and from "
    "its bundled starts. A loop that has not settled after {periods} periods is given the optimal "
    "cost from there on, and one that beats the optimum has no excess. From a misleading start, a "
    "cold solve by multiple shooting also ends in a dearer local optimum. The first plan gets up "
    "to 40 iterations; the column for 1 has the median over all starts, and counts the loops that "
    "are lost. The violation is the largest of any limit, between the samples too, as a share "
    "of its scale. A start outside a limit has one period to get inside."
)
_TIMES = (
    "Microseconds a step of the export in double, timed in C and compiled with Optihold's flags, "
    f"along the loops from {_TIMED_STARTS} of those starts. The median is over the transients "
    "after the first step, which end when the state has shrunk a hundredfold. The worst is of all "
    "later steps. The first step and the cold solve, which is `solve` with "
    'method="multiple-shooting", are medians over the starts.'
)
_CHIP = (
    f"The export in float, linked with start-up code and newlib by `arm-none-eabi-gcc {FLAGS}` "
    f"with unused sections dropped, in closed loop on QEMU's mps2-an386 from {_EMULATED_STARTS} of "
    "those starts and the bundled ones. RAM includes the stack, which is measured by painting it. "
    "Instructions are QEMU's count, in thousands a step, and are not cycles. The difference is "
    "the largest in a state from the loop in double, over that loop's largest deviation."
)


class Case:
    """A plant's controller, its seeded and then its bundled starts, and the loops from them."""

    def __init__(self, name: str, count: int) -> None:
        bundled = plants.load(name)
        self.name, self.goal, self.problem = name, GOALS[name], bundled.problem
        starts = np.vstack([bundled.region.sample(count, _SEED), bundled.starts])
        best = self.problem.solve_many(starts, workers=1)
        feasible = best.converged
        self.starts, self.optima = starts[feasible], best.cost[feasible]
        self.seeded = int(feasible[:count].sum())
        self.limits = [it for it in self.problem.sampled.limits if it.is_on_path]
        self.scales = limit_scales(self.problem.sampled, self.starts, best.u0[feasible])
        self.controller = self.problem.controller(iterations=self.goal.iterations)
        self.runs = self.loops(self.controller)

    def loops(self, controller: oh.Controller) -> list[oh.Simulation]:
        with warnings.catch_warnings():  # A loop that is lost has an infinite cost.
            warnings.simplefilter("ignore", oh.OptiholdWarning)
            return [self.problem.simulate(controller, x, periods=_PERIODS) for x in self.starts]

    def optimal_runs(self) -> list[oh.Simulation]:
        return [self.problem.replay(self.problem.solve(start)) for start in self.starts]

    def violation(self, runs: Sequence[oh.Simulation]) -> float:
        def margin(run: oh.Simulation, limit: str) -> float:
            broken = run.violations.get(limit)
            begins_outside = broken is not None and broken.first_time < run.t_fine[1]
            return float(run.period_margins[limit][int(begins_outside) :].min())

        margins = np.array([[margin(run, it.name) for it in self.limits] for run in runs])
        return max(0.0, float((-margins / self.scales).max()))

    def excess(self, runs: Sequence[oh.Simulation]) -> np.ndarray:
        """It is infinite for a loop that is lost: one that ends farther out than it began."""
        costs = np.array([run.cost if self.nearness(run)[-1] < 1 else np.inf for run in runs])
        unsettled = np.isfinite(costs) & [run.status == "unsettled" for run in runs]
        if unsettled.any():
            ends = np.array([run.x[-1] for run in runs])[unsettled]
            rest = self.problem.solve_many(ends, method=METHOD, workers=1)
            costs[unsettled] += np.where(rest.converged, rest.cost, np.inf)
        return (costs / self.optima - 1).clip(min=0)

    def nearness(self, run: oh.Simulation) -> np.ndarray:
        """LQR's cost from each sample, over that from the start."""
        errors = run.x - self.problem.plant.equilibrium[0]
        costs = np.einsum("ki,ij,kj->k", errors, self.problem.lqr.S, errors)
        return costs / costs[0]

    def transient(self, run: oh.Simulation) -> slice:
        """Its steps after the first."""
        return slice(1, np.flatnonzero(self.nearness(run) >= _TRANSIENT_SHARE)[-1] + 1)

    def files(self, precision: str) -> dict[str, str]:
        return self.controller._blueprint.files("controller", precision)


def run(names: Sequence[str], starts: int) -> list[Verdict]:
    cases = [Case(name, starts) for name in names]
    on_chip = [(case, level) for case in cases if case.goal.time for level in ("-Os", "-O2")]
    verdicts = []
    for title, method, measurements in (
        (
            "Controllers: closed loops",
            _LOOPS.format(starts=starts, periods=_PERIODS),
            map(_loops, cases),
        ),
        ("Controllers: time a step", _TIMES, map(_times, cases)),
        ("Controllers: on a Cortex-M4F", _CHIP, (_chip(*pair) for pair in on_chip)),
    ):
        if measured := [*measurements]:
            print_table(title, method, [row for row, _ in measured])
            verdicts += [verdict for _, judged in measured for verdict in judged]
    return verdicts


def _loops(case: Case) -> Measured:
    name, goal, problem = case.name, case.goal, case.problem
    excess = case.excess(case.runs)
    seeded, bundled = np.split(excess, [case.seeded])
    local = problem.solve_many(case.starts, method=METHOD, workers=1).cost
    is_misled = ~(local <= case.optima * (1 + _SAME_OPTIMUM))
    hurried = problem.controller(iterations=goal.iterations, startup_iterations=1)
    rushed = case.excess(case.loops(hurried))
    lost = f", {count} lost" if (count := np.isinf(rushed).sum()) else ""
    verdicts = [
        under(f"{name}: controller's {what} excess", 100 * value, goal.excess, "%")
        for what, value in (("mean", seeded.mean()), ("worst", excess.max()))
    ]
    violations = "–"
    if case.limits:
        broken, by_optima = case.violation(case.runs), case.violation(case.optimal_runs())
        violations = f"{broken:.1e} ({by_optima:.1e})"
        verdicts.append(under(f"{name}: controller's violation", broken, ALLOWED_VIOLATION))
    row = {
        "Plant": name,
        "Iterations": goal.iterations,
        "Horizon": case.controller.horizon,
        "Starts": case.seeded,
        "Mean": percent(seeded.mean()),
        "Worst": percent(seeded.max()),
        "Misleading": int(is_misled[: case.seeded].sum()),
        "Worst of the rest": percent(seeded[~is_misled[: case.seeded]].max(initial=0)),
        "Bundled starts": ", ".join(map(percent, bundled)),
        "`startup_iterations=1`": percent(np.median(rushed)) + lost,
        "Violation (optimum's)": violations,
    }
    return row, verdicts


def _times(case: Case) -> Measured:
    replay = load_library(case.files("double") | source("controller_loop.c")).run
    replay.argtypes = [np.ctypeslib.ndpointer(float, flags="C")] * 3 + [ctypes.c_long]
    runs = case.runs[: min(_TIMED_STARTS, case.seeded)]
    inputs = [np.empty(run.u.shape) for run in runs]
    seconds = [np.full(len(u), np.inf) for u in inputs]
    tasks = {}
    for k, run in enumerate(runs):
        tasks["steps", k] = partial(replay, run.x.copy(), inputs[k], seconds[k], len(inputs[k]))
    for k, run in enumerate(runs):  # Apart from the steps, which would empty the caches for them.
        tasks["solve", k] = partial(case.problem.solve, run.x[0], method=METHOD)
    least = fastest(tasks, 2)
    for run, u in zip(runs, inputs, strict=True):
        require_agreement(f"{case.name}'s export", u, run.u, 1e-6)
    cold = 1e6 * median(least["solve", k] for k in range(len(runs)))
    during = [each[case.transient(run)] for each, run in zip(seconds, runs, strict=True)]
    usual = 1e6 * float(np.median(np.concatenate(during)))
    worst = 1e6 * float(max(each[1:].max() for each in seconds))
    row = {
        "Plant": case.name,
        "Median": usual,
        "Worst": worst,
        "First step": 1e6 * float(median(each[0] for each in seconds)),
        "Cold solve": cold,
        "Median over cold": percent(usual / cold),
        "Worst over cold": percent(worst / cold),
    }
    title, target = f"{case.name}: a step over a cold solve", case.goal.time
    return row, [under(title, 100 * usual / cold, target, "%")] if target else []


def _chip(case: Case, level: str) -> Measured:
    firmware = Firmware(case.files("float"), level)
    rows = [*range(min(_EMULATED_STARTS, case.seeded)), *range(case.seeded, len(case.starts))]
    problem, counts, during, stack, gap = case.problem, [], [], 0, 0.0
    rest = problem.plant.equilibrium[0]
    for in_double in (case.runs[row] for row in rows):
        x = in_double.x
        with firmware.running(problem.plant.m) as chip:
            emulated = problem.simulate(chip, x[0], periods=len(x) - 1)
        gap = max(gap, require_agreement(f"{case.name} in float", emulated.x - rest, x - rest, 0.1))
        counts.append(np.array([step.instructions for step in chip.steps]) / 1000)
        during.append(counts[-1][case.transient(in_double)])
        stack = max(stack, chip.steps[-1].stack)
    sizes = {"flash": firmware.flash / 1000, "RAM": (firmware.static_ram + stack) / 1000}
    cells = {
        "Plant": case.name,
        "Level": f"`{level}`",
        "Flash, kB": sizes["flash"],
        "RAM, kB": sizes["RAM"],
        "Stack, kB": stack / 1000,
        "Instructions: median": float(np.median(np.concatenate(during))),
        "Worst": float(max(each[1:].max() for each in counts)),
        "Worst first step": float(max(each[0] for each in counts)),
        "Difference": f"{gap:.0e}",
    }
    judged = sizes.items() if level == "-Os" else ()
    return cells, [under(f"{case.name}: {it}", size, _MOST_KILOBYTES, "kB") for it, size in judged]
