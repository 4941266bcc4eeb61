"""Laws for many states and for limits, judged apart from their own validation.

Each law is simulated on the continuous plant from seeded starts, and set against `solve_many`.
"""

import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import optihold as oh
from benchmarks.report import Verdict, print_table, under
from optihold import plants
from optihold.plants.families import van_der_pol_ring
from optihold.runtime.design.violations import ALLOWED_VIOLATION, limit_scales
from optihold.runtime.laws import Law
from optihold.runtime.laws.validation import Performance, percent
from optihold.runtime.problem.starts import with_previous

_SEED = 2718


class Row(NamedTuple):
    """The starts to judge from, and the targets: percentages, and CPU seconds."""

    starts: int
    mean: float
    worst: float | None = None
    kept: float | None = None
    seconds: float | None = None


ROWS = {
    "ring8": Row(100, 1, worst=10, seconds=180),
    "ring16": Row(20, 3, seconds=600),
    "ball_on_plate": Row(200, 0.1, kept=99),
    "cstr_discrete": Row(200, 0.1, kept=99),
    "cstr_rate": Row(200, 0.1, kept=99),
    "pmsm": Row(200, 0.1, kept=99),
    "cart_pole_delayed": Row(200, 0.1),
    "crane_2d": Row(200, 2, kept=95, seconds=600),
    "cartpole_rail, hanging": Row(100, 2, kept=95, seconds=600),
    "cartpole_rail": Row(100, 2, kept=95, seconds=600),
}


def posed(name: str) -> tuple[oh.Problem, oh.Box]:
    if name.startswith("ring"):
        problem = van_der_pol_ring(int(name.removeprefix("ring")))
        return problem, oh.Box(-np.ones(problem.plant.n), np.ones(problem.plant.n))
    bundled = plants.load(name.removesuffix(", hanging"))
    if name.endswith("hanging"):
        hanging, reach = np.array([0, np.pi, 0, 0]), np.array([0.1, 0.2, 0.2, 0.5])
        return bundled.problem, oh.Box(hanging - reach, hanging + reach)
    return bundled.problem, bundled.region


def judge(problem: oh.Problem, law: Law, states: np.ndarray) -> tuple[Performance, float, float]:
    """The excess from the feasible states, the share of them from which the limits are kept, and
    the share of all states on which `law.feasible` agrees with the solver."""
    best = problem.solve_many(states, tolerance=1e-6, workers=1)
    feasible, sampled = best.converged, problem.sampled
    runs = [problem.simulate(law, state) for state in states[feasible]]
    cost = np.array([run.cost if run.status == "settled" else np.inf for run in runs])
    names = [limit.name for limit in sampled.limits if limit.is_on_path]
    scales = limit_scales(
        sampled, with_previous(sampled, states[feasible], None), best.u0[feasible]
    )
    margins = np.array([[run.margins[name] for name in names] for run in runs])
    kept = (margins >= -ALLOWED_VIOLATION * scales).all(axis=1) & np.isfinite(cost)
    excess = (cost / best.cost[feasible] - 1).clip(min=0)
    return Performance(excess), float(kept.mean()), float(np.mean(law.feasible(states) == feasible))


def measure(name: str) -> tuple[Law, dict[str, Any], list[Verdict]]:
    (problem, region), row = posed(name), ROWS[name]
    problem.lqr  # noqa: B018  The build is not part of the design's time.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oh.OptiholdWarning)
        began = time.process_time()
        law = problem.design(region, workers=1)
        seconds = time.process_time() - began
        result, kept, agreed = judge(problem, law, region.sample(row.starts, _SEED))
    cells = (
        {"Problem": name, "Law": law.summary, "Feasible starts": len(result.excess)}
        | {"Mean": percent(result.mean), "Worst": percent(result.worst)}
        | {"Converge": percent(result.converged), "Limits kept": percent(kept)}
        | {"`feasible` right": percent(agreed), "Design, CPU s": seconds}
        | {"Flash, kB": law.flash_bytes() / 1000}
    )
    verdicts = [under(f"{name}: mean excess", 100 * result.mean, row.mean, "%")]
    if row.worst:
        verdicts.append(under(f"{name}: worst excess", 100 * result.worst, row.worst, "%"))
    least = row.kept or 100
    title = f"{name}: converges within its limits"
    verdicts.append(Verdict(title, percent(kept), f"{least:g}% or more", 100 * kept >= least))
    if row.seconds:
        verdicts.append(under(f"{name}: design", seconds, row.seconds, " CPU s"))
    return law, cells, verdicts


def run(_: Sequence[str]) -> list[Verdict]:
    measured = [measure(name) for name in ROWS]
    print_table(
        "Network laws",
        [cells for _, cells, _ in measured],
        "Designs with the defaults, on one thread. Each law is simulated from seeded starts and "
        "set against `solve_many`; a loop that beats it has no excess. Mean and worst are of the "
        "loops that converge. Limits count as kept to 1e-3 of their scale, between the "
        "integrator's steps too.",
    )
    return [verdict for _, _, verdicts in measured for verdict in verdicts]
