"""A control problem reduced to numbers and compiled kernels."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optihold import limits
from optihold.base.arrays import Array, as_count
from optihold.errors import ProblemError
from optihold.runtime.kernels.kernels import Kernels, as_simpson_steps
from optihold.runtime.kernels.native import CostKind, Output, Period, most_steps
from optihold.runtime.problem import step_count
from optihold.runtime.problem.linear import Linearisation, LinearPeriod, check_structure, linearise
from optihold.runtime.problem.regulator import Regulator, Rounding, make_regulator
from optihold.runtime.problem.riccati import LQR, solve_riccati
from optihold.runtime.problem.time_scales import TimeScales, time_scales

_OUTCOME = (Output.NEXT, Output.COST)
_EXPANSION = tuple(kind for kind in Output if kind not in (Output.GRID, Output.TENSOR))
_EPSILON = float(np.finfo(float).eps)
_TINY = float(np.finfo(float).tiny) ** 0.5
# Roundings that one step may leave in an entry of the flow's Jacobian.
_ROUNDINGS_A_STEP = 8
# An Euler step this many times h long keeps the digits of a slow mode beside the identity.
_LONG_STEP = 2.0**16
# A node's derivatives, policies and copies take at most this many bytes for each entry of a square.
_BYTES_AN_ENTRY = 32
# An idle solver that holds more memory is let go; a smaller one spares the next solve its pages.
_MOST_IDLE_BYTES = 2**28
# The accuracy of a coarse level's step count: it only has to rank optima, and to give a guess.
_COARSE_ACCURACY = 1e-3


class Kink(NamedTuple):
    """A term that is not smooth. `kind` is "jump", "kink" or "switch"."""

    place: str
    term: str
    kind: str
    in_input: bool


class Outcome(NamedTuple):
    """Where periods end, what they cost, and the states' part of that."""

    x: Array
    cost: Array
    state_cost: Array


class Expansion(NamedTuple):
    """Periods to second order in (x, u). `gradient` is the cost's, `hessian` the Hamiltonian's."""

    x: Array
    cost: Array
    jacobian: Array
    gradient: Array
    hessian: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SampledProblem:
    """Minimise the sum of the periods' costs, from checked numbers.

    Attributes:
        weights: W of the running cost zᵀWz in deviations. With a `generated_cost`, which the
            kernels hold, it is that cost's quadratic part.
        periods: the period of each state that is an angle, else 0.
        adaptive: whether solvers may raise `steps` for a start that needs it.
        describe: gives the plant and the cost as JSON-able data.
        rate_rounding, cost_rounding: the absolute errors of dx/dt and of a generated cost, near
            the equilibrium.
        find_kinks: gives the fields of each `Kink`.
    """

    kernels: Kernels
    h: float
    steps: int
    intersample: bool
    x_eq: Array
    u_eq: Array
    weights: Array
    generated_cost: bool
    lower: Array
    upper: Array
    periods: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    describe: Callable[[], dict[str, Any]]
    adaptive: bool = False
    rate_rounding: Array | float = 0.0
    cost_rounding: float = 0.0
    find_kinks: Callable[[], Iterable[tuple[str, str, str, bool]]] = tuple

    @property
    def n(self) -> int:
        return len(self.x_eq)

    @property
    def m(self) -> int:
        return len(self.u_eq)

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    @cached_property
    def periodic(self) -> bool:
        return bool(self.periods.any())

    @cached_property
    def description(self) -> dict[str, Any]:
        """JSON-able data that determine the problem exactly."""
        n, W, described = self.n, self.weights, self.describe()
        sides = [
            [v if np.isfinite(v) else None for v in s.tolist()] for s in (self.lower, self.upper)
        ]
        problem = {
            "h": self.h,
            "steps": self.steps,
            "automatic_steps": self.adaptive,
            "intersample": self.intersample,
            "Q": W[:n, :n].tolist(),
            "R": W[n:, n:].tolist(),
            "N": W[:n, n:].tolist(),
            "running_cost": described["running_cost"],
            "input_bounds": sides if self.bounded else None,
        }
        return {"plant": described["plant"], "problem": problem, "recipe": described["recipe"]}

    def with_steps(self, steps: int) -> SampledProblem:
        """The same problem with a fixed RK4 count."""
        steps = as_simpson_steps(steps) if self.intersample else as_count(steps, "steps")
        if steps == self.steps and not self.adaptive:
            return self
        return dataclasses.replace(self, steps=steps, adaptive=False)

    def with_automatic_steps(self, accuracy: float = step_count.AUTOMATIC) -> SampledProblem:
        """The same problem with the count that its equilibrium needs, free to rise."""
        steps = step_count.steps_for(accuracy, self.steps, *self._step_trial())
        return dataclasses.replace(self, steps=steps, adaptive=True)

    def with_objective(self, intersample: bool) -> SampledProblem:
        """The same plant and weights under the other objective."""
        if intersample == self.intersample:
            return self
        steps = as_simpson_steps(self.steps) if intersample else self.steps
        return dataclasses.replace(self, steps=steps, intersample=intersample)

    @cached_property
    def lqr(self) -> LQR:
        """The linear optimum of the RK4 map. Reading it checks that the problem is well posed."""
        step_count.check_steps(self.steps, *self._step_trial())
        period, n = self._linear_period(self._period, self.steps), self.n
        state_weights = np.zeros_like(self.weights)
        state_weights[:n, :n] = self.weights[:n, :n]
        of_states = self._make_period(self.steps, CostKind.QUADRATIC, state_weights)
        state_part = self._linear_period(of_states, self.steps).weights
        return solve_riccati(period, state_part, self._linearisation, self.state_names)

    @cached_property
    def kinks(self) -> list[Kink]:
        return [Kink(*fields) for fields in self.find_kinks()]

    @cached_property
    def time_scales(self) -> TimeScales:
        linear = self._linearisation
        balanced = linear.continuous.scaled(linear.state_scale, linear.input_scale)
        return time_scales(self.lqr.eigenvalues, np.linalg.eigvals(balanced.A).astype(complex))

    @property
    def horizon_limit(self) -> int:
        """The most periods whose derivatives and policies fit the limits."""
        of_a_node = _BYTES_AN_ENTRY * (self.n + self.m + 3) ** 2
        return min(limits.MAX_HORIZON, limits.MAX_HORIZON_BYTES // of_a_node)

    @cached_property
    def coarse_levels(self) -> list[tuple[int, SampledProblem]]:
        """Under fast sampling: the problem with inputs held for many periods, and how many."""
        levels = []
        for hold in self.time_scales.coarse_holds:
            # The integral matches a sum over short periods far better than one sample does.
            held = dataclasses.replace(self, h=hold * self.h, steps=2, intersample=True)
            with suppress(ProblemError):
                held = held.with_automatic_steps(_COARSE_ACCURACY)
                held.lqr  # noqa: B018  Reading it checks that this period hides no mode.
                levels.append((hold, held))
        return levels

    @property
    def state_scale(self) -> Array:
        """For each state, a deviation that costs about 1."""
        return self._regulator.scale[: self.n]

    @property
    def input_scale(self) -> Array:
        """For each input, a departure from the optimum for one period that costs about 1."""
        return self._regulator.scale[self.n :]

    @property
    def rounding_size(self) -> float:
        """What the plant's rounding may add up to along the loop, in units of `state_scale`."""
        of_a_period = np.abs(self._regulator.fields["rounding"] / self.state_scale).max()
        return float(_ROUNDINGS_A_STEP * self.time_scales.main * of_a_period + _TINY)

    @property
    def native(self) -> Any:
        """The compiled module's Setup object."""
        return self._period.setup

    def wrap(self, x: Array) -> Array:
        """States with each angle moved to within half a period of the equilibrium."""
        if not self.periodic:
            return x
        turns = np.round((x - self.x_eq) / np.where(self.periods > 0, self.periods, np.inf))
        return x - turns * self.periods

    def advance(self, x: ArrayLike, u: ArrayLike) -> Outcome:
        """One period from each row. Nothing is checked, and NaN passes through."""
        (end, costs), _ = self._period.evaluate(_rows(x), _rows(u), None, _OUTCOME)
        return Outcome(end, costs[:, 0], costs[:, 1])

    def between(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The states on the RK4 grid from each row: shape (k, steps+1, n)."""
        return self._period.evaluate(_rows(x), _rows(u), None, (Output.GRID,))[0][0]

    def expand(self, x: ArrayLike, u: ArrayLike, p: ArrayLike) -> Expansion:
        """One period from each row to second order, with p the costate at its end."""
        found, _ = self._period.evaluate(_rows(x), _rows(u), _rows(p), _EXPANSION)
        end, costs, dx, du, gradient, gauss_newton, curvature = found
        jacobian = np.concatenate([dx, du], axis=2)
        return Expansion(end, costs[:, 0], jacobian, gradient, gauss_newton + curvature)

    def tail_error(self, x_end: ArrayLike) -> float:
        """An estimate of the error in xᵀSx as the cost to go from a state."""
        with self.compiled_solver() as solver:
            return float(solver.tail_error(_rows(x_end)))

    def integration_error(self, x: Array, u: Array, p: Array) -> float:
        """An estimate of what RK4 adds to the cost of a trajectory."""
        with self.compiled_solver() as solver:
            return float(solver.integration_error(np.hstack([x, [*u, self.u_eq]]), _rows(p)))

    @contextmanager
    def compiled_solver(self) -> Iterator[Any]:
        """Lend one of the module's Solver objects, whose memory serves solve after solve."""
        try:
            solver = self._idle_solvers.pop()
        except IndexError:
            solver = self.kernels.module.Solver(self.native, self._regulator.fields)
        yield solver
        if solver.bytes_held() <= _MOST_IDLE_BYTES:
            self._idle_solvers.append(solver)

    @cached_property
    def _idle_solvers(self) -> list[Any]:
        return []

    @cached_property
    def _period(self) -> Period:
        kind = CostKind.GENERATED if self.generated_cost else CostKind.QUADRATIC
        return self._make_period(self.steps, kind, self.weights)

    def _make_period(self, steps: int, kind: CostKind, weights: Array) -> Period:
        return Period(
            self.kernels.module,
            self.h,
            steps,
            self.kernels.parameter_values(),
            kind,
            intersample=self.intersample,
            centre=np.concatenate([self.x_eq, self.u_eq]),
            weights=weights,
        )

    def _linear_period(self, period: Period, steps: int) -> LinearPeriod:
        wanted = (Output.DX, Output.DU, Output.GAUSS_NEWTON)
        A, B, hessian = period.evaluate(self.x_eq[None], self.u_eq[None], None, wanted)[0]
        rounding = _ROUNDINGS_A_STEP * steps * _EPSILON
        exact = self._linearisation.sampled
        return LinearPeriod(A[0], B[0], hessian[0] / 2).with_digits_of(exact, rounding)

    @cached_property
    def _linearisation(self) -> Linearisation:
        n = self.n
        euler = np.empty((n, n + self.m))
        for length in (_LONG_STEP, 1.0):  # The long one can carry rounding out of the domain.
            step = Period(self.kernels.module, length * self.h, 1, self.kernels.parameter_values())
            step.setup.euler_jacobian(self.x_eq, self.u_eq, euler)
            if np.isfinite(euler).all():
                break
        else:
            name = self.state_names[int(np.argmin(np.isfinite(euler).all(axis=1)))]
            raise ProblemError(
                f"The equation of {name} has no finite derivative at the equilibrium. "
                "Smooth the term that is singular there, or choose another equilibrium."
            )
        A = (euler[:, :n] - np.eye(n)) / length
        continuous = LinearPeriod(A, euler[:, n:] / length, self.h * self.weights)
        linear = linearise(continuous, self.intersample)
        check_structure(linear, self.state_names, self.h)
        return linear

    def _step_trial(self) -> tuple[int, step_count.Judge]:
        def sample(steps: int) -> LinearPeriod:
            period = self._make_period(steps, CostKind.QUADRATIC, self.weights)
            return self._linear_period(period, steps)

        judge = step_count.Judge(self._linearisation, self.state_names, sample)
        return most_steps(self.kernels.module), judge

    @cached_property
    def _regulator(self) -> Regulator:
        lqr, bounds = self.lqr, (self.lower, self.upper)
        drift = np.abs(self.advance(self.x_eq[None], self.u_eq[None]).x[0] - self.x_eq)
        made = np.full(self.n, self.h) * self.rate_rounding
        spread = np.abs(lqr.A) @ (made + _EPSILON * np.abs(self.x_eq))
        rounding = Rounding(drift + np.maximum(made, spread), self.h * self.cost_rounding)
        return make_regulator(
            lqr, self._linearisation, self.time_scales, rounding, self.u_eq, bounds
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Dask hands over arrays that lie unaligned in its message buffers.
        for name, value in state.items():
            self.__dict__[name] = value.copy() if isinstance(value, np.ndarray) else value


def _rows(array: ArrayLike) -> Array:
    return np.require(array, np.float64, ("C", "A"))
