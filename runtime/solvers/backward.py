"""Algorithm 1 of Oishi and Sakamoto: the Hamiltonian system, solved backward period by period."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from optihold.base.arrays import Array, as_count, as_vector
from optihold.errors import ConvergenceError, InputError
from optihold.limits import check_limit
from optihold.runtime.problem.sampled import SampledProblem


@dataclass(frozen=True, eq=False, repr=False)
class HamiltonianTrajectory:
    """A trajectory that satisfies the minimum principle, in the user's coordinates.

    Attributes:
        x, u, p: states (N+1, n), inputs (N, m) and costates (N+1, n).
        transitions: the symplectic matrices H_k, shape (N, 2n, 2n). Each takes a small change
            of (x, p) at node k+1 to the change at node k.
        second_order: whether the second-order condition for a minimum holds, with the LQR cost
            after x[N]. Far from the equilibrium, a trajectory can be a saddle point.
    """

    x: Array
    u: Array
    p: Array
    transitions: Array
    second_order: bool

    def __repr__(self) -> str:
        return (
            f"HamiltonianTrajectory(x0={np.array2string(self.x[0], precision=6)}, "
            f"periods={len(self.u)}, second_order={self.second_order})"
        )


class BackwardPath:
    """One backward pass in scaled deviations: the oh_backward_path of shooting.h."""

    def __init__(self, n: int, m: int, periods: int) -> None:
        w = n + m
        self.periods = periods
        self.solved = 0
        self.z = np.zeros((periods + 1, w))
        self.x, self.u = self.z[:, :n], self.z[:, n:]
        self.p = np.empty((periods + 1, n))
        self.cost = np.empty((periods, 2))
        self.jacobian = np.empty((periods, n, w))
        self.hessian = np.empty((periods, w, w))
        self.transitions = np.empty((periods, 2 * n, 2 * n))

    @property
    def complete(self) -> bool:
        """Whether Newton's method converged in every period."""
        return self.solved == self.periods


def require_plain(problem: SampledProblem) -> None:
    if not problem.is_plain:
        raise InputError(
            "Backward stepping and method='shooting' follow the paper, which has no limits, "
            "rates or delay. Solve with method='auto' or 'multiple-shooting'."
        )


class HamiltonianSystem:
    """A problem's compiled sweeps, and the change to and from the coordinates that they use.

    States and inputs become deviations in units of the problem's scales, so that neither the
    pivots nor the tolerances depend on the user's units.
    """

    def __init__(self, problem: SampledProblem) -> None:
        require_plain(problem)
        if problem.bounded:
            raise InputError(
                "Backward stepping and method='shooting' follow the paper, which has no input "
                "bounds. Solve with method='auto' or 'multiple-shooting', which keep them exactly."
            )
        self.problem, self.periods_run = problem, 0
        self.scale = scale = problem.state_scale
        self.terminal = np.ascontiguousarray(2 * problem.lqr.S * np.outer(scale, scale))
        self.lqr_gain = -problem.lqr.K * scale / problem.input_scale[:, None]
        self.sweeps = problem.kernels.support_module("shooting").Sweeps(
            problem.period_map.setup.capsule(),
            np.concatenate([problem.x_eq, problem.u_eq]),
            np.concatenate([scale, problem.input_scale]),
            self.terminal,
        )

    def run(
        self, end: Array, periods: int, near: Array | None = None, p_end: Array | None = None
    ) -> BackwardPath:
        """Step back from `end`. The rows of `near` are guesses at (x, u) in the last periods."""
        path = BackwardPath(self.problem.n, self.problem.m, periods)
        guessed = 0 if near is None else len(near)
        if near is not None:
            path.z[periods - guessed : periods] = near
        path.x[-1], path.u[-1] = end, self.lqr_gain @ end
        path.p[-1] = self.terminal @ end if p_end is None else p_end
        path.solved = self.sweeps.step_backward(path, guessed)
        self.periods_run += min(path.solved + 1, periods)
        return path

    def end_correction(self, path: BackwardPath, miss: Array) -> Array | None:
        """The change of x[N] that changes x[0] by `miss` to first order, by the QR sweep."""
        change: Array | None = self.sweeps.correct_end(path, miss)
        return change

    def gains(self, path: BackwardPath) -> Array | None:
        """∂u/∂x at each node in the user's units, or None if the trajectory is no minimum."""
        gains: Array | None = self.sweeps.feedback_gains(path)
        return None if gains is None else gains * self.problem.input_scale[:, None] / self.scale

    def scaled(self, x: Array) -> Array:
        """The user's states as scaled deviations."""
        return (x - self.problem.x_eq) / self.scale

    def states(self, scaled: Array) -> Array:
        """Scaled deviations as the user's states."""
        return self.problem.x_eq + self.scale * scaled

    def inputs(self, path: BackwardPath) -> Array:
        """A path's inputs in the user's coordinates."""
        return self.problem.u_eq + self.problem.input_scale * path.u[:-1]


def step_backward(
    problem: SampledProblem, x_end: ArrayLike, periods: int, p_end: ArrayLike | None = None
) -> HamiltonianTrajectory:
    """The trajectory that ends at x[N] = `x_end` after N = `periods` periods.

    The final costate is 2 S (x_end - x_e) unless `p_end` gives it. For an `x_end` near the
    equilibrium, that puts the trajectory on the stable manifold.
    """
    x = as_vector(x_end, problem.n, "x_end")
    periods = as_count(periods, "periods")
    check_limit(
        "periods", periods, problem.solvers.horizon_limit, "Step back in parts, passing p_end."
    )
    p = None if p_end is None else as_vector(p_end, problem.n, "p_end") * problem.state_scale
    system = HamiltonianSystem(problem)
    path = system.run(system.scaled(x), periods, p_end=p)
    if not path.complete:
        reached = system.states(path.x[periods - path.solved])
        raise ConvergenceError(
            f"After {path.solved} of {periods} periods, Newton's method found no state and input "
            f"that lead to x = {np.array2string(reached, precision=4)}. Trajectories grow backward "
            "in time: use fewer periods, or an x_end nearer the equilibrium."
        )
    units = np.concatenate([system.scale, 1 / system.scale])
    return HamiltonianTrajectory(
        x=np.vstack([system.states(path.x[:-1]), x]),
        u=system.inputs(path),
        p=path.p / system.scale,
        transitions=path.transitions * units[:, None] / units,
        second_order=system.gains(path) is not None,
    )
