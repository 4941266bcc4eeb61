"""What the solvers return. All states and inputs are in the user's coordinates."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from optihold.runtime.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A locally optimal trajectory over N periods, after which the LQR law takes over.

    Attributes:
        x, u, p: states (N+1, n), inputs (N, m) and costates (N+1, n); p[k] is ∇V at x[k].
        cost: the infinite-horizon cost, tail included.
        state_cost: the part that the states would cost with the input at its equilibrium.
        cost_to_go: V at each x[k], shape (N+1,).
        gain: ∂u*/∂x at each node, shape (N, m, n); rows of saturated inputs are zero.
        u_unsaturated, gain_unsaturated: the same, continued past the input bounds. Where an
            input is saturated they hold the Newton step that it would take if released, so
            clipping `u_unsaturated` gives `u`.
        iterations: Newton iterations, over all attempts.
        residual: the relative size of the last Newton correction.
        second_order: whether the second-order condition for a minimum holds.
        tail_error, integration_error: estimates, relative to the cost, of what ending the
            horizon and integrating by RK4 add to it.
        h, steps: the sampling period and the RK4 steps in each.
        local_optima: how many different local optima the search met.
        iterates: for method="shooting", the (x, u) of each trajectory that led to this one.
        work: integrator steps evaluated, over all attempts; 0 for method="shooting".
    """

    x: Array
    u: Array
    p: Array
    cost: float
    state_cost: float
    cost_to_go: Array
    gain: Array
    u_unsaturated: Array
    gain_unsaturated: Array
    iterations: int
    residual: float
    second_order: bool
    tail_error: float
    integration_error: float
    h: float
    steps: int
    method: str
    local_optima: int = 1
    iterates: tuple[tuple[Array, Array], ...] = ()
    work: float = 0.0

    @property
    def input_cost(self) -> float:
        """The rest of the cost, a cross term included."""
        return self.cost - self.state_cost

    @property
    def t(self) -> Array:
        """The sampling instants, shape (N+1,)."""
        return self.h * np.arange(len(self.x), dtype=np.float64)

    def __repr__(self) -> str:
        return (
            f"Solution(cost={self.cost:.8g}, u0={np.array2string(self.u[0], precision=6)}, "
            f"periods={len(self.u)}, iterations={self.iterations}, method={self.method!r})"
        )


@dataclass(frozen=True)
class Failure:
    """Why one start of many has no solution, and the work spent on it."""

    reason: str
    work: float = field(default=0.0, compare=False)


@dataclass(frozen=True, eq=False, repr=False)
class BatchSolution:
    """First inputs (k, m) and costs (k,) for k starts.

    A failed row holds NaN, and `reasons[i]` says why; it is empty for a row that converged.
    """

    u0: Array
    cost: Array
    converged: NDArray[np.bool_]
    iterations: NDArray[np.int64]
    reasons: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.cost)

    def __repr__(self) -> str:
        return f"BatchSolution({int(self.converged.sum())} of {len(self)} converged)"
