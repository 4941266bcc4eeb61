"""When a plain problem's law is a network: at once, or after the other families have missed."""

from dataclasses import replace
from typing import Any

from optihold.errors import ConvergenceError, InputError
from optihold.runtime.design.closed_loop import Trial, excess_cost, run_closed_loop
from optihold.runtime.design.data_generation import Sampler, StageProgress, solved, trial_of
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.driver import train_network
from optihold.runtime.design.selection import Scored, Selection
from optihold.runtime.design.work import Work
from optihold.runtime.laws.law import lqr_law
from optihold.runtime.laws.regions import Region
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.solvers.solver import BatchSolver, Options

# Beyond this many states, only a polynomial of low degree is affordable. It serves where LQR is
# nearly optimal: where that costs at most this much more, or so many times the tolerance.
_MANY_STATES, _MILD_EXCESS, _MILD_TOLERANCES = 12, 0.1, 10
# The starts that show that, and their work. More decide more surely, and delay every design.
_PILOTS, _PILOT_WORK = 8, 0.5
# The most work, at effort=1, of a network that follows the other families. More gives it a better
# chance, and prolongs every design that misses its tolerance.
_SECOND_WORK = 10.0


def needs_network(
    problem: SampledProblem,
    region: Region,
    solver: BatchSolver,
    options: Options,
    progress: StageProgress,
    tolerance: float,
) -> bool:
    """Whether there are too many states, too far from linear, for any other family."""
    if problem.n <= _MANY_STATES:
        return False
    local = (
        options if options.method == "shooting" else replace(options, method="multiple-shooting")
    )
    sampler = Sampler(problem, solver, local, progress, Work(_PILOT_WORK))
    starts = region.sample(_PILOTS, options.seed)
    if not (found := solved(sampler.solve_thoroughly("Pilot solves", starts, _PILOT_WORK))):
        return False
    trial, mild = trial_of(found), max(_MILD_EXCESS, _MILD_TOLERANCES * tolerance)
    runs = run_closed_loop(
        problem, lqr_law(problem), trial, accuracy=mild / 10, ceiling=4.0, allowance=_PILOT_WORK
    )
    return bool(excess_cost(runs.cost, trial.optimal_cost).mean() > mild)


def try_network(
    problem: SampledProblem, region: Region, selection: Selection, trial: Trial, **settings: Any
) -> Scored | None:
    """A network law, judged on the starts that the others were; None if none can be trained."""
    try:
        base, cases = lqr_law(problem), [Case(problem)]
        law = train_network(base, cases, region, most_work=_SECOND_WORK, **settings).law
    except (InputError, ConvergenceError):  # None fits max_bytes, or its own pilots all failed.
        return None
    assert law.training
    return selection.judge(law, trial, law.training.solved)
