"""Infinite-horizon costs of a law from many starts at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optihold.base.angles import deviation
from optihold.base.arrays import Array
from optihold.runtime.design.extrapolation import Extrapolator, next_levels
from optihold.runtime.design.paths import SparseTrajectory
from optihold.runtime.design.work import of_runs
from optihold.runtime.laws.law import Law, inputs_at, quadratic
from optihold.runtime.laws.regions import Mask
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.simulation.batch_settling import BatchSettling, Rows

History = list[tuple[Rows, Array, Array, Array]]

# Periods between checks of a run. More make fewer checks, and run further past its end.
_WINDOW = 4
# Batches of states kept of the runs, as guesses and as new starts: memory against reach.
_MOST_RECORDS = 2000
# Loops shorter than this many periods gain nothing from macro-steps.
_LONG = 400
# A run whose shortest macro-step failed tries again within this many windows. Sooner wastes more.
_RETRY = 8
# One macro-step's share of the error allowed to a run. Its estimate is an order too cautious.
_MACRO_STEP_SHARE = 0.3
# The relative rounding of a state. More hides small excess costs; less reports noise as one.
_STATE_ROUNDING = 1e-14


@dataclass(frozen=True)
class Trial:
    """Starts (k, n) with their optimal costs, and the longest optimal horizon among them.

    `solve_again` takes guesses for some rows, and gives the lowest costs then known for all.
    """

    starts: Array
    optimal_cost: Array
    horizon: int
    solve_again: Callable[[dict[int, SparseTrajectory]], Array] | None = None


@dataclass(frozen=True)
class Runs:
    """Costs (infinite where the loop did not converge), and the law's evaluations: rows and calls.

    A cost within its `rounding` of the optimum is given as the optimum. Where the allowance ran
    out, a run is `unfinished` and its cost is a guess. Each entry of `history` holds some rows,
    their periods, their states and their inputs.
    """

    cost: Array
    rounding: Array
    unfinished: Mask
    evaluations: int
    calls: int
    history: History

    def path(self, row: int) -> SparseTrajectory:
        """The recorded part of one run."""
        records = []
        for rows, *parts in self.history:
            place = rows.searchsorted(row)
            if place < len(rows) and rows[place] == row:
                records.append([part[place] for part in parts])
        knots, x, u = map(np.array, zip(*records, strict=True))
        return SparseTrajectory(knots, x, u)


def excess_cost(cost: Array, optimal_cost: Array) -> Array:
    """Cost over the optimum, minus one. A start at the equilibrium has no excess."""
    return np.divide(
        cost - optimal_cost,
        optimal_cost,
        out=np.where(cost < np.inf, 0.0, cost),
        where=optimal_cost > 0,
    )


def nonlinearity(problem: SampledProblem, trial: Trial) -> float:
    """The largest share by which the LQR cost-to-go misses an optimal cost."""
    linear = quadratic(deviation(trial.starts, problem.x_eq, problem.angle_periods), problem.lqr.S)
    known = trial.optimal_cost
    linear = np.where(abs(linear - known) <= cost_rounding(problem, known), known, linear)
    return float(abs(excess_cost(linear, known)).max())


def has_long_loops(problem: SampledProblem, horizon: int) -> bool:
    """Whether macro-steps pay, beside compiled loops of single periods."""
    return horizon > _LONG or problem.time_scales.slowest > problem.time_scales.main


def cost_rounding(problem: SampledProblem, cost: Array) -> Array:
    """What rounding in the user's coordinates may add to costs of this size."""
    # Errors of single steps add up as a random walk.
    size = problem.local.rounding_size * math.sqrt(problem.steps / problem.time_scales.main)
    size += _STATE_ROUNDING * math.sqrt(np.diag(problem.lqr.S)[: problem.n] @ problem.x_eq**2)
    return np.asarray(size * (2 * np.sqrt(abs(cost)) + size))


def run_closed_loop(
    problem: SampledProblem,
    law: Law,
    trial: Trial,
    *,
    accuracy: float,
    ceiling: float,
    allowance: float = math.inf,
) -> Runs:
    """Run until the LQR tail gives each cost to `accuracy`, or to 3% of its excess.

    A run has not converged if it leaves the plant's domain, stops approaching the equilibrium, or
    costs more than `ceiling` times the optimum. All runs end once their work passes `allowance`.
    """
    loops = _Loops(problem, law, trial.starts)
    tails = loops.tail(slice(None))
    settling = BatchSettling(problem, trial.optimal_cost, trial.horizon, tails, accuracy, ceiling)
    running, levels = np.ones(len(trial.starts), dtype=bool), np.full(len(trial.starts), -1)
    allowed, windows = _MACRO_STEP_SHARE * accuracy * trial.optimal_cost, 0
    with np.errstate(all="ignore"):
        while running.any() and loops.work <= allowance:
            if max(trial.horizon, _WINDOW * windows) > _LONG and windows % _RETRY == 0:
                levels = levels.clip(min=0)
            windows += 1
            if (rows := np.flatnonzero(running & (levels < 0))).size:
                spent = loops.step(rows)
                running[rows] = settling.observe(rows, loops.period[rows], spent, loops.tail(rows))
            if (rows := np.flatnonzero(running & (levels >= 0))).size:
                spent, error = loops.macro_step(rows, levels[rows], allowed[rows])
                levels[rows] = next_levels(levels[rows], error)
                rows, spent = rows[error <= 1], spent[error <= 1]
                running[rows] = settling.observe(rows, loops.period[rows], spent, loops.tail(rows))
    cost = np.where(running, settling.estimate, settling.cost)
    rounding = cost_rounding(problem, trial.optimal_cost) + loops.rounding
    cost = np.where(abs(cost - trial.optimal_cost) <= rounding, trial.optimal_cost, cost)
    return Runs(cost, rounding, running, loops.evaluations, loops.calls, loops.history)


class _Loops:
    """The state of each run, and the period that it has reached."""

    def __init__(self, problem: SampledProblem, law: Law, starts: Array) -> None:
        self._problem, self._law = problem, law
        self._x, self.period = np.array(starts, dtype=np.float64), np.zeros(len(starts))
        self.rounding = np.zeros(len(starts))
        self.history: History = []
        self.evaluations = self.calls = 0

    @property
    def work(self) -> float:
        law = self._law
        family, size = type(law.correction), law.correction.size
        return of_runs(self._problem, family, size, self.evaluations, self.calls)

    def tail(self, rows: Rows | slice) -> Array:
        """The LQR cost-to-go."""
        law = self._law
        return quadratic(deviation(self._x[rows], law.x_eq, law.periods), self._problem.lqr.S)

    def step(self, rows: Rows) -> Array:
        """Advance by a window of single periods, and tell their cost."""
        x, period, spent = self._x[rows], self.period[rows], np.zeros(len(rows))
        for done in range(_WINDOW):
            u = self._inputs(x)
            if len(self.history) < _MOST_RECORDS:
                self.history.append((rows, period + done, x, u))
            x, cost, _ = self._problem.advance(self._problem.wrap(x), u)
            spent += cost
        self._x[rows], self.period[rows] = x, period + _WINDOW
        return spent

    def macro_step(self, rows: Rows, levels: Rows, allowed: Array) -> tuple[Array, Array]:
        """Try a macro-step, and tell its cost and error. One with an error above 1 is rejected."""
        x = self._problem.wrap(self._x[rows])
        step = self._extrapolator.step(x, levels, allowed)
        taken = step.error <= 1
        rows, x = rows[taken], x[taken]
        if len(rows) and len(self.history) < _MOST_RECORDS:
            self.history.append((rows, self.period[rows], x, step.u[taken]))
        self._x[rows] = step.x[taken]
        self.rounding[rows] = np.hypot(self.rounding[rows], step.rounding[taken])
        self.period[rows] += step.periods[taken]
        return step.cost, step.error

    @cached_property
    def _extrapolator(self) -> Extrapolator:
        return Extrapolator(self._problem, self._advance)

    def _advance(self, x: Array) -> tuple[Array, Array, Array]:
        u = self._inputs(x)
        return u, *self._problem.advance(x, u)[:2]

    def _inputs(self, x: Array) -> Array:
        self.evaluations += len(x)
        self.calls += 1
        return inputs_at(self._law, deviation(x, self._law.x_eq, self._law.periods))
