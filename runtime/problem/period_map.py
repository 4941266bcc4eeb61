"""One sampling period of a problem: where it leads, what it costs, and its derivatives."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array
from optihold.runtime.kernels.native import Period, as_buffer
from optihold.runtime.problem.data import ProblemData
from optihold.runtime.problem.linear import LinearPeriod

_OUTCOME = ("NEXT", "COST")
_EXPANSION = (*_OUTCOME, "DX", "DU", "GRADIENT", "GAUSS_NEWTON", "CURVATURE")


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


class PeriodMap:
    """The problem's period. With `weights`, that quadratic cost stands in for its own."""

    def __init__(self, problem: ProblemData, steps: int, weights: Array | None = None) -> None:
        generated = problem.generated_cost and weights is None
        self._resting = problem.x_eq[None], problem.u_eq[None]
        self._period = Period(
            problem.kernels.module,
            problem.h,
            steps,
            problem.constants,
            "GENERATED_COST" if generated else "QUADRATIC_COST",
            intersample=problem.intersample,
            centre=np.concatenate([problem.x_eq, problem.u_eq]),
            weights=problem.weights if weights is None else weights,
        )
        self.setup = self._period.setup

    def advance(self, x: ArrayLike, u: ArrayLike) -> Outcome:
        """One period from each row. Nothing is checked, and NaN passes through."""
        (end, costs), _ = self._period.evaluate(as_buffer(x), as_buffer(u), None, _OUTCOME)
        return Outcome(end, costs[:, 0], costs[:, 1])

    def between(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The states on the integrator's grid from each row: shape (k, steps+1, n)."""
        return self._period.evaluate(as_buffer(x), as_buffer(u), None, ("GRID",))[0][0]

    def expand(self, x: ArrayLike, u: ArrayLike, p: ArrayLike) -> Expansion:
        """One period from each row to second order, with p the costate at its end."""
        found, _ = self._period.evaluate(as_buffer(x), as_buffer(u), as_buffer(p), _EXPANSION)
        end, costs, dx, du, gradient, gauss_newton, curvature = found
        jacobian = np.concatenate([dx, du], axis=2)
        return Expansion(end, costs[:, 0], jacobian, gradient, gauss_newton + curvature)

    def linearised(self) -> LinearPeriod:
        """The period at the equilibrium."""
        wanted = ("DX", "DU", "GAUSS_NEWTON")
        A, B, hessian = self._period.evaluate(*self._resting, None, wanted)[0]
        return LinearPeriod(A[0], B[0], hessian[0] / 2)
