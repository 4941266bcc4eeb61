"""The continuous plant under zero-order hold, in closed loop or along a solution."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array, as_count, as_real, as_vector
from optihold.errors import InputError, OptiholdWarning
from optihold.limits import MAX_HORIZON, check_limit
from optihold.runtime.problem.sampled import SampledProblem
from optihold.runtime.problem.starts import with_previous
from optihold.runtime.simulation.actuator import Actuator, AnyLaw, histories
from optihold.runtime.simulation.continuous import POINTS, ContinuousPlant, Counts, FinePath, Holds
from optihold.runtime.simulation.margins import Violation, Visits, measure
from optihold.runtime.simulation.outlines import Outlines, outlines
from optihold.runtime.simulation.settling import Settling
from optihold.runtime.simulation.stepping import Stepper, Stretch
from optihold.runtime.simulation.tail import lqr_tail
from optihold.runtime.solvers.results import Solution

Status = Literal["settled", "unsettled", "diverged"]

# The sum of the errors of the periods that missed their tolerance, past which a run warns.
_DOUBTFUL_ERROR = 1e-4
# Steps after which a run of no set length ends: about a minute of a small plant.
_MOST_WORK = 10**9
# Periods replayed at a time, which bounds the temporary arrays.
_REPLAY_BATCH = 2**14
# Up to this many numbers `x_fine` is made at once, so that a result needs no kernels.
_EAGER_ENTRIES = 2**18


class Cost(NamedTuple):
    """A cost and its parts. `input` is what is not `state`, a cross term included."""

    total: float
    state: float
    input: float


class _OnFirstUse:
    """The field `x_fine`, which may be given as a FinePath that is then called when needed."""

    def __get__(self, run: object, owner: type) -> Array:
        if run is None:
            raise AttributeError("x_fine belongs to a run, not to the class.")
        path: Array | FinePath = vars(run)["x_fine"]
        if isinstance(path, FinePath):
            path = vars(run)["x_fine"] = path()
        return path

    def __set__(self, run: object, path: Array | FinePath) -> None:
        vars(run)["x_fine"] = path


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A run of N periods. Periodic states are continuous here: they count whole turns.

    Attributes:
        x, u: states at the sampling instants (N+1, n), and the inputs computed at them (N, m).
        x_fine: states at the times `t_fine`, 16 to a period. A long run makes them on first use.
        status: "settled", "unsettled", or "diverged" in the period after the last one kept.
        sample_cost, intersample_cost: the cost by each objective. It includes the tail if
            the run settled without noise. It is infinite if the run diverged, or if it had no
            set length and never settled. Otherwise it covers the N periods.
        intersample: which of the two is the problem's objective.
        integration_error: the largest estimated relative error of one period.
        work: the integrator steps that the run took, error checks included.
        delay, previous: the problem's delay, and the earlier inputs that the run began with.
        margins: by each limit's name, its least margin, between the samples too.
        period_margins: the same for each period, shape (N,).
        violations: by name, the limits that were broken.
        outlines: the limits as pictures draw them.
        z, algebraic_names: a DAE's algebraic states at the samples, as in `Solution`.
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
    work: int = 0
    delay: float = 0.0
    previous: Array | None = None
    margins: Mapping[str, float] = field(default_factory=dict)
    period_margins: Mapping[str, Array] = field(default_factory=dict)
    violations: Mapping[str, Violation] = field(default_factory=dict)
    outlines: Outlines | None = None
    z: Array | None = None
    algebraic_names: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the later fields."""
        vars(self).update({"margins": {}, "period_margins": {}, "violations": {}} | state)

    @property
    def least_margin(self) -> float:
        """The least of `margins`; infinite if there are none."""
        return float(np.min([*self.margins.values()], initial=math.inf))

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
        return self.h / POINTS * np.arange(POINTS * len(self.u) + 1, dtype=np.float64)

    def __repr__(self) -> str:
        broken = "".join(
            f"; {name} broken by {it.amount:.3g}, first at t = {it.first_time:.6g}, "
            f"for a time of {it.duration:.3g}"
            for name, it in self.violations.items()
        )
        kept = "; limits kept" if self.margins else ""
        head = f"{self.status} after {len(self.u)} periods, cost={self.cost:.8g}"
        return f"Simulation({head}{broken or kept})"


setattr(Simulation, "x_fine", _OnFirstUse())  # noqa: B010 (to a type checker it stays an array)


class _Record:
    """The periods of a run so far: what a Simulation is made from."""

    def __init__(self, plant: ContinuousPlant, start: Array) -> None:
        problem = plant.problem
        self.plant, self.previous = plant, start[problem.n :].reshape(problem.memory, problem.m)
        self.beyond: Visits | None = None
        self.costs = np.zeros((2, 2))
        self.steps: list[Counts] = []
        self.error = self.doubt = 0.0

    def add(self, holds: Holds) -> None:
        errors = np.nan_to_num(holds.errors, nan=math.inf, posinf=math.inf)
        self.costs += holds.costs.sum(axis=0)
        self.steps.append(holds.steps)
        self.error = max(self.error, errors.max(initial=0))
        self.doubt += errors[errors > self.plant.resolution.tolerance].sum()

    def result(
        self, x: Array, starts: Array, u: Array, status: Status, rest: Array | float
    ) -> Simulation:
        """The run through the samples x, with `rest` as the costs after the last period."""
        problem = self.plant.problem
        if self.doubt > _DOUBTFUL_ERROR and status != "diverged":
            _warn(
                f"The simulation's relative error may be {self.error:.1g} in a period, and "
                f"{self.doubt:.1g} summed over the run. Refining did not remove it within the "
                f"limit of {self.plant.most_steps:,} {self.plant.label} steps a period, or fewer "
                "where that failed again and again. A shorter h makes the steps finer.",
                depth=1,
            )
        totals = np.full((2, 2), math.inf) if status == "diverged" else self.costs + rest
        sample, intersample = (
            Cost(total, state, total - state if math.isfinite(total) else total)
            for total, state in totals.tolist()
        )
        steps = np.concatenate([np.empty(0, np.int32), *self.steps])
        inputs = np.vstack([self.previous, u])
        path = FinePath(problem, x.copy(), starts, inputs, steps)
        margins, violations = self._margins(starts, inputs, steps)
        return Simulation(
            x=x,
            u=u,
            x_fine=path() if POINTS * x.size <= _EAGER_ENTRIES else cast(Array, path),
            h=problem.h,
            status=status,
            sample_cost=sample,
            intersample_cost=intersample,
            intersample=problem.intersample,
            integration_error=float(self.error),
            state_names=problem.state_names,
            input_names=problem.input_names,
            work=self.plant.work,
            delay=problem.delay,
            previous=self.previous.copy() if problem.memory else None,
            margins={name: float(each.min()) for name, each in margins.items()},
            period_margins={name: each[: len(u)] for name, each in margins.items()},
            violations=violations,
            outlines=outlines(problem, x),
            z=problem.algebraic_states(x, inputs),
            algebraic_names=problem.kernels.algebraic.names,
        )

    def _margins(
        self, x: Array, inputs: Array, steps: Counts
    ) -> tuple[dict[str, Array], dict[str, Violation]]:
        """Over the periods run from the states x, and then along the way of any slow modes."""
        problem = self.plant.problem
        if not (problem.limits and len(x)):
            return {}, {}
        starts = problem.wrap(np.hstack([x, histories(inputs, problem.memory)[:-1]]))
        fine = np.maximum(steps, self.plant.tail_steps(1))
        visits = Visits(np.arange(len(x), dtype=float), starts, inputs[problem.memory :], fine)
        if self.beyond:
            pairs: Any = zip(visits, self.beyond, strict=True)
            visits = Visits._make(np.concatenate(pair) for pair in pairs)
        margins, violations = measure(problem, visits)
        return {it.name: margins[:, k] for k, it in enumerate(problem.limits)}, violations


def simulate(
    problem: SampledProblem,
    law: AnyLaw,
    x0: ArrayLike,
    *,
    previous: ArrayLike | None = None,
    periods: int | None = None,
    noise: ArrayLike = 0.0,
    seed: int = 0,
) -> Simulation:
    """Run `law` on the continuous plant from `x0`, for `periods` or until it settles.

    The law is called once a period, in order, with the measured state: periodic states wrapped
    about the equilibrium, plus Gaussian noise of standard deviation `noise`. If it takes them,
    it is also given the earlier inputs. What it returns is limited to the rate and input bounds.
    """
    _check_law(problem, law)
    x = as_vector(x0, problem.n, "x0")
    start = with_previous(problem, x, previous)
    length = MAX_HORIZON if periods is None else as_count(periods, "periods")
    check_limit("periods", length, MAX_HORIZON, "Simulate in parts, each from the last state.")
    spread = _noise_levels(noise, problem.n)
    random = np.random.default_rng(as_count(seed, "seed", least=0))
    plant, actuator = ContinuousPlant(problem), Actuator(problem, law)
    stepper, settling = Stepper(plant, actuator, start), Settling(plant, actuator, spread)
    record = _Record(plant, start)
    if periods is None:
        length = settling.longest
    stretches: list[Stretch] = []
    while stepper.periods < length and not stepper.escape:
        count = min(settling.next_stretch, length - stepper.periods)
        errors = spread * random.standard_normal((count, problem.n)) if spread.any() else None
        stretch = stepper.run(count, errors)
        stretches.append(stretch)
        if not len(stretch.steps):
            break
        with np.errstate(all="ignore"):
            holds = plant.holds(stretch.starts, stretch.inputs, stretch.steps, stretch.ends)
            record.add(holds)
            if stepper.escape or not np.isfinite(record.costs).all():
                break
            costs = holds.costs[:, int(problem.intersample), 0]
            settling.observe(stretch, costs)
            last = stepper.periods == length
            last |= periods is None and (settling.finished or plant.work > _MOST_WORK)
            settling.leave_slow_modes(
                stretches, costs, last_chance=last, set_length=periods is not None
            )
            if last or (periods is None and settling.finished):
                break

    status: Status = "settled" if settling.settled else "unsettled"
    rest: Array | float = 0.0
    if stepper.escape or not np.isfinite(record.costs).all():
        status = "diverged"
        _warn_of_divergence(stepper.periods * problem.h, stepper.escape or "its cost is not finite")
    elif settling.settled and not spread.any():
        rest = settling.tail(problem.wrap(stretches[-1].ends[-1]), int(record.steps[-1][-1]))
        record.beyond = settling.slow_tail.visits if settling.slow_tail else None
    elif not settling.settled and periods is None:
        rest = math.inf
        _warn(_why_unsettled(settling, record, stepper.periods))
    samples = _samples(problem, x, stretches)
    u = np.vstack([stretch.inputs for stretch in stretches])
    visited = problem.wrap(samples[: len(u)])
    for message in problem.kernels.assumption_warnings(visited, u):
        _warn(message)
    return record.result(samples, samples[:-1].copy(), u, status, rest)


def replay(problem: SampledProblem, solution: Solution) -> Simulation:
    """A solution's path between its samples, and its cost by both objectives.

    Each period starts from the solution's own node, since an unstable plant would drift away
    from any long open-loop run.
    """
    if not isinstance(solution, Solution):
        raise InputError(f"Pass a Solution from problem.solve; got {solution!r:.80}.")
    if (solution.x.shape[1], solution.u.shape[1], solution.h) != (problem.n, problem.m, problem.h):
        raise InputError("The solution belongs to another problem: its sizes or period differ.")
    previous = np.empty((0, problem.m)) if solution.previous is None else solution.previous
    if len(previous) != problem.memory:
        raise InputError(
            f"The solution belongs to another problem: it has {len(previous)} earlier inputs, and "
            f"this problem's rates and delay need {problem.memory}."
        )
    if problem.may_change_integrator:
        problem = problem.with_integrator(solution.integrator)
    plant, count = ContinuousPlant(problem, solution.steps), len(solution.u)
    earlier = histories(np.vstack([previous, solution.u]), problem.memory)
    nodes = problem.wrap(solution.x)
    starts = np.hstack([nodes, earlier])
    record = _Record(plant, starts[0])
    plant.resolution.visit(nodes)
    x, steps = solution.x.copy(), plant.count_from(solution.steps)
    for first in range(0, count, _REPLAY_BATCH):
        rows = slice(first, min(first + _REPLAY_BATCH, count))
        counts = np.full(rows.stop - first, steps, np.int32)
        holds = plant.holds(starts[rows], solution.u[rows], counts)
        x[1:][rows] = holds.ends + (solution.x[rows] - nodes[rows])
        finite = np.isfinite(holds.ends).all(axis=1) & np.isfinite(holds.costs).all(axis=(1, 2))
        if not finite.all():
            kept = int(np.argmin(finite))
            seen = (
                f"the state or its cost is not finite with {holds.steps[kept]:,} "
                f"{plant.label} steps"
            )
            record.add(Holds._make(part[:kept] for part in holds))
            count = first + kept
            _warn_of_divergence(count * problem.h, seen)
            break
        record.add(holds)
    parts = x[: count + 1], solution.x[:count].copy(), solution.u[:count].copy()
    if count < len(solution.u):
        return record.result(*parts, "diverged", math.inf)
    rest = lqr_tail(plant, starts[-1], steps) + _beyond_lqr(record, solution, starts)
    return record.result(*parts, "settled", rest)


def _beyond_lqr(record: _Record, solution: Solution, starts: Array) -> Array:
    """What slow modes add to a solution's tail over LQR's cost: in all, and to the states' part."""
    plant, problem = record.plant, record.plant.problem
    if problem.time_scales.slowest == problem.time_scales.main:
        return np.zeros(2)
    end, lqr = starts[-1] - plant.centre, plant.lqr
    spent = record.costs[int(problem.intersample), 1]
    if problem.is_plain:
        periods = problem.with_steps(solution.steps).advance(starts[:-1], solution.u)
        spent = periods.state_cost.sum()
    tail = np.array([solution.cost_to_go[-1], solution.state_cost - spent])
    return np.asarray(tail - np.array([lqr.S, lqr.S_state]) @ end @ end)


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


def _samples(problem: SampledProblem, start: Array, stretches: list[Stretch]) -> Array:
    """The states at the sampling instants, with the whole turns that wrapping took off."""
    n = problem.n
    x = np.vstack([start, *(stretch.ends[:, :n] for stretch in stretches)])
    if problem.periodic:
        wrapped = np.vstack([stretch.starts[:, :n] for stretch in stretches])
        x[1:] += np.cumsum(x[:-1] - wrapped, axis=0)
    return x


def _why_unsettled(settling: Settling, record: _Record, periods: int) -> str:
    problem = record.plant.problem
    if settling.stalled:
        reason = (
            "it was coming nearer to the equilibrium too slowly, or not at all, to settle within "
            f"the default limit of {settling.longest:,} periods"
        )
    elif settling.finished:
        reason = "its slow modes are too slow to run out"
    elif periods < settling.longest:
        reason = f"it reached the default limit of {_MOST_WORK:,} {record.plant.label} steps"
    else:
        reason = "that is the default limit on its length"
    if settling.lost:
        reason += f". An attempt to follow its slow motion in longer steps failed: {settling.lost}"
    remedy = (
        f"Pass periods= (up to {MAX_HORIZON:,}) for a run of any length, and its cost."
        if periods < MAX_HORIZON
        else "To go on, simulate again from its last state."
    )
    return (
        f"The run has not settled, so its cost is given as infinite. It ended after {periods:,} "
        f"periods (t = {periods * problem.h:.6g}), which cost "
        f"{record.costs[int(problem.intersample), 0]:.6g}: {reason}. {remedy}"
    )


def _warn_of_divergence(time: float, seen: str) -> None:
    _warn(f"The run diverged at t = {time:.6g}, with an infinite cost: {seen}.", depth=1)


def _warn(message: str, depth: int = 0) -> None:
    """Warn at the caller of Problem's method, from `depth` calls below `simulate` or `replay`."""
    warnings.warn(message, OptiholdWarning, stacklevel=4 + depth)
