"""The continuous plant under zero-order hold, in closed loop or along a solution."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optihold.errors import InputError, NumericalError, OptiholdWarning
from optihold.limits import MAX_HORIZON, check_limit
from optihold.runtime.arrays import Array, as_count, as_real, as_vector
from optihold.runtime.continuous import POINTS, ContinuousPlant, Hold
from optihold.runtime.results import Solution
from optihold.runtime.sampled import SampledProblem
from optihold.runtime.settling import Settling

Status = Literal["settled", "unsettled", "diverged"]

_DOUBTFUL_ERROR = 1e-4


class Cost(NamedTuple):
    """A cost and its parts. `input` is what is not `state`, a cross term included."""

    total: float
    state: float
    input: float


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A run of N periods. Periodic states are continuous here: they count whole turns.

    Attributes:
        x, u: states at the sampling instants (N+1, n), and the inputs held after them (N, m).
        x_fine: states at the times `t_fine`, 16 to a period.
        status: "settled", "unsettled", or "diverged" in the period after the last one kept.
        sample_cost, intersample_cost: the cost by each objective. It includes the linear tail if
            the run settled without noise. It is infinite if the run diverged, or if it had no
            set length and never settled. Otherwise it covers the N periods.
        intersample: which of the two is the problem's objective.
        integration_error: the largest estimated relative error of one period.
    """

    x: Array
    u: Array
    x_fine: Array
    h: float
    status: Status
    sample_cost: Cost
    intersample_cost: Cost
    intersample: bool
    integration_error: float
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    @property
    def cost(self) -> float:
        """The total by the problem's own objective."""
        return (self.intersample_cost if self.intersample else self.sample_cost).total

    @property
    def t(self) -> Array:
        """The sampling instants, shape (N+1,)."""
        return self.h * np.arange(len(self.x), dtype=np.float64)

    @property
    def t_fine(self) -> Array:
        """The times of `x_fine`."""
        return self.h / POINTS * np.arange(len(self.x_fine), dtype=np.float64)

    def __repr__(self) -> str:
        return f"Simulation({self.status} after {len(self.u)} periods, cost={self.cost:.8g})"


def simulate(
    problem: SampledProblem,
    law: Callable[[Array], ArrayLike],
    x0: ArrayLike,
    *,
    periods: int | None = None,
    noise: ArrayLike = 0.0,
    seed: int = 0,
) -> Simulation:
    """Run `law` on the continuous plant from `x0`, for `periods` or until it settles.

    The law is called once a period, in order, with the measured state: periodic states wrapped
    about the equilibrium, plus Gaussian noise of standard deviation `noise`. What it returns is
    limited to the input bounds.
    """
    _check_law(problem, law)
    x = as_vector(x0, problem.n, "x0")
    length = MAX_HORIZON if periods is None else as_count(periods, "periods")
    check_limit("periods", length, MAX_HORIZON, "Simulate in parts, each from the last state.")
    spread = _noise_levels(noise, problem.n)
    random = np.random.default_rng(as_count(seed, "seed", least=0))
    plant, settling = ContinuousPlant(problem), Settling(problem, spread)
    start, holds = x, list[Hold]()
    while len(holds) < length and not (periods is None and settling.finished):
        measured = problem.wrap(x + spread * random.standard_normal(problem.n))
        hold = plant.hold(x, _input(problem, law, measured, len(holds)))
        if hold is None:
            return _assemble(plant, start, holds, "diverged", np.full((2, 2), math.inf))
        holds.append(hold)
        cost = hold.costs[int(problem.intersample), 0]
        settling.observe(problem.wrap(x), problem.wrap(hold.path[-1]), cost)
        x = hold.path[-1]
    if not settling.settled:
        rest = np.full((2, 2), math.inf if periods is None else 0.0)
        return _assemble(plant, start, holds, "unsettled", rest)
    rest = np.zeros((2, 2)) if spread.any() else plant.tail(x)
    return _assemble(plant, start, holds, "settled", rest)


def replay(problem: SampledProblem, solution: Solution) -> Simulation:
    """A solution's path between its samples, and its cost by both objectives.

    Each period starts from the solution's own node, since an unstable plant would drift away
    from any long open-loop run.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"Pass a Solution from problem.solve; got {solution!r:.80}.")
    if (solution.x.shape[1], solution.u.shape[1], solution.h) != (problem.n, problem.m, problem.h):
        raise InputError("The solution belongs to another problem: its sizes or period differ.")
    plant, holds = ContinuousPlant(problem), list[Hold]()
    for x, u in zip(solution.x, solution.u, strict=False):
        hold = plant.hold(x, u)
        if hold is None:
            return _assemble(plant, solution.x[0], holds, "diverged", np.full((2, 2), math.inf))
        holds.append(hold)
    return _assemble(plant, solution.x[0], holds, "settled", plant.tail(solution.x[-1]))


def _check_law(problem: SampledProblem, law: object) -> None:
    if not callable(law):
        raise InputError(f"The law must be callable as law(x); got {law!r:.80}.")
    period = getattr(law, "h", problem.h)
    if isinstance(period, float) and not math.isclose(period, problem.h):
        raise InputError(
            f"The law was designed for h = {period:g}, and the problem has h = {problem.h:g}. "
            "To run it at the wrong rate on purpose, pass lambda x: law(x)."
        )


def _noise_levels(noise: ArrayLike, n: int) -> Array:
    given = as_real(noise, "noise")
    levels = np.full(n, given.item()) if given.size == 1 else as_vector(given, n, "noise")
    if (levels < 0).any():
        raise InputError(f"noise is a standard deviation and cannot be negative; got {noise!r}.")
    return levels


def _input(
    problem: SampledProblem, law: Callable[[Array], ArrayLike], measured: Array, period: int
) -> Array:
    """The law's input within the bounds. It may be NaN or infinite: the run then diverges."""
    try:
        with np.errstate(over="ignore"):
            wanted = np.asarray(law(measured))
    except (NumericalError, OverflowError):
        return np.full(problem.m, math.nan)
    if wanted.size != problem.m or wanted.dtype.kind not in "fiub":
        wanted = as_vector(wanted, problem.m, f"The law's input in period {period}")
    return np.asarray(np.clip(wanted.reshape(-1), problem.lower, problem.upper), np.float64)


def _assemble(
    plant: ContinuousPlant, start: Array, holds: list[Hold], status: Status, rest: Array
) -> Simulation:
    """The result, with `rest` as the costs after the last period."""
    problem = plant.problem
    error = max((hold.error for hold in holds), default=0.0)
    if error > _DOUBTFUL_ERROR and status != "diverged":
        warnings.warn(
            f"The simulation's relative error may be {error:.1g} in a period, even with the most "
            "RK4 steps. The plant is very stiff or chatters at a discontinuity.",
            OptiholdWarning,
            stacklevel=4,
        )
    sample, intersample = (
        Cost(total, state, total - state if math.isfinite(total) else total)
        for total, state in sum((hold.costs for hold in holds), rest).tolist()
    )
    x_fine = np.vstack([start, *(hold.path for hold in holds)])
    return Simulation(
        x=x_fine[::POINTS].copy(),
        u=np.reshape([hold.u for hold in holds], (len(holds), problem.m)),
        x_fine=x_fine,
        h=problem.h,
        status=status,
        sample_cost=sample,
        intersample_cost=intersample,
        intersample=problem.intersample,
        integration_error=error,
        state_names=problem.state_names,
        input_names=problem.input_names,
    )
