"""A problem near its equilibrium: the steps that it needs there, its LQR law and its scales."""

from functools import cached_property

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import ProblemError
from optihold.runtime.problem import step_count
from optihold.runtime.problem.data import ProblemData
from optihold.runtime.problem.linear import Linearisation, LinearPeriod, check_structure, linearise
from optihold.runtime.problem.period_map import PeriodMap
from optihold.runtime.problem.regulator import Regulator, Rounding, make_regulator
from optihold.runtime.problem.riccati import LQR, solve_riccati
from optihold.runtime.problem.time_scales import TimeScales, time_scales

_EPSILON = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny) ** 0.5
# Roundings that one step may leave in an entry of the flow's Jacobian.
_ROUNDINGS_A_STEP = 8


class LocalModel:
    """Each part is made on first use. Reading any of them checks that the problem is well posed."""

    def __init__(self, problem: ProblemData, period: PeriodMap) -> None:
        self._problem, self._period = problem, period

    @cached_property
    def linearisation(self) -> Linearisation:
        """The continuous plant, sampled exactly."""
        problem, n = self._problem, self._problem.n
        jacobian = problem.h * problem.kernels.rate_jacobian(problem.x_eq, problem.u_eq)
        if not np.isfinite(jacobian).all():
            name = problem.state_names[int(np.argmin(np.isfinite(jacobian).all(axis=1)))]
            raise ProblemError(
                f"The equation of {name} has no finite derivative at the equilibrium. "
                "Smooth the term that is singular there, or choose another equilibrium."
            )
        continuous = LinearPeriod(jacobian[:, :n], jacobian[:, n:], problem.h * problem.weights)
        linear = linearise(continuous, problem.intersample)
        check_structure(linear, problem.state_names, problem.h)
        return linear

    def steps_for(self, accuracy: float) -> int:
        """The step count at which the LQR cost has this relative error."""
        return step_count.steps_for(accuracy, self._problem.steps, self._judge())

    @cached_property
    def lqr(self) -> LQR:
        """The linear optimum of the integrator's map."""
        problem, n = self._problem, self._problem.n
        step_count.check_steps(problem.steps, self._judge())
        state_weights = np.zeros_like(problem.weights)
        state_weights[:n, :n] = problem.weights[:n, :n]
        state_part = PeriodMap(problem, problem.steps, state_weights).linearised().weights
        period = self._with_exact_digits(self._period, problem.steps)
        return solve_riccati(period, state_part, self.linearisation, problem.state_names)

    @cached_property
    def time_scales(self) -> TimeScales:
        linear = self.linearisation
        balanced = linear.continuous.scaled(linear.state_scale, linear.input_scale)
        return time_scales(self.lqr.eigenvalues, np.linalg.eigvals(balanced.A).astype(complex))

    @cached_property
    def regulator(self) -> Regulator:
        problem = self._problem
        rounding = Rounding(self._rounding, problem.h * problem.cost_rounding)
        bounds = problem.lower, problem.upper
        return make_regulator(
            self.lqr, self.linearisation, self.time_scales, rounding, problem.u_eq, bounds
        )

    @property
    def rounding_size(self) -> float:
        """What the plant's rounding may add up to along the loop, in the states' scales."""
        of_a_period = np.abs(self._rounding / self.regulator.scale[: self._problem.n]).max()
        return float(_ROUNDINGS_A_STEP * self.time_scales.main * of_a_period + _TINY)

    @cached_property
    def _rounding(self) -> Array:
        """What one period may add to each state, an equilibrium's own drift included."""
        problem, x_eq = self._problem, self._problem.x_eq
        drift = np.abs(self._period.advance(x_eq[None], problem.u_eq[None]).x[0] - x_eq)
        made = np.full(problem.n, problem.h) * problem.rate_rounding
        spread = np.abs(self.lqr.A) @ (made + _EPSILON * np.abs(x_eq))
        return np.asarray(drift + np.maximum(made, spread))

    def _with_exact_digits(self, period: PeriodMap, steps: int) -> LinearPeriod:
        rounding = _ROUNDINGS_A_STEP * steps * _EPSILON
        return period.linearised().with_digits_of(self.linearisation.sampled, rounding)

    def _judge(self) -> step_count.Judge:
        problem = self._problem

        def sample(steps: int) -> LinearPeriod:
            return self._with_exact_digits(PeriodMap(problem, steps, problem.weights), steps)

        return step_count.Judge(problem.kernels, self.linearisation, problem.state_names, sample)
