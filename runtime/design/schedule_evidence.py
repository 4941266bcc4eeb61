"""Validating a scheduled law on fresh starts, at fresh values of its parameters."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from optihold.base.arrays import Array
from optihold.errors import ConvergenceError
from optihold.runtime.design.closed_loop import excess_cost
from optihold.runtime.design.network.case import Case
from optihold.runtime.design.network.loop import Loop
from optihold.runtime.design.network.sampler import (
    Optimum,
    Sampler,
    StageProgress,
    is_infeasible,
    optima_in,
    with_enough_steps,
)
from optihold.runtime.design.schedule_series import SET_UP_WORK, Variants
from optihold.runtime.design.violations import ALLOWED_VIOLATION, limit_scales
from optihold.runtime.design.work import Work
from optihold.runtime.laws.families.polynomial import Polynomial
from optihold.runtime.laws.fixing import fixed_at
from optihold.runtime.laws.law import Law
from optihold.runtime.laws.regions import Region
from optihold.runtime.laws.validation import Performance, Validation
from optihold.runtime.solvers.solver import BatchSolver, Options

# Values for each parameter, the most and the fewest of them, and starts at each. More of either
# find rarer failures, later.
_VALUES, _MOST_VALUES, _FEWEST_VALUES, _STARTS = 24, 96, 8, 12
# Costs are found this many times finer than the tolerance, or than this one. Finer runs longer.
_ACCURACY_MARGIN, _LOOSEST_TOLERANCE = 100, 1e-4
# A run may last this many times the longest optimum, or so many time constants if that is more.
_LENGTH, _TIME_CONSTANTS = 6, 40
# The relative step of central differences: truncation at a law's kinks against rounding.
_DIFFERENCE = 1e-8


@dataclass(frozen=True)
class _Point:
    """The optima at one value of the parameters."""

    values: Array
    case: Case
    optima: list[Optimum]

    @property
    def starts(self) -> Array:
        return np.array([each.start for each in self.optima])


class FreshOptima:
    """Optima from random starts at random values, against which laws are judged.

    A row of a validation's `starts` is a state, the earlier inputs and then the values.

    Attributes:
        warnings: those that the optima earned, and one if the allowance cut the values short.
    """

    def __init__(
        self,
        variants: Variants,
        region: Region,
        solver: BatchSolver,
        options: Options,
        progress: StageProgress,
        random: np.random.Generator,
        allowance: float,
    ) -> None:
        work, count = Work(allowance), min(_VALUES * len(variants.names), _MOST_VALUES)
        sampler = Sampler(solver, options, lambda *_: None, work)
        self._points: list[_Point] = []
        self._unsolved: list[Array] = []
        self.warnings: list[str] = []
        reason = ""
        for done, values in enumerate(variants.ranges.sample(count, int(random.integers(2**63)))):
            progress("Validating", done, count)
            if work.left < 0 and done >= _FEWEST_VALUES:
                self.warnings.append(
                    f"The budget limited the validation to {done} values of the parameters. "
                    "Raise effort for more."
                )
                break
            case = Case(variants.problem(values, None))
            x = region.sample(_STARTS, int(random.integers(2**63)))
            starts = np.hstack([x, np.tile(case.centre[region.n :], (len(x), 1))])
            share = allowance / _FEWEST_VALUES
            results = sampler.each("Validating", case, starts, sampler.thorough, share)
            work.done += SET_UP_WORK
            for start, result in zip(starts, results, strict=False):
                if not isinstance(result, Optimum):
                    reason = result.reason
                    self._unsolved += [] if is_infeasible(result) else [np.append(start, values)]
            if optima := optima_in(results):
                self._points.append(_Point(values, with_enough_steps(case, optima), optima))
        progress("Validating", count, count)
        if not self._points:
            raise ConvergenceError(
                f"No fresh start could be solved, so the law cannot be validated. {reason}"
            )
        told = (text for point in self._points for it in point.optima for text in it.warnings)
        self.warnings += {re.sub(r"\d+", "", text): text for text in told}.values()
        self._loops = [Loop(point.case, self._scales(point)) for point in self._points]

    def judge(self, law: Law, tolerance: float) -> tuple[Validation, int]:
        """With the number of loops that broke a hard limit, which count as not converging."""
        accuracy = min(tolerance, _LOOSEST_TOLERANCE) / _ACCURACY_MARGIN
        costs, broken = self._run(law, accuracy)
        linear = replace(law, correction=Polynomial.zero(law.argument_size, law.m))
        lqr_costs, _ = self._run(linear, accuracy)
        rows = np.array(
            [[*it.start, *point.values] for point in self._points for it in point.optima]
        )
        optimum = np.array([it.cost for point in self._points for it in point.optima])
        optimum = np.minimum.reduce([optimum, costs, lqr_costs])
        x, earlier, values = np.hsplit(rows, [law.n, law.start_size])
        estimate = np.asarray(law.value(x, earlier, values))
        modes = (_eigenvalues(point.case, fixed_at(law, point.values)) for point in self._points)
        return Validation(
            tolerance=tolerance,
            starts=rows,
            optimal_cost=optimum,
            law=Performance(excess_cost(costs, optimum)),
            lqr=Performance(excess_cost(lqr_costs, optimum)),
            unsolved=np.reshape(self._unsolved, (-1, law.argument_size)),
            eigenvalues=max(modes, key=lambda each: abs(each).max()),
            value_error=float(abs(excess_cost(estimate, optimum)).mean()),
        ), broken

    def _scales(self, point: _Point) -> Array:
        inputs = np.array([each.first_input for each in point.optima])
        return limit_scales(point.case.problem, point.starts, inputs)

    def _run(self, law: Law, accuracy: float) -> tuple[Array, int]:
        costs, broken = [], 0
        dearest = max(it.cost for point in self._points for it in point.optima)
        longest = max(it.horizon for point in self._points for it in point.optima)
        for point, loop in zip(self._points, self._loops, strict=True):
            settling = _TIME_CONSTANTS * point.case.problem.time_scales.main
            with np.errstate(all="ignore"):
                runs = loop.run(
                    _BeyondLqr(point.case, fixed_at(law, point.values)),
                    point.starts,
                    dearest,
                    accuracy=accuracy,
                    most_periods=int(max(_LENGTH * longest, settling)),
                )
            is_kept = runs.violation <= ALLOWED_VIOLATION
            costs.append(np.where(runs.settled & is_kept, runs.cost, np.inf))
            broken += int(np.sum(~is_kept))
        return np.concatenate(costs), broken


class _BeyondLqr:
    """A law less a case's exact LQR law, so that the errors of the series are run too."""

    def __init__(self, case: Case, law: Law) -> None:
        self._law, problem = law, case.problem
        self._shift = case.centre - np.concatenate([law.x_eq, *[law.u_eq] * law.memory])
        self._offset = law.u_eq - problem.u_eq - law.K @ self._shift
        self._gain = (problem.start_lqr.K - law.K).T

    def __call__(self, z: Array) -> tuple[Array, None]:
        return self._offset + z @ self._gain + self._law.correction(z + self._shift), None


def _eigenvalues(case: Case, law: Law) -> NDArray[np.complex128]:
    """Those of the loop at its equilibrium, by central differences of the correction."""
    problem, lqr = case.problem, case.problem.start_lqr
    scale = np.concatenate([problem.state_scale, *[problem.input_scale] * problem.memory])
    step = _DIFFERENCE * np.minimum(1 / abs(law.correction.frame.transform).max(axis=0), scale)
    slope = (law.correction(np.diag(step)) - law.correction(-np.diag(step))).T / (2 * step)
    loop = (lqr.A + lqr.B @ (slope - law.K)) * scale / scale[:, None]
    return np.linalg.eigvals(loop).astype(np.complex128)
