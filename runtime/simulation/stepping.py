"""The part of a closed loop that cannot be batched: the law, then the plant, period by period.

The law sees each state once, so a period has to be checked before the next begins. That takes two
direct calls of the kernels. They work on memoryviews, where NumPy's overhead would be several
times their cost.
"""

import math
from collections.abc import Iterable
from itertools import repeat
from operator import mul, sub
from typing import Any, NamedTuple

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import NumericalError
from optihold.runtime.kernels.native import Period
from optihold.runtime.simulation.actuator import Actuator, DelayLine, as_input, histories
from optihold.runtime.simulation.continuous import POINTS, ContinuousPlant, Counts

# The steps are halved once that would leave this share of the allowed error; more would dither.
_AMPLE = 1 / 2
# An error within this many tolerances that doubling the steps does not halve is rounding.
_ROUNDING_RANGE = 100
# At a jump no count meets the tolerance. Such periods draw on a reserve of steps, each up to a
# share of what is left, so a few are resolved in full and endless chatter gets only the refill.
_RESERVE, _RESERVE_SHARE = 2**22, 1 / 32
_REFILL_A_TIME_CONSTANT, _LEAST_REFILL, _MOST_REFILL = 2**17, 64, 4096
# An error this many times what the known jumps explain is something new, and is refined in full.
_JUMP_MARGIN = 8
# Growth that counts as divergence. It leaves room for a start at rounding level.
_ESCAPE_GROWTH = 1e30
# After this much growth, so does this error at the finest step.
_UNRESOLVED_GROWTH, _UNRESOLVED_ERROR = 1e3, 0.1
# Up to this count a kernel keeps its workspace between calls. Beyond, making one is no burden.
_KEPT_WORKSPACE_STEPS = 64


class Stretch(NamedTuple):
    """Consecutive periods from wrapped `starts` to `ends`, which are not wrapped yet.

    Both hold the state and then the earlier inputs. `inputs` are those computed at the starts.
    """

    starts: Array
    inputs: Array
    ends: Array
    steps: Counts


class Stepper:
    """Runs a law on the plant, carrying the state and the step count from period to period.

    Attributes:
        x: the wrapped state.
        periods: how many are done.
        escape: once the run has diverged, what was seen.
    """

    def __init__(self, plant: ContinuousPlant, actuator: Actuator, start: Array):
        self._plant, problem = plant, plant.problem
        self._line = DelayLine(problem, actuator, start) if problem.memory else None
        self._actuator = actuator
        self.periods = 0
        self.escape = ""
        self._row = np.empty(2 * problem.n + problem.m)
        self.x, self._u, self._end = np.split(self._row, [problem.n, problem.n + problem.m])
        self.x[:] = problem.wrap(start[: problem.n])
        self._rough = np.empty(problem.n)
        self._kernels: dict[int, Any] = {}
        self._steps = plant.count_from(max(POINTS, problem.steps))
        self._ample = _AMPLE / 2**problem.kernels.integrator.order
        self._weights: list[float] = []
        self._units: list[float] = (1 / problem.state_scale).tolist()
        self._first_size = self._jump = 0.0
        self._reserve, self._reserve_period = float(_RESERVE), 0
        refill = _REFILL_A_TIME_CONSTANT / plant.resolution.time_constant
        self._refill = min(max(refill, _LEAST_REFILL), _MOST_REFILL)
        plant.resolution.visit(self.x[None])

    def switch(self, plant: ContinuousPlant) -> None:
        """Go on with other parameters, and about their equilibrium."""
        if self._first_size:  # A target that moves away is no growth.
            moved = plant.resolution.deviations(self._plant.problem.x_eq)
            self._first_size = max(self._first_size, moved.max())
        self._plant, self._kernels = plant, {}
        self.x[:] = plant.problem.wrap(self.x)
        plant.resolution.visit(self.x[None])

    def run(self, count: int, noise: Array | None) -> Stretch:
        """The next `count` periods, with a row of `noise` each; fewer if the run diverges."""
        problem = self._plant.problem
        log, steps = bytearray(), list[int]()
        with np.errstate(over="ignore"):
            self._loop(repeat(None, count) if noise is None else noise, log, steps)
        rows = np.frombuffer(log).reshape(-1, len(self._row))
        starts, inputs, ends = np.split(rows, [problem.n, problem.n + problem.m], axis=1)
        counts = np.array(steps, np.int32)
        self.periods += len(steps)
        self._plant.work += int(counts.sum()) * 3 // 2
        if steps:
            resolution = self._plant.resolution
            if not self._first_size:
                sizes = resolution.deviations(ends).max(axis=1)
                self._first_size = max(resolution.peak.max(), sizes[np.argmax(sizes > 0)])
            resolution.visit(ends)
            if self._has_grown(resolution.peak, _ESCAPE_GROWTH) and not self.escape:
                self.escape = f"the state's deviation has grown over {_ESCAPE_GROWTH:g}-fold"
        if self._line:
            computed = self._line.take(len(steps))
            earlier, inputs = histories(computed, problem.memory), computed[problem.memory :]
            starts, ends = np.hstack([starts, earlier[:-1]]), np.hstack([ends, earlier[1:]])
        return Stretch(starts.copy(), inputs.copy(), ends.copy(), counts)

    def _loop(self, noise: Iterable[Array | None], log: bytearray, counts: list[int]) -> None:
        problem, state, held = self._plant.problem, self.x, self._u
        law = self._line or self._actuator.of_state
        x, u, end, rough, row = (a.data for a in (state, held, self._end, self._rough, self._row))
        to_end, to_rough = self._outputs(end), self._outputs(rough)
        shape, double = held.shape, held.dtype
        half = np.where(problem.angle_periods > 0, problem.angle_periods / 2, np.inf)
        angles = _ranges(problem.x_eq - half, problem.x_eq + half)
        bounds = [] if self._line else _ranges(problem.lower, problem.upper)
        self._weigh(state, self._steps)
        steps, fine_pass, rough_pass, weights, ample = self._settings()
        for disturbance in noise:
            measured = state.copy() if disturbance is None else state + disturbance
            if disturbance is not None:
                for i, low, high in angles:
                    if not low <= measured[i] <= high:
                        measured = problem.wrap(measured)
            try:
                wanted = law(measured)
            except (NumericalError, OverflowError):
                self.escape = "the law overflowed"
                return
            if type(wanted) is np.ndarray and wanted.shape == shape and wanted.dtype is double:
                held[...] = wanted
            else:
                held[...] = as_input(wanted, len(held), self.periods + len(counts))
            for j, low, high in bounds:
                if u[j] < low:
                    held[j] = low
                elif u[j] > high:
                    held[j] = high
            finite = fine_pass(1, x, u, None, to_end)
            rough_pass(1, x, u, None, to_rough)
            excess = math.hypot(*map(mul, map(sub, end, rough), weights))
            if finite and ample <= excess <= 1:
                counts.append(steps)
            else:
                used = self._adapt(excess if finite else math.nan, self.periods + len(counts))
                if self.escape:
                    return
                counts.append(used)
                steps, fine_pass, rough_pass, weights, ample = self._settings()
            log += row
            x[:] = end
            for i, low, high in angles:
                if not low <= x[i] <= high:
                    state[:] = problem.wrap(state)

    def _settings(self) -> tuple[int, Any, Any, list[float], float]:
        steps = self._steps
        ample = self._ample if steps > self._plant.least_steps else 0.0
        return steps, self._kernel(steps), self._kernel(steps // 2), self._weights, ample

    def _adapt(self, excess: float, period: int) -> int:
        """Finish a period whose error is `excess` times that allowed, and return its step count."""
        plant, steps = self._plant, self._steps
        if excess <= 1:
            self._steps //= 2
            return steps
        if not all(map(math.isfinite, self._u.data)):
            self.escape = "the law's input is not finite"
            return steps
        self._reserve = min(
            _RESERVE, self._reserve + self._refill * (period - self._reserve_period)
        )
        self._reserve_period, before = period, math.inf
        affordable = _RESERVE_SHARE * self._reserve
        while True:
            change = math.hypot(*map(mul, map(sub, self._end.data, self._rough.data), self._units))
            at_jump = 2 * steps > affordable and change * steps < _JUMP_MARGIN * self._jump
            if not at_jump:
                excess = self._excess(steps)
                if excess <= 1:
                    self._steps = steps
                    return steps
                if plant.problem.kernels.module.SMOOTH and before / 2 < excess < _ROUNDING_RANGE:
                    return steps
                if steps == plant.most_steps:
                    self._check_escape()
                    if not before / _JUMP_MARGIN < excess < math.inf:  # Still converging fast.
                        self._steps = steps // 2
                        return steps
                    self._jump, at_jump = max(self._jump, change * steps), True
            if at_jump:
                self._reserve = max(self._reserve - 2 * steps, 0)
                self._steps = max(plant.least_steps, steps // 2 if steps > affordable else steps)
                return steps
            self._rough[:], before, steps = self._end, excess, 2 * steps
            self._kernel(steps)(1, self.x, self._u, None, self._outputs(self._end))
            plant.work += steps // 2

    def _excess(self, steps: int) -> float:
        """The error over that allowed, by the size that the state has now; NaN if not finite."""
        if not all(map(math.isfinite, (*self._end.data, *self._rough.data))):
            return math.nan
        # An unstable pass ends far away, and must not widen the tolerance of later periods.
        nearer = np.minimum(*map(self._plant.resolution.deviations, (self._end, self._rough)))
        problem = self._plant.problem
        self._weigh(problem.x_eq + nearer * problem.state_scale, steps)
        return math.hypot(*map(mul, map(sub, self._end.data, self._rough.data), self._weights))

    def _weigh(self, x: Array, steps: int) -> None:
        """Set the weights to one over the error allowed in each state near x."""
        resolution = self._plant.resolution
        allowed = resolution.tolerance * resolution.sizes(x) + resolution.rounding(x, steps)
        self._weights = (1 / allowed).tolist()

    def _check_escape(self) -> None:
        """Judge a period that the finest step has not resolved."""
        resolution, most = self._plant.resolution, self._plant.most_steps
        finest = (
            f"even with the limit of {most:,} {self._plant.label} steps "
            "a period (a shorter h makes them finer)"
        )
        if not np.isfinite(self._end).all():
            problem = self._plant.problem
            self.escape = f"the state does not stay finite, {finest}"
            if problem.discrete:
                self.escape = "the next state is not finite"
            if problem.kernels.algebraic.names:
                setup = problem.with_steps(most).period_map.setup
                if lost := setup.lost_equations(self.x, self._u):
                    self.escape = problem.kernels.algebraic.end_of_branch(lost)
            return
        with np.errstate(invalid="ignore"):
            error = resolution.errors(self._end, self._rough, most)
        grown = self._has_grown(resolution.deviations(self._end), _UNRESOLVED_GROWTH)
        if grown and not error <= _UNRESOLVED_ERROR:
            self.escape = f"the state grows too fast to follow, {finest}"

    def _has_grown(self, deviations: Array, factor: float) -> bool:
        """Whether they are `factor` times those of the first period that left the equilibrium."""
        return bool(0 < factor * float(self._first_size) < deviations.max())

    def _kernel(self, steps: int) -> Any:
        if steps not in self._kernels:
            h, lag = self._plant.problem.h, self._plant.problem.lag
            rest = self._kernels[steps] = self._segment(h - lag, steps)
            if self._line and lag:
                first, before = self._segment(lag, steps), self._line.before.data
                switched = np.empty_like(self._rough).data
                to_switched = self._outputs(switched)

                def both(count: int, x: Any, u: Any, p: None, outputs: list[object]) -> Any:
                    first(count, x, before, p, to_switched)
                    return rest(count, switched, u, p, outputs)

                self._kernels[steps] = both
        return self._kernels[steps]

    def _segment(self, time: float, steps: int) -> Any:
        problem = self._plant.problem
        period = Period(problem.kernels.module, time, steps, problem.constants)
        if steps <= _KEPT_WORKSPACE_STEPS:  # A call for derivatives leaves it in place.
            period.evaluate(problem.x_eq[None], problem.u_eq[None], None, ("DU",))
        return period.setup.evaluate

    def _outputs(self, end: object) -> list[object]:
        names = self._plant.problem.period_map.setup.shapes
        return [end if name == "NEXT" else None for name in names]


def _ranges(lower: Array, upper: Array) -> list[tuple[int, float, float]]:
    """(index, low, high) of each entry that has a finite side."""
    limited = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
    return [(i, float(lower[i]), float(upper[i])) for i in limited]
