"""A problem near its equilibrium: the steps that it needs there, its LQR law and its scales."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from optihold.base.arrays import Array
from optihold.errors import ProblemError
from optihold.runtime.kernels.weights import is_positive
from optihold.runtime.problem import invariant_set, step_count
from optihold.runtime.problem.data import ProblemData
from optihold.runtime.problem.linear import Linearisation, LinearPeriod, check_structure, linearise
from optihold.runtime.problem.period_map import PeriodMap
from optihold.runtime.problem.regulator import Regulator, Rounding, make_regulator
from optihold.runtime.problem.riccati import LQR, solve_riccati
from optihold.runtime.problem.stages import Stages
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
        jacobian = problem.kernels.rate_jacobian(problem.x_eq, problem.u_eq)
        if not np.isfinite(jacobian).all():
            name = problem.state_names[int(np.argmin(np.isfinite(jacobian).all(axis=1)))]
            raise ProblemError(
                f"The equation of {name} has no finite derivative at the equilibrium. "
                "Smooth the term that is singular there, or choose another equilibrium."
            )
        (A, B), weights = np.hsplit(jacobian, [n]), problem.h * self._weights
        if problem.discrete:
            changes = LinearPeriod(A - np.eye(n), B, weights)
            linear = linearise(changes, False, LinearPeriod(A, B, weights))
        else:
            continuous = LinearPeriod(problem.h * A, problem.h * B, weights)
            linear = linearise(continuous, problem.intersample)
        check_structure(linear, problem.state_names, problem.h, problem.discrete)
        return linear

    def steps_for(self, accuracy: float) -> int:
        """The step count at which the LQR cost has this relative error."""
        return step_count.steps_for(accuracy, self._problem.steps, self._judge())

    @cached_property
    def lqr(self) -> LQR:
        """The linear optimum of the integrator's map, in a stage's states."""
        problem, n = self._problem, self._problem.n
        if not problem.discrete:
            step_count.check_steps(problem.steps, self._judge())
        state_weights = np.zeros_like(problem.weights)
        state_weights[:n, :n] = problem.weights[:n, :n]
        if problem.remembers_input:
            of_states = Stages(problem.without_limits_or_rates(), problem.steps, state_weights)
            names = [*problem.state_names, *(f"the last {name}" for name in problem.input_names)]
            linear = self._stage_linearisation
            return solve_riccati(linear.sampled, of_states.linearised().weights, linear, names)
        state_part = PeriodMap(problem, problem.steps, state_weights).linearised().weights
        period = self._with_exact_digits(self._period, problem.steps)
        return solve_riccati(period, state_part, self.linearisation, problem.state_names)

    @cached_property
    def time_scales(self) -> TimeScales:
        linear = self.linearisation
        balanced = linear.continuous.scaled(linear.state_scale, linear.input_scale)
        modes = np.linalg.eigvals(balanced.A).astype(complex)
        if not self._problem.discrete:
            return time_scales(self.lqr.eigenvalues, modes)
        modes = np.log(np.where(modes == -1, _TINY, 1 + modes))
        return time_scales(self.lqr.eigenvalues, modes)._replace(longest_hold=1.0)

    @cached_property
    def regulator(self) -> Regulator:
        problem = self._problem
        rounding = Rounding(self._rounding, problem.h * problem.cost_rounding)
        bounds, linear = (problem.lower, problem.upper), self._stage_linearisation
        return make_regulator(
            self.lqr, linear, self.time_scales, rounding, bounds, self._safe_level
        )

    @property
    def rounding_size(self) -> float:
        """What the plant's rounding may add up to along the loop, in the states' scales."""
        of_a_period = np.abs(self._rounding / self.regulator.scale[: -self._problem.m]).max()
        return float(_ROUNDINGS_A_STEP * self.time_scales.main * of_a_period + _TINY)

    @cached_property
    def _rounding(self) -> Array:
        """What one period may add to each state, an equilibrium's own drift included."""
        problem, x_eq = self._problem, self._problem.x_eq
        drift = np.abs(self._period.advance(x_eq[None], problem.u_eq[None]).x[0] - x_eq)
        made = np.full(problem.n, 1.0 if problem.discrete else problem.h) * problem.rate_rounding
        if problem.kernels.integrator.implicit:  # A stiff state forgets its rate's rounding.
            made /= np.maximum(1, -np.diag(self.linearisation.continuous.A))
        spread = np.abs(self.lqr.A[: problem.n, : problem.n]) @ (made + _EPSILON * np.abs(x_eq))
        return np.pad(drift + np.maximum(made, spread), (0, problem.stage_states - problem.n))

    @cached_property
    def _weights(self) -> Array:
        """The running cost's, with the rates' standing in for an R that leaves an input free."""
        problem, n = self._problem, self._problem.n
        if problem.rate_weight is None or is_positive(problem.weights[n:, n:], definite=True):
            return problem.weights
        return problem.weights + np.pad(problem.rate_weight, (n, 0))

    @cached_property
    def _stages(self) -> Stages:
        return Stages(self._problem, self._problem.steps)

    @cached_property
    def _stage_linearisation(self) -> Linearisation:
        """With a remembered input as further states, sized as that input is."""
        problem, linear = self._problem, self.linearisation
        if not problem.remembers_input:
            return linear
        stage, more = self._stages.linearised(), (0, problem.m)
        exact = LinearPeriod(
            np.pad(linear.sampled.A, more),
            stage.B,
            stage.weights,
            np.pad(linear.sampled.change, more),
        )
        exact.change[problem.n :, problem.n :] = -np.eye(problem.m)
        return replace(
            linear,
            sampled=stage.with_digits_of(exact, _ROUNDINGS_A_STEP * (problem.steps + 1) * _EPSILON),
            state_scale=np.concatenate([linear.state_scale, linear.input_scale]),
            observed=np.pad(linear.observed, more, constant_values=1),
        )

    def _safe_level(self, axes: Array) -> float:
        problem = self._problem
        if problem.limits:
            return invariant_set.safe_level(self._stages, problem.stage_centre, axes, self.lqr.K)
        margins = np.minimum(problem.u_eq - problem.lower, problem.upper - problem.u_eq)
        return invariant_set.linear_level(axes, self.lqr.K, margins)

    def _with_exact_digits(self, period: PeriodMap, steps: int) -> LinearPeriod:
        rounding = _ROUNDINGS_A_STEP * steps * _EPSILON
        return period.linearised().with_digits_of(self.linearisation.sampled, rounding)

    def _judge(self) -> step_count.Judge:
        problem = self._problem

        def sample(steps: int) -> LinearPeriod:
            return self._with_exact_digits(PeriodMap(problem, steps, self._weights), steps)

        return step_count.Judge(problem.kernels, self.linearisation, problem.state_names, sample)
